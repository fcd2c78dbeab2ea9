"""Rank-revealing LU factorisation. Only gains and variances pass through here, never data.

Whether a direction is flat depends on whether an entry is zero. So an entry is compared with the size of
the terms that formed it, and is called zero only if it is rounding error by that measure. Unlike a
threshold on singular values, this does not depend on the units of a variable or the weight of a row.
An entry near that threshold may be real. If it could also matter, the result is marked as a near tie.

LAPACK does the elimination. Its pivots are accepted up to the first entry that cancelled badly. The
remaining block then has its rounding errors set to zero, and goes to LAPACK again.
"""

import functools
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array, Ints

keep_near_ties = ContextVar("keep_near_ties", default=False)  # If set, near ties count as nonzero.


@functools.cache
def lapack() -> Any:
    from scipy.linalg import lapack  # Here, because scalar models never need it and it is slow to import.

    return lapack


@dataclass(slots=True)
class LU:
    """matrix[order] = lower @ rows[:rank], plus rows[rank:] below the pivots. No multiplier among the rows
    that could be pivots is above 1, so `lower` is well conditioned however the rows are weighted."""

    order: Ints
    lower: Array
    rows: Array  # U, then the Schur complement.
    pivots: list[int]  # The column of each pivot.
    near_tie: bool = False

    def row_operations(self) -> Array:
        """The matrix that turns the given rows into `rows`."""
        rank, count = len(self.pivots), len(self.order)
        operations = np.eye(count)
        if rank:
            operations[:rank, :rank] = inverse = _inverse_of_lower(self.lower[:rank])
            operations[rank:, :rank] = -multiply(self.lower[rank:], inverse)
        return operations[:, np.argsort(self.order)]


def factorize(matrix: Array, columns: int, among: int | None = None, slack: float = 1.0) -> LU:
    """Eliminate the leading `columns` columns, with pivots from the leading `among` rows or from all.

    `slack` multiplies the threshold for rounding error.
    """
    count, width = matrix.shape
    among = count if among is None else among
    found = LU(np.arange(count), np.zeros((count, 0)), matrix, [])
    unused, sizes = np.arange(columns), None
    while (block := found.rows[len(found.pivots) : among].take(unused, 1)).any():
        done, order = len(found.pivots), list(range(count))
        if len(unused) > 1:  # Largest column first, which with LU's choice of row is complete pivoting.
            by_size = lapack().dgeqp3(block)[1] - 1
            unused, block = unused[by_size], block.take(by_size, 1)
        packed, swaps, _ = lapack().dgetrf(block)
        for row, other in enumerate(swaps.tolist(), done):
            order[row], order[done + other] = order[done + other], order[row]
        known = None if sizes is None else sizes[order[done:among]][:, unused]
        lower, upper = _reliable_steps(packed, known)
        steps = len(upper)
        if not done and among == count and columns == width and steps == min(count, width):
            rows = np.zeros((count, width))
            rows[:steps, unused] = upper
            return LU(np.array(order), lower, rows, unused[:steps].tolist())
        _extend(found, order, lower, upper, unused)
        unused = unused[steps:]
        sizes = _clear_rounding(found, matrix, slack)
    return found


@functools.lru_cache(maxsize=256)
def triangles(count: int, width: int) -> tuple[Array, Array, Array]:
    """Masks of shape (count, width): ones below the diagonal, on it, and on and above it."""
    below = np.tri(count, width, -1)
    return below, np.eye(count, width), 1 - below


def _reliable_steps(packed: Array, known_sizes: Array | None) -> tuple[Array, Array]:
    """L and U, as far as the first step that meets a zero pivot or a suspect entry."""
    steps = min(packed.shape)
    below, diagonal, above = triangles(*packed.shape)
    lower, upper = (packed * below + diagonal)[:, :steps], (packed * above)[:steps]
    multipliers, entries = np.abs(lower), np.abs(upper)
    sizes, pivots = multipliers @ entries, entries.diagonal()
    if known_sizes is not None:
        sizes = np.maximum(sizes, known_sizes)
    values = np.zeros(packed.shape)
    values[:, :steps] = multipliers * pivots
    np.maximum(values[:steps], entries, out=values[:steps])
    suspect = (values < tolerances.SUSPECT_CANCELLATION * sizes) & (values > 0)
    if suspect.any() or not pivots.all():
        first = min([*np.minimum(*np.nonzero(suspect)).tolist(), *np.flatnonzero(pivots == 0).tolist()])
        steps = max(1, first)  # The first step's entries have been vetted already.
    return lower[:, :steps], upper[:steps]


