"""Seeded state-space models of any length, and their answers by a filter that shares no code with ffgc.

The reference is the textbook Kalman filter and the Bryson-Frazier smoother, in decimal arithmetic with
enough digits that their cancellations do not matter, and an exponent that never runs out.
"""

import decimal
import math
from dataclasses import dataclass

import numpy as np

DIGITS = 120
# For logarithms, which end as floats. With all the digits they would take most of the time.
SHORT = decimal.Context(prec=30)
FLAT = 10**40  # The variance that stands for a flat prior.


@dataclass
class Chain:
    """x[t] = A x[t-1] + G e[t] and y[t] = H x[t] + D v[t], for standard normal e and v."""

    A: np.ndarray
    G: np.ndarray
    H: np.ndarray
    D: np.ndarray
    y: np.ndarray
    flat: bool = False

    def __post_init__(self):
        self.A, self.G, self.H, self.D = (np.array(m, dtype=float) for m in (self.A, self.G, self.H, self.D))

    @property
    def data(self):
        return {"y": self.y}

    def text(self, queries="infer x", inside=""):
        size = len(self.A)
        start = f"Flat({size})" if self.flat else f"N({[1.0] * size}, 4 * eye({size}))"
        return f"""
        data y[T]
        const A = {self.A.tolist()}
        const Q = {(self.G @ self.G.T).tolist()}
        const H = {self.H.tolist()}
        const R = {(self.D @ self.D.T).tolist()}
        x[0] ~ {start}
        for t in range(T) {{
            y[t] ~ N(H @ x[t], R)
            {inside}
            x[t+1] ~ N(A @ x[t], Q)
        }}
        {queries}
        """

    def scalar_text(self):
        """The same model with a variable for each component and each shock, so that its graph has loops."""

        def total(gains, name):
            return " + ".join(f"({gain}) * {name}[t][{k}]" for k, gain in enumerate(gains.tolist())) or "0"

        size, start = len(self.A), "Flat()" if self.flat else "N(1, 4)"
        body = [f"e[t][{k}] ~ N(0, 1)" for k in range(self.G.shape[1])]
        body += [f"v[t][{k}] ~ N(0, 1)" for k in range(self.D.shape[1])]
        body += [f"y[t][{k}] = {total(h, 'x')} + {total(self.D[k], 'v')}" for k, h in enumerate(self.H)]
        body += [f"x[t+1][{k}] = {total(a, 'x')} + {total(self.G[k], 'e')}" for k, a in enumerate(self.A)]
        lines = [
            "data y[T]",
            *(f"x[0][{k}] ~ {start}" for k in range(size)),
            "for t in range(T) {",
            *body,
            "}",
        ]
        return "\n".join([*lines, "infer x"])


