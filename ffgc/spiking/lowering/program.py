"""A schedule lowered to scalar circuits, which read and write numbered registers.

A register holds a mean and a variance. The host fills the leaves; each circuit fills one register.
A circuit's two inputs are relabellings of registers, given as taps: the mean is Σ gain · mean and the
variance is Σ gain² · variance. A scalar message has one tap and perhaps one for a known shift; a
vector message has one for each of its former axes.
"""

import enum
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array

Ints = NDArray[np.int64]
Signal = dict[int, float]  # The gain on each register.


def flatten(signals: list[Signal]) -> tuple[Ints, Ints, Array]:
    """Where each signal's taps start, and the end; then all the taps' registers, and their gains."""
    return (
        np.cumsum([0, *map(len, signals)]),
        np.fromiter(itertools.chain.from_iterable(signals), np.int64),
        np.fromiter(itertools.chain.from_iterable(map(dict.values, signals)), float),
    )


class Circuit(enum.IntEnum):
    EQUALITY = 0
    ADDITION = 1
    RELAY = 2  # No neurons: stores the first input, with its mean moved by the second's.


@dataclass
class Readout:
    """A belief: independent axes, and the matrix from them to its components."""

    axes: list[Signal]
    inverse: Array
    fixed: Array  # 0 for an unconstrained component.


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

    def __len__(self) -> int:
        return len(self.kinds)

    @cached_property
    def tap_inputs(self) -> Ints:
        """For each tap, 2c or 2c + 1."""
        return np.repeat(np.arange(2 * len(self)), np.diff(self.bounds))

    @cached_property
    def needs(self) -> list[list[int]]:
        """The circuits that each circuit reads."""
        sources, bounds, count = self.sources.tolist(), self.bounds[::2].tolist(), len(self)
        return [[s - 1 for s in sources[bounds[c] : bounds[c + 1]] if 0 < s <= count] for c in range(count)]

    @cached_property
    def levels(self) -> list[int]:
        """Where each level starts, and the end. Circuits are in order of depth."""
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
