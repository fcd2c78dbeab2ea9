"""Running a schedule on signals instead of numbers, which writes down the circuits that it needs."""

from collections.abc import Sequence

import numpy as np

from ffgc.arrays import Array, Mask
from ffgc.gaussian.jacobian_factor import JacobianFactor
from ffgc.gaussian.rules import Rules
from ffgc.gaussian.scalars import Combination, Scalars
from ffgc.gaussian.vectors import Message
from ffgc.graph.forney import Graph
from ffgc.schedule.ops import Schedule
from ffgc.spiking.lowering.axes import combine_in_circuits, linear_map
from ffgc.spiking.lowering.program import Circuit, Program, Readout, Signal
from ffgc.spiking.lowering.registers import Registers
from ffgc.spiking.lowering.regular import RegularRules

_ONE = np.ones((1, 1))


class Circuits(Scalars[Signal]):
    """Two proper messages meet in a circuit. A gain or a known shift only relabels."""

    pairwise = True

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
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
    circuits = Circuits(schedule.graph)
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
