"""Single messages: error, spikes and time as the budget grows, for both presets and for Nengo."""

from typing import Any, NamedTuple

import numpy as np

import ffgc
from benchmarks.peers import nengo_rules
from benchmarks.scores import Score, errors, rms
from benchmarks.workloads import message_pairs

WINDOWS, POPULATIONS = (0.1, 0.25, 0.5, 1.0, 2.0, 4.0), (10, 20, 50, 100, 200, 400)
_TIMED_REPEATS = 10  # Of the pairs, so that starting the program is a small part of its time.
_NENGO_SEEDS = 3


class Point(NamedTuple):
    """Spikes and seconds are for each message."""

    neurons: int
    window: float
    error: Score
    spikes: float
    seconds: float


def curves(rule: str, count: int) -> dict[str, list[Point]]:
    pairs = nengo_rules.input_pairs(count, seed=0)
    few, many = (ffgc.parse(*message_pairs(rule, np.tile(pairs, (k, 1)))) for k in (1, _TIMED_REPEATS))
    paper = {"preset": "paper", "kernel": "folded"}
    return {
        "tuned window": [_ffgc_point(many, 3, window=window, target="cpp") for window in WINDOWS],
        "tuned population": [_ffgc_point(few, 1, neurons=neurons) for neurons in POPULATIONS],
        "paper window": [_ffgc_point(few, 1, window=window, **paper) for window in WINDOWS],
        "paper population": [_ffgc_point(few, 1, neurons=neurons, **paper) for neurons in POPULATIONS],
        "Nengo": [_nengo_point(rule, pairs, *budget) for budget in nengo_rules.BUDGETS[rule]],
    }


def against_nengo(lines: dict[str, list[Point]]) -> dict[float, Any]:
    """For each window whose error Nengo's budgets span: ffgc's cost, and Nengo's by log-log interpolation."""
    known = np.log(sorted((point.error.both, point.spikes, point.seconds) for point in lines["Nengo"]))
    rows = {}
    for ours in lines["tuned window"]:
        if known[0, 0] <= (error := np.log(ours.error.both)) <= known[-1, 0]:
            spikes, seconds = (np.exp(np.interp(error, known[:, 0], known[:, k])) for k in (1, 2))
            rows[ours.window] = {"ffgc": ours, "nengo": {"spikes": spikes, "seconds": seconds}}
    return rows


def _ffgc_point(model: ffgc.Model, repeats: int, **options: Any) -> Point:
    compiled = ffgc.compile(model, **options)
    results = [compiled.run() for _ in range(repeats)]
    first, seconds = results[0], min(result.simulation_seconds or 0 for result in results)
    assert first.cost and first.cost.spikes
    budget = compiled.options.neurons, compiled.options.window
    return Point(*budget, rms(errors([first])), first.cost.spikes / len(first), seconds / len(first))


def _nengo_point(rule: str, pairs: Any, neurons: int, window: float) -> Point:
    rows, spikes, seconds = [], 0, []
    for seed, share in enumerate(np.array_split(pairs, _NENGO_SEEDS)):
        run = nengo_rules.run_rule(rule, share, neurons, window, seed)
        mean, variance = nengo_rules.DESIGNS[rule].function(share).T
        rows.append(np.column_stack([(run.means - mean) / np.sqrt(variance), run.variances / variance - 1]))
        spikes += run.spikes
        seconds.append(run.seconds / len(share))
    return Point(neurons, window, rms(np.concatenate(rows)), spikes / len(pairs), min(seconds))
