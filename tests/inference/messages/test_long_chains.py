"""Variances and precisions that shrink for thousands of steps, by the Kalman filter and by messages."""

import numpy as np
import pytest

import ffgc
from tests.long_chains import TEXTBOOK, assert_close, observed, random_chain, reference
from tests.running import by_messages, exact

BOTH = pytest.mark.parametrize("run", [exact, by_messages], ids=["default", "messages"])
QUICK = ["transient", "arma11", "ma1 not invertible", "decays", "grows", "grows and decays, mixed"]
slow = pytest.mark.slow


def check(chain, text, digits=120):
    smoothed, filtered, evidence = reference(chain, digits)
    for run in (exact, by_messages):
        result = run(text, chain.data)
        assert_close(result["x"], smoothed, 1e-6)
        if "now" in result:
            assert_close(result["now"], filtered, 1e-6)
        found = result.restricted_log_evidence if chain.flat else result.log_evidence
        assert found == pytest.approx(evidence, rel=1e-9)
        assert not any("rounding" in warning for warning in result.warnings)


def textbook(name, steps, **options):
    # A moving average forgets its start only while no reading is missing.
    return observed(*TEXTBOOK[name], steps, gaps=0 if "ma" in name.partition(",")[0][:4] else 0.1, **options)


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=slow) for name in TEXTBOOK]
)
def test_textbook_models(name):
    chain = textbook(name, 300 if name in QUICK else 700)
    check(chain, chain.text(inside="filter x[t] as now[t]"))


@slow
@pytest.mark.parametrize("seed", range(8))
def test_random_chains_of_thousands_of_steps(seed):
    chain = random_chain(seed, 2000)
    check(chain, chain.text())


@slow
@pytest.mark.parametrize("name", ["two transients", "arma11", "holt", "turns and grows"])
def test_the_same_models_written_in_scalars(name):
    chain = textbook(name, 400)
    check(chain, chain.scalar_text())


@pytest.mark.parametrize("name", ["transient", pytest.param("turns and grows", marks=slow)])
def test_a_flat_start(name):
    chain = textbook(name, 300, flat=True)
    check(chain, chain.text())


@pytest.mark.parametrize("name", ["grows", "decays", pytest.param("grows and decays", marks=slow)])
def test_a_gap_across_which_a_variance_leaves_floating_point(name):
    chain = textbook(name, 600, long_gap=300)
    check(chain, chain.text(), digits=900)


@BOTH
def test_exponential_smoothing_keeps_its_evidence(run):
    y = 10 + np.cumsum(np.random.default_rng(0).normal(size=400))
    level, variance, evidence = 10.0, 100.0, 0.0
    for value in y:  # l[t+1] = 0.1 l[t] + 0.9 y[t]
        evidence -= ((value - level) ** 2 / (variance + 1) + np.log(2 * np.pi * (variance + 1))) / 2
        share = variance / (variance + 1)
        level, variance = 0.1 * (level + share * (value - level)) + 0.9 * value, 0.01 * share
    body = "e[t] ~ N(0, 1); y[t] = l[t] + e[t]; l[t+1] = l[t] + 0.9 * e[t]"
    result = run(f"data y[T]; l[0] ~ N(10, 100); for t in range(T) {{; {body}; }}; infer l[T]", {"y": y})
    assert (result["l[400]"].mean, result["l[400]"].variance) == pytest.approx((level, 0), rel=1e-12)
    assert result.log_evidence == pytest.approx(evidence, rel=1e-12)


@BOTH
@pytest.mark.parametrize("gain", [0.01, pytest.param(100, marks=pytest.mark.slow)])
def test_what_no_reading_sees_stays_unconstrained_and_the_rest_stays_known(run, gain):
    step = f"x[t+1] ~ N([[1, 0], [0, {gain}]] @ x[t], diag([0, 1])); 3 ~ N(x[t][0], 1)"
    belief = run(f"x[0] ~ Flat(2); for t in range(400) {{; {step}; }}")["x"]
    assert np.isnan(belief.mean[:, 1]).all()
    assert belief.mean[:, 0] == pytest.approx(3) and belief.variance[:, 0] == pytest.approx(1 / 400)


@BOTH
def test_a_state_that_grows_unseen_costs_no_evidence_and_no_other_answer(run):
    step = "x[t+1] ~ N([[0, 0], [0, 10]] @ x[t], eye(2)); 1 ~ N(x[t+1][0], 1)"
    result = run(f"x[0] ~ N([0, 0], eye(2)); for t in range(400) {{; {step}; }}; infer x[400][0]")
    assert (result["x[400][0]"].mean, result["x[400][0]"].variance) == pytest.approx((0.5, 0.5))
    assert result.log_evidence == pytest.approx(-200 * (0.5 + np.log(4 * np.pi)), rel=1e-10)


@BOTH
@pytest.mark.parametrize(("start", "noise"), [("N(1, 1)", "1"), ("N([1, 1], eye(2))", "eye(2)")])
def test_a_forecast_beyond_floating_point_is_an_error_with_a_line(run, start, noise):
    with pytest.raises(ffgc.FFGError, match=r"<model>:\d+:.*overflows floating point"):
        run(f"x[0] ~ {start}; for t in range(400) {{; x[t+1] ~ N(10 * x[t], {noise}); }}; infer x[400]")


@BOTH
def test_a_variance_that_comes_back_from_beyond_floating_point_is_an_error_with_a_line(run):
    shrink, grow = (
        f"for t in range({a}, {a + 400}) {{; x[t+1] = {g} * x[t]; }}" for a, g in ((0, 0.1), (400, 10))
    )
    with pytest.raises(ffgc.FFGError, match=r"<model>:6:.*left the range of floating point"):
        run(f"x[0] ~ N(1, 1); {shrink}; {grow}; infer x[800]")


@BOTH
def test_evidence_that_is_undefined_says_why(run):
    repeated = run("x[0] = 1; for t in range(50) {; x[t+1] = x[t]; 1 = x[t+1]; }")
    assert repeated.log_evidence is None and "repeat each other" in repeated.warnings[0]
    decayed = run("x[0] ~ N(1, 1); for t in range(400) {; x[t+1] = 0.1 * x[t]; }; 0 = x[400]; infer x[400]")
    assert decayed.log_evidence is None and "floating point" in decayed.warnings[0]


@pytest.mark.parametrize("step", ["~ N(3 * x[0], 2)", "= 3 * x[0] + e"])
def test_the_restricted_evidence_integrates_a_flat_variable_at_density_one(step):
    result = by_messages(f"x[0] ~ Flat(); e ~ N(0, 1); x[1] {step}; 5 ~ N(x[1], 1)")
    assert result.log_evidence is None and result.restricted_log_evidence == pytest.approx(-np.log(3))
