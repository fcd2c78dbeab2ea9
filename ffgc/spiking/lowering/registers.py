"""Collecting leaves and circuits while a schedule is lowered, then keeping those that an answer needs."""

import numpy as np

from ffgc import limits
from ffgc.errors import FFGError
from ffgc.spiking.lowering.program import Circuit, Program, Readout, Signal, flatten


class Registers:
    def __init__(self) -> None:
        self.means = [0.0]  # Of leaves only: a circuit's mean is not known before the run.
        self.variances = [0.0]  # From the model's gains and variances alone. They choose axes, never answers.
        self.depths = [0]  # 0 for a leaf.
        self.circuits: dict[int, tuple[Circuit, Signal, Signal, int]] = {}
        self.recipes: dict[int, Signal] = {}
        self.known: dict[tuple[int, bool], list[int]] = {}
        self.repeats_exact_value = False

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
            if register in live:
                inputs = (
                    self.circuits[register][1:3]
                    if self.depths[register]
                    else [self.recipes.get(register, {})]
                )
                live.update(*inputs)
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
            recipes=[
                (place[register], moved(self.recipes[register]))
                for register in leaves
                if register in self.recipes
            ],
            repeats_exact_value=self.repeats_exact_value,
            planned_variances=np.array([self.variances[register] for register in place]),
        )
