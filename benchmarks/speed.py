"""Waiting times and memory."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

from benchmarks import streams
from benchmarks.accuracy import MODELS
from benchmarks.scores import best_times

LENGTHS = (1000, 10_000)
LONG_STREAMS = {"exact": 1_000_000, "snn": 100_000}


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    smoothers = {"level": "local_level", "counts": "drifting_counts", "swing": "damped_swing"}
    return {
        "commands": commands(rounds),
        "growth": {
            (name, backend): growth(backend, workload, min(rounds, 2))
            for name, workload in smoothers.items()
            for backend in ("exact", "snn")
        },
        "streams": {backend: streams.long_run(backend, rows) for backend, rows in LONG_STREAMS.items()},
    }


def _python(*arguments: object, **environment: str) -> bytes:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, cwd=MODELS.parent, env=os.environ | environment)


def commands(rounds: int) -> dict[str, float]:
    nile = functools.partial(_python, "-m", "ffgc", "compile", MODELS / "nile.ffg", "--run")

    def cold() -> None:
        with tempfile.TemporaryDirectory() as empty:
            nile(FFGC_CACHE=empty)

    nile("--target", "cpp")
    work: dict[str, Callable[[], object]] = {
        "import": lambda: _python("-c", "import brian2"),
        "warm": nile,
        "first": cold,
        "exact": lambda: nile("--backend", "exact"),
    }
    return best_times(work, rounds)


def growth(backend: str, workload: str, rounds: int) -> list[dict[str, float]]:
    """The seconds and the added bytes of a smoother, at each of LENGTHS."""

    def trial(steps: int) -> dict[str, float]:
        return dict(json.loads(_python("-m", "benchmarks.trial", backend, steps, workload)))

    for steps in LENGTHS if backend == "snn" else ():
        trial(steps)  # Fills the build cache.
    trials = zip(*([trial(steps) for steps in LENGTHS] for _ in range(rounds)), strict=True)
    return [{key: min(found[key] for found in repeats) for key in repeats[0]} for repeats in trials]
