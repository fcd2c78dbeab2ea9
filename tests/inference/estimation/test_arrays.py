"""Arrays of params, covariance matrices and stationary starts."""

import json

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import ffgc
from tests.running import exact, lines, spiking, worst

A, Q = np.array([[0.6, 0.3], [-0.2, 0.8]]), np.array([[1, 0.5], [0.5, 2]])
VAR = (
    "data y[T]; param A[2, 2] in (-inf, inf); param Q[2, 2] covariance; "
    "y[0] ~ N([0, 0], stationary(A, Q)); for t in range(1, T) {; y[t] ~ N(A @ y[t-1], Q); }; "
    "next ~ N(A @ y[T-1], Q)"
)
DRAWS = "data y[n]; param Q[3, 3] covariance; m ~ Flat(3); for i in range(n) {; y[i] ~ N(m, Q); }"


def series(gain=A, count=80):
    random, y = np.random.default_rng(0), np.zeros((count, 2))
    for t in range(1, count):
        y[t] = gain @ y[t - 1] + random.multivariate_normal([0, 0], Q)
    return y


def fit(text, set=None, **data):
    return ffgc.fit(ffgc.parse(lines(text), data, set=set))


def matrix(fitted, name, size=2, field="value"):
    entries = [getattr(fitted.parameters[f"{name}[{i}][{j}]"], field) for i, j in np.ndindex(size, size)]
    return np.reshape(entries, (size, size))


@pytest.fixture(scope="module")
def var():
    return fit(VAR, y=series())


def test_a_vector_autoregression_has_the_exact_maximum_likelihood(var):
    y = series()

    def depth(free):
        gain, root = free[:4].reshape(2, 2), np.array([[free[4], 0], free[5:]])
        noise = root @ root.T
        first = multivariate_normal.logpdf(y[0], cov=solve_discrete_lyapunov(gain, noise))
        return -first - multivariate_normal.logpdf(y[1:] - y[:-1] @ gain.T, cov=noise).sum()

    best = minimize(
        depth,
        [*A.ravel(), 1, 0.5, 1.3],
        method="Nelder-Mead",
        options={"fatol": 1e-9, "xatol": 1e-6, "maxfev": 9000},
    )
    assert var.log_evidence == pytest.approx(-best.fun, abs=1e-6) and not var.warnings
    assert matrix(var, "A").ravel() == pytest.approx(best.x[:4], abs=1e-4)


@pytest.mark.parametrize("units", [(1e4, 1e-3), (1e-20, 1e-20)])
def test_the_units_of_each_column_do_not_matter(var, units):
    fitted = fit(VAR, y=series() * units)
    assert matrix(fitted, "Q") / np.outer(units, units) == pytest.approx(matrix(var, "Q"), rel=1e-3)
    assert matrix(fitted, "A") / np.divide.outer(units, units) == pytest.approx(matrix(var, "A"), abs=1e-4)


def test_a_fit_keeps_the_gain_stable():
    y = series(np.diag([1.05, 0.5]))
    fitted, unrestricted = fit(VAR, y=y), np.linalg.lstsq(y[:-1], y[1:])[0]
    radii = [np.abs(np.linalg.eigvals(gain)).max() for gain in (matrix(fitted, "A"), unrestricted)]
    assert fitted.converged and radii[0] < 1 < radii[1]


def test_a_covariance_and_its_standard_errors():
    y = np.random.default_rng(0).normal(size=(40, 3)) @ [[1, 2, 0], [0, 1, -3], [0, 0, 1e3]]
    fitted, sample = fit(DRAWS, y=y), np.cov(y.T)
    assert matrix(fitted, "Q", 3) == pytest.approx(sample, rel=1e-3)
    wishart = np.sqrt((sample**2 + np.outer(sample.diagonal(), sample.diagonal())) / 39)
    assert matrix(fitted, "Q", 3, "standard_error") == pytest.approx(wishart, rel=5e-3)


