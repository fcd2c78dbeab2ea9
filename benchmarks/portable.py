"""The portable preset: its errors, its drift, and its cost beside the other presets and Nengo."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ffgc
from benchmarks.peers import nengo_rules
from benchmarks.scores import Score, errors, rms
from benchmarks.workloads import message_pairs
from ffgc.driver.portable import PortableBackend

LONG_ROWS, PAIRS = 100_000, 300
TOLERANCES = (0.02, 0.01, 0.005, 0.003)
_LEVEL = """data y[T]\ndata r[T]\nx[0] ~ N(1000, 40000)
for t in range(T) {\ny[t] ~ N(x[t], r[t])\nfilter x[t]\nx[t+1] ~ N(x[t], 1469.1)\n}"""
_A, _Q = [[0.99, 1], [-0.01, 0.9]], [[0.02, 0.025], [0.025, 0.05]]
_CART = f"""data y[T]\nx[0] ~ N([0, 0], diag([2, 0.5]))
for t in range(T) {{\ny[t] ~ N(x[t][0], 1)\nfilter x[t]\nx[t+1] ~ N({_A} @ x[t], {_Q})\n}}"""
_RULES = {
    "equality": "z[k] ~ N(p[k][0], p[k][1])\np[k][2] ~ N(z[k], p[k][3])",
    "addition": "x[k] ~ N(p[k][0], p[k][1])\nz[k] ~ N(x[k] + p[k][2], p[k][3])",
}
_NENGO_OUTPUTS = 2  # Each spike crosses one decoder for the mean, and one for the variance.


class Line(NamedTuple):
    """The counts are for one row, or one message."""

    error: Score
    neurons: int
    steps: float
    spikes: float
    events: float
    updates: float


def make_filters(random: np.random.Generator) -> dict[str, tuple[str, dict[str, Any]]]:
    """The text and the data of each."""
    flows = pd.read_csv(Path(__file__).parents[1] / "models/nile.csv")["y"].to_numpy(float)
    return {
        "Nile": (_LEVEL, {"y": flows, "r": np.full(len(flows), 15099.0)}),
        "Nile, with gaps and other variances": (_LEVEL, _roughened(flows, random)),
        "position and speed, with gaps": (_CART, {"y": _with_gaps(_cart(300, random), random)}),
    }


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    random = np.random.default_rng(0)
    filters = make_filters(random)
    nile = filters["Nile"][1]
    presets: dict[str, Any] = {
        "paper": {"preset": "paper", "kernel": "folded"},
        "tuned": {},
        "portable": {"preset": "portable"},
        "portable, fixed gains": {"preset": "portable", "gains": "fixed"},
    }
    model, pairs = ffgc.parse(_LEVEL, nile), nengo_rules.input_pairs(PAIRS, seed=0)
    return {
        "filters": {name: measure_line(ffgc.parse(*f), preset="portable") for name, f in filters.items()},
        "nile": {name: measure_line(model, **options) for name, options in presets.items()},
        "long": _long_run(model, nile["y"], random),
        "rules": {rule: _rule(rule, pairs, presets) for rule in _RULES},
        "sizes": {"long": LONG_ROWS, "pairs": PAIRS},
    }


def measure_line(model: ffgc.Model, **options: Any) -> Line:
    result = ffgc.compile(model, **options).run()
    cost, rows = result.cost, len({label.split("]")[0] for label in result.to_dataframe().index})
    assert cost and cost.spikes and cost.synaptic_events
    counts = (cost.neuron_updates / cost.neurons, cost.spikes, cost.synaptic_events, cost.neuron_updates)
    return Line(rms(errors([result])), cost.neurons, *(count / rows for count in counts))


def _long_run(model: ffgc.Model, flows: Any, random: np.random.Generator) -> dict[str, Any]:
    """The network compiled on the plain Nile, on a long series that it never saw."""
    backend = ffgc.compile(model, preset="portable")._plan.backend
    assert isinstance(backend, PortableBackend)
    data = _roughened(np.resize(flows, LONG_ROWS) + 100 * random.normal(size=LONG_ROWS), random)
    network = backend.neurons
    fired = network.simulate(network.currents(np.column_stack([data["y"], data["r"]])))
    sums = np.vstack([part @ network.output_weights.T.astype(float) for part in np.array_split(fired, 20)])
    mean, variance, overflows = network.contract.values(sums).T
    exact = ffgc.compile(ffgc.parse(_LEVEL, data), backend="exact").run().to_dataframe()
    found = np.column_stack(
        [(mean - exact["mean"]) / exact["variance"] ** 0.5, variance / exact["variance"] - 1]
    )
    tenths = np.array_split(found, 10)
    return {"first": rms(tenths[0]), "last": rms(tenths[-1]), "overflows": int(np.count_nonzero(overflows))}


def _rule(rule: str, pairs: Any, presets: dict[str, Any]) -> dict[str, Any]:
    batch = ffgc.parse(*message_pairs(rule, pairs))
    rows = ffgc.parse(f"data p[K]\nfor k in range(K) {{\n{_RULES[rule]}\nfilter z[k]\n}}", {"p": pairs})
    portable = {t: measure_line(rows, preset="portable", tolerance=t, headroom=1) for t in TOLERANCES}
    nengo = [_nengo(rule, pairs, *budget) for budget in nengo_rules.BUDGETS[rule]]
    known = np.log(sorted((line.error.both, line.spikes, line.events, line.updates) for line in nengo))
    equal = {
        tolerance: [np.exp(np.interp(error, known[:, 0], known[:, k])) / line[2 + k] for k in (1, 2, 3)]
        for tolerance, line in portable.items()
        if known[0, 0] <= (error := np.log(line.error.both)) <= known[-1, 0]
    }
    lines = {name: measure_line(batch, **presets[name]) for name in ("paper", "tuned")}
    lines |= {f"portable, tolerance {tolerance}": line for tolerance, line in portable.items()}
    lines |= {f"Nengo, {line.neurons:,} neurons": line for line in nengo[1::2]}
    return {"lines": lines, "errors": {t: line.error.both for t, line in portable.items()}, "equal": equal}


def _nengo(rule: str, pairs: Any, neurons: int, window: float) -> Line:
    run, steps = nengo_rules.run_rule(rule, pairs, neurons, window, 0), round(window / nengo_rules.DT)
    mean, variance = nengo_rules.DESIGNS[rule].function(pairs).T
    error = rms(np.column_stack([(run.means - mean) / np.sqrt(variance), run.variances / variance - 1]))
    spikes = run.spikes / len(pairs)
    return Line(error, neurons, steps, spikes, _NENGO_OUTPUTS * spikes, neurons * steps)


def _roughened(flows: Any, random: np.random.Generator) -> dict[str, Any]:
    return {"y": _with_gaps(flows, random), "r": 15099 * random.uniform(0.25, 4, len(flows))}


def _with_gaps(values: Any, random: np.random.Generator) -> Any:
    return np.where(random.random(len(values)) < 0.25, np.nan, values)


def _cart(count: int, random: np.random.Generator) -> Any:
    state, positions = np.zeros(2), []
    for noise in random.multivariate_normal([0, 0], _Q, count):
        state = _A @ state + noise
        positions.append(state[0] + random.normal())
    return np.array(positions)
