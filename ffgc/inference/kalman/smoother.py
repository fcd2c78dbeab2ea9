"""The smoother and the sampler, and reading the answers.

Each stage wrote the ε before it in terms of the ε after it. Going back through those maps, which are parts
of rotations, inverts nothing, so a variance may shrink to 0 without harm.
"""

import math
from collections.abc import Iterator
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array, Ints, Mask, columns
from ffgc.inference.beliefs import Beliefs
from ffgc.inference.kalman.filter import Batch, Filtered, batch_sequence
from ffgc.inference.kalman.update import DeclinedError, lower, norms, triangulator
from ffgc.tolerances import MOST_NARROWING, NEAR_UNDERFLOW, ZERO_DEVIATION


class _Posterior(NamedTuple):
    """A batch's rows, less the constraints: means + link @ (the next ε and δ) + rest @ (other ε)."""

    means: Array
    link: Array
    rest: Array


def read_beliefs(filtered: Filtered, smooth: bool, beliefs: Beliefs, queries: Ints) -> None:
    """Fill in `beliefs`, where the plan's queries have the numbers `queries`."""
    posteriors = [_posterior(batch) for batch in filtered.batches]
    later = _smooth(filtered.batches, posteriors) if smooth else repeat(None)
    for batch, posterior, beyond in zip(filtered.batches, posteriors, later, strict=False):
        asked = queries[batch.pattern.queries[batch.members]]
        for numbers, moments in zip(asked.T, _answers(batch, posterior, beyond, filtered), strict=True):
            beliefs.fill(numbers, *moments)


def draw_backward(filtered: Filtered, starts: Ints, draws: Array, random: np.random.Generator) -> None:
    """Fill in joint draws, a column each. `starts` has the first row for each of the plan's queries.

    Each stage draws the ε that no later one has seen, and so gives the ε before it (backward sampling).
    """
    batches, count = filtered.batches, draws.shape[1]
    posteriors, waiting = [_posterior(batch) for batch in batches], [len(batch.stages) for batch in batches]
    sequence = batch_sequence(batches)
    later = random.standard_normal((batches[sequence[-1]].link.shape[2], count))
    for kind in sequence[::-1]:
        waiting[kind] -= 1
        batch, member = batches[kind], waiting[kind]
        means, link, rest = (part[member] for part in posteriors[kind])
        rows = means[:, None] + link @ later + rest @ random.standard_normal((rest.shape[1], count))
        pattern, later = batch.pattern, rows[batch.earlier]
        for slot, query in zip(
            pattern.smoothed, pattern.queries[batch.members[member]].tolist(), strict=True
        ):
            own = rows[pattern.rows_of[slot]]
            draws[starts[query] : starts[query] + len(own)] = own


def _posterior(batch: Batch) -> _Posterior:
    first, top = batch.constraints, batch.constraints + batch.pattern.after
    return _Posterior(
        batch.means[:, first:], batch.link, batch.arrays[:, first:, top : batch.arrays.shape[1]]
    )


def _smooth(batches: list[Batch], posteriors: list[_Posterior]) -> Iterator[list[Array]]:
    """For each batch: the means and roots of the ε and δ after its stages, given everything."""
    steps = [
        _Posterior(*(part[::-1, batch.earlier] for part in posterior))
        for batch, posterior in zip(batches, posteriors, strict=True)
    ]
    if all(max(step.link.shape[1:]) <= 1 for step in steps):
        return _smooth_scalars(batches, steps)
    feeds = [_feed(*step) for step in steps]
    found: list[list[tuple[Array, Array]]] = [[] for _ in batches]
    mean, root = np.zeros(0), np.zeros((0, 0))
    for kind in batch_sequence(batches)[::-1]:
        found[kind].append((mean, root))
        shift, link, array, corner, square, triangulate, mask = next(feeds[kind])
        mean = shift + link.dot(mean)
        corner[...] = link.dot(root)
        triangulate(array)
        root = square * mask
    return ([np.array(part) for part in columns(own[::-1], 2)] for own in found)


