"""The answers of a run, as plain data with one row for each scalar."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ffgc.algebra.moments import Moments
from ffgc.fit.estimates import Fit
from ffgc.language.factors import Array, Query, Unrolled
from ffgc.language.unroll import clashing_answers
from ffgc.pipeline.planning import Plan
from ffgc.pipeline.residuals import Residuals

if TYPE_CHECKING:
    from ffgc.spiking.readout.outcome import Outcome


@dataclass
class Marginals:
    """NaN marks what is unconstrained."""

    means: Array
    variances: Array
    covariances: dict[str, Array]  # Of each vector.


@dataclass(repr=False, eq=False)
class Answers:
    plan: Plan
    labels: list[str]
    queries: list[Query]  # That each row answers.
    beliefs: Marginals
    log_evidence: float | None
    exact: Marginals | None = None  # The same schedule in floating point, beside spiking beliefs.
    estimated_errors: Array | None = None  # Standard errors in two columns; see `errors`.
    outcome: "Outcome | None" = None
    warnings: list[str] = field(default_factory=list)
    restricted_log_evidence: float | None = None  # Only where flat priors leave log_evidence undefined.

    @property
    def fit(self) -> Fit | None:
        return self.plan.model.fit

    @property
    def residuals(self) -> Residuals | None:
        return self.plan.residuals

    @cached_property
    def row_labels(self) -> list[str | None]:
        """The year, date or name of each row, from the data's labels."""
        labels: dict[int, str] = getattr(self.plan.model.unrolled, "labels", {})
        return [labels.get(query.variable) for query in self.queries]

    @property
    def errors(self) -> Array | None:
        """Spiking less exact, in two columns: the mean in standard deviations, the variance relatively."""
        if self.exact is None:
            return None
        variance = np.where(self.exact.variances == 0, np.inf, self.exact.variances)
        mean_errors = (self.beliefs.means - self.exact.means) / np.sqrt(variance)
        return np.column_stack(
            [mean_errors + 0.0, (self.beliefs.variances - self.exact.variances) / variance]
        )


class Rows:
    """One row for each component of each query. A component that is asked for twice has one."""

    def __init__(self, model: Unrolled) -> None:
        self._model = model
        found: dict[str, Query] = {}
        self.places: list[int] = []  # Of each row, among all components of all queried variables.
        start = 0
        for query in model.queries:
            length = model.variables[query.variable].length
            if length and query.component is None:
                named = [(f"{query.label}[{k}]", k) for k in range(length)]
            else:
                named = [(query.label, query.component or 0)]
            for label, component in named:
                if label not in found:
                    found[label] = query
                    self.places.append(start + component)
                elif (found[label].variable, found[label].time) != (query.variable, query.time):
                    raise clashing_answers(label, found[label], query)
            start += length or 1
        self.labels, self.queries = list(found), list(found.values())

    def pick(self, by_query: list[Array]) -> Array:
        return np.concatenate(by_query)[self.places]

    def marginals(self, beliefs: list[Moments]) -> Marginals:
        means: list[float] = []
        variances: list[float] = []
        covariances = {}
        for query, (mean, variance) in zip(self._model.queries, beliefs, strict=True):
            if isinstance(mean, float) and isinstance(variance, float):
                means.append(mean)
                variances.append(variance)
            else:
                means += np.ravel(mean).tolist()
                variances += np.diag(variance).tolist()
            if self._model.variables[query.variable].length and query.component is None:
                covariances[query.label] = np.atleast_2d(variance)
        return Marginals(np.array(means)[self.places], np.array(variances)[self.places], covariances)
