"""Decoding a velocity from many cells: the cost on each preset, and the exact back end's time."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import ffgc
from benchmarks.exact import compare, solve
from benchmarks.portable import measure_line
from benchmarks.workloads import decoder, recording

CELLS, BINS = (60, 200), 200
_DESIGNS: dict[str, tuple[str, dict[str, str]]] = {
    "tuned": ("", {}),
    "portable": ("", {"preset": "portable"}),
    "portable, flat start": ("Flat(2)", {"preset": "portable"}),
    "portable, fixed gains": ("", {"preset": "portable", "gains": "fixed"}),
}
_TIMED = {"5,000 bins": (5000, 0.0), "200 bins, with 2% of the counts missing at random": (200, 0.02)}


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    lines = {
        f"{cells} cells: {name}": measure_line(ffgc.parse(decoder(prior=prior), data), **options)
        for cells in CELLS
        for data in [recording(cells, BINS)]
        for name, (prior, options) in _DESIGNS.items()
    }
    times = {name: _times(*case, min(rounds, 2)) for name, case in _TIMED.items()}
    return {"lines": lines, "times": times, "bins": BINS, "cells": CELLS[-1]}


def _times(bins: int, missing: float, rounds: int) -> dict[str, float]:
    data = recording(CELLS[-1], bins)
    data["z"][np.random.default_rng(0).random(data["z"].shape) < missing] = np.nan

    def with_statsmodels() -> tuple[Any, Any]:
        model = KalmanFilter(k_endog=CELLS[-1], k_states=2)
        model.bind(data["z"] - data["base"])
        model["design"], model["transition"], model["selection"] = data["H"], data["A"], np.eye(2)
        model["state_cov"], model["obs_cov"] = data["Q"], data["R"]
        model.initialize_known(np.zeros(2), 50 * np.eye(2))
        model.memory_no_forecast = model.memory_no_gain = model.memory_no_smoothing = True
        result = model.filter()
        return result.filtered_state.T, result.filtered_state_cov.diagonal()

    return compare({"ffgc": lambda: solve(decoder(), data, "v"), "statsmodels": with_statsmodels}, rounds)
