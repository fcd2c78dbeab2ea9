"""Likelihoods and functions in floating point, against true posteriors and closed forms."""

import json
import warnings

import numpy as np
import pandas
import pytest
from scipy import optimize, special, stats

import ffgc
from tests.inference.approximation.truths import CASES, NAN, ONE_READING, chain, on_a_grid, series
from tests.running import exact, lines, rms

pytestmark = pytest.mark.filterwarnings("error:(?!.*(unconstrained|infer is left out)):ffgc.FFGWarning")
SERIES = series(16)


@pytest.mark.parametrize("statement", ONE_READING)
@pytest.mark.parametrize("query", ["infer", "filter"])
def test_one_likelihood_gives_the_true_moments_and_evidence(statement, query):
    density, mean, variance = ONE_READING[statement]
    result = exact(f"x ~ N({mean}, {variance}); {statement}; {query} x")
    true_mean, true_variance, evidence = on_a_grid(density, mean, variance)
    assert result["x"].mean == pytest.approx(true_mean, abs=1e-5 * true_variance**0.5)
    assert result["x"].variance == pytest.approx(true_variance, rel=1e-5)
    assert result.approximate_log_evidence == pytest.approx(evidence, abs=1e-5)
    assert result.log_evidence is None and result.approximation.converged


@pytest.mark.parametrize(
    ("text", "mean", "variance"),
    [
        ("x ~ Flat(); 5 ~ Poisson(exp(x))", special.digamma(5), special.polygamma(1, 5)),
        ("x ~ N(0, 1e30); 2 ~ Poisson(exp(x))", special.digamma(2), special.polygamma(1, 2)),
        ("x ~ Flat(); 1120 ~ StudentT(4, x, scale=100)", 1120, 2e4),
        ("x ~ N(0, 1e12); 0 ~ Poisson(exp(x))", -1e6 * (2 / np.pi) ** 0.5, 1e12 * (1 - 2 / np.pi)),
        ("x ~ N(0, 1); 1e9 ~ StudentT(4, x, scale=1)", 0, 1),
        ("x ~ N(2, 3); 0 ~ Binomial(0, logistic(x))", 2, 3),
        ("x ~ Flat(); 350 ~ WrappedNormal(x, 25, 360); 10 ~ WrappedNormal(x, 25, 360)", 360, 12.5),
        ("w ~ N(1, 0.01); x = exp(w)", np.exp(1.005), np.exp(2.01) * np.expm1(0.01)),
        ("a ~ N(2, 0.01); b ~ N(3, 0.04); x = a * b", 6, 4 * 0.04 + 9 * 0.01 + 0.01 * 0.04),
        ("v ~ N([3, 4], 0.01 * eye(2)); x = v @ v", 25.02, 4 * 25 * 0.01 + 4e-4),
        ("w = 0.5; e ~ N(0, 1); x = tanh(w) + e", np.tanh(0.5), 1),
    ],
)
def test_closed_forms(text, mean, variance):
    belief = exact(f"{text}; infer x")["x"]
    assert belief.mean == pytest.approx(mean, abs=1e-4 * variance**0.5)
    assert belief.variance == pytest.approx(variance, rel=1e-4)


# The RMS errors of mean and variance that the plain methods are known to leave, with a margin of a half.
KNOWN_ERRORS = {
    "coal": (0.001, 0.012),
    "nile_outliers": (0.002, 0.03),
    "orings": (0.01, 0.15),
    "one_match": (1e-6, 1e-6),
    "decoder": (0.03, 0.04),
    "pendulum": (0.028, 0.04),
    "radar": (0.002, 0.007),
}


@pytest.mark.parametrize("name", KNOWN_ERRORS)
def test_cases_lie_near_their_true_posteriors(name):
    found = ffgc.compile(ffgc.load(CASES / name / "model.ffg"), backend="exact").run().to_dataframe()
    truth = pandas.read_csv(CASES / name / "truth.csv", index_col=0)
    found = found.loc[truth.index]
    assert rms((found["mean"] - truth["mean"]) / truth.variance**0.5) < KNOWN_ERRORS[name][0]
    assert rms(found.variance / truth.variance - 1) < KNOWN_ERRORS[name][1]


