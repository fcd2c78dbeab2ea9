import math

import pytest

import ffgc
from tests.frontend.elaborating import assert_same_factors, elaborate, factors

NAN = math.nan
DATA = {
    "y": [1, NAN, NAN, 0.5, 2, -1],
    "dt": [1, 2, 1, 0.5, 1, 3],
    "v": [[1, 2], [NAN, 1], [NAN, NAN], [3, NAN], [0, 1], [2, 2]],
}
HEAD = "data y[T]; data dt[T]; data v[T]; param a in (-2, 2); param q; param m in (-inf, inf);"
STARTING = "data y[T]; data dt[T]; data v[T];"
STARTING += "param a in (-2, 2) = {a}; param q = {q}; param m in (-inf, inf) = {m};"
BODIES = {
    "level": "x[0] ~ N(m, q); for t in range(1, T) {; x[t] ~ N(a * x[t-1] + m, sd=q); y[t] ~ N(x[t], q); }",
    "uneven": "x[0] ~ Flat(2); for t in range(1, T) {; const A = expm(dt[t] * [[0, 1], [a, 0]]);"
    "const R = q * eye(2);"
    "x[t] ~ N(A @ x[t-1], dt[t] * R); v[t] ~ N(x[t] + [m, t], precision=R); }",
    "partial rows": "const R = [[q + 1, q], [q, q + 2]]; x ~ Flat(2); for t in range(T) {;"
    "v[t] ~ N(a * x + [m, 0], R); }",
    "components": "x ~ Flat(2); for t in range(T) {; y[t] ~ N(a * x[t % 2] + m * x[0], 1); }",
    "same variable twice": "s[0] ~ Flat(); s[1] ~ Flat(); for t in range(T) {;"
    "y[t] ~ N(a * s[t % 2] - s[0], 1); }",
    "gaps": "for t in range(1, T) {; y[t] - m ~ N(a * (y[t-1] - m), q); }",
    "vector gaps": "for t in range(1, T) {; v[t] ~ N([[a, 1], [0, m]] @ v[t-1], [[q + 1, q], [q, q + 2]]); }",
    "growing family": "s[0] ~ N(0, 1); for t in range(1, 4) {; s[t] ~ N(a * sum(s), q); };"
    "z = sum(a^k * s[k] for k in range(4))",
    "branches": "x ~ Flat(); for t in range(T) {; if t < 4 { const r = q } else { const r = 2 };"
    "y[t] ~ N(x, r); }",
    "reused names": "for t in range(2) {; const r = q + t; x[t] ~ N(0, r); }; const t = 5;"
    "r ~ N(t * m, 1); z = a * r",
    "nested": "for i in range(2) {; const r = q * (i + 1); for j in range(2) {; x[i][j] ~ N(m * j, r); }; }",
    "a growing length": "s[0] ~ N(0, 1);for t in range(1, 4) {; s[t] ~ N((len(s) + a) * s[0], q * len(s)); }",
    "equal": "x ~ N(0, 1); z ~ N(1, 1); equal(x, a * z, z + m)",
    "prior on a param": "x ~ N(0, 1); log(q) ~ N(x, 1)",
}


@pytest.mark.parametrize("body", BODIES.values(), ids=BODIES)
@pytest.mark.parametrize("start", [{"a": 0, "q": 1, "m": 0}, {"a": 1, "q": 2, "m": 1}])
def test_new_params_give_what_elaborating_again_would(body, start):
    model = elaborate(STARTING.format(**start) + body, DATA)
    for values in ({"a": -0.7, "q": 3.5, "m": 12}, {"a": 0.1, "q": 1e-3, "m": -2}, start):
        model.set_parameters(values)
        assert_same_factors(model, elaborate(STARTING.format(**values) + body, DATA))


@pytest.mark.parametrize("body", BODIES.values(), ids=BODIES)
def test_a_param_means_what_a_const_does(body):
    values = {"a": -0.7, "q": 3.5, "m": 12}
    model = elaborate(HEAD + body, DATA)
    model.set_parameters(values)
    pinned = elaborate(HEAD + body, DATA, **values)
    assert_same_factors(model, pinned)
    assert all(parameter.pinned for parameter in pinned.parameters.values()) and not pinned.free


