"""The scores of a run: its errors against the exact answers, and its time."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import ffgc


class Score(NamedTuple):
    """Of means, in posterior standard deviations, and of variances, relatively."""

    mean: float
    variance: float

    @property
    def both(self) -> float:
        return float(np.hypot(*self) / np.sqrt(2))


def errors(results: Iterable[ffgc.Result], prefix: str = "") -> Any:
    """A row for each belief. The prefix "estimated_" gives the runs' own estimates instead."""
    columns = [f"{prefix}mean_error", f"{prefix}variance_error"]
    return np.concatenate([result.to_dataframe()[columns].to_numpy() for result in results])


def rms(rows: Any) -> Score:
    return Score(*np.sqrt(np.mean(np.square(rows), axis=0)).tolist())


def worst(rows: Any) -> Score:
    return Score(*np.abs(rows).max(axis=0).tolist())


def ratios_at_equal_error(ours: Sequence[Sequence[float]], theirs: Sequence[Sequence[float]]) -> Any:
    """Each point is an error and then its costs. The result has a list of ours ÷ theirs for each cost.

    Their costs are interpolated on logarithmic axes, and our errors outside theirs are left out.
    """
    known, *costs = np.log(sorted(theirs)).T
    error, *spent = np.log([point for point in ours if known[0] <= np.log(point[0]) <= known[-1]]).T
    return np.exp(np.subtract(spent, [np.interp(error, known, cost) for cost in costs])).tolist()


def best_times(work: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """What is compared runs in turns, and each keeps its best round."""
    best = dict.fromkeys(work, float("inf"))
    for _ in range(rounds):
        for name, call in work.items():
            start = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - start)
    return best
