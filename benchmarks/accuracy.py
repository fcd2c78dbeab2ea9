"""Whole models on spikes, over seeds: the errors, and how well a run knows them."""

from pathlib import Path
from typing import Any

import numpy as np

import ffgc
from benchmarks import workloads
from benchmarks.scores import errors, rms, worst

MODELS = Path(__file__).parents[1] / "models"


def _runs(model: ffgc.Model, seeds: int, **options: Any) -> list[ffgc.Result]:
    return [ffgc.compile(model, seed=seed, target="cpp", **options).run() for seed in range(seeds)]


def _summary(results: list[ffgc.Result]) -> dict[str, Any]:
    actual, estimated = errors(results), errors(results, "estimated_")
    costs = [result.cost for result in results if result.cost]
    return {
        "rms": rms(actual),
        "worst": worst(actual),
        "estimate": rms(estimated),
        "covered": np.mean(np.abs(actual) <= 2 * estimated, axis=0).tolist(),
        "spikes": max(cost.spikes or 0 for cost in costs),
        "windows": max(cost.windows for cost in costs),
    }


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    return {part.__name__: part(seeds) for part in (models, deep, conflicts, tolerances)}


def models(seeds: int) -> dict[str, Any]:
    found = {f"`{path.stem}`": ffgc.load(path) for path in sorted(MODELS.glob("*.ffg"))}
    return {name: _summary(_runs(model, seeds)) for name, model in found.items()}


def deep(seeds: int) -> dict[tuple[float, int], Any]:
    return {
        (drift, steps): _summary(_runs(ffgc.parse(*workloads.noiseless_chain(steps, drift)), seeds))
        for drift, steps in [(0, 1000), (1e-8, 1000), (1e-8, 10_000), (0.01, 1000), (10, 1000)]
    }


def conflicts(seeds: int) -> dict[int, Any]:
    """Products of messages that lie some standard deviations of the wider apart."""

    def model(gap: int) -> ffgc.Model:
        pairs = [[0, 1, gap, variance] for variance in (1, 0.5, 0.1, 0.01, 1e-4)]
        return ffgc.parse(*workloads.message_pairs("equality", pairs))

    found = {}
    for gap in (1, 10, 100, 1000):
        results = _runs(model(gap), seeds)
        found[gap] = _summary(results) | {"extra": max(r.cost.extra_windows for r in results if r.cost)}
    return found


def tolerances(seeds: int) -> dict[float, Any]:
    nile = ffgc.load(MODELS / "nile.ffg")
    return {
        tolerance: _summary(_runs(nile, seeds, tolerance=tolerance))
        | {"window": ffgc.compile(nile, tolerance=tolerance).options.window}
        for tolerance in (0.03, 0.01, 0.003)
    }
