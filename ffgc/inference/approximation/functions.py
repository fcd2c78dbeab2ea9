"""Posterior linearisation (García-Fernández, Svensson and Särkkä 2017) for the lanes of one curve.

The stand-in is the function's least-squares line under the belief in its arguments, with the misfit as noise.
Sigma points find it, so no derivative is needed.
"""

import functools
import itertools
import math

import numpy as np

from ffgc.arrays import Array, Chosen, Ints
from ffgc.ir.model import Block
from ffgc.ir.stand_ins import StandIn
from ffgc.tolerances import LEAST_MISFIT, LEAST_SIGMA_POINT, ZERO_SIGMA_AXIS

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
        self._orders = _ORDERS.get(self.curve.width, (0,))
        self._valid = self.mean.copy()  # The last place where the function was defined.
        self._branches: dict[int, Array] = {}
        self._solved: tuple[Array, Array] | None = None  # Cov(misfit, arguments), and the misfits then.

    def forget(self) -> None:
        self._valid[:], self._branches = np.nan, {}

    def fit(self, lanes: Chosen, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The new gains, shifts and misfits, for beliefs that are NaN where flat."""
        flat = None
        if not math.isfinite(covariance.sum()):
            flat = ~np.isfinite(covariance).all(axis=(1, 2), keepdims=True)
            covariance = np.where(flat, np.eye(mean.shape[1]), covariance)
        root = _roots(mean, covariance)
        *lines, spreads = self._lines(lanes, mean, root, self._orders[0])
        self.mean[lanes], self.root[lanes], self.status[lanes] = mean, root, INSIDE
        if flat is None and spreads.sum() < _HUGE:
            self.spreads[lanes], self._valid[lanes] = spreads, mean
            return lines[0], lines[1], lines[2]
        if flat is not None:
            self.status[lanes] = np.where(flat.ravel(), FLAT, INSIDE)
        return self._retreat(np.arange(len(self.block))[lanes])

    def _retreat(self, lanes: Ints) -> tuple[Array, Array, Array]:
        """Where a belief leaves the domain, reach less far, and nearer to where it was last valid."""
        found, mean, root = [part[lanes] for part in self.numbers], self.mean[lanes], self.root[lanes]
        pending, orders = np.flatnonzero(self.status[lanes] == INSIDE), self._orders
        for attempt in range(len(orders) + _RETREATS):
            if not len(pending):
                break
            if attempt >= len(orders):
                valid, root = self._valid[lanes[pending]], root / 2
                mean[pending] = np.where(np.isnan(valid), mean[pending], (mean[pending] + valid) / 2)
            order = orders[min(attempt, len(orders) - 1)]
            *lines, spreads = self._lines(lanes[pending], mean[pending], root[pending], order)
            fine = (spreads < _HUGE).all(axis=(1, 2))
            done, pending = pending[fine], pending[~fine]
            for part, own in zip(found, lines, strict=True):
                part[done] = own[fine]
            self.spreads[lanes[done]], self._valid[lanes[done]] = spreads[fine], mean[done]
            if attempt == len(orders) - 2:
                self.status[lanes[pending]] = NEAR_EDGE
            elif attempt == len(orders) - 1 and len(pending):
                points = mean[pending, None] + _sigma_points(self.curve.width, order)[0] @ root[pending].mT
                undefined = np.isnan(self.curve.function.evaluate(points, lanes[pending])).any(axis=(1, 2))
                self.status[lanes[pending]] = np.where(undefined, OUTSIDE, OVERFLOWS)
        return found[0], found[1], found[2]

    def _lines(
        self, lanes: Chosen, mean: Array, root: Array, order: int
    ) -> tuple[Array, Array, Array, Array]:
        """The gains, shifts, misfits and spreads."""
        points, weights, weighted = _sigma_points(self.curve.width, order)
        values = self._values(lanes, mean[:, None] + points @ root.mT)
        middle = values[:, :1]  # Measured from there, an entry that does not vary has no misfit at all.
        moved = values - middle
        level, slope = weights @ moved, weighted @ moved
        rest = moved - level - points @ slope
        misfit, spreads = (rest.mT * weights) @ rest, np.empty((len(mean), 2, values.shape[2]))
        spreads[:, 0], spreads[:, 1] = (slope * slope).sum(axis=1), misfit.diagonal(axis1=1, axis2=2)
        gain = np.asarray(slope / root if root.shape[1] == 1 else np.linalg.solve(root.mT, slope))
        return gain.mT, (middle + level - mean[:, None] @ gain)[:, 0], misfit, spreads

    def note(self, covariance: Array) -> None:
        """The covariance of the arguments and the values, with the lines as they are."""
        width, (gain, _, misfit) = self.curve.width, self.numbers
        self._solved = covariance[:, width:, :width] - gain @ covariance[:, :width, :width], misfit.copy()

    def missed_pulls(self) -> tuple[Array, Array]:
        """What the lines leave out of the pull on each lane's arguments (see `bias`), and its strength.

        The strength is how far that alone could move a mean, in standard deviations.
        """
        assert self._solved is not None
        (shared, misfit), root = self._solved, self.root
        points, weights, _ = _sigma_points(self.curve.width, self._orders[0])
        values = self._values(slice(None), self.mean[:, None] + points @ root.mT)
        values = values - values[:, :1]
        rest = (values - weights @ values) * weights.T  # The line itself drops out of an even moment.
        floor = LEAST_MISFIT * (self.spreads[:, 0] + misfit.diagonal(axis1=1, axis2=2))
        floor[floor == 0] = 1
        residuals = np.linalg.solve(misfit + floor[:, None] * np.eye(self.block.size), shared)
        # In units of the belief, ∇²f = E[rest · point pointᵀ].
        pulls = ((rest @ np.linalg.solve(root, residuals.mT).mT) * points).sum(axis=2) @ points
        usable = (self.status == INSIDE) & np.isfinite(pulls).all(axis=1)
        pulls = np.where(usable[:, None], pulls, 0.0)
        return np.linalg.solve(root.mT, pulls[:, :, None])[:, :, 0], np.linalg.norm(pulls, axis=1)

    def move(self, numbers: tuple[Array, ...], step: float) -> None:
        """Part of the way to new lines."""
        for old, new in zip(self.numbers, numbers, strict=True):
            old[:] = new if step == 1 else (1 - step) * old + step * new

    def _values(self, lanes: Chosen, arguments: Array) -> Array:
        """Each atan2 stays on the branch that it was on, or its stand-in would jump by a turn."""
        known = self._branches
        branches = {key: own for key, angles in known.items() if not math.isnan((own := angles[lanes]).sum())}
        values = self.curve.function.evaluate(arguments, lanes, branches)
        for key, angles in branches.items():
            if key not in known:
                known[key] = np.full((len(self.block), *angles.shape[1:]), np.nan)
            known[key][lanes] = angles
        return values


def _roots(mean: Array, covariance: Array) -> Array:
    """A direction with no variance gets a trace of one, so that the line there is a tangent."""
    variances = covariance.diagonal(axis1=1, axis2=2)
    trace = np.fmax(np.square(LEAST_SIGMA_POINT * mean), ZERO_SIGMA_AXIS * variances)
    trace[trace == 0] = LEAST_SIGMA_POINT**2
    if mean.shape[1] == 1:
        return np.asarray(np.sqrt(covariance + trace[:, None]))
    return np.linalg.cholesky(covariance + trace[:, None] * np.eye(mean.shape[1]))


@functools.cache
def _sigma_points(width: int, order: int) -> tuple[Array, Array, Array]:
    """Points like a standard normal's, with the mean first; a row of their weights; and weights · points."""
    if order:
        places, shares = np.polynomial.hermite_e.hermegauss(order)
        points = np.array(list(itertools.product(places, repeat=width)))
        weights = np.prod(list(itertools.product(shares, repeat=width)), axis=1)
    else:  # A product rule would have too many points, so these are a fixed sample, mirrored and whitened.
        half = np.linalg.qr(np.random.default_rng(0).standard_normal((64 + 4 * width, width))).Q
        points = np.vstack([half, -half]) * np.sqrt(len(half))
        weights = np.ones(len(points))
    points, weights = np.vstack([np.zeros(width), points]), np.append(0, weights / weights.sum())[None]
    return points, weights, weights * points.T
