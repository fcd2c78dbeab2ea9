"""Running a program in floating point, with the sensitivity of its answers to rounding in each part.

Sensitivities come from complex-step differentiation: an error is injected as a tiny imaginary part, and
the imaginary part of each result then holds its derivative.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array, Ints
from ffgc.errors import FFGError
from ffgc.spiking.portable.fixedpoint.program import (
    BOOT,
    INNOVATION,
    ONE,
    UNBOUNDED,
    Flag,
    Gain,
    Input,
    Part,
    Previous,
    Product,
    Register,
    RowProgram,
    Signal,
    Summation,
)

# A precision to choose: the step of a part's digits ("quantum"), or of its synapses' weights ("unit").
Knob = tuple[Part, str]
Complex = NDArray[np.complex128]
_TINY = 1e-100  # The size of the complex step.
# Errors for a step of 1, as a bias and the deviation of a noise. A register's own are worked out below.
_SIZES = {
    (Register, "unit"): (0.7, 1.0),
    (Gain, "quantum"): (0.1, 0.3),
    (Gain, "unit"): (1.0, 1.5),
    (Product, "quantum"): (0.3, 0.8),
}


def knobs(program: RowProgram) -> list[Knob]:
    found: list[Knob] = []
    for part in program.parts:
        if isinstance(part, Register | Gain):
            found += [(part, "quantum"), (part, "unit")]
        elif isinstance(part, Product) and not isinstance(part.factor, Flag):
            found.append((part, "quantum"))
    return found


class Evaluator:
    def __init__(self, program: RowProgram) -> None:
        self.program = program
        self.index = {part: number for number, part in enumerate(program.parts)}
        scalars = [(a, i) for a in program.answers for i in range(len(a.means))]
        self.means = self.matrix([answer.means[i] for answer, i in scalars])
        self.variances = self.matrix([answer.covariances[i, i] for answer, i in scalars])
        places = {(id(answer), i): number for number, (answer, i) in enumerate(scalars)}
        pairs = [(answer, i, j) for answer in program.answers for i, j in answer.covariances if i < j]
        self.covariances = self.matrix([answer.covariances[i, j] for answer, i, j in pairs])
        # For each covariance, the two scalars that it is between.
        self.pairs = np.array([(places[id(a), i], places[id(a), j]) for a, i, j in pairs], int).reshape(-1, 2)
        self._sums = {
            part: self._sparse(part.signal) for part in program.parts if isinstance(part, Summation)
        }
        self._divisors = {p: self._sparse(p.divisor) for p in program.parts if isinstance(p, Gain)}
        self._sheets = {}  # The products that each division subtracts.
        for gain in self._divisors:
            own = (part for part in program.parts if isinstance(part, Product) and part.factor is gain)
            self._sheets[gain] = self._sparse({part: gain.divisor.get(part.register, 0.0) for part in own})

    def matrix(self, signals: list[Signal]) -> Array:
        """The matrix W, (parts, signals), such that values of parts @ W = values of signals."""
        weights = np.zeros((len(self.index), len(signals)))
        for number, signal in enumerate(signals):
            for part, weight in signal.items():
                weights[self.index[part], number] = weight
        return weights

    def values(self, rows: Array) -> Array:
        """The value of each part in each row."""
        found = np.array([now[:, 0].real for now in self.run(rows, [])])
        for row, number in np.argwhere(~np.isfinite(found))[:1]:
            part = self.program.parts[number]
            span = part.node.span if isinstance(part, Register | Gain) else self.program.filter.span
            why = f"in row {row}, this grows beyond any range that the portable preset could hold"
            raise FFGError(why, span, "check the gains and the units, or use --preset tuned")
        return found

    def answers(self, values: Array) -> Array:
        """The means and then the variances of each row, with NaN where it has no answer."""
        means, variances = values @ self.means, values @ self.variances
        blank = variances > UNBOUNDED / 2
        blank[: self.program.filter.first_answer] = True
        return np.where(np.tile(blank, 2), np.nan, np.hstack([means, variances]))

    def error_scales(self, answers: Array) -> Array:
        """What errors are measured against: the deviations, then the variances. Infinite for no answer.

        A value that is known exactly has no deviation, so it borrows the least of the other rows.
        """
        means, variances = np.hsplit(np.nan_to_num(answers), 2)
        settled = variances[min(self.program.opening.wide_rows, len(variances) - 1) :]
        positive = variances > 1e-12 * settled.max(axis=0)
        spare = (0.01 * np.maximum(np.ptp(means, axis=0), np.abs(means).max(axis=0))) ** 2
        least = np.where(positive.any(axis=0), np.where(positive, variances, np.inf).min(axis=0), spare)
        variances = np.where(positive, variances, np.where(least > 0, least, 1.0))
        return np.where(np.isnan(answers), np.inf, np.hstack([np.sqrt(variances), variances]))

    def steer(self, rows: Array, limits: Array) -> None:
        """Move each observed cell of `rows` to within its limit of what the filter predicts."""
        for _ in self.run(rows, [], limits):
            pass

    def run(self, rows: Array, disturbed: list[Knob], limits: Array | None = None) -> Iterator[Complex]:
        """For each row, the parts' values: one column for each knob, of which `slopes` gives the errors."""
        parts, index, offsets = self.program.parts, self.index, self.program.offsets
        now = np.zeros((len(parts), len(disturbed) or 1), complex)
        errors, unit_errors = np.zeros_like(now), np.zeros_like(now)
        places = np.array([index[part] for part, _ in disturbed], int), np.arange(len(disturbed))
        dividing = np.array([isinstance(part, Gain) and kind == "unit" for part, kind in disturbed], bool)
        for number, (cells, noise) in enumerate(zip(rows.tolist(), _noises(disturbed), strict=False)):
            before, now = now, np.zeros_like(now)
            errors[places], unit_errors[places] = noise * ~dividing, noise * dividing
            with np.errstate(all="ignore"):
                for k, part in enumerate(parts):
                    if isinstance(part, Summation):
                        terms, weights = self._sums[part]
                        value = weights @ (before if isinstance(part, Previous) else now)[terms]
                        if limits is not None and isinstance(part, Register) and part.what == INNOVATION:
                            value = self._steered(part, value, now, rows[number], limits[number])
                        if isinstance(part, Gain):
                            value = self._divide(part, value + unit_errors[k], now, errors)
                        now[k] = value.real > 0.5 if isinstance(part, Flag) else value + errors[k]
                    elif isinstance(part, Product):
                        now[k] = now[index[part.factor]] * now[index[part.register]] + errors[k]
                    elif isinstance(part, Input):
                        cell = cells[part.column]
                        now[k] = cell == cell if part.seen else cell if cell == cell else offsets[part.column]
                    else:
                        now[k] = part is ONE or (part is BOOT and number == 0)
            yield now

    def _steered(self, part: Register, value: Complex, now: Complex, row: Array, limits: Array) -> Complex:
        for term, weight in part.signal.items():
            if isinstance(term, Input) and not np.isnan(row[term.column]):
                surprise, limit = value[0].real / weight, limits[term.column]
                change = np.clip(surprise, -limit, limit) - surprise
                row[term.column] += change
                now[self.index[term]] += change
                value = value + weight * change
        return value

    def _divide(self, gain: Gain, top: Complex, now: Complex, errors: Complex) -> Complex:
        (terms, weights), (sheets, shares) = self._divisors[gain], self._sheets[gain]
        divisor = weights @ now[terms]
        if (gain.gap and now[self.index[gain.gap], 0].real) or not divisor[0].real > 0:
            return np.zeros_like(top)
        quotient: Complex = (top - shares @ errors[sheets]) / divisor
        return quotient

    def _sparse(self, signal: Signal) -> tuple[Ints, Complex]:
        return np.array([self.index[part] for part in signal], np.intp), np.array([*signal.values()], complex)


def slopes(values: Complex) -> Array:
    return values.imag / _TINY


def _noises(disturbed: list[Knob]) -> Iterator[Complex]:
    """A register keeps its remainder for the next row, so each of its errors is undone one row later."""
    random = np.random.default_rng(0)
    undone = np.array([(type(part), kind) not in _SIZES for part, kind in disturbed], bool)
    sizes = np.array([_SIZES.get((type(part), kind), (0.0, 0.29)) for part, kind in disturbed]).reshape(-1, 2)
    last = np.zeros(len(disturbed))
    while True:
        drawn = sizes[:, 1] * np.sqrt(3) * random.uniform(-1, 1, len(disturbed))
        yield 1j * _TINY * (sizes[:, 0] + drawn - last * undone)
        last = drawn
