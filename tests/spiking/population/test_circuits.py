"""Each circuit against its rule."""

import itertools

import numpy as np
import pytest

import ffgc
from benchmarks.workloads import message_pairs
from tests.running import rms, spiking

RULES = {
    "equality": lambda mx, vx, my, vy: (mx + (my - mx) * vx / (vx + vy), vx * vy / (vx + vy)),
    "addition": lambda mx, vx, my, vy: (mx + my, vx + vy),
}
MEANS, SCALES = [0, -3.7, 1e6], [1e-6, 1, 1e8]
RATIOS = [1e-12, 1e-4, 0.03, 0.5, 1, 3, 100, 1e8]


def pairs(conflicts, means=MEANS, scales=SCALES, ratios=RATIOS):
    """Means and conflicts are in standard deviations of the wider input."""
    rows = []
    for mean, variance, ratio, conflict in itertools.product(means, scales, ratios, conflicts):
        wide, narrow = np.sqrt(variance * max(1, ratio)), np.sqrt(variance * min(1, ratio))
        rows.append([mean * narrow, variance, mean * narrow + conflict * wide, variance * ratio])
    return np.array(rows)


def rule_errors(rule, inputs, **options):
    belief, (mean, variance) = spiking(*message_pairs(rule, inputs), **options)["z"], RULES[rule](*inputs.T)
    return (belief.mean - mean) / np.sqrt(variance), belief.variance / variance - 1


@pytest.mark.parametrize(
    ("rule", "conflicts", "mean_limit"),
    [
        ("equality", [0, -0.5, 1], 0.01),
        ("equality", [-3, 5, 10], 0.05),
        ("equality", [-100, 100], 0.1),
        ("addition", [0, -1, 1000], 0.005),
    ],
)
def test_tuned_circuits_follow_their_rules_over_wide_ranges(rule, conflicts, mean_limit):
    mean, variance = rule_errors(rule, pairs(conflicts))
    assert np.abs(mean).max() < mean_limit
    assert np.abs(variance).max() < 0.015


@pytest.mark.parametrize("rule", RULES)
def test_the_papers_circuits_follow_their_rules_roughly(rule):
    inputs = pairs([0, -1, 2], scales=[1], ratios=[0.5, 1, 3])
    mean, variance = rule_errors(rule, inputs, preset="paper", kernel="folded")
    assert 0.005 < rms(mean) < 0.08
    assert 0.01 < rms(variance) < 0.1


@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper", "neurons": 40}, {"preset": "paper", "kernel": "folded"}], ids=str
)
def test_every_node_sends_backward_messages(options):
    text = "x ~ Flat(); b ~ N(3, 4); z = -2 * x + b; z ~ N(1, 2); z ~ N(2, 2); infer x"
    belief = spiking(text, **options)["x"]
    limit = 0.15 if options else 0.01
    assert (belief.mean, belief.variance) == pytest.approx((0.75, 1.25), abs=limit, rel=limit)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("more", [{"window": 4}, {"rate": 400}, {"neurons": 400}], ids=str)
def test_four_times_the_budget_more_than_halves_the_error(rule, more):
    inputs = pairs([0, 1], means=[0, 0.3, 7, -2], scales=[1], ratios=[0.2, 0.5, 1, 3])
    assert rms(rule_errors(rule, inputs, **more)) < 0.5 * rms(rule_errors(rule, inputs))


@pytest.mark.parametrize(
    "options", [{"neurons": 17}, {"neurons": 137, "rate": 33.3}, {"window": 0.2}], ids=str
)
@pytest.mark.parametrize("rule", RULES)
def test_other_budgets_work(rule, options):
    assert rms(rule_errors(rule, pairs([0, 1], scales=[1]), **options)) < 0.02


def test_extra_windows_are_counted():
    easy, hard = (spiking(f"x ~ N(0, 1); x ~ N({gap}, 1)").cost for gap in (1, 100))
    assert (easy.windows, easy.extra_windows) == (1, 0)
    assert hard.windows == hard.simulated_seconds == 1 + hard.extra_windows > 1
    assert hard.spikes > 5 * easy.spikes


def test_the_folded_kernel_gives_the_counts_of_the_built_one():
    model = ffgc.parse("x ~ N(1, 1)\ny ~ N(-0.5, 2)\nz = x + y\ninfer z")
    counts = {}
    for kernel in ("built", "folded"):
        compiled = ffgc.compile(model, preset="paper", kernel=kernel, neurons=20, layout="spatial")
        network = compiled.network
        # The built circuit pads its input, so its neurons would draw other numbers.
        inputs = network["inputs"]
        inputs.draw = 1 + 7_654_321 * (inputs.site[:] + 2.0)
        compiled.run()
        counts[kernel] = [
            inputs.fired[:][inputs.site[:] >= 0][-20:].tolist(),
            network["pooling"].fired[:].tolist(),
        ]
        assert ("kernel" in network) == (kernel == "built")
    assert counts["built"] == counts["folded"] and sum(counts["built"][1]) > 500