def test_a_singular_covariance_is_on_its_bound():
    y = np.outer(np.random.default_rng(0).normal(size=30), [3, -3])
    fitted = fit(
        "data y[n]; param Q[2, 2] covariance; "
        "for i in range(n) {; x[i] ~ N([0, 0], Q); y[i] ~ N(x[i], eye(2)); }",
        y=y,
    )
    assert np.linalg.det(matrix(fitted, "Q")) == pytest.approx(0, abs=1e-9)
    assert (
        fitted.parameters["Q[0][1]"].status == "on its bound" and fitted.parameters["Q[0][0]"].standard_error
    )
    assert len(fitted.warnings) == 1 and "a singular matrix" in fitted.warnings[0]


def test_a_vector_as_long_as_the_groups_with_entries_in_several_roles():
    y = np.random.default_rng(0).normal(size=60) * np.tile([1e-3, 1, 1e3], 20)
    text = "data y[n]; const J = 3; param s[J + 1] in (0, inf) = 1; z ~ N(0, 1); "
    text += "for i in range(n) {; y[i] ~ N(0, sd=s[i % J]); }; "
    found = fit(text + "5 ~ N(s[J] * z, 9)", y=y).parameters
    assert list(found) == ["s[0]", "s[1]", "s[2]", "s[3]"]
    assert [e.value for e in found.values()] == pytest.approx(
        [*np.sqrt((y.reshape(-1, 3) ** 2).mean(0)), 4], rel=1e-3
    )


def test_entries_and_whole_arrays_can_be_pinned(var):
    fitted = fit(VAR, {"A[0, 1]": 0, "Q": Q}, y=series())
    assert list(fitted.parameters) == ["A[0][0]", "A[1][0]", "A[1][1]"]
    gain = [[fitted.parameters["A[0][0]"].value, 0], [fitted.parameters[f"A[1][{k}]"].value for k in (0, 1)]]
    assert ffgc.compile(fitted, backend="exact").run()["next"].mean == pytest.approx(gain @ series()[-1])
    other = ffgc.compile(var, data={"y": series()[:5]}, set={"A": A}, backend="exact").run()
    assert other["next"].mean == pytest.approx(A @ series()[4])
    assert other["next"].covariance == pytest.approx(matrix(var, "Q")) and len(other.parameters) == 4


def test_a_start_is_used():
    model = ffgc.parse(
        lines(
            "param A[2, 2] in (-1, 1) = 0.5 * eye(2); param Q[2, 2] covariance = 3; "
            "x ~ N([0, 0], stationary(A, Q))"
        )
    )
    assert model._loaded.unrolled.factors[0].variance == pytest.approx(4 * np.eye(2))


@pytest.mark.parametrize("asked", ["", "; infer y"])
@pytest.mark.parametrize("run", [exact, spiking])
def test_an_autoregression_with_no_gap_has_only_params(run, asked):
    y = series()[:, 0]
    text = "data y[T]; param a in (-1, 1); param q; for t in range(1, T) {; y[t] ~ N(a * y[t-1], q); }"
    result = run(text + asked, {"y": y})
    assert result.parameters["a"].value == pytest.approx(y[1:] @ y[:-1] / (y[:-1] @ y[:-1]), abs=1e-5)
    assert (
        result.to_dict()["marginals"] == {} and len(result.residuals) == len(y) - 1 and "a " in repr(result)
    )


def test_stationary():
    assert exact("x ~ N(0, stationary(0.8, 0.36))")["x"].variance == pytest.approx(1)
    scale = np.diag([1e8, 1e-8])
    gain, noise = scale @ A @ np.linalg.inv(scale), scale @ Q @ scale
    found = exact(f"x ~ N([0, 0], stationary({gain.tolist()}, {noise.tolist()}))")["x"].covariance
    assert found == pytest.approx(gain @ found @ gain.T + noise, rel=1e-9, abs=0)
    unreached = exact("x ~ N([0, 0], stationary([[0.5, 0.3], [0, 0.9]], diag([3, 0])))")["x"]
    assert unreached.covariance == pytest.approx(np.diag([4, 0]))


