"""Streams: the time for one row beside FilterPy, and what happens over very many rows."""

import collections
import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import psutil
from filterpy.kalman import KalmanFilter

import ffgc
from benchmarks.scores import best_times
from ffgc.arrays import Array

PRIOR_VAR, GAPS = 100.0, 0.1
TIMED_ROWS = 3000


class Chain(NamedTuple):
    """x[t+1] ~ N(transition @ x[t], drift) and y[t] ~ N(view @ x[t], noise * I)."""

    transition: Array
    drift: Array
    view: Array
    noise: float = 1.0

    def text(self) -> str:
        size, seen = self.view.shape[::-1]
        a, q, h, prior, noise = (
            m.item() if size == 1 else m.tolist()
            for m in (*self[:3], np.eye(size), self.noise * np.eye(seen))
        )
        times, zero = ("*", "0") if size == 1 else ("@", f"zeros({size})")
        return f"""data y[T]
            x[0] ~ N({zero}, {PRIOR_VAR} * {prior})
            for t in range(T) {{
                y[t] ~ N({h} {times} x[t], {noise})
                filter x[t]
                x[t+1] ~ N({a} {times} x[t], {q})
            }}"""

    def rows(self, gaps: float = 0.0) -> Iterator[dict[str, Any]]:
        """Simulated without end."""
        random, root = (
            np.random.default_rng(0),
            np.linalg.cholesky(self.drift + 1e-300 * np.eye(len(self.drift))),
        )
        state = np.zeros(len(root))
        while True:
            for shock in random.normal(size=(1000, len(root))) @ root.T:
                y = self.view @ state + random.normal(0, self.noise**0.5, len(self.view))
                y += np.nan if random.random() < gaps else 0.0
                yield {"y": y.item() if len(root) == 1 else y}
                state = self.transition @ state + shock


ONE = np.eye(1)
SCALAR = Chain(ONE, 0.1 * ONE, ONE)
# Its rows hand on a state that is partly known exactly, so they go by messages: the slowest ordinary case.
AUTOREGRESSION = Chain(np.array([[0.5, 0.3], [1, 0]]), np.diag([1.0, 0]), np.eye(1, 2), noise=0.0)


def _filterpy(chain: Chain, rows: list[dict[str, Any]]) -> None:
    peer = KalmanFilter(*chain.view.shape[::-1])
    peer.F, peer.Q, peer.H, peer.P = chain.transition, chain.drift, chain.view, PRIOR_VAR * peer.P
    peer.R *= chain.noise
    for row in rows:
        peer.update(row["y"])
        peer.predict()


def one_row(chain: Chain, rounds: int) -> dict[str, float]:
    rows = list(itertools.islice(chain.rows(), TIMED_ROWS))
    stream = ffgc.stream(text=chain.text(), backend="exact")

    def updates() -> None:
        for row in rows:
            stream.update(**row)

    times = best_times({"ffgc": updates, "FilterPy": functools.partial(_filterpy, chain, rows)}, rounds)
    return {name: seconds / len(rows) for name, seconds in times.items()}


def long_run(backend: str, count: int) -> dict[str, Any]:
    """The first and the last tenth of a scalar stream with gaps, against a filter in extended precision."""
    mean, variance, process = np.longdouble(0), np.longdouble(PRIOR_VAR), psutil.Process()
    rows, tenths = SCALAR.rows(GAPS), []
    with ffgc.stream(text=SCALAR.text(), backend=backend, target="cpp") as stream:
        for tenth in range(10):
            sums, size = collections.defaultdict[str, float](float), count // 10
            for row in itertools.islice(rows, size):
                start = time.perf_counter()
                result = stream.update(**row)
                sums["microseconds"] += 1e6 * (time.perf_counter() - start) * (result.row > 0)
                if row["y"] == row["y"]:
                    mean, variance = (
                        mean + (row["y"] - mean) * variance / (variance + 1),
                        variance / (variance + 1),
                    )
                if tenth in (0, 9):
                    belief = result["x"]
                    sums["mean"] += float((belief.mean - mean) ** 2 / variance)
                variance += SCALAR.drift.item()
            found = {
                key: (total / size) ** (1 if key == "microseconds" else 0.5) for key, total in sums.items()
            }
            memory = sum(each.memory_info().rss for each in (process, *process.children()))
            tenths.append(found | {"megabytes": memory / 1e6})
    return {"rows": count, "first": tenths[0], "last": tenths[-1]}