@pytest.mark.parametrize("name", SERIES)
def test_a_stream_gives_what_its_batch_filters(name, tmp_path):
    """It is stopped and resumed halfway, at a row that may be a gap."""
    text, data = SERIES[name]
    batch, rows = exact(text, data), []
    for half in np.array_split(data["y"], 2):
        with ffgc.stream(text=lines(text), backend="exact", state=tmp_path / "state") as stream:
            rows += [stream.update(y=cell) for cell in half]
    for key in ("mean", "variance"):
        streamed = np.array([getattr(row["f"], key) for row in rows], float)
        np.testing.assert_allclose(streamed, getattr(batch["f"], key), rtol=1e-8, atol=1e-10)
    assert all(row.approximation and row.log_evidence is None for row in rows[1:])
    if "Flat" not in text:
        only_filtered = exact(text.removesuffix("infer x"), data)
        assert rows[-1].approximate_log_evidence == pytest.approx(only_filtered.approximate_log_evidence)


def test_infer_and_filter_do_not_disturb_each_other():
    text, data = SERIES["cells"]
    both = exact(text, data)
    for name, alone in (("f", text.removesuffix("infer x")), ("x", text.replace("filter x[t] as f[t];", ""))):
        np.testing.assert_allclose(both[name].mean, exact(alone, data)[name].mean, atol=1e-9)


def test_a_pass_by_repeated_solving_equals_the_quick_one(monkeypatch):
    text, data = SERIES["two sources"]
    quick = exact(text, data)["f"]
    monkeypatch.setattr("ffgc.inference.approximation.sites.Sites._filter", None)
    np.testing.assert_allclose(exact(text, data)["f"].mean, quick.mean, atol=1e-7)


def test_a_loop_of_dynamics_alone_waits_for_its_readings():
    move, read = "x[t+1] ~ N(x[t] + sin(x[t]) / 2, 0.01)", "y[t] ~ N(x[t], 0.01); filter x[t]"
    start, data = "data y[T]; x[0] ~ N(0.3, 0.01)", {"y": [0.3, 0.4, 0.7, 1.0, 1.5, 1.9]}
    apart = exact(f"{start}; for t in range(T) {{; {move}; }}; for t in range(T) {{; {read}; }}", data)
    together = exact(f"{start}; for t in range(T) {{; {read}; {move}; }}", data)
    np.testing.assert_allclose(apart["x"].mean, together["x"].mean, rtol=1e-10)


@pytest.mark.parametrize("prior", ["Flat()", pytest.param("N(0, 1e10)", marks=pytest.mark.slow)])
def test_a_long_regression_on_uncentred_years_meets_maximum_likelihood(prior):
    x = np.arange(300.0)
    y = np.random.default_rng(0).poisson(np.exp(3 + 0.003 * x))
    loop = "for i in range(n) {; y[i] ~ Poisson(exp(a + b * x[i])); }"
    text = f"data y[n]; data x[n]; a ~ {prior}; b ~ {prior}; {loop}"
    slope = exact(text, {"y": y, "x": 1700 + x})["b"]
    design = np.column_stack([np.ones(300), x / 300])
    best = optimize.root(lambda w: design.T @ (y - np.exp(design @ w)), [3, 1]).x
    variance = np.linalg.inv(design.T * np.exp(design @ best) @ design)[1, 1] / 300**2
    assert slope.mean == pytest.approx(best[1] / 300, abs=0.02 * variance**0.5)
    assert slope.variance == pytest.approx(variance, rel=0.002)


def test_a_vector_of_counts_is_its_components():
    start, data = (
        "data y[T]; v ~ N([0, 0], eye(2)); const H = [[1, 0], [1, 1], [0, 2]]",
        {"y": [[1, NAN, 3], [0, 2, 1]]},
    )
    whole = exact(f"{start}; for t in range(T) {{; y[t] ~ Poisson([1, 2, 3] * exp(H @ v)); }}", data)
    inner = "for k in range(3) {; y[t][k] ~ Poisson((k + 1) * exp(H[k] @ v)); }"
    parts = exact(f"{start}; for t in range(T) {{; {inner}; }}", data)
    np.testing.assert_allclose(whole["v"].covariance, parts["v"].covariance, rtol=1e-9)
    assert whole.approximation.method == "expectation propagation"
    assert (
        list(whole.residuals)
        == list(parts.residuals)
        == ["y[0][0]", "y[0][2]", "y[1][0]", "y[1][1]", "y[1][2]"]
    )


