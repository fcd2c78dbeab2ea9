"""From a sized program to neurons: when each part runs, its input channels, its neurons and its synapses."""

import math
from collections import defaultdict

from ffgc.chips import Chip
from ffgc.ir.combinations import LinearCombination, combine, plus, scaled
from ffgc.spiking.portable.description import Pool
from ffgc.spiking.portable.fixedpoint.program import (
    BOOT,
    ONE,
    Flag,
    Gain,
    Input,
    ModelNode,
    Part,
    Previous,
    Product,
    Register,
    RowProgram,
    Signal,
)
from ffgc.spiking.portable.fixedpoint.sizing import Sizes
from ffgc.spiking.portable.netlist.neurons import (
    Channel,
    Earlier,
    Line,
    Netlist,
    Neuron,
    Source,
    Weights,
    add_to,
)
from ffgc.spiking.portable.netlist.successive_approximation import DigitCode, Ladder, choose_code, compare

_NEAR_ZERO = 16  # Quanta. Rounding could take a variance this small below 0.
_CLOSE_DIGITS = 8  # Of a ladder that only watches a column, to see a negative variance or to waste no range.
_SHARED = (1, 2, 4)  # Weights with which a register may read a channel that is coarser than it asked for.


class Timing:
    """The digits of each part, and the step at which it starts: as soon as its operands are there."""

    def __init__(self, program: RowProgram, sizes: Sizes) -> None:
        self.sizes = sizes
        self.codes: dict[Part, DigitCode] = {}
        self.centres: dict[Part, float] = {}
        self.drains: dict[Gain, tuple[DigitCode, float]] = {}  # The code and quantum of each remainder.
        self.first: dict[Part, int] = {}
        self.products: dict[Part, list[Product]] = defaultdict(list)  # That each part is an operand of.
        for product in (part for part in program.parts if isinstance(part, Product)):
            for operand in dict.fromkeys(product.operands()):
                self.products[operand].append(product)
        self._dividing = any(isinstance(part, Gain) for part in program.parts)
        self._divisors = {term for p in program.parts if isinstance(p, Gain) for term in p.divisor}
        self._done: dict[Part, int] = {}  # The step of a part's last spike.
        ends = [self.done(part) for part in program.parts]
        for gain, (code, _) in self.drains.items():
            ends.append(self.first[gain] + 2 * self.codes[gain].turns + code.turns - 1)
        ends += [self.done(part) + 1 for part in self.products]  # One more step ends a held current.
        self.steps = max(*ends, 1) + 1

    def quantum(self, part: Part) -> float:
        quantum = self.sizes.steps[part, "quantum"]
        return max(quantum, self.sizes.steps[part, "unit"]) if isinstance(part, Register) else quantum

    def switch(self, register: Register) -> Flag | None:
        """The flag, if the register's only product is with one. A second bank of digits then gives that."""
        factors = [product.factor for product in self.products.get(register, ())]
        alone = len(factors) == 1 and register not in self._divisors
        return factors[0] if alone and isinstance(factors[0], Flag) else None

    def is_operand(self, part: Part) -> bool:
        """Whether a product or a division reads its binary digits."""
        return part in self.products or part in self._divisors

    def done(self, part: Part) -> int:
        if part not in self._done:
            self._done[part] = self._place(part)
        return self._done[part]

    def _place(self, part: Part) -> int:
        if isinstance(part, Product):
            return max(map(self.done, part.operands())) + (not self.switch(part.register))
        if not isinstance(part, Flag | Register | Gain):
            return -1
        needed = list(part.signal)
        if isinstance(part, Gain):
            needed += [*part.divisor, *(p.register for p in self.products[part]), *filter(None, [part.gap])]
        elif isinstance(part, Register):
            needed += filter(None, [self.switch(part)])
        first = self.first[part] = max(map(self.done, needed), default=-1) + 1
        if isinstance(part, Flag):
            return first
        found, quantum = self.sizes.ranges[part], self.quantum(part)
        centre = self.centres[part] = round(found.centre / quantum) * quantum
        low, high = (found.low - centre) / quantum, (found.high - centre) / quantum
        if isinstance(part, Gain):
            high -= part.share * (found.high == 1)
            self.codes[part] = choose_code(
                low, high, paired=self.sizes.paired and self._is_monotonic(part.divisor)
            )
            self.drains[part] = self._drain(part)
            return first + 2 * self.codes[part].turns - 2
        computed = not all(isinstance(term, Input) or term is ONE for term in part.signal)
        if part.kind == "variance" and computed and found.least < _NEAR_ZERO * quantum:
            low -= _NEAR_ZERO / 2
        paired = self._dividing and not self.switch(part) and (self.sizes.paired or not self.is_operand(part))
        self.codes[part] = choose_code(low, high, paired)
        return first + self.codes[part].turns - 1

    def _is_monotonic(self, divisor: Signal) -> bool:
        """Whether no term is negative, so that rounding cannot make a larger share of it the smaller."""
        return all(
            weight > 0 and (part is ONE or self.codes[part].low == self.centres[part] == 0)
            for part, weight in divisor.items()
        )

    def reach(self, signal: Signal) -> tuple[float, float]:
        """The least and the most that a sum of registers can be."""
        ends = [
            sorted(weight * (self.centres[part] + end * self.quantum(part)) for end in self.codes[part].ends)
            if part is not ONE
            else [weight, weight]
            for part, weight in signal.items()
        ]
        return sum(low for low, _ in ends), sum(high for _, high in ends)

    def _drain(self, gain: Gain) -> tuple[DigitCode, float]:
        steps, digits = self.sizes.steps, sum(map(len, self.codes[gain].labels))
        unit, last_digit = steps[gain, "unit"], self.quantum(gain)
        low, high = self.reach(gain.divisor)
        dropped = sum(
            abs(w) * steps.get((p, "quantum"), 0.0) for p, w in gain.remainder.items() if p is not gain
        )
        largest = 1.5 * high * last_digit + digits * (dropped + 2 * unit) + 2 * max(-low, 0)
        wanted = self.sizes.divisors[gain].least * last_digit / 2
        quantum = max(2.0 ** math.floor(math.log2(wanted)) if wanted > 0 else 0, unit)
        return choose_code(-largest / quantum, largest / quantum, paired=True), quantum


