"""The input channels, and the neurons that fire when a cell is out of range."""

import math

from ffgc.spiking.portable.netlist import Netlist
from ffgc.spiking.portable.neurons import Channel, Neuron
from ffgc.spiking.portable.program import Input, Node, Part, Program, Register
from ffgc.spiking.portable.sizing import Sizes
from ffgc.spiking.portable.successive_approximation import Ladder, choose_code

_CLOSE_DIGITS = 8  # Of a ladder that only watches a column, to see a negative variance or to waste no range.
_SHARED = (1, 2, 4)  # Weights with which a register may read a channel that is coarser than it asked for.


class Inputs:
    """A column has a channel for each gain that it is used with, since a weight must be a whole number."""

    def __init__(self, program: Program, sizes: Sizes, net: Netlist, ladders: dict[Part, Ladder]) -> None:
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
            self._values[use] = next(fitting, Channel("value", column, quantum))
        for part in sorted(
            (p for p in program.parts if isinstance(p, Input)), key=lambda p: (p.column, p.seen)
        ):
            if part.seen:
                self._seen[part.column] = Channel("seen", part.column)
                net.channels.append(self._seen[part.column])
                continue
            channels = list(dict.fromkeys(c for c in self._values.values() if c.column == part.column))
            own = next((register for register in registers if register.signal == {part: 1.0}), None)
            if own:
                ladder, centre = ladders[own], round(sizes.ranges[own].centre / ladders[own].quantum)
                low, high = ((end + centre) * ladder.quantum for end in ladder.code[1:])
            else:
                ladder = self._watch(part, min(channels, key=lambda channel: channel.quantum), sizes)
                low, high = (end * ladder.quantum + program.offsets[part.column] for end in ladder.code[1:])
            self.ranges[part.column] = low, high
            for channel in channels:  # Beyond these a guard fires, whatever its ladder had left over.
                offset, slack = program.offsets[part.column], ladder.quantum
                channel.low = math.floor((low - slack - offset) / channel.quantum) - 1
                channel.high = math.ceil((high + slack - offset) / channel.quantum) + 1
            net.channels += channels

    def channel(self, part: Input, unit: float, weight: float) -> tuple[Channel, float]:
        """With the value that an input of 0 stands for."""
        if part.seen:
            return self._seen[part.column], 0.0
        return self._values[part, unit, weight], self._program.offsets[part.column]

    def _watch(self, part: Input, channel: Channel, sizes: Sizes) -> Ladder:
        """A coarse ladder on the cell alone. Without it, two huge cells could cancel unseen."""
        described, found = self._program.filter, sizes.ranges[part]
        low, high = ((end - self._program.offsets[part.column]) / channel.quantum for end in found[:2])
        closely = sizes.tight or part.column in described.variance_columns()
        digits = min(_CLOSE_DIGITS, self._net.steps) if closely else 2
        fine = max(math.ceil((max(high, 0) - min(low, 0)) / (2**digits - 2)), 1)
        column = described.columns[part.column]
        users = [p for p in self._program.parts if isinstance(p, Register) and part in p.signal]
        owner = Register({part: 1.0}, Node("input", column.header, column.span), "the value", users[0].kind)
        ladder = Ladder(
            self._net, owner, owner.what, choose_code(low / fine, high / fine), fine * channel.quantum, 0
        )
        ladder.connect({channel: 1}, fine)
        self.guards += ladder.guards
        return ladder
