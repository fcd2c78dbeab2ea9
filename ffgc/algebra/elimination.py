"""Row reduction for messages in square-root form. Only gains and variances pass through here.

Whether a direction is flat turns on whether an entry is zero. So beside each entry we keep the size
of the terms that formed it, and call it zero only if it is rounding error by that measure. Unlike a
threshold on singular values, this does not depend on the units of a variable or the weight of a row.
An entry near that threshold may be real. If it could also matter, the result is marked as doubtful.
"""

import functools
import math
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ffgc.language.factors import Array

_ROUNDING, _SURELY_ROUNDING = 1e-12, 5e-14
keep_doubtful = ContextVar("keep_doubtful", default=False)  # Set to see what such entries would change.
_NEGLIGIBLE = 1e-6  # Of what is left in an entry's column.
_LEAST_SHARE = 1e-4  # Of its size, that an entry starts with.
_SUSPECT = 1e-7  # A pivot that cancelled this far has its size worked out in full.


class Pivot(NamedTuple):
    row: int
    column: int
    value: float


class Substitution(NamedTuple):
    """matrix = rows - multiples @ rows[the pivots' rows]"""

    matrix: Array
    multiples: Array
    pivots: list[Pivot]
    doubtful: bool


class Rotation(NamedTuple):
    """The rotated rows and right sides. Rows stay in place; those without a pivot hold what is left."""

    matrix: Array
    sides: Array
    pivots: list[Pivot]
    doubtful: bool


def substitute(rows: Array, exact: int, first: int) -> Substitution:
    """Gauss-Jordan elimination by the leading `exact` rows, taking the leading `first` columns first."""
    matrix, sizes = rows.copy(), _sizes(rows)
    multiples = np.zeros((len(rows), min(exact, rows.shape[1])))
    pivots: list[Pivot] = []
    unused, doubtful = np.ones((exact, 1)), False
    for columns in (first, rows.shape[1]):
        while columns and len(pivots) < exact:
            entries = np.abs(matrix[:exact]) * unused
            entries = entries[:, :columns] / np.maximum(entries.max(axis=1, keepdims=True), 1e-300)
            row, column = divmod(int(entries.argmax()), columns)
            if not entries[row, column]:
                break
            value = float(matrix[row, column])
            factors = matrix[:, column, None] / value
            factors[row] = 0
            inherited = sizes[:, column, None] * np.abs(matrix[row] / value) * (factors != 0)
            sizes = np.maximum(np.maximum(sizes, np.abs(factors) * sizes[row]), inherited)
            matrix -= factors * matrix[row]
            matrix[:, column] = 0
            doubtful |= _clear(matrix, sizes, [*pivots, Pivot(row, column, value)])
            matrix[row, column] = value
            multiples -= factors * multiples[row]
            multiples[:, len(pivots), None] += factors
            unused[row] = 0
            pivots.append(Pivot(row, column, value))
    return Substitution(matrix, multiples[:, : len(pivots)], pivots, doubtful)


def rotate(rows: Array, sides: Array, stages: tuple[int, ...]) -> Rotation:
    """Householder QR with complete pivoting, among the leading columns that each of `stages` counts."""
    width = rows.shape[1]
    work, sizes = np.hstack([rows, sides]), _sizes(rows)
    matrix = work[:, :width]
    pivots: list[Pivot] = []
    unused, threshold, traced = np.ones(len(rows)), _threshold(), 0
    for columns in stages:
        while columns and len(pivots) < len(rows):
            entries = np.abs(matrix[:, :columns])
            entries *= (entries > threshold * sizes[:, :columns]) * unused[:, None]
            row, column = divmod(int(entries.argmax()), columns)
            largest = float(matrix[row, column])
            if not entries[row, column]:
                break
            if traced < len(pivots) and abs(largest) < _SUSPECT * sizes[row, column]:
                sizes, traced = _traced(matrix, sizes, pivots), len(pivots)
                continue
            # Rounding error in a much heavier row must not outweigh what a light row knows.
            counts = (entries[:, column] > 0) | (sizes[:, column] < 100 * sizes[row, column])
            normal = matrix[:, column] * (unused * counts) / largest
            length = math.sqrt(normal @ normal)
            normal[row] += length
            normal /= math.sqrt(length * (length + 1))
            work -= normal[:, None] * (normal @ work)
            value = -length * largest
            unused[row] = 0
            spread = np.abs(normal[:, None]) * np.sqrt(normal**2 @ sizes**2)
            inherited = (sizes[:, column] * unused)[:, None] * np.abs(matrix[row] / value)
            sizes = np.maximum(np.maximum(sizes, spread), inherited)
            matrix[:, column] *= 1 - unused
            matrix[row, column] = value
            pivots.append(Pivot(row, column, value))
    if traced < len(pivots) and _suspects(matrix, sizes).any():
        sizes = _traced(matrix, sizes, pivots)
    doubtful = _clear(matrix, sizes, pivots)
    for row, column, value in pivots:
        matrix[row, column] = value
    return Rotation(matrix, work[:, width:], pivots, doubtful)


