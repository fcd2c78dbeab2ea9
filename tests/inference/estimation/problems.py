"""Small random fitting problems, and their best tops by a dense search that shares no code with ffgc."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

TREND = (
    "data y[T]; param level_var; param slope_var; param noise_var; level[0] ~ Flat(); slope[0] ~ Flat(); "
    "for t in range(T) {; y[t] ~ N(level[t], noise_var); level[t+1] ~ N(level[t] + slope[t], level_var); "
    "slope[t+1] ~ N(slope[t], slope_var); }; infer level"
)
STUDIES = "data y[n]; data v[n]; param tau2; mu ~ Flat(); for i in range(n) {; y[i] ~ N(mu, v[i] + tau2); }"
SLOPES = (
    "data y[n]; data x[n]; data id[n]; PARAMS; param noise; b ~ Flat(2); "
    "for j in range(max(id) + 1) {; u[j] ~ N([0, 0], S); }; "
    "for i in range(n) {; y[i] ~ N([1, x[i]] @ (b + u[id[i]]), noise); }; infer b"
)
BY_HAND = "param s0; param s1; param rho in (-1, 1); const S = [[s0^2, rho*s0*s1], [rho*s0*s1, s1^2]]"


class Problem(NamedTuple):
    """y has the mean design @ (flat weights), and the covariance known + Σ weights[k] · kernels[k]."""

    text: str
    data: dict
    design: np.ndarray
    known: np.ndarray
    kernels: np.ndarray
    weights: Callable  # From free numbers to the weights and their Jacobian.
    decades: float  # How far below the data's spread the free numbers start.


def squares(roots):
    return roots**2, np.diag(2 * roots)


def cholesky_and_noise(roots):
    a, b, c, d = roots
    jacobian = np.array([[2 * a, 0, 0, 0], [b, a, 0, 0], [0, 2 * b, 2 * c, 0], [0, 0, 0, 2 * d]])
    return np.array([a * a, a * b, b * b + c * c, d * d]), jacobian


def trend(random):
    count = random.integers(12, 61)
    level, slope, noise = 10 ** random.uniform([-1, -2, -1], [0.5, 0, 0.5]) * (
        random.random(3) > [0.2, 0.2, 0]
    )
    moves = np.cumsum(slope * random.normal(size=count)) + level * random.normal(size=count)
    y = 10 ** random.uniform(-3, 3) * (100 + np.cumsum(moves) + noise * random.normal(size=count))
    sums = np.tri(count, k=-1)
    kernels = np.array([sums @ sums.T, sums @ sums @ (sums @ sums).T, np.eye(count)])
    design = np.vander(np.arange(count), 2)
    return Problem(TREND, {"y": y}, design, np.zeros((count, count)), kernels, squares, 3)


def studies(random):
    """A few precise studies that agree, and vague ones that may not."""
    count, unit = random.integers(4, 25), 10 ** random.uniform(-3, 3)
    precise = random.random(count) < random.uniform(0.1, 0.7)
    v = np.where(precise, 10 ** random.uniform(-4, -2), 1.0) * 10 ** random.uniform(-1, 0.3, count)
    between = np.where(precise, random.choice([0, 0, 0.1]), random.choice([0, 1, 2, 4]))
    y = unit * (0.3 + np.sqrt(v + between**2) * random.normal(size=count))
    data = {"y": y, "v": v * unit**2}
    return Problem(STUDIES, data, np.ones((count, 1)), np.diag(data["v"]), np.eye(count)[None], squares, 3)


def slopes(random, shifts=(0, 0, 0, 3, 20)):
    groups = random.integers(4, 11)
    group = np.repeat(np.arange(groups), random.integers(2, 8, groups))
    x = random.uniform(-1.7, 1.7, len(group))
    spreads, rho = 10 ** random.uniform(-1, 0.5, 2) * (random.random(2) > 0.15), random.uniform(-1, 1)
    u = spreads * random.multivariate_normal([0, 0], [[1, rho], [rho, 1]], groups)
    y = 10 ** random.uniform(-3, 3) * (u[group, 0] + (1 + u[group, 1]) * x + random.normal(size=len(x)))
    column = (x + random.choice(shifts)) * 10 ** random.uniform(-3, 3)
    # Any covariance of intercepts and slopes is allowed, so the search may use x as it was drawn.
    same, cross = group[:, None] == group, np.outer(x, np.ones(len(x)))
    kernels = np.array([same, same * (cross + cross.T), same * np.outer(x, x), np.eye(len(x))])
    text = SLOPES.replace("PARAMS", BY_HAND if random.random() < 0.6 else "param S[2, 2] covariance")
    data = {"y": y, "x": column, "id": group}
    return Problem(text, data, np.vander(column, 2), np.zeros(same.shape), kernels, cholesky_and_noise, 1.5)


def best_evidence(problem, starts=24):
    """The highest restricted log evidence that many climbs reach."""
    y, design = problem.data["y"], problem.design
    sizes = np.linalg.norm(design, axis=0)
    contrasts = null_space((design / sizes).T)
    unit = np.std(contrasts.T @ y)
    z, known = contrasts.T @ y / unit, contrasts.T @ problem.known @ contrasts / unit**2
    kernels = contrasts.T @ problem.kernels @ contrasts
    volume = np.log(np.abs(np.linalg.qr(design, "r").diagonal())).sum()
    constant = -volume - len(z) * (np.log(unit) + np.log(2 * np.pi) / 2)

    def depth(shares, scales):
        weights, jacobian = problem.weights(shares * scales)
        covariance = known + np.tensordot(weights, kernels, 1)
        try:
            root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(shares))
        inverse = np.linalg.inv(covariance)
        pull = inverse @ z
        slope = np.tensordot(kernels, inverse - np.outer(pull, pull), 2) / 2
        return np.log(root.diagonal()).sum() + z @ pull / 2, slope @ jacobian * scales

    random, count = np.random.default_rng(0), len(kernels)
    scales = 10 ** random.uniform(-problem.decades, 0.3, (starts, count)) * random.choice(
        [-1, 1], (starts, count)
    )
    return constant - min(minimize(depth, np.ones(count), (own,), "BFGS", jac=True).fun for own in scales)
