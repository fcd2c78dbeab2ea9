"""Floating point beside other libraries: the seconds that each takes for a task."""

from typing import Any

from benchmarks import exact, fitting, streams


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    return {
        "tasks": {
            "smoothing a level, 10,000 steps": exact.level(rounds),
            "smoothing 4 states, 1,000 steps": exact.smoothers(exact.tracker(), rounds),
            "a season of 52 weeks, 156 steps": exact.weekly_season(rounds),
            "regression, 2,000 rows, 20 weights": exact.regression(rounds),
            "decoding 200 cells, 5,000 bins": exact.decoder(5000, 0.0, rounds),
            "the same, 200 bins with scattered gaps": exact.decoder(200, 0.02, rounds),
            "fitting the Nile's 2 params": fitting.nile(rounds),
            "fitting an autoregression's 15": fitting.autoregression(rounds),
            "one row of a scalar stream": streams.one_row(streams.SCALAR, rounds),
            "one row that is observed exactly": streams.one_row(streams.AUTOREGRESSION, rounds),
        }
    }
