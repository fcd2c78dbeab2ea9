"""The answers of a run, as plain data with one row for each scalar."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.planning import Plan
from ffgc.driver.residuals import Residuals
from ffgc.driver.rows import Marginals, Rows
from ffgc.inference.approximation import Approximation
from ffgc.inference.estimation.estimates import Fit
from ffgc.ir.factors import Query

if TYPE_CHECKING:
    from ffgc.spiking import Outcome


@dataclass(repr=False, eq=False)
class Answers:
    plan: Plan
    rows: Rows
    beliefs: Marginals
    log_evidence: float | None
    exact: Marginals | None = None  # The same schedule in floating point, beside spiking beliefs.
    estimated_errors: Array | None = None  # Standard errors in two columns; see `errors`.
    outcome: "Outcome | None" = None
    warnings: list[str] = field(default_factory=list)
    restricted_log_evidence: float | None = None  # Only where flat priors leave log_evidence undefined.
    log_evidence_note: str | None = None  # Why log_evidence is undefined.
    rounding: Array | float = 0.0  # An exact variance below this says no more than that it is about 0.
    approximation: Approximation | None = None  # Set if the model is not linear-Gaussian.
    approximate_log_evidence: float | None = None  # It is restricted, if any prior is flat.

    @cached_property
    def labels(self) -> list[str]:
        """The name of each row."""
        return self.rows.labels

    @cached_property
    def queries(self) -> list[Query]:
        """That each row answers."""
        return self.rows.queries

    @property
    def fit(self) -> Fit | None:
        return self.plan.model.fit

    @property
    def residuals(self) -> Residuals:
        return self.plan.residuals

    @cached_property
    def row_labels(self) -> list[str | None]:
        """The year, date or name of each row, from the data's labels."""
        model = self.plan.model.ir
        if not model.labels and not model.component_labels:
            return [None] * len(self.beliefs.means)
        found = [model.labels.get(query.variable) for query in self.queries]
        for row, query in enumerate(self.queries if model.component_labels else ()):
            if labels := model.component_labels.get(query.variable):
                own = labels[self.rows.components[row]]
                found[row] = ", ".join(filter(None, (found[row], own))) or None
        return found

    @property
    def errors(self) -> Array | None:
        """Spiking less exact, in two columns: the mean in standard deviations, the variance relatively."""
        if self.exact is None:
            return None
        exact = self.exact.variances
        variance = np.where(exact == 0, np.inf, np.maximum(exact, self.rounding))
        mean_errors = (self.beliefs.means - self.exact.means) / np.sqrt(variance)
        return np.column_stack([mean_errors + 0.0, (self.beliefs.variances - exact) / variance])
