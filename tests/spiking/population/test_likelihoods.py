"""Likelihoods on the equality circuit."""

import dataclasses
import shutil

import numpy as np
import pytest

import ffgc
from benchmarks import scores
from ffgc.ir.operations import UNCHECKED
from ffgc.spiking.population.likelihoods import STATEMENTS
from tests.inference.approximation.truths import CASES, ONE_READING, on_a_grid, series
from tests.running import errors, lines, needs_compiler, plan, rms, spiking, worst

slow = pytest.mark.slow
COUNT = "x ~ N(0, 1); 3 ~ Poisson(exp(x))"
SERIES = series(20)


def together(cases):
    """Models of one variable each as one model, which then needs one network."""
    return "; ".join(
        text.replace("exp", "EXP").replace("x", f"x{k}").replace("EXP", "exp") for k, text in enumerate(cases)
    )


@slow
def test_every_likelihood_gives_the_true_moments():
    text = together(
        f"x ~ N({mean}, {variance}); {statement}" for statement, (_, mean, variance) in ONE_READING.items()
    )
    result = spiking(text, target="numpy")
    for k, case in enumerate(ONE_READING.values()):
        mean, variance, _ = on_a_grid(*case)
        assert result[f"x{k}"].mean == pytest.approx(mean, abs=0.02 * variance**0.5), k
        assert result[f"x{k}"].variance == pytest.approx(variance, rel=0.03), k


def test_a_count_gives_the_true_moments():
    belief = spiking("x ~ N(0, 1); 0 ~ Poisson(exp(x))", target="numpy")["x"]
    assert (belief.mean, belief.variance) == pytest.approx(
        on_a_grid(*ONE_READING["0 ~ Poisson(exp(x))"])[:2], 0.02
    )


@slow
def test_sweeps_go_on_when_a_variance_only_pauses():
    text = "x ~ N(0, 1); 6 ~ StudentT(4, x, scale=0.5); 0.2 ~ StudentT(4, x, scale=0.5)"
    belief = spiking(text, target="numpy", window=4)["x"]
    assert belief.variance == pytest.approx(belief.exact.variance, rel=0.01)


@slow
@pytest.mark.filterwarnings("ignore::ffgc.FFGWarning")
def test_the_estimate_counts_the_variance_in_tails_that_do_not_fire():
    text = together(f"x ~ Flat(); 1 ~ StudentT({df}, x, scale=1)" for df in (3, 4))
    found = spiking(text, target="numpy").to_dataframe()
    assert (found.variance_error.abs() < 2 * found.estimated_variance_error).all()
    assert found.estimated_variance_error.max() < 2 * found.variance_error.abs().max()


def test_every_operation_of_a_formula_can_be_fired():
    assert STATEMENTS.keys() >= UNCHECKED.keys() - {"log gamma"}  # That one only ever meets known values.


@slow
@pytest.mark.filterwarnings("ignore::ffgc.FFGWarning")
def test_hard_products_are_found_by_spikes():
    cases = [
        "x ~ N(0, 1e-4); 1e6 ~ Poisson(exp(x))",
        "x ~ N(0, 1e12); 1e6 ~ Poisson(exp(x))",
        "x ~ N(0, 1e30); 5 ~ Poisson(exp(x))",
        "x ~ N(0, 1e12); 0 ~ Poisson(exp(x))",
        "x ~ Flat(); 0 ~ Poisson(exp(x)); 3 ~ Poisson(exp(x))",
        "x ~ Flat(); 1120 ~ StudentT(4, x, scale=100)",
        "x ~ N(1e9, 1); 1e9 + 1 ~ StudentT(4, x, scale=1)",
        "x ~ N(0, 1); 1e9 ~ StudentT(4, x, scale=1)",
        "x ~ N(-50, 1); 1 ~ Bernoulli(Phi(x))",
        "x ~ N(50, 1); 1 ~ Bernoulli(Phi(x))",
        "x ~ N(0, 1); 3 ~ Poisson(x)",
        "x ~ N(1, 0.1); 3 ~ Poisson(hypot(x, 2) + atan2(x, 1) + tanh(x) ^ 2 + abs(tan(x / 9)) + min(x, 9))",
    ]
    assert max(worst(spiking(together(cases), target="numpy"))) < 0.06


