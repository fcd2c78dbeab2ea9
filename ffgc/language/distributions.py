"""The right side of `~`: reading a distribution's arguments and checking its spread."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ffgc.errors import FFGError, Span, nearest
from ffgc.language.factors import Array, Known
from ffgc.language.linear import describe, shape
from ffgc.language.syntax import Draw, Expression

_GAUSSIAN = ("N", "Normal", "Gaussian")
_SPREADS = {"var": "variance", "sd": "standard deviation", "precision": "precision"}
_ROUNDING = 1e-9  # Relative asymmetry or negativity that a computed covariance may show.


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
        raise FFGError(f"the {_SPREADS[keyword]} is negative: {spread:g}", span, hint)
    if keyword == "var":
        return spread
    if keyword == "precision" and spread == 0:
        raise FFGError("the precision is zero", span, "for a variable with no prior, use Flat()")
    variance = spread * spread if keyword == "sd" else 1 / spread
    if math.isinf(variance) or (spread and not variance):
        raise FFGError("this variance is beyond the range of floating point", span, "change the units")
    return variance


@functools.lru_cache(maxsize=16)  # A loop meets the same matrix at every step.
def _matrix(entries: bytes, length: int, keyword: str, span: Span) -> Array:
    matrix = np.frombuffer(entries).reshape(length, length)
    what = "covariance" if keyword == "var" else "precision"
    scale = np.sqrt(np.abs(np.diag(matrix)))
    bound = np.outer(scale, scale)
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING * bound)[:1]:
        message = (
            f"the {what} is not symmetric: [{i}][{j}] is {matrix[i, j]:g}, [{j}][{i}] is {matrix[j, i]:g}"
        )
        raise FFGError(message, span, "it must equal its transpose")
    matrix = matrix / 2 + matrix.T / 2
    bounded = (np.abs(matrix) <= bound * (1 + _ROUNDING)).all()
    lowest = np.linalg.eigvalsh(matrix / np.where(bound > 0, bound, 1))[0] if bounded else -1.0
    if lowest < -_ROUNDING:
        hint = (
            "its diagonal cannot be negative, and no combination of components may have a negative variance"
        )
        raise FFGError(f"the {what} is not positive semi-definite", span, hint)
    if keyword == "var":
        return matrix
    if lowest < _ROUNDING:
        raise FFGError("the precision is singular", span, "use Flat(n), then ~ on the parts that are known")
    return np.asarray(np.linalg.inv(matrix / bound) / bound)
