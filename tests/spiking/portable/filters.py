"""Filters that the portable preset takes, and two ways to run one."""

import numpy as np

import ffgc
from tests.streaming_models import CART, MODELS, columns, over_rows

LEVEL = "y[t] ~ N(x[t], {r}); filter x[t]; x[t+1] ~ N({mean}, {q})"
NILE = over_rows("data y[T]; data r[T]; x[0] ~ N(1000, 40000)", LEVEL.format(r="r[t]", mean="x[t]", q=1469.1))


def level(data="", prior="0, 9", r="1", mean="x[t]", q="0.5"):
    return over_rows(f"data y[T]; {data}x[0] ~ N({prior})", LEVEL.format(r=r, mean=mean, q=q))


_SHARED = (
    "level", "counter ahead", "branch", "vector", "partly missing", "components and slices", "trend",
    "known start", "second factor", "forecast", "nothing carried", "several chains",
)  # fmt: skip
FIRST_ROWS = {
    "a const from the first row": over_rows(
        "data y[T]; const c = y[0]; x[0] ~ N(0, 4)",
        "y[t] ~ N(x[t] + c, 1); filter x[t]; x[t+1] ~ N(0.5 * x[t], 1)",
    ),
    "a drift from the first two rows": over_rows(
        "data y[T]; data u[T]; x[1] ~ N(0, 4)",
        "x[t] ~ N(0.8 * x[t-1] + u[1] - u[0], 1); y[t] ~ N(x[t], 1); filter x[t]",
        "2, T",
    ),
    "a vector from the first row": over_rows(
        'data v[T] columns "y", "z"; const c = v[0]; x[0] ~ N([0, 0], eye(2))',
        "v[t] ~ N(x[t] + c, eye(2)); filter x[t]; x[t+1] ~ N(0.5 * x[t], eye(2))",
    ),
    "a first cell that only later rows use": over_rows(
        "data y[T]; data u[T]; const c = u[0]^2; x[0] ~ N(0, 4)",
        "if t > 0 {; x[t] ~ N(0.7 * x[t-1] + c, 1); }; y[t] ~ N(x[t], 1); filter x[t]",
    ),
    "a first row with no other state": over_rows(
        "data y[T]", "x[t] ~ N(y[0], 4); y[t] ~ N(x[t], 1); filter x[t]", "1, T"
    ),
}
FILTERS = {name: MODELS[name] for name in _SHARED} | {
    "variances from columns": level("data r[T]; ", r="r[t]", q="0.3 * r[t] + 0.1"),
    "a deviation from a column": level("data r[T]; ", r="sd=r[t]"),
    "offsets from columns": over_rows(
        f"data y[T]; data u[T]; data r[T]; {CART} x[0] ~ N([0, 0], eye(2))",
        "y[t] ~ N(x[t][0] + 3 * u[t] - 7, 1); filter x[t]; x[t+1] ~ N(A @ x[t] + [0.3, 1] * u[t], r[t] * Q)",
    ),
    "a first step left out": over_rows(
        "data y[T]; data u[T]; data r[T]; x[0] ~ N(3, 9)",
        "if t > 0 {; x[t] ~ N(0.9 * x[t-1] + u[t], r[t]); }; y[t] ~ N(x[t], 1); filter x[t]",
    ),
    "a first row above the loop": over_rows(
        "data y[T]; x[0] ~ N(0, 9); y[0] ~ N(x[0], 1)",
        "x[t] ~ N(x[t-1], 1); y[t] ~ N(x[t], 1); filter x[t]",
        "1, T",
    ),
    "uneven times": over_rows(
        "data y[T]; data day[T]; x[0] ~ N(y[0], 9)",
        "x[t] ~ N(x[t-1], 0.2 * (day[t] - day[t-1])); y[t] ~ N(x[t], 1); filter x[t]",
        "1, T",
    ),
    "two lags": over_rows(
        "data y[T]; x[0] ~ N(1, 2); x[1] ~ N(2, 2)",
        "x[t] ~ N(0.5 * x[t-1] + 0.2 * x[t-2], 1); y[t] ~ N(x[t], 1); filter x[t], x[t-1] as lagged[t]",
        "2, T",
    ),
    "earlier cells": over_rows(
        "data u[T]; c ~ N(0, 4)", "u[t] ~ N(c + 0.5 * u[t-1] - 0.2 * u[t-2], 1); filter c as level[t]", "2, T"
    ),
    "an earlier reading": over_rows(
        "data y[T]; x[0] ~ N(0, 4)", "y[t-1] ~ N(x[t-1], 1); x[t] ~ N(x[t-1], 1); filter x[t]", "1, T"
    ),
    "no noise in the readings": level(r="0"),
    "no noise in the state": level(q="0"),
    "a slow state": level(q="1e-4"),
    "a fast state": level(q="1e3", prior="0, 1e3"),
    "a wide start": level(prior="0, 200", q="0.1"),
    "no observation": over_rows("data u[T]; x[0] ~ N(0, 1)", "filter x[t]; x[t+1] ~ N(0.8 * x[t] + u[t], 1)"),
    "a blend with one small part": over_rows(
        "data y[T]; x[0] ~ N(zeros(3), 4 * eye(3))",
        "y[t] ~ N([1, -2, 0.003] @ x[t], 1); filter x[t]; x[t+1] ~ N(0.9 * x[t], eye(3))",
    ),
    "a fitted variance": level("param q; ", q="q + 0.1"),
}


