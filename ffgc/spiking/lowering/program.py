"""A schedule lowered to scalar circuits, which read and write numbered registers.

A register holds a mean and a variance. The host fills the leaves; each circuit fills one register.
Each of a circuit's two inputs is a weighted sum of registers, whose terms are called taps: its mean is
Σ gain · mean and its variance is Σ gain² · variance. A scalar message has one tap, and perhaps one for a
known shift. An axis of a vector message has one for each axis of the message that it came from.
"""

import enum
import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ffgc import limits
from ffgc.arrays import Array, Ints
from ffgc.errors import FFGError
from ffgc.ir.formulas import Formula

Signal = dict[int, float]  # The gain on each register.


def flatten(signals: list[Signal]) -> tuple[Ints, Ints, Array]:
    """The signals as a CSR matrix: row pointers, the registers of all taps, and their gains."""
    return (
        np.cumsum([0, *map(len, signals)]),
        np.fromiter(itertools.chain.from_iterable(signals), np.int64),
        np.fromiter(itertools.chain.from_iterable(map(dict.values, signals)), float),
    )


class Circuit(enum.IntEnum):
    EQUALITY = 0
    ADDITION = 1
    RELAY = 2  # No neurons: stores the first input, with its mean moved by the second's.


class Tuning(NamedTuple):
    """A likelihood on an equality circuit. The first input is the message that reaches it.

    The second is the message that it sent before, if any. The circuit's register gets its new message.
    """

    formula: Formula  # Of its log density,
    knowns: list[float]  # and the numbers that this reads.
    proper: bool  # If not, the message is flat, and the first input only says where to start looking.
    least_curvature: float
    kept: float  # The share of the old message in the new.


@dataclass
class Readout:
    """A belief: independent axes, and the matrix from them to its components."""

    axes: list[Signal]
    inverse: Array
    fixed: Array  # 1 for a component that the axes determine, and 0 for an unconstrained one.


@dataclass
class Program:
    """Register 0 holds zero, circuit c fills register c + 1, and the leaves follow."""

    kinds: Ints
    ports: Ints  # Where in the graph each circuit's message is sent.
    bounds: Ints  # Circuit c has the taps from bounds[2c] to bounds[2c + 1], and on to bounds[2c + 2].
    sources: Ints
    gains: Array
    means: Array
    variances: Array
    readouts: list[Readout]
    # For export: where the statements' known values lie, and how the other leaves follow from them.
    known: dict[tuple[int, bool], list[int]]
    recipes: list[tuple[int, Signal]]
    repeats_exact_value: bool
    planned_variances: Array  # Of every register, from the model alone. No answer is taken from them.
    tunings: dict[int, Tuning]  # By circuit, for those that hold a likelihood.

    def __len__(self) -> int:
        return len(self.kinds)

    @cached_property
    def likelihoods(self) -> Ints:
        """The circuits that hold one."""
        return np.array(sorted(self.tunings), np.intp)

    def levers(self, means: Array, variances: Array) -> Array:
        """For each of those, how far an error in its message's variance moves the mean, in deviations.

        The spikes fix the belief's mean, so a message whose mean lies far from that pivots about it.
        """
        own = self.likelihoods
        mean, variance = (column[own, 0] for column in self.inputs(means, variances))
        share = [self.tunings[c].proper for c in own.tolist()] / (1 + variance / variances[own + 1])
        return np.asarray((means[own + 1] - mean) * share / np.sqrt(variances[own + 1]))

    @cached_property
    def tap_inputs(self) -> Ints:
        """The input that each tap feeds: 2c for the first of circuit c, and 2c + 1 for its second."""
        return np.repeat(np.arange(2 * len(self)), np.diff(self.bounds))

    @cached_property
    def needs(self) -> list[list[int]]:
        """The circuits that each circuit reads."""
        sources, bounds, count = self.sources.tolist(), self.bounds[::2].tolist(), len(self)
        return [[s - 1 for s in sources[bounds[c] : bounds[c + 1]] if 0 < s <= count] for c in range(count)]

    @cached_property
    def levels(self) -> list[int]:
        """Circuits are sorted by depth. This is the first circuit of each depth, and then their count."""
        depths: list[int] = []
        for needs in self.needs:
            depths.append(1 + max((depths[need] for need in needs), default=0))
        return [*np.flatnonzero(np.diff(depths, prepend=0)).tolist(), len(self)]

    def inputs(
        self, means: Array, variances: Array, start: int = 0, stop: int | None = None
    ) -> tuple[Array, Array]:
        """The means and variances that enter a range of circuits, in two columns."""
        bounds = self.bounds[2 * start : 2 * (len(self) if stop is None else stop) + 1]
        taps = slice(bounds[0], bounds[-1])
        gains, sources, offsets = self.gains[taps], self.sources[taps], bounds[:-1] - bounds[0]
        return (
            np.add.reduceat(gains * means[sources], offsets).reshape(-1, 2),
            np.add.reduceat(gains * (gains * variances[sources]), offsets).reshape(-1, 2),
        )