class InputChannels:
    """The input channels, and the neurons that fire when a cell is out of range.

    A column has a channel for each gain that it is used with, since a weight must be a whole number.
    """

    def __init__(self, program: RowProgram, sizes: Sizes, net: Netlist, ladders: dict[Part, Ladder]) -> None:
        self._program, self._net = program, net
        self._values: dict[tuple[Input, float, float], Channel] = {}
        self._seen: dict[int, Channel] = {}
        self.guards: list[Neuron] = []
        self.ranges: dict[int, tuple[float, float]] = {}  # Of each column: what its own guards always accept.
        registers = [part for part in program.parts if isinstance(part, Register)]
        wanted = {
            (part, unit, weight): unit / abs(weight)
            for register in registers
            for part, weight in register.signal.items()
            if isinstance(part, Input) and (unit := sizes.steps[register, "unit"])
        }
        for use, quantum in sorted(wanted.items(), key=lambda item: -item[1]):
            column = use[0].column
            fitting = (
                c for c in self._values.values() if c.column == column and c.quantum / quantum in _SHARED
            )
            self._values[use] = next(fitting, None) or self._channel(column, quantum, sizes)
        cells = [part for part in program.parts if isinstance(part, Input)]
        for part in sorted(cells, key=lambda part: (part.column, part.seen)):
            if part.seen:
                self._seen[part.column] = Channel("seen", part.column)
                net.channels.append(self._seen[part.column])
                continue
            channels = list(dict.fromkeys(c for c in self._values.values() if c.column == part.column))
            own = next((register for register in registers if register.signal == {part: 1.0}), None)
            if own:
                ladder, centre = ladders[own], round(sizes.ranges[own].centre / ladders[own].quantum)
                low, high = ((end + centre) * ladder.quantum for end in ladder.code.ends)
            else:
                ladder = self._watch(part, min(channels, key=lambda channel: channel.quantum), sizes)
                low, high = (end * ladder.quantum + program.offsets[part.column] for end in ladder.code.ends)
            self.ranges[part.column] = low, high
            for channel in channels:  # Beyond these a guard fires, whatever its ladder had left over.
                offset, slack, rounding = program.offsets[part.column], ladder.quantum, len(channel.lines) + 1
                channel.low = math.floor((low - slack - offset) / channel.quantum) - rounding
                channel.high = math.ceil((high + slack - offset) / channel.quantum) + rounding
            net.channels += channels
        count = math.isqrt(net.chip.most_arrivals) // 16  # A checksum grows with the square of its cells.
        for pool in program.filter.pools:
            for first in range(0, len(pool.cells), count):
                self._watch_cells(pool, pool.cells[first : first + count], sizes)

    def channel(self, part: Input, unit: float, weight: float) -> tuple[Channel, float]:
        """The channel for this use of a cell, and the value that an input of 0 stands for."""
        if part.seen:
            return self._seen[part.column], 0.0
        return self._values[part, unit, weight], self._program.offsets[part.column]

    def _channel(self, column: int, quantum: float, sizes: Sizes) -> Channel:
        """The gain of a pooled cell is in the quantum of its line, so that its synapses weigh only ±1."""
        channel = Channel("value", column, quantum)
        if pool := self._program.filter.pool_of(column):
            weights = zip(pool.cells, pool.weights[pool.readings.index(column)].tolist(), strict=True)
            channel.lines = [
                self._line(cell, quantum / abs(weight), 1 if weight > 0 else -1, sizes)
                for cell, weight in weights
                if weight
            ]
        return channel

    def _line(self, column: int, quantum: float, weight: int, sizes: Sizes) -> Line:
        low, high = ((end - self._program.offsets[column]) / quantum for end in sizes.cells[column][:2])
        return Line(column, quantum, weight, math.floor(low), math.ceil(high))

    def _watch_cells(self, pool: Pool, cells: list[int], sizes: Sizes) -> None:
        """A coarse checksum of the cells. Its weights all differ, so huge cells do not cancel there too."""
        lines = []
        for number, cell in enumerate(cells):
            found = self.ranges[cell] = sizes.cells[cell][:2]
            quantum = (found[1] - found[0]) / 2 or 1.0
            lines.append(self._line(cell, quantum, 2 * (len(cells) // 2 + number) + 1, sizes))
        low, high = (
            sum(line.weight * line.low for line in lines),
            sum(line.weight * line.high for line in lines),
        )
        fine, column = math.ceil((high - low) / 2), self._program.filter.columns[pool.readings[0]]
        code = choose_code(low / fine, high / fine)
        channel = Channel(
            "value", pool.readings[0], 1.0, (code.low - 1) * fine, (code.high + 1) * fine, lines
        )
        owner = Register({}, ModelNode("input", column.header, column.span), "the checksum", "mean")
        ladder = Ladder(self._net, owner, owner.what, code, fine, 0)
        ladder.connect({channel: 1}, fine)
        self.guards += ladder.guards
        self._net.channels.append(channel)

    def _watch(self, part: Input, channel: Channel, sizes: Sizes) -> Ladder:
        """A coarse ladder on the cell alone. Without it, two huge cells could cancel unseen."""
        described, found = self._program.filter, sizes.ranges[part]
        low, high = ((end - self._program.offsets[part.column]) / channel.quantum for end in found[:2])
        closely = sizes.tight or part.column in described.variance_columns()
        digits = min(_CLOSE_DIGITS, self._net.steps) if closely else 2
        fine = max(math.ceil((max(high, 0) - min(low, 0)) / (2**digits - 2)), 1)
        column = described.columns[part.column]
        users = [p for p in self._program.parts if isinstance(p, Register) and part in p.signal]
        node = ModelNode("input", column.header, column.span)
        owner = Register({part: 1.0}, node, "the value", users[0].kind)
        code = choose_code(low / fine, high / fine)
        ladder = Ladder(self._net, owner, owner.what, code, fine * channel.quantum, 0)
        ladder.connect({channel: 1}, fine)
        self.guards += ladder.guards
        return ladder


Spikes = LinearCombination[Source]  # What each spike is worth, in the model's own units.

_MOST_SPARED = 4  # Digits of an innovation. Sparing more would narrow the surprises for little gain.


class Wiring:
    """The neurons of each part, and the synapses between parts."""

    def __init__(self, program: RowProgram, sizes: Sizes, chip: Chip) -> None:
        self.sizes, self.timing = sizes, Timing(program, sizes)
        self.net = Netlist(self.timing.steps, ModelNode("clock", "clock", program.filter.span), chip)
        self.ladders: dict[Part, Ladder] = {}
        self.flags: dict[Part, Neuron] = {}
        self.guards: list[Neuron] = []
        self._spared: set[tuple[Register, Flag]] = set()
        self._spikes: dict[Part, Spikes] = {ONE: {self.net.start: 1.0}, BOOT: {self.net.boot: 1.0}}
        for part in program.parts:
            self._make(part)
        self.inputs = InputChannels(program, sizes, self.net, self.ladders)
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
            pace = 2 if isinstance(part, Gain) else 1  # A turn waits for its products to be subtracted.
            code, first = timing.codes[part], timing.first[part]
            ladder = self.ladders[part] = Ladder(
                net, part, part.what, code, timing.quantum(part), first, banks, pace
            )
            digits = ladder.digits if timing.is_operand(part) else ladder.neurons
            self._spikes[part] = plus(_worth(digits), scaled(timing.centres[part], self._spikes[ONE]))
        elif isinstance(part, Product):
            # Row 0's flag fires a step after the boot, which would be too late to cancel a large offset.
            factor = BOOT if part.factor.signal == {BOOT: 1.0} else part.factor
            centre = scaled(timing.centres[part.register], self._spikes[factor])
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
                if other is digit:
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
        parts: list[tuple[float, Spikes]] = []
        for part, weight in signal.items():
            if isinstance(part, Input):
                channel, offset = self.inputs.channel(part, unit, weight)
                parts.append((weight, plus({channel: channel.quantum}, scaled(offset, self._spikes[ONE]))))
            elif isinstance(part, Previous):
                parts.append((weight, self._earlier(part, last)))
            else:
                parts.append((weight, self._spikes[part]))
        rounded = _rounded(scaled(1 / unit, combine(parts)))
        return {source: weight for source, weight in rounded.items() if weight}

    def _earlier(self, part: Previous, last: int) -> Spikes:
        found: Spikes = {}
        for source, worth in self.spikes(part.signal).items():
            if isinstance(source, Neuron):
                sender = source if source.step >= last else self.net.relay(source, self.net.steps - 1)
                found[Earlier(sender)] = worth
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
        drain = Ladder(self.net, gain, "the division's remainder", code, quantum, ladder.last + 2)
        remainder = drain.connect(self._weights(gain.remainder, unit, drain.last), round(quantum / unit))
        for neuron in [*drain.neurons, *drain.guards]:
            neuron.gap = self.flags[gain.gap] if gain.gap else None
        edges = [
            (n, rung.label, rung.edge) for n, rung in zip(ladder.neurons, ladder.code.rungs, strict=True)
        ]
        if not gain.share or ladder.code.high * ladder.quantum < 0.75:
            edges.append((ladder.guards[0], 1, ladder.code.high + 1))
            edges.append((ladder.guards[1], -1, ladder.code.low - 1))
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
        for digit in ladder.digits:
            digit.barred = ladder.neurons[0].barred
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
