"""The answers of a run, as plain data with one row for each scalar."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ffgc.algebra.moments import Moments
from ffgc.fit.estimates import Fit
from ffgc.kalman.backward import Beliefs
from ffgc.language.factors import Array, Query, Unrolled
from ffgc.language.unroll import clashing_answers
from ffgc.pipeline.exact import pack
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
    log_evidence_note: str | None = None  # Why log_evidence is undefined.

    @property
    def fit(self) -> Fit | None:
        return self.plan.model.fit

    @property
    def residuals(self) -> Residuals:
        return self.plan.residuals

    @cached_property
    def row_labels(self) -> list[str | None]:
        """The year, date or name of each row, from the data's labels."""
        model = self.plan.model.unrolled
        found = [model.labels.get(query.variable) for query in self.queries]
        for row, query in enumerate(self.queries if model.component_labels else ()):
            if labels := model.component_labels.get(query.variable):
                component = query.component
                if component is None:
                    component = int(self.labels[row][len(query.label) + 1 : -1])
                found[row] = ", ".join(filter(None, (found[row], labels[component]))) or None
        return found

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
        self.labels: list[str] = []
        self.queries: list[Query] = []
        self.places: list[int] = []  # Of each row, among all components of all queried variables.
        start = 0
        for query in model.queries:
            length, label = model.variables[query.variable].length, query.label
            if length and query.component is None:
                self.labels += [label + suffix for suffix in _suffixes(length)]
                self.queries += [query] * length
                self.places += range(start, start + length)
            else:
                self.labels.append(label)
                self.queries.append(query)
                self.places.append(start + (query.component or 0))
            start += length or 1
        if len(set(self.labels)) < len(self.labels):
            self._drop_repeats()

    def _drop_repeats(self) -> None:
        first: dict[str, int] = {}
        for row, (label, query) in enumerate(zip(self.labels, self.queries, strict=True)):
            earlier = self.queries[first.setdefault(label, row)]
            if (earlier.variable, earlier.time) != (query.variable, query.time):
                raise clashing_answers(label, earlier, query)
        self.labels, self.queries = list(first), [self.queries[row] for row in first.values()]
        self.places = [self.places[row] for row in first.values()]

    def pick(self, by_query: list[Array]) -> Array:
        return np.concatenate(by_query)[self.places]

    def marginals(self, beliefs: list[Moments]) -> Marginals:
        return self.select(pack(self._model, beliefs))

    def select(self, beliefs: Beliefs) -> Marginals:
        queries, places = self._model.queries, np.array(self.places, dtype=int)
        covariances = {
            queries[number].label: beliefs.covariances[number]
            for number in sorted(beliefs.covariances)
            if queries[number].component is None
        }
        return Marginals(beliefs.means[places], beliefs.variances[places], covariances)


@lru_cache(maxsize=16)
def _suffixes(length: int) -> list[str]:
    return [f"[{component}]" for component in range(length)]
