"""A successive-approximation converter, or ladder: a current becomes binary digits, largest first.

Each digit has a neuron, and all hold the same current. One fires if the smaller digits could not make up
the rest, and its spike takes its label off all of them. What is left stays for the next row, as in a
sigma-delta modulator, so nothing drifts.
Labels are powers of two of either sign. Where values can be negative the signs alternate, as in base -2,
which gives small values few spikes without a second neuron for each digit.

A *paired* ladder is twice as quick. Three neurons decide two digits in one step, as a flash converter does.
They fire in a thermometer code, so each binary digit is a sum of their spikes with signs, and a product
still needs only one coincidence detector for each pair of digits.
"""

import itertools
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
    labels: list[list[int]]  # Of the binary digits that each turn decides.

    @property
    def ends(self) -> tuple[int, int]:
        return self.low, self.high

    @property
    def turns(self) -> int:
        return len(self.labels)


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
    rest, turns = labels, list[list[int]]()
    while rest:
        count = 2 if paired and len(rest) % 2 == 0 else 1
        now, rest, turn = rest[:count], rest[count:], len(turns)
        turns.append(now)
        for sign in (1, -1):
            size, reach = sign * abs(now[-1]), sum(label for label in rest if label * sign > 0)
            levels = sum(label for label in now if label * sign > 0) // size
            rungs += [Rung(turn, size, reach + level * size) for level in range(levels)]
    ends = sum(min(label, 0) for label in labels), sum(max(label, 0) for label in labels)
    return DigitCode(rungs, *ends, turns)


class Ladder:
    """The neurons of a code, with a turn every `pace` steps from `first`. Each bank has one for each rung."""

    def __init__(
        self,
        net: Netlist,
        owner: Spiking,
        what: str,
        code: DigitCode,
        quantum: float,
        first: int,
        banks: int = 1,
        pace: int = 1,
    ) -> None:
        def digit(turn: int, label: int) -> Neuron:
            return Neuron(first + pace * turn, owner.node, what, "digit", label * quantum, owner)

        self.code, self.quantum = code, quantum
        self.first, self.last = first, first + pace * (code.turns - 1)
        self.banks = [[net.add(digit(turn, label)) for turn, label, _ in code.rungs] for _ in range(banks)]
        self.neurons = [neuron for bank in self.banks for neuron in bank]
        self.digits: list[Neuron] = []  # The binary ones.
        for bank, (turn, labels) in itertools.product(self.banks, enumerate(code.labels)):
            rungs = {n: rung.label for n, rung in zip(bank, code.rungs, strict=True) if rung.turn == turn}
            if len(labels) == 1:
                self.digits += rungs
                continue
            for label, spelled in zip(labels, _spellings(labels, rungs), strict=True):
                self.digits.append(digit(turn, label))
                self.digits[-1].spelled = spelled
        self.guards = [
            net.add(Neuron(first, owner.node, what, "overflow", 0.0, owner, limit=limit))
            for limit in ("high", "low")
        ]

    def beyond(self, low: float, high: float) -> list[Neuron]:
        """The leading digits, which no value from `low` to `high` needs. There must be one bank."""
        spare = 0
        for count in range(1, len(self.digits)):
            rest = [digit.label for digit in self.digits[count:]]
            if sum(min(label, 0) for label in rest) <= low and high <= sum(max(label, 0) for label in rest):
                spare = count
        return self.digits[:spare]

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


def _spellings(labels: list[int], rungs: dict[Neuron, int]) -> list[dict[Neuron, int]]:
    """For each digit of one turn: by how much each rung's spike changes it. Rungs run outward from 0."""
    digits = {
        sum(itertools.compress(labels, bits)): bits for bits in itertools.product((0, 1), repeat=len(labels))
    }
    found: list[dict[Neuron, int]] = [{} for _ in labels]
    reached = dict.fromkeys(rungs.values(), 0)
    for neuron, label in rungs.items():
        before = digits[reached[label]]
        reached[label] += label
        for spelled, old, new in zip(found, before, digits[reached[label]], strict=True):
            spelled |= {neuron: new - old} if new != old else {}
    return found


def compare(neuron: Neuron, held: Weights, left: tuple[int, int], side: float, edge: int) -> None:
    """Make `neuron` fire if the current is above `edge`, or below it for a negative `side`."""
    sign = 1 if side > 0 else -1
    neuron.inputs = {source: sign * weight for source, weight in held.items()}
    neuron.threshold = sign * edge
    neuron.left = left if sign > 0 else (-left[1], -left[0])
