"""The numbers of all the stages of one pattern.

Each array has one entry for each stage along its first axis, or a single entry if they all agree.
"""

import math
import operator
from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ffgc.kalman.stages import Pattern
from ffgc.kalman.state import DeclinedError
from ffgc.kalman.triangles import covariance_roots
from ffgc.language.factors import Array, Factor, Known, as_matrix

_CANCELLED = 1e-14  # A sum this much smaller than its terms is rounding.


class Matrices(NamedTuple):
    """rows = gain @ state + flat @ δ + noise @ ε + offset, where the rows of constraints must be 0."""

    gain: Array
    flat: Array
    noise: Array  # A pool has no columns here: each of its constraints has a noise of its own.
    offset: Array
    floor: Array  # The deviation of each constraint's own noise. 0 if it is exact.
    finest: float  # The smallest deviation of any noise, other than 0.


def build_matrices(pattern: Pattern, factors: Sequence[Factor]) -> Matrices:
    if pattern.outline.pooled:
        return _pool(pattern, factors)
    columns = [[factors[number] for number in column] for column in zip(*pattern.factors, strict=True)]
    links, homes = _links(pattern, columns)
    total, side = pattern.total, pattern.total + pattern.constraints
    # Each row, as a sum of what enters at every row: the state, flat values, offsets and noises.
    paths = np.zeros((max([len(gain) for *_, gain in links], default=1), side, side))
    paths.reshape(len(paths), -1)[:, :: side + 1] = 1
    sizes = np.zeros_like(paths)
    for rows, parents, gain in links:
        if parents.stop <= pattern.before:
            paths[:, rows, parents] += gain
        else:
            paths[:, rows] += gain @ paths[:, parents]
            sizes[:, rows] += np.abs(gain) @ np.abs(paths[:, parents])
            part = paths[:, rows]
            part[np.abs(part) < _CANCELLED * sizes[:, rows]] = 0
    paths = paths[:, [*range(total, side), *pattern.outputs]]
    offsets = np.zeros((len(pattern.factors), side))
    floor = np.zeros_like(offsets)
    roots = []
    for column, home in zip(columns, homes, strict=True):
        size = column[0].size
        if offset := [factor.offset for factor in column if factor.offset is not None]:
            given = [factor.offset is not None for factor in column] if len(offset) < len(column) else ...
            offsets[given, home] = np.array(offset).reshape(len(offset), -1)
        if column[0].observed is not None:
            offsets[:, home] -= np.array([factor.observed for factor in column]).reshape(-1, size)
        if column[0].variance is not None:
            root, floor[:, home] = covariance_roots(_stack([f.variance for f in column], size, size))
            roots.append((home, root))
    noise = np.empty((max([len(paths), *(len(root) for _, root in roots)]), pattern.rows, pattern.noises))
    start, finest = 0, math.inf
    for home, root in roots:
        noise[:, :, start : start + root.shape[2]] = paths[:, :, home] @ root
        start += root.shape[2]
        deviations = np.abs(root).max(axis=2)
        finest = deviations.min(initial=finest, where=deviations > 0)
    offset_rows = offsets @ paths[0].T if len(paths) == 1 else (paths @ offsets[:, :, None])[:, :, 0]
    gain = np.ascontiguousarray(paths[:, :, : pattern.before])
    return Matrices(gain, paths[:, :, pattern.flats], noise, offset_rows, floor[:, total:], finest)


def _links(
    pattern: Pattern, columns: list[list[Factor]]
) -> tuple[list[tuple[slice, slice, Array]], list[slice]]:
    """The gain from each parent to each row, and the rows where each factor's offset and noise enter."""
    places, links, homes, free = pattern.places, [], [], pattern.total
    for relation, column in zip(pattern.outline.relations, columns, strict=True):
        defines, size, _, target, component, equal, terms = relation
        rows = places[target] if defines else slice(free, free + size)
        homes.append(rows)
        for k, slot in enumerate(terms):
            gains = [factor.terms[k][1] for factor in column]
            links.append((rows, places[slot], _stack(gains, size, pattern.outline.sizes[slot])))
            if equal and k < len(terms) - 1:
                links.append((rows, places[target], -np.eye(size)[None]))
                rows = slice(rows.stop, rows.stop + size)
        if not defines:
            free = rows.stop
            if target >= 0:
                start = places[target].start + (component or 0)
                links.append((rows, slice(start, start + size), -np.eye(size)[None]))
    return links, homes


def _stack(values: list[Any], rows: int, columns: int) -> Array:
    first: Known = values[0]
    if all(map(operator.is_, values, repeat(first))):
        values = [first]
    if rows > 1:
        values = [as_matrix(value, rows) for value in values]
    stack = np.array(values).reshape(len(values), rows, columns)
    return stack[:1] if len(stack) > 1 and (stack == stack[0]).all() else stack


def _pool(pattern: Pattern, factors: Sequence[Factor]) -> Matrices:
    count, constraints = len(pattern.factors), pattern.constraints
    members = [factors[number] for stage in pattern.factors for number in stage]
    by_slot: dict[int, tuple[list[int], list[Known]]] = {}
    relations = pattern.outline.relations * count
    for row, (factor, relation) in enumerate(zip(members, relations, strict=True)):
        for slot, (_, gain) in zip(relation[6], factor.terms, strict=True):
            found = by_slot.get(slot) or by_slot.setdefault(slot, ([], []))
            found[0].append(row)
            found[1].append(gain)
    design = np.zeros((len(members), pattern.total))
    for slot, (rows, gains) in by_slot.items():
        design[rows, pattern.places[slot]] += np.array(gains).reshape(len(rows), -1)
    paths = np.zeros((count, pattern.rows, pattern.total))
    paths[:, :constraints] = design.reshape(count, constraints, -1)
    paths[:, range(constraints, pattern.rows), pattern.outputs] = 1
    offset = np.zeros((count, pattern.rows))
    gaps = np.array([factor.offset or 0.0 for factor in members]) - [factor.observed for factor in members]
    offset[:, :constraints] = gaps.reshape(count, -1)
    floor = np.sqrt([factor.variance for factor in members]).reshape(count, -1)
    if not floor.all():
        raise DeclinedError("a pooled observation has become exact")
    gain, flat = paths[:, :, : pattern.before], paths[:, :, pattern.before :]
    return Matrices(gain, flat, np.zeros((1, pattern.rows, 0)), offset, floor, floor.min())