class Registers:
    """Collects leaves and circuits while a schedule is lowered. `finish` keeps those that an answer needs."""

    def __init__(self) -> None:
        self.means = [0.0]  # Of leaves only: a circuit's mean is not known before the run.
        self.variances = [0.0]  # From the model's gains and variances alone. They choose axes, never answers.
        self.depths = [0]  # 0 for a leaf.
        self.circuits: dict[int, tuple[Circuit, Signal, Signal, int]] = {}
        self.recipes: dict[int, Signal] = {}
        self.known: dict[tuple[int, bool], list[int]] = {}
        self.repeats_exact_value = False
        self.tunings: dict[int, Tuning] = {}

    def new(self, mean: float, variance: float, depth: int = 0) -> int:
        self.means.append(mean)
        self.variances.append(variance)
        self.depths.append(depth)
        return len(self.means) - 1

    def variance(self, signal: Signal) -> float:
        return sum([gain * (gain * self.variances[register]) for register, gain in signal.items()])

    def leaf(self, signal: Signal, variance: float) -> int:
        """A new leaf at the mean of a signal of leaves."""
        register = self.new(sum([gain * self.means[source] for source, gain in signal.items()]), variance)
        self.recipes[register] = signal
        return register

    def compact(self, signal: Signal, points_only: bool = False) -> Signal:
        """The same message with its leaves, or only its point masses, gathered into one."""
        if len(signal) < 2:
            return signal
        marks = self.variances if points_only else self.depths
        leaves = {register: gain for register, gain in signal.items() if not marks[register]}
        if len(leaves) < 2:
            return signal
        rest = {register: gain for register, gain in signal.items() if marks[register]}
        return rest | {self.leaf(leaves, self.variance(leaves)): 1.0}

    def circuit(self, kind: Circuit, first: Signal, second: Signal, variance: float, port: int) -> Signal:
        if len(self.circuits) >= limits.CIRCUITS:
            message = f"the model needs more than the limit of {limits.CIRCUITS:,} circuits"
            raise FFGError(message, hint="ask for fewer beliefs, or use --backend exact")
        first, second = self.compact(first), self.compact(second)
        register = self.new(0.0, variance, 1 + max(map(self.depths.__getitem__, (0, *first, *second))))
        self.circuits[register] = (kind, first or {0: 0.0}, second or {0: 0.0}, port)
        return {register: 1.0}

    def finish(self, readouts: list[Readout]) -> Program:
        live = {register for readout in readouts for axis in readout.axes for register in axis}
        for register in range(len(self.means) - 1, 0, -1):
            if register in live and register in self.circuits:
                live.update(*self.circuits[register][1:3])
            elif register in live:
                live.update(self.recipes.get(register, ()))
        circuits = sorted((r for r in self.circuits if r in live), key=self.depths.__getitem__)
        leaves = sorted(live - self.circuits.keys() - {0})
        place = {register: number for number, register in enumerate([0, *circuits, *leaves])}

        def moved(signal: Signal) -> Signal:
            return {place[register]: gain for register, gain in signal.items()}

        bounds, sources, gains = flatten([s for register in circuits for s in self.circuits[register][1:3]])
        places = np.zeros(len(self.means), dtype=np.int64)
        places[list(place)] = np.arange(len(place))
        blank = [0.0] * (1 + len(circuits))
        return Program(
            kinds=np.array([self.circuits[register][0] for register in circuits], dtype=np.int64),
            ports=np.array([self.circuits[register][3] for register in circuits], dtype=np.int64),
            bounds=bounds,
            sources=places[sources],
            gains=gains,
            means=np.array(blank + [self.means[register] for register in leaves]),
            variances=np.array(blank + [self.variances[register] for register in leaves]),
            readouts=[Readout(list(map(moved, r.axes)), r.inverse, r.fixed) for r in readouts],
            known={key: [place.get(register, 0) for register in group] for key, group in self.known.items()},
            recipes=[(place[leaf], moved(self.recipes[leaf])) for leaf in leaves if leaf in self.recipes],
            repeats_exact_value=self.repeats_exact_value,
            planned_variances=np.array([self.variances[register] for register in place]),
            tunings={place[register] - 1: own for register, own in self.tunings.items() if register in live},
        )
