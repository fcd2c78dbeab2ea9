"""Likelihoods and functions: against their true posteriors, on spikes and beside FilterPy.

The thalamus recording does not ship with ffgc. Set FFGC_MORE_CASES to folders like those in cases/, joined as
in PATH, to measure it and any others. Their truth may also be called expected.csv.
"""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas

import ffgc
from benchmarks import scores
from benchmarks.exact import solve
from benchmarks.peers.unscented import SMOOTHERS
from benchmarks.scores import best_times
from ffgc.arrays import Array

CASES = Path(__file__).with_name("cases")


def against_truth(folder: Path, means: Array, variances: Array) -> scores.Score:
    truth = _truth(folder)
    errors = (
        (means.ravel() - truth["mean"]) / np.sqrt(truth["variance"]),
        variances.ravel() / truth["variance"] - 1,
    )
    return scores.rms(np.column_stack(errors))


def _truth(folder: Path) -> Any:
    return pandas.read_csv(
        next(path for name in ("truth", "expected") if (path := folder / f"{name}.csv").exists())
    )


def case(folder: Path, seeds: int) -> dict[str, Any]:
    model = ffgc.load(folder / "model.ffg")
    results = [ffgc.compile(model, seed=seed, target="cpp").run() for seed in range(seeds)]
    table = results[0].to_dataframe().loc[_truth(folder)["variable"]]
    return {
        "floats": against_truth(folder, table["exact_mean"].to_numpy(), table["exact_variance"].to_numpy()),
        "spikes": scores.rms(scores.errors(results)),
    }


def beside_filterpy(name: str, rounds: int) -> dict[str, Any]:
    folder = CASES / name
    data = {str(key): column.to_numpy() for key, column in pandas.read_csv(folder / "data.csv").items()}
    text = (folder / "model.ffg").read_text(encoding="utf-8").replace(' from "data.csv"', "")
    work = {"FilterPy": functools.partial(SMOOTHERS[name], data), "ffgc": lambda: solve(text, data, "x")}
    errors = {key: against_truth(folder, *call()) for key, call in work.items()}
    return {"errors": errors, "seconds": best_times(work, max(rounds, 20))}


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    more = [Path(path) for path in os.environ.get("FFGC_MORE_CASES", "").split(os.pathsep) if path]
    folders = sorted(
        [*(path.parent for path in CASES.glob("*/model.ffg")), *more], key=lambda path: path.name
    )
    return {
        "peers": {name: beside_filterpy(name, rounds) for name in SMOOTHERS},
        "cases": {folder.name: case(folder, seeds) for folder in folders},
    }
