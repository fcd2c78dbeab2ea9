"""Streams: the time for one row beside FilterPy and a batch run, and what happens over very many rows."""

import collections
import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import psutil
from filterpy.kalman import KalmanFilter

import ffgc
from benchmarks.speed import best_times
from ffgc.arrays import Array

PRIOR_VAR, GAPS = 100.0, 0.1
TIMED_ROWS, SPIKING_ROWS = 3000, 300
LONG = {"exact": 1_000_000, "snn": 100_000}


class Chain(NamedTuple):
    """x[t+1] ~ N(transition @ x[t], drift) and y[t] ~ N(view @ x[t], noise * I), or with variance r[t]."""

    transition: Array
    drift: Array
    view: Array
    varying: bool = False
    noise: float = 1.0

    def text(self) -> str:
        size, seen = self.view.shape[::-1]
        a, q, h, prior, noise = (
            m.item() if size == 1 else m.tolist()
            for m in (*self[:3], np.eye(size), self.noise * np.eye(seen))
        )
        times, zero = ("*", "0") if size == 1 else ("@", f"zeros({size})")
        return f"""data y[T]\n{"data r[T]" * self.varying}
            x[0] ~ N({zero}, {PRIOR_VAR} * {prior})
            for t in range(T) {{
                y[t] ~ N({h} {times} x[t], {"r[t]" if self.varying else noise})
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
                r = random.uniform(0.5, 2) if self.varying else self.noise
                y = self.view @ state + random.normal(0, r**0.5, len(self.view))
                y += np.nan if random.random() < gaps else 0.0
                yield {"y": y.item() if len(root) == 1 else y} | ({"r": r} if self.varying else {})
                state = self.transition @ state + shock


ONE = np.eye(1)
SCALAR = Chain(ONE, 0.1 * ONE, ONE)
CHAINS = {
    "scalar": SCALAR,
    "4 states": Chain(
        np.eye(4) + np.eye(4, k=2), np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2)) / 20, np.eye(2, 4)
    ),
    "scalar, with each row's variance from a column": SCALAR._replace(varying=True),
}


def _updates(stream: ffgc.Stream, rows: list[dict[str, Any]], read: bool = False) -> None:
    for row in rows:
        result = stream.update(**row)
        if read:
            result["x"]


def _filterpy(chain: Chain, rows: list[dict[str, Any]]) -> None:
    peer = KalmanFilter(*chain.view.shape[::-1])
    peer.F, peer.Q, peer.H, peer.P = chain.transition, chain.drift, chain.view, PRIOR_VAR * peer.P
    peer.R *= chain.noise
    for row in rows:
        peer.update(row["y"], row.get("r"))
        peer.predict()


def _microseconds(work: dict[str, Callable[[], object]], rounds: int, rows: int) -> dict[str, float]:
    return {name: 1e6 * seconds / rows for name, seconds in best_times(work, rounds).items()}


def exact_rows(chain: Chain, rounds: int) -> dict[str, float]:
    rows, stream = (
        list(itertools.islice(chain.rows(), TIMED_ROWS)),
        ffgc.stream(text=chain.text(), backend="exact"),
    )
    work: dict[str, Callable[[], object]] = {
        "filterpy": functools.partial(_filterpy, chain, rows),
        "update": functools.partial(_updates, stream, rows),
        "read": functools.partial(_updates, stream, rows, True),
    }
    return _microseconds(work, max(rounds, 5), len(rows))


def spiking_rows(chain: Chain, gaps: float, rounds: int) -> dict[str, float]:
    rows = list(itertools.islice(chain.rows(gaps), SPIKING_ROWS))
    data = {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def streamed() -> None:
        with ffgc.stream(text=chain.text(), target="cpp") as stream:
            _updates(stream, rows)

    work: dict[str, Callable[[], object]] = {
        "batch": lambda: ffgc.compile(ffgc.parse(chain.text(), data), target="cpp").run(),
        "stream": streamed,
    }
    best_times(work, 1)  # Builds the C++.
    return _microseconds(work, rounds, len(rows))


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
                    sums["variance"] += float(belief.variance / variance - 1) ** 2
                    sums["estimate"] += belief.estimated_error.mean**2 if belief.estimated_error else 0.0
                variance += SCALAR.drift.item()
            found = {
                key: (total / size) ** (1 if key == "microseconds" else 0.5) for key, total in sums.items()
            }
            memory = sum(each.memory_info().rss for each in (process, *process.children()))
            tenths.append(found | {"megabytes": memory / 1e6})
    return {"rows": count, "first": tenths[0], "last": tenths[-1]}


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    spiking = {name: (chain, 0.0) for name, chain in CHAINS.items()} | {
        "4 states, with gaps": (CHAINS["4 states"], GAPS)
    }
    known = Chain(np.array([[0.5, 0.3], [1, 0]]), np.diag([1.0, 0]), np.eye(1, 2), noise=0.0)
    exact = CHAINS | {
        "4 states, observed exactly": CHAINS["4 states"]._replace(noise=0.0),
        "AR(2) observed exactly, by messages": known,
    }
    return {
        "exact": {name: exact_rows(chain, rounds) for name, chain in exact.items()},
        "spikes": {name: spiking_rows(*case, rounds) for name, case in spiking.items()},
        "long": {backend: long_run(backend, count) for backend, count in LONG.items()},
        "sizes": {"exact": TIMED_ROWS, "spikes": SPIKING_ROWS},
    }
