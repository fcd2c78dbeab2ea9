"""The front end alone: reading a model's text, elaborating it, and giving its params new values."""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed import best_times
from ffgc import limits
from ffgc.data.bindings import Bindings
from ffgc.driver.memory import collector_paused
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.program import Program
from ffgc.ir.model import IR

STEPS = 2000
WEIGHTS = 20
CHAIN = """
data y[T]
param drift
const A = 0.9 * eye({states})
const H = ones(2, {states})
x[0] ~ Flat({states})
for t in range(T) {{
    x[t+1] ~ N(A @ x[t], drift * eye({states}))
    y[t] ~ N(H @ x[t+1], eye(2))
}}
"""
LEVEL = """
data y[T]
param drift
x[0] ~ Flat()
for t in range(T) {
    x[t+1] ~ N(x[t], drift)
    y[t] ~ N(x[t+1], 1)
}
"""
REGRESSION = """
data X[n]
data y[n]
param noise
w ~ Flat({weights})
for i in range(n) {{
    y[i] ~ N({mean}, noise)
}}
"""


def elaborate(text: str, data: object = None) -> IR:
    with collector_paused():
        program = Program(Source(text, "<model>"))
        return program.elaborate(Bindings(program.declarations, data, Path()), {})


def models() -> dict[str, tuple[str, dict[str, Any]]]:
    random = np.random.default_rng(0)
    pairs = np.where(random.random((STEPS, 1)) < 0.1, np.nan, random.normal(size=(STEPS, 2)))
    table = {"X": random.normal(size=(STEPS, WEIGHTS)), "y": random.normal(size=STEPS)}
    terms = " + ".join(f"X[i][{k}] * w[{k}]" for k in range(WEIGHTS))
    return {
        "scalar level": (LEVEL, {"y": pairs[:, 0]}),
        "4 states": (CHAIN.format(states=4), {"y": pairs}),
        "12 states": (CHAIN.format(states=12), {"y": pairs}),
        "regression as `X[i] @ w`": (REGRESSION.format(weights=WEIGHTS, mean="X[i] @ w"), table),
        "regression term by term": (REGRESSION.format(weights=WEIGHTS, mean=terms), table),
    }


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    rows = {}
    for name, (text, data) in models().items():
        model = elaborate(text, data)
        work = {
            "elaborate": functools.partial(elaborate, text, data),
            "refresh": functools.partial(model.set_parameters, dict.fromkeys(model.parameters, 2.0)),
        }
        rows[name] = best_times(work, rounds) | {"factors": model.factor_count}
    count = limits.MODEL_BYTES // 2 - 100
    numbers = f"[{'1,' * count}1]"
    listed = {
        "ffgc": lambda: elaborate(f"data y = {numbers}\nx ~ N(0, 1)"),
        "json": lambda: json.loads(numbers),
    }
    return {
        "steps": STEPS,
        "weights": WEIGHTS,
        "models": rows,
        "list": best_times(listed, min(rounds, 3)) | {"entries": count + 1},
    }
