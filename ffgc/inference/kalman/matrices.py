"""The numbers of all the stages of one pattern.

Each array has one entry for each stage along its first axis, or a single entry if they all agree.
"""

import math
import operator
from collections.abc import Sequence
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.inference.kalman.pattern import Pattern
from ffgc.inference.kalman.state import DeclinedError
from ffgc.inference.kalman.triangles import covariance_roots
from ffgc.ir.factors import Factor, Known, as_matrix

_CANCELLED = 1e-14  # A sum this much smaller than its terms is rounding.


class Matrices(NamedTuple):
    """rows = gain @ state + flat @ δ + noise @ ε + offset, where the rows of constraints must be 0."""

    gain: Array
    flat: Array
    noise: Array  # A pool has no columns here: each of its constraints has a noise of its own.
    offset: Array
    floor: Array  # The deviation of each constraint's own noise.
    exact: bool  # Whether to clear the variances that constraints with no noise leave as rounding errors.
    sources: list[int]  # Which of the stage's noises the columns of `noise` are. The others are 0.


class _Noise(NamedTuple):
    root: Array  # Without its columns of zeros.
    columns: list[int]
    floor: Array


class Builder:
    def __init__(self, factors: Sequence[Factor]) -> None:
        self._factors = factors
        self._noises: dict[tuple[int, int], _Noise] = {}  # By the identity of a variance, and its size.
        self.exact = False  # Whether any constraint so far has no noise.
        self.finest = math.inf  # The smallest deviation of any noise so far, other than 0.

    def build(self, pattern: Pattern) -> Matrices:
        if pattern.outline.pooled:
            return self._pool(pattern)
        factors, total = self._factors, pattern.total
        columns = [[factors[number] for number in column] for column in pattern.factors.T.tolist()]
        paths = _current_paths(pattern, columns)
        offsets, floor = np.zeros((2, len(pattern.stages), total + pattern.constraints))
        sources: list[int] = []
        noises, start = [], 0
        for column, home in zip(columns, pattern.homes, strict=True):
            size = column[0].size
            if offset := [factor.offset for factor in column if factor.offset is not None]:
                given = [factor.offset is not None for factor in column] if len(offset) < len(column) else ...
                offsets[given, home] = _stack(offset, 1, size)[:, 0]
            if column[0].observed is not None:
                offsets[:, home] -= np.array([factor.observed for factor in column]).reshape(-1, size)
            if column[0].variance is not None:
                root, used, floor[:, home] = self._noise([factor.variance for factor in column], size)
                noises.append(paths[:, :, home] @ root)
                sources, start = sources + [start + k for k in used], start + size
        if len(set(map(len, noises))) > 1:
            noises = [np.broadcast_to(part, (len(offsets), *part.shape[1:])) for part in noises]
        noise = np.concatenate(noises, axis=2) if noises else np.zeros((1, pattern.rows, 0))
        means = offsets.dot(paths[0].T) if len(paths) == 1 else (paths @ offsets[:, :, None])[:, :, 0]
        gain, floor = paths[:, :, : pattern.before].copy(), floor[:, total:]
        exact = not floor.all()
        self.exact |= exact
        return Matrices(gain, paths.take(pattern.flats, axis=2), noise, means, floor, exact, sources)

    def _noise(self, variances: list[Any], size: int) -> _Noise:
        first = variances[0]
        key = (id(first), size) if _all_one(variances) else None
        if key and size == 1 and first:
            deviation = math.sqrt(first)
            self.finest, root = min(self.finest, deviation), np.array([[[deviation]]])
            return _Noise(root, [0], root[0])
        if key in self._noises:
            return self._noises[key]
        root, floor = covariance_roots(_stack(variances, size, size))
        deviations = np.abs(root).max(axis=2)
        self.finest = deviations.min(initial=self.finest, where=deviations > 0)
        used = np.flatnonzero(root.any(axis=(0, 1)))
        noise = _Noise(root.take(used, axis=2), used.tolist(), floor)
        if key:
            self._noises[key] = noise
        return noise

    def _pool(self, pattern: Pattern) -> Matrices:
        count, constraints = pattern.factors.shape
        members = [self._factors[number] for number in pattern.factors.ravel().tolist()]
        by_slot: dict[int, tuple[list[int], list[Known]]] = {}
        relations = pattern.outline.relations * count
        for row, (factor, relation) in enumerate(zip(members, relations, strict=True)):
            for slot, (_, gain) in zip(relation.terms, factor.terms, strict=True):
                found = by_slot.get(slot) or by_slot.setdefault(slot, ([], []))
                found[0].append(row)
                found[1].append(gain)
        design = np.zeros((len(members), pattern.total))
        for slot, (rows, gains) in by_slot.items():
            design[rows, pattern.places[slot]] += np.array(gains).reshape(len(rows), -1)
        paths = np.zeros((count, pattern.rows, pattern.total))
        paths[:, :constraints] = design.reshape(count, constraints, pattern.total)
        paths[:, range(constraints, pattern.rows), pattern.outputs] = 1
        offset = np.zeros((count, pattern.rows))
        gaps = np.array([f.offset or 0.0 for f in members]) - np.array([f.observed for f in members])
        offset[:, :constraints] = gaps.reshape(count, -1)
        floor = np.sqrt(np.array([factor.variance for factor in members])).reshape(count, -1)
        if not floor.all():
            raise DeclinedError("a pooled observation has become exact")
        self.finest = min(self.finest, floor.min())
        gain, flat = paths[:, :, : pattern.before], paths[:, :, pattern.before :]
        return Matrices(gain, flat, np.zeros((1, pattern.rows, 0)), offset, floor, False, [])