def test_a_sum_over_a_range_may_be_nonlinear():
    start = "for k in range(3) {; x[k] ~ N(k / 10, 0.01); }"
    sums = ["sum(exp(x[k]) for k in range(3))", "sum(exp(x))", "sum([exp(x[k]) for k in range(3)])"]
    means = np.exp(np.arange(3) / 10 + 0.005)
    for total in sums:
        belief = exact(f"{start}; z = {total}; infer z")["z"]
        assert (belief.mean, belief.variance) == pytest.approx(
            (means.sum(), means @ means * np.expm1(0.01)), 1e-4
        )


NAMED_LINKS = {  # A reading, and the same with a name for its link.
    "Poisson(exp(x[t]))": "r[t] = exp(x[t]); y[t] ~ Poisson(r[t])",
    "Poisson(2 * exp(x[t]) + 1)": "e[t] = exp(x[t]); r[t] = 2 * e[t]; y[t] ~ Poisson(rate=r[t] + 1)",
    "Binomial(5, logistic(x[t]))": "r[t] = logistic(x[t]); if t >= 0 {; y[t] ~ Binomial(5, r[t]); }",
    "N(0, sd=exp(x[t] / 2))": "r[t] = exp(x[t] / 2); y[t] ~ N(0, sd=r[t])",
}


@pytest.mark.parametrize("reading", NAMED_LINKS)
@pytest.mark.parametrize("also", ["", "; filter r[t] as g[t]"])
def test_a_link_may_have_a_name(reading, also):
    text, data = chain("N(0, 4)", reading), {"y": [1, 2, NAN, 1, 4]}
    if also:  # So few readings leave r skewed.
        warnings.filterwarnings("ignore", ".*far from linear")
    named = text.replace(f"y[t] ~ {reading}", NAMED_LINKS[reading] + also)
    found, expected = exact(named, data), exact(text, data)
    for name in ("x", "f"):
        np.testing.assert_allclose(found[name].mean, expected[name].mean, atol=1e-3)
        np.testing.assert_allclose(found[name].variance, expected[name].variance, rtol=1e-3)
    with ffgc.stream(text=lines(named), backend="exact") as stream:
        streamed = [stream.update(y=cell)["f"].mean for cell in data["y"]]
    np.testing.assert_allclose(streamed, expected["f"].mean, rtol=1e-8)


def test_a_named_rate_is_that_of_the_posterior_even_after_a_flat_start():
    result = exact("x ~ Flat(); rate = exp(x); 400 ~ Poisson(rate); filter rate")
    assert (result["rate"].mean, result["rate"].variance) == pytest.approx((400, 400), rel=0.005)


@pytest.mark.parametrize(
    "links",
    [
        "for i in range(3) {; r[i] = exp(i * x); }; for i in range(3) {; y[i] ~ Poisson(r[i]); }",
        "r = exp([0, 1, 2] * x); y ~ Poisson(r)",
        "r = exp([0, 1, 2] * x); for i in range(3) {; y[i] ~ Poisson(r[i]); }",
    ],
)
def test_a_link_may_be_named_in_another_loop_or_as_a_vector(links):
    belief = exact(f"data y = [1, 2, 9]; x ~ N(0, 1); {links}; infer x")["x"]
    mean, variance, _ = on_a_grid(
        lambda x: sum(stats.poisson.logpmf(y, np.exp(k * x)) for k, y in enumerate([1, 2, 9])), 0, 1
    )
    assert (belief.mean, belief.variance) == pytest.approx((mean, variance), rel=0.02)


def test_a_filter_still_sees_the_link_before_it():
    start = "x ~ N(0, 0.01); r ~ N(1.2, 0.01); r = exp(x); filter x"
    assert exact(f"{start}; 1 ~ Poisson(r)")["x"].mean == pytest.approx(exact(start)["x"].mean)


def test_an_angle_with_almost_no_noise_keeps_its_turn():
    heading = 100.0 * np.arange(8)
    result = exact(
        chain("N(0, 100)", "WrappedNormal(x[t], sd=1e-6, period=360)", 400).replace(
            "N(x[t],", "N(x[t] + 90,"
        ),
        {"y": heading % 360},
    )
    np.testing.assert_allclose(result["x"].mean[:-1], heading, atol=1e-5)


def test_a_bearing_is_the_same_on_either_side_of_the_cut():
    def located(x, bearing):
        text = (
            f"p ~ N([{x}, 0], eye(2)); b = atan2(p[1], p[0]); {bearing} ~ WrappedNormal(b, sd=0.02); infer p"
        )
        return exact(text)["p"]

    across, ordinary = located(-20, np.pi + 0.05), located(20, 0.05)
    np.testing.assert_allclose(across.mean, -ordinary.mean, rtol=1e-4)


