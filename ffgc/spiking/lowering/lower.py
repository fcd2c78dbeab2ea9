"""Lowering a schedule: running its rules on signals in place of numbers records the circuits that it needs.

Which circuits there are, and how they are grouped, never depends on an observed value.
"""

from collections.abc import Sequence

import numpy as np

from ffgc.arrays import Array, Mask
from ffgc.errors import FFGError
from ffgc.gaussian.jacobian_factor import JacobianFactor
from ffgc.gaussian.rules import Rules
from ffgc.gaussian.scalars import Combination, Scalars
from ffgc.gaussian.vectors import Message
from ffgc.schedule.balance import balanced
from ffgc.schedule.ops import Schedule
from ffgc.schedule.prefix_scan import scanned
from ffgc.spiking.lowering.error_estimate import estimate_errors
from ffgc.spiking.lowering.program import Circuit, Program, Readout, Registers, Signal, Tuning
from ffgc.spiking.lowering.vectors import RegularRules, combine_in_circuits, linear_map

_ONE = np.ones((1, 1))
SCAN_DEPTH = 32  # Along fewer circuits in series, too little error adds up to call for a prefix scan.
_TOO_DEEP = 4.0  # A variance's error, in units of one circuit's, that is worth a scan's extra circuits.
_WORTHWHILE = 0.8  # The scan is kept only if it leaves less than this share of that error.


