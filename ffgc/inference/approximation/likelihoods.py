"""Expectation propagation (Minka 2001) for the lanes of one likelihood.

The *cavity* is the message that reaches the likelihood from all else. The likelihood's own message is the
Gaussian that gives the belief the mean and the variance of the cavity times the likelihood.
"""

import math

import numpy as np

from ffgc.arrays import Array, Chosen, Ints, Mask, pick, widen
from ffgc.inference.approximation.quadrature import Tilted, tilt
from ffgc.ir.model import Block
from ffgc.ir.stand_ins import StandIn
from ffgc.tolerances import FLAT_CAVITY, LEAST_PRECISION

_OUTLIER = 3.0  # A residual.
_WEAKENING, _WEAKEST = 1e3, 1e30
_NEGLIGIBLE_TURN = 36.0  # The log of the odds against the next turn.
_VERY_WIDE = 30.0  # A belief of this many of the likelihood's widths is a poor start for iteration.


def divide_out(
    mean: Array, sd: Array, proper: Array, shift: Array, narrowing: Array, least_curvature: float
) -> tuple[Array, Array]:
    """The weights and readings of the messages that give these cavities their tilted moments."""
    # In the cavity's units. Where the floor holds, the belief still gets the right mean.
    floor = least_curvature * np.minimum(shift * shift, 1) + LEAST_PRECISION
    root = np.sqrt(np.maximum(1 / narrowing - proper, floor * proper))
    weight = root / sd
    reading = weight * mean + shift * (root + proper / root)
    usable = np.isfinite(reading)  # Nothing is learnt of an exact value, or from an impossible one.
    return np.where(usable, weight, 0.0), np.where(usable, reading, 0.0)


