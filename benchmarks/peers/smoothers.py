"""The local-level smoother in four libraries.

    level[0] ~ N(0, prior_var)
    level[t] ~ N(level[t-1], drift_var)
    y[t]     ~ N(level[t], noise_var)

Each function builds its model and returns every smoothed mean and variance, in time linear in len(y).
"""

from collections.abc import Callable

import filterpy.kalman
import gtsam
import numpy as np
import pykalman
from numpy.typing import NDArray
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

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


def with_filterpy(y: Array, drift_var: float, noise_var: float, prior_var: float) -> tuple[Array, Array]:
    model = filterpy.kalman.KalmanFilter(dim_x=1, dim_z=1)
    model.H[:], model.Q[:], model.R[:], model.P[:] = 1.0, drift_var, noise_var, prior_var
    # The prior is on the first observed level, so no drift comes before the first update.
    filtered_means, filtered_covariances, _, _ = model.batch_filter(y, update_first=True)
    means, covariances, _, _ = model.rts_smoother(filtered_means, filtered_covariances)
    return means.ravel(), covariances.ravel()


def with_statsmodels(y: Array, drift_var: float, noise_var: float, prior_var: float) -> tuple[Array, Array]:
    """The compiled smoother beneath UnobservedComponents, asked for the states alone."""
    model = KalmanSmoother(k_endog=1, k_states=1)
    model.bind(np.array(y, dtype=float))
    model["design"] = model["transition"] = model["selection"] = [[1.0]]
    model["state_cov"], model["obs_cov"] = [[drift_var]], [[noise_var]]
    model.initialize_known(np.zeros(1), np.array([[prior_var]]))
    result = model.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
    return result.smoothed_state.ravel(), result.smoothed_state_cov.ravel()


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
    "FilterPy": with_filterpy,
    "statsmodels": with_statsmodels,
    "GTSAM": with_gtsam,
}
