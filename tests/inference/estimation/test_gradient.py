"""The gradient of the log evidence, against differences of the evidence itself."""

import random
import re

import numpy as np
import pytest

from ffgc.driver.loading import load_source
from ffgc.frontend.parsing.source import Source
from ffgc.inference.estimation.axes import Space
from ffgc.inference.estimation.evidence import Evidence
from ffgc.ir.operations import OPERATIONS
from tests.random_models import random_model
from tests.running import lines

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=75).cumsum()
GAPPY = np.where(RANDOM.random(75) < 0.15, np.nan, Y)
PAIRS = np.where(RANDOM.random((75, 2)) < 0.15, np.nan, RANDOM.normal(size=(75, 2)))
DATA = {"y": Y, "g": GAPPY, "v": PAIRS, "u": RANDOM.uniform(0.5, 2, 75), "k": np.arange(75.0) % 6}
ANY = "in (-inf, inf)"


def chain(start, step, seen):
    return f"x[0] ~ {start}; for t in range(T) {{; {seen}; x[t+1] ~ {step}; }}"


MODELS = {
    "level": "param q; param r; " + chain("Flat()", "N(x[t], q)", "g[t] ~ N(x[t], precision=r)"),
    "exact readings": f"param a in (-1, 1); param m {ANY}; param q; "
    + chain("N(0, stationary(a, q))", "N(a * x[t], q)", "y[t] = m + x[t]"),
    "gain on a flat start": "param a in (0, 1); param c; param s; "
    + chain("Flat(2)", "N([[1, c], [0, a]] @ x[t], diag([s, 0.1]))", "g[t] ~ N(c * x[t][0], sd=s * u[t])"),
    "flat weights beside a chain": "param w in (0, 3); param q; b ~ Flat(2); "
    + chain("Flat()", "N(x[t], q)", "y[t] ~ N(x[t] + [cos(w * t), sin(w * t)] @ b, 1)"),
    "wide prior": "param a in (0, 1); param q; " + chain("N(0, 1e12)", "N(a * x[t], q)", "y[t] ~ N(x[t], 1)"),
    "autoregression with gaps": f"param a[2] {ANY}; param m {ANY}; param q; for t in range(2, T) {{; "
    "g[t] - m ~ N(a @ (g[t-2:t] - m), q); }",
    "vector": f"param A[2, 2] {ANY}; param Q[2, 2] covariance; param R[2, 2] covariance; param m[2]; "
    + chain("N([0, 0], stationary(A, Q))", "N(A @ x[t], Q)", "v[t] ~ N(m + x[t], precision=R)"),
    "vector with gaps on the right": f"param A[2, 2] {ANY}; param Q[2, 2] covariance; v[0] ~ N([0, 0], Q); "
    "for t in range(1, T) {; v[t] ~ N(A @ v[t-1], Q); }",
    "continuous time": "param f[2]; param q; "
    + chain(
        "N([0, 0], eye(2))",
        "N(expm(u[t] * [[0, 1], [-f[0], -f[1]]]) @ x[t], q * inv([[2, f[0] / 9], [f[0] / 9, 1]]))",
        "y[t] ~ N(x[t][0], 1)",
    ),
    "pool": "param w; param r; b ~ Flat(2); c ~ N(1, 1e9); for t in range(T) {; "
    "y[t] ~ N([1, u[t] ^ w] @ b + c * exp(-w * t / 20), r * u[t]); }",
    "pool in a chain": "param a; param q; param r; x[0] ~ Flat(); z ~ Flat(); for j in range(3) {; "
    "for t in range(25) {; y[25 * j + t] ~ N(a * u[t] * x[j], r); }; "
    "x[j+1] ~ N(x[j] + (j > 0) * a * z, q); }",
    "groups": "param s[2]; param rho in (-1, 1); param r[6]; b ~ Flat(2); const c = rho * s[0] * s[1]; "
    "for j in range(6) {; e[j] ~ N([0, 0], [[s[0]^2, c], [c, s[1]^2]]); }; "
    "for t in range(T) {; y[t] ~ N([1, u[t]] @ (b + e[k[t]]), r[k[t]]); }",
    "functions": "param a[3]; param c = 1.3; const M = kron([[a[0], 0], [c, 1]], blockdiag(a[1], c)); "
    "const h = [tan(c), log(c + 1), sqrt(a[0]) % 0.7, abs(-c) / max(a[1], 0.1)]; "
    + chain(
        "N(min(a * [1, 2, 3]) * ones(4), transpose(M) @ M)",
        "N(M @ x[t] / (2 + max(a * [1, 2, 3])), min(c, 9) * eye(4))",
        "y[t] ~ N(h @ x[t] + sum(a) + sum(c * x[t][i] for i in range(2)), c ^ a[2] + c // 1)",
    ),
    "separate parts": "param q; param a; z ~ Flat(); 3 ~ N(a * z, q); 4 ~ N(z, 1); "
    + chain("Flat()", "N(x[t], q)", "y[t] ~ N(x[t], a)"),
}


