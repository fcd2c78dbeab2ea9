"""One stage of the filter: the array form of the square-root Kalman update.

A stage's array has a row for each constraint, kept variable and reported variable, and a column for each
standard normal ε. Rotating the columns until it is lower triangular leaves the constraints depending on the
first few ε alone. That fixes those at the standardised innovations, and the rest describe the posterior.
Further rows for the earlier ε record the rotation, which is all that the smoother needs.
"""

import functools
from collections.abc import Callable
from math import nan
from operator import mul

import numpy as np

from ffgc.arrays import Array
from ffgc.tolerances import ZERO_ROOT

try:
    # NumPy's thin wrapper of LAPACK costs a sixth of numpy.linalg.qr, and spares importing SciPy.
    from numpy.linalg.lapack_lite import dgeqrf
except ImportError:
    dgeqrf = None  # type: ignore[assignment]

_BLOCK = 32
_KEPT_MASK = 10_000  # Entries. A larger mask is not worth its memory.

Update = Callable[[Array, Array], tuple[Array, Array]]


class DeclinedError(Exception):
    """The filter would lose too many digits, or take too long. This is no fault of the model's."""


def updater(shape: tuple[int, ...], constraints: int, kept: int, exact: bool) -> Update:
    """A function of a stage's array and its rows' means, which gives the next mean and root.

    It works in place, and leaves each constraint's standardised innovation in place of its mean.
    """
    triangulate, mask = triangulator(*shape), lower(kept, kept)
    state = slice(constraints, constraints + kept)
    head = slice(constraints)

    rounding = np.full((constraints, 1), ZERO_ROOT) if exact else None

    def update(array: Array, means: Array) -> tuple[Array, Array]:
        triangulate(array)
        if constraints:
            fixed = array[:, head]
            innovations: list[float] = []  # By forward substitution: too few numbers to be worth a call.
            gaps = means[head].tolist()
            for k, row in enumerate(fixed[head].tolist()):
                innovations.append((gaps[k] - sum(map(mul, row, innovations))) / (row[k] or nan))
            means -= fixed.dot(innovations)
            means[head] = innovations
        root = array[state, state] * mask
        if rounding is not None:
            # What is now known exactly must not keep a variance of rounding errors, which could grow.
            root[np.abs(root) < np.abs(array[state, head]).dot(rounding)] = 0
        return means[state], root

    return update


def triangulator(rows: int, columns: int) -> Callable[[Array], object]:
    """A function that rotates the columns of a C-ordered matrix, in place, until it is lower triangular.

    It leaves LAPACK's workings above the diagonal; multiply by `lower` to clear them.
    """
    if not rows or not columns:
        return lambda matrix: None
    if dgeqrf is None:
        return lambda matrix: np.copyto(matrix, np.linalg.qr(matrix.T, "raw")[0])
    length = _BLOCK * rows
    scales, work = np.empty(rows), np.empty(length)
    return lambda matrix: dgeqrf(columns, rows, matrix, columns, scales, work, length, 0)


def lower(rows: int, columns: int) -> Array:
    return (_small_lower if rows * columns <= _KEPT_MASK else np.tri)(rows, columns)


_small_lower = functools.lru_cache(maxsize=64)(np.tri)


def norms(rows: Array) -> Array:
    lengths: Array = np.sqrt(np.einsum("...i,...i->...", rows, rows))
    return lengths
