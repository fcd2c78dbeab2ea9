"""What a result hands out: one belief, or the beliefs under one name as arrays."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffgc.language.factors import Array
from ffgc.pipeline.answers import Answers, Marginals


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
    """

    mean: Any
    variance: Any
    exact: Belief | None = None
    estimated_error: Error | None = None  # One standard error, worked out without the exact answer.
    covariance: Array | None = None
    index: Any = None

    @property
    def sd(self) -> Any:
        return None if self.variance is None else self.variance**0.5


def scalar_belief(answers: Answers, row: int) -> Belief:
    def pair(marginals: Marginals) -> tuple[float | None, float | None]:
        mean, variance = float(marginals.means[row]), float(marginals.variances[row])
        return (None, None) if math.isnan(mean) else (mean, variance)

    if answers.exact is None or answers.estimated_errors is None:
        return Belief(*pair(answers.beliefs))
    return Belief(
        *pair(answers.beliefs), Belief(*pair(answers.exact)), Error(*answers.estimated_errors[row].tolist())
    )


def array_belief(answers: Answers, name: str, rows: list[int]) -> Belief:
    """The `rows`, whose labels are `name` and more indices. Each axis lists the indices in use, in order."""
    labels = [answers.labels[row] for row in rows]
    indices = [[int(k) for k in re.findall(r"\d+", label[len(name) :])] for label in labels]
    depth = max(map(len, indices))
    padded = np.array([index + [0] * (depth - len(index)) for index in indices])
    axes, places = zip(*(np.unique(column, return_inverse=True) for column in padded.T), strict=True)
    vectors = dict.fromkeys(label.rpartition("[")[0] for label in labels)

    def arranged(column: Array) -> Array:
        array = np.full([len(axis) for axis in axes], np.nan)
        array[places] = column[rows]
        return array

    def covariance(marginals: Marginals) -> Array | None:
        if not all(vector in marginals.covariances for vector in vectors):
            return None
        matrices = np.full([len(axis) for axis in (*axes, axes[-1])], np.nan)
        for label, index, *place in zip(labels, indices, *places, strict=True):
            row = marginals.covariances[label.rpartition("[")[0]][index[-1]]
            matrices[tuple(place)][: len(row)] = row
        return matrices

    def belief(marginals: Marginals, exact: Belief | None = None, error: Error | None = None) -> Belief:
        return Belief(
            arranged(marginals.means),
            arranged(marginals.variances),
            exact,
            error,
            covariance(marginals),
            axes[0],
        )

    if answers.exact is None or answers.estimated_errors is None:
        return belief(answers.beliefs)
    return belief(answers.beliefs, belief(answers.exact), Error(*map(arranged, answers.estimated_errors.T)))