def load(text):
    data = {name: values for name, values in DATA.items() if re.search(rf"\b{name}\[", text)}
    return load_source(
        Source(lines("".join(f"data {name}[T]; " for name in data) + text), "m"), None, data
    ).ir


def both_gradients(model, repeats):
    """The first evaluation runs stage by stage, and later ones take several at a time."""
    space, evidence = Space(model), Evidence(model)
    place = np.array([axis.place(axis.given) for axis in space.axes])
    place += np.random.default_rng(1).uniform(-0.1, 0.1, len(place))
    for _ in range(repeats):
        if evidence(space.values(place), for_slopes=True) == -np.inf:
            return None
    if (slopes := evidence.slopes()) is None:
        return None
    steps = 1e-5 * np.eye(len(place))
    changes = [evidence(space.values(place + step)) - evidence(space.values(place - step)) for step in steps]
    return space.gradient(place, slopes), np.array(changes) / 2e-5


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_that_of_the_evidence(name, repeats):
    found, expected = both_gradients(load(MODELS[name]), repeats)
    assert found == pytest.approx(expected, rel=2e-5, abs=1e-5)


def test_an_operation_with_no_rule_is_differentiated_all_the_same(monkeypatch):
    from ffgc.ir import derivatives

    monkeypatch.setattr(
        derivatives, "_RULES", {k: v for k, v in derivatives._RULES.items() if k == "covariance"}
    )
    assert not OPERATIONS["expm"].only_moves
    found, expected = both_gradients(load(MODELS["continuous time"]), 2)
    assert found == pytest.approx(expected, rel=1e-4)


def test_the_slope_of_a_variance_at_zero():
    evidence = Evidence(load(MODELS["level"].replace("precision=", "")))
    for name, other in ("qr", "rq"):
        beside, at = (evidence({name: value, other: 20.0}, for_slopes=True) for value in (1e-9, 0.0))
        assert evidence.slopes()[name] == pytest.approx((beside - at) / 1e-9, rel=2e-3)


def test_random_models_with_loops_flat_priors_and_exact_relations():
    checked = 0
    for seed in range(150):
        text = random_model(random.Random(seed), loops=True, vectors=True).text
        text = re.sub(r"(?m)(N\(.*, )(\[\[.*\]\]|[0-9.]+)\)$", r"\1s * \2)", text)
        text = text.replace("@ v", "@ (a * v").replace("* v", "* (a * v").replace("(a * (a *", "(a *")
        text = re.sub(r"(\(a \* v[0-9]+)", r"\1 * 1)", text)
        if "data" not in text or "~ N" not in text:
            continue
        model = load_source(Source(f"param a\nparam s\n{text}", "m"), None).ir
        both = both_gradients(model, 2) if len(model.observations()) else None
        if both:
            checked += 1
            assert both[0] == pytest.approx(both[1], rel=1e-4, abs=1e-4), text
    assert checked > 40
