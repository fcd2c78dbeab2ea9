"""A vector message in square-root information form, A·x = b, as in GTSAM's class of the same name.

A is `rows`, of shape (count, width). b is `rhs`: independent scalar messages, one for each row, which are
point masses in the exact rows and have unit variance in the noisy ones. Directions that no row covers are
flat, so this one form holds every rank-deficient Gaussian. The noisy rows are a square root of the
precision, so its condition number is never squared.

A row's weight, its largest entry, may grow or shrink without bound along a chain. At the edge of floating
point the row is clamped: its weight stays there, and `log_scale` holds log(true weight / stored weight).
A clamped row acts on others as an exact or a flat one would, but it never becomes either. So the range of
floating point cannot change a rank, call an answer unconstrained or lose a factor of the evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.gaussian.matrices import solve
from ffgc.gaussian.scalars import M

# The largest weight. Its square, heaviest over lightest, must be a normal number with room for one more gain.
HEAVIEST = 2.0**480
# A mean and a variance, or a mean vector and a covariance matrix. NaN marks an unconstrained component.
Moments = tuple[float, float] | tuple[Array, Array]


@dataclass(slots=True)
class JacobianFactor(Generic[M]):
    rows: Array
    rhs: list[M]
    exact: int  # The number of exact rows, which come first.
    log_scale: Array | None = None  # One for each row, or None if no row is clamped.
    pivots: list[int] | None = None  # The columns in which the rows are triangular, if they are.
    slack: float = 1.0  # How many times the usual rounding error its entries may have inherited.

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    def with_rows(self, rows: Array) -> "JacobianFactor[M]":
        return JacobianFactor(rows, self.rhs, self.exact, self.log_scale, None, self.slack)

    def part(self, start: int, stop: int | None = None) -> "JacobianFactor[M]":
        rhs, log_scale = self.rhs[start:stop], None if self.log_scale is None else self.log_scale[start:stop]
        exact = min(max(self.exact - start, 0), len(rhs))
        return JacobianFactor(self.rows[start:stop], rhs, exact, log_scale)

    def noisy_rows(self, chosen: Ints) -> "JacobianFactor[M]":
        log_scale = None if self.log_scale is None else self.log_scale[chosen]
        return JacobianFactor(self.rows[chosen], [self.rhs[row] for row in chosen.tolist()], 0, log_scale)

    def solved(self) -> tuple[Array, Array]:
        """The matrix that takes `rhs` to x, of shape (width, count), and 1 for each component not flat."""
        inverse, fixed = solve(self.rows, self.exact, self.pivots, self.slack)
        if self.log_scale is not None:  # The rhs of a row that was too heavy is scaled down already.
            inverse = np.where(inverse == 0, 0, inverse * np.exp(np.maximum(-self.log_scale, 0)))
        return inverse, fixed


def stack(factors: Sequence[JacobianFactor[M]]) -> JacobianFactor[M]:
    exact, slack = sum([factor.exact for factor in factors]), max([factor.slack for factor in factors])
    if exact > factors[0].exact:
        factors = [f.part(0, f.exact) for f in factors] + [f.part(f.exact) for f in factors]
    log_scale = None
    if any(factor.log_scale is not None for factor in factors):
        scales = [np.zeros(len(f.rhs)) if f.log_scale is None else f.log_scale for f in factors]
        log_scale = np.concatenate(scales)
    rows = np.concatenate([factor.rows for factor in factors])
    rhs = [entry for factor in factors for entry in factor.rhs]
    return JacobianFactor(rows, rhs, exact, log_scale, None, slack)


def weights(rows: Array) -> Array:
    found: Array = np.abs(rows).max(axis=1, initial=0)
    return found


def unconstrained(size: int) -> Moments:
    return (np.nan, np.nan) if size == 1 else (np.full(size, np.nan), np.full((size, size), np.nan))


def transformed_moments(inverse: Array, fixed: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """The moments of inverse @ z, for independent z; `fixed` is 0 where a component is unconstrained.

    An overflow comes out infinite, never NaN.
    """
    half = (inverse * variances) @ inverse.T / 2
    mean, covariance = inverse @ means + 0.0, half + half.T
    if np.isnan(covariance).any() or np.isnan(mean).any():
        covariance[np.isnan(covariance) | np.isnan(mean)] = np.inf
    if not fixed.all():
        mask = np.where(fixed, 1.0, np.nan)
        mean, covariance = mean * mask, covariance * np.outer(mask, mask)
    return mean, covariance


def axes_to_dict(message: object) -> dict[str, Any] | None:
    """All of a vector message but its sides, for JSON. A scalar has none."""
    if not isinstance(message, JacobianFactor):
        return None
    excess = None if message.log_scale is None else message.log_scale.tolist()
    return {"rows": message.rows.tolist(), "exact": message.exact, "excess": excess, "slack": message.slack}


def axes_from_dict(axes: dict[str, Any] | None, sides: list[M]) -> JacobianFactor[M] | M | None:
    if axes is None:
        return sides[0] if sides else None
    log_scale = None if axes["excess"] is None else np.array(axes["excess"], float)
    return JacobianFactor(np.array(axes["rows"], float), sides, axes["exact"], log_scale, None, axes["slack"])