def _current_paths(pattern: Pattern, columns: list[list[Factor]]) -> Array:
    """A fit seldom changes the gains, and factors never change an array in place."""
    gains: list[list[Known]] = [
        [factor.terms[term][1] for factor in columns[member]] if term >= 0 else [-1.0]
        for _, _, member, term in pattern.links
    ]
    every = list(chain.from_iterable(gains))
    if pattern.remembered is None or not all(map(operator.is_, every, pattern.remembered[0])):
        pattern.remembered = every, _paths(pattern, gains)
    return pattern.remembered[1]


def _paths(pattern: Pattern, gains: list[list[Known]]) -> Array:
    """Each row, as a sum of what enters at every place: the state, flat values, offsets and noises."""
    links = [
        (rows, parents, _stack(values, rows.stop - rows.start, parents.stop - parents.start))
        for (rows, parents, _, _), values in zip(pattern.links, gains, strict=True)
    ]
    side = pattern.total + pattern.constraints
    paths, sizes = np.zeros((2, max([len(gain) for _, _, gain in links], default=1), side, side))
    paths.reshape(len(paths), -1)[:, :: side + 1] = 1
    for k, (rows, parents, gain) in enumerate(links):
        part = paths[:, rows]
        if parents.stop <= pattern.before:
            part[:, :, parents] += gain
        elif gain.shape[2] == 1 and (k == 0 or links[k - 1][0] != rows):  # No sum, so nothing cancels.
            part += gain * paths[:, parents]
        else:
            source, size = paths[:, parents], sizes[:, rows]
            part += gain @ source
            size += np.abs(gain) @ np.abs(source)
            part[np.abs(part) < _CANCELLED * size] = 0
    return paths.take([*range(pattern.total, side), *pattern.outputs], axis=1)


def _all_one(values: list[Any]) -> bool:
    return all(map(operator.is_, values, repeat(values[0])))


def _stack(values: list[Any], rows: int, columns: int) -> Array:
    if _all_one(values):
        values = values[:1]
    if rows > 1:
        values = [as_matrix(value, rows) for value in values]
    stack = np.array(values).reshape(len(values), rows, columns)
    return stack[:1] if len(stack) > 1 and (stack == stack[0]).all() else stack
