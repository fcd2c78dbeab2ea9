"""Generalised least squares on a series, which is quick enough to try hundreds of shapes for its seasons.

The errors are an AR(1) process plus white noise, smoothed by a second AR(1) filter. That covers independent
errors, a wandering level and smooth weather, so none is mistaken for a season.
A deviance is -2 times a log likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.optimize import minimize

from ffgc.arrays import Array, Ints

_RIDGE = 1e-10  # Lets columns of length 1 depend on each other, and the fit be perfect.
_INDEPENDENT = 1e-4  # The least part of a column's length that the earlier ones must leave for it to count.


class Errors(NamedTuple):
    log_memory: float  # Of the steps in which the AR(1) part decays by a factor of e.
    log_noise: float  # Of the white noise's variance, relative to that of one step's shock.
    smoothing: float  # The second filter's coefficient.


class Nested(NamedTuple):
    """The fits on the first 1, 2, … columns of a design."""

    deviances: Array
    ranks: Ints
    weights: Array  # Of the fit on all of them.


class Series:
    """Readings at rising times, with no gaps among the values."""

    def __init__(self, times: Array, values: Array) -> None:
        self.times, self.values = times, values
        self.step = float(np.median(np.diff(times)[-1000:]))
        self._gaps = np.diff(times) / self.step
        self._longest = float(np.log(10 * self._gaps.sum()))

    def whiten(self, columns: Array, errors: Errors) -> tuple[Array, float]:
        """The columns with their errors made independent, and the log determinant of the errors' covariance.

        Taking `decay` times each row from the next leaves errors whose covariance is tridiagonal.
        """
        memory = np.exp(errors.log_memory)
        noise = -np.expm1(-2 / memory) * np.exp(errors.log_noise)
        decay = np.exp(-self._gaps / memory)
        diagonal = np.append(1 + noise, -np.expm1(-2 * self._gaps / memory) + noise * (1 + decay**2))
        pivots, below, _ = lapack.dpttrf(diagonal, -noise * decay)
        carried = errors.smoothing**self._gaps
        fresh = np.append(1, 1 - carried**2)
        moves = np.array(columns, order="F")
        moves[1:] -= decay[:, None] * columns[:-1]
        solved, _ = lapack.dtbtrs(np.array([pivots, np.append(below, 0)]), moves, "L", diag="U")
        solved /= np.sqrt(pivots)[:, None]
        solved[1:] -= carried[:, None] * solved[:-1]
        return solved / np.sqrt(fresh)[:, None], float(np.log(pivots * fresh).sum())

    def regress(self, design: Array, errors: Errors) -> Nested:
        white, log_determinant = self.whiten(np.column_stack([design, self.values]), errors)
        lengths = np.linalg.norm(white, axis=0)
        lengths[lengths == 0] = 1
        white /= lengths
        root = cholesky(white.T @ white + _RIDGE * np.eye(len(lengths)))
        unexplained = np.cumsum(root[::-1, -1] ** 2)[-2::-1] * lengths[-1] ** 2
        weights = solve_triangular(root[:-1, :-1], root[:-1, -1]) * lengths[-1] / lengths[:-1]
        deviances = len(white) * np.log(unexplained) + log_determinant
        return Nested(deviances, np.cumsum(np.diag(root)[:-1] > _INDEPENDENT), weights)

    def residuals(self, design: Array, errors: Errors) -> Array:
        return self.values - design @ self.regress(design, errors).weights

    def fit_errors(self, design: Array, errors: Errors) -> Errors:
        """The errors that best suit the residuals under the given ones: a step of feasible GLS."""
        residuals = self.residuals(design, errors)[:, None]

        def deviance(place: Array) -> float:
            white, log_determinant = self.whiten(residuals, Errors(*place))
            return float(len(white) * np.log(np.sum(white**2) + 1e-300) + log_determinant)

        grid = [(m, *rest) for m in (0, 2, self._longest) for rest in ((-4, 0.7), (-2, 0), (1, 0), (5, 0))]
        start, bounds = (
            min(np.array([errors, *grid]), key=deviance),
            [(-2, self._longest), (-8, 12), (0, 0.95)],
        )
        inward = np.where(start < np.mean(bounds, axis=1), 1, -1)
        simplex = np.vstack([start, start + np.diag(inward * [1, 1, 0.2])])
        options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 0.05, "maxfev": 80}
        return Errors(*minimize(deviance, start, method="Nelder-Mead", bounds=bounds, options=options).x)


def thinned(count: int, most: int) -> Ints:
    """At most `most` of `count` rows: the latest, and a scattering of the rest that keeps to no period."""
    if count <= most:
        return np.arange(count)
    early = count - most // 2
    scattered = (np.arange(most // 2) * (np.sqrt(5) - 1) / 2 % 1 * early).astype(np.intp)
    return np.union1d(scattered, np.arange(early, count))
