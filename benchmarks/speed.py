"""Waiting times and memory. What is compared runs in turns, and each keeps its best round."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

import ffgc
from benchmarks import workloads
from benchmarks.accuracy import MODELS
from benchmarks.peers.smoothers import SMOOTHERS
from benchmarks.scores import errors, worst

Key = TypeVar("Key")


def best_times(work: Mapping[Key, Callable[[], object]], rounds: int) -> dict[Key, float]:
    best = dict.fromkeys(work, float("inf"))
    for _ in range(rounds):
        for name, call in work.items():
            start = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    return {
        "commands": commands(rounds),
        "smoothers": smoothers(10_000, rounds),
        "exact_scaling": scaling("exact", [1000, 10_000, 100_000], rounds),
        "snn_scaling": scaling("snn", [1000, 10_000], rounds),
        "large": large_models(rounds),
    }


def _python(*arguments: object, **environment: str) -> bytes:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, cwd=MODELS.parent, env=os.environ | environment)


def _solve(workload: workloads.Workload, **options: Any) -> ffgc.Result:
    return ffgc.compile(ffgc.parse(*workload), **options).run()


def commands(rounds: int) -> dict[str, float]:
    nile = functools.partial(_python, "-m", "ffgc", "compile", MODELS / "nile.ffg", "--run")

    def cold(*options: str) -> None:
        with tempfile.TemporaryDirectory() as empty:
            nile(*options, FFGC_CACHE=empty)

    nile("--target", "cpp")
    nile("--target", "cython")
    work: dict[str, Callable[[], object]] = {
        "import": lambda: _python("-c", "import brian2"),
        "warm": nile,
        "first": cold,
        "build": lambda: cold("--target", "cpp"),
        "cython": lambda: nile("--target", "cython"),
        "exact": lambda: nile("--backend", "exact"),
    }
    return best_times(work, rounds)


def smoothers(steps: int, rounds: int) -> dict[str, float]:
    workload = workloads.local_level(steps)
    arguments = (workload[1]["y"], workloads.DRIFT_VAR, workloads.NOISE_VAR, workloads.PRIOR_VAR)

    def ours() -> tuple[Any, Any]:
        level = _solve(workload, backend="exact")["level"]
        return level.mean, level.variance

    peers = {name: functools.partial(smoother, *arguments) for name, smoother in SMOOTHERS.items()}
    expected = ours()
    for name, peer in peers.items():
        np.testing.assert_allclose(peer(), expected, rtol=1e-6, atol=1e-4, err_msg=name)
    return best_times({"ffgc": ours, **peers}, rounds)


def scaling(
    backend: str, sizes: list[int], rounds: int, workload: str = "local_level"
) -> dict[int, dict[str, float]]:
    def trial(steps: int) -> dict[str, float]:
        return dict(json.loads(_python("-m", "benchmarks.trial", backend, steps, workload)))

    for steps in sizes if backend == "snn" else ():
        trial(steps)  # Fills the build cache.
    trials = [{steps: trial(steps) for steps in sizes} for _ in range(rounds)]
    return {steps: {key: min(t[steps][key] for t in trials) for key in trials[0][steps]} for steps in sizes}


def large_models(rounds: int) -> dict[str, dict[str, Any]]:
    found = {}
    for name, workload in {
        "regression: 8 correlated weights, flat priors, 200 rows": workloads.correlated_regression(),
        "4-state tracker, 10% gaps, 1,000 steps": workloads.tracker(),
        "5-D state, 2-D observations, 500 steps": workloads.state_space(),
        "pose graph: 100 unknowns, 300 edges": workloads.pose_graph(),
    }.items():
        result = _solve(workload, target="cpp")
        simulations: list[float] = []

        def on_spikes(workload: workloads.Workload = workload, times: list[float] = simulations) -> None:
            times.append(_solve(workload, target="cpp").simulation_seconds or 0.0)

        work = {"exact": functools.partial(_solve, workload, backend="exact"), "snn": on_spikes}
        found[name] = best_times(work, rounds) | {
            "simulation": min(simulations),
            "worst": worst(errors([result])),
            "cost": result.cost,
            "width": result.to_dict()["schedule"]["widest_cluster"],
        }
    return found
