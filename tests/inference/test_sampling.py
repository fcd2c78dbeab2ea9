import csv
import io
import json
import random
from unittest import mock

import numpy as np
import pytest

import ffgc
from ffgc.inference import sampling
from tests.random_models import dense_solve, random_model
from tests.running import exact, lines, spiking

COUNT = 20_000
Y = [0.3, 1.1, None, 0.4, 2.5, 3.1, None, 2.2]
TREND = (
    "data y[T]; x[0] ~ Flat(2); for t in range(T) {; y[t] ~ N(x[t][0], 0.5); filter x[t] as online[t]; "
    "x[t+1] ~ N([[1, 1], [0, 1]] @ x[t], diag([0.2, 0.1])); }; infer x"
)


def assert_moments(draws, mean, covariance, context=""):
    """Within five standard errors."""
    deviations, slack = np.sqrt(np.abs(covariance.diagonal())), 5 / np.sqrt(len(draws))
    assert (np.abs(draws.mean(axis=0) - mean) <= slack * deviations + 1e-8).all(), context
    gaps = np.abs(np.atleast_2d(np.cov(draws.T)) - covariance)
    assert (gaps <= 2**0.5 * slack * np.outer(deviations, deviations) + 1e-8).all(), context


def by_messages():
    return mock.patch.object(sampling, "filter_parts", lambda parts, run: ({}, parts))


@pytest.mark.parametrize("seed", range(40))
def test_the_joint_covariance_is_that_of_a_dense_solve(seed):
    model = random_model(random.Random(seed), loops=True, vectors=True)
    mean, covariance, _ = dense_solve(model, len(model.factors))
    result, known = exact(model.text), covariance.diagonal() < 1e20
    found = [result.sample(COUNT).to_dataframe().to_numpy()]
    with by_messages():
        found.append(result.sample(COUNT).to_dataframe().to_numpy())
    for draws in found:
        assert (np.isnan(draws) == ~known).all(), model.text
        if known.any():
            assert_moments(draws[:, known], mean[known], covariance[np.ix_(known, known)], model.text)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_long_chain_with_gaps_and_a_flat_start(offset):
    count, generator = 200, np.random.default_rng(0)
    y = np.where(generator.random(count) < 0.3, np.nan, generator.normal(size=count).cumsum())
    text = "data y[T]; x[0] ~ Flat(); for t in range(1, T) {; x[t] ~ N(x[t-1], 0.1); }; "
    draws = exact(text + "for t in range(T) {; y[t] ~ N(x[t], 2); }", {"y": y + offset}).sample(COUNT)["x"]
    steps = np.diff(np.eye(count), axis=0)
    covariance = np.linalg.inv(steps.T @ steps / 0.1 + np.diag(np.isfinite(y) / 2))
    assert_moments(draws - offset, covariance @ np.nan_to_num(y) / 2, covariance)


def test_a_regression_with_many_rows():
    x = np.linspace(0, 1, 50)
    text = "data x[n]; data y[n]; b ~ Flat(2); for i in range(n) {; y[i] ~ N([1, x[i]] @ b, 2); }"
    design = np.vander(x, 2, increasing=True)
    draws = exact(text, {"x": x, "y": 3 * x}).sample(COUNT)["b"]
    assert_moments(draws, [0, 3], 2 * np.linalg.inv(design.T @ design))


def test_messages_draw_one_at_a_time_when_the_noises_are_many():
    result = exact(TREND, {"y": Y})
    with by_messages():
        draws = np.concatenate([result.sample(15, seed)["x[4]"] for seed in range(10)])
    assert_moments(draws, result["x[4]"].mean, result["x[4]"].covariance)


def test_names_shapes_and_seeds():
    result = exact(TREND, {"y": Y})
    samples = result.sample(5, seed=3)
    assert samples["x"].shape == (5, 9, 2) and list(samples)[:3] == ["x[0][0]", "x[0][1]", "x[1][0]"]
    assert (samples["x"][:, 2, 1] == samples["x[2][1]"]).all() and "online" not in samples
    assert (result.sample(5, 3)["x"] == samples["x"]).all() and (result.sample(5)["x"] != samples["x"]).all()
    assert (spiking(TREND, {"y": Y}).sample(5, 3)["x"] == samples["x"]).all()


def test_components_exponentials_and_fitted_params():
    text = "param q; v ~ N([0, 0], [[q, 0.1], [0.1, 1]]); 2 ~ N(v[0], 1); infer v[0], v, exp(v[1]) as size"
    result = exact(text)
    samples = result.sample(COUNT)
    assert list(samples) == list(result) == ["v[0]", "v[1]", "size"]
    assert samples["size"] == pytest.approx(np.exp(samples["v[1]"]))
    assert samples["v[0]"].var() == pytest.approx(3 / 4, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0,), "n cannot"), ((2.5,), "n cannot"), ((2, -1), "seed"), ((10**9,), "limit")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ffgc.FFGError, match=message):
        exact("x ~ N(0, 1)").sample(*arguments)


def test_only_infer_has_samples():
    text = TREND.removesuffix("; infer x")
    for result in (exact(text, {"y": Y}), ffgc.stream(text=lines(text), backend="exact").update(y=1)):
        with pytest.raises(ffgc.FFGError, match="infer"):
            result.sample(1)


def test_the_command(cli, models):
    command = ("run", models / "nile.ffg", "--backend", "exact", "--samples", 3, "--seed", 7)
    wanted = ffgc.compile(ffgc.load(models / "nile.ffg"), backend="exact").run().sample(3, 7)
    rows = list(csv.DictReader(io.StringIO(cli(*command, "--format", "csv").out)))
    assert [list(map(float, row.values())) for row in rows] == wanted["level"].tolist()
    assert json.loads(cli(*command, "--format", "json").out)["samples"]["level[9]"] == list(
        wanted["level[9]"]
    )
    assert f"{wanted['level[99]'][2]:.6g}" in cli(*command).out.splitlines()[-1]