def test_steps_share_their_arrays_when_a_param_changes():
    model = elaborate(
        "param a; x[0] ~ Flat(2); for t in range(9) {; x[t+1] ~ N([[a, 1], [0, 1]] @ x[t], a * eye(2)); }"
    )
    old = factors(model)[0].variance
    model.set_parameters({"a": 3})
    assert len({(id(f.terms[0][1]), id(f.variance)) for f in factors(model)}) == 1
    assert (old[0, 0], factors(model)[8].variance[0, 0], model.parameters["a"].value) == (1, 3, 3)


def test_bounds_and_starts():
    text = (
        "const top = 2; param a in (-top, top) = 0.5; param q; param s; param m in (-inf, inf); param idle;"
    )
    text += "const r = 2 * q; x ~ N(0, r); z ~ N(a * (x - m), sd=s)"
    found = {name: (p.low, p.high, p.start) for name, p in elaborate(text).parameters.items()}
    assert found == {
        "a": (-2, 2, 0.5),
        "q": (0, math.inf, None),
        "s": (0, math.inf, None),
        "m": (-math.inf, math.inf, None),
        "idle": (0, math.inf, None),
    }


@pytest.mark.parametrize("variance", ["1 / (1 - a^2)", "1 - a - b", "a - 1000 * b", "sqrt(b - a - 1)"])
def test_provisional_values_make_a_valid_model(variance):
    model = elaborate(f"param a; param b; const v = {variance}; x ~ N(0, v)")
    assert factors(model)[0].variance >= 0


def test_invalid_values_are_refused_and_leave_no_harm():
    text = "param c in (-5, 5); for t in range(2) {; x[t] ~ N([c, 0], [[1, c], [c, 1]]); }"
    model = elaborate(text)
    for values, message in [
        ({"c": 2}, "semi-definite"),
        ({"c": 6}, "outside its bounds"),
        ({"c": NAN}, "bounds"),
        ({"d": 1}, "no free param"),
    ]:
        with pytest.raises(ffgc.FFGError, match=message):
            model.set_parameters(values)
    model.set_parameters({"c": 0.5})
    assert_same_factors(model, elaborate(text, c=0.5))


REFUSED = {
    "z = v[n]": "an index cannot depend on the param 'q', as it does through 'n'",
    "z = v[0:q]": "an index",
    "for t in range(q) {}": "a range",
    "z = sum(x for k in range(n))": "a range",
    "w ~ Flat(q)": "a length",
    "w = eye(n) @ v": "a length",
    "data y[q]": "a length",
    "if n > 1 { z = x }": "the condition of an if",
    "for t in range(2) {; const k = t * q; z[k] = x; }": "through 'k'",
    "data d = 2 * q": "data cannot depend",
    "param r in (0, q)": "the bounds or the start",
    "data d = 2; d / q ~ N(x, 1)": "the scale of an observation",
    "param r in (1, 1)": "leave it no room",
    "param r = -1": r"param r in \(-inf, inf\)",
    "param r = [1, 2]": "one number",
    "z ~ N(0, -1 - q)": "the variance is negative: -2, with q = 1",
    "param x": "already defined",
}


@pytest.mark.parametrize(("statement", "message"), REFUSED.items())
def test_refusals(statement, message):
    with pytest.raises(ffgc.FFGError, match=message):
        data = {"y": [1.0]} if statement.startswith("data y[") else None
        elaborate(f"param q; const n = q + 1; x ~ N(0, 1); v ~ Flat(2); {statement}", data)


def test_the_length_of_a_fitted_matrix_is_known():
    assert elaborate("param q; const R = q * eye(2); x ~ Flat(len(R))").variables[0].length == 2


def test_set_pins_a_param_within_its_bounds():
    text = "param q; x ~ N(0, q)"
    assert (
        ffgc.compile(ffgc.parse(text.replace(";", "\n"), set={"q": "2 * 3"}), backend="exact")
        .run()["x"]
        .variance
        == 6
    )
    with pytest.raises(ffgc.FFGError, match="-1 for 'q' is outside its bounds"):
        elaborate(text, q=-1)


def test_a_const_that_is_set_may_follow_a_param():
    model = elaborate("param q; const r = 1; x ~ N(0, r)", r="2 * q")
    model.set_parameters({"q": 4})
    assert factors(model)[0].variance == 8
