import io

import numpy as np
import pytest

from ffgc.errors import FFGError
from ffgc.spiking.lif import LEAK_PER_SLOT, REST, THRESHOLD
from ffgc.spiking.stdp.training import LEARNING_RATE, MILLIVOLTS_PER_UNIT, W_MAX, _simulate, train
from ffgc.spiking.stdp.weights import load_weights
from ffgc.views.plot.training import plot_training

# Means and variances of x and y. Training draws its own messages at random.
HELD_OUT = [(0.0, 1.0, 1.0, 1.0), (2.0, 0.5, 1.0, 3.0), (-40.0, 90.0, -35.0, 25.0)]


@pytest.fixture(scope="module")
def training():
    return train()


def errors(weights, mean_x, variance_x, mean_y, variance_y, slots=2000):
    """The circuit's error in the mean, in standard deviations, and its relative error in the variance."""
    centre, narrow = (mean_x, variance_x) if variance_x < variance_y else (mean_y, variance_y)
    grid = centre + np.sqrt(narrow) * np.linspace(-4.5, 4.5, len(weights.x))
    rng = np.random.default_rng(0)
    xs = rng.random((slots, len(grid))) < np.exp(-((grid - mean_x) ** 2) / (2 * variance_x))
    ys = rng.random((slots, len(grid))) < np.exp(-((grid - mean_y) ** 2) / (2 * variance_y))
    v, counts = np.full(len(grid), REST), np.zeros(len(grid))
    for x, y in zip(xs, ys, strict=True):
        v = REST + (v - REST) * LEAK_PER_SLOT + weights.x * x + weights.y * y
        counts += v >= THRESHOLD
        v[v >= THRESHOLD] = REST
    if not counts.any():
        return np.inf, np.inf
    mean = np.average(grid, weights=counts)
    variance = np.average((grid - mean) ** 2, weights=counts)
    exact_variance = 1 / (1 / variance_x + 1 / variance_y)
    exact_mean = exact_variance * (mean_x / variance_x + mean_y / variance_y)
    return abs(mean - exact_mean) / np.sqrt(exact_variance), abs(variance / exact_variance - 1)


def obeys_the_rule(weights, messages):
    # Some 30,000 spikes leave a sampling error of about 0.01 in each figure.
    return max(errors(weights, *messages)) < 0.03


def has_stopped(training):
    last_quarter = training.times >= 0.75 * training.times[-1]
    return not np.ptp(np.hstack([training.x, training.y])[last_quarter], axis=0).any()


@pytest.mark.parametrize("messages", HELD_OUT)
def test_learning_makes_the_circuit_obey_the_equality_rule(training, messages):
    assert not obeys_the_rule(training.initial, messages)
    assert obeys_the_rule(training.weights, messages)


def test_every_neuron_becomes_a_coincidence_detector(training):
    assert training.initial.faulty() > 80
    assert training.weights.faulty() == 0


def test_learning_stops_by_itself_and_no_weight_ever_meets_a_bound(training):
    assert has_stopped(training)
    assert np.abs([training.x, training.y]).max() < 0.5 * W_MAX * MILLIVOLTS_PER_UNIT


def test_the_history_runs_from_the_initial_weights_to_the_learned_ones(training):
    assert training.x.shape == training.y.shape == (len(training.times), 100)
    assert (training.times[0], training.times[-1]) == (0, pytest.approx(40))
    np.testing.assert_array_equal(training.x[[0, -1]], [training.initial.x, training.weights.x])
    np.testing.assert_array_equal(training.y[[0, -1]], [training.initial.y, training.weights.y])


def test_the_shipped_weights_are_a_default_training(training):
    shipped = load_weights()
    assert shipped.recipe == training.weights.recipe
    np.testing.assert_allclose([shipped.x, shipped.y], [training.weights.x, training.weights.y], rtol=1e-9)


def test_only_a_wrong_answer_moves_weights_and_by_the_papers_window():
    up, down = (LEARNING_RATE * amplitude * np.exp(-1 / 20) for amplitude in (0.25, -0.125))
    neurons = [
        # wx, wy, x fires, y fires, change in wx, change in wy
        (0.10, 0.10, True, True, up, up),
        (0.16, 0.16, True, True, 0, 0),
        (0.35, 0.10, True, False, down, 0),
        (0.10, 0.35, False, True, 0, down),
        (0.35, 0.10, False, True, 0, 0),
        (0.35, 0.35, False, False, 0, 0),
    ]
    wx, wy, fires_x, fires_y, change_x, change_y = zip(*neurons, strict=True)
    x, y = np.array([fires_x]), np.array([fires_y])
    before, after = _simulate(np.array(wx + wy), x, y, x & y, rate=100.0, progress=None)
    np.testing.assert_allclose(after - before, change_x + change_y, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("teacher", ["unrelated", "either", "copy"])
def test_a_wrong_teacher_does_not_teach_the_rule(teacher):
    weights = train(teacher=teacher).weights
    assert weights.faulty() > 50
    assert not any(obeys_the_rule(weights, messages) for messages in HELD_OUT)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 10))
def test_other_seeds_learn_the_rule(seed):
    run = train(seed=seed)
    assert run.weights.faulty() == 0
    assert has_stopped(run)


@pytest.mark.slow
@pytest.mark.parametrize("neurons", [1, 30, 400])
def test_other_sizes_learn_the_rule(neurons):
    weights = train(neurons=neurons).weights
    assert (len(weights.x), weights.faulty()) == (neurons, 0)


@pytest.mark.parametrize("rate", [0.001, 30, 1e6])
def test_the_rate_only_rescales_time(rate):
    usual, other = train(examples=3, neurons=10), train(examples=3, neurons=10, rate=rate)
    np.testing.assert_allclose([other.x, other.y], [usual.x, usual.y], rtol=1e-9)
    np.testing.assert_allclose(other.times, usual.times * 100 / rate)


def test_the_seed_decides_the_weights():
    first, again, other = (train(seed=seed, examples=2, neurons=10).x for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_progress_rises_to_one():
    fractions = []
    train(examples=2, neurons=10, progress=fractions.append)
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"seed": -1}, "seed"),
        ({"seed": 0.5}, "seed"),
        ({"neurons": 0}, "neurons"),
        ({"neurons": 10**9}, "neurons"),
        ({"neurons": "100"}, "neurons"),
        ({"examples": 0}, "examples"),
        ({"examples": 2.5}, "examples"),
        ({"neurons": 10_000, "examples": 10_000}, "over the limit"),
        ({"rate": 0}, "rate"),
        ({"rate": float("nan")}, "rate"),
        ({"rate": float("inf")}, "rate"),
        ({"teacher": "sum"}, "unknown teacher"),
    ],
)
def test_bad_arguments_are_refused(arguments, complaint):
    with pytest.raises(FFGError, match=complaint):
        train(**arguments)


def test_the_figure_shows_every_weight(training):
    figure = plot_training(training)
    figure.savefig(io.BytesIO(), format="svg")
    for axes, history in zip(figure.axes, (training.x, training.y), strict=False):
        np.testing.assert_array_equal([line.get_ydata() for line in axes.lines[:100]], history.T)


def test_the_figure_copes_with_one_neuron():
    plot_training(train(neurons=1, examples=1)).savefig(io.BytesIO(), format="png")
