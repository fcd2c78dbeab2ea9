import dataclasses
import math
import random

import mpmath
import numpy as np
import pytest

from ffgc.inference.beliefs import Beliefs
from ffgc.inference.exact import Part
from ffgc.inference.kalman import update
from ffgc.inference.kalman.smoother import read_beliefs
from ffgc.inference.kalman.update import DeclinedError
from tests.long_chains import TEXTBOOK, observed, reference
from tests.random_models import dense_solve, expected_beliefs, random_model
from tests.running import errors, exact, plan, spiking

RANDOM = np.random.default_rng(0)
Y = np.where(RANDOM.random(120) < 0.15, np.nan, RANDOM.normal(size=120).cumsum())
DATA = {"y": Y, "z": RANDOM.normal(size=120), "g": RANDOM.integers(0, 30, 120)}
HEAD = "data y[T]; data z[T]; data g[T]; "


def loop(counter, *body):
    return f"for {counter} {{; {'; '.join(body)}; }}; "


def chain(name, start="N(0, 9)"):
    return f"{name}[0] ~ {start}; " + loop("t in range(1, T)", f"{name}[t] ~ N(0.9 * {name}[t-1], 0.5)")


def rows(*body):
    return loop("t in range(T)", *body)


# With the most components that need be alive at once.
SHAPES = {
    "chain": (chain("a") + rows("y[t] ~ N(a[t], 1)"), 1),
    "observed backward": (chain("a") + loop("t in range(T - 1, -1, -1)", "y[t] ~ N(a[t], 1)"), 1),
    "filtered in a later loop": (chain("a", "Flat()") + rows("y[t] ~ N(a[t], 1)", "filter a[t] as f[t]"), 2),
    "filtered, with leaves": (
        chain("a")
        + rows("y[t] ~ N(a[t], 1)", "filter a[t] as f[t]")
        + rows("e[t] ~ N(0, 1)", "c[t] = a[t] + e[t]")
        + "infer c",
        4,
    ),
    "coupled last": (
        chain("a") + chain("b", "Flat()") + rows("y[t] ~ N(a[t], 1)") + rows("z[t] ~ N(a[t] - b[t], 2)"),
        3,
    ),
    "running sum": (
        chain("a")
        + rows("y[t] ~ N(a[t], 1)")
        + "s[0] = a[0]; "
        + loop("t in range(1, T)", "s[t] = s[t-1] + a[t]"),
        3,
    ),
    "shuffled groups": (
        "mu ~ Flat(); " + loop("j in range(30)", "a[j] ~ N(mu, 2)") + rows("y[t] ~ N(a[g[t]], 1)"),
        2,
    ),
    "binary tree": (
        "a[1] ~ N(0, 1); "
        + loop("k in range(2, 2 * T)", "a[k] ~ N(a[k // 2], 1)")
        + rows("y[t] ~ N(a[T + t], 1)"),
        9,
    ),
    "chain and weights": (
        "w ~ Flat(2); " + chain("a") + rows("y[t] ~ N(a[t] + [1, z[t]] @ w, 1 + z[t]^2)"),
        3,
    ),
    "a pool of too few directions": (
        "w ~ Flat(2); " + rows("y[t] ~ N(w[0] + w[1], 1)") + "c ~ N(w[0], 1); 3 ~ N(c, 1)",
        3,
    ),
    "a pool between filters": (
        "w ~ N([0, 0], eye(2)); filter w as f; "
        + rows("y[t] ~ N([1, z[t]] @ w, 2)")
        + "filter w as h; 1 ~ N(w[0], 1); infer w",
        2,
    ),
    "built by components": (
        rows("x[t] ~ Flat(2)")
        + "x[0] ~ N([0, 0], eye(2)); "
        + loop("t in range(1, T)", "x[t][0] = x[t-1][0] + x[t-1][1]", "x[t][1] ~ N(x[t-1][1], 0.1)")
        + rows("y[t] ~ N(x[t][0], 1)"),
        4,
    ),
    "equal": (chain("a") + rows("b[t] ~ N(z[t], 3)", "c[t] ~ Flat()", "equal(a[t], b[t], c[t])"), 3),
}


def kalman(planned):
    return Part.whole(planned.model.ir).kalman()


@np.errstate(all="ignore")
def smoothed(planned):
    """By the filter alone, which may decline."""
    model = planned.model.ir
    beliefs, filtered = Beliefs(model), kalman(planned).filter(True).check_conditioning()
    read_beliefs(filtered, True, beliefs, np.arange(len(model.queries)))
    return beliefs, filtered


