"""Word-length optimisation: each part's range from the trials, and its precision from an error budget."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.spiking.portable.fixedpoint.evaluation import Evaluator, Knob, knobs, slopes
from ffgc.spiking.portable.fixedpoint.program import INNOVATION, Gain, Input, Part, Product, Register

_WORST_ROW = 4.0  # How many times the goal the error of a single row may be.
_HARDER = 1.5  # How many times the goal the RMS error on the harder trials may be.
_MARGINS = {"variance": 1.25, "covariance": 1.5, "gain": 2.0}  # Factors on the ranges met in the trials.
_FLOOR = 4.0  # A reported variance this many times below the trials' least has too few digits.
_UNIT_SHARE = 0.02  # Finer weights cost no neurons, so they get little of the error.


class Range(NamedTuple):
    low: float
    high: float
    centre: float = 0.0  # The value that no spikes stand for.
    least: float = 0.0  # For a variance or a divisor, the least in any trial.


@dataclass
class Sizes:
    ranges: dict[Part, Range]  # Of registers, gains and inputs.
    divisors: dict[Gain, Range]
    floors: dict[Part, float]
    steps: dict[Knob, float]  # Each a power of two.
    surprises: dict[Part, Range]  # Of innovations, outside gaps.
    cells: dict[int, Range]  # Of each pooled column.
    tight: bool  # Whether to save bits at the price of smaller surprises and a few more neurons.
    paired: bool = True  # Whether products get two digits a step. That can take one more bit of current.


class Sizer:
    """The first of `trials` is the sample, and `values` has the parts' values on each."""

    def __init__(
        self, evaluator: Evaluator, trials: list[Array], values: list[Array], headroom: float
    ) -> None:
        self.evaluator, self.headroom = evaluator, headroom
        self.knobs = knobs(evaluator.program)
        everything = np.vstack(values)
        self._ranges: dict[Part, Range] = {
            part: self._range(part, everything, values[0])
            for part in evaluator.program.parts
            if isinstance(part, Register | Gain) or (isinstance(part, Input) and not part.seen)
        }
        self._divisors = {p: self._divisor(p, everything) for p in self._ranges if isinstance(p, Gain)}
        self._floors: dict[Part, float] = {
            part: found.least / _FLOOR
            for part, found in self._ranges.items()
            if isinstance(part, Register) and part.reported and found.least > 1e-12 * found.high
        }
        self._surprises = self._outside_gaps(everything)
        self._cells, table = dict[int, Range](), np.vstack(trials)
        for pool in evaluator.program.filter.pools:  # A cell may fire that never did in the sample.
            for column, deviation in zip(pool.cells, pool.deviations.tolist(), strict=True):
                cells = np.nan_to_num(table[:, column], nan=evaluator.program.offsets[column])
                self._cells[column] = Range(
                    *_widened(cells.min() - deviation, cells.max() + deviation, headroom)
                )
        errors = []
        for number, (rows, found) in enumerate(zip(trials, values, strict=True)):
            mean, worst = self._sensitivities(rows, found)
            errors += [mean / (_HARDER if number else 1.0) ** 2, worst / _WORST_ROW**2]
        # For each knob, the squared error that a step of 1 adds to each thing that must meet the goal.
        self._errors = np.hstack(errors)

    def sizes(self, goal: float, tight: bool) -> Sizes:
        """Give every knob a share of the squared error, then coarsen those that do least harm."""
        costly = np.array([kind == "quantum" for _, kind in self.knobs], bool)
        shares = np.where(costly, 1.0, _UNIT_SHARE) / max(costly.sum(), 1)
        widest = np.array([self._widest(part) for part, _ in self.knobs])
        with np.errstate(divide="ignore"):
            wanted = goal * np.sqrt(shares / self._errors.max(axis=1, initial=0))
        steps = 2.0 ** np.floor(np.log2(np.minimum(wanted, widest)))
        while len(steps):
            errors = self._errors * steps[:, None] ** 2
            added = 3 * errors
            fits = costly & (2 * steps <= widest) & ((errors.sum(axis=0) + added).max(axis=1) <= goal**2)
            if not fits.any():
                break
            steps[np.where(fits, added.max(axis=1), np.inf).argmin()] *= 2
        chosen = dict(zip(self.knobs, steps.tolist(), strict=True))
        return Sizes(self._ranges, self._divisors, self._floors, chosen, self._surprises, self._cells, tight)

    @property
    def span(self) -> float:
        """The bits that the ranges of all variances take together, apart from a constant."""
        ranges = (found for part, found in self._ranges.items() if getattr(part, "kind", "") == "variance")
        return sum(math.log2(found.high) for found in ranges if found.high > 0)

    @property
    def has_small_surprises(self) -> bool:
        widths = ((own.high - own.low, self._ranges[part]) for part, own in self._surprises.items())
        return any(2 * width < whole.high - whole.low for width, whole in widths)

    def least_error(self, limit: int) -> tuple[float, list[Part]]:
        """What rounding the weights must cost if no current may pass `limit`, and the part most at fault."""
        units = np.zeros(len(self.knobs))
        for number, (part, kind) in enumerate(self.knobs):
            if kind == "unit":
                found = self._divisors[part] if isinstance(part, Gain) else self._ranges[part]
                size = max(abs(found.low - found.centre), abs(found.high - found.centre))
                if isinstance(part, Gain):
                    size *= max(-self._ranges[part].low, self._ranges[part].high)
                units[number] = size / limit
        with np.errstate(all="ignore"):
            squares = np.nan_to_num(units[:, None] ** 2 * self._errors, nan=np.inf)
            worst = [self.knobs[squares.max(axis=1).argmax()][0]] if self.knobs else []
            return float(np.sqrt(squares.sum(axis=0).max())), worst

    def _outside_gaps(self, values: Array) -> dict[Part, Range]:
        index, found = self.evaluator.index, dict[Part, Range]()
        for part in index:
            gap = part.factor.gap if isinstance(part, Product) and isinstance(part.factor, Gain) else None
            if gap and isinstance(part, Product) and part.register.what == INNOVATION:
                taken = values[values[:, index[gap]] == 0, index[part.register]]
                size = self.headroom * float(np.abs(taken).max(initial=0))
                size = max(size, found.get(part.register, Range(0, 0)).high)
                found[part.register] = Range(-size, size)
        return found

    def _widest(self, part: Part) -> float:
        found = self._ranges.get(part)
        if found is None:
            return math.prod(4 * self._widest(operand) for operand in part.operands())
        return (found.high - found.low) / 4 or abs(found.high) or 2.0**-20

    def _range(self, part: Part, values: Array, sample: Array) -> Range:
        index, program = self.evaluator.index, self.evaluator.program
        taken = values[:, index[part]]
        kind = part.kind if isinstance(part, Register) else "gain"
        if isinstance(part, Input):
            kind = "variance" if part.column in program.filter.variance_columns() else "mean"
        low, high = float(taken.min()), float(taken.max())
        if isinstance(part, Gain) and part.share:
            return Range(0.0, min(1.0, _MARGINS["gain"] * high))
        if kind == "variance":
            return Range(min(low, 0) * _MARGINS[kind], max(high, 0) * _MARGINS[kind], least=low)
        if kind != "mean":
            low, high = min(low, 0), max(high, 0)
            return Range(*_widened(low, high, _MARGINS[kind]))
        centre = float(np.median(sample[:, index[part]]))
        if isinstance(part, Register) and part.what == INNOVATION:
            for term, weight in part.signal.items():
                if isinstance(term, Input):
                    in_gap = taken - weight * (values[:, index[term]] - program.offsets[term.column])
                    low, high = min(low, float(in_gap.min())), max(high, float(in_gap.max()))
        return Range(*_widened(low, high, self.headroom), centre)

    def _divisor(self, gain: Gain, values: Array) -> Range:
        taken = (values @ self.evaluator.matrix([gain.divisor]))[:, 0]
        used = taken > 0
        if gain.gap:
            used &= values[:, self.evaluator.index[gain.gap]] == 0
        return Range(float(taken.min()), float(taken.max()), least=float(min(taken[used], default=0.0)))

    def _sensitivities(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """The mean and the largest squared error of each answer, for a step of 1 in each knob."""
        evaluator, first = self.evaluator, self.evaluator.program.filter.first_answer
        scales = evaluator.error_scales(evaluator.answers(values))
        scales = np.hstack([scales, scales[:, evaluator.pairs].prod(axis=2)])
        readout = np.hstack([evaluator.means, evaluator.variances, evaluator.covariances])
        total, worst = np.zeros((2, len(self.knobs), readout.shape[1]))
        for number, now in enumerate(evaluator.run(rows, self.knobs) if self.knobs else ()):
            if number >= first:
                squares = (slopes(now).T @ readout / scales[number]) ** 2
                total, worst = total + squares, np.maximum(worst, squares)
        return total / max(len(rows) - first, 1), worst


def _widened(low: float, high: float, factor: float) -> tuple[float, float]:
    extra = (high - low) * (factor - 1) / 2
    return low - extra, high + extra
