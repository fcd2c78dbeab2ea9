"""Whole models on spikes, and what a run says about its own error."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ffgc
from benchmarks import workloads
from tests.random_models import assert_beliefs, random_model
from tests.running import QUICKEST, errors, rms, spiking, worst

MODELS = "nile eight_schools car_tracking sensor_fusion regression norris tracking_2d pose_graph"


def run(models, name, **options):
    return ffgc.compile(ffgc.load(models / f"{name}.ffg"), **{"target": QUICKEST} | options).run()


@pytest.mark.parametrize("name", [*MODELS.split(), pytest.param("co2_trend", marks=pytest.mark.slow)])
def test_shipped_model(name, models):
    result = run(models, name)
    mean, variance = worst(result)
    assert 0 < mean < 0.05 and 0 < variance < 0.02
    assert not result.warnings


def test_the_papers_kalman_variances(models):
    result = run(models, "car_tracking")
    table = {"posterior[1]": 0.671, "posterior[2]": 0.508, "posterior[3]": 0.411, "predicted[10]": 0.222}
    for label, variance in table.items():
        assert result[label].exact.variance == pytest.approx(variance, abs=5e-4)
        assert result[label].variance == pytest.approx(variance, rel=0.03)


def test_the_paper_preset_runs_the_papers_regression(models):
    result = run(models, "regression", preset="paper", kernel="folded", schedule="sweep")
    assert result["w"].mean == pytest.approx(result["w"].exact.mean, abs=0.3)
    assert "expected to be poor" in result.warnings[-1]


def test_covariances_come_from_spikes_too(models):
    belief = run(models, "tracking_2d")["x[20]"]
    assert belief.covariance == pytest.approx(belief.exact.covariance, abs=0.01 * belief.variance.max())
    assert not np.array_equal(belief.covariance, belief.exact.covariance)


def test_a_long_noiseless_chain_does_not_pile_up_error():
    result = spiking(*workloads.noiseless_chain())
    assert max(worst(result)) < 0.03 and result.cost.windows < 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "workload", [workloads.correlated_regression, workloads.state_space, workloads.pose_graph]
)
def test_large_models_with_loops_and_vectors(workload):
    result = spiking(*workload())
    mean, variance = worst(result)
    assert mean < 0.05 and variance < 0.03 and not result.warnings


@pytest.mark.parametrize("vectors", [False, True], ids=["scalars", "vectors"])
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_random_models_against_a_dense_solve(vectors, seed):
    model = random_model(random.Random(seed), loops=seed % 2 == 0, vectors=vectors)
    assert_beliefs(spiking(model.text), model, 0.05)


@pytest.mark.slow
def test_the_error_estimates_cover_the_errors():
    text, data = workloads.local_level(30)
    scores = []
    for seed in range(5):
        result = spiking(text, data, seed=seed)
        estimate = result["level"].estimated_error
        scores.append(np.array(errors(result)) / [estimate.mean, estimate.variance])
    for column in np.concatenate(scores, axis=1):
        assert np.mean(np.abs(column) < 2) > 0.88 and rms(column) > 0.6


def test_the_estimates_do_not_use_the_exact_answers(models):
    compiled = ffgc.compile(ffgc.load(models / "eight_schools.ffg"), target="numpy")
    honest = compiled.run()["theta"]
    exact = compiled._plan.exact.beliefs
    exact.means[:] = exact.variances[:] = 1e9
    misled = compiled.run()["theta"]
    assert (misled.exact.mean == 1e9).all()
    assert (misled.mean == honest.mean).all() and (misled.variance == honest.variance).all()
    assert (misled.estimated_error.mean == honest.estimated_error.mean).all()


@pytest.mark.parametrize("tolerance", [0.05, 0.002])
def test_a_tolerance_chooses_a_budget_that_reaches_it(tolerance, models):
    result = run(models, "eight_schools", tolerance=tolerance)
    assert tolerance / 10 < max(worst(result)) < tolerance
    assert not result.warnings


def test_a_poor_run_says_so_and_what_to_raise(models):
    (warning,) = run(models, "eight_schools", neurons=10, window=0.3).warnings
    assert "expected to be poor" in warning and "raise --window to about" in warning