def assert_same_as_messages(planned, tolerance=1e-9):
    beliefs, filtered = smoothed(planned)
    right = Beliefs(planned.model.ir, planned.solution.beliefs)
    assert beliefs.means == pytest.approx(right.means, rel=tolerance, abs=tolerance, nan_ok=True)
    assert beliefs.variances == pytest.approx(right.variances, rel=tolerance, abs=1e-20, nan_ok=True)
    assert filtered.log_evidence == pytest.approx(planned.solution.evidence.restricted, rel=tolerance)


@pytest.mark.parametrize(("text", "width"), SHAPES.values(), ids=SHAPES)
def test_any_order_of_loops_gives_a_narrow_plan_and_the_same_answers(text, width):
    planned = plan(HEAD + text, DATA, backend="exact")
    assert max(pattern.after for pattern in kalman(planned).plan.patterns) <= width
    assert_same_as_messages(planned)


@pytest.mark.parametrize("vectors", [False, True], ids=["scalars", "vectors"])
@pytest.mark.parametrize("loops", [False, True], ids=["trees", "loops"])
def test_against_a_dense_solve(loops, vectors):
    answered = 0
    for seed in range(25):
        model = random_model(random.Random(seed), loops=loops, vectors=vectors, size=5)
        planned = plan(model.text, backend="exact")
        try:
            beliefs, filtered = smoothed(planned)
        except DeclinedError:
            continue
        answered += 1
        got = {label: beliefs.stacked(k, 1) for k, label in enumerate(planned.model.ir.queries.labels)}
        for label, mean, covariance in expected_beliefs(model):
            assert np.ravel(got[label][0]) == pytest.approx(mean, abs=1e-9, nan_ok=True), model.text
            assert got[label][1][0] == pytest.approx(covariance, rel=1e-9, abs=1e-11, nan_ok=True)
        if not model.has_flat:
            assert filtered.log_evidence == pytest.approx(dense_solve(model, len(model.factors))[2], abs=1e-8)
    assert answered >= 12


DELICATE = {
    "a repeated exact value": "a ~ N(0, 1); b ~ N(0, 1); 1 = a + 3 * b; c ~ N(a, 1); 0.1 = 0.1 * a + 0.3 * b",
    "a direction left flat": "a ~ Flat(); b ~ Flat(); 1 ~ N(a + b, 1); 2 ~ N(a + b, 1)",
    "a flat direction near rounding": "a ~ Flat(); b ~ Flat(); "
    + loop("t in range(3)", "t ~ N(a + b * (1e11 + t), 1)"),
    "a prior that swamps the noise": "a ~ N([0, 0], 1e30 * eye(2)); 1 ~ N(a[0] + a[1], 1); 2 ~ N(a[1], 1)",
    "the same with exact data": "a ~ N(0, 1e30); b ~ N(a, 1); 1 = b",
    "overflow": "a[0] ~ N(1, 1); " + loop("t in range(400)", "a[t+1] = 10 * a[t]"),
    "growing back from underflow": "a[0] ~ N(1, 1); "
    + loop("t in range(400)", "a[t+1] = 0.1 * a[t]")
    + loop("t in range(400, 800)", "a[t+1] = 10 * a[t]"),
    "a wide tree": loop("k in range(900)", "a[k] ~ N(0, 1)") + "1 ~ N(sum(a[k] for k in range(900)), 1)",
}


@pytest.mark.parametrize("text", DELICATE.values(), ids=DELICATE)
def test_it_declines_what_it_cannot_vouch_for(text):
    with pytest.raises(DeclinedError):
        smoothed(plan(text, backend="exact"))


@pytest.mark.parametrize("prior", ["Flat(6)", "N(zeros(6), 1e30 * eye(6))"])
def test_an_ill_conditioned_regression_keeps_its_digits_under_any_prior(prior):
    design = np.vander(np.arange(20.0, 50), 6, increasing=True)
    weights = np.array([3.0, -2, 1, 5, -4, 2])  # Whole numbers, so that the data lie exactly on the curve.
    text = f"data X[n]; data y[n]; w ~ {prior}; " + loop("i in range(n)", "y[i] ~ N(X[i] @ w, 1)")
    planned = plan(text, {"X": design, "y": design @ weights}, backend="exact")
    beliefs, _ = smoothed(planned)
    whole = mpmath.matrix(design.tolist())
    with mpmath.workdps(60):
        variances = np.array(mpmath.inverse(whole.T * whole).tolist(), dtype=float).diagonal()
    assert np.linalg.cond(design) > 1e10
    assert beliefs.variances == pytest.approx(variances, rel=1e-8, abs=0)
    assert (abs(beliefs.means - weights) < 1e-6 * np.sqrt(variances)).all()


