import json

import numpy as np
import pytest

import ffgc
from ffgc.driver.fitting import fit_model, fit_warnings
from ffgc.driver.loading import load_source
from ffgc.frontend.parsing.source import Source
from ffgc.inference.estimation import evidence, search
from ffgc.inference.estimation.axes import SearchAxis
from ffgc.inference.estimation.objective import Point
from ffgc.inference.kalman.update import DeclinedError
from tests.running import exact, lines, spiking

RANDOM = np.random.default_rng(1)
WALK = RANDOM.normal(size=60).cumsum() + 2 * RANDOM.normal(size=60)
YEARS = np.arange(2000.0, 2020)
TREND = 0.5 * (YEARS - 2000) + RANDOM.normal(size=20)
FREE = "in (-inf, inf)"


def level(params="param q; param r", drift="q", noise="r"):
    return (
        f"data y[T]; {params}; x[0] ~ Flat(); for t in range(1, T) {{; x[t] ~ N(x[t-1], {drift}); }}; "
        f"for t in range(T) {{; y[t] ~ N(x[t], {noise}); }}"
    )


def line(params, mean):
    return f"data x[n]; data y[n]; {params}; param v; for i in range(n) {{; y[i] ~ N({mean}, v); }}"


def load(text, **data):
    return load_source(Source(lines(text), "<model>"), None, data or None)


def fit(text, **data):
    return fit_model(load(text, **data)).fit


def statuses(found):
    return {name: estimate.status for name, estimate in found.parameters.items()}


@pytest.fixture(scope="module")
def plain():
    return fit(level(), y=WALK)


def test_the_nile_has_its_published_estimates(models):
    found = fit(level(), y=ffgc.load(models / "nile.ffg").data["y"])
    assert found.parameters["q"][:2] == pytest.approx((1469.18, 1280.4), rel=1e-3)
    assert found.parameters["r"][:2] == pytest.approx((15098.5, 3145.5), rel=1e-3)
    assert found.restricted and found.log_evidence == pytest.approx(-632.545625, abs=1e-6)
    assert found.converged and not found.warnings and found.evaluations < 60


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e100, 0), (1, 1e9)])
def test_the_units_of_the_data_do_not_matter(plain, scale, shift):
    found = fit(level(), y=WALK * scale + shift)
    for name, (value, error, _) in plain.parameters.items():
        assert found.parameters[name].value == pytest.approx(value * scale**2, rel=1e-3, abs=0)
        assert found.parameters[name].standard_error == pytest.approx(error * scale**2, rel=0.02, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        level(drift="sd=q", noise="precision=r"),
        level(drift="q * r"),
        level(f"param q {FREE}; param r {FREE}", "exp(q)", "exp(r)"),
        level("param q = 1e-20; param r = 1e30"),
        level("param q in (0, 1e20); param r in (-inf, 0)", noise="-r"),
    ],
    ids=["sd", "ratio", "logarithms", "wild starts", "bounds"],
)
def test_nor_does_the_way_that_params_are_written(plain, text):
    found = fit(text, y=WALK * 1e5)
    assert found.log_evidence == pytest.approx(plain.log_evidence - 59 * np.log(1e5), abs=1e-6)
    assert set(statuses(found).values()) == {"estimated"}


def test_flat_weights_give_the_unbiased_variance_and_params_the_biased():
    (slope, intercept), (squares,), *_ = np.polyfit(YEARS, TREND, 1, full=True)
    restricted = fit(line("w ~ Flat(2)", "w[0] + w[1] * x[i]"), x=YEARS, y=TREND).parameters["v"]
    assert restricted[:2] == pytest.approx((squares / 18, squares / 18 / 3), rel=1e-3)
    found = fit(line(f"param a {FREE}; param b {FREE}; w ~ N(0, 1)", "a + b * x[i]"), x=YEARS, y=TREND)
    assert [e.value for e in found.parameters.values()] == pytest.approx(
        [intercept, slope, squares / 20], rel=1e-3
    )
    assert found.parameters["b"].standard_error == pytest.approx((squares / 20 / 665) ** 0.5, rel=0.01)
    assert not found.restricted


