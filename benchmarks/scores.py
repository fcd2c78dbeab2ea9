"""Errors against the exact answers."""

from collections.abc import Iterable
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
