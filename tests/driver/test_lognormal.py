"""Answers that are exp of a variable."""

import numpy as np
import pytest
from scipy import stats

import ffgc
from tests.running import QUICKEST, errors, exact, lines, rms, spiking

SALES = [12.0, 15.0, None, 19.0, 31.0, 24.0]
FILTER = (
    "data y[T]; x[0] ~ N(3, 1); for t in range(T) {; log(y[t]) ~ N(x[t], 0.3); "
    "filter exp(x[t]) as sales[t], x[t]; x[t+1] ~ N(x[t], 0.2); }"
)


def test_the_moments_are_those_of_the_lognormal():
    result = exact("x ~ N(1, 0.49); infer exp(x) as size, x as plain")
    assert (result["size"].mean, result["size"].variance) == pytest.approx(
        stats.lognorm.stats(0.7, scale=np.e)
    )
    assert (result["plain"].mean, result["plain"].variance) == (1, 0.49)


def test_a_vector_has_the_covariance_of_its_exponentials():
    covariance = [[0.2, -0.1], [-0.1, 0.3]]
    found = exact(f"x[0] ~ N([1, 0], {covariance}); infer exp(x) as size")["size[0]"]
    draws = np.exp(np.random.default_rng(0).multivariate_normal([1, 0], covariance, 400_000))
    assert found.mean == pytest.approx(draws.mean(axis=0), rel=0.005)
    assert found.covariance == pytest.approx(np.cov(draws.T), rel=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "exact"},
        pytest.param({"target": QUICKEST}, marks=pytest.mark.slow),
        {"preset": "portable"},
    ],
)
def test_a_stream_gives_what_a_batch_does(options):
    wanted = exact(FILTER, {"y": SALES})
    text = lines(FILTER).replace("log(y[t])", "y[t]")
    logs = [value and np.log(value) for value in SALES]
    with ffgc.stream(text=text, data={"y": logs}, **options) as stream:
        found = [stream.update(y=value)["sales"] for value in logs]
    slack = 1e-9 if "backend" in options else 0.03
    assert [belief.mean for belief in found] == pytest.approx(wanted["sales"].mean, rel=slack)
    assert [belief.variance for belief in found] == pytest.approx(wanted["sales"].variance, rel=2 * slack)


def test_the_error_estimate_is_on_the_scale_of_the_answer():
    text = "for k in range(60) {; x[k] ~ N(0, 8); 0.1 * k ~ N(x[k], 3); }; infer exp(x) as size"
    result = spiking(text)
    estimate = result["size"].estimated_error
    for measured, expected in zip(errors(result), (estimate.mean, estimate.variance), strict=True):
        assert 0.4 < rms(measured) / rms(expected) < 2.5


def test_overflow_is_said():
    result = exact("x ~ N(1000, 1); infer exp(x) as size")
    assert result["size"].mean is None and "beyond the range" in result.warnings[0]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ("infer exp(x)", "needs a name"),
        ("infer log(x) as z", "a variable, or exp of one"),
        ("infer exp(2 * x) as z", "a variable, or exp of one"),
        ("infer exp(x) as z[0], x as z[1]", "some are not"),
        ("infer exp(x) as x; infer x", "some are not"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(ffgc.FFGError, match=message):
        exact(f"x ~ N(0, 1); {asked}")


def test_an_export_is_refused(tmp_path):
    with pytest.raises(ffgc.FFGError, match="cannot report exp"):
        ffgc.compile(ffgc.parse(lines(FILTER), {"y": SALES})).export(tmp_path / "project")


def test_a_wild_value_on_logs_is_named_by_its_date_and_row(tmp_path):
    rows = [f"{2000 + k},{value}" for k, value in enumerate([20, 21, 19, 1e9, 22, 20])]
    (tmp_path / "y.csv").write_text("\n".join(["year,y", *rows]))
    result = exact(FILTER.replace("y[T]", 'y[T] by "year"'), tmp_path / "y.csv")
    assert "(2003, row 5 of " in result.warnings[0]
    assert result.to_dict()["residuals"]["line 4, step 3"]["label"] == "2003"