def test_a_period_is_found_among_many_tops():
    t = np.arange(60.0)
    text = line("param p in (4, 40); w ~ Flat(2)", "[sin(2 * pi * x[i] / p), cos(2 * pi * x[i] / p)] @ w")
    found = fit(text, x=t, y=np.sin(2 * np.pi * t / 11) + 0.2 * np.random.default_rng(0).normal(size=60))
    assert found.parameters["p"].value == pytest.approx(11, abs=0.2)


def test_an_estimate_on_its_bound():
    y = np.tile([1.0, -1.0], 15)
    found = fit(level(), y=y)
    assert found.parameters["q"] == (0, None, "on its bound")
    assert found.parameters["r"].value == pytest.approx(y.var(ddof=1), rel=1e-4)
    assert "q is on its bound, 0" in found.warnings[0] and "no noise" not in found.warnings[0]
    assert "so the answers there are the data" in fit(level(), y=np.arange(20.0) ** 2).warnings[0]
    assert fit(level("param q; param r in (0, 0.5)"), y=WALK).parameters["r"] == (0.5, None, "on its bound")


@pytest.mark.parametrize(
    ("noise", "doubtful"), [("r + s", "rs"), ("r * s", "rs"), ("r", "s")], ids=["sum", "product", "unused"]
)
def test_params_that_are_not_identified(plain, noise, doubtful):
    found = fit(level("param q; param r; param s", noise=noise), y=WALK)
    assert statuses(found) == {n: "not identified" if n in doubtful else "estimated" for n in "qrs"}
    assert found.parameters["q"][:2] == pytest.approx(plain.parameters["q"][:2], rel=0.01)
    assert "not identified" in found.warnings[0]


def test_a_top_that_is_barely_above_the_bound_is_reached():
    def height(place):  # Level far below 0, as the evidence is for a variance that is too small.
        size = np.exp(place[0])
        return 1e-3 * (2 * size - size**2) - (place[1] - 0.01 * size) ** 2

    def with_slopes(place, basis):
        size = np.exp(place[0])
        gap = place[1] - 0.01 * size
        return height(place), [2e-3 * (size - size**2) + 0.02 * gap * size, -2 * gap] @ basis

    height.with_slopes, height.scaled, height.step = with_slopes, [], 1e-3
    axes, start = [SearchAxis("q", 0, np.inf), SearchAxis("m", -np.inf, np.inf)], np.array([-9.0, 3.0])
    with np.errstate(all="ignore"):
        found = search.Search(height, axes, Point(start, height(start)))
        found.run()
    assert found.converged and not found.on_bound and not found.unidentified
    assert found.point.height == pytest.approx(1e-3, abs=1e-6)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(search, "_ROUNDS", 0)
    found = fit(level(), y=WALK)
    assert not found.converged and set(statuses(found).values()) == {"not converged"}
    assert "did not converge" in found.warnings[0]


@pytest.mark.parametrize(
    ("text", "data"),
    [
        (level(), {"y": np.full(30, 5.0)}),
        (line("w ~ Flat(2)", "w[0] + w[1] * x[i]"), {"x": YEARS, "y": 2 * YEARS + 1}),
    ],
)
def test_a_perfect_fit(text, data):
    found = fit(text, **data)
    assert set(statuses(found).values()) == {"on its bound"} and "perfectly" in found.warnings[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param v; x ~ N(0, v)", "observes no data"),
        ("param v; a ~ Flat(); b ~ Flat(); 1 ~ N(a + b, v); 2 ~ N(a + b, v)", "flat variable unconstrained"),
        ("param v; a ~ N(0, v); 1 = a; 2 = 2 * a", "repeats a value"),
        ("param v; a ~ N(0, v); 1 = a; 2 = a", "contradict"),
    ],
)
def test_no_evidence_to_maximise(text, message):
    with pytest.raises(ffgc.FFGError, match=message):
        fit(text)