def _sizes(rows: Array) -> Array:
    """The sizes to start from.

    An entry that is small for both its row and its column may have cancelled in an earlier message, so it
    takes the size of its neighbours. Scaling both ways round spares light rows and columns in small units.
    """
    entries = np.abs(rows)
    if min(rows.shape) < 2:
        return entries
    shares = []
    for axis in (0, 1):
        scaled = entries / np.maximum(entries.max(axis=axis, keepdims=True), 1e-300)
        shares.append(scaled / np.maximum(scaled.max(axis=1 - axis, keepdims=True), 1e-300))
    sizes: Array = entries / np.maximum(np.maximum(*shares), _LEAST_SHARE)
    return sizes


def _traced(matrix: Array, sizes: Array, pivots: list[Pivot]) -> Array:
    """Sizes that count what each entry inherits through all the pivots together, not only the largest share.

    In a wide cluster, a flat direction is a sum of many small shares.
    """
    rows, columns = [pivot.row for pivot in pivots], [pivot.column for pivot in pivots]
    shares = np.linalg.solve(np.triu(matrix[np.ix_(rows, columns)]), matrix[rows])
    shares[:, columns] = 0
    inherited: Array = np.sqrt(sizes[:, columns] ** 2 @ shares**2)
    inherited[rows] = 0
    return np.maximum(sizes, inherited)


def _suspects(matrix: Array, sizes: Array) -> NDArray[np.bool_]:
    entries = np.abs(matrix)
    return (entries > _SURELY_ROUNDING * sizes) & (entries <= _threshold() * sizes)


def _threshold() -> float:
    return _SURELY_ROUNDING if keep_doubtful.get() else _ROUNDING


def _clear(matrix: Array, sizes: Array, pivots: list[Pivot]) -> bool:
    """Make rounding errors zero, and say whether any of them was doubtful."""
    entries, suspects = np.abs(matrix), _suspects(matrix, sizes)
    matrix[entries <= _threshold() * sizes] = 0
    if not suspects.any():
        return False
    left = np.delete(np.abs(matrix), [pivot.row for pivot in pivots], axis=0).max(axis=0, initial=0)
    left[[pivot.column for pivot in pivots]] = [abs(pivot.value) for pivot in pivots]
    return bool((suspects & (entries > _NEGLIGIBLE * left)).any())


def multiply(left: Array, right: Array) -> Array:
    """left @ right, with entries that cancel to rounding error made zero."""
    product: Array = left @ right
    product[np.abs(product) <= _ROUNDING * (np.abs(left) @ np.abs(right))] = 0
    return product


def solve(rows: Array) -> tuple[Array, Array]:
    """For independent rows: the matrix from their values to the components, and 1 for each one they fix."""
    matrix, multiples, pivots, _ = substitute(rows, len(rows), 0)
    combinations = np.eye(len(rows))
    combinations[:, [pivot.row for pivot in pivots]] -= multiples
    inverse, fixed = np.zeros(rows.shape[::-1]), np.zeros(rows.shape[1])
    for row, column, value in pivots:
        inverse[column] = combinations[row] / value
        fixed[column] = np.count_nonzero(matrix[row]) == 1
    return inverse, fixed


def decorrelate(covariance: Array) -> tuple[Array, Array]:
    """T, of determinant 1, and the variances d with T · covariance · Tᵀ = diag(d). Some may be zero."""
    return _decorrelate(covariance.tobytes(), len(covariance))


@functools.lru_cache(maxsize=16)
def _decorrelate(entries: bytes, size: int) -> tuple[Array, Array]:
    work = np.frombuffer(entries).reshape(size, size).copy()
    transform, variances = np.eye(size), np.zeros(size)
    original = np.where(np.diag(work) > 0, np.diag(work), 1)
    for _ in range(size):
        left = np.diag(work) / original
        row = int(left.argmax())
        if left[row] <= _ROUNDING / 100:
            break
        variances[row] = work[row, row]
        factors = work[:, row, None] / work[row, row]
        bound = np.abs(work)
        work -= factors * work[row]
        work[np.abs(work) <= _ROUNDING / 100 * bound] = 0
        work[row], work[:, row], factors[row] = 0, 0, 0
        bound = np.abs(transform)
        transform -= factors * transform[row]
        transform[np.abs(transform) <= _ROUNDING * bound] = 0
    return transform, variances
