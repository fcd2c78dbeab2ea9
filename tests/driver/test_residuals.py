import numpy as np
import pytest

import ffgc
from ffgc.driver import residuals
from ffgc.driver.running import run_plan
from tests.running import exact, lines, plan

RANDOM = np.random.default_rng(0)
Y = np.where(RANDOM.random(24) < 0.15, np.nan, RANDOM.normal(size=24).cumsum())
X = RANDOM.normal(size=24)


def level(start="N(0, 100)", drift=1, see="y[t] ~ N(a[t], 1)"):
    return (
        f"data y[T]; a[0] ~ {start}; for t in range(1, T) {{; a[t] ~ N(a[t-1], {drift}); }}; "
        f"for t in range(T) {{; {see}; }}"
    )


def model(start, step, mean, variance):
    """With a variable `p` that predicts each observation."""
    return (
        f"data y[T]; data x[T]; {start}; for t in range(T) {{; {step}; "
        f"y[t] ~ N({mean}, {variance}); p[t] ~ N({mean}, {variance}); }}; infer p"
    )


MODELS = {
    "level": model("a[0] ~ N(0, 100)", "a[t+1] ~ N(a[t], 1)", "a[t]", 2),
    "flat trend": model("a[0] ~ Flat(2)", "a[t+1] ~ N([[1, 1], [0, 1]] @ a[t], 0.1 * eye(2))", "a[t][0]", 1),
    "exact": model("a[0] ~ Flat()", "a[t+1] ~ N(0.8 * a[t], 1)", "a[t]", 0),
    "regression": model("w ~ Flat(2)", "", "[1, x[t]] @ w", "1 + x[t]^2"),
    "wide prior": model("w ~ N([0, 0], 1e20 * eye(2))", "", "[1, x[t]] @ w", 1),
    "pool, then more": model("w ~ N([0, 0], eye(2))", "", "[1, x[t]] @ w", 1)
    + "; c ~ N(w[0], 1); c ~ N(4, 1)",
}


def left_out(text, row):
    y = Y.copy()
    y[row] = np.nan
    belief = exact(text, {"y": y, "x": X})[f"p[{row}]"]
    return (Y[row] - belief.mean) / belief.sd


@pytest.mark.parametrize("text", MODELS.values(), ids=MODELS)
def test_a_residual_is_the_error_of_predicting_it_from_the_others(text):
    found = plan(text, {"y": Y, "x": X}, backend="exact").residuals
    rows = np.flatnonzero(~np.isnan(Y))
    assert found.names == [f"y[{row}]" for row in rows]
    assert found.values[::4] == pytest.approx([left_out(text, row) for row in rows[::4]], rel=1e-7)


def test_messages_give_the_same_where_the_filter_declines(monkeypatch):
    text = MODELS["flat trend"]
    expected = plan(text, {"y": Y, "x": X}, backend="exact").residuals.values
    monkeypatch.setattr(residuals, "MOST_NARROWING_FOR_RESIDUALS", 0)
    assert plan(text, {"y": Y, "x": X}, backend="exact").residuals.values == pytest.approx(expected)


def test_the_components_of_a_vector_predict_each_other():
    text = "data y = [1, missing, 3]; a ~ N(0, 1); y ~ N([a, a, a], [[2, 0, 1], [0, 1, 0], [1, 0, 2]])"
    found = plan(text, backend="exact").residuals
    assert found.names == ["y[0]", "y[2]"]
    assert found.values == pytest.approx(np.array([1 - 2, 3 - 2 / 3]) / np.sqrt(5 / 3))


@pytest.mark.parametrize("count", [2, 30])
def test_what_nothing_else_predicts_has_no_residual(count):
    text = f"a ~ Flat(); b ~ Flat(); 5 ~ N(0.3 * b + a, 1); for t in range({count}) {{; t ~ N(a, 900); }}"
    values = plan(text, backend="exact").residuals.values
    assert np.isnan(values[0]) and np.isfinite(values[1:]).all()


def test_a_model_with_no_factors_has_none():
    assert plan("a ~ Flat()", backend="exact").residuals.names == []


def test_data_that_contradict_a_prior_name_its_line():
    population = [326838199, 328329953, 331526933, 332048977, 333271411]
    (warning,) = exact(level("N(0, 1e7)", 1e12, "y[t] ~ N(a[t], 1e12)"), {"y": population}).warnings
    assert "the data contradict the prior of a[0] (line 2)" in warning


@pytest.mark.parametrize("steps", [40, 600])
@pytest.mark.parametrize("see", ["y[t] ~ N(a[t], 1)", "y[t] = a[t]"])
def test_one_wild_value_is_named_with_its_line_and_row(tmp_path, steps, see):
    y = np.random.default_rng(0).normal(size=steps).cumsum()
    y[17] += 60
    path = tmp_path / "flow.csv"
    path.write_text("year,y\n" + "".join(f"{1400 + t},{value:.3f}\n" for t, value in enumerate(y)))
    text = lines(level(see=see)).replace("y[T]", 'y[T] by "year"'.replace("by", 'from "flow.csv" by'))
    (warning,) = ffgc.compile(ffgc.parse(text, path), backend="exact").run().warnings
    assert "(line 7): y[17] = " in warning and "(1417, row 19 of " in warning


def test_a_prior_that_no_single_observation_contradicts():
    y = np.random.default_rng(0).normal(0.5, 1, 2000)
    (warning,) = exact("data y[n]; m ~ N(0, 1e-4); for i in range(n) {; y[i] ~ N(m, 1); }", {"y": y}).warnings
    assert "contradict the prior of m" in warning


def test_a_jump_is_blamed_on_the_step_that_must_take_it():
    (warning,) = exact(level(drift=0.01), {"y": np.repeat([0.0, 30.0], 20)}).warnings
    assert "what the model says of a[20] (line 4)" in warning


def test_the_shipped_models_stay_quiet(models):
    from ffgc.driver.loading import load_file
    from ffgc.driver.planning import Plan
    from ffgc.options import Options

    paths = sorted(models.glob("*.ffg"))
    found = [w for path in paths for w in run_plan(Plan(load_file(path), Options(backend="exact"))).warnings]
    assert paths and not [warning for warning in found if "contradict" in warning]
