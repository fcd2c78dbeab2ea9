"""The portable preset: its errors, its drift, and its cost beside the other presets and Nengo."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ffgc
from benchmarks.peers import nengo_rules
from benchmarks.scores import Score, errors, ratios_at_equal_error, rms
from benchmarks.workloads import decoder, recording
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
    spikes: float
    events: float
    updates: float


def make_filters(random: np.random.Generator) -> dict[str, tuple[str, dict[str, Any]]]:
    """The text and the data of each."""
    flows = pd.read_csv(Path(__file__).parents[1] / "models/nile.csv")["y"].to_numpy(float)
    return {
        "Nile": (_LEVEL, {"y": flows, "r": np.full(len(flows), 15099.0)}),
        "position and speed": (_CART, {"y": _with_gaps(_cart(300, random), random)}),
    }


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    random = np.random.default_rng(0)
    filters = make_filters(random)
    nile, cart = (ffgc.parse(*filters[name]) for name in ("Nile", "position and speed"))
    few, many = (ffgc.parse(decoder(), recording(cells, 200)) for cells in (60, 200))
    pairs = nengo_rules.input_pairs(PAIRS, seed=0)
    return {
        "lines": {
            "Nile, `paper`": measure_line(nile, preset="paper", kernel="folded"),
            "Nile, `tuned`": measure_line(nile),
            "Nile, `portable`": measure_line(nile, preset="portable"),
            "the same, `--gains fixed`": measure_line(nile, preset="portable", gains="fixed"),
            "position and speed, `portable`": measure_line(cart, preset="portable"),
            "60 cells, `tuned`": measure_line(few),
            "60 cells, `portable`": measure_line(few, preset="portable"),
            "200 cells, `portable`": measure_line(many, preset="portable"),
        },
        "long": _long_run(nile, filters["Nile"][1]["y"], random) | {"rows": LONG_ROWS},
        "against_nengo": np.hstack([_against_nengo(rule, pairs) for rule in _RULES]),
    }


def measure_line(model: ffgc.Model, **options: Any) -> Line:
    result = ffgc.compile(model, **options).run()
    cost, rows = result.cost, len({label.split("]")[0] for label in result.to_dataframe().index})
    assert cost and cost.spikes and cost.synaptic_events
    counts = (cost.spikes, cost.synaptic_events, cost.neuron_updates)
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


def _against_nengo(rule: str, pairs: Any) -> Any:
    """Our spikes, synaptic events and neuron updates over Nengo's, for each tolerance.

    Nengo's neurons are tuned for the range of these pairs, so the headroom is 1. Its inputs are continuous
    currents, and are not counted as events.
    """
    rows = ffgc.parse(f"data p[K]\nfor k in range(K) {{\n{_RULES[rule]}\nfilter z[k]\n}}", {"p": pairs})
    portable = [measure_line(rows, preset="portable", tolerance=t, headroom=1) for t in TOLERANCES]
    nengo = [_nengo(rule, pairs, *budget) for budget in nengo_rules.BUDGETS[rule]]
    ours, theirs = (
        [(it.error.both, it.spikes, it.events, it.updates) for it in lines] for lines in (portable, nengo)
    )
    return ratios_at_equal_error(ours, theirs)


def _nengo(rule: str, pairs: Any, neurons: int, window: float) -> Line:
    run, steps = nengo_rules.run_rule(rule, pairs, neurons, window, 0), round(window / nengo_rules.DT)
    mean, variance = nengo_rules.DESIGNS[rule].function(pairs).T
    error = rms(np.column_stack([(run.means - mean) / np.sqrt(variance), run.variances / variance - 1]))
    spikes = run.spikes / len(pairs)
    return Line(error, neurons, spikes, _NENGO_OUTPUTS * spikes, neurons * steps)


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
