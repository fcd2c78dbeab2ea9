import numpy as np
import pytest

import ffgc
from tests.running import lines, spiking

SUM = "x ~ N(100, 4); y ~ N(-30, 9); z = x + y; infer z"
PRODUCT = "x ~ N(100, 4); x ~ N(102, 9); infer x"
CHAIN = "x ~ N(100, 4); y ~ N(x, 9); y ~ N(103, 5); z ~ N(y, 2); z ~ N(99, 8); infer z"


def moments(train):
    mean = np.average(train.labels, weights=train.counts)
    return mean, np.average((train.labels - mean) ** 2, weights=train.counts)


def recorded(text, **options):
    return ffgc.compile(ffgc.parse(lines(text)), **{"target": "numpy"} | options).run(record=True)


@pytest.mark.parametrize(("text", "name"), [(PRODUCT, "x"), (SUM, "z"), (CHAIN, "z")])
def test_the_paper_presets_belief_is_the_moments_of_its_labelled_counts(text, name):
    result = recorded(text, preset="paper", kernel="folded")
    last = max(result.spikes.values(), key=lambda raster: raster.end)
    belief = result[name]
    assert moments(last.populations["output"]) == pytest.approx((belief.mean, belief.variance), rel=1e-9)


@pytest.mark.parametrize("kernel", ["folded", "built"])
def test_a_paper_addition_has_one_grid_over_both_inputs(kernel):
    text = "x ~ N(10, 4); y ~ N(3, 9); z = x + y; infer z"
    (raster,) = recorded(text, preset="paper", kernel=kernel, neurons=12).spikes.values()
    assert raster.populations["input"].labels == pytest.approx(np.linspace(-6, 16, 12))
    assert raster.populations["output"].labels == pytest.approx(np.linspace(-12, 32, 23))


def test_a_tuned_addition_labels_its_narrower_input_and_its_output():
    (raster,) = recorded(SUM).spikes.values()
    for name, (mean, variance) in {"input": (100, 4), "output": (70, 13)}.items():
        train = raster.populations[name]
        assert (train.size, len(set(train.labels))) == (100, 10)
        assert moments(train) == (pytest.approx(mean, abs=0.05), pytest.approx(variance, rel=0.03))
    assert raster.heat == 1


def test_conflicting_inputs_are_widened_by_the_heat():
    (raster,) = recorded("x ~ N(0, 1); x ~ N(6, 4); infer x").spikes.values()
    assert raster.heat == pytest.approx(3)
    for name, (mean, variance) in {"second input": (0, 1), "output": (1.2, 0.8)}.items():
        expected = (pytest.approx(mean, abs=0.05), pytest.approx(9 * variance, rel=0.03))
        assert moments(raster.populations[name]) == expected


def labels(result):
    return [
        train.labels.tolist() for raster in result.spikes.values() for train in raster.populations.values()
    ]


def test_earlier_runs_of_a_network_leave_no_trace_in_the_labels():
    compiled = ffgc.compile(ffgc.parse(lines(CHAIN)), target="numpy")
    compiled.run()
    assert labels(compiled.run(record=True)) == labels(compiled.run(record=True)) == labels(recorded(CHAIN))


@pytest.mark.slow
def test_cpp_gives_the_same_labels():
    result = recorded(CHAIN, target="cpp")
    assert result.target == "cpp"
    assert labels(result) == labels(recorded(CHAIN))


def test_spikes_must_be_asked_for():
    with pytest.raises(ffgc.FFGError, match="no spikes were recorded"):
        _ = spiking(SUM).spikes
