"""The few factorisations that the filter needs."""

import functools
from collections.abc import Callable

import numpy as np

from ffgc.arrays import Array

try:
    # NumPy's thin wrapper of LAPACK costs a sixth of numpy.linalg.qr, and spares importing SciPy.
    from numpy.linalg.lapack_lite import dgeqrf
except ImportError:
    dgeqrf = None  # type: ignore[assignment]

_BLOCK = 32
_ROUNDING = 2e-15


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


@functools.lru_cache(maxsize=64)
def lower(rows: int, columns: int) -> Array:
    return np.tri(rows, columns)


def norms(rows: Array) -> Array:
    lengths: Array = np.sqrt(np.einsum("...i,...i->...", rows, rows))
    return lengths


def covariance_roots(covariances: Array) -> tuple[Array, Array]:
    """Of a stack of matrices: square roots, and the least deviation of each component given the others."""
    size = covariances.shape[-1]
    variances = covariances.diagonal(axis1=1, axis2=2)
    deviations = np.sqrt(np.maximum(variances, 0))
    if np.count_nonzero(covariances) == np.count_nonzero(variances):
        return deviations[:, :, None] * np.eye(size), deviations
    units = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(covariances / units[:, :, None] / units[:, None, :])
    spreads = np.sqrt(values * (values > _ROUNDING * values[:, -1:]))
    return deviations[:, :, None] * vectors * spreads[:, None, :], deviations * spreads[:, :1]