def test_messages_fit_what_the_filter_declines_and_are_scheduled_once(plain, monkeypatch):
    def decline(_):
        raise DeclinedError

    scheduled, schedule = [], evidence.schedule_tree
    monkeypatch.setattr(evidence.Part, "kalman", decline)
    monkeypatch.setattr(evidence, "schedule_tree", lambda graph: scheduled.append(1) or schedule(graph))
    assert fit(level(), y=WALK).log_evidence == pytest.approx(plain.log_evidence, abs=1e-8)
    assert len(scheduled) == 1


def test_the_filter_is_trusted_past_its_bound_only_while_it_agrees_with_messages(monkeypatch):
    text = "data y[T]; param Q[2, 2] covariance; x[0] ~ N([0, 0], Q); "
    text += "for t in range(T) {; y[t] = x[t]; x[t+1] ~ N(x[t], Q); }"
    steps = np.random.default_rng(0).normal(size=(12, 2)) * [1e6, 1e-4]
    passes, by_messages = [], evidence.log_evidence
    monkeypatch.setattr(evidence, "log_evidence", lambda schedule: passes.append(1) or by_messages(schedule))
    found = fit(text, y=steps.cumsum(axis=0))
    assert [e.value for e in found.parameters.values()] == pytest.approx(
        np.ravel(steps.T @ steps / 12), rel=1e-3
    )
    trusting = len(passes)
    monkeypatch.setattr(evidence, "SAME_EVIDENCE", -1)
    assert fit(text, y=steps.cumsum(axis=0)).log_evidence == pytest.approx(found.log_evidence, abs=1e-6)
    assert 0 < trusting < (len(passes) - trusting) / 4


def test_a_model_is_fitted_once_and_keeps_its_own_numbers():
    loaded = load(level(), y=WALK)
    before = loaded.unrolled.factors[0].variance
    fitted = fit_model(loaded)
    assert fit_model(loaded) is fitted and fit_model(fitted) is fitted
    assert loaded.unrolled.factors[0].variance == before != fitted.unrolled.factors[0].variance


@pytest.mark.slow
def test_both_back_ends_run_the_fitted_model(plain):
    q, r = (estimate.value for estimate in plain.parameters.values())
    pinned = exact(level(f"const q = {q}; const r = {r}"), {"y": WALK})["x"]
    assert exact(level(), {"y": WALK})["x"].variance == pytest.approx(pinned.variance)
    assert spiking(level(), {"y": WALK})["x"].variance == pytest.approx(pinned.variance, rel=0.1)


def test_a_long_fit_shows_progress(monkeypatch):
    from ffgc.inference.estimation import objective

    monkeypatch.setattr(objective, "_QUIET_SECONDS", -1)
    said = []
    fit_model(load(level(), y=WALK), lambda doing, fraction: said.append(doing))
    assert said[-1].startswith("Fitting: log evidence -")


def test_a_fit_that_leaves_a_wild_value_says_so():
    y = np.random.default_rng(0).normal(size=150)
    y[40] = 999
    assert "y[40] = 999" in fit_warnings(fit_model(load(level(), y=y)))[-1]


def test_the_command(cli, tmp_path, plain):
    path = tmp_path / "level.ffg"
    path.write_text(lines(level()).replace("y[T]", f"y = {WALK.tolist()}\nconst T = 60"))
    printed = json.loads(cli("fit", path, "--format", "json").out)
    assert printed["parameters"]["q"] == plain.parameters["q"]._asdict()
    assert printed["restricted_log_evidence"] == plain.log_evidence and printed["log_evidence"] is None
    assert [row.split(",")[0] for row in cli("fit", path, "--format", "csv", "--set", "q=1").out.split()] == [
        "parameter",
        "r",
    ]
    assert "Converged after" in cli("fit", path).out
    done = cli("fit", path, "--set", "q=1", "--set", "r=1")
    assert done.status == 1 and "nothing to fit" in done.err