FILTER = (
    "data y[T]; param A[2, 2] in (-inf, inf); param Q[2, 2] covariance; x[0] ~ N([0, 0], stationary(A, Q)); "
    "for t in range(T) {; y[t] ~ N(x[t], 0.3 * eye(2)); filter x[t]; x[t+1] ~ N(A @ x[t], Q); }"
)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["tuned", "portable"])
def test_a_fitted_filter_runs_on_spikes(preset):
    result = spiking(FILTER, {"y": series(count=30)}, preset=preset)
    assert len(result.parameters) == 8 and max(worst(result)) < 0.05


def test_the_command_names_each_entry(cli, tmp_path, var):
    path = tmp_path / "var.ffg"
    path.write_text(lines(VAR).replace("y[T]", f"y = {series().tolist()}\nconst T = 80", 1))
    found = json.loads(cli("run", path, "--backend", "exact", "--format", "json").out)["parameters"]
    assert found["A[0][1]"] == var.parameters["A[0][1]"]._asdict() and found["Q[0][1]"] == found["Q[1][0]"]
    assert "A[0][1]" not in cli("fit", path, "--set", "A[0][1]=0").out
    assert "param A[1][0] = " in cli("compile", path, "--emit", "ir").out


def test_covariance_is_no_reserved_word():
    assert exact("const covariance = 2; stationary ~ N(0, covariance)")["stationary"].variance == 2
    assert fit("param covariance; x ~ N(0, 1); 3 ~ N(x, covariance)").parameters[
        "covariance"
    ].value == pytest.approx(8, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "pins", "message"),
    [
        ("param q[0]", {}, "from 1 to 1,000 entries"),
        ("param q[40, 40]", {}, "from 1 to 1,000 entries"),
        ("param q[2, 2, 2]", {}, "a number, a vector or a matrix"),
        ("param q[1.5]", {}, "whole number"),
        ("param q[1:2]", {}, "slice"),
        ("param q covariance", {}, "square matrix"),
        ("param q[2, 3] covariance", {}, "square matrix"),
        ("param q[2, 2] covariance in (0, 1)", {}, "no bounds"),
        ("param q[2, 2] covariance = ones(2, 2)", {}, "singular"),
        ("param q[2, 2] covariance = [[1, 2], [2, 1]]", {}, "semi-definite"),
        ("param q[2] = [1, 2, 3]", {}, "is a vector of 2, not a vector of 3"),
        ("param q[2] = [1, -2]", {}, "-2 is not between"),
        ("param q[2] in ([0, 0], 1)", {}, "a bound is one number"),
        ("param q[2]", {"q[2]": 1}, "index 2 is out of range for q"),
        ("param q[2]", {"q[-1]": 1}, "no entry of the param q"),
        ("param q", {"q[0]": 1}, "q is a scalar"),
        ("param q[2]", {"q": [1, -1]}, r"'q\[1\]' is outside its bounds"),
        ("param q[2, 2] covariance", {"q[0][1]": 0}, "only a part"),
        ("param q[2, 2] covariance", {"q": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ("param q[2]; z ~ Flat(q[0])", {}, r"cannot depend on the param 'q\[0\]'\n"),
        ("const P = stationary(1, 1)", {}, "never settles"),
        ("const P = stationary(0.5, -1)", {}, "negative"),
        ("const P = stationary(eye(2) / 2, 1)", {}, "two square matrices"),
        ("const H = eye(2); const G = H.T", {}, r"transpose\(A\)"),
        ("const c = sinh(1)", {}, "write it as"),
        ("const c = tan(pi / 2)", {}, "tan is infinite"),
    ],
)
def test_refusals(text, pins, message):
    with pytest.raises(ffgc.FFGError, match=message):
        ffgc.parse(lines(f"{text}; x ~ N(0, 1)"), set=pins)


def test_tan():
    assert exact("x ~ N(tan(pi / 4) + tan(pi), 1)")["x"].mean == pytest.approx(1)
