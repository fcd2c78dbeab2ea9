"""Posterior linearisation (García-Fernández, Svensson and Särkkä 2017) for the lanes of one curve.

The stand-in is the function's least-squares line under the belief in its arguments, with the misfit as noise.
Sigma points find it, so no derivative is needed.
"""

import functools
import itertools

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.ir.model import Block
from ffgc.ir.stand_ins import StandIn
from ffgc.tolerances import LEAST_SIGMA_POINT, ZERO_SIGMA_AXIS

# By the number of arguments: the orders of Gauss-Hermite rules to try. A lower one reaches less far.
_ORDERS = {1: (9, 5, 3), 2: (5, 3), 3: (3,), 4: (3,)}
_RETREATS = 60
_HUGE = 1e100  # A larger variance is as good as an overflow.
# How much of a lane's belief lies inside the function's domain.
INSIDE, NEAR_EDGE, OUTSIDE, OVERFLOWS, FLAT = range(5)


class Linearisation:
    """It writes the lines into `stand_in`. Each array has an entry for each lane, from its last update."""

    in_stream = False

    def __init__(self, block: Block, stand_in: StandIn) -> None:
        assert block.curve is not None
        self.block, self.curve, count = block, block.curve, len(block)
        self.numbers = stand_in.gain.value, stand_in.shift.value, stand_in.misfit.value
        self.status = np.full(count, FLAT)
        self.mean = np.full((count, self.curve.width), np.nan)  # Of the belief,
        self.root = np.zeros((count, self.curve.width, self.curve.width))  # and a root of its covariance.
        self.spreads = np.zeros((count, 2, block.size))  # The variances along the line, and of the misfit.
        self._valid = self.mean.copy()  # The last place where the function was defined.
        self._branches: dict[int, Array] = {}

    def forget(self) -> None:
        self._valid[:], self._branches = np.nan, {}

    def fit(self, lanes: Ints, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The new gains, shifts and misfits, for beliefs that are NaN where flat.

        Where a belief leaves the function's domain, the line is fitted nearer to where it was last valid.
        """
        status = np.where(np.isfinite(covariance).all(axis=(1, 2)), INSIDE, FLAT)
        root, inverse = _roots(mean, np.where(status[:, None, None] == FLAT, 1.0, covariance))
        self.mean[lanes], self.root[lanes] = mean, root
        gain, shift, misfit = (part[lanes] for part in self.numbers)
        pending, orders = np.flatnonzero(status == INSIDE), _ORDERS.get(self.curve.width, (0,))
        mean, scale = mean.copy(), 1.0
        for attempt in range(len(orders) + _RETREATS):
            if not len(pending):
                break
            if attempt >= len(orders):
                valid, scale = self._valid[lanes[pending]], scale / 2
                mean[pending] = np.where(np.isnan(valid), mean[pending], (mean[pending] + valid) / 2)
            points, weights = _sigma_points(self.curve.width, orders[min(attempt, len(orders) - 1)])
            values = self._values(lanes[pending], mean[pending, None] + scale * points @ root[pending].mT)
            # Measured from the middle, so that an entry that does not vary has no misfit at all.
            moved = values - values[:, :1]
            level, slope = weights @ moved, moved.mT @ (points * weights[:, None])
            rest = moved - level[:, None] - points @ slope.mT
            own = rest.mT @ (rest * weights[:, None])
            spreads = np.stack([(slope * slope).sum(axis=2), own.diagonal(axis1=1, axis2=2)], axis=1)
            fine = (spreads < _HUGE).all(axis=(1, 2))
            done, line = pending[fine], slope[fine] @ inverse[pending[fine]] / scale
            gain[done], misfit[done], self.spreads[lanes[done]] = line, own[fine], spreads[fine]
            shift[done] = (values[:, 0] + level)[fine] - (line @ mean[done, :, None])[:, :, 0]
            self._valid[lanes[done]], pending = mean[done], pending[~fine]
            if attempt == len(orders) - 1:
                status[pending] = np.where(np.isnan(values[~fine]).any(axis=(1, 2)), OUTSIDE, OVERFLOWS)
            elif attempt == len(orders) - 2:
                status[pending] = NEAR_EDGE
        self.status[lanes] = status
        return gain, shift, misfit

    def move(self, numbers: tuple[Array, ...], step: float) -> None:
        """Part of the way to new lines."""
        for old, new in zip(self.numbers, numbers, strict=True):
            old[:] = new if step == 1 else (1 - step) * old + step * new

    def _values(self, lanes: Ints, arguments: Array) -> Array:
        """Each atan2 stays on the branch that it was on, or its stand-in would jump by a turn."""
        known = self._branches
        branches = {key: own for key, angles in known.items() if not np.isnan(own := angles[lanes]).any()}
        values = self.curve.function.evaluate(arguments, lanes, branches)
        for key, angles in branches.items():
            if key not in known:
                known[key] = np.full((len(self.block), *angles.shape[1:]), np.nan)
            known[key][lanes] = angles
        return values


def _roots(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """Square roots and their inverses. A direction with no variance gets a trace, which finds a tangent."""
    sd = np.fmax(np.sqrt(covariance.diagonal(axis1=1, axis2=2)), LEAST_SIGMA_POINT * np.abs(mean))
    sd = np.where(sd > 0, sd, LEAST_SIGMA_POINT)[:, :, None]
    if mean.shape[1] == 1:
        return sd, 1 / sd
    correlations = covariance / sd / sd.mT
    correlations.reshape(len(sd), -1)[:, :: mean.shape[1] + 1] = 1
    # The symmetric root changes smoothly with the belief, as the eigenvectors alone would not.
    sizes, axes = np.linalg.eigh(correlations)
    sizes = np.sqrt(np.maximum(sizes, ZERO_SIGMA_AXIS))[:, None]
    return sd * ((axes * sizes) @ axes.mT), ((axes / sizes) @ axes.mT) / sd.mT


@functools.cache
def _sigma_points(width: int, order: int) -> tuple[Array, Array]:
    """Points and weights that have a standard normal's first three moments. The first point is the mean."""
    if order:
        places, shares = np.polynomial.hermite_e.hermegauss(order)
        points = np.array(list(itertools.product(places, repeat=width)))
        weights = np.prod(list(itertools.product(shares, repeat=width)), axis=1)
    else:  # A product rule would have too many points, so these are a fixed sample, mirrored and whitened.
        half = np.linalg.qr(np.random.default_rng(0).standard_normal((64 + 4 * width, width))).Q
        points = np.vstack([half, -half]) * np.sqrt(len(half))
        weights = np.ones(len(points))
    return np.vstack([np.zeros(width), points]), np.append(0, weights / weights.sum())