def observed(A, G, H, D, steps, seed=0, gaps=0.1, long_gap=0, flat=False):
    """Data of order 1, whatever the model. No exact value repeats another, so any data have a density."""
    random = np.random.default_rng(seed)
    y = np.round(random.normal(3, 1, (steps, len(H))), 3)
    y[random.random(y.shape) < gaps] = np.nan
    y[steps // 4 : steps // 4 + long_gap] = np.nan
    return Chain(A, G, H, D, y, flat)


def rotated(A, G, H, D, basis):
    """The same model in other coordinates. Whole numbers with a whole inverse keep every entry exact."""
    basis = np.array(basis, dtype=float)
    inverse = np.round(np.linalg.inv(basis))
    return basis @ A @ inverse, basis @ G, H @ inverse, D


TURN = [[0.75, -0.5], [0.5, 0.75]]
TEXTBOOK = {
    "transient": ([[1, 0], [0, 0.125]], [[0.5], [0]], [[1, 1]], [[1]]),
    "two transients": (np.diag([1, 0.125, 0.5]), [[0.5], [0], [0]], [[1, 1, 1]], [[1]]),
    "damped trend": ([[1, 1], [0, 0.5]], [[0.5], [0]], [[1, 0]], [[1]]),
    "ma1": ([[0, 1], [0, 0]], [[1], [0.25]], [[1, 0]], [[0]]),
    "ma1 not invertible": ([[0, 1], [0, 0]], [[1], [4]], [[1, 0]], [[0]]),
    "arma11": ([[0.625, 1], [0, 0]], [[1], [0.125]], [[1, 0]], [[0]]),
    "arma22": ([[0.5, 1, 0], [-0.25, 0, 1], [0, 0, 0]], [[1], [0.375], [0.125]], [[1, 0, 0]], [[0]]),
    "ar2": ([[0.5, 0.25], [1, 0]], [[1], [0]], [[1, 0]], [[0]]),
    "holt": ([[1, 1, 1], [0, 1, 0.25], [0, 0, 0]], [[0], [0], [1]], [[1, 1, 1.25]], [[0]]),
    "decays": ([[0.25]], [[0]], [[1]], [[1]]),
    "grows": ([[4]], [[0]], [[1]], [[1]]),
    "grows with noise": ([[2]], [[1]], [[1]], [[1]]),
    "turns and decays": (0.25 * np.array(TURN), [[0], [0]], [[1, 0]], [[1]]),
    "turns and grows": (4 * np.array(TURN), [[0], [0]], [[1, 0]], [[1]]),
    "turns": ([[0, -1], [1, 1]], [[0], [0]], [[1, 0]], [[1]]),
    "grows and decays": ([[4, 0], [0, 0.25]], [[0], [0]], [[1, 1]], [[1]]),
    "one sensor exact": ([[1, 1], [0, 0.5]], [[1, 0], [0.5, 0.5]], [[1, 0], [1, 1]], [[0], [1]]),
    "sensors share noise": ([[0.5, 1], [0, 1]], [[1], [0.5]], [[1, 0], [0, 1]], [[1], [0.25]]),
}
TEXTBOOK |= {
    f"{name}, mixed": rotated(*TEXTBOOK[name], basis)
    for name, basis in {
        "transient": [[2, 1], [1, 1]],
        "two transients": [[1, 1, 0], [1, 2, 1], [0, 1, 2]],
        "arma11": [[2, 1], [1, 1]],
        "ma1 not invertible": [[1, -1], [1, 0]],
        "grows and decays": [[2, 1], [1, 1]],
    }.items()
}


def random_chain(seed, steps):
    """Singular, stable and unstable A; singular Q and R; gaps. The entries are exact in floating point."""
    random = np.random.default_rng(seed)
    size, sensors = int(random.integers(2, 5)), int(random.integers(1, 3))
    while True:
        A = np.triu(random.choice([0, 0, 0.5, 1, -1], (size, size)), 1)
        A += np.diag(random.choice([0, 0.125, -0.25, 0.5, 0.875, 1, 1, -1, 1.25, 2], size))
        G = random.choice([0, 0.5, 1, -1], (size, int(random.integers(1, size + 1))))
        G[random.integers(1, size + 1) :] = 0
        H = random.choice([0, 0.5, 1, -1], (sensors, size))
        D = random.choice([0, 0.5, 1], (sensors, int(random.integers(1, sensors + 1))))
        views = np.vstack([H @ np.linalg.matrix_power(A, k) for k in range(size)])
        ranks = [np.linalg.matrix_rank(m) for m in (views, np.hstack([H @ G, D]), np.hstack([H, D]))]
        if ranks == [size, sensors, sensors]:  # Every state can be seen, and no reading repeats another.
            break
    basis = np.eye(size)
    if random.random() < 0.5:
        basis = (basis + np.tril(random.integers(-1, 2, (size, size)), -1))[random.permutation(size)]
    gaps, long_gap = random.choice([0, 0.1]), random.choice([0, 10])
    return observed(*rotated(A, G, H, D, basis), steps, seed, gaps, long_gap)


def reference(chain, digits=DIGITS):
    """Smoothed means and covariances, filtered ones, and the log evidence (restricted, if flat)."""
    exact = np.vectorize(decimal.Decimal, otypes=[object])
    with decimal.localcontext(prec=digits, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN):
        size, sensors = len(chain.A), len(chain.H)
        # The sensors' noise joins the state, so that each reading is exact and can be taken by itself.
        A, Q, R = exact(chain.A), exact(chain.G @ chain.G.T), exact(chain.D @ chain.D.T)
        views, zeros = exact(np.hstack([chain.H, np.eye(sensors)])), exact(np.zeros((size, sensors)))
        mean, covariance = exact(np.ones(size)), exact(np.eye(size)) * (FLAT if chain.flat else 4)
        evidence = chain.flat * size * math.log(2 * math.pi * FLAT) / 2
        steps, filtered = [], []
        for row in chain.y:
            m, P, updates = np.append(mean, zeros[0]), np.block([[covariance, zeros], [zeros.T, R]]), []
            for h, value in zip(views, row, strict=True):
                if not math.isnan(value):
                    spread, gap = P @ h, decimal.Decimal(value) - h @ m
                    variance = h @ spread
                    m, P = m + spread * (gap / variance), P - np.outer(spread, spread) / variance
                    evidence -= (float(gap * gap / variance + variance.ln(SHORT)) + math.log(2 * math.pi)) / 2
                    updates.append((h, spread / variance, gap / variance, 1 / variance))
            steps.append((mean, covariance, updates))
            filtered.append((m[:size], P[:size, :size]))
            mean, covariance = A @ m[:size], A @ P[:size, :size] @ A.T + Q
            covariance = (covariance + covariance.T) / 2
        smoothed, r, N = [(mean, covariance)], zeros[:, 0], exact(np.zeros((size, size)))
        for mean, covariance, updates in reversed(steps):
            r, N = np.append(A.T @ r, zeros[0]), np.block([[A.T @ N @ A, zeros], [zeros.T, R * 0]])
            for h, gain, scaled_gap, precision in reversed(updates):
                keep = exact(np.eye(size + sensors)) - np.outer(gain, h)
                r, N = h * scaled_gap + keep.T @ r, np.outer(h, h) * precision + keep.T @ N @ keep
            r, N = r[:size], N[:size, :size]
            smoothed.append((mean + covariance @ r, covariance - covariance @ N @ covariance))

    def floats(beliefs):
        return tuple(np.array(part).astype(float) for part in zip(*beliefs, strict=True))

    return floats(smoothed[::-1]), floats(filtered), evidence


def assert_close(belief, expected, tolerance):
    """Within `tolerance` standard deviations. A deviation counts as at least 1e-5 of the chain's usual size,
    since means are good to about 12 digits, however small their variance becomes."""
    means, covariances = expected
    size = means.shape[1]
    got_means = np.reshape(belief.mean, means.shape)
    got = np.reshape(belief.variance, means.shape)
    variances = np.abs(np.diagonal(covariances, axis1=1, axis2=2))
    deviations = np.sqrt(variances) + 1e-5 * (1 + np.abs(means).max(axis=1, keepdims=True))
    assert (np.abs(got_means - means) / deviations).max() <= tolerance
    assert (np.abs(got - variances) / deviations**2).max() <= tolerance
    if belief.covariance is not None:
        scales = deviations[:, :, None] * deviations[:, None, :]
        assert (
            np.abs(np.reshape(belief.covariance, (-1, size, size)) - covariances) / scales
        ).max() <= tolerance
