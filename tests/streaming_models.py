"""Models that stream, each with a different thing to carry, and rows for them."""

import numpy as np

import ffgc
from tests.running import lines

CART = "const A = [[0.99, 1], [-0.01, 0.9]]; const Q = [[0.02, 0.025], [0.025, 0.05]]; "


def over_rows(prologue, body, bounds="T"):
    return lines(f"{prologue}; for t in range({bounds}) {{; {body}; }}")


MODELS = {
    "level": over_rows(
        "data y[T]; x[0] ~ N(0, 100)", "y[t] ~ N(x[t], 2); filter x[t]; x[t+1] ~ N(x[t], 0.5)"
    ),
    "from one": over_rows(
        "data y[T]; x[0] ~ N(0, 9); y[0] ~ N(x[0], 1); filter x[0]",
        "x[t] ~ N(0.9 * x[t-1] + 1, 1); y[t] ~ N(2 * x[t] - 1, 1); filter x[t]",
        "1, T",
    ),
    "counter ahead": over_rows(
        "data y[T]; x[0] ~ N(1, 1)",
        "u[t] ~ N(0.1, 0.3); x[t] = x[t-1] + u[t]; filter x[t] as before[t]; "
        "y[t-1] ~ N(x[t], 2); filter x[t]",
        "1, len(y) + 1",
    ),
    "branch": over_rows(
        "data y[T]",
        "if t == 0 {; x[t] ~ N(0, 9); } else {; x[t] ~ N(x[t-1], 1); }; y[t] ~ N(x[t], 1); filter x[t]",
    ),
    "late change": over_rows(
        "data y[T]; x[0] ~ N(0, 9)",
        "y[t] ~ N(x[t], 1); filter x[t]; if t - 2 > 9 {; x[t+1] ~ N(x[t], 4); "
        "} else {; x[t+1] ~ N(x[t], 1); }",
    ),
    "vector": over_rows(
        f"data y[T]; {CART} x[0] ~ N([0, 0], diag([2, 0.5]))",
        "y[t] ~ N(x[t][0], 1); filter x[t]; x[t+1] ~ N(A @ x[t], Q)",
    ),
    "pushed vector": over_rows(
        f"data y[T]; data u[T]; {CART} x[0] ~ N([0, 0], eye(2))",
        "y[t] ~ N(x[t][0], 1); filter x[t]; x[t+1] ~ N(A @ x[t] + [1, 2] * u[t], Q)",
    ),
    "partly missing": over_rows(
        f'data v[T] columns "y", "z"; {CART} x[0] ~ N([0, 0], 4 * eye(2))',
        "v[t] ~ N([[1, 0], [1, 1]] @ x[t], [[1, 0.3], [0.3, 2]]); filter x[t]; x[t+1] ~ N(A @ x[t], Q)",
    ),
    "components and slices": over_rows(
        'data v[T] columns "y", "z"; data w[T] columns "z", "y"; x[0] ~ N([0, 0], 4 * eye(2))',
        "v[t][1] ~ N(x[t][0], 3); w[t][0:2] ~ N(x[t], 2 * eye(2)); filter x[t][1]; x[t+1] ~ N(x[t], eye(2))",
    ),
    "trend": over_rows(
        "data y[T]; a[0] ~ N(0, 9); b[0] ~ N(0, 1)",
        "y[t] ~ N(a[t], 1); filter a[t], b[t]; a[t+1] ~ N(a[t] + b[t], 0.2); b[t+1] ~ N(b[t], 0.1)",
    ),
    "flat trend": over_rows(
        "data y[T]; x[0] ~ Flat(2)",
        "y[t] ~ N(x[t][0], 1); filter x[t]; x[t+1] ~ N([[1, 1], [0, 1]] @ x[t], diag([0, 0.1]))",
    ),
    "regression": over_rows(
        "data y[T]; data u[T]; for k in range(2) {; w[k] ~ N(0, 4); }",
        "y[t] ~ N(w[0] + w[1] * u[t], 1); filter w as fit[t]",
    ),
    "flat regression": over_rows(
        "data y[T]; data u[T]; w ~ Flat(3)", "y[t] ~ N([1, u[t], sin(t)] @ w, 1); filter w as fit[t]"
    ),
    "never pinned": over_rows(
        "data y[T]; a ~ Flat(); b ~ Flat()", "y[t] ~ N(a + b, 1); s[t] = a + b; filter s[t], a as first[t]"
    ),
    "very wide": over_rows(
        "data y[T]; data u[T]; w ~ N([0, 0], 1e24 * eye(2))", "y[t] ~ N([1, u[t]] @ w, 1); filter w as fit[t]"
    ),
    "time steps": over_rows(
        "data y[T]; data day[T]; data r[T]; x[0] ~ N(y[0], 9)",
        "const dt = day[t] - day[t-1]; x[t] ~ N(exp(-dt / 9) * x[t-1] + 0.01 * (day[t] - day[0]), dt); "
        "y[t] ~ N(x[t], r[t]); filter x[t]",
        "1, T",
    ),
    "lags": over_rows(
        "data y[T]; const p = 3; const phi = [0.5, 0.2, 0.1]; for k in range(p) {; x[k] ~ N(0, 2); }",
        "x[t] ~ N(sum(phi[k] * x[t-1-k] for k in range(p)), 1); y[t] ~ N(x[t], 1); "
        "filter x[t], x[t-2] as lagged[t], x[0] as start[t]",
        "p, T",
    ),
    "autoregression": over_rows(
        "data y[T]; data z[T]; c ~ N(0, 4)",
        "y[t] ~ N(c + 0.5 * y[t-1] - 0.2 * y[t-2], 1); z[t] ~ N(c, 9); filter c as level[t]",
        "2, T",
    ),
    "vector autoregression": over_rows(
        'data v[T] columns "y", "z"; c ~ N([0, 0], eye(2))',
        "v[t] ~ N(c + [[0.5, 0.1], [0, 0.3]] @ v[t-1], [[1, 0.4], [0.4, 1]]); filter c as level[t]",
        "1, T",
    ),
    "seasons": over_rows(
        "data y[T]; x[0] ~ N(0, 4); for k in range(3) {; s[k] ~ N(0, 1); }",
        "y[t] ~ N(x[t] + s[t % 3], 1); filter x[t], s[t % 3] as season[t]; x[t+1] ~ N(x[t], 0.3)",
    ),
    "no noise": over_rows(
        "data y[T]; x[0] ~ N([0, 0], [[1.5, 0.4], [0.4, 0.2]])",
        "y[t] = x[t][0]; filter x[t]; x[t+1] ~ N([[0.6, 1], [0, 0]] @ x[t], [[1, 0.4], [0.4, 0.16]])",
    ),
    "known start": over_rows(
        "data y[T]; x[0] = 1; k[0] = 0",
        "y[t] ~ N(x[t] + k[t], 1); filter x[t], k[t]; x[t+1] ~ N(x[t], 1); k[t+1] = k[t] + 0.1",
    ),
    "second factor": over_rows(
        "data y[T]; x[0] ~ N(0, 4)",
        "x[t] ~ N(1, 9); c[t] ~ N(0, 5); equal(c[t], x[t]); y[t] ~ N(c[t], 1); "
        "filter x[t]; x[t+1] ~ N(x[t], 1)",
    ),
    "forecast": over_rows(
        "data y[T]; data z[T]; x[0] ~ N(0, 4)",
        "y[t] ~ N(x[t], 1); filter x[t] as half[t]; z[t] ~ N(x[t], 3); x[t+1] ~ N(x[t], 1); "
        "next[t] ~ N(x[t+1], 1); filter next[t], x[t]",
    ),
    "chosen by the data": over_rows(
        "data y[T]; data u[T]; x[0] ~ N(0, 4)",
        "if t > 0 and u[t-1] > 0 {; y[t] ~ N(2 * x[t], 1); } "
        "else if u[t] > 0.5 or t < 4 {; y[t] ~ N(x[t], 3); }; filter x[t]; x[t+1] ~ N(0.9 * x[t], 1)",
    ),
    "picked by a column": over_rows(
        "data y[T]; data day[T]; for k in range(3) {; s[k] ~ N(0, 4); }",
        "y[t] ~ N(s[day[t] % 3] - s[(day[t] // 2) % 3] / 2, 1); filter s[day[t] % 3] as picked[t]",
    ),
    "a gain that is often 0": over_rows(
        "data y[T]; data u[T]; x[0] ~ N(0, 4); w ~ Flat()",
        "y[t] ~ N(x[t] + max(u[t] - 0.5, 0) * w, 1); filter x[t], w as effect[t]; x[t+1] ~ N(x[t], 1)",
    ),
    "nothing carried": over_rows("data y[T]", "x[t] ~ N(0, 4); y[t] ~ N(x[t], 1); filter x[t]"),
    "every other row": over_rows(
        "data y[T]; x[0] ~ N(0, 4)", "y[t] ~ N(x[t], 1); filter x[t]; x[t+2] ~ N(x[t], 1)", "0, T, 2"
    ),
    "late prologue": over_rows(
        "data y[T]; const slope = y[1] - y[0]; x[0] ~ N(y[0], 4)",
        "y[t] ~ N(x[t], 1); filter x[t]; x[t+1] ~ N(x[t] + slope / 9, 1)",
    ),
    "several chains": over_rows(
        "data y[T]; for k in range(2) {; x[k][0] ~ N(0, 4); }",
        "y[t] ~ N(x[0][t] - x[1][t], 1); for k in range(2) {; filter x[k][t]; "
        "x[k][t+1] ~ N(0.8 * x[k][t], 1 + k); }",
    ),
}


def columns(text, count=24, seed=0):
    """Those that `text` declares, with gaps in y and z after the first two rows."""
    rng = np.random.default_rng(seed)
    found = {name: rng.normal(size=count) for name in "yzu"}
    for name in "yz":
        found[name][2:][rng.random(count - 2) < 0.25] = np.nan
    found |= {"r": rng.uniform(1, 2, count), "day": 5 + np.cumsum(rng.integers(1, 4, count)).astype(float)}
    return {name: values for name, values in found.items() if f"data {name}[" in text or f'"{name}"' in text}


def rows_of(data):
    return [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)]


def start(text, data, **options):
    return ffgc.stream(ffgc.parse(text, data), **{"backend": "exact"} | options)