@pytest.mark.parametrize("name", ["grows", "turns and grows", "grows and decays"])
def test_what_later_data_narrow_by_many_powers_of_ten_keeps_its_own_digits(name):
    chain = observed(*TEXTBOOK[name], 100, gaps=0)
    (means, covariances), _, _ = reference(chain, 400)
    variances = covariances.diagonal(axis1=1, axis2=2)
    belief = exact(chain.text(), chain.data)["x"]
    assert belief.variance.reshape(means.shape) == pytest.approx(variances, rel=1e-6, abs=0)
    assert (
        abs(belief.mean.reshape(means.shape) - means) <= 1e-6 * (variances**0.5 + 1e-9 * abs(means))
    ).all()


@pytest.mark.slow
def test_rounding_does_not_count_as_an_error_of_the_spikes():
    chain = observed(*TEXTBOOK["holt"], 150, gaps=0)
    assert abs(errors(spiking(chain.text(), chain.data))).max() < 0.2


def test_flat_slow_waves_are_told_from_a_trend():
    waves = "sum(a[k] * cos((k + 1) * t / 12) + b[k] * sin((k + 1) * t / 12) for k in range(3))"
    text = (
        "a ~ Flat(3); b ~ Flat(3); x[0] ~ Flat(2); "
        + loop("t in range(1, T)", "x[t] ~ N([[1, 1], [0, 1]] @ x[t-1], diag([0.1, 0.001]))")
        + rows(f"y[t] ~ N(x[t][0] + {waves}, 1)")
    )
    assert_same_as_messages(plan(HEAD + text, DATA, backend="exact"), 1e-8)


def test_what_is_observed_exactly_has_no_variance_at_all():
    step = "x[t] ~ N([[0.6, 1], [0, 0]] @ x[t-1], [[1, 0.3], [0.3, 0.09]])"
    text = "x[0] ~ N([0, 0], eye(2)); " + loop("t in range(1, T)", step) + rows("y[t] = x[t][0]")
    variances = exact(HEAD + text, DATA)["x"].variance[:, 0]
    assert ((variances == 0) == ~np.isnan(Y)).all()


def test_a_run_makes_no_graph_and_no_schedule():
    from ffgc.driver.running import run_plan

    planned = plan(HEAD + SHAPES["chain"][0], DATA, backend="exact")
    assert math.isfinite(run_plan(planned).log_evidence)
    assert "forney" not in vars(planned.model) and "schedule" not in vars(planned)


@pytest.mark.parametrize("shape", ["chain", "coupled last", "chain and weights", "equal"])
@pytest.mark.parametrize("y", [Y, np.nan_to_num(Y)], ids=["gaps", "no gaps"])
def test_fused_stages_give_the_same_evidence(shape, y):
    model = plan(HEAD + SHAPES[shape][0], DATA | {"y": y}, backend="exact").model.ir
    solver = dataclasses.replace(Part.whole(model), queries=np.zeros(0, int)).kalman()
    expected = solver.filter(False).log_evidence
    assert solver.likelihood().check_conditioning().log_evidence == pytest.approx(expected, rel=1e-12)


def test_numpy_without_its_lapack_wrapper_gives_the_same(monkeypatch):
    monkeypatch.setattr(update, "dgeqrf", None)
    assert_same_as_messages(plan(HEAD + SHAPES["coupled last"][0], DATA, backend="exact"))


def test_a_wide_season_written_with_scalars_has_few_patterns():
    text = (
        loop("k in range(11)", "s[k] ~ N(0, 9)")
        + rows(
            "c[t][0] = s[t]",
            loop("k in range(1, 11)", "c[t][k] = c[t][k-1] + s[t+k]"),
            "s[t+11] ~ N(-c[t][10], 0.1)",
        )
        + chain("a")
        + rows("z[t] ~ N(a[t] + s[t+11], 1)")
    )
    data = {name: np.tile(column, 4) for name, column in DATA.items()}
    patterns = kalman(plan(HEAD + text, data, backend="exact")).plan.patterns
    assert max(pattern.after for pattern in patterns) == 12 and len(patterns) <= 40