class Propagation:
    """It writes the messages into `stand_in`. Each array has an entry for each lane, from its last update."""

    in_stream = False

    def __init__(self, block: Block, stand_in: StandIn) -> None:
        assert block.likelihood is not None
        self.block, self.likelihood, count = block, block.likelihood, len(block)
        self.weight, self.reading = stand_in.weight.value, stand_in.reading.value
        self.mean, self.sd = np.zeros(count), np.zeros(count)  # Of the cavity, or of what stood in for it.
        self.flat = np.zeros(count, bool)  # Whether the cavity was flat.
        self.guessed = np.zeros(count, bool)  # Whether a guess stood in for it.
        self.shift, self.narrowing = (
            np.zeros(count),
            np.ones(count),
        )  # The tilted moments, in the cavity's sd.
        self.log_mass = np.zeros(count)
        self.two_peaks = np.zeros(count, bool)
        self._lanes = np.arange(count)

    def guesses(self, lanes: Chosen) -> tuple[Array, Array]:
        """Where the likelihood is likely to bend, and over how far."""
        parts, count = (self.likelihood.centre, self.likelihood.width), len(self.block)
        centre, width = (widen(part.value, count)[lanes] for part in parts)
        return centre, width

    def cavities(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The means and deviations that are left when the messages are divided out of these beliefs."""
        weight = self.weight
        left = 1 - weight * weight * variance  # The cavity's share of the precision.
        left = np.where(left > FLAT_CAVITY, left, np.nan)
        return mean + weight * variance * (weight * mean - self.reading) / left, np.sqrt(variance / left)

    def match(self, lanes: Chosen, mean: Array, sd: Array, starting: bool = False) -> tuple[Array, Array]:
        """The new weights and readings, from cavities that are NaN where flat.

        Where a flat cavity leaves no belief, the likelihood's guess stands in for it. When `starting` an
        iteration, it also does where the belief would be very wide.
        """
        flat = self.flat[lanes] = np.isnan(sd)
        if is_unusual := bool(flat.any()):
            centre, width = self.guesses(lanes)
            if self.likelihood.family.periodic:  # A cavity that was lost in rounding had chosen a turn.
                centre = np.where(self.weight[lanes] > 0, self.reading[lanes] / self.weight[lanes], centre)
            mean, sd = np.where(flat, centre, mean), np.where(flat, width, sd)
        proper = 1.0 - flat
        shift, narrowing, log_mass, peaks = self._tilt(lanes, mean, sd, proper)
        self.guessed[lanes] = False
        if is_unusual or (
            starting and self.likelihood.natural and sd.max() > _VERY_WIDE * self.likelihood.width.value.min()
        ):
            lanes = self._lanes[lanes]
            centre, width = self.guesses(lanes)
            widest = _VERY_WIDE * width if starting and self.likelihood.natural else math.inf
            too_wide = (sd * np.sqrt(narrowing) >= widest) & (flat | (not self.likelihood.family.heavy_tails))
            if len(own := np.flatnonzero(too_wide)):
                if (
                    not starting
                ):  # The cavity may only have been lost in rounding. A weaker message will tell.
                    width = np.clip(_WEAKENING / self.weight[lanes], width, _WEAKEST * width)
                mean, sd = np.where(too_wide, centre, mean), np.where(too_wide, width, sd)
                proper[own], self.guessed[lanes[own]] = 1.0, True
                shift[own], narrowing[own], log_mass[own], _ = self._tilt(
                    lanes[own], mean[own], sd[own], proper[own]
                )
        self.mean[lanes], self.sd[lanes], self.two_peaks[lanes] = mean, sd, peaks
        self.shift[lanes], self.narrowing[lanes], self.log_mass[lanes] = shift, narrowing, log_mass
        return divide_out(mean, sd, proper, shift, narrowing, self.likelihood.least_curvature)

    def move(self, weight: Array, reading: Array, step: float) -> None:
        """Part of the way to new messages, in their natural parameters."""
        old, new = (1 - step) * self.weight, step * weight
        total = np.sqrt(old * self.weight + new * weight)
        self.reading[:] = np.where(total > 0, (old * self.reading + new * reading) / total, 0)
        self.weight[:] = total

    def log_correction(self) -> float:
        """What the likelihoods add to the log evidence, less what their stand-ins add."""
        weight, proper = self.weight, ~self.flat | self.guessed
        spread = 1 + (weight * self.sd) ** 2
        own = -0.5 * ((self.reading - weight * self.mean) ** 2 / spread + np.log(2 * math.pi * spread))
        return float(np.sum(self.log_mass - np.where(proper, own, -np.log(weight))))

    def residuals(self) -> Array:
        """The signed root of a sum: the deviance at the tilted mean, and the square of the shift.

        For a Gaussian likelihood that is the usual distance from the prediction, in standard deviations.
        """
        assert self.block.observed is not None
        at = self.likelihood.parameters_at((self.mean + self.sd * self.shift)[:, None])
        own = self.likelihood.family.residual(self.block.observed.value, *(v[:, 0] for v in at.values()))
        return np.where(
            self.flat | self.guessed | self.two_peaks, np.nan, np.copysign(np.hypot(own, self.shift), own)
        )

    def rejected(self) -> Mask:
        """The readings that a heavy tail has taken for outliers."""
        if not self.likelihood.family.heavy_tails:
            return np.zeros(len(self.block), bool)
        return np.abs(self.residuals()) > _OUTLIER

    def rejected_runs(self, length: int) -> Mask:
        """Those that start a run of so many."""
        return np.asarray(np.convolve(self.rejected(), np.ones(length))[length - 1 :] == length)

    def undefined(self, reach: float) -> tuple[Mask, Mask]:
        """Where the cavity's mean, and `reach` deviations to each side, leave the domain; and overflow."""
        values = self.mean[:, None] + self.sd[:, None] * np.array([-reach, 0, reach])
        logs = self._log_density(values, slice(None), self.mean, self.sd)
        overflows = np.any([np.isinf(v) for v in self.likelihood.parameters_at(values).values()], axis=0)
        return np.isnan(logs) & ~overflows, overflows

    def _log_density(self, values: Array, lanes: Chosen, mean: Array, sd: Array) -> Array:
        arguments = values[:, :, None]
        if self.likelihood.family.periodic:
            arguments = np.empty((*values.shape, 3))
            arguments[:, :, 0], arguments[:, :, 1], arguments[:, :, 2] = values, mean[:, None], sd[:, None]
        return self.likelihood.log_density.evaluate(arguments, lanes)[:, :, 0]

    def _on_one_turn(self, lanes: Chosen, mean: Array, sd: Array, proper: Array) -> Tilted | None:
        """The closed form, where only each angle's nearest turn counts: it is well known, or flat."""
        if self.likelihood.unknown != ["mean"]:
            return None
        assert self.block.observed is not None
        at = self.likelihood.parameters_at(mean[:, None], lanes)
        noise, period = at["sd"][:, 0], at["period"][:, 0]
        gap = (pick(self.block.observed.value, lanes) - mean + period / 2) % period - period / 2
        total = sd * sd + proper * noise * noise
        if not (period * (period / 2 - np.abs(gap)) > _NEGLIGIBLE_TURN * total).all():
            return None
        log_mass = -0.5 * proper * (gap * gap / total + np.log(2 * math.pi * total))
        return Tilted(gap * sd / total, noise * noise / total, log_mass, np.zeros(len(mean), bool))

    def _tilt(self, lanes: Chosen, mean: Array, sd: Array, proper: Array) -> Tilted:
        stated = sd / proper
        if self.likelihood.family.periodic and (found := self._on_one_turn(lanes, mean, sd, proper)):
            return found

        def log_likelihood(values: Array, some: Ints | None) -> Array:
            if some is None:
                return self._log_density(values, lanes, mean, stated)
            return self._log_density(values, self._lanes[lanes][some], mean[some], stated[some])

        def guess(place: int) -> tuple[float, float]:
            centre, width = self.guesses(self._lanes[lanes][place])
            return float(centre), float(width)

        return tilt(log_likelihood, mean, sd, proper, guess)
