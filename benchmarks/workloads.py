"""Seeded models of any size, with their data."""

from typing import Any

import numpy as np

Workload = tuple[str, dict[str, Any]]

DRIFT_VAR, NOISE_VAR, PRIOR_VAR = 1469.1, 15099.0, 1e7


def local_level(steps: int) -> Workload:
    """The Nile's model, on simulated data."""
    random = np.random.default_rng(0)
    level = 1000 + np.cumsum(random.normal(0, DRIFT_VAR**0.5, steps))
    text = f"""
    data y[T]
    level[0] ~ N(0, {PRIOR_VAR})
    for t in range(1, T) {{
        level[t] ~ N(level[t-1], {DRIFT_VAR})
    }}
    for t in range(T) {{
        y[t] ~ N(level[t], {NOISE_VAR})
    }}
    infer level
    """
    return text, {"y": random.normal(level, NOISE_VAR**0.5)}


def noiseless_chain(steps: int = 1000, drift_var: float = 0.0) -> Workload:
    """A state that rises by 1 a step, filtered. Its last belief is a product of every observation."""
    text = f"""
    data y[T]
    x[0] ~ N(0, 1e4)
    for t in range(1, T + 1) {{
        x[t] ~ N(x[t-1] + 1, {drift_var})
        y[t-1] ~ N(x[t], 200)
        filter x[t]
    }}
    """
    return text, {"y": np.random.default_rng(0).normal(np.arange(1, steps + 1), 200**0.5)}


def message_pairs(rule: str, pairs: Any) -> Workload:
    """One equality or addition message z[k] for each row of (mean x, variance x, mean y, variance y)."""
    second = "z[k] ~ N(p[k][2], p[k][3])" if rule == "equality" else ""
    first = "z[k] ~ N(p[k][0], p[k][1])" if second else "x[k] ~ N(p[k][0], p[k][1])"
    second = second or "y[k] ~ N(p[k][2], p[k][3])\nz[k] = x[k] + y[k]"
    return f"data p[K]\nfor k in range(K) {{\n{first}\n{second}\n}}\ninfer z", {"p": pairs}


def correlated_regression(rows: int = 200) -> Workload:
    """Eight weights with flat priors, and regressors that all correlate at 0.95."""
    random = np.random.default_rng(0)
    x = random.multivariate_normal(np.full(8, 3.0), 0.95 + 0.05 * np.eye(8), rows)
    text = f"""
    data x[n]
    data y[n]
    for k in range(8) {{
        w[k] ~ Flat()
    }}
    for i in range(n) {{
        y[i] ~ N({" + ".join(f"w[{k}] * x[i][{k}]" for k in range(8))}, 0.25)
    }}
    infer w
    """
    return text, {"x": x, "y": random.normal(x @ np.arange(8), 0.5)}


def state_space(steps: int = 500) -> Workload:
    """A 5-D state that turns and decays slowly, seen in two dimensions."""
    random = np.random.default_rng(0)
    turn = 0.98 * np.linalg.qr(random.normal(size=(5, 5)))[0]
    root, view = 0.3 * random.normal(size=(5, 5)), random.normal(size=(2, 5))
    state, seen = random.normal(size=5), []
    for _ in range(steps):
        seen.append(random.normal(view @ state))
        state = turn @ state + root @ random.normal(size=5)
    text = """
    data y[T]
    data A[D]
    data Q[D]
    data H[2]
    x[0] ~ N([0, 0, 0, 0, 0], eye(D))
    for t in range(1, T) {
        x[t] ~ N(A @ x[t-1], Q)
    }
    for t in range(T) {
        y[t] ~ N(H @ x[t], eye(2))
    }
    infer x
    """
    return text, {"y": seen, "A": turn, "Q": root @ root.T, "H": view}


def tracker(steps: int = 1000) -> Workload:
    """Position and speed in a plane. The position is seen, but for a tenth of the steps."""
    random = np.random.default_rng(0)
    seen = random.normal(random.normal(0, 0.3, (steps, 2)).cumsum(axis=0).cumsum(axis=0))
    seen[random.random(steps) < 0.1] = np.nan
    text = """
    data y[T]
    const A = kron([[1, 1], [0, 1]], eye(2))
    const Q = kron([[1/3, 1/2], [1/2, 1]], 0.1 * eye(2))
    x[0] ~ N(zeros(4), 100 * eye(4))
    for t in range(1, T) {
        x[t] ~ N(A @ x[t-1], Q)
    }
    for t in range(T) {
        y[t] ~ N(x[t][0:2], eye(2))
    }
    infer x
    """
    return text, {"y": seen}


