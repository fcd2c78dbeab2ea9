"""Single messages: error, spikes and time as the budget grows, for both presets and for Nengo."""

from typing import Any, NamedTuple

import numpy as np

import ffgc
from benchmarks.peers import nengo_rules
from benchmarks.scores import Score, errors, ratios_at_equal_error, rms
from benchmarks.workloads import message_pairs

WINDOWS, POPULATIONS = (0.1, 0.25, 0.5, 1.0, 2.0, 4.0), (10, 20, 50, 100, 200, 400)
_TIMED_REPEATS = 10  # Of the pairs, so that starting the program is a small part of its time.


class Point(NamedTuple):
    """Spikes and seconds are for each message."""

    error: Score
    spikes: float
    seconds: float


def curves(rule: str, count: int, rounds: int) -> dict[str, list[Point]]:
    pairs = nengo_rules.input_pairs(count, seed=0)
    few, many = (ffgc.parse(*message_pairs(rule, np.tile(pairs, (k, 1)))) for k in (1, _TIMED_REPEATS))
    timed = [ffgc.compile(many, window=window, target="cpp") for window in WINDOWS]
    shares, budgets = np.array_split(pairs, rounds), nengo_rules.BUDGETS[rule]
    ours, theirs = [], []
    for seed, share in enumerate(shares):  # In turns, so that a slow spell of the machine falls on both.
        ours.append([_ffgc_point(compiled) for compiled in timed])
        theirs.append([nengo_rules.run_rule(rule, share, *budget, seed) for budget in budgets])

    def untimed(**options: Any) -> Point:
        return _ffgc_point(ffgc.compile(few, **options))

    paper = {"preset": "paper", "kernel": "folded"}
    return {
        "tuned window": [min(points, key=lambda point: point.seconds) for points in zip(*ours, strict=True)],
        "tuned population": [untimed(neurons=neurons) for neurons in POPULATIONS],
        "paper window": [untimed(window=window, **paper) for window in WINDOWS],
        "paper population": [untimed(neurons=neurons, **paper) for neurons in POPULATIONS],
        "Nengo": [_nengo_point(rule, shares, list(runs)) for runs in zip(*theirs, strict=True)],
    }


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    rules = {rule: curves(rule, 300, rounds) for rule in ("equality", "addition")}
    return {"rules": rules, "against_nengo": {rule: against_nengo(lines) for rule, lines in rules.items()}}


def against_nengo(lines: dict[str, list[Point]]) -> dict[str, list[float]]:
    """ffgc's spikes and seconds over Nengo's, for each window whose error Nengo's budgets span.

    ffgc's bridges decode plain spike counts, so rounding holds its error × spikes constant. Nengo's readout
    also weighs each spike by its time in the window, and so draws more from each.
    """
    theirs = [(point.error.both, point.spikes, point.seconds) for point in lines["Nengo"]]
    ours = [(point.error.both, point.spikes, point.seconds) for point in lines["tuned window"]]
    return dict(zip(("spikes", "seconds"), ratios_at_equal_error(ours, theirs), strict=True))


def _ffgc_point(compiled: ffgc.Compiled) -> Point:
    result, options = compiled.run(), compiled.options
    assert result.cost and result.cost.spikes and result.simulation_seconds
    assert options.target in ("auto", result.target), result.warnings
    spikes, seconds = result.cost.spikes / len(result), result.simulation_seconds / len(result)
    return Point(rms(errors([result])), spikes, seconds)


def _nengo_point(rule: str, shares: list[Any], runs: list[Any]) -> Point:
    """Each run had a share of the pairs, and a seed of its own."""
    mean, variance = nengo_rules.DESIGNS[rule].function(np.concatenate(shares)).T
    means, variances = np.hstack([(run.means, run.variances) for run in runs])
    error = rms(np.column_stack([(means - mean) / np.sqrt(variance), variances / variance - 1]))
    seconds = min(run.seconds / len(run.means) for run in runs)
    return Point(error, sum(run.spikes for run in runs) / len(mean), seconds)