def _extend(found: LU, order: list[int], lower: Array, upper: Array, columns: Ints) -> None:
    """Take the steps of `lower` and `upper`, which cover `columns`, to all rows and all columns."""
    done, steps = len(found.pivots), len(upper)
    rows, pivots, end = found.rows[order], columns[:steps], done + steps
    multipliers = np.zeros((len(rows), steps))
    multipliers[done : done + len(lower)] = lower
    if (beyond := done + len(lower)) < len(rows):
        multipliers[beyond:] = lapack().dtrtrs(upper[:, :steps], rows[beyond:, pivots].T, trans=1)[0].T
    rows[done:end] = lapack().dtrtrs(lower[:steps], rows[done:end], lower=1, unitdiag=1)[0]
    rows[done:end, columns] = upper
    rows[end:] -= multipliers[end:] @ rows[done:end]
    rows[end:, pivots] = 0
    found.order, found.rows = found.order[order], rows
    found.lower = np.concatenate([found.lower[order], multipliers], axis=1) if done else multipliers
    found.pivots += pivots.tolist()


def _clear_rounding(found: LU, matrix: Array, slack: float) -> Array:
    """Make rounding errors zero, and return the size of the terms that formed each entry."""
    rank, pivots, rows = len(found.pivots), found.pivots, found.rows
    inverse = _inverse_of_lower(found.lower[:rank])
    through_rows = np.abs(np.concatenate([inverse, found.lower[rank:] @ inverse]))
    through_columns = np.abs(lapack().dtrtrs(rows[:rank, pivots], rows[:rank])[0])
    terms = np.abs(found.lower) @ np.abs(rows[:rank])

    def traced(own: Array) -> Array:
        sizes: Array = through_rows @ own[:rank]
        sizes[rank:] += own[rank:]
        sizes[rank:] += sizes[rank:, pivots] @ through_columns
        return sizes

    entries, sizes = np.abs(rows), traced(terms)
    entries[:, pivots] = 0
    if not ((entries < tolerances.SUSPECT_CANCELLATION * sizes) & (entries > 0)).any():
        return sizes
    sizes = slack * traced(np.maximum(terms, inherited_sizes(matrix)[found.order]))
    threshold = tolerances.SURELY_ZERO_AFTER_LU if keep_near_ties.get() else tolerances.ZERO_AFTER_LU
    rounding = (entries <= threshold * sizes) & (entries > 0)
    rows[rounding] = 0
    if (tied := rounding & (entries > tolerances.SURELY_ZERO_AFTER_LU * sizes)).any():
        left = np.abs(rows[rank:]).max(axis=0, initial=0)
        found.near_tie |= bool((tied & (entries > tolerances.HARMLESS_TIE * left)).any())
    return sizes


def inherited_sizes(rows: Array) -> Array:
    """Estimate the size of the terms that formed each entry, in earlier messages.

    An entry that is small for both its row and its column may have cancelled, so it takes the size of its
    neighbours. Scaling by rows and by columns in both orders spares light rows, and columns in small units.
    """
    entries = np.abs(rows)
    if min(rows.shape) < 2:
        return entries
    shares = []
    for axis in (0, 1):
        scaled = entries / np.maximum(entries.max(axis=axis, keepdims=True), 1e-300)
        shares.append(scaled / np.maximum(scaled.max(axis=1 - axis, keepdims=True), 1e-300))
    sizes: Array = entries / np.maximum(np.maximum(*shares), tolerances.MOST_INHERITED_CANCELLATION)
    return sizes


def _inverse_of_lower(lower: Array) -> Array:
    inverse: Array = lapack().dtrtri(lower, lower=1, unitdiag=1)[0]
    return inverse


def multiply(left: Array, right: Array) -> Array:
    """left @ right, with entries that cancel to rounding error made zero."""
    return without_rounding(left @ right, np.abs(left) @ np.abs(right))


def without_rounding(values: Array, sizes: Array) -> Array:
    values[np.abs(values) < tolerances.ZERO_SUM * sizes] = 0
    return values
