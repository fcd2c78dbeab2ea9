"""Sorting counts, outcomes and nonlinear readings into panels that show them against their fitted values."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ffgc.arrays import Array, Index, Ints, Mask
from ffgc.driver.answers import Answers
from ffgc.driver.residuals import observed_label
from ffgc.ir.factors import indexed
from ffgc.views.plot.observations import Headers, Observations
from ffgc.views.plot.predictors import Predictor
from ffgc.views.plot.regressions import Curve, curves_along
from ffgc.views.plot.series import Band, Ruler, chains, choose_ruler

_MOST_COLUMNS, _FEWEST_POINTS = 3, 3
_WORDS = {"p": "probability", "mean": "value"}


@dataclass
class Fitted:
    """Data at `x`, and the parameter that they are compared with at `grid`."""

    along: Literal["index", "covariate", "fit"]  # Along the fit, x is the fitted value itself.
    response: str
    quantity: str  # The parameter, in words.
    data: str
    x: Array
    y: Array
    wild: Mask  # The data that do not set the scale.
    grid: Array
    floating: Band
    spiking: Band | None
    joined: bool = False
    ruler: Ruler = field(default_factory=Ruler)

    def only(self, chosen: Ints) -> "Fitted":
        """Some of the data in a new order, while each still has its own fitted value."""
        x, spiking = self.x[chosen], self.spiking and self.spiking.only(chosen)
        own = replace(self, x=x, y=self.y[chosen], wild=self.wild[chosen], grid=x)
        return replace(own, floating=self.floating.only(chosen), spiking=spiking)


def find_fitted(answers: Answers, data: Observations) -> list[Fitted]:
    """The panels of each name of data. Readings that lie over a belief need none, except in a regression."""
    groups: dict[object, list[Predictor]] = {}
    for predictor in data.predictors:
        source = predictor.block.observed_as or predictor.block.worked_from
        family = predictor.block.likelihood and predictor.block.likelihood.name
        key = source[0] if source else predictor.block.span, family, predictor.parameter, predictor.is_direct
        groups.setdefault(key, []).append(predictor)
    found, in_chains = [], chains(answers.plan.model.unrolled) if groups else set()
    for predictors in groups.values():
        panels = _Group(answers, predictors, in_chains).panels()
        overlaid = all(data.reads(number) for own in predictors for number in own.numbers.tolist())
        found += [panel for panel in panels if panel.along == "covariate" or not overlaid]
    return found


class _Group:
    """The predictors of one name of data, end to end."""

    def __init__(self, answers: Answers, predictors: list[Predictor], in_chains: set[str]) -> None:
        self._answers, self._predictors, self._model = answers, predictors, answers.plan.model.ir
        self._headers = Headers(answers.plan.model)
        self._factors = [factor for own in predictors for factor in own.factors]
        self._rows = [row % own.block.size for own in predictors for row in range(len(own.factors))]
        self._indices = [index for own in predictors for index in own.indices]
        first = self._factors[0]
        self._name = source[0] if (source := first.observed_as or first.worked_from) else ""
        variables = {variable for factor in self._factors for variable in factor.variables()}
        self._in_chain = any(self._model.variables.names[variable] in in_chains for variable in variables)
        # As in a regression, where the data share a few weights.
        self._static = not self._in_chain and len(variables) <= max(len(f.variables()) for f in self._factors)

    def panels(self) -> list[Fitted]:
        every, columns = self._all_data(), dict[Index, list[int]]()
        for place, index in enumerate(self._indices):
            columns.setdefault(index[1:], []).append(place)
        if len(columns) == 1:
            every = self._of_column(every, min(columns))
            return [self._regression(every) or self._along_index(every, list(range(len(every.y))))]
        if not self._in_chain and not self._static:  # Groups, such as pupils in schools.
            return [self._along_index(every, list(range(len(every.y))), joined=False)]
        shown = sorted(columns) if len(columns) <= _MOST_COLUMNS else [min(columns)]
        found = [self._along_index(self._of_column(every, key), columns[key]) for key in shown]
        pooled = replace(every, response=f"{every.response}, all {len(columns):,} columns")
        return found if len(shown) == len(columns) else [*found, self._along_fit(pooled)]

    def _all_data(self) -> Fitted:
        predictors, first = self._predictors, self._predictors[0]
        floating, spiking = _chained([own.band(own.floating) for own in predictors]), None
        if len(bands := [own.band(own.spiking) for own in predictors if own.spiking is not None]) == len(
            predictors
        ):
            spiking = _chained(bands)
        y = np.concatenate([own.data() for own in predictors])
        wild, x = np.concatenate([own.wild() for own in predictors]), np.zeros(len(y))
        name = self._headers.left(first.factors[0]) or "observed"
        if self._headers.columns(self._name) and first.factors[0].observed_as:
            name = self._name
        response = self._response(name)
        legend = f"data: {response}{', on the nearest turn' * self._turns}" if self._name else "data"
        quantity = _WORDS.get(first.parameter, first.parameter)
        return Fitted("index", response, quantity, legend, x, y, wild, x, floating, spiking)

    @property
    def _turns(self) -> bool:
        return self._predictors[0].parameter == "mean" and self._predictors[0].given("period") is not None

    def _response(self, name: str) -> str:
        first = self._predictors[0]
        if first.parameter in ("sd", "scale"):
            return (
                f"|{name} − mean|"
                if np.any([np.any(p.given("mean")) for p in self._predictors])
                else f"|{name}|"
            )
        return name if first.given("n") is None else f"{name} / n"

    def _of_column(self, every: Fitted, column: Index) -> Fitted:
        if not column:
            return every
        name, headers = indexed(f"{self._name or 'observed'}[·]", column), self._headers.columns(self._name)
        return replace(every, response=self._response(f"{name} ({headers[column[0]]})" if headers else name))

    def _along_index(self, every: Fitted, places: list[int], joined: bool = True) -> Fitted:
        own = [self._indices[place] for place in places]
        indices = [index[0] for index in own] if all(own) else list(range(len(own)))
        labels = [observed_label(self._model, self._factors[place], self._rows[place]) for place in places]
        joined = joined and len(set(indices)) == len(indices) >= _FEWEST_POINTS
        joined = joined and (self._in_chain or self._static)
        column = self._model.label_columns.get(self._name)
        ruler = choose_ruler(list(zip(indices, labels, strict=True)), column, joined)
        if len(set(indices)) == 1:
            name = self._name and indexed(self._name, own[0][:1])
            ruler = Ruler("", {indices[0]: labels[0] or name or f"line {self._factors[0].span.line}"})
        order = np.argsort(indices, kind="stable")
        found = every.only(np.array(places)[order])
        steps, x = np.diff(np.sort(indices)), ruler.place(np.sort(indices).astype(float))
        found = replace(found, x=x, grid=x, joined=joined, ruler=ruler)
        return _broken(self._unwrapped(found), np.flatnonzero(steps > steps.min()) + 1) if joined else found

    def _unwrapped(self, found: Fitted) -> Fitted:
        """Angles that go on round, and do not jump where atan2 does."""
        if not self._turns or (period := self._predictors[0].given("period")) is None:
            return found
        means = np.nan_to_num(found.floating.means)
        turns = np.unwrap(means, period=period[0]) - means
        floating, spiking = (
            b and Band(*(part + turns for part in b)) for b in (found.floating, found.spiking)
        )
        assert floating is not None
        return replace(found, y=found.y + turns, floating=floating, spiking=spiking)

    def _along_fit(self, every: Fitted) -> Fitted:
        x = (every.spiking or every.floating).means
        found = replace(every, along="fit", x=x, ruler=Ruler(f"fitted {every.quantity}"))
        return found.only(np.argsort(x, kind="stable"))

    def _regression(self, every: Fitted) -> Fitted | None:
        """Along the one covariate, or along the fit if there are several."""
        if not self._static or len(every.y) < _FEWEST_POINTS or not (covariates := self._covariates()):
            return None
        for name, x in covariates.items():
            if smooth := self._smooth(replace(every, along="covariate", x=x, ruler=Ruler(name))):
                return smooth
        if len(covariates) > 1:
            return self._along_fit(every)
        ((name, x),) = covariates.items()
        found = replace(every, along="covariate", x=x, ruler=Ruler(name)).only(np.argsort(x, kind="stable"))
        # A line needs one fitted value at each place, which a running estimate or an exposure would not give.
        settled = self._model.queries.inferred > 0 and self._has_one_link()
        return replace(found, joined=settled and len(np.unique(x)) >= _FEWEST_POINTS)

    def _covariates(self) -> dict[str, Array]:
        """The columns of data that the predictor reads, and that vary."""
        blocks = [own.block for own in self._predictors]
        parts = [term.gain for block in blocks for term in block.reads]
        parts += [block.offset for block in blocks if block.offset]
        parts += [known for block in blocks if block.curve for known in block.curve.function.knowns]
        if not all(self._indices):
            return {}
        rows, found = np.array([index[0] for index in self._indices]), {}
        for name in sorted({name for part in parts for name in part.depends} & self._model.data.keys()):
            values, headers = np.asarray(self._model.data[name]), self._headers.columns(name)
            if values.ndim in (1, 2) and len(values) > rows.max():
                for k, column in enumerate(values[rows].reshape(len(rows), -1).T):
                    own = headers[k] if headers else indexed(f"{name}[·]", (k,))
                    if np.ptp(column) > 0:
                        found[own if values.ndim == 2 else self._headers.of(name)] = column
        return found

    def _has_one_link(self) -> bool:
        """Whether the parameter is the same function of the predictor for every datum."""
        middle = self._predictors[0].floating[:1]
        ends = [own.band(middle.repeat(len(own.factors), axis=0)).high for own in self._predictors]
        return bool(np.ptp(np.concatenate(ends)) == 0)

    def _smooth(self, found: Fitted) -> Fitted | None:
        """The curve between the data too, where the predictor is a polynomial in x."""
        first = self._predictors[0]
        if any(own.block.curve for own in self._predictors) or not self._has_one_link():
            return None
        if not (curves := curves_along(self._answers, self._factors, found.x)):
            return None
        grid, own, exact = curves

        def band(curve: Curve) -> Band:
            deviations = np.full(len(grid), np.nan) if curve.deviations is None else curve.deviations
            return first.band(np.column_stack([curve.means, deviations]), np.zeros(len(grid), np.intp))

        return replace(
            found, grid=grid, floating=band(exact or own), spiking=band(own) if exact else None, joined=True
        )


def _chained(bands: list[Band]) -> Band:
    return Band(*map(np.concatenate, zip(*bands, strict=True)))


def _broken(found: Fitted, gaps: Ints) -> Fitted:
    """With no line across the rows that have no datum, since nothing was fitted there."""

    def broken(band: Band) -> Band:
        return Band(*(np.insert(part, gaps, np.nan) for part in band))

    grid = np.insert(found.grid, gaps, found.grid[gaps])
    return replace(
        found, grid=grid, floating=broken(found.floating), spiking=found.spiking and broken(found.spiking)
    )
