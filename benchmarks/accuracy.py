"""Whole models on spikes, over seeds: the errors, and how well a run knows them."""

from pathlib import Path
from typing import Any

import numpy as np

import ffgc
from benchmarks import workloads
from benchmarks.scores import errors, rms, worst

MODELS = Path(__file__).parents[1] / "models"


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    nile = ffgc.load(MODELS / "nile.ffg")
    conflicts = [[0, 1, 100, variance] for variance in (1, 0.5, 0.1, 0.01, 1e-4)]
    simulated = {
        "regression, 8 correlated weights": workloads.correlated_regression(),
        "tracker, 4 states, 1,000 steps": workloads.tracker(),
        "5 states that turn, 500 steps": workloads.state_space(),
        "pose graph, 100 unknowns, 300 edges": workloads.pose_graph(),
        "almost no drift, 10,000 steps": workloads.noiseless_chain(10_000, 1e-8),
        "readings 100 sd apart": workloads.message_pairs("equality", conflicts),
    }
    return {
        "models": {
            "`nile.ffg`": _summary(nile, seeds),
            "the same, `--tolerance 0.01`": _summary(nile, seeds, tolerance=0.01),
            "`eight_schools.ffg`": _summary(ffgc.load(MODELS / "eight_schools.ffg"), seeds),
            **{name: _summary(ffgc.parse(*workload), seeds) for name, workload in simulated.items()},
        }
    }


def _summary(model: ffgc.Model, seeds: int, **options: Any) -> dict[str, Any]:
    results = [ffgc.compile(model, seed=seed, target="cpp", **options).run() for seed in range(seeds)]
    actual, estimated = errors(results), errors(results, "estimated_")
    return {
        "rms": rms(actual),
        "worst": worst(actual),
        "covered": np.mean(np.abs(actual) <= 2 * estimated),
        "spikes": max(result.cost.spikes or 0 for result in results if result.cost),
    }
