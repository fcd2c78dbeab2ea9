"""The search for one filter's network: size it, build it, try it on hard rows, and add digits if it errs."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from ffgc.arrays import Array
from ffgc.chips import Chip
from ffgc.spiking.portable.description import Filter, typical_rows
from ffgc.spiking.portable.diffuse import horizon, plan_opening
from ffgc.spiking.portable.fixedpoint.evaluation import Evaluator
from ffgc.spiking.portable.fixedpoint.program import Gain, Part, Product
from ffgc.spiking.portable.fixedpoint.recursion import MOST_NEURONS, too_large, write_program
from ffgc.spiking.portable.fixedpoint.sizing import Sizer
from ffgc.spiking.portable.fixedpoint.trials import column_offsets, harder_rows, steady_state
from ffgc.spiking.portable.netlist.assembly import assemble
from ffgc.spiking.portable.netlist.network import Network
from ffgc.spiking.portable.readout import missing_cell

_AIM = 0.5  # Of the tolerance. The rest is left for rows unlike the trials.
_SAFE = 0.8  # Of the tolerance: an error that will do where the chip sets the precision.
# Where it does, the search goes on only while the error, in tolerances, is within these bounds: one for each
# attempt, without and then with tight sizes.
_NEAR = ((1, 1, 1, 1), (3, 1.5, 1.5, 1.5))
_FAR, _ONE_BIT = 4, 2  # Tolerances.
_TRIED_ROWS = 400


class Sampled:
    """A filter with computed gains, and its values on the sample."""

    def __init__(self, described: Filter, sample: Array, tolerance: float, fixed: bool, chip: Chip) -> None:
        self.filter, self.sample, self.tolerance, self.fixed = described, sample, tolerance, fixed
        self.chip = chip
        self.offsets = column_offsets(described, sample)
        self.opening = plan_opening(described, typical_rows(described, sample, horizon(described)))
        self.evaluator = Evaluator(program := write_program(described, self.offsets, self.opening))
        sheets = sum(isinstance(p, Product) and isinstance(p.factor, Gain) for p in program.parts)
        # A product has a neuron for each pair of digits.
        if not fixed and sheets * math.log2(tolerance) ** 2 > MOST_NEURONS:
            raise too_large(described, f"it needs more than {MOST_NEURONS:,} neurons", True)
        self.values = self.evaluator.values(sample)
        alarms = self.values[:, [self.evaluator.index[alarm] for alarm in program.alarms]]
        for row, number in np.argwhere(alarms)[:1].tolist():
            raise missing_cell(program.alarms[number].node, program.alarms[number].what, row)


class Search:
    """For one headroom, and one length of the gaps in the first rows. Its fields hold the best so far."""

    def __init__(self, sampled: Sampled, headroom: float, early_gap: int) -> None:
        self.sampled, self.headroom, self.early_gap = sampled, headroom, early_gap
        computing, sample = sampled.evaluator, sampled.sample
        self._trials = [sample, *harder_rows(computing, sample, sampled.values, headroom, early_gap)]
        written = functools.partial(write_program, sampled.filter, sampled.offsets, sampled.opening)
        if sampled.fixed:
            program = written(settled=steady_state(computing, sample))
        else:
            program = written(_decisive(computing, sampled.values, self._trials))
        self._evaluator = evaluator = Evaluator(program)
        values = [evaluator.values(rows) for rows in self._trials]
        self.sizer = Sizer(evaluator, self._trials, values, headroom)
        unrounded = list(map(evaluator.answers, values))
        self._exact = list(map(self._with_exact_start, self._trials, unrounded))
        self.answers = unrounded[0]
        # What no digits can mend: that the gains of a wide start were found for typical variances.
        self.start_error = _combined(
            [_rms(a, evaluator, b) for a, b in zip(unrounded, self._exact, strict=True)]
        )
        self.network: Network | None = None
        self.errors, self.reached = np.zeros(0), np.inf  # Of each answer on the sample, and the worst of all.
        self.least, limiting = self.sizer.least_error(sampled.chip.most_arrivals)
        self.coarsened: list[Part] = limiting  # Those for which the chip has too few bits, worst first.
        self._attempts = (
            self._attempt() if max(self.least, self.start_error) <= sampled.tolerance else iter(())
        )

    @property
    def fits(self) -> bool:
        return self.reached <= self.sampled.tolerance

    def attempts(self, patient: bool) -> Iterator[None]:
        """Yields after each network that it tries. Unless `patient`, it pauses if bits seem short."""
        for last_resort in self._attempts:
            yield None
            if last_resort and not (patient or self.fits):
                return

    def cost_of_fixing(self) -> Array:
        """The RMS errors on the sample that come from any fixed gains."""
        computing = self.sampled.evaluator
        return _rms(self.answers, computing, computing.answers(self.sampled.values))

    def _attempt(self) -> Iterator[bool]:
        """Paired digits save steps, so they give way only where one more bit could make a network fit."""
        yield from self._refine(paired=True)
        if not self.fits and self.reached <= _ONE_BIT * self.sampled.tolerance and not self.sampled.fixed:
            yield from self._refine(paired=False)

    def _refine(self, paired: bool) -> Iterator[bool]:
        sampled, evaluator, tolerance = self.sampled, self._evaluator, self.sampled.tolerance
        for tight, bounds in zip((False, True), _NEAR, strict=True):
            goal, units = _AIM * tolerance, dict[Part, float]()
            for attempt, near in enumerate(bounds):
                sizes = dataclasses.replace(self.sizer.sizes(goal, tight), paired=paired)
                network = assemble(evaluator.program, sizes, sampled.fixed, sampled.chip, units)
                self.coarsened = list(units)
                if network is not None:
                    errors = [
                        _try(network, evaluator, *trial)
                        for trial in zip(self._trials, self._exact, strict=True)
                    ]
                    if (error := _combined(errors)) < self.reached:
                        self.reached, self.errors = error, errors[0]
                        self.network = dataclasses.replace(network)  # Without what the trials have cached.
                yield tight
                if self.reached <= (_SAFE if units and attempt else 1.3 * _AIM) * tolerance:
                    return
                # Where the chip sets the precision, finer digits help little.
                if network is None or (units and near * tolerance < self.reached < np.inf):
                    break
                goal /= 1.6
            # Tight sizes spare a bit or so, and more only where surprises are small beside the readings.
            if not units or (_FAR * tolerance < self.reached < np.inf and not self.sizer.has_small_surprises):
                return

    def _with_exact_start(self, rows: Array, answers: Array) -> Array:
        """The answers on these rows, had the gains of a wide start been found for their own variances."""
        described = self.sampled.filter
        if self.sampled.fixed or not described.wide.any():
            return answers
        count = 1 if described.restarts else _TRIED_ROWS
        evaluator = Evaluator(write_program(described, self.sampled.offsets, plan_opening(described, rows)))
        return np.vstack([evaluator.answers(evaluator.values(rows[:count])), answers[count:]])


def _combined(errors: list[Array]) -> float:
    """The harder trials may have twice the error of the sample."""
    return float(max(errors[0].max(), np.max(errors[1:]) / 2))


def _decisive(evaluator: Evaluator, values: Array, trials: list[Array]) -> set[int]:
    """The observations whose gain comes so near 1 that its last digit would decide the variance."""
    harder = np.vstack([values, *map(evaluator.values, trials[1:])])
    found = set()
    for part, number in evaluator.index.items():
        if isinstance(part, Gain) and part.share:
            used = harder[harder[:, number] > 0, number]
            if used.size and 4 * (1 - used.max()) < np.median(used) ** 2:
                found.add(part.place[0])
    return found


def _try(network: Network, evaluator: Evaluator, rows: Array, exact: Array) -> Array:
    """The RMS errors of the network's answers, which are infinite if it overflows."""
    fired = network.simulate(network.currents(rows[: evaluator.program.filter.first_answer + _TRIED_ROWS]))
    sums = fired @ network.output_weights.T
    roles = np.array([channel["role"] for channel in network.contract.fields["outputs"]])
    found = network.contract.values(sums)
    found = np.hstack([found[:, roles == "mean"], found[:, roles == "variance"]])
    return _rms(found, evaluator, exact) + (np.inf if sums[:, -1].any() else 0)


def _rms(found: Array, evaluator: Evaluator, exact: Array) -> Array:
    scales, exact = evaluator.error_scales(exact)[: len(found)], exact[: len(found)]
    errors = np.where(np.isnan(exact), 0, np.nan_to_num((found - exact) / scales, nan=1.0))
    squares: Array = (errors**2).sum(axis=0) / np.maximum(np.isfinite(exact).sum(axis=0), 1)
    return np.sqrt(squares)
