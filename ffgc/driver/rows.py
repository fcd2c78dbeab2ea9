"""From the beliefs in queries to a table with one row for each scalar."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ffgc.arrays import Array, Index, Mask, runs
from ffgc.inference.beliefs import Beliefs
from ffgc.ir.factors import Query
from ffgc.ir.model import IR, clashing_answers


@dataclass
class Marginals:
    """NaN marks what is unconstrained."""

    means: Array
    variances: Array
    covariances: dict[str, Array]  # Of each vector.
    gaussian: "Marginals | None" = None  # If any row is exp of a variable: the beliefs before that was taken.
    lognormal: Mask | None = None  # And which rows those are.

    @np.errstate(all="ignore")
    def exponentiated(self, labels: list[str], names: frozenset[str]) -> "Marginals":
        """With the moments of exp(x) in the rows that have one of these names. Overflow gives NaN."""
        chosen = np.array([label.partition("[")[0] in names for label in labels], bool)
        means, variances = self.means.copy(), self.variances.copy()
        means[chosen] = np.exp(means[chosen] + variances[chosen] / 2)
        variances[chosen] = means[chosen] ** 2 * np.expm1(variances[chosen])
        lost = chosen & ~np.isfinite(variances)
        means[lost] = variances[lost] = np.nan
        covariances, rows = dict(self.covariances), {label: row for row, label in enumerate(labels)}
        for label, matrix in self.covariances.items():
            if label.partition("[")[0] in names:
                own = means[[rows[f"{label}[{k}]"] for k in range(len(matrix))]]
                covariances[label] = np.outer(own, own) * np.expm1(matrix)
        return Marginals(means, variances, covariances, self, chosen)

    @np.errstate(all="ignore")
    def carry_errors(self, errors: Array) -> Array:
        """From the standard errors of the Gaussian beliefs, those of these; see `Answers.errors`."""
        if self.gaussian is None or self.lognormal is None:
            return errors
        variance, (of_mean, of_variance) = self.gaussian.variances, errors.T
        shift, stretch = np.sqrt(variance) * of_mean, variance * of_variance
        mean_errors = np.hypot(shift, stretch / 2) / np.sqrt(np.expm1(variance))
        variance_errors = np.hypot(2 * shift, stretch * (1 - 1 / np.expm1(-variance)))
        changed = self.lognormal & (variance > 0)
        return np.where(changed[:, None], np.column_stack([mean_errors, variance_errors]), errors)


class Rows:
    """One row for each component of each query. A component that is asked for twice has one."""

    def __init__(self, model: IR) -> None:
        self._model, components = model, model.queries.components
        lengths = model.variables.lengths[model.queries.variables]
        whole, sizes = lengths * (components < 0), np.maximum(lengths, 1)
        self.keys: list[tuple[str, Index]] | None = model.queries.keys  # None if any row was dropped.
        self.lengths: list[int] = whole.tolist()  # By query: 0 for a scalar.
        self._vectors = np.flatnonzero(whole).tolist()
        # `owners` has the query of each row, and `components` its place in that query's variable.
        self.owners, within = runs(np.maximum(whole, 1))
        self.components = np.maximum(components, 0)[self.owners] + within
        self._places = (np.cumsum(sizes) - sizes)[self.owners] + self.components
        if whole.any() and not whole.all():
            self._drop_repeats()

    @property
    def places(self) -> list[int]:
        """Of each row, among all components of all queried variables."""
        return list(self._places.tolist())

    @cached_property
    def labels(self) -> list[str]:
        names = self._model.queries.labels
        if not self._vectors:
            return names
        suffixes = {n: [f"[{k}]" for k in range(n)] or [""] for n in set(self.lengths)}
        return [name + end for name, n in zip(names, self.lengths, strict=True) for end in suffixes[n]]

    @cached_property
    def queries(self) -> list[Query]:
        asked = list(self._model.queries)
        return [asked[number] for number in self.owners.tolist()]

    def _drop_repeats(self) -> None:
        first: dict[str, int] = {}
        for row, (label, query) in enumerate(zip(self.labels, self.queries, strict=True)):
            earlier = self.queries[first.setdefault(label, row)]
            if (earlier.variable, earlier.time) != (query.variable, query.time):
                raise clashing_answers(label, earlier.span, query.span)
        if len(first) < len(self.labels):
            rows = list(first.values())
            self.queries, self._places = [self.queries[row] for row in rows], self._places[rows]
            self.labels, self.keys, self.owners = list(first), None, self.owners[rows]
            self.components = self.components[rows]

    def pick(self, by_query: list[Array]) -> Array:
        return np.asarray(np.concatenate([np.zeros((0, 2)), *by_query])[self._places])

    def select(self, beliefs: Beliefs) -> Marginals:
        labels = self._model.queries.labels if self._vectors else []
        covariances = {labels[number]: beliefs.covariance(number) for number in self._vectors}
        found = Marginals(beliefs.means[self._places], beliefs.variances[self._places], covariances)
        names = self._model.queries.exponentiated
        return found.exponentiated(self.labels, names) if names else found
