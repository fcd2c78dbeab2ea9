"""Fits whose evidence has several tops."""

import itertools
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import minimize, minimize_scalar

import ffgc
from tests.inference.estimation import problems
from tests.running import lines, seeds

CASES = Path(__file__).with_name("cases")


def fit(text, **data):
    return ffgc.fit(ffgc.parse(lines(text), data))


def fit_case(name, **factors):
    table = pandas.read_csv(CASES / name / "data.csv")
    data = {column: table[column] * factors.get(column, 1) for column in table}
    return ffgc.fit(ffgc.parse((CASES / name / "model.ffg").read_text(), data))


def values(fitted):
    return {name: estimate.value for name, estimate in fitted.parameters.items()}


def evidence(fitted):
    return fitted.log_evidence if fitted.restricted_log_evidence is None else fitted.restricted_log_evidence


@pytest.mark.parametrize("unit", [1, 1e-9, 1e12])
def test_precise_studies_that_agree(unit):
    fitted = fit_case("studies", y=unit, v=unit**2)
    assert fitted.parameters["tau2"] == (0, None, "on its bound")
    assert evidence(fitted) + 6 * np.log(unit) == pytest.approx(-5.6388, abs=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-7, 1e5])
def test_a_trend_whose_best_top_has_a_variance_of_zero(unit):
    fitted = fit_case("trend", y=unit)
    assert values(fitted)["level_var"] == 0
    assert values(fitted)["slope_var"] / unit**2 == pytest.approx(0.53043, rel=1e-3)
    assert evidence(fitted) + 48 * np.log(unit) == pytest.approx(-141.6638, abs=1e-4)
    assert "another top that is nearly as high (lower by 0.11), near level_var = " in fitted.warnings[-1]


