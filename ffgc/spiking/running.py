"""Simulating a network of populations: once for a whole model, or row by row for a stream."""

import contextlib
import dataclasses
import inspect
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ffgc.errors import FFGError
from ffgc.graph.forney import Graph
from ffgc.options import Options, Progress
from ffgc.spiking.lowering.lanes import Placement
from ffgc.spiking.lowering.program import Circuit, Program
from ffgc.spiking.population.arrays import Arrays, message_values, network_values, schedule_values
from ffgc.spiking.population.design import Design, meet_tolerance, place
from ffgc.spiking.population.shape import Shape, choose_shape
from ffgc.spiking.readout.outcome import Outcome, read_outcome
from ffgc.spiking.stdp.weights import load_weights
from ffgc.spiking.targets.choice import fall_back, prepare_target
from ffgc.spiking.targets.compiler import BuildError
from ffgc.spiking.targets.cpp_cache import Build
from ffgc.spiking.targets.cpp_process import CppSimulator, StoppedError
from ffgc.spiking.targets.in_process import Simulator, SteppedSimulator, changed, describe

_USUAL_RETRIES = 3  # Windows that a likelihood adds to its first.
_ENDLESS = 10**9  # Rows.
_SCHEDULES_KEPT = 256  # A row with many columns can have more patterns of gaps than memory would hold.


class BatchNetwork:
    """The network for a whole model, which runs on the target that suits it."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._simulator: Simulator | None = None
        self._handed_out: dict[str, Any] = {}  # A description of the network as its user got it.

    def network(self) -> Any:
        """The brian2.Network. Once it is handed out, runs use that very object, in this process."""
        self._handed_out = self._handed_out or describe(self._in_process())
        return self._in_process().built.network

    def changes(self) -> dict[str, Any]:
        """What the user has changed in the network, by name. A "group.variable" has its new values."""
        if not self._handed_out:
            return {}
        return changed(self._handed_out, describe(self._in_process()))

    def run(self, record: bool | Iterable[int] = False, progress: Progress | None = None) -> Outcome:
        design, watched = self.design, self._watched(record)
        marks = np.zeros(len(design.program) + 1)
        marks[1:][watched] = 1
        build = Build(dataclasses.replace(design.shape, recording=bool(watched)))
        target, notes = self._prepare(build, progress)
        try:
            results, seconds = self._simulate(target, build, {"registers.watched": marks}, progress)
        except BuildError as error:
            target, notes = fall_back(error.message)
            results, seconds = self._simulate(target, build, {"registers.watched": marks}, progress)
        outcome = read_outcome(design, results, watched, target, seconds)
        outcome.notes += notes
        return outcome

    def _prepare(self, build: Build, progress: Progress | None) -> tuple[str, list[str]]:
        design, options = self.design, self.design.options
        if self._handed_out and options.target == "cpp":
            return fall_back("a network that was handed out stays in this process")
        requested = "numpy" if self._handed_out and options.target == "auto" else options.target
        retries = _USUAL_RETRIES * len(design.program.tunings)
        slots = (design.placement.length + retries // design.shape.equalities) * options.slots
        circuit_slots = (len(design.program) + retries) * options.slots
        return prepare_target(requested, build, slots, circuit_slots, progress)

    def _simulate(
        self, target: str, build: Build, marks: Arrays, progress: Progress | None
    ) -> tuple[Arrays, float]:
        """The results, and the seconds that the simulation itself took."""
        report = (lambda fraction: progress("Simulating", fraction)) if progress else None
        if target == "cpp":
            values, start = self.design.initial_values() | marks, time.perf_counter()
            with contextlib.closing(CppSimulator(build, {})) as process:
                return process.run(values, report), time.perf_counter() - start
        if progress:
            progress("Preparing the network", None)
        began = time.perf_counter()
        simulator, start = self._in_process(), time.perf_counter()
        namespace = _callers_namespace() if self._handed_out else {}
        results = simulator.run(target, build.shape, marks, namespace, report)
        if self.design.options.target == "auto" and not self._handed_out:
            build.waited(time.perf_counter() - began)
        return results, time.perf_counter() - start

    def _in_process(self) -> Simulator:
        if self._simulator is None:
            self._simulator = Simulator(self.design.shape, self.design.initial_values())
        return self._simulator

    def _watched(self, record: bool | Iterable[int]) -> list[int]:
        if record is False:
            return []
        spiking = np.flatnonzero(self.design.program.kinds != Circuit.RELAY).tolist()
        watched = spiking if record is True else list(record)
        for circuit in set(watched) - set(spiking):
            raise FFGError(
                f"there is no spiking circuit {circuit!r} to record", hint="--emit network lists them"
            )
        return [int(circuit) for circuit in watched]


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
        if any(tuning.formula not in self.shape.formulas for tuning in program.tunings.values()):
            self._make_room(program)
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
        formulas = tuple(sorted({*needed.formulas, *self.shape.formulas}))
        if (shape := dataclasses.replace(self.shape, **sizes, formulas=formulas)) != self.shape:
            self._build(shape)


def _on_lanes(placement: Placement, program: Program, counts: tuple[int, int, int]) -> Placement:
    """`placement` on other numbers of lanes. A step that needs more than there are becomes several."""
    rank = placement.lanes - np.cumsum([0, *placement.counts])[program.kinds]
    turn, lane = np.divmod(rank, np.array(counts)[program.kinds])
    _, steps = np.unique(placement.steps * (turn.max(initial=0) + 1) + turn, return_inverse=True)
    return Placement(counts, np.cumsum([0, *counts])[program.kinds] + lane, steps + 1)


def _callers_namespace() -> dict[str, Any]:
    """The names in the script that called ffgc, where Brian2 looks for the constants of a user's objects."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "ffgc":
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}
