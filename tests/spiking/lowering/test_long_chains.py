"""Long chains on spikes: variances that vanish, and chains that forget so slowly that they are regrouped."""

import numpy as np
import pytest

from benchmarks import workloads
from ffgc.inference.messages.solve import solve
from ffgc.schedule.balance import balanced
from ffgc.schedule.prefix_scan import scanned
from ffgc.spiking.lowering.lower import lower
from tests.long_chains import TEXTBOOK, assert_close, observed, random_chain, reference
from tests.running import errors, plan, rms, spiking

slow = pytest.mark.slow
SLOW = [
    "two transients, mixed",
    "ma1 not invertible",
    "holt",
    "grows",
    "turns and decays",
    "sensors share noise",
]


@pytest.mark.parametrize("name", ["arma11", "transient", *(pytest.param(name, marks=slow) for name in SLOW)])
def test_variances_that_vanish(name):
    chain = observed(*TEXTBOOK[name], 200 if name not in SLOW else 600, gaps=0)
    assert_close(spiking(chain.text(), chain.data)["x"], reference(chain)[0], 0.05)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_random_chains(seed):
    chain = random_chain(seed, 1000)
    result = spiking(chain.text(), chain.data)
    assert_close(result["x"], reference(chain)[0], 0.1)


@slow
@pytest.mark.parametrize(("steps", "limit"), [(1000, 0.006), (10_000, 0.01)])
def test_a_tiny_drift_does_not_pile_up_error(steps, limit):
    result = spiking(*workloads.noiseless_chain(steps, 1e-8))
    assert rms(errors(result)[1]) < limit and result.cost.spikes < 4 * 19_900 * steps


def test_a_chain_that_forgets_quickly_is_left_as_it_is():
    level = plan(*workloads.local_level(100))
    assert len(level.backend.design.program) == len(lower(balanced(level.schedule)))


def test_regrouping_does_not_depend_on_the_observed_values():
    text, data = workloads.noiseless_chain(200, 1e-8)
    first, second = (plan(text, {"y": data["y"] * scale}).backend.design.program for scale in (1, -1e3))
    assert len(first.levels) < 40
    assert np.array_equal(first.gains, second.gains) and np.array_equal(first.sources, second.sources)


STEPS = {
    "gain and shift": "x[t+1] ~ N(2 - 0.9 * x[t], 0.5)",
    "sum": "e[t] ~ N(1, 1); x[t+1] = e[t] + x[t]",
    "difference": "e[t] ~ N(1, 1); x[t+1] = x[t] - e[t]",
    "reversed": "x[t+1] ~ Flat(); e[t] ~ N(1, 1); x[t] ~ N(x[t+1] + e[t], 1)",
    "through a vector": "v[t] ~ N([1, 2] * x[t], eye(2)); x[t+1] ~ N([0.5, 0.25] @ v[t], 1)",
    "with loops": "a[t] ~ N(x[t], 1); x[t+1] ~ N(0.5 * (a[t] + x[t]), 1)",
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
@pytest.mark.parametrize("start", ["N(1, 2)", "Flat()"])
def test_a_scan_gives_the_same_beliefs(step, start):
    body = f"sin(t) ~ N(x[t], 2); filter x[t] as now[t]; {step}"
    text = f"x[0] ~ {start}; for t in range(45) {{; {body}; }}; infer x"
    schedule = plan(text, backend="exact").schedule
    regrouped = solve(scanned(schedule)).beliefs
    assert np.array(regrouped) == pytest.approx(np.array(solve(schedule).beliefs), rel=1e-9, abs=1e-12)
