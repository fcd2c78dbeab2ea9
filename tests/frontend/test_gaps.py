"""Missing values that become variables, against the same models with the variables written out."""

import math

import numpy as np
import pytest

import ffgc
from tests.frontend.elaborating import elaborate, factors
from tests.running import exact, spiking, worst

AUTOREGRESSION = "data y = [1, missing, 2, 1]; for t in range(1, 4) {; y[t] ~ N(0.5 * y[t-1], 1); }"


def moments(belief):
    return pytest.approx((belief.mean, belief.variance), abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        AUTOREGRESSION,
        AUTOREGRESSION.replace("range(1, 4)", "range(3, 0, -1)"),
        AUTOREGRESSION.replace("y[t] ~ N(0.5 * y[t-1]", "y[t] + 3 ~ N(0.5 * y[t-1] + 3"),
        AUTOREGRESSION.replace("0.5 * y[t-1]", "[0.5] @ y[t-1:t]"),
        AUTOREGRESSION.replace("0.5 * y[t-1]", "sum([1, 3] * ([y[t-1], y[t-1]] - 2) / [8, 8]) + 1"),
        AUTOREGRESSION.replace("0.5 * y[t-1]", "sum(y[t-k] / 2 for k in range(1, 2))"),
    ],
)
def test_an_autoregression_with_a_gap(text):
    result = exact(text)
    assert list(result) == ["y[1]"] and moments(result["y[1]"]) == (1.2, 0.8)
    assert result.log_evidence == pytest.approx(-math.log(2 * math.pi * 1.25**0.5) - 1.75**2 / 2.5)


def test_a_gap_with_no_prior_gets_a_warning():
    assert not elaborate(AUTOREGRESSION).warnings
    (warning,) = elaborate(AUTOREGRESSION.replace("[1, missing", "[missing, 1")).warnings
    assert "y[0] is missing and has no ~ of its own" in warning


def test_a_gap_runs_on_spikes():
    assert max(worst(spiking(AUTOREGRESSION))) < 0.02


def test_a_residual_with_a_gap():
    result = exact(
        "data y = [1, missing, 3]; x ~ N(0, 10); for t in range(3) {; y[t] ~ N(x, 1);"
        "r[t] = y[t] - x; }; infer r"
    )
    assert moments(result["r[0]"]) == (-0.904762, 0.476190)
    assert moments(result["r[1]"]) == (0, 1)
    assert moments(result["r[2]"]) == (1.095238, 0.476190)


def test_a_long_gap_needs_no_recursion():
    y = [0, *[math.nan] * 2999, 3000]
    result = exact("data y[T]; for t in range(1, T) {; y[t] ~ N(y[t-1], 1); }", {"y": y})
    assert moments(result["y[1000]"]) == (1000, 2000 / 3)


def test_a_gap_that_nothing_uses_leaves_no_trace():
    text = "data y = [1, missing, 3, missing, missing]; data u = [0, missing, 0, 0, 0]; x ~ N(y[0], 9);"
    model = elaborate(text + "for t in range(5) {; y[t] ~ N(x + u[t], 1); }; y[4] ~ N(y[3], 1)")
    assert ([v.label for v in model.variables], len(factors(model))) == (["x"], 3)


def test_asking_for_data_gives_the_missing_values():
    result = exact(
        "data y = [4, missing, missing]; for t in range(1, 3) {; y[t] ~ N(0.5 * y[t-1], 1); }; infer y"
    )
    assert list(result) == ["y[1]", "y[2]"] and moments(result["y[2]"]) == (1, 1.25)


def test_a_filter_sees_a_gap_as_the_statements_above_do():
    text = "data y = [2, missing, 9]; y[1] ~ N(y[0], 1); filter y[1] as early; y[2] ~ N(y[1], 1); infer y"
    result = exact(text)
    assert moments(result["early"]) == (2, 1) and moments(result["y[1]"]) == (5.5, 0.5)