@pytest.mark.parametrize("unit", [1, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_random_slopes_on_years(unit):
    fitted = fit_case("slopes_by_year", x=unit)
    assert (values(fitted)["s1"] * unit, values(fitted)["noise"]) == pytest.approx((2.0515, 7.2601), rel=1e-3)
    assert evidence(fitted) + np.log(unit) == pytest.approx(-136.9019, abs=1e-3)
    assert f"centre x, as in x[i] - {2017 * unit:g}" in fitted.warnings[-1]


def test_standard_errors_are_those_at_the_top():
    fitted = fit_case("standard_errors")
    errors = [estimate.standard_error for estimate in fitted.parameters.values()]
    assert errors == pytest.approx([0.4664, 0.04876, 0.4036], rel=2e-3) and not fitted.warnings


def test_a_model_that_asks_only_for_gaps_is_fitted_without_any():
    assert values(fit_case("no_blanks")) == pytest.approx({"q": 0.9311, "r": 0.5092}, abs=1e-4)


CYCLE = """data y[T]; param sv; param se; param sw; param p1 in (-2, 2); param p2 in (-1, 1)
const g0 = se^2 * (1 - p2) / ((1 + p2) * ((1 - p2)^2 - p1^2)); const r1 = p1 / (1 - p2)
n[0] ~ Flat(); g[0] ~ Flat(); x[0] ~ N(0, g0); x[1] ~ N(r1 * x[0], g0 * (1 - r1^2))
for t in range(T) {; y[t] = n[t] + x[t+1]; n[t+1] ~ N(n[t] + g[t], sd=sv); g[t+1] ~ N(g[t], sd=sw)
x[t+2] ~ N(p1 * x[t+1] + p2 * x[t], sd=se); }"""


def trend_and_cycle(count=120):
    random, cycle = np.random.default_rng(0), np.zeros(count + 50)
    for t in range(2, len(cycle)):
        cycle[t] = 1.5 * cycle[t - 1] - 0.65 * cycle[t - 2] + 0.006 * random.normal()
    drift = 0.008 + np.cumsum(0.0002 * random.normal(size=count))
    return 7 + np.cumsum(drift + 0.006 * random.normal(size=count)) + cycle[50:]


@pytest.mark.slow
def test_a_trend_and_a_cycle_in_any_units():
    y, lags = trend_and_cycle(), np.abs(np.subtract.outer(*[np.arange(120)] * 2))
    twice = np.diff(np.eye(120), 2, axis=0)  # Second differences are free of the flat start.
    once = np.diff(np.eye(119), axis=0)

    def depth(free):
        (sv, se, sw), (first, p2) = np.exp(free[:3]), np.tanh(free[3:])
        moments = [1, first]
        while len(moments) < 120:
            moments.append(first * (1 - p2) * moments[-1] + p2 * moments[-2])
        cycle = np.array(moments)[lags] * se**2 / ((1 - first**2) * (1 - p2**2))
        covariance = twice @ cycle @ twice.T + sv**2 * once @ once.T + sw**2 * np.eye(118)
        z = twice @ y
        return (np.linalg.slogdet(2 * np.pi * covariance)[1] + z @ np.linalg.solve(covariance, z)) / 2

    starts = np.random.default_rng(1).uniform([-7, -7, -10, -2, -2], [-4, -4, -5, 2, 2], (12, 5))
    best = -min(minimize(depth, start, bounds=[(-20, 0)] * 3 + [(-5, 5)] * 2).fun for start in starts)
    for unit in (1, 10, 1e-6):
        fitted = fit(CYCLE, y=y * unit)
        assert evidence(fitted) + 118 * np.log(unit) > best - 1e-3


def test_a_param_that_does_nothing_is_not_on_its_bound():
    text = "data y[T]; param s; param r; param p in (-2, 2); x ~ N(0, s / (1 - p^2)); m ~ Flat(); "
    fitted = fit(text + "for t in range(T) {; y[t] ~ N(m + (t % 2) * x, r); }", y=[1, 2, 3, 2, 2, 2])
    assert [e.status for e in fitted.parameters.values()] == ["on its bound", "estimated", "not identified"]


WAVES = {
    "frequency": ("param w in (0, pi)", "w * u[t]", lambda w: w),
    "period": ("param w in (2, 500)", "2 * pi * u[t] / w", lambda w: 2 * np.pi / w),
    "no bounds": ("param w", "w * u[t]", lambda w: w),
    "a wrong start": ("param w in (0, pi) = 2", "w * u[t]", lambda w: w),
    "other units": ("param w", "w * (1.7e9 + 3600 * u[t])", lambda w: 3600 * w),
}


@pytest.mark.parametrize(("param", "angle", "frequency"), WAVES.values(), ids=WAVES)
def test_a_frequency_is_scanned_as_finely_as_the_length_needs(param, angle, frequency):
    t = np.arange(400.0)
    y = np.sin(0.5712 * t) + 0.9 * np.sin(1.244 * t) + np.random.default_rng(0).normal(size=len(t))
    text = f"data y[T]; data u[T]; {param}; param r; b ~ Flat(3); for t in range(T) {{; "
    fitted = fit(f"{text}y[t] ~ N([1, cos({angle}), sin({angle})] @ b, r); }}", y=y, u=t)

    def squares(w):
        return np.linalg.lstsq(np.column_stack([t**0, np.cos(w * t), np.sin(w * t)]), y)[1][0]

    grid = np.linspace(0.01, 3.13, 2000)
    near = grid[np.argmin(list(map(squares, grid)))]
    best = minimize_scalar(squares, bounds=(near - 0.002, near + 0.002)).x
    assert frequency(values(fitted)["w"]) == pytest.approx(best, abs=1e-4)


@pytest.mark.slow
def test_two_frequencies_and_a_rotation():
    t = np.arange(120.0)
    y = np.sin(0.4 * t) + np.cos(2.1 * t) + 0.5 * np.random.default_rng(0).normal(size=len(t))
    text = "data y[T]; param w in (0, pi); param v in (0, pi); param r; b ~ Flat(2); x[0] ~ Flat(2); "
    text += "for t in range(T) {; y[t] ~ N(x[t][0] + [cos(w * t), sin(w * t)] @ b, r); "
    found = values(fit(text + "x[t+1] = [[cos(v), sin(v)], [-sin(v), cos(v)]] @ x[t]; }", y=y))
    assert sorted([found["w"], found["v"]]) == pytest.approx([0.4, 2.1], abs=0.005)


@pytest.mark.parametrize("unit", [1, 1e3, 1e-6])
def test_a_rate_is_found_in_any_units_and_its_pole_is_passed_by(unit):
    t = np.arange(100.0)
    y = 1.5 * np.exp(-t / 10) + np.random.default_rng(0).normal(size=len(t))

    def depth(k):
        design = np.column_stack([t**0, np.exp(-k * t)])
        return 49 * np.log(np.linalg.lstsq(design, y)[1][0]) + np.linalg.slogdet(design.T @ design)[1] / 2

    best = minimize_scalar(depth, bounds=(0.05, 2)).x
    assert depth(1e-9) < depth(best)
    text = "data y[T]; data u[T]; param k; param r; b ~ Flat(2); "
    fitted = fit(text + "for t in range(T) {; y[t] ~ N([1, exp(-k * u[t])] @ b, r); }", y=y, u=t * unit)
    assert fitted.converged and values(fitted)["k"] * unit == pytest.approx(best, rel=1e-3)


def test_a_pole_with_no_top_beside_it_is_named():
    text = "data y[T]; param p in (0, 1); param r; b ~ Flat(); for t in range(T) {; y[t] ~ N(p * b, r); }"
    fitted = fit(text, y=[1, 2, 4, 3])
    assert not fitted.converged and "rises without end as p nears 0" in fitted.warnings[0]


def test_roots_of_an_arma_model_that_nearly_cancel():
    y = np.random.default_rng(3).normal(size=40)

    def depth(free):
        phi, theta = free
        later = (phi + theta) * (1 + phi * theta) * phi ** np.arange(len(y) - 1)
        covariance = toeplitz([1 + 2 * phi * theta + theta**2, *later]) / (1 - phi**2)
        weights = np.linalg.solve(covariance, np.ones(len(y)))
        z = y - weights @ y / weights.sum()
        variance = z @ np.linalg.solve(covariance, z) / len(y)
        return (np.linalg.slogdet(2 * np.pi * variance * covariance)[1] + len(y)) / 2

    starts = itertools.product([-0.9, -0.5, 0.5, 0.9], repeat=2)
    depths = [minimize(depth, start, bounds=[(-0.999, 0.999), (-1, 1)]).fun for start in starts]
    text = "data y[T]; param m in (-inf, inf); param phi in (-1, 1); param theta in (-1, 1); param v; "
    text += "z[0] ~ N(0, stationary(phi, v)); for t in range(T) {; z[t+1] ~ N(phi * z[t], v); "
    fitted = fit(text + "y[t] = m + z[t+1] + theta * z[t]; }", y=y)
    assert np.ptp(depths) > 0.5 and evidence(fitted) == pytest.approx(-min(depths), abs=1e-3)


def test_a_mirror_image_is_a_rival_only_if_it_changes_an_answer():
    text = "data y[T]; param a in (-inf, inf); for t in range(T) {; x[t] ~ N(0, 1); y[t] ~ N(a * x[t], 1); "
    text += "z[t] = a * x[t]; }; infer "
    y = 3 * np.random.default_rng(0).normal(size=30)
    assert "another top that is as high" in fit(text + "x", y=y).warnings[0]
    assert not fit(text + "z", y=y).warnings


@pytest.mark.parametrize("params", ["param S[2, 2] covariance", problems.BY_HAND], ids=["matrix", "by hand"])
def test_a_variance_of_zero_that_leads_straight_up_to_the_top_is_no_rival(params):
    random, group = np.random.default_rng(2), np.repeat(np.arange(8), 6)
    x, u = random.normal(size=48), random.normal(size=(8, 2)) * [1, 0.4]
    y = u[group, 0] + u[group, 1] * x + random.normal(size=48)
    fitted = fit(problems.SLOPES.replace("PARAMS", params), y=y, x=x, id=group)
    assert "another top" not in str(fitted.warnings)


def test_a_fitted_model_reports_its_estimates_on_other_data():
    fitted = fit_case("standard_errors")
    result = ffgc.compile(fitted, data={"y": [1, 2, 4, 3]}, set={"noise_var": 2}, backend="exact").run()
    assert result.parameters == {name: fitted.parameters[name] for name in ("level_var", "slope_var")}
    assert result.to_dict()["parameters"].keys() == result.parameters.keys()
    assert result.to_dict()["restricted_log_evidence"] == result.restricted_log_evidence != evidence(fitted)


def cases(kind, quick, total):
    return [pytest.param(kind, *seed.values, marks=seed.marks) for seed in seeds(quick, total)]


def assert_best_top(problem):
    fitted = fit(problem.text, **problem.data)
    assert fitted.converged and evidence(fitted) == pytest.approx(problems.best_evidence(problem), abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "seed"), cases("studies", 10, 150) + cases("trend", 2, 100) + cases("slopes", 1, 100)
)
def test_no_independent_search_gets_higher(kind, seed):
    assert_best_top(getattr(problems, kind)(np.random.default_rng(seed)))


@pytest.mark.parametrize("seed", [1034, *seeds(0, 30)])
def test_random_slopes_do_not_depend_on_the_origin_of_their_covariate(seed):
    assert_best_top(problems.slopes(np.random.default_rng(seed), [2000]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "effects", ["[1, x[i], z[i]] @ u[id[i]]", "u[id[i]][0] + x[i] * u[id[i]][1] + z[i] * u[id[i]][2]"]
)
def test_two_random_slopes_far_from_their_origins(effects, seed):
    random, group = np.random.default_rng(seed), np.repeat(np.arange(9), 7)
    x, z, noise = random.normal(size=(3, len(group)))
    u = random.normal(size=(9, 3))[group]
    y = u[:, 0] + x * u[:, 1] + z * u[:, 2] + noise
    text = (
        "data y[n]; data x[n]; data z[n]; data id[n]; param S[3, 3] covariance; param noise; b ~ Flat(3); "
        "for j in range(9) {; u[j] ~ N([0, 0, 0], S); }; "
        f"for i in range(n) {{; y[i] ~ N([1, x[i], z[i]] @ b + {effects}, noise); }}; infer b"
    )
    centred, far = (fit(text, y=y, x=x + shift, z=z - shift / 10, id=group) for shift in (0, 2000))
    assert evidence(far) == pytest.approx(evidence(centred), abs=1e-3)
