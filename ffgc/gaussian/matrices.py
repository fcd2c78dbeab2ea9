"""The matrix work behind vector messages: rotations, inverses and square roots, all by LAPACK.

A loop meets the same matrices again and again, so the results for small ones are cached.
"""

import functools
from collections.abc import Callable
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array
from ffgc.gaussian import lu
from ffgc.gaussian.lu import lapack, multiply, triangles, without_rounding

P = ParamSpec("P")
R = TypeVar("R")

_CACHE_SIZE, _LARGEST_CACHED = 512, 4096  # In matrices, and in entries of one.
_SAFE_MAGNITUDE = 1e100


def memoized(function: Callable[Concatenate[Array, P], R]) -> Callable[Concatenate[Array, P], R]:
    """Cache a function of a matrix and of hashable positional arguments. Its results must not be changed."""
    results: dict[object, R] = {}

    @functools.wraps(function)
    def cached(matrix: Array, /, *arguments: P.args, **keywords: P.kwargs) -> R:
        if matrix.size > _LARGEST_CACHED:
            return function(matrix, *arguments, **keywords)
        key = (matrix.tobytes(), matrix.shape, arguments, lu.keep_near_ties.get())
        if (result := results.get(key)) is None:
            if len(results) >= _CACHE_SIZE:
                results.clear()
            result = results[key] = function(matrix, *arguments, **keywords)
        return result

    return cached


class Rotation(NamedTuple):
    """rows = mixing @ the given rows, with `mixing` orthogonal. The pivots' rows come first."""

    rows: Array
    mixing: Array
    pivots: list[int]
    near_tie: bool


@memoized
def rotate(rows: Array, columns: int, slack: float = 1.0) -> Rotation:
    """Make the leading `columns` columns triangular, by the method of Peters and Wilkinson (1970).

    LU finds the rank, and a QR factorisation of its L gives the rotation. L is well conditioned whatever
    the rows' weights, so a light row keeps its digits beside a very heavy one.
    """
    found, count = lu.factorize(rows, columns, None, slack), len(rows)
    rank = len(found.pivots)
    if not rank:
        return Rotation(rows, np.eye(count), [], found.near_tie)
    reflectors = np.zeros((count, count), order="F")
    reflectors[:, :rank], scales, _, _ = lapack().dgeqrf(found.lower)
    steps = lapack().dorgqr(reflectors, scales)[0].T
    mixing = np.empty((count, count))
    mixing[:, found.order] = steps
    upper = reflectors[:, :rank] * triangles(count, rank)[2]
    # R = Qᵀ L and Q = L R⁻¹ may cancel as any product does. What is left would couple components.
    if rank > 1:
        lower = np.abs(found.lower)
        without_rounding(upper, np.abs(steps) @ lower)
        without_rounding(steps[:rank, rank:], (lower[rank:] @ np.abs(lapack().dtrtri(upper[:rank])[0])).T)
    steps[:, :rank] = upper
    return Rotation(multiply(steps, found.rows), mixing, found.pivots, found.near_tie)


class Substitution(NamedTuple):
    """rows = operations @ the given rows. The pivots' rows come first, and the noisy rows stay in place."""

    rows: Array
    operations: Array
    pivots: list[int]
    log_determinant: float  # log |det operations|
    near_tie: bool


@memoized
def substitute(rows: Array, exact: int, columns: int, slack: float) -> Substitution:
    """Eliminate the leading `columns` columns from all rows, as far as the leading `exact` rows can."""
    scales = np.ones(len(rows))
    scales[:exact] = _unit_scales(rows[:exact])
    found = lu.factorize(rows * scales[:, None], columns, exact, slack)
    operations = found.row_operations() * scales
    return Substitution(found.rows, operations, found.pivots, float(np.log(scales).sum()), found.near_tie)


def _unit_scales(rows: Array) -> Array:
    """Powers of two, which round nothing, that bring each row's largest entry to between 1 and 2."""
    scales: Array = np.ldexp(1.0, 1 - np.frexp(np.abs(rows).max(axis=1))[1])
    return scales


def well_conditioned(rows: Array, limit: float) -> bool:
    """Whether the rows are independent, of like weight, and far from the edge of floating point."""
    _, sizes, _, failed = lapack().dgesvd(rows, compute_uv=0)
    return not failed and bool(1 / _SAFE_MAGNITUDE < sizes[0] < min(limit * sizes[-1], _SAFE_MAGNITUDE))


