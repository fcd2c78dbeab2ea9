"""Collecting leaves and circuits while a schedule is lowered, then keeping those that an answer needs."""

import numpy as np

from ffgc import limits
from ffgc.errors import FFGError
from ffgc.spiking.lowering.program import Circuit, Program, Readout, Signal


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

    def variance(self, form: Signal) -> float:
        return sum([gain * (gain * self.variances[register]) for register, gain in form.items()])

    def leaf(self, form: Signal, variance: float) -> int:
        """A new leaf at the mean of a form of leaves."""
        register = self.new(sum([gain * self.means[source] for source, gain in form.items()]), variance)
        self.recipes[register] = form
        return register

    def compact(self, form: Signal, points_only: bool = False) -> Signal:
        """The same message with its leaves, or only its point masses, gathered into one."""
        marks = self.variances if points_only else self.depths
        leaves = {register: gain for register, gain in form.items() if not marks[register]}
        if len(leaves) < 2:
            return form
        rest = {register: gain for register, gain in form.items() if marks[register]}
        return rest | {self.leaf(leaves, self.variance(leaves)): 1.0}

    def circuit(self, kind: Circuit, first: Signal, second: Signal, variance: float, port: int) -> Signal:
        if len(self.circuits) >= limits.CIRCUITS:
            message = f"the model needs more than the limit of {limits.CIRCUITS:,} circuits"
            raise FFGError(message, hint="ask for fewer beliefs, or use --backend exact")
        first, second = self.compact(first), self.compact(second)
        register = self.new(0.0, variance, 1 + max([self.depths[source] for source in (0, *first, *second)]))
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

        def moved(form: Signal) -> Signal:
            return {place[register]: gain for register, gain in form.items()}

        forms = [form for register in circuits for form in self.circuits[register][1:3]]
        blank = [0.0] * (1 + len(circuits))
        return Program(
            kinds=np.array([self.circuits[register][0] for register in circuits], dtype=np.int64),
            ports=np.array([self.circuits[register][3] for register in circuits], dtype=np.int64),
            bounds=np.cumsum([0, *map(len, forms)]),
            sources=np.array([place[register] for form in forms for register in form], dtype=np.int64),
            gains=np.array([gain for form in forms for gain in form.values()], dtype=float),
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
