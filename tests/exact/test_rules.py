import math

import numpy as np
import pytest

import ffgc
from tests.running import exact

FLAT = (None, None)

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
def test_rule(text, expected):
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
def test_evidence(text, expected):
    assert exact(text).log_evidence == pytest.approx(expected)


def test_a_contradiction_is_found_where_no_query_looks():
    with pytest.raises(ffgc.FFGError, match="lines 3 and 4 contradict"):
        exact("x ~ N(0, 1); data y = 2; z = 1; y = z; infer x")


def test_a_contradiction_around_a_loop_names_its_lines():
    with pytest.raises(ffgc.FFGError, match="lines 2, 3 and 4 contradict"):
        exact("a ~ N(0, 1); b = a + 1; c = b + 1; equal(c, a + 3)")


@pytest.mark.parametrize("form", ["X[i] @ w", " + ".join(f"X[i][{k}] * w[{k}]" for k in range(6))])
def test_a_condition_number_of_1e10_leaves_eight_digits(form):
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