def _smooth_scalars(batches: list[Batch], steps: list[_Posterior]) -> Iterator[list[Array]]:
    """The same recursion for a state of at most one number, where floats are far quicker than arrays."""
    table = np.empty((3, sum(len(batch.stages) for batch in batches)))
    for batch, (shifts, links, rest) in zip(batches, steps, strict=True):
        spreads = np.hypot.reduce(rest, axis=(1, 2), initial=0)
        table[:, batch.stages[::-1]] = shifts.sum(axis=1), links.sum(axis=(1, 2)), spreads
    means, roots = [0.0], [0.0]
    for shift, link, spread in zip(*table[:, :0:-1].tolist(), strict=True):
        means.append(shift + link * means[-1])
        roots.append(math.hypot(link * roots[-1], spread))
    found = np.array([means, roots])[:, ::-1, None, None]
    for batch, step in zip(batches, steps, strict=True):
        size = step.link.shape[2]
        yield [found[0, batch.stages, 0, :size], found[1, batch.stages, :size, :size]]


def _feed(shifts: Array, links: Array, rest: Array) -> Iterator[tuple[Any, ...]]:
    count, before, after = links.shape
    arrays = np.zeros((count, before, max(before, after + rest.shape[2])))
    arrays[:, :, after : after + rest.shape[2]] = rest
    tools = repeat(triangulator(*arrays.shape[1:])), repeat(lower(before, before))
    return zip(
        shifts, links.copy(), arrays, arrays[:, :, :after], arrays[:, :, :before], *tools, strict=False
    )


def _answers(
    batch: Batch, posterior: _Posterior, beyond: list[Array] | None, filtered: Filtered
) -> Iterator[tuple[Array, Array]]:
    """The means and covariances for each of a pattern's queries."""
    pattern = batch.pattern
    if not pattern.queries.size:
        return
    outputs = slice(batch.constraints, batch.constraints + len(pattern.outputs))
    means, link, rest = (part[:, : len(pattern.outputs)] for part in posterior)
    sizes, roots = batch.sizes[:, outputs], batch.arrays[:, outputs, batch.constraints :]
    free = np.asarray(link[:, :, pattern.after :].any(axis=2))
    known = _is_rounding(roots, sizes)
    for slot in pattern.filtered:
        rows = pattern.rows_of[slot]
        mean, covariance = _moments(means[:, rows], roots[:, rows], known[:, rows])
        mask = np.where(free[:, rows], np.nan, 1.0)
        yield mean * mask, covariance * mask[:, :, None] * mask[:, None, :]
    if pattern.smoothed and beyond:
        later_means, later_roots = beyond
        earlier, means = means, means + (link @ later_means[:, :, None])[:, :, 0]
        roots = np.empty((*means.shape, link.shape[2] + rest.shape[2]))
        np.matmul(link, later_roots, out=roots[:, :, : link.shape[2]])
        roots[:, :, link.shape[2] :] = rest
        known &= ~free
        if filtered.exact:
            if free.any():
                sizes = sizes + free * (np.abs(link) @ norms(later_roots)[:, :, None])[:, :, 0]
            known |= _is_rounding(roots, sizes)
        elif filtered.rotated:
            # What later data narrow by many powers of ten is a small difference of large terms.
            terms = np.maximum(sizes, np.abs(earlier) - np.abs(means))
            if ((terms > np.maximum(MOST_NARROWING * norms(roots), NEAR_UNDERFLOW)) & ~known).any():
                raise DeclinedError("too few digits are left")
        for slot in pattern.smoothed:
            rows = pattern.rows_of[slot]
            yield _moments(means[:, rows], roots[:, rows], known[:, rows])


def _is_rounding(roots: Array, sizes: Array) -> Mask:
    return norms(roots) < ZERO_DEVIATION * sizes


def _moments(means: Array, roots: Array, known: Mask) -> tuple[Array, Array]:
    """Of a stack of vectors, whose `known` components have no variance."""
    if known.any():
        roots = np.where(known[:, :, None], 0, roots)
    covariances = roots @ roots.swapaxes(1, 2)
    if not (np.isfinite(means).all() and np.isfinite(covariances.diagonal(axis1=1, axis2=2)).all()):
        raise DeclinedError("overflow")
    return means + 0.0, covariances  # Adding zero turns -0.0 into 0.0.
