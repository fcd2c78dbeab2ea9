"""What a result hands out: one belief, or the beliefs under one name as arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffgc.arrays import Array, Index, Ints, integers, is_uniform
from ffgc.driver.answers import Answers
from ffgc.driver.rows import Marginals
from ffgc.errors import FFGError, nearest
from ffgc.ir.factors import indexed

_NAMES_COMPARED = 1000
_UNBRACKETED = str.maketrans("[]", "  ")


def find_indexed(names: list[str], stem: str) -> tuple[Ints, Ints]:
    """The rows whose name is `stem` and more indices, and those indices. Short ones are padded with 0."""
    start, prefix = len(stem), f"{stem}["
    rows = [row for row, name in enumerate(names) if name.startswith(prefix)]
    if not rows:
        return np.empty(0, np.intp), np.empty((0, 1), np.intp)
    # One pass over all of their text is many times quicker than parsing each name.
    text = "".join([names[row][start:] + " " for row in rows])
    letters = np.frombuffer(text.encode(), np.uint8)
    depths = np.diff(np.cumsum(letters == ord("["))[letters == ord(" ")], prepend=0)
    indices = np.zeros((len(rows), depths.max()), np.intp)
    used = np.arange(depths.max()) < depths[:, None]
    indices[used] = np.fromstring(text.translate(_UNBRACKETED), np.intp, sep=" ")
    return np.array(rows), indices


class IndexLayout:
    """Where each of some rows goes in an array whose axes list the indices in use, in order."""

    def __init__(self, rows: Ints, indices: Ints) -> None:
        self.rows = rows
        self.axes, self.places = zip(*(np.unique(c, return_inverse=True) for c in indices.T), strict=True)
        self.shape = tuple(map(len, self.axes))
        self.vectors: list[str] = []  # Their names, if the rows are known to be whole vectors of one length.

    @classmethod
    def of_series(cls, keys: list[tuple[str, Index]], lengths: list[int], stem: str) -> IndexLayout | None:
        """The layout of `stem` from the queries' indices, which is quicker than parsing their labels.

        It is None unless those queries all have one number of indices and one length.
        """
        own = [name == stem for name, _ in keys]
        places = [index for _, index in itertools.compress(keys, own)]
        found, sizes = np.flatnonzero(np.fromiter(own, bool, len(own))), integers(lengths)
        if len(set(map(len, places))) != 1 or not places[0] or not is_uniform(sizes[found]):
            return None
        indices = np.fromiter(itertools.chain.from_iterable(places), np.intp).reshape(len(found), -1)
        counts, length = np.maximum(sizes, 1), int(sizes[found[0]])
        components = np.arange(length or 1)
        layout = cls(((np.cumsum(counts) - counts)[found, None] + components).ravel(), indices)
        if length:
            layout.axes, layout.shape = (*layout.axes, components), (*layout.shape, length)
            repeated = (place.repeat(length) for place in layout.places)
            layout.places = (*repeated, np.tile(components, len(found)))
            layout.vectors = [indexed(stem, place) for place in places]
        return layout

    def arrange(self, column: Array) -> Array:
        array = np.full(self.shape, np.nan)
        array[self.places] = column[self.rows]
        return array


class UnknownAnswerError(FFGError, KeyError):
    """No answer has the name that was looked up."""


def unknown_answer(name: object, known: Iterable[str], noun: str, otherwise: str) -> UnknownAnswerError:
    names = list(known)
    stems = dict.fromkeys(name.partition("[")[0] for name in names)
    guess = nearest(str(name), [*names[:_NAMES_COMPARED], *itertools.islice(stems, _NAMES_COMPARED)])
    return UnknownAnswerError(
        f"there is no {noun} named '{name}'", hint=f"did you mean '{guess}'?" if guess else otherwise
    )


@dataclass(frozen=True)
class Error:
    """Of a mean, in posterior standard deviations, and of a variance, relatively."""

    mean: Any
    variance: Any


@dataclass(frozen=True)
class Belief:
    """A scalar's mean and variance are None if it is unconstrained.

    For an indexed name or a vector they are arrays, with NaN for that. `index` then holds the values of
    the first index, and `covariance` the matrix of a vector, or one matrix for each of several.

    `label` is the year, date or name that the data give a scalar or a vector. `labels` has one for each
    value of `index`. Each is None where there is none.
    """

    mean: Any
    variance: Any
    exact: Belief | None = None
    estimated_error: Error | None = None  # One standard error, worked out without the exact answer.
    covariance: Array | None = None
    index: Any = None
    label: str | None = None
    labels: list[str | None] | None = None

    @property
    def sd(self) -> Any:
        return None if self.variance is None else self.variance**0.5


def scalar_belief(answers: Answers, row: int) -> Belief:
    def pair(marginals: Marginals) -> tuple[float | None, float | None]:
        mean, variance = float(marginals.means[row]), float(marginals.variances[row])
        return (None, None) if math.isnan(mean) else (mean, variance)

    label = answers.row_labels[row]
    if answers.exact is None or answers.estimated_errors is None:
        return Belief(*pair(answers.beliefs), label=label)
    exact, error = Belief(*pair(answers.exact), label=label), Error(*answers.estimated_errors[row].tolist())
    return Belief(*pair(answers.beliefs), exact, error, label=label)


def array_belief(answers: Answers, layout: IndexLayout) -> Belief:
    label, labels = _labels(answers, layout)
    vectors = {} if layout.vectors else _vectors(answers, layout)

    def covariance(marginals: Marginals) -> Array | None:
        if vectors is None:
            return None
        matrices = np.full((*layout.shape, layout.shape[-1]), np.nan)
        if layout.vectors:
            places = tuple(place[:: layout.shape[-1]] for place in layout.places[:-1])
            matrices[places] = [marginals.covariances[name] for name in layout.vectors]
        for name, place in vectors.items():
            matrix = marginals.covariances[name]
            matrices[tuple(place)][: len(matrix), : len(matrix)] = matrix
        return matrices

    def belief(marginals: Marginals, exact: Belief | None = None, error: Error | None = None) -> Belief:
        moments = layout.arrange(marginals.means), layout.arrange(marginals.variances)
        return Belief(*moments, exact, error, covariance(marginals), layout.axes[0], label, labels)

    if answers.exact is None or answers.estimated_errors is None:
        return belief(answers.beliefs)
    errors = Error(*map(layout.arrange, answers.estimated_errors.T))
    return belief(answers.beliefs, belief(answers.exact), errors)


def _vectors(answers: Answers, layout: IndexLayout) -> dict[str, list[int]] | None:
    """The name and the place of each vector, if the rows are whole vectors and nothing else."""
    covariances = answers.beliefs.covariances
    if not covariances or answers.labels[layout.rows[0]].rpartition("[")[0] not in covariances:
        return None
    firsts = np.flatnonzero(layout.places[-1] == 0)
    places = np.array(layout.places).T[firsts, :-1].tolist()
    names = [answers.labels[row].rpartition("[")[0] for row in layout.rows[firsts].tolist()]
    if sum(len(covariances.get(name, ())) for name in names) != len(layout.rows):
        return None
    return dict(zip(names, places, strict=True))


def _labels(answers: Answers, layout: IndexLayout) -> tuple[str | None, list[str | None] | None]:
    """The label that all the rows share, or else the one that the rows at each first index share."""
    if not any(answers.row_labels):
        return None, None
    every = np.array(answers.row_labels, object)[layout.rows]
    along = np.full(layout.shape[0], None, object)
    along[layout.places[0]] = every
    if (along[layout.places[0]] != every).any() or not any(along):
        return None, None
    one_vector = answers.labels[layout.rows[0]].rpartition("[")[0] in answers.beliefs.covariances
    if one_vector and len(layout.shape) == 1 and len(set(along)) == 1:
        return along[0], None
    return None, along.tolist()
