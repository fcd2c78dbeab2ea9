"""The local-level smoother in two libraries.

    level[0] ~ N(0, prior_var)
    level[t] ~ N(level[t-1], drift_var)
    y[t]     ~ N(level[t], noise_var)

Each function builds its model and returns every smoothed mean and variance, in time linear in len(y).
"""

from collections.abc import Callable

import gtsam
import numpy as np
import pykalman
from numpy.typing import NDArray

Array = NDArray[np.float64]
Smoother = Callable[[Array, float, float, float], tuple[Array, Array]]


def with_pykalman(y: Array, drift_var: float, noise_var: float, prior_var: float) -> tuple[Array, Array]:
    model = pykalman.KalmanFilter(
        transition_matrices=[[1.0]],
        observation_matrices=[[1.0]],
        transition_covariance=[[drift_var]],
        observation_covariance=[[noise_var]],
        initial_state_mean=[0.0],
        initial_state_covariance=[[prior_var]],
    )
    means, covariances = model.smooth(y)
    return means.ravel(), covariances.ravel()


def with_gtsam(y: Array, drift_var: float, noise_var: float, prior_var: float) -> tuple[Array, Array]:
    """One elimination into a Bayes tree, whose cached separator marginals make each variance O(1)."""
    one, minus_one, zero = np.eye(1), -np.eye(1), np.zeros(1)
    prior, drift, noise = (
        gtsam.noiseModel.Isotropic.Variance(1, variance) for variance in (prior_var, drift_var, noise_var)
    )
    graph = gtsam.GaussianFactorGraph()
    graph.add(0, one, zero, prior)
    for t in range(1, len(y)):
        graph.add(t - 1, minus_one, t, one, zero, drift)
    for t, observation in enumerate(np.reshape(y, (-1, 1))):
        graph.add(t, one, observation, noise)
    tree = graph.eliminateMultifrontal(gtsam.Ordering(list(range(len(y)))))
    # The last level is the root: starting there finds each clique's parent already in the cache.
    variances = [tree.marginalCovariance(t).item() for t in reversed(range(len(y)))]
    return tree.optimize().vector(), np.array(variances[::-1])


SMOOTHERS: dict[str, Smoother] = {
    "pykalman": with_pykalman,
    "GTSAM": with_gtsam,
}
