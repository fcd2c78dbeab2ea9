"""The neurons of each part, and the synapses between parts."""

import math
from collections import defaultdict

from ffgc.spiking.portable.forms import Form, combine, plus, scaled
from ffgc.spiking.portable.inputs import Inputs
from ffgc.spiking.portable.netlist import Netlist
from ffgc.spiking.portable.neurons import Earlier, Neuron, Source, Weights, add_to
from ffgc.spiking.portable.program import (
    BOOT,
    ONE,
    Flag,
    Gain,
    Input,
    Node,
    Part,
    Previous,
    Product,
    Program,
    Register,
    Signal,
)
from ffgc.spiking.portable.sizing import Sizes
from ffgc.spiking.portable.successive_approximation import Ladder, compare
from ffgc.spiking.portable.timing import Timing

Spikes = Form[Source]  # What each spike is worth, in the model's own units.

_MOST_SPARED = 4  # Digits of an innovation. Sparing more would narrow the surprises for little gain.


class Circuits:
    def __init__(self, program: Program, sizes: Sizes) -> None:
        self.sizes, self.timing = sizes, Timing(program, sizes)
        self.net = Netlist(self.timing.steps, Node("clock", "clock", program.filter.span))
        self.ladders: dict[Part, Ladder] = {}
        self.flags: dict[Part, Neuron] = {}
        self.guards: list[Neuron] = []
        self._spared: set[tuple[Register, Flag]] = set()
        self._spikes: dict[Part, Spikes] = {ONE: {self.net.start: 1.0}, BOOT: {self.net.boot: 1.0}}
        for part in program.parts:
            self._make(part)
        self.inputs = Inputs(program, sizes, self.net, self.ladders)
        for part in program.parts:
            if isinstance(part, Register):
                self._connect_register(part)
            elif isinstance(part, Gain):
                self._connect_gain(part)
            elif isinstance(part, Flag):
                self._connect_flag(part)
        for alarm in map(self.flags.__getitem__, program.alarms):
            alarm.job, alarm.limit = "overflow", "missing"
            self.guards.append(alarm)
        self.guards += self.inputs.guards

    def spikes(self, signal: Signal) -> Spikes:
        return combine((weight, self._spikes[part]) for part, weight in signal.items())

    def _make(self, part: Part) -> None:
        timing, net = self.timing, self.net
        if isinstance(part, Flag):
            self.flags[part] = net.add(Neuron(timing.first[part], part.node, part.what, "digit", 1.0, part))
            self._spikes[part] = {self.flags[part]: 1.0}
        elif isinstance(part, Register | Gain):
            banks = 2 if isinstance(part, Register) and timing.switch(part) else 1
            code, first = timing.codes[part], timing.first[part]
            ladder = self.ladders[part] = Ladder(
                net, part, part.what, code, timing.quantum(part), first, banks
            )
            for digit in ladder.digits if isinstance(part, Gain) else ():
                digit.step += digit.step - first  # Each digit waits for its products to be subtracted.
            self._spikes[part] = plus(_worth(ladder.digits), scaled(timing.centres[part], self._spikes[ONE]))
        elif isinstance(part, Product):
            centre = scaled(timing.centres[part.register], self._spikes[part.factor])
            make = self._switched if isinstance(part.factor, Flag) else self._sheet
            self._spikes[part] = plus(centre, make(part))

    def _switched(self, product: Product) -> Spikes:
        """The register's digits, in the rows in which the flag fires."""
        ladder, flag = self.ladders[product.register], self.flags[product.factor]
        if len(ladder.banks) == 2:
            return _worth(ladder.banks[1])
        gates = []
        for digit in ladder.digits:
            step, what = max(digit.step, flag.step) + 1, f"{digit.what} in {flag.what}"
            gates.append(
                self.net.add(Neuron(step, digit.node, what, "coincidence", digit.label, threshold=1))
            )
            gates[-1].inputs = self.net.held(digit) | self.net.held(flag)
            gates[-1].pair = flag, digit
        return _worth(gates)

    def _sheet(self, product: Product) -> Spikes:
        """A coincidence detector for each pair of digits, but for pairs too small to matter."""
        least, square = self.sizes.steps[product, "quantum"], product.factor is product.register
        worth: Spikes = defaultdict(float)
        others = self._multiplied(product)
        for digit in self.ladders[product.factor].digits:
            what = f"{digit.what} × {product.register.what}"
            if square:
                worth[digit] += digit.label * (digit.label + self.timing.centres[product.register])
            for other in others:
                if other.step >= digit.step:
                    break
                label = digit.label * other.label * (2 if square else 1)
                if abs(label) < least:
                    worth[digit] += label / 2  # A small digit is there in about half of the rows.
                else:
                    gate = self.net.add(
                        Neuron(digit.step + 1, digit.node, what, "coincidence", label, threshold=1)
                    )
                    gate.inputs, worth[gate] = self.net.pulse(digit) | self.net.held(other), label
                    gate.pair = digit, other
        return worth

    def _multiplied(self, product: Product) -> list[Neuron]:
        """The register's digits that a product needs.

        In a gap an innovation is as large as a reading, but the gain is 0. Where bits are short, the digits
        that only gaps need are left out, and an overflow neuron fires if another row uses one.
        """
        register, ladder = product.register, self.ladders[product.register]
        gap = product.factor.gap if isinstance(product.factor, Gain) else None
        if not (gap and self.sizes.tight and register in self.sizes.surprises):
            return ladder.digits
        low, high = (end - self.timing.centres[register] for end in self.sizes.surprises[register][:2])
        spare = ladder.beyond(low - ladder.quantum, high + ladder.quantum)[:_MOST_SPARED]
        if spare and (register, gap) not in self._spared:
            self._spared.add((register, gap))
            step = max(spare[-1].step, self.flags[gap].step) + 1
            guard = self.net.add(Neuron(step, register.node, register.what, "overflow", limit="far"))
            guard.inputs = self.net.held(self.flags[gap], -len(spare))
            for digit in spare:
                guard.inputs |= self.net.held(digit)
            self.guards.append(guard)
        return ladder.digits[len(spare) :]

    def _weights(self, signal: Signal, unit: float, last: int) -> Weights:
        """Synapses that bring `signal`, in steps of `unit`, to neurons that fire by step `last`."""
        weights: Weights = {}
        parts: list[tuple[float, Spikes]] = []
        for part, weight in signal.items():
            if isinstance(part, Input):
                channel, offset = self.inputs.channel(part, unit, weight)
                parts.append((weight, plus({channel: channel.quantum}, scaled(offset, self._spikes[ONE]))))
            else:
                parts.append(
                    (weight, self._earlier(part, last) if isinstance(part, Previous) else self._spikes[part])
                )
        add_to(weights, _rounded(scaled(1 / unit, combine(parts))))
        return weights

    def _earlier(self, part: Previous, last: int) -> Spikes:
        found: Spikes = {}
        for source, worth in self.spikes(part.signal).items():
            if isinstance(source, Neuron):
                found[
                    Earlier(source if source.step >= last else self.net.relay(source, self.net.steps - 1))
                ] = worth
            else:
                found |= {self.net.start: worth, self.net.boot: -worth}
        return found

    def _connect_flag(self, flag: Flag) -> None:
        neuron = self.flags[flag]
        if flag.logic:
            for part, weight in flag.signal.items():
                if part is ONE:
                    neuron.threshold = -round(weight)
                else:
                    add_to(neuron.inputs, self.net.held(self.flags[part], round(weight)))
        else:
            neuron.inputs = self._weights(flag.signal, 1.0, neuron.step)
            add_to(neuron.inputs, {neuron: -1})

    def _connect_register(self, register: Register) -> None:
        ladder, unit = self.ladders[register], self.sizes.steps[register, "unit"]
        signal = plus(register.signal, scaled(-self.timing.centres[register], {ONE: 1.0}))
        floor = self.sizes.floors.get(register)
        inputs = self._weights(signal, unit, ladder.last)
        ladder.connect(
            inputs, round(ladder.quantum / unit), None if floor is None else math.floor(floor / unit)
        )
        if flag := self.timing.switch(register):
            for fired, bank in enumerate(ladder.banks):
                for digit in bank:
                    self.net.allow(digit, self.flags[flag], bool(fired))
        self.guards += ladder.guards

    def _connect_gain(self, gain: Gain) -> None:
        """Long division: each digit compares the remainder with a share of the divisor."""
        ladder, unit = self.ladders[gain], self.sizes.steps[gain, "unit"]
        code, quantum = self.timing.drains[gain]
        drain = Ladder(self.net, gain, "the division's remainder", code, quantum, ladder.digits[-1].step + 2)
        remainder = drain.connect(self._weights(gain.remainder, unit, drain.last), round(quantum / unit))
        for neuron in [*drain.digits, *drain.guards]:
            neuron.gap = self.flags[gain.gap] if gain.gap else None
        edges = [(n, rung.label, rung.edge) for n, rung in zip(ladder.digits, ladder.code.rungs, strict=True)]
        if not gain.share or ladder.code.high * ladder.quantum < 0.75:
            edges += [
                (ladder.guards[0], 1, ladder.code.high + 1),
                (ladder.guards[1], -1, ladder.code.low - 1),
            ]
            self.guards += ladder.guards[: 2 - gain.share]
        for neuron, side, edge in edges:
            share = (edge + math.copysign(0.5, side)) * ladder.quantum / unit
            current, fixed = dict(remainder), 0.0
            for source, worth in self.spikes(gain.divisor).items():
                if isinstance(source, Neuron):
                    add_to(current, self.net.held(source, -round(share * worth)))
                else:
                    fixed += share * worth
            compare(neuron, current, drain.left, side, round(fixed))
            if gain.gap:
                self.net.allow(neuron, self.flags[gain.gap], False)
        self.guards += drain.guards


def _rounded(spikes: Spikes) -> Weights:
    """Whole weights. A coincidence worth just a half rounds so as to make up for its digit's smaller ones."""
    weights = {source: round(worth) for source, worth in spikes.items()}
    lost: dict[Source, float] = defaultdict(float)
    halves: list[tuple[Neuron, Neuron]] = []
    for source, worth in spikes.items():
        pair = source.pair if isinstance(source, Neuron) else None
        if isinstance(source, Neuron) and pair and abs(worth) == 0.5:
            halves.append((source, pair[0]))
        else:
            lost[pair[0] if pair else source] += (worth - weights[source]) * (0.5 if pair else 1)
    for gate, digit in halves:
        if lost[digit] * spikes[gate] > 0:
            weights[gate] = round(2 * spikes[gate])
        lost[digit] += (spikes[gate] - weights[gate]) / 2
    return weights


def _worth(neurons: list[Neuron]) -> Spikes:
    return {neuron: neuron.label for neuron in neurons}