def pose_graph(unknowns: int = 100, edges: int = 300) -> Workload:
    """A chain with loop closures between random poses, which makes it as wide as such a graph gets."""
    random = np.random.default_rng(0)
    pairs = [(k, k + 1) for k in range(unknowns - 1)]
    pairs += [tuple(random.choice(unknowns, 2, replace=False)) for _ in range(edges - len(pairs))]
    i, j = np.array(pairs).T
    pose = np.cumsum(random.normal(1, 1, unknowns))
    text = f"""
    data i[K]
    data j[K]
    data d[K]
    p[0] ~ N(0, 1e-4)
    for k in range(1, {unknowns}) {{
        p[k] ~ Flat()
    }}
    for k in range(K) {{
        d[k] ~ N(p[j[k]] - p[i[k]], 0.01)
    }}
    infer p
    """
    return text, {"i": i, "j": j, "d": random.normal(pose[j] - pose[i], 0.1)}


def drifting_counts(steps: int) -> Workload:
    random, x = np.random.default_rng(0), np.zeros(steps)
    for t in range(1, steps):
        x[t] = random.normal(0.98 * x[t - 1], 0.02**0.5)
    text = """
    data y[T]
    x[0] ~ N(0, 0.5)
    for t in range(T) {
        y[t] ~ Poisson(2 * exp(x[t]))
        x[t+1] ~ N(0.98 * x[t], 0.02)
    }
    infer x
    """
    return text, {"y": random.poisson(2 * np.exp(x))}


def damped_swing(steps: int) -> Workload:
    random, x = np.random.default_rng(0), np.zeros((steps, 2))
    for t in range(1, steps):
        angle, speed = x[t - 1]
        x[t] = random.normal([angle + 0.1 * speed, 0.9 * speed - 0.3 * np.sin(angle)], [0.01, 0.15])
    text = """
    data y[T]
    x[0] ~ N([0, 0], 0.1 * eye(2))
    for t in range(T) {
        y[t] ~ N(sin(x[t][0]), sd=0.1)
        x[t+1] ~ N([x[t][0] + 0.1 * x[t][1], 0.9 * x[t][1] - 0.3 * sin(x[t][0])], diag([0.01, 0.15]^2))
    }
    infer x
    """
    return text, {"y": random.normal(np.sin(x[:, 0]), 0.1)}


def decoder(observation: str = "z[t] ~ N(H @ v[t] + base, R)", before: str = "", prior: str = "") -> str:
    """A filter for a hand's velocity. `recording` has its data."""
    return f"""
    data z[T]
    data H[cells]
    data R[cells]
    data base[cells]
    data A[2]
    data Q[2]
    {before}
    v[0] ~ {prior or "N([0, 0], 50 * eye(2))"}
    for t in range(T) {{
        {observation}
        filter v[t]
        v[t+1] ~ N(A @ v[t], Q)
    }}
    """


def recording(cells: int, bins: int, seed: int = 0) -> dict[str, Any]:
    """Poisson counts of cosine-tuned cells that share some noise. The seed changes only the counts."""
    tuning, random = np.random.default_rng(cells), np.random.default_rng(seed)
    gains, base = 0.05 * tuning.normal(size=(cells, 2)), tuning.uniform(0.7, 2, cells)
    shared, velocity = 0.1 * tuning.normal(size=(cells, 3)), np.zeros((bins, 2))
    for t in range(1, bins):
        velocity[t] = random.normal(0.9 * velocity[t - 1], 3)
    rates = velocity @ gains.T + base + random.normal(size=(bins, 3)) @ shared.T
    counts = random.poisson(np.maximum(rates, 0)).astype(float)
    noise = np.diag(base) + shared @ shared.T
    return {"z": counts, "H": gains, "R": noise, "base": base, "A": 0.9 * np.eye(2), "Q": 9 * np.eye(2)}