def solve(rows: Array, exact: int, pivots: list[int] | None, slack: float) -> tuple[Array, Array]:
    """A generalised inverse of independent rows, of shape (width, count), and 1 for each component they fix.

    `pivots` are the columns in which the rows are triangular, if they are.
    """
    count, width = rows.shape
    operations = triangles(count, count)[1]
    is_square = pivots is None and not exact and count == width
    if is_square and well_conditioned(rows, tolerances.INVERTIBLE_CONDITION):
        return lapack().dgesv(rows, operations)[2], np.ones(width)
    if pivots is None:
        first = substitute(rows, exact, width, slack)
        second, rank = lu.factorize(first.rows[exact:], width, None, slack), len(first.pivots)
        pivots = first.pivots + second.pivots
        rows = np.concatenate([first.rows[:rank], second.rows])[: len(pivots)]
        below = second.row_operations() @ first.operations[exact:]
        operations = np.concatenate([first.operations[:rank], below])[: len(pivots)]
    inverse, fixed = np.zeros((width, count)), np.zeros(width)
    if not pivots:
        return inverse, fixed
    triangle = rows.take(pivots, 1)
    inverse[pivots], fixed[pivots] = lapack().dtrtrs(triangle, operations)[0], 1
    if len(pivots) < width:  # A component is fixed if no free one moves it.
        free, sizes = np.flatnonzero(fixed == 0), slack * lu.inherited_sizes(rows)
        moved = lapack().dtrtrs(triangle, rows[:, free])[0]
        terms = np.abs(lapack().dtrtri(triangle)[0]) @ (sizes[:, free] + sizes[:, pivots] @ np.abs(moved))
        fixed[pivots] = ~without_rounding(moved, terms).any(axis=1)
    return inverse, fixed


@memoized
def safe_inverse(matrix: Array) -> tuple[Array, float] | tuple[()]:
    """The inverse and log |det inverse|, or () unless the matrix is square and well conditioned."""
    if matrix.shape[0] != matrix.shape[1]:
        return ()
    scales = _unit_scales(matrix)
    packed, _, inverse, singular = lapack().dgesv(matrix * scales[:, None], np.diag(scales))
    sizes = np.abs(inverse) @ np.abs(matrix)  # For Skeel's condition number, which ignores row scaling.
    if singular or not sizes.sum(axis=1).max() < tolerances.INVERTIBLE_CONDITION:
        return ()
    log_determinant = -float(np.log(np.abs(packed.diagonal()) / scales).sum())
    return without_rounding(inverse, sizes @ np.abs(inverse) / 100), log_determinant


class SquareRoot(NamedTuple):
    """covariance = root @ root.T. Of whitening @ noise, the first rows are 0 and the rest standard normal."""

    root: Array
    whitening: Array
    log_determinant: float  # log |det whitening|


@memoized
def square_root(covariance: Array) -> SquareRoot:
    """Factor by pivoted Cholesky, on the correlations so that units do not decide the rank."""
    size, deviations = len(covariance), np.sqrt(covariance.diagonal())
    units = np.where(deviations > 0, deviations, 1)
    correlations = covariance / units / units[:, None]
    packed, order, rank, _ = lapack().dpstrf(correlations, tol=tolerances.ZERO_VARIANCE, lower=1)
    if not rank:
        return SquareRoot(np.zeros((size, 0)), np.eye(size), 0.0)
    lower, order = np.tril(packed)[:, :rank], order - 1
    terms = np.abs(lower) @ np.abs(lower[:rank]).T * triangles(size, rank)[0]
    lower[np.abs(lower * lower.diagonal()) < tolerances.ZERO_VARIANCE * terms] = 0
    inverse, whitening = lapack().dtrtri(lower[:rank], lower=1)[0], np.zeros((size, size))
    exact = size - rank
    whitening[:exact, order] = np.hstack([-multiply(lower[rank:], inverse), np.eye(exact)])
    whitening[exact:, order[:rank]] = inverse
    log_determinant = -float(np.log(lower.diagonal()).sum() + np.log(units).sum())
    return SquareRoot(lower[np.argsort(order)] * units[:, None], whitening / units, log_determinant)
