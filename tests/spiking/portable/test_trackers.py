"""Constant-velocity trackers, whose positions travel far beside their deviations."""

import numpy as np
import pytest

import ffgc
from tests.spiking.portable.filters import compiled, in_float32, network_of
from tests.streaming_models import over_rows, rows_of

JERK = "[[1/3, 1/2], [1/2, 1]]"


def tracker(prior, noise):
    return over_rows(
        f"data y[T]; x[0] ~ N([0, 0], {prior} * eye(2))",
        f"y[t] ~ N(x[t][0], 1); filter x[t]; x[t+1] ~ N([[1, 1], [0, 1]] @ x[t], {noise})",
    )


def journey(seed):
    """200 rows that cover about 300 deviations, with a gap in every 13th."""
    random, rows = np.random.default_rng(seed), np.arange(200)
    speed = 1.5 + 0.5 * np.sin(rows / 20 + seed)
    y = np.where(rows % 13 == 12, np.nan, np.cumsum(speed) + random.normal(size=200))
    return {"y": y}


def rms_errors(network, text, data):
    """Of the two means in deviations, and of the two variances relatively."""
    fired = network.simulate(network.currents(np.column_stack(list(data.values()))))
    found = network.contract.values(fired @ network.output_weights.T.astype(float))
    exact = ffgc.compile(ffgc.parse(text, data), backend="exact").run()
    beliefs = [exact[f"x[{row}]"] for row in range(len(found))]
    means, variances = np.array([(b.mean, np.diag(b.covariance)) for b in beliefs]).transpose(1, 0, 2)
    assert not found[:, -1].any()
    errors = np.hstack([(found[:, :2] - means) / np.sqrt(variances), found[:, 2:4] / variances - 1])
    return np.sqrt(np.mean(errors**2, axis=0))


@pytest.fixture(scope="module")
def plain():
    text = tracker(10, "0.01 * eye(2)")
    return text, compiled(text, journey(0))._plan.backend


def test_a_tracker_keeps_the_default_headroom_and_answers_another_journey(plain):
    text, backend = plain
    assert backend.options.headroom == 4 and not backend.design.warnings()
    assert rms_errors(backend.neurons, text, journey(1)).max() <= 0.003


@pytest.mark.slow
@pytest.mark.parametrize("jump", [-400, -150, -60, 60, 150, 400])
def test_a_jump_within_the_range_is_answered_or_flagged(plain, jump):
    text, network = plain[0], plain[1].neurons
    data = {"y": journey(1)["y"][:10] + jump * (np.arange(10) == 9)}
    inputs = network.contract.encode(rows_of(data))
    fired, largest = in_float32(network, inputs)
    flags = (fired @ network.output_weights[-1]).reshape(10, -1).any(axis=1)
    assert not flags[:9].any() and (flags[9] or abs(jump) < 400)
    if not flags[9]:
        assert largest <= network.largest_current <= 2**24
        # The error grows in proportion to the surprise, from the tolerance at about three deviations.
        assert rms_errors(network, text, data).max() <= 0.003 * abs(jump) / 3


@pytest.mark.slow
def test_a_wide_prior_fits():
    text = tracker(100, f"0.1 * {JERK}")
    assert rms_errors(network_of(text, journey(0)), text, journey(1)).max() <= 0.003


@pytest.mark.slow
def test_the_default_headroom_gives_way_with_a_warning_and_a_chosen_one_does_not():
    text = tracker(10, f"0.003 * {JERK}")
    program = compiled(text, journey(0))
    backend = program._plan.backend
    assert 1.5 <= backend.options.headroom < 4
    assert rms_errors(backend.neurons, text, journey(1)).max() <= 0.003
    assert any(f"has a headroom of {backend.options.headroom:g}" in text for text in program.run().warnings)
    with pytest.raises(ffgc.FFGError, match="too wide a range"):
        compiled(text, journey(0), headroom=16)


def test_currents_are_exact_and_on_time_for_any_rows_up_to_an_overflow(plain):
    network, random, answered = plain[1].neurons, np.random.default_rng(0), 0
    steps = np.array([role.step for role in network.roles])
    for speed in (-25, -8, -3, 3, 8, 25):
        y = speed * np.arange(30) + 3 * random.normal(size=30)
        y[3:][random.random(27) < 0.3] = np.nan
        inputs = network.contract.encode(rows_of({"y": y}))
        wanted = network.simulate(inputs[:: network.steps].astype(float))
        good = int(np.append(wanted @ network.output_weights[-1], 1).nonzero()[0][0])
        fired, largest = in_float32(network, inputs[: good * network.steps])
        when, who = np.nonzero(fired)
        assert (when % network.steps == steps[who]).all() and largest <= network.largest_current <= 2**24
        assert (fired.reshape(good, network.steps, network.size).sum(axis=1) == wanted[:good]).all()
        answered += good
    assert answered > 60
