"""The data that can truthfully be laid over a belief: those that observe one scalar and nothing else."""

import bisect
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ffgc.driver.answers import Answers
from ffgc.driver.loading import Loaded
from ffgc.ir.factors import Factor, Unrolled, as_matrix
from ffgc.views.plot.series import Panel, Scalar, Series, scalars


class Datum(NamedTuple):
    name: str
    value: float  # In the units of the scalar: (observed - offset) / gain.
    gain: float
    factor: int
    column: str | None  # Its own header, where a vector was read from several columns.


class Headers:
    """The names that the user's table has for the model's data."""

    def __init__(self, model: Loaded) -> None:
        tables = model.bindings.declarations.values()
        self._columns = {table.name: table.columns for table in tables}
        self._names = {table.name: table.row or table.column or ", ".join(table.columns) for table in tables}

    def of(self, name: str) -> str:
        return self._names.get(name) or name

    def legend(self, factor: Factor) -> str:
        return f"data: {self.of(factor.observed_as[0])}" if factor.observed_as else "data"

    def column(self, factor: Factor, row: int) -> str | None:
        if not factor.observed_as or not (columns := self._columns.get(factor.observed_as[0])):
            return None
        index = factor.observed_as[1]
        return columns[index[1] if len(index) > 1 else factor.kept[row] if factor.kept else row]


class Observations:
    def __init__(self, answers: Answers) -> None:
        model, headers = answers.plan.model.unrolled, Headers(answers.plan.model)
        self._queries, self._scalars = answers.queries, scalars(answers)
        self._data: dict[Scalar, list[Datum]] = {}
        self._informed = _informed(model)
        found = [
            (number, factor, *reading)
            for number, factor in enumerate(model.factors)
            for reading in _readings(factor)
        ]
        rescaled = {headers.legend(factor) for _, factor, *_, gain, offset in found if gain != 1 or offset}
        for number, factor, row, scalar, observed, gain, offset in found:
            name, value = headers.legend(factor), (observed - offset) / gain
            if np.isfinite(value):
                column = None if name in rescaled else headers.column(factor, row)
                datum = Datum(name + ", rescaled" * (name in rescaled), value, gain, number, column)
                self._data.setdefault(scalar, []).append(datum)

    def column_of(self, rows: Iterable[int]) -> str | None:
        """The header of the one column of a vector that observes these answers."""
        columns = {datum.column for row in rows for datum in self._data.get(self._scalars[row], [])}
        return columns.pop() if len(columns) == 1 else None

    def of(self, row: int) -> list[Datum]:
        """The data that this answer is conditioned on."""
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

    def forecast_start(self, panel: Panel, panels: list[Panel]) -> float | None:
        """The last place that any observation depends on, along this panel's chains and others like them."""
        informed = [
            position
            for other in panels
            if other.ruler == panel.ruler and other.end == panel.end
            for series in other.series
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


def _readings(factor: Factor) -> Iterator[tuple[int, Scalar, float, float, float]]:
    """The number, the scalar, the observed value, the gain and the offset of each row that has one term."""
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
            yield row, terms[0][0], float(observed[row]), terms[0][1], float(offsets[row])