class CircuitRules(Scalars[Signal]):
    """The scalar rules. Two messages with variance need a circuit; a gain or a shift only changes taps."""

    pairwise = True

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule.graph)
        self._visits = {number: iter(visits) for number, visits in schedule.visits.items()}
        self.registers = Registers()
        self._noises: dict[float, int] = {}

    def known(self, factor: int, observed: bool) -> list[Signal]:
        known, source = self.registers.known, self.graph.model.factors[factor]
        if (factor, observed) not in known:
            values = np.ravel(np.asarray(source.observed if observed else source.offset)).tolist()
            known[factor, observed] = [self.registers.new(value, 0.0) for value in values]
        return [{register: 1.0} for register in known[factor, observed]]

    def point(self, value: float, factor: int | None = None) -> Signal:
        return {self.registers.new(value, 0.0): 1.0} if value else {}

    def variance(self, message: Signal) -> float:
        return self.registers.variance(message)

    def scale(self, message: Signal, gain: float) -> Signal:
        return {register: new for register, old in message.items() if (new := gain * old)}

    def add_noise(self, message: Signal, variance: float) -> Signal:
        if not variance:
            return message
        if not self.variance(message):
            return {self.registers.leaf(message, variance): 1.0}
        if variance not in self._noises:
            self._noises[variance] = self.registers.new(0.0, variance)
        return self.add(message, {self._noises[variance]: 1.0})

    def add(self, first: Signal, second: Signal) -> Signal:
        a, b = self.variance(first), self.variance(second)
        if a and b:
            return self.registers.circuit(Circuit.ADDITION, first, second, a + b, self.port)
        return self.registers.compact(_weighted([1.0, 1.0], [first, second]), points_only=True)

    def multiply(self, first: Signal, second: Signal) -> Signal:
        a, b = self.variance(first), self.variance(second)
        if a and b:
            variance = min(a, b) / (1 + min(a, b) / max(a, b))
            return self.registers.circuit(Circuit.EQUALITY, first, second, variance, self.port)
        self.registers.repeats_exact_value |= not (a or b)
        return second if a else first

    def shift_mean(self, message: Signal, weights: Sequence[float], others: Sequence[Signal]) -> Signal:
        shift = _weighted(weights, others)
        return self.registers.circuit(Circuit.RELAY, message, shift, self.variance(message), self.port)

    def match(self, incoming: Signal | None, old: Signal | None) -> Signal | None:
        number, registers = self.graph.nodes[self.port // 3].factor, self.registers
        visit, factor = next(self._visits[number]), self.graph.model.factors[number]
        if not visit.precision or not (incoming is None or self.variance(incoming)):
            return None
        assert factor.likelihood is not None
        likelihood, is_proper = factor.likelihood, incoming is not None or visit.guessed
        centre, width, *knowns = (
            part.value.item(factor.lane % len(part.value))
            for part in (likelihood.centre, likelihood.width, *likelihood.log_density.knowns)
        )
        if incoming is None or visit.guessed:
            incoming = {registers.new(centre, width * width): 1.0}
        found = registers.circuit(Circuit.EQUALITY, incoming, old or {}, 1 / visit.precision, self.port)
        kept = 1 - visit.step if old else 0.0
        tuning = Tuning(likelihood.log_density.formula, knowns, is_proper, likelihood.least_curvature, kept)
        registers.tunings[next(iter(found))] = tuning
        return found

    def linear_map(self, matrix: Array, rhs: list[Signal]) -> list[Signal]:
        return linear_map(self.registers, matrix, rhs)

    def combine(
        self, combination: Combination, mixing: Array, rhs: list[Signal], first: Mask, rows: Array
    ) -> list[Signal]:
        kind = Circuit.EQUALITY if combination is Combination.PRODUCT else Circuit.ADDITION
        return combine_in_circuits(self.registers, kind, mixing, rhs, first, rows, self.port)


def lower(schedule: Schedule, damping: float = 0.0, cycles: Sequence[int] = (0,)) -> Program:
    """`cycles` says how often to unroll each phase's cycle."""
    model = schedule.graph.model
    circuits = CircuitRules(schedule)
    rules = Rules(circuits, damping, RegularRules(circuits, circuits.registers))
    slots: list[Message[Signal]] = [None] * schedule.slots
    for phase, count in zip(schedule.phases, cycles, strict=True):
        rules.run(phase.steps, slots)
        for _ in range(count):
            rules.run(phase.cycle, slots)
    sizes = [model.variables[query.variable].size for query in model.queries]
    with np.errstate(all="ignore"):
        readouts = [as_readout(slots[slot], size) for slot, size in zip(schedule.answers, sizes, strict=True)]
    return circuits.registers.finish(readouts)


def as_readout(belief: Message[Signal], size: int) -> Readout:
    if belief is None:
        return Readout([], np.zeros((size, 0)), np.zeros(size))
    if isinstance(belief, JacobianFactor):
        return Readout(belief.rhs, *belief.solved())
    return Readout([belief], _ONE, _ONE[0])


def _weighted(weights: Sequence[float], signals: Sequence[Signal]) -> Signal:
    total: Signal = {}
    for weight, signal in zip(weights, signals, strict=True):
        for register, gain in signal.items():
            total[register] = total.get(register, 0.0) + weight * gain
    return total


def lower_shallow(schedule: Schedule) -> Program:
    """Lower a tree schedule with balanced products, and as a prefix scan where error would add up."""
    plain = lower(balanced(schedule))
    if len(plain.levels) < SCAN_DEPTH or (error := _error_growth(plain)) < _TOO_DEEP:
        return plain
    if (regrouped := scanned(schedule)) is None:
        return plain
    # A relation spans thousands of gains, so it can leave floating point where no message does.
    try:
        shallow = lower(balanced(regrouped))
    except FFGError:
        return plain
    sound = np.allclose(_variances(shallow), _variances(plain), rtol=1e-6, atol=1e-30, equal_nan=True)
    return shallow if sound and _error_growth(shallow) < _WORTHWHILE * error else plain


def _error_growth(program: Program) -> float:
    """The largest error of a belief's variance, if each circuit adds a relative error of 1."""
    noise = np.outer(program.kinds != Circuit.RELAY, [0.0, 1.0])
    means, causes = np.zeros(len(program.means)), np.arange(len(program))
    with np.errstate(all="ignore"):
        errors = estimate_errors(program, means, program.planned_variances, noise, causes)
    return float(np.nan_to_num(np.concatenate(errors)[:, 1]).max())


def _variances(program: Program) -> Array:
    planned = program.planned_variances.tolist()
    found = []
    for readout in program.readouts:
        axes = [
            sum(gain * gain * planned[register] for register, gain in axis.items()) for axis in readout.axes
        ]
        found.append(np.where(readout.fixed, readout.inverse**2 @ np.array(axes, dtype=float), np.nan))
    return np.concatenate(found)
