"""The answers to one row. Labels and arrays are made only if someone asks for them."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.answers import Answers
from ffgc.driver.rows import Marginals
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.inference.approximation import Approximation
from ffgc.ir.factors import Query
from ffgc.ir.rows import Form, Label, Row
from ffgc.streaming.exact import ExactRow

if TYPE_CHECKING:
    from ffgc.spiking import Cost


class Spiked(NamedTuple):
    beliefs: list[Moments]
    errors: list[Array]
    cost: "Cost"
    target: str


class Scalar(NamedTuple):
    """One component of one query."""

    label: Label
    query: int
    component: int


def scalars_of(form: Form) -> list[Scalar]:
    if "scalars" not in form.prepared:
        found: dict[Label, Scalar] = {}
        for number, (query, label) in enumerate(zip(form.model.queries, form.labels, strict=True)):
            length = form.model.variables[query.variable].length if query.component is None else 0
            for component in range(length) or [query.component or 0]:
                name = label.of_component(component) if length else label
                found.setdefault(name, Scalar(name, number, component))
        form.prepared["scalars"] = list(found.values())
    scalars: list[Scalar] = form.prepared["scalars"]
    return scalars


class RowAnswers(Answers):
    """It has no plan. Its log evidence is that of all the rows so far."""

    def __init__(
        self,
        row: Row,
        label: str | None,
        exact: ExactRow,
        spiked: Spiked | None,
        log_evidence: float,
        approximation: Approximation | None = None,
    ) -> None:
        self.row, self.label, self.spiked, self._exact = row, label, spiked, exact
        self.approximation, found = approximation, log_evidence if math.isfinite(log_evidence) else None
        self.approximate_log_evidence, self.log_evidence = (found, None) if approximation else (None, found)
        self.warnings = []
        self.present: dict[str, int] = {}  # For each name, how far ahead of the row the label's index lies.

    @property
    def fit(self) -> None:
        return None

    @cached_property
    def labels(self) -> list[str]:
        return [scalar.label.at(self.row.number) for scalar in scalars_of(self.row.form)]

    @cached_property
    def queries(self) -> list[Query]:
        return [self.row.form.model.queries[scalar.query] for scalar in scalars_of(self.row.form)]

    @cached_property
    def beliefs(self) -> Marginals:  # type: ignore[override]
        return self._marginals(self.spiked.beliefs if self.spiked else self._exact.beliefs)

    @cached_property
    def exact(self) -> Marginals | None:  # type: ignore[override]
        return self._marginals(self._exact.beliefs) if self.spiked else None

    @cached_property
    def estimated_errors(self) -> Array | None:  # type: ignore[override]
        if not self.spiked:
            return None
        rows = [self.spiked.errors[query][component] for _, query, component in scalars_of(self.row.form)]
        return self.beliefs.carry_errors(np.array(rows).reshape(-1, 2))

    @cached_property
    def row_labels(self) -> list[str | None]:
        form, found = self.row.form, []
        for label, query, _ in scalars_of(form):
            name = form.model.variables[form.model.queries[query].variable].name
            found.append(self.label if self.present.get(name, math.nan) == label.offset else None)
        return found

    @property
    def standardised(self) -> list[float | None]:
        """How far each observed component lay from its prediction, in standard deviations."""
        return [value if math.isfinite(value) else None for value in self._exact.innovations]

    @property
    def innovations(self) -> dict[str, float | None]:
        names = [label.at(self.row.number) for label in self.row.form.observations]
        return dict(zip(names, self.standardised, strict=True))

    def _marginals(self, beliefs: list[Moments]) -> Marginals:
        form, means, variances, covariances = self.row.form, [], [], {}
        for _, query, component in scalars_of(form):
            mean, variance = beliefs[query]
            means.append(mean if isinstance(mean, float) else mean.item(component))
            variances.append(variance if isinstance(variance, float) else variance.item(component, component))
        for asked, label, (_, covariance) in zip(form.model.queries, form.labels, beliefs, strict=True):
            if asked.component is None and form.model.variables[asked.variable].length:
                covariances[label.at(self.row.number)] = np.atleast_2d(covariance)
        found, names = (
            Marginals(np.array(means), np.array(variances), covariances),
            form.model.queries.exponentiated,
        )
        return found.exponentiated(self.labels, names) if names else found
