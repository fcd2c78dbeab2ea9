"""The exact back end beside other smoothers and filters, each from its inputs to every answer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import filterpy.kalman
import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

import ffgc
from benchmarks import workloads
from benchmarks.peers.smoothers import SMOOTHERS
from benchmarks.scores import best_times
from ffgc.arrays import Array

PRIOR_VAR, GAPS, CELLS = 100.0, 0.1, 200


class Chain(NamedTuple):
    """x[t] ~ N(transition @ x[t-1], drift) and y[t] ~ N(view @ x[t], I)."""

    transition: Array
    drift: Array
    view: Array
    y: Array


def simulate(transition: Array, drift: Array, view: Array, steps: int) -> Chain:
    random = np.random.default_rng(0)
    state, y = np.zeros(len(transition)), []
    for shock in random.multivariate_normal(state, drift, steps):
        state = transition @ state + shock
        y.append(random.normal(view @ state))
    return Chain(transition, drift, view, np.where(random.random((steps, 1)) < GAPS, np.nan, y))


def season(period: int, steps: int) -> Chain:
    """A level, and effects that sum to about 0 over a period."""
    transition = np.eye(period, k=-1)
    transition[0, 0], transition[1] = 1, [0, *[-1] * (period - 1)]
    drift = np.diag([0.1, 0.01, *[0] * (period - 2)])
    return simulate(transition, drift, np.eye(1, period) + np.eye(1, period, 1), steps)


def tracker() -> Chain:
    motion, jolt = np.kron([[1, 1], [0, 1]], np.eye(2)), np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    return simulate(motion, 0.1 * jolt, np.eye(2, 4), 1000)


def solve(text: str, data: dict[str, Any], name: str) -> tuple[Any, Any]:
    belief = ffgc.compile(ffgc.parse(text, data), backend="exact").run()[name]
    return belief.mean, belief.variance


def with_ffgc(chain: Chain) -> tuple[Any, Any]:
    sensors, size = chain.view.shape
    constants = {"A": chain.transition, "Q": chain.drift, "H": chain.view}
    text = "".join(f"const {name} = {value.tolist()}\n" for name, value in constants.items())
    text += f"""
    data y[T]
    x[0] ~ N(zeros({size}), {PRIOR_VAR} * eye({size}))
    for t in range(1, T) {{
        x[t] ~ N(A @ x[t-1], Q)
    }}
    for t in range(T) {{
        y[t] ~ N(H @ x[t], eye({sensors}))
    }}
    infer x
    """
    return solve(text, {"y": chain.y}, "x")


def with_filterpy(chain: Chain) -> tuple[Any, Any]:
    sensors, size = chain.view.shape
    model = filterpy.kalman.KalmanFilter(dim_x=size, dim_z=sensors)
    model.F, model.Q, model.H, model.P = chain.transition, chain.drift, chain.view, PRIOR_VAR * np.eye(size)
    rows = [None if gap else row[:, None] for row, gap in zip(chain.y, np.isnan(chain.y[:, 0]), strict=True)]
    # An array of objects, since batch_filter measures its input with NumPy.
    means, covariances, _, _ = model.batch_filter(np.fromiter(rows, dtype=object), update_first=True)
    means, covariances, _, _ = model.rts_smoother(means, covariances)
    return means[:, :, 0], covariances.diagonal(axis1=1, axis2=2)


def with_statsmodels(chain: Chain) -> tuple[Any, Any]:
    sensors, size = chain.view.shape
    model = KalmanSmoother(k_endog=sensors, k_states=size)
    model.bind(chain.y.copy())
    model["design"], model["transition"], model["selection"] = chain.view, chain.transition, np.eye(size)
    model["state_cov"], model["obs_cov"] = chain.drift, np.eye(sensors)
    model.initialize_known(np.zeros(size), PRIOR_VAR * np.eye(size))
    result = model.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
    return result.smoothed_state.T, result.smoothed_state_cov.diagonal()


def compare(
    work: dict[str, Callable[[], tuple[Any, ...]]], rounds: int, slack: float = 1e-6
) -> dict[str, float]:
    """The best times, after checking that all give the same answers."""
    expected = work["ffgc"]()
    for name, call in work.items():
        for got, right in zip(call(), expected, strict=False):
            np.testing.assert_allclose(np.ravel(got), np.ravel(right), rtol=1e-6, atol=slack, err_msg=name)
    return best_times(work, rounds)


def smoothers(chain: Chain, rounds: int) -> dict[str, float]:
    work = {
        "ffgc": lambda: with_ffgc(chain),
        "FilterPy": lambda: with_filterpy(chain),
        "statsmodels": lambda: with_statsmodels(chain),
    }
    return compare(work, rounds)


def level(rounds: int) -> dict[str, float]:
    text, data = workloads.local_level(10_000)
    drift, noise, prior = workloads.DRIFT_VAR, workloads.NOISE_VAR, workloads.PRIOR_VAR
    peers = {
        name: functools.partial(peer, data["y"], drift, noise, prior) for name, peer in SMOOTHERS.items()
    }
    return compare({"ffgc": lambda: solve(text, data, "level"), **peers}, rounds, 1e-4)


def regression(rounds: int) -> dict[str, float]:
    random = np.random.default_rng(0)
    x = random.normal(size=(2000, 20))
    y = random.normal(x @ np.arange(20))
    text = "data x[n]\ndata y[n]\nw ~ Flat(20)\nfor i in range(n) {\ny[i] ~ N(x[i] @ w, 1)\n}"
    work = {"ffgc": lambda: solve(text, {"x": x, "y": y}, "w"), "lstsq": lambda: np.linalg.lstsq(x, y)[:1]}
    return compare(work, rounds)


def weekly_season(rounds: int) -> dict[str, float]:
    """Written with scalars, so that the compiler has to find the 52-wide state by itself."""
    chain = season(52, 156)
    text = f"""
    data y[T]
    level[0] ~ N(0, {PRIOR_VAR})
    for k in range(51) {{
        s[k] ~ N(0, {PRIOR_VAR})
    }}
    for t in range(1, T) {{
        level[t] ~ N(level[t-1], 0.1)
        total[t][0] = s[t-1]
        for k in range(1, 51) {{
            total[t][k] = total[t][k-1] + s[t-1+k]
        }}
        s[t+50] ~ N(-total[t][50], 0.01)
    }}
    for t in range(T) {{
        y[t] ~ N(level[t] + s[t+50], 1)
    }}
    infer level
    """
    work = {
        "ffgc": lambda: solve(text, {"y": chain.y[:, 0]}, "level"),
        "statsmodels": lambda: tuple(part[:, 0] for part in with_statsmodels(chain)),
    }
    return compare(work, rounds)


def decoder(bins: int, missing: float, rounds: int) -> dict[str, float]:
    data = workloads.recording(CELLS, bins)
    data["z"][np.random.default_rng(0).random(data["z"].shape) < missing] = np.nan

    def with_statsmodels() -> tuple[Any, Any]:
        model = KalmanFilter(k_endog=CELLS, k_states=2)
        model.bind(data["z"] - data["base"])
        model["design"], model["transition"], model["selection"] = data["H"], data["A"], np.eye(2)
        model["state_cov"], model["obs_cov"] = data["Q"], data["R"]
        model.initialize_known(np.zeros(2), 50 * np.eye(2))
        model.memory_no_forecast = model.memory_no_gain = model.memory_no_smoothing = True
        result = model.filter()
        return result.filtered_state.T, result.filtered_state_cov.diagonal()

    return compare(
        {"ffgc": lambda: solve(workloads.decoder(), data, "v"), "statsmodels": with_statsmodels}, rounds
    )
