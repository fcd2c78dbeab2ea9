import math

import numpy as np
import pytest

import ffgc
from tests.running import by_messages, seeds
from tests.running import exact as by_either

FLAT = (None, None)


@pytest.fixture(params=[by_either, by_messages], ids=["default", "messages"])
def exact(request):
    return request.param


# The belief in x is the message that the node sends it.
RULES = {
    "gaussian forward": ("m ~ N(1, 2); x ~ N(m, 3)", (1, 5)),
    "gaussian backward": ("data y = 4; x ~ Flat(); y ~ N(x, 3)", (4, 3)),
    "gaussian of no variance": ("x ~ N(2, 0)", (2, 0)),
    "gaussian of flat": ("m ~ Flat(); x ~ N(m, 3)", FLAT),
    "equality": ("x ~ N(0, 1); x ~ N(3, 2)", (1, 2 / 3)),
    "equality backward": ("x ~ Flat(); a ~ N(0, 1); b ~ N(3, 2); equal(x, a, b)", (1, 2 / 3)),
    "equality with a point": ("x ~ N(0, 1); x = 3", (3, 0)),
    "equality of one point twice": ("data y = 0.3; x = 0.1 + 0.2; y = x", (0.3, 0)),
    "equality of far scales": ("x ~ N(0, 1e300); x ~ N(5, 1e-300)", (5, 1e-300)),
    "addition forward": ("a ~ N(1, 2); b ~ N(3, 4); x = a + b", (4, 6)),
    "addition backward": ("x ~ Flat(); b ~ N(3, 4); z = x + b; z ~ N(1, 2)", (-2, 6)),
    "subtraction backward": ("x ~ Flat(); b ~ N(3, 4); z = b - x; z ~ N(1, 2)", (2, 6)),
    "addition of a point": ("a ~ N(1, 2); x = a + 5", (6, 2)),
    "addition of flat": ("a ~ N(1, 2); b ~ Flat(); x = a + b", FLAT),
    "addition backward past flat": ("x ~ N(1, 2); b ~ Flat(); z = x + b; z ~ N(9, 1)", (1, 2)),
    "one variable twice": ("a ~ N(1, 2); x = a + a", (2, 8)),
    "one variable less itself": ("a ~ N(1, 2); x = a - a", (0, 0)),
    "gain forward": ("a ~ N(1, 2); x = 3 * a", (3, 18)),
    "gain backward": ("x ~ Flat(); z = x * 4; z ~ N(2, 8)", (0.5, 0.5)),
    "negative gain forward": ("a ~ N(1, 2); x = -3 * a", (-3, 18)),
    "negative gain backward": ("x ~ Flat(); z = -4 * x; z ~ N(2, 8)", (-0.5, 0.5)),
    "zero gain forward": ("a ~ Flat(); x = 0 * a", (0, 0)),
    "zero gain backward": ("x ~ Flat(); z = 0 * x; z ~ N(2, 8)", FLAT),
    "missing observation": ("data y = missing; x ~ N(1, 2); y ~ N(x, 1)", (1, 2)),
    "row forward": ("w ~ N([1, 2], [[2, 1], [1, 3]]); x = [1, -1] @ w", (-1, 3)),
    "column backward": ("data y = [1, 4]; x ~ Flat(); y ~ N([1, 2] * x, eye(2))", (1.8, 0.2)),
    "the pinned part of a flat vector": (
        "data y = 3; w ~ Flat(2); y ~ N(w[0] + w[1], 2); x = [2, 2] @ w",
        (6, 8),
    ),
    "the free part of a flat vector": ("data y = 3; w ~ Flat(2); y ~ N(w[0] + w[1], 2); x = w[0]", FLAT),
    "a singular matrix": ("w ~ Flat(2); v = [[1, 2], [2, 4]] @ w; x = 2 * v[0] - v[1]", (0, 0)),
}


@pytest.mark.parametrize(("text", "expected"), RULES.values(), ids=RULES)
def test_rule(text, expected, exact):
    belief = exact(text)["x"]
    assert (belief.mean, belief.variance) == (
        FLAT if expected == FLAT else pytest.approx(expected, rel=1e-12, abs=0)
    )


def log_density(gap, variance):
    return -0.5 * (gap**2 / variance + math.log(2 * math.pi * variance))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x ~ N(1, 2)", 0),
        ("data y = [4, missing]; x ~ N(1, 2); y[0] ~ N(-2 * x, 3); y[1] ~ N(x, 1)", log_density(6, 11)),
        ("data y = 4; x ~ N(1, 2); y = 3 * x", log_density(1, 18)),
        ("data y = 4; x ~ N(0, 1); y ~ N(1, 2)", log_density(3, 2)),
        ("data y = 4; x ~ Flat(); y ~ N(x, 1)", None),
    ],
)
def test_evidence(text, expected, exact):
    assert exact(text).log_evidence == pytest.approx(expected)


def test_a_contradiction_is_found_where_no_query_looks(exact):
    with pytest.raises(ffgc.FFGError, match="lines 3 and 4 contradict"):
        exact("x ~ N(0, 1); data y = 2; z = 1; y = z; infer x")