def compiled(text, data=None, **options):
    return ffgc.compile(
        ffgc.parse(text, columns(text) if data is None else data), preset="portable", **options
    )


def network_of(text, data=None, **options):
    return compiled(text, data, **options)._plan.backend.neurons


def nile_rows(count, seed, rough=False):
    """Flows like the Nile's. Rough ones have gaps, and variances from a quarter to four times the usual."""
    random = np.random.default_rng(seed)
    r = 15099 * 4 ** (rough * random.uniform(-1, 1, count))
    y = 920 + 150 * np.sin(np.arange(count) / 15 + seed) + np.sqrt(r) * random.normal(size=count)
    return {"y": np.where(rough * random.random(count) > 0.7, np.nan, y), "r": r}


def in_float32(network, inputs):
    """The neuron's two lines, and no more: each step's spikes, and the largest current."""
    weights = np.zeros((network.size, network.size), np.float32)
    weights[network.sources, network.targets] = network.weights
    into, current = network.input_weights.astype(np.float32), np.zeros(network.size, np.float32)
    fired, largest = np.zeros((len(inputs) + 1, network.size), bool), 0.0
    for step, channels in enumerate(inputs):
        current += weights[fired[step]].sum(axis=0) + into @ channels
        fired[step + 1], largest = current > 0.5, max(largest, np.abs(current).max())
    return fired[1:], largest


def errors_against(exact, name, estimate):
    """Of a scalar series: the means in deviations, and the variances relatively."""
    beliefs = [exact[f"{name}[{t}]"] for t in range(len(estimate.mean))]
    means, variances = np.array([(belief.mean, belief.variance) for belief in beliefs]).T
    return np.array([(estimate.mean - means) / np.sqrt(variances), estimate.variance / variances - 1])


def on_other_rows(network, text, data, rows):
    """Errors of the means and variances on `rows`, which replace part of `data`; or a row that overflows.

    What the exact back end leaves unconstrained must be NaN, and counts as no error.
    """
    table = np.column_stack([rows[name] for name in sorted(rows, key=lambda n: text.index(f"data {n}["))])
    sums = network.simulate(network.currents(table)) @ network.output_weights.T
    if sums[:, -1].any():
        return int(sums[:, -1].nonzero()[0][0])
    exact = ffgc.compile(ffgc.parse(text, data | rows), backend="exact").run().to_dataframe()
    exact, errors = exact[["mean", "variance"]].astype(float), {"mean": [], "variance": []}
    for channel, values in zip(
        network.contract.fields["outputs"], network.contract.values(sums).T, strict=True
    ):
        role, offset = channel["role"], channel.get("row_offset", 0)
        for row in range(network.contract.fields["first_row"], len(values)) if role in errors else ():
            label = f"{channel['name']}[{row + offset}]" + f"[{channel['component']}]".replace("[None]", "")
            right = exact.loc[label] if label in exact.index else {role: np.nan}
            assert np.isnan(values[row]) == np.isnan(right[role]), label
            if not np.isnan(right[role]):
                errors[role].append(
                    (values[row] - right[role]) / right["variance"] ** (1, 0.5)[role == "mean"]
                )
    return np.column_stack(list(errors.values()))


def assert_accurate(found, tolerance=0.003):
    assert 0 < np.sqrt(np.mean(found**2, axis=0)).max() <= tolerance
    assert np.abs(found).max() <= 5 * tolerance
