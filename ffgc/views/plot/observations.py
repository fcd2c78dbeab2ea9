"""The data that can truthfully be laid over a belief: those that observe one scalar and nothing else."""

import bisect
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ffgc.driver.answers import Answers
from ffgc.driver.loading import Loaded
from ffgc.ir.expressions import Expr
from ffgc.ir.factors import Factor, Unrolled
from ffgc.ir.model import IR
from ffgc.views.plot.predictors import Predictor, find_predictors, terms_by_row
from ffgc.views.plot.series import Panel, Scalar, Series, is_lognormal, scalars

_FEWEST_DATA = 3
_UNSEEN = 1e-3  # As a fraction of the least difference between two data.


class Datum(NamedTuple):
    name: str
    value: float  # In the units of the scalar: (observed - offset) / gain.
    gain: float
    factor: int
    column: str | None  # Its own header, where a vector was read from several columns.
    exp_name: str  # The name of exp of the value.
    wild: bool = False  # Whether a heavy tail has explained it away, so that it does not set the scale.

    @np.errstate(over="ignore")
    def exponentiated(self) -> "Datum":
        return self._replace(name=self.exp_name, value=float(np.exp(self.value)))


class _Count(NamedTuple):
    """A count whose rate is exposure · exp(scalar)."""

    number: int
    factor: Factor
    scalar: Scalar
    value: float
    exposure: float


class Headers:
    """The names that the user's table has for the model's data."""

    def __init__(self, model: Loaded) -> None:
        tables = model.bindings.declarations.values()
        self._columns = {table.name: table.columns for table in tables}
        self._names = {table.name: table.title for table in tables}
        observed = ((block.span, block.observed) for block in model.ir.blocks if block.observed)
        self._logs = {span: _logarithm_of(left, model.ir) for span, left in observed}

    def of(self, name: str) -> str:
        return self._names.get(name) or name

    def columns(self, name: str) -> Sequence[str]:
        """The headers of a vector that was read from several columns."""
        return self._columns.get(name) or ()

    def left(self, factor: Factor) -> str | None:
        """What a factor observes, if that is data or their logarithm."""
        if factor.observed_as:
            return self.of(factor.observed_as[0])
        return (name := self._logs.get(factor.span)) and f"log({self.of(name)})"

    def legend(self, factor: Factor) -> str:
        return f"data: {left}" if (left := self.left(factor)) else "data"

    def exp_legend(self, factor: Factor) -> str:
        """For exp of what a factor observes."""
        if name := self._logs.get(factor.span):
            return f"data: {self.of(name)}"
        return f"data: exp({left})" if (left := self.left(factor)) else "data"

    def column(self, factor: Factor, row: int) -> str | None:
        if not factor.observed_as or not (columns := self._columns.get(factor.observed_as[0])):
            return None
        index = factor.observed_as[1]
        return columns[index[1] if len(index) > 1 else factor.kept[row] if factor.kept else row]


