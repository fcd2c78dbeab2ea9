"""Running a designed network, on the target that suits it."""

import dataclasses
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ffgc.errors import FFGError
from ffgc.spiking.lowering.program import Circuit
from ffgc.spiking.population.design import Design
from ffgc.spiking.readout.outcome import Outcome, read_outcome
from ffgc.spiking.targets.choice import choose_target
from ffgc.spiking.targets.cpp_cache import Build, BuildError
from ffgc.spiking.targets.in_process import Simulator

# What is being done, and how far it has got, if that is known.
Progress = Callable[[str, float | None], None]


class Backend:
    def __init__(self, design: Design) -> None:
        self.design = design
        self._simulator: Simulator | None = None
        self._handed_out = False

    def network(self) -> Any:
        """The brian2.Network. Once it is handed out, runs use that very object, in this process."""
        self._handed_out = True
        return self._in_process().built.network

    def run(self, record: bool | Iterable[int] = False, progress: Progress | None = None) -> Outcome:
        design, report = self.design, progress or (lambda *_: None)
        watched = self._watched(record)
        shape = dataclasses.replace(design.shape, recording=bool(watched))
        marks = {"registers.watched": np.isin(np.arange(len(design.program) + 1) - 1, watched).astype(float)}
        build = Build(shape)
        target, note = self._choose(build)
        simulating = (lambda fraction: report("Simulating", fraction)) if progress else None
        if target == "cpp":
            values = design.initial_values() | marks
            try:
                if not build.is_ready():
                    report("Building in C++, once for networks of this size", None)
                    build.make(list(values))
                start = time.perf_counter()
                results = build.run(values, simulating)
            except BuildError as error:
                target, note = "numpy", f"{error.message}; the network runs on NumPy, with the same answers"
        if target != "cpp":
            report("Preparing the network", None)
            began = time.perf_counter()
            simulator, start = self._in_process(), time.perf_counter()
            results = simulator.run(target, shape, marks, simulating)
            if design.options.target == "auto" and not self._handed_out:
                build.waited(time.perf_counter() - began)
        outcome = read_outcome(design, results, watched, target, time.perf_counter() - start)
        outcome.notes += [note] if note else []
        return outcome

    def _choose(self, build: Build) -> tuple[str, str | None]:
        options = self.design.options
        if self._handed_out and options.target == "cpp":
            return (
                "numpy",
                "a network that was handed out runs in this process, so on NumPy, with the same answers",
            )
        requested = "numpy" if self._handed_out and options.target == "auto" else options.target
        steps, circuits = self.design.placement.length, len(self.design.program)
        return choose_target(requested, build, steps * options.slots, circuits * options.slots)

    def _in_process(self) -> Simulator:
        if self._simulator is None:
            self._simulator = Simulator(self.design.shape, self.design.initial_values())
        return self._simulator

    def _watched(self, record: bool | Iterable[int]) -> list[int]:
        spiking = np.flatnonzero(self.design.program.kinds != Circuit.RELAY).tolist()
        if isinstance(record, bool):
            return spiking if record else []
        watched = list(record)
        for circuit in set(watched) - set(spiking):
            raise FFGError(
                f"there is no spiking circuit {circuit!r} to record", hint="--emit network lists them"
            )
        return watched
