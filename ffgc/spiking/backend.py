"""Running a designed network, on the target that suits it."""

import contextlib
import dataclasses
import inspect
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from ffgc.errors import FFGError
from ffgc.spiking.lowering.program import Circuit
from ffgc.spiking.population.arrays import Arrays
from ffgc.spiking.population.design import Design
from ffgc.spiking.readout.outcome import Outcome, read_outcome
from ffgc.spiking.targets import changes
from ffgc.spiking.targets.choice import Progress, fall_back, prepare_target
from ffgc.spiking.targets.compiler import BuildError
from ffgc.spiking.targets.cpp_cache import Build
from ffgc.spiking.targets.cpp_process import CppSimulator
from ffgc.spiking.targets.in_process import Simulator


class Backend:
    def __init__(self, design: Design) -> None:
        self.design = design
        self._simulator: Simulator | None = None
        self._handed_out: dict[str, Any] = {}  # A description of the network as its user got it.

    def network(self) -> Any:
        """The brian2.Network. Once it is handed out, runs use that very object, in this process."""
        self._handed_out = self._handed_out or changes.describe(self._in_process())
        return self._in_process().built.network

    def changes(self) -> dict[str, Any]:
        """What the user has changed in the network, by name. A "group.variable" has its new values."""
        if not self._handed_out:
            return {}
        return changes.changed(self._handed_out, changes.describe(self._in_process()))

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
        slots, circuit_slots = design.placement.length * options.slots, len(design.program) * options.slots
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


def _callers_namespace() -> dict[str, Any]:
    """The names in the script that called ffgc, where Brian2 looks for the constants of a user's objects."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "ffgc":
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}
