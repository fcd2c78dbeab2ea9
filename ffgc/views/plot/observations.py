"""The data that can truthfully be laid over a belief: those that observe one scalar and nothing else."""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ffgc.language.factors import Factor, Unrolled, as_matrix
from ffgc.pipeline.answers import Answers
from ffgc.views.plot.series import Panel, Scalar, Series, scalars


class Datum(NamedTuple):
    name: str
    value: float  # In the units of the scalar: (observed - offset) / gain.
    gain: float
    factor: int


def data_name(factor: Factor) -> str:
    return f"data: {factor.observed_as[0]}" if factor.observed_as else "data"


class Observations:
    def __init__(self, answers: Answers) -> None:
        self._queries, self._scalars = answers.queries, scalars(answers)
        self._data: dict[Scalar, list[Datum]] = {}
        self._informed = _informed(answers.plan.model.unrolled)
        found = [
            (number, factor, *reading)
            for number, factor in enumerate(answers.plan.model.unrolled.factors)
            for reading in _readings(factor)
        ]
        rescaled = {data_name(factor) for _, factor, _, _, gain, offset in found if gain != 1 or offset}
        for number, factor, scalar, observed, gain, offset in found:
            name, value = data_name(factor), (observed - offset) / gain
            if np.isfinite(value):
                datum = Datum(f"{name}, rescaled" if name in rescaled else name, value, gain, number)
                self._data.setdefault(scalar, []).append(datum)

    def of(self, row: int) -> list[Datum]:
        """Those that the answer has seen."""
        time = self._queries[row].time
        return [datum for datum in self._data.get(self._scalars[row], []) if datum.factor < time]

    def along(self, series: Series) -> Iterator[tuple[float, Datum]]:
        """Where a series asks about one scalar many times, a datum goes with the first answer to see it."""
        asked: dict[Scalar, list[tuple[int, float]]] = {}
        for row, position in zip(series.rows, series.positions.tolist(), strict=True):
            asked.setdefault(self._scalars[row], []).append((self._queries[row].time, position))
        for scalar, times in asked.items():
            times.sort()
            for datum in self._data.get(scalar, []):
                place = 0 if len(times) == 1 else bisect.bisect_left(times, (datum.factor + 1,))
                if place < len(times):
                    yield times[place][1], datum

    def forecast_start(self, panel: Panel) -> float | None:
        """The last place along a panel's chains that any observation depends on."""
        informed = [
            position
            for series in panel.series
            for row, position in zip(series.rows, series.positions.tolist(), strict=True)
            if self._scalars[row][0] in self._informed
        ]
        return max(informed) if informed and all(series.joined for series in panel.series) else None


def _informed(model: Unrolled) -> set[int]:
    """The variables that some observation depends on. The others are only predicted from these."""
    found: set[int] = set()
    defined: set[int] = set()
    for factor in model.factors:
        # A second factor on a variable is evidence about it, as an observation is.
        if factor.observed is not None or factor.equal or factor.target in defined:
            found.update(factor.variables())
        defined.update(factor.variables())
    for factor in reversed(model.factors):
        if factor.target in found:
            found.update(factor.variables())
    return found


def _readings(factor: Factor) -> Iterator[tuple[Scalar, float, float, float]]:
    """The scalar, the observed value, the gain and the offset of each row that has one term."""
    if factor.observed is None or not factor.terms:
        return
    gains = [(variable, as_matrix(gain, factor.size)) for variable, gain in factor.terms]
    observed = np.broadcast_to(factor.observed, factor.size)
    offsets = np.broadcast_to(0.0 if factor.offset is None else factor.offset, factor.size)
    for row in range(factor.size):
        terms = [
            ((variable, component), gain)
            for variable, matrix in gains
            for component, gain in enumerate(matrix[row].tolist())
            if gain
        ]
        if len(terms) == 1:
            yield terms[0][0], float(observed[row]), terms[0][1], float(offsets[row])
