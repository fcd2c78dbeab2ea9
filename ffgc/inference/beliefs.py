"""The answers to a model's queries, as flat arrays."""

from collections.abc import Iterable

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.ir.model import IR


class Beliefs:
    """The components of every query's variable, one query after another. NaN marks what is unconstrained."""

    def __init__(self, model: IR, moments: Iterable[Moments] = ()) -> None:
        self._sizes = model.variables.sizes[model.queries.variables]
        self.starts = np.cumsum(self._sizes) - self._sizes
        self.means, self.variances = np.full((2, self._sizes.sum()), np.nan)
        self._covariances: dict[int, Array] = {}
        self.set_moments(range(len(self._sizes)), moments)

    def fill(self, queries: Ints, means: Array, covariances: Array) -> None:
        """For queries of one size, along the first axis."""
        places = self.starts[queries, None] + np.arange(means.shape[1])
        self.means[places], self.variances[places] = means, covariances.diagonal(axis1=1, axis2=2)
        if means.shape[1] > 1:
            self._covariances.update(zip(queries.tolist(), covariances, strict=True))

    def set_moments(self, queries: Iterable[int], moments: Iterable[Moments]) -> None:
        for query, (mean, variance) in zip(queries, moments, strict=False):
            start = self.starts.item(query)
            if isinstance(mean, float) and isinstance(variance, float):
                self.means[start], self.variances[start] = mean, variance
            else:
                own = slice(start, start + np.size(mean))
                self._covariances[query] = covariance = np.atleast_2d(variance)
                self.means[own], self.variances[own] = np.ravel(mean), covariance.diagonal()

    def covariance(self, query: int) -> Array:
        found = self._covariances.get(query)
        if found is None:  # It has one component, or is in no factor.
            found = np.full((self._sizes[query],) * 2, self.variances[self.starts[query]])
        return found

    def stacked(self, first: int, count: int) -> tuple[Array, Array]:
        """The means and the covariances of consecutive queries of one size."""
        start, size = self.starts[first], self._sizes[first]
        covariances = np.array([self.covariance(query) for query in range(first, first + count)])
        return self.means[start : start + count * size].reshape(count, size), covariances
