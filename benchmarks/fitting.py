"""Fits by maximum likelihood beside statsmodels, each from an array to estimates and standard errors."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.varmax import VARMAX

import ffgc
from benchmarks.accuracy import MODELS
from benchmarks.scores import best_times
from ffgc.arrays import Array

LEVEL = """
data y[T]
param noise_var
param drift_var
level[0] ~ Flat()
for t in range(1, T) {
    level[t] ~ N(level[t-1], drift_var)
}
for t in range(T) {
    y[t] ~ N(level[t], noise_var)
}
"""
VAR = """
data y[T]
param A[3, 3] in (-inf, inf)
param Q[3, 3] covariance
x[0] ~ N(zeros(3), stationary(A, Q))
for t in range(1, T) {
    x[t] ~ N(A @ x[t-1], Q)
}
for t in range(T) {
    y[t] = x[t]
}
"""


def three_series() -> Array:
    gain = np.array([[0.6, 0.2, 0.0], [-0.1, 0.5, 0.3], [0.1, 0.0, 0.7]])
    covariance = [[1.0, 0.3, 0.1], [0.3, 2.0, -0.4], [0.1, -0.4, 0.5]]
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 300)
    for t in range(1, len(y)):
        y[t] += gain @ y[t - 1]
    return y[100:]


def var_estimates(found: Any) -> Array:
    return np.append(found.coefficient_matrices_var[0], found.filter_results.state_cov[:, :, 0])


def compare(
    text: str,
    y: Array,
    peer: Callable[[], Any],
    rounds: int,
    read: Callable[[Any], Array] = attrgetter("params"),
) -> dict[str, float]:
    """`read` gives the peer's estimates in the order of ffgc's."""

    def ours() -> ffgc.Fitted:
        return ffgc.fit(ffgc.parse(text, {"y": y}))

    fitted, other = ours(), peer()
    values, errors = np.array([estimate[:2] for estimate in fitted.parameters.values()]).T
    assert np.all(np.abs(values - read(other)) < 0.05 * errors), "both must find the same top"
    return best_times({"ffgc": ours, "statsmodels": lambda: peer().bse}, 3 * rounds)


def nile(rounds: int) -> dict[str, float]:
    y = np.asarray(ffgc.load(MODELS / "nile.ffg").data["y"])
    return compare(
        LEVEL, y, lambda: UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False), rounds
    )


def autoregression(rounds: int) -> dict[str, float]:
    y = three_series()
    return compare(VAR, y, lambda: VARMAX(y, order=(1, 0), trend="n").fit(disp=False), rounds, var_estimates)