def test_residuals_of_counts_are_standard_and_find_the_odd_one():
    y = np.random.default_rng(1).poisson(20, 300).astype(float)
    y[100] = 2
    residuals = exact(chain("N(3, 1)", "Poisson(exp(x[t]))", 1e-6), {"y": y}).residuals["y"]
    assert residuals[100] == pytest.approx(-np.sqrt(2 * (2 * np.log(2 / 20) + 18)), abs=0.1)
    assert np.delete(residuals, 100).std() == pytest.approx(1, abs=0.1)


def test_samples_follow_the_approximate_posterior():
    result = exact(*SERIES["counts"])
    draws = result.sample(4000)["x"]
    np.testing.assert_allclose(draws.var(axis=0), result["x"].variance, rtol=0.1)


def test_a_fit_with_no_variable_is_maximum_likelihood():
    y = [3, 0, 4, 7, 1]
    text = "param rate; data y[n]; for i in range(n) {; y[i] ~ Poisson(rate); }"
    fitted = ffgc.fit(ffgc.parse(lines(text), {"y": y}))
    assert exact(text, {"y": y}).approximate_log_evidence == pytest.approx(fitted.approximate_log_evidence)
    assert fitted.parameters["rate"][:2] == pytest.approx((3, (3 / 5) ** 0.5), rel=0.01)
    assert fitted.approximate_log_evidence == pytest.approx(stats.poisson.logpmf(y, 3).sum(), abs=1e-5)
    assert fitted.log_evidence is None


@pytest.mark.parametrize("ask", ["infer x", pytest.param("", marks=pytest.mark.slow)])
def test_a_fit_maximises_the_evidence_that_a_run_reports(ask):
    random = np.random.default_rng(0)
    data = {"y": random.poisson(20 * np.exp(np.cumsum(random.normal(0, 0.2, 30))))}
    text = lines("param q; " + chain("N(3, 1)", "Poisson(exp(x[t]))", "q", ask))
    fitted = ffgc.fit(ffgc.parse(text, data))

    def evidence(q):
        return (
            ffgc.compile(ffgc.parse(text, data, set={"q": q}), backend="exact").run().approximate_log_evidence
        )

    best, error, _ = fitted.parameters["q"]
    below, top, above = (evidence(best * factor) for factor in (0.95, 1, 1.05))
    assert top == pytest.approx(fitted.approximate_log_evidence, abs=1e-4) and top > max(below, above)
    assert error == pytest.approx(0.05 * best / np.sqrt(2 * top - below - above), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["Flat()", "N(0, 900)"])
def test_a_fit_finds_that_an_angle_has_no_noise(prior):
    steps = 20 * np.convolve(np.random.default_rng(0).normal(size=41), [0.7, 0.7], "valid")
    text = "param q; param s; " + chain(prior, "WrappedNormal(x[t], sd=s, period=360)", "sd=q")
    with pytest.warns(ffgc.FFGWarning, match="s is on its bound"):
        fitted = ffgc.fit(ffgc.parse(lines(text), {"y": np.cumsum(steps) % 360}))
    assert fitted.parameters["q"].value == pytest.approx(rms(steps[1:]), rel=1e-3)


def test_every_output_says_that_it_is_approximate(cli, tmp_path):
    model = tmp_path / "model.ffg"
    model.write_text(
        lines("param q = 0.1; " + chain("N(1, 1)", "Poisson(exp(x[t]))", "q")).replace(
            "[T]", '[T] from "y.csv"'
        )
    )
    (tmp_path / "y.csv").write_text("y\n1\n9\n2\n14\n")
    pinned = [model, "--backend", "exact", "--set", "q=0.5"]
    for command in (["run", *pinned], ["stream", *pinned, tmp_path / "y.csv"], ["fit", model]):
        for form in ("table", "csv"):
            _, out, err = cli(*command, "--format", form)
            assert "approximate" in out + err, (command[0], form)
        out = cli(*command, "--format", "json").out
        record = json.loads(out.splitlines()[-1] if command[0] == "stream" else out)
        assert record["approximation"]["method"] == "expectation propagation"
        assert record["approximation"]["converged"] and record["log_evidence"] is None
        assert record["approximate_log_evidence"] < 0
    assert "approximat" not in json.dumps(exact("x ~ N(0, 1); 1 ~ N(x, 1)").to_dict()).replace(
        '"approximate": false', ""
    )
