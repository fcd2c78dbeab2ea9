import numpy as np
import pytest

import ffgc
from tests.running import exact, spiking, worst


@pytest.fixture(scope="module")
def regression(models):
    return (models / "regression.ffg").read_text().partition("forward pass.")[2]


@pytest.fixture(scope="module")
def points(regression):
    data = ffgc.parse(regression).data
    return np.column_stack([np.ones(10), data["x"]]), data["y"]


@pytest.fixture(scope="module")
def closed_form(points):
    design, y = points
    covariance = np.linalg.inv(np.diag([1, 3]) + design.T @ design / 0.5)
    return covariance @ design.T @ y / 0.5, np.diag(covariance)


def test_sweep_updates_each_weight_from_the_other(regression, points):
    mean, variance = np.zeros(2), np.array([1, 1 / 3])
    for row, y in zip(*points, strict=True):
        noise, rest = 0.5 + (row**2 * variance)[::-1], y - (row * mean)[::-1]
        precision = 1 / variance + row**2 / noise
        mean, variance = (mean / variance + row * rest / noise) / precision, 1 / precision
    result = exact(regression, schedule="sweep")
    assert (*result["w"].mean, *result["w"].variance) == pytest.approx((*mean, *variance))
    assert result.log_evidence is None and "approximate" in repr(result)


def test_sweep_on_spikes_follows_the_same_schedule(regression):
    result = spiking(regression, schedule="sweep")
    assert result["w"].exact.variance == pytest.approx(exact(regression, schedule="sweep")["w"].variance)
    assert max(worst(result)) < 0.05


def test_the_default_schedule_gives_the_closed_form_from_spikes(regression, closed_form):
    belief, (mean, variance) = spiking(regression)["w"], closed_form
    assert (np.abs(belief.mean - mean) < 0.05 * np.sqrt(variance)).all()
    assert belief.variance == pytest.approx(variance, rel=0.03)


def test_loopy_converges_to_the_closed_form_means(regression, closed_form):
    result = exact(regression, schedule="loopy")
    assert result.converged and result.to_dict()["schedule"]["converged"]
    assert result["w"].mean == pytest.approx(closed_form[0], rel=1e-7)
    assert (result["w"].variance < closed_form[1]).all()


@pytest.mark.parametrize("name", ["norris", "pose_graph", "eight_schools", "car_tracking"])
def test_loopy_needs_no_first_messages(name, models):
    model = ffgc.load(models / f"{name}.ffg")
    loopy, tree = (
        ffgc.compile(model, backend="exact", schedule=s).run().to_dataframe() for s in ("loopy", "tree")
    )
    assert (np.abs(loopy["mean"] - tree["mean"]) < 1e-6 * np.sqrt(tree["variance"])).all()


def test_loopy_on_spikes(models):
    result = ffgc.compile(ffgc.load(models / "pose_graph.ffg"), schedule="loopy", target="numpy").run()
    assert max(worst(result)) < 0.02


def test_loopy_says_when_it_has_not_converged(regression):
    result = exact(regression, schedule="loopy", iterations=3)
    assert not result.converged and "did not converge in 3 iterations" in result.warnings[0]


def test_loopy_fails_clearly_when_it_diverges_and_damping_cures_it():
    text = "data y = 5; a ~ N(0, 100); b ~ N(0, 100); c ~ N(0, 100)"
    text += "; y ~ N(a + b + c, 0.01); y ~ N(a + 2*b - 2*c, 0.01); y ~ N(2*a - 3*b - c, 0.01)"
    with pytest.raises(ffgc.FFGError, match=r"(?s)diverges.*--damping"):
        exact(text, schedule="loopy", damping=0)
    assert exact(text, schedule="loopy")["a"].mean == pytest.approx(exact(text)["a"].mean)


def test_loopy_does_not_pass_its_guesses_off_as_answers():
    text = "data d = 1; a ~ Flat(); b ~ Flat(); c ~ Flat(); d ~ N(a - b, 1); d ~ N(b - c, 1); d ~ N(a - c, 1)"
    result = exact(text, schedule="loopy")
    assert not result.converged or result["a"].mean is None