class Observations:
    def __init__(self, answers: Answers) -> None:
        model, headers = answers.plan.model.unrolled, Headers(answers.plan.model)
        self._queries, self._scalars = answers.queries, scalars(answers)
        self._answers = answers
        self._data: dict[Scalar, list[Datum]] = {}
        self._informed = _informed(model)
        self.predictors = find_predictors(answers)
        # Of the factors that are not linear-Gaussian, only these read their terms in the terms' own units.
        direct = {
            number: (float(value), bool(wild))
            for own in self.predictors
            if own.is_direct
            for number, value, wild in zip(own.numbers.tolist(), own.data(), own.wild(), strict=True)
        }
        found = [
            (number, factor, *reading)
            for number, factor in enumerate(model.factors)
            if is_linear(factor) or number in direct
            for reading in _readings(factor)
        ]
        self._read = {number for number, *_ in found}
        rescaled = {headers.legend(factor) for _, factor, *_, gain, offset in found if gain != 1 or offset}
        for number, factor, row, scalar, observed, gain, offset in found:
            observed, wild = direct.get(number, (observed, False))
            name, value = headers.legend(factor), (observed - offset) / gain
            if np.isfinite(value):
                column = None if name in rescaled else headers.column(factor, row)
                note = ", rescaled" * (name in rescaled)
                note += ", on the nearest turn" * bool(
                    factor.likelihood and factor.likelihood.family.periodic
                )
                datum = Datum(
                    name + note, value, gain, number, column, headers.exp_legend(factor) + note, wild
                )
                self._data.setdefault(scalar, []).append(datum)
        self._counts: dict[Scalar, list[Datum]] = {}  # In the units of exp of the scalar.
        if self.predictors:
            self._place_counts(headers)

    def _place_counts(self, headers: Headers) -> None:
        """Counts lie over their rate, if the answers give the rate of every count under that name."""
        latest: dict[Scalar, int] = {}
        for row, (scalar, query) in enumerate(zip(self._scalars, self._queries, strict=True)):
            if is_lognormal(self._answers, row):
                latest[scalar] = max(query.time, latest.get(scalar, 0))
        named: dict[str, list[_Count | None]] = {}
        for own in self.predictors if latest else ():
            named.setdefault(headers.legend(own.factors[0]), []).extend(_counts(own))
        for name, every in named.items():
            counts = [own for own in every if own and own.number < latest.get(own.scalar, 0)]
            if len(counts) < len(every):
                continue
            name += ", rescaled" * any(own.exposure != 1 for own in counts)
            for number, factor, scalar, value, exposure in counts:
                self._read.add(number)
                if exposure > 0:
                    datum = Datum(name, value / exposure, 1.0, number, headers.column(factor, 0), name)
                    self._counts.setdefault(scalar, []).append(datum)

    def reads(self, factor: int) -> bool:
        """Whether the factor with this number observes one scalar directly, or counts at a reported rate."""
        return factor in self._read

    def column_of(self, rows: Iterable[int]) -> str | None:
        """The header of the one column of a vector that observes these answers."""
        columns = {datum.column for row in rows for datum in self._in_units(row, self._scalars[row])}
        return columns.pop() if len(columns) == 1 else None

    def of(self, row: int) -> list[Datum]:
        """The data that this answer is conditioned on."""
        time = self._queries[row].time
        return [datum for datum in self._in_units(row, self._scalars[row]) if datum.factor < time]

    def along(self, series: Series) -> Iterator[tuple[float, Datum]]:
        """Where a series asks about one scalar many times, a datum goes with the first answer to see it."""
        asked: dict[Scalar, list[tuple[int, float]]] = {}
        for row, position in zip(series.rows, series.positions.tolist(), strict=True):
            asked.setdefault(self._scalars[row], []).append((self._queries[row].time, position))
        for scalar, times in asked.items():
            times.sort()
            for datum in self._in_units(series.rows[0], scalar):
                place = 0 if len(times) == 1 else bisect.bisect_left(times, (datum.factor + 1,))
                if place < len(times):
                    yield times[place][1], datum

    def are_the_answers(self) -> bool:
        """Whether every belief that is observed lies on its data, and is far sharper than they vary."""
        beliefs = self._answers.exact or self._answers.beliefs
        readings: dict[tuple[str, str | None], list[tuple[int, float]]] = {}
        for row in {scalar: row for row, scalar in enumerate(self._scalars)}.values():
            for datum in self.of(row):
                readings.setdefault((datum.name, datum.column), []).append((row, datum.value))
        for pairs in readings.values():
            rows, values = map(np.array, zip(*pairs, strict=True))
            misses = np.abs(beliefs.means[rows] - values) + np.sqrt(np.maximum(beliefs.variances[rows], 0))
            nearest = min(np.diff(np.unique(values)), default=0.0)
            if not misses.max() <= _UNSEEN * nearest + 1e-14 * np.abs(values).max():
                return False
        return sum(map(len, readings.values())) >= _FEWEST_DATA

    def _in_units(self, row: int, scalar: Scalar) -> list[Datum]:
        """The data on a scalar, in the units of the answer in this row."""
        found = self._data.get(scalar, [])
        if not is_lognormal(self._answers, row):
            return found
        found = [*map(Datum.exponentiated, found), *self._counts.get(scalar, [])]
        return [datum for datum in found if np.isfinite(datum.value)]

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


def is_linear(factor: Factor) -> bool:
    return factor.function is None and factor.likelihood is None


def _logarithm_of(left: Expr, model: IR) -> str | None:
    """The name of the data, if an observed value is their logarithm and nothing more."""
    while left.operation in ("choose", "lanes", "same"):
        left = left.operands[0]
    names = [name for name in left.depends if name in model.data]
    if left.operation != "log" or len(names) != 1:
        return None
    values = left.operands[0].value
    return names[0] if np.isin(values[~np.isnan(values)], model.data[names[0]]).all() else None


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


def _counts(predictor: Predictor) -> Iterator[_Count | None]:
    """None stands for data that are not such counts."""
    if (exposures := predictor.exposures()) is None:
        yield None
        return
    for number, factor, exposure in zip(
        predictor.numbers.tolist(), predictor.factors, exposures, strict=True
    ):
        match list(_readings(factor)):
            case [(_, scalar, value, 1.0, offset)]:
                with np.errstate(over="ignore"):
                    exposure = float(exposure * np.exp(offset))
                yield _Count(number, factor, scalar, value, exposure)
            case _:
                yield None


def _readings(factor: Factor) -> Iterator[tuple[int, Scalar, float, float, float]]:
    """The number, the scalar, the observed value, the gain and the offset of each row that has one term."""
    if factor.observed is None or not factor.terms:
        return
    observed = np.broadcast_to(factor.observed, factor.size)
    offsets = np.broadcast_to(0.0 if factor.offset is None else factor.offset, factor.size)
    for row, terms in enumerate(terms_by_row(factor)):
        if len(terms) == 1:
            yield row, terms[0][0], float(observed[row]), terms[0][1], float(offsets[row])
