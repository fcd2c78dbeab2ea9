"""A successive-approximation converter, or ladder: a current becomes binary digits, largest first.

Each digit has a neuron, and all hold the same current. One fires if the smaller digits could not make up
the rest, and its spike takes its label off all of them. What is left stays for the next row, as in a
sigma-delta modulator, so nothing drifts.
Labels are powers of two of either sign. Where values can be negative the signs alternate, as in base -2,
which gives small values few spikes without a second neuron for each digit.
"""

import math
from typing import NamedTuple

from ffgc.spiking.portable.fixedpoint.program import Spiking
from ffgc.spiking.portable.netlist.neurons import Checked, Netlist, Neuron, Weights, add_to


class Rung(NamedTuple):
    """One digit, in quanta. It fires if the value is beyond `edge` by over ½, on the side of its label."""

    turn: int
    label: int
    edge: int


class DigitCode(NamedTuple):
    rungs: list[Rung]
    low: int
    high: int

    @property
    def turns(self) -> int:
        return self.rungs[-1].turn + 1


def choose_code(low: float, high: float, paired: bool = False) -> DigitCode:
    """The fewest digits that cover a range, in quanta. `paired` decides two at once, with three neurons."""
    below, above = max(math.ceil(-low), 0), max(math.ceil(high), 0)
    labels: list[int] = []
    negative = below > above
    for bit in reversed(range(max((below + above).bit_length(), 1))):
        size = 1 << bit
        fits = {
            True: max(below - size, 0) + above < size and (below > 0 or min(labels, default=0) < 0),
            False: below + max(above - size, 0) < size,
        }
        negative = negative if fits[negative] else not negative
        labels.append(-size if negative else size)
        below, above = (max(below - size, 0), above) if negative else (below, max(above - size, 0))
        negative = not negative
    rungs: list[Rung] = []
    rest = labels
    while rest:
        count = 2 if paired and len(rest) % 2 == 0 else 1
        now, rest, turn = rest[:count], rest[count:], rungs[-1].turn + 1 if rungs else 0
        for sign in (1, -1):
            size, reach = sign * abs(now[-1]), sum(label for label in rest if label * sign > 0)
            levels = sum(label for label in now if label * sign > 0) // size
            rungs += [Rung(turn, size, reach + level * size) for level in range(levels)]
    return DigitCode(rungs, sum(min(label, 0) for label in labels), sum(max(label, 0) for label in labels))


class Ladder:
    """The neurons of a code, from step `first` on. With two `banks`, each digit has two neurons."""

    def __init__(
        self,
        net: Netlist,
        owner: Spiking,
        what: str,
        code: DigitCode,
        quantum: float,
        first: int,
        banks: int = 1,
    ) -> None:
        self.code, self.quantum, self.first, self.last = code, quantum, first, first + code.turns - 1
        self.banks = [
            [
                net.add(Neuron(first + rung.turn, owner.node, what, "digit", rung.label * quantum, owner))
                for rung in code.rungs
            ]
            for _ in range(banks)
        ]
        self.digits = [neuron for bank in self.banks for neuron in bank]
        self.guards = [
            net.add(Neuron(first, owner.node, what, "overflow", 0.0, owner, limit=limit))
            for limit in ("high", "low")
        ]

    def beyond(self, low: float, high: float) -> list[Neuron]:
        """The leading digits, which no value from `low` to `high` needs. The code must not be paired."""
        spare = 0
        for count in range(1, len(self.banks[0])):
            rest = [digit.label for digit in self.banks[0][count:]]
            if sum(min(label, 0) for label in rest) <= low and high <= sum(max(label, 0) for label in rest):
                spare = count
        return self.banks[0][:spare]

    def connect(self, inputs: Weights, fine: int, floor: int | None = None) -> Weights:
        """Feed in a value, with `fine` units of current to a quantum. Gives the current that all hold."""
        held, rungs = dict(inputs), self.code.rungs
        for bank in self.banks:
            add_to(held, {n: -rung.label * fine for n, rung in zip(bank, rungs, strict=True)})
        left = self.left = (-(fine // 2), fine - 1 - fine // 2)
        edges = [(n, r.label, r.edge) for bank in self.banks for n, r in zip(bank, rungs, strict=True)]
        edges += [(self.guards[0], 1, self.code.high), (self.guards[1], -1, self.code.low)]
        for neuron, side, edge in edges:
            compare(neuron, held, left, side, edge * fine + left[side > 0])
            low, high = self.code.low * fine + left[0], self.code.high * fine + left[1]
            ends = (low, high) if side > 0 else (-high, -low)
            neuron.checked = Checked(dict(neuron.inputs), self.first, self.last, *ends)
        if floor is not None and floor > -self.guards[1].threshold:
            self.guards[1].threshold, self.guards[1].limit = -floor, "floor"
        return held


def compare(neuron: Neuron, held: Weights, left: tuple[int, int], side: float, edge: int) -> None:
    """Make `neuron` fire if the current is above `edge`, or below it for a negative `side`."""
    sign = 1 if side > 0 else -1
    neuron.inputs = {source: sign * weight for source, weight in held.items()}
    neuron.threshold = sign * edge
    neuron.left = left if sign > 0 else (-left[1], -left[0])