@pytest.mark.parametrize("options", [{}, {"preset": "paper", "kernel": "folded"}])
@pytest.mark.parametrize("prior", ["N(0, 1)", pytest.param("Flat()", marks=slow)])
def test_silent_neurons_end_in_an_error(options, prior):
    with pytest.raises(ffgc.FFGError, match="the likelihood circuit for this line gave no spikes") as caught:
        spiking(COUNT.replace("N(0, 1)", prior), lesion=1, target="numpy", window=0.1, **options)
    assert caught.value.span.line == 2


def test_no_answer_comes_from_the_floating_point_run():
    """The plan of a scalar model holds only variances, and spoiling those changes nothing."""
    made = plan(f"{COUNT}; 0 ~ Poisson(exp(x))", target="numpy")
    honest = made.backend.run().beliefs
    visits = {
        n: [v._replace(precision=7 * v.precision) for v in own] for n, own in made.schedule.visits.items()
    }
    spoilt = dataclasses.replace(made.schedule, visits=visits)
    assert type(made.backend)(made.model, made.options, lambda: (spoilt, [0]), None).run().beliefs == honest


def test_a_linear_model_has_no_tuning_curves():
    network = ffgc.compile(ffgc.parse(lines("x ~ N(0, 1); 1 ~ N(x, 1); 1 ~ N(sin(x / 9), 1)"))).network
    assert not [part.name for part in network.sorted_objects if "tuning" in part.name]


@slow
def test_the_paper_preset_takes_a_likelihood():
    with pytest.warns(ffgc.FFGWarning, match="poor"):
        result = spiking(COUNT, preset="paper", kernel="folded", target="numpy", window=4)
    assert max(worst(result)) < 0.1


@slow
@needs_compiler
def test_the_targets_agree():
    text = "x ~ N(0, 1); 3 ~ Poisson(exp(x)); 1 ~ Bernoulli(Phi(x)); 1 ~ WrappedNormal(x, sd=1)"
    first, *others = (spiking(text, target=target) for target in ("numpy", "cpp", "cython"))
    assert [result.target for result in others] == ["cpp", "cython"]
    for result in others:
        assert result.cost.spikes == first.cost.spikes
        assert result["x"].mean == pytest.approx(first["x"].mean, rel=1e-9)


@slow
@pytest.mark.parametrize("name", ["coal", "nile_outliers"])
def test_chains_meet_their_target_and_their_own_estimate(name):
    model = ffgc.load(CASES / name / "model.ffg")
    results = [ffgc.compile(model, seed=seed, target="cpp").run() for seed in range(4)]
    measured, estimated = (scores.rms(scores.errors(results, prefix)) for prefix in ("", "estimated_"))
    assert measured.mean < 0.02 and measured.variance < 0.02
    assert np.divide(measured, estimated) == pytest.approx([1, 1], abs=0.4)


@slow
def test_many_weak_likelihoods_add_up_without_bias():
    random = np.random.default_rng(0)
    x = random.normal(size=200)
    data = {"x": x, "y": 1.0 * (random.logistic(size=200) < x - 1)}
    text = (
        "data x[n]; data y[n]; w ~ Flat(2); for i in range(n) {; y[i] ~ Bernoulli(logistic([1, x[i]] @ w)); }"
    )
    assert max(worst(spiking(text, data, target="cpp"))) < 0.05


@slow
def test_a_tolerance_lengthens_the_window():
    result = spiking(COUNT + "; 0 ~ Poisson(exp(x))", tolerance=0.004, target="cpp")
    assert result.to_dict()["settings"]["window"] > 4 and max(worst(result)) < 0.004


@slow
@pytest.mark.filterwarnings("ignore::ffgc.FFGWarning")
@pytest.mark.parametrize("name", SERIES)
def test_batches_and_streams_follow_floating_point(name, tmp_path):
    text, data = SERIES[name]
    assert max(map(rms, np.nan_to_num(errors(spiking(text, data, target="cpp"))))) < 0.015

    def streamed(cells):
        with ffgc.stream(text=lines(text), state=tmp_path / "state", target="cpp") as stream:
            return [stream.update(y=cell) for cell in cells]

    rows = streamed(data["y"][:10])
    shutil.copy(tmp_path / "state", tmp_path / "halfway")
    rows += streamed(data["y"][10:])
    assert max(scores.rms(np.nan_to_num(scores.errors(rows)))) < 0.015
    shutil.copy(tmp_path / "halfway", tmp_path / "state")
    assert [streamed([cell])[0].to_dict() for cell in data["y"][10:12]] == [
        row.to_dict() for row in rows[10:12]
    ]