@pytest.mark.parametrize("noise", ["[[2, 1, 0.5], [1, 3, -1], [0.5, -1, 4]]", "diag([1, 2, 3])"])
@pytest.mark.parametrize("seed", range(3))
def test_a_vector_autoregression_with_scattered_gaps(noise, seed):
    random = np.random.default_rng(seed)
    y = random.normal(size=(9, 3))
    y[1:-1][random.random((7, 3)) < 0.4] = y[4] = math.nan
    head = f"data y[T]; const A = {random.normal(size=(3, 3)).tolist()}; const Q = {noise};"
    head += "b ~ N(ones(3), eye(3));"
    found = exact(head + "for t in range(1, T) {; y[t] ~ N(A @ y[t-1] + b, Q); }", {"y": y})
    written_out = "x[0] = y[0]; for t in range(1, T) {; x[t] ~ N(A @ x[t-1] + b, Q); y[t] = x[t]; }"
    expected = exact(head + written_out, {"y": y})
    assert len(found) == 3 + np.isnan(y).sum()
    assert found.log_evidence == pytest.approx(expected.log_evidence)
    for label, belief in found.items():
        assert (belief.mean, belief.variance) == moments(expected[label.replace("y", "x")])


@pytest.mark.parametrize(
    "statements",
    [
        "z = y[1] * x",
        "z = y[0] + exp(y[1])",
        "z ~ N(x, y[1])",
        "z = [y[0:2], y[0:2]] @ [x, x]",
        "log(y[1]) ~ N(x, 1); z = y[1]",
    ],
)
def test_a_use_that_is_not_linear_names_the_row(statements):
    with pytest.raises(ffgc.FFGError, match=r"y\[1\] is missing \(row 1 of y"):
        elaborate(f"data y = [1, missing]; x ~ N(0, 1); {statements}")


PARTIAL = "data y = [[1, 2], [missing, 2]]; data v = [[1, 1], [missing, 1]]; x ~ N([0, 0], 10 * eye(2));"


@pytest.mark.parametrize("draw", ["x, diag(v[t])", "x, precision=diag(v[t])", "diag(v[t]) @ x, eye(2)"])
def test_a_missing_reading_needs_no_variance_or_gain(draw):
    belief = exact(f"{PARTIAL} for t in range(2) {{; y[t] ~ N({draw}); }}")["x"]
    assert belief.mean == pytest.approx([0.909091, 1.904762])
    assert belief.variance == pytest.approx([0.909091, 0.476190], abs=1e-6)


def test_a_present_reading_still_needs_its_variance():
    with pytest.raises(ffgc.FFGError, match=r"v\[1\]\S* is missing"):
        elaborate(f"{PARTIAL} y[1] ~ N(x, diag([1, v[1][0]]))")


FILLING = "data y[T]; x[0] ~ N(0, 10); for t in range(T) {; y[t] ~ N(x[t], 2); {}; x[t+1] ~ N(x[t], 0.5); }"


def test_a_filter_passes_over_the_rows_that_have_a_reading():
    result = exact(FILLING.replace("{}", "filter y[t]"), {"y": [1, None, None, 2]})
    assert list(result) == ["y[1]", "y[2]"] and not result.warnings
    assert moments(result["y[1]"]) == (5 / 6, 25 / 6)


@pytest.mark.parametrize("run", [exact, spiking])
def test_a_table_with_no_gap_has_no_answers(run):
    result = run(FILLING.replace("{}", "infer y"), {"y": [1, 3, 2]})
    assert not list(result) and "no value of y is missing" in result.warnings[0]
    assert result.to_dict()["marginals"] == {} and len(result.residuals) == 3
    assert "nothing to draw" in result.plot().texts[0].get_text()


def test_the_portable_preset_cannot_answer_only_in_gaps():
    with pytest.raises(ffgc.FFGError, match="only in the gaps"):
        spiking(FILLING.replace("{}", "filter y[t]"), {"y": [1, None, 2]}, preset="portable")
