"""The right side of `~`: reading a distribution's arguments and checking its spread."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, InvalidValueError, Span, nearest
from ffgc.frontend.syntax import Draw, Expression
from ffgc.frontend.values import describe, finite, shape
from ffgc.ir.factors import Known

_GAUSSIAN = ("N", "Normal", "Gaussian")
_SPREADS = {"var": "variance", "sd": "standard deviation", "precision": "precision"}
_ROUNDING = 1e-6  # The relative error of an entry that was computed in float32.
_EPSILON = 4e-16  # The same in float64.
_SINGULAR = 1e-9


class Gaussian(NamedTuple):
    mean: Expression
    keyword: str
    spread: Expression


def read_flat(draw: Draw) -> Expression | None:
    """The length in Flat(length), if there is one."""
    if len(draw.arguments) > 1 or any(keyword for keyword, _ in draw.arguments):
        raise FFGError("Flat takes at most a length", draw.distribution.span, "write Flat() or Flat(3)")
    return draw.arguments[0][1] if draw.arguments else None


def read_gaussian(draw: Draw) -> Gaussian:
    name, span = draw.distribution.name, draw.distribution.span
    if name == "normal":
        raise FFGError(
            "normal(…) is not accepted: N takes a variance where Stan's normal takes a standard deviation",
            span,
            "write N(mean, variance) or N(mean, sd=…)",
        )
    if name not in _GAUSSIAN:
        guess = nearest(name, [*_GAUSSIAN, "Flat"])
        hint = f"did you mean '{guess}'?" if guess else "the distributions are N (Normal, Gaussian) and Flat"
        raise FFGError(f"unknown distribution '{name}'", span, hint)
    given = {
        keyword or ("var" if position else "mean"): value
        for position, (keyword, value) in enumerate(draw.arguments)
    }
    usage = f"write {name}(mean, variance), or name the second: var=, sd= or precision="
    for keyword in given.keys() - {"mean", *_SPREADS}:
        raise FFGError(f"{name} has no argument '{keyword}'", given[keyword].span, usage)
    if len(draw.arguments) != 2 or len(given) != 2 or "mean" not in given:
        raise FFGError(f"{name} takes a mean and one measure of spread", span, usage)
    mean = given.pop("mean")
    return Gaussian(mean, *given.popitem())


def to_variance(spread: Known, keyword: str, length: int, span: Span) -> Known:
    """The variance of a mean with `length` components (0 for a scalar)."""
    if length < 2 and shape(spread) in ((), (1, 1)):
        return _scalar(spread if isinstance(spread, float) else float(spread[0, 0]), keyword, span)
    if isinstance(spread, float) or spread.shape != (length, length) or keyword == "sd":
        mean = describe((length,) if length else ())
        needs = f"a {length}×{length} covariance matrix" if length else "a scalar"
        hint = f"give {needs}" + (f", such as 2 * eye({length}) or diag([…])" if length else "")
        hint += "; sd= is for scalars only" * (keyword == "sd" and length > 1)
        message = f"the mean is {mean}, but the {_SPREADS[keyword]} is {describe(shape(spread))}"
        raise FFGError(message, span, hint)
    return _matrix(spread.tobytes(), length, keyword, span)


def _scalar(spread: float, keyword: str, span: Span) -> float:
    if spread < 0:
        hint = "it must be positive, or zero for an exact relation"
        raise InvalidValueError(f"the {_SPREADS[keyword]} is negative: {spread:g}", span, hint)
    if keyword == "var":
        return spread
    if keyword == "precision" and spread == 0:
        raise InvalidValueError("the precision is zero", span, "for a variable with no prior, use Flat()")
    variance = spread * spread if keyword == "sd" else 1 / spread
    if math.isinf(variance) or (spread and not variance):
        raise InvalidValueError(
            "this variance is beyond the range of floating point", span, "change the units"
        )
    return variance


@functools.lru_cache(maxsize=16)  # A loop may meet an equal matrix at many steps.
def _matrix(entries: bytes, length: int, keyword: str, span: Span) -> Array:
    """Judged as a matrix of correlations, so that the units of the components do not matter."""
    matrix = np.frombuffer(entries).reshape(length, length)
    what = "covariance" if keyword == "var" else "precision"
    scale = np.sqrt(np.abs(matrix.diagonal()))
    bound = scale[:, None] * scale
    if matrix.T.tobytes() != entries:
        for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING * bound)[:1]:
            first, second = _told_apart(matrix[i, j], matrix[j, i])
            message = f"the {what} is not symmetric: [{i}][{j}] is {first}, [{j}][{i}] is {second}"
            raise InvalidValueError(message, span, "it must equal its transpose")
        matrix = matrix / 2 + matrix.T / 2
    for i, j in zip(*np.nonzero(np.abs(matrix) > bound * (1 + _ROUNDING)), strict=True):
        entry, most = _told_apart(abs(matrix[i, j]), bound[i, j])
        raise _indefinite(what, f"[{i}][{j}] has size {entry}, but its diagonal allows at most {most}", span)
    correlations = matrix / np.where(bound > 0, bound, 1)
    lowest = _lowest_eigenvalue(correlations)
    if lowest < -_ROUNDING * math.sqrt(length):
        i = int(matrix.diagonal().argmin())
        found = f"scaled to a unit diagonal, it has the eigenvalue {lowest:.3g}"
        raise _indefinite(what, f"[{i}][{i}] is {matrix[i, i]:g}" if matrix[i, i] < 0 else found, span)
    if keyword == "var":
        return matrix if lowest >= -_EPSILON * length else _repaired(correlations, bound)
    if lowest < _SINGULAR:
        hint = "use Flat(n), then ~ on the parts that are known"
        raise InvalidValueError("the precision is singular", span, hint)
    inverse = np.linalg.inv(correlations) / bound
    return np.asarray(finite(inverse / 2 + inverse.T / 2, span))


def _lowest_eigenvalue(matrix: Array) -> float:
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return float(matrix.diagonal().min())
    return float(np.linalg.eigvalsh(matrix)[0])


def _repaired(correlations: Array, bound: Array) -> Array:
    """With its negative eigenvalues set to zero, then scaled so that the variances stay as written."""
    values, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(np.maximum(values, 0))
    norms = np.linalg.norm(root, axis=1, keepdims=True)
    root /= np.where(norms > 0, norms, 1)
    return np.asarray(root @ root.T * bound)


def _indefinite(what: str, reason: str, span: Span) -> FFGError:
    hint = "its diagonal cannot be negative, and no combination of components may have a negative variance"
    return InvalidValueError(f"the {what} is not positive semi-definite: {reason}", span, hint)


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """Two different numbers, with the digits that it takes to show their difference."""
    digits = next((n for n in range(4, 15) if f"{first:.{n}g}" != f"{second:.{n}g}"), 15) + 2
    return f"{first:.{digits}g}", f"{second:.{digits}g}"
