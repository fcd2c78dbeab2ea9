"""One network that is built once and kept running, for the rows of a stream."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Self

import numpy as np

from ffgc.graph.forney import Graph
from ffgc.options import Options
from ffgc.spiking.lowering.lanes import Placement
from ffgc.spiking.lowering.program import Program
from ffgc.spiking.population.arrays import Arrays, message_values, network_values, schedule_values
from ffgc.spiking.population.budget import meet_tolerance
from ffgc.spiking.population.design import Design, place
from ffgc.spiking.population.shape import Shape, choose_shape
from ffgc.spiking.readout.outcome import Outcome, read_outcome
from ffgc.spiking.stdp.weights import load_weights
from ffgc.spiking.targets.choice import Progress, fall_back, prepare_target
from ffgc.spiking.targets.compiler import BuildError
from ffgc.spiking.targets.cpp_cache import Build
from ffgc.spiking.targets.cpp_process import CppSimulator, StoppedError
from ffgc.spiking.targets.in_process import SteppedSimulator

_ENDLESS = 10**9  # Rows.
_SCHEDULES_KEPT = 256  # A row with many columns can have more patterns of gaps than memory would hold.


class RunningNetwork:
    """Runs one small program after another. Each starts from rest at time 0, so its spikes depend only on
    its values, the seed and its row's number, and no clock or counter grows with the stream.

    `samples` are typical programs. They set the number of lanes, and the window if there is a tolerance.
    Any other program runs too. `rows`, if it is known, tells whether a C++ build would repay its time.
    """

    def __init__(
        self,
        options: Options,
        samples: Sequence[Program],
        rows: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.options = max((meet_tolerance(sample, options) for sample in samples), key=lambda o: o.slots)
        self._weights, self._progress = load_weights(options.weights), progress
        placements = [place(sample, self.options) for sample in samples]
        equalities, additions, relays = np.max([placement.counts for placement in placements], 0).tolist()
        slots = (_ENDLESS if rows is None else rows) * self.options.slots
        self._work = slots * max(1, *(p.length for p in placements)), slots * max(map(len, samples))
        self._schedules: dict[tuple[bytes, bytes, bytes, int], tuple[Placement, Arrays]] = {}
        self._build(choose_shape(samples, (equalities, additions, relays), self.options))

    def run(self, program: Program, graph: Graph, row: int, estimate: bool = True) -> Outcome:
        """`graph` gives errors their lines. Without `estimate`, the outcome's `errors` are left empty."""
        placement, schedule = self._schedule(program)
        values = message_values(program, self.shape, self.options.seed, row)
        start = time.perf_counter()
        results = self._simulate(schedule, values)
        seconds = time.perf_counter() - start
        design = Design(graph, self.options, program, placement, self.shape, self._weights)
        return read_outcome(design, results, [], self.target, seconds, estimate)

    def close(self) -> None:
        """End the simulator's process, if it has one. A later run would start another."""
        if isinstance(self._simulator, CppSimulator):
            self._simulator.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _build(self, shape: Shape) -> None:
        build = Build(shape)
        self._start(build, *prepare_target(self.options.target, build, *self._work, self._progress))

    def _start(self, build: Build, target: str, notes: list[str]) -> None:
        values = network_values(build.shape, self.options, self._weights)
        self._loaded: Arrays | None = None  # The schedule that the simulator holds.
        self._simulator: CppSimulator | SteppedSimulator
        try:
            if target == "cpp":
                self._simulator = CppSimulator(build, values)
            else:
                self._simulator = SteppedSimulator(build.shape, values, target)
        except BuildError as error:
            return self._start(build, *fall_back(error.message))
        self.shape, self.target, self.notes = build.shape, target, notes + self._weights.warnings()

    def _simulate(self, schedule: Arrays, values: Arrays) -> Arrays:
        # A run changes nothing of a schedule but the lanes' places in it.
        fresh = {"lanes.filling": schedule["lanes.filling"]} if schedule is self._loaded else schedule
        self._loaded = None
        try:
            results = self._simulator.run(fresh | values)
        except StoppedError:  # The process held nothing that a row needs, so a new one takes over.
            results = self._simulator.run(schedule | values)
        except BuildError as error:
            self._start(Build(self.shape), *fall_back(error.message))
            results = self._simulator.run(schedule | values)
        self._loaded = schedule
        return results

    def _schedule(self, program: Program) -> tuple[Placement, Arrays]:
        key = program.kinds.tobytes(), program.bounds.tobytes(), program.sources.tobytes(), len(program.means)
        if key not in self._schedules:
            self._make_room(program)
            if len(self._schedules) >= _SCHEDULES_KEPT:
                del self._schedules[next(iter(self._schedules))]
            placement = _on_lanes(place(program, self.options), program, self.shape.lane_counts)
            self._schedules[key] = placement, schedule_values(program, placement, self.shape)
        return self._schedules[key]

    def _make_room(self, program: Program) -> None:
        """Rebuild with larger tables if `program` needs them. Their sizes change no spike."""
        needed = choose_shape([program], self.shape.lane_counts, self.options)
        tables = ("readers", "registers", "taps")
        sizes = {name: max(getattr(needed, name), getattr(self.shape, name)) for name in tables}
        if (shape := dataclasses.replace(self.shape, **sizes)) != self.shape:
            self._build(shape)


def _on_lanes(placement: Placement, program: Program, counts: tuple[int, int, int]) -> Placement:
    """`placement` on other numbers of lanes. A step that needs more than there are becomes several."""
    rank = placement.lanes - np.cumsum([0, *placement.counts])[program.kinds]
    turn, lane = np.divmod(rank, np.array(counts)[program.kinds])
    _, steps = np.unique(placement.steps * (turn.max(initial=0) + 1) + turn, return_inverse=True)
    return Placement(counts, np.cumsum([0, *counts])[program.kinds] + lane, steps + 1)
