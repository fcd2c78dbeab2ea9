"""An answer, as both back ends give it."""

import numpy as np

from ffgc.arrays import Array

# A mean and a variance, or a mean vector and a covariance matrix. NaN marks an unconstrained component.
Moments = tuple[float, float] | tuple[Array, Array]


def unconstrained(size: int) -> Moments:
    return (np.nan, np.nan) if size == 1 else (np.full(size, np.nan), np.full((size, size), np.nan))


def from_axes(inverse: Array, fixed: Array, means: Array, variances: Array) -> tuple[Array, Array]:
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
