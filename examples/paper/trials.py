"""Running one model on both presets over many seeds."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import ffgc

Array = NDArray[np.float64]
ROOT = Path(__file__).parents[2]
PRESETS = ("paper", "tuned")


class Normal(NamedTuple):
    mean: float
    variance: float

    def __format__(self, form: str) -> str:
        return f"N({self.mean:{form or 'g'}}, {self.variance:{form or 'g'}})".replace("-", "−")

    def __str__(self) -> str:
        return format(self)


@dataclass
class Trials:
    """The runs of one preset that gave answers, and the errors that ended the others."""

    results: list[ffgc.Result]
    failures: list[ffgc.FFGError]

    def means(self, label: str) -> Array:
        return np.array([result[label].mean for result in self.results])

    def variances(self, label: str) -> Array:
        return np.array([result[label].variance for result in self.results])

    def mean_errors(self, labels: Iterable[str] | None = None) -> Array:
        """In exact standard deviations, with a row for each run. The default is every belief."""
        return self._column("mean_error", labels)

    def variance_errors(self, labels: Iterable[str] | None = None) -> Array:
        """Relative, with a row for each run."""
        return self._column("variance_error", labels)

    def _column(self, name: str, labels: Iterable[str] | None) -> Array:
        rows = slice(None) if labels is None else list(labels)
        return np.array([result.to_dataframe().loc[rows, name] for result in self.results])


def run_presets(model: ffgc.Model, seeds: int, schedule: str = "tree") -> dict[str, Trials]:
    found = {preset: Trials([], []) for preset in PRESETS}
    for preset, trials in found.items():
        for seed in range(seeds):
            compiled = ffgc.compile(model, preset=preset, kernel="folded", schedule=schedule, seed=seed)
            try:
                trials.results.append(compiled.run())
            except ffgc.FFGError as error:
                trials.failures.append(error)
    return found


def run_exactly(model: ffgc.Model, schedule: str = "tree") -> ffgc.Result:
    return ffgc.compile(model, backend="exact", schedule=schedule).run()