def test_a_contradiction_around_a_loop_names_its_lines(exact):
    with pytest.raises(ffgc.FFGError, match="lines 2, 3 and 4 contradict"):
        exact("a ~ N(0, 1); b = a + 1; c = b + 1; equal(c, a + 3)")


@pytest.mark.parametrize("form", ["X[i] @ w", " + ".join(f"X[i][{k}] * w[{k}]" for k in range(6))])
def test_a_condition_number_of_1e10_leaves_eight_digits(form, exact):
    import mpmath

    design = np.vander(np.linspace(20, 40, 30), 6, increasing=True)
    assert np.linalg.cond(design) > 1e10
    y = np.random.default_rng(0).normal(design @ 30.0 ** -np.arange(6))
    prior = "w ~ Flat(6)" if "@" in form else "for k in range(6) {; w[k] ~ Flat(); }"
    belief = exact(
        f"data X[n]; data y[n]; {prior}; for i in range(n) {{; y[i] ~ N({form}, 1); }}", {"X": design, "y": y}
    )["w"]
    with mpmath.workdps(60):
        matrix = mpmath.matrix(design.tolist())
        covariance = (matrix.T * matrix) ** -1
        mean = covariance * matrix.T * mpmath.matrix(y.tolist())
    assert belief.mean == pytest.approx([float(value) for value in mean], rel=1e-8, abs=0)
    assert belief.variance == pytest.approx([float(covariance[k, k]) for k in range(6)], rel=1e-8, abs=0)


def trend(exact, x):
    observe = f"for t in range(20) {{; t + 0.1 * t^2 ~ N(a + b * ({x}), 1); }}"
    return exact(f"a ~ Flat(); b ~ Flat(); {observe}; last = a + b * ({x.replace('t', '19')})")


def test_large_covariates_are_fitted(exact):
    result = trend(exact, "1.7e9 + t")
    assert (result["last"].mean, result["last"].variance) == pytest.approx((49.4, 13 / 70), rel=1e-5)
    assert all(
        "contradict the model" in warning for warning in result.warnings
    )  # The data lie on a parabola.


@pytest.mark.parametrize("x", ["1.7e12 + t", "1.7e15 + 100 * t", "1.7e9 + t / 30000"])
def test_covariates_too_close_to_a_constant_get_a_warning(x, exact):
    assert any("centre the covariates" in warning for warning in trend(exact, x).warnings)


def test_a_harmonic_that_is_zero_at_every_sample_is_not_fitted(exact):
    result = exact("a ~ Flat(); b ~ Flat(); for t in range(4) {; t ~ N(a + b * sin(pi * t), 1); }")
    assert (result["a"].mean, result["a"].variance, result["b"].mean) == (1.5, 0.25, None)


def test_a_gap_spoils_only_the_sums_that_use_it(exact):
    text = "data y = [1, missing]; x ~ N([0, 0], eye(2)); [[2, 0], [1, 1]] @ y ~ N(x, eye(2))"
    belief = exact(text)["x"]
    assert (*belief.mean, *belief.variance) == pytest.approx((1, 0, 0.5, 1))


def test_an_outer_product(exact):
    belief = exact("const g = [1, 2]; x ~ N([0, 0], transpose([g]) @ [g])")["x"]
    assert belief.covariance == pytest.approx(np.array([[1, 2], [2, 4]]))


@pytest.mark.parametrize("seed", seeds(2, 10))
def test_fewer_rows_than_weights_fix_only_what_they_span(seed, exact):
    random = np.random.default_rng(seed)
    rows, variances = random.normal(size=(30, 40)), 10 ** random.uniform(-2, 2, 30)
    gains = [*rows, *(rows[:2] + rows[2:4])]
    sums = [" + ".join(f"({gain}) * w[{k}]" for k, gain in enumerate(row)) for row in gains]
    lines = [f"{k} ~ N({sums[k]}, {variances[k]})" for k in range(30)]
    lines += [f"fit[{k}] = {sums[30 + k]}" for k in range(2)]
    result = exact("\n".join(["for k in range(40) {; w[k] ~ Flat(); }", *lines]))
    assert all(result[f"w[{k}]"].mean is None for k in range(40))
    for k in range(2):
        fit = result[f"fit[{k}]"]
        assert (fit.mean, fit.variance) == pytest.approx((2 * k + 2, variances[k] + variances[k + 2]))
    assert not any("rounding" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", seeds(1, 3))
def test_a_wide_network_with_no_anchor_fixes_only_differences(seed, exact):
    random = np.random.default_rng(seed)
    edges = [(k, k + 1) for k in range(99)] + [random.choice(100, 2, replace=False) for _ in range(201)]
    lines = [f"{random.normal()} ~ N(x[{a}] - x[{b}], {10 ** random.uniform(-3, 3)})" for a, b in edges]
    text = "\n".join(["for k in range(100) {; x[k] ~ Flat(); }", *lines, "gap = x[70] - x[3]"])
    free, anchored = exact(text), exact(f"{text}; 0 ~ N(x[0], 1)")
    assert all(free[f"x[{k}]"].mean is None for k in range(100))
    assert free["gap"].mean == pytest.approx(anchored["gap"].mean, rel=1e-9)
    assert free["gap"].variance == pytest.approx(anchored["gap"].variance, rel=1e-9)
    assert not any("rounding" in warning for warning in free.warnings)
