"""What is said where an approximation cannot be trusted, and what is refused."""

import re

import numpy as np
import pytest
from scipy import stats

import ffgc
from tests.inference.approximation.truths import chain, on_a_grid
from tests.running import exact, lines

SEPARATED = "for i in range(6) {; i // 3 ~ Bernoulli(logistic(x * (i - 2.5))); }"


@pytest.mark.parametrize(
    ("text", "query", "words"),
    [
        ("x ~ N(0, 1); 4 ~ N(x^2, 1)", "infer", "with two peaks"),
        ("x ~ N(0, 1); 4 ~ N(x^2, 1)", "filter", "far from linear"),
        ("x ~ N(0.1, 4); 9 ~ N(x^2, 1); 9 ~ N(x^2, 1); 9 ~ N(x^2, 1)", "infer", "with two peaks"),
        ("x ~ N(0.1, 4); z = x^2; 9 ~ N(z, 1)", "infer", "with two peaks"),
        ("x ~ N([0.1, 0.1], eye(2)); 6 ~ N(x[0] * x[1], 0.01)", "infer", "with two peaks"),
        ("x ~ N(0.1, 100); 100 ~ Poisson(x^2)", "filter", "with two peaks"),
        ("x ~ N(0, 1); 3.1 ~ WrappedNormal(x, sd=0.3)", "infer", "with two peaks"),
        ("x ~ N(0, 1e4); for i in range(4) { 20 * (i // 2) ~ StudentT(4, x, 1) }", "infer", "with two peaks"),
        ("x ~ N(0, 100); 3 ~ WrappedNormal(x, sd=0.3)", "infer", "several turns"),
        ("w ~ N(0, 1); x = exp(w)", "infer", "far from linear"),
        ("x ~ N(0.5, 1); 3 ~ Poisson(x)", "infer", "undefined in a tail"),
        ("x ~ N(2, 1); 1.4 ~ N(sqrt(x), 100)", "filter", "undefined in a tail"),
        ("x ~ N(0, 1); 1e6 ~ Poisson(exp(x))", "infer", "contradict the model"),
        (f"x ~ Flat(); {SEPARATED}".replace("{; ", "{ ").replace("; }", " }"), "infer", "did not converge"),
    ],
)
def test_warnings_name_the_line(text, query, words):
    with pytest.warns(ffgc.FFGWarning) as caught:
        result = exact(f"{text}; {query} x")
    (warning,) = [str(each.message) for each in caught if words in str(each.message)][:1]
    assert warning.startswith("<model>:2:") and "line 2" in warning
    assert result.converged == result.approximation.converged == (words != "did not converge")


@pytest.mark.filterwarnings("error::ffgc.FFGWarning")
@pytest.mark.parametrize(
    ("text", "mean", "sd"),
    [
        ("x ~ N(3, 0.25); 9 ~ N(x^2, 1)", 2.988, 0.159),
        ("x ~ N(0, 1e12); 20 ~ N(exp(x), 1)", 2.992, 0.0505),
        ("x ~ N(10, 25); -3 ~ N(log(x), 0.01)", 0.0505, 0.005),
        ("x ~ Flat(); 1 ~ N(x^3, 0.01); 1 ~ N(x, 0.01)", 0.997, 0.032),
        ("x ~ N(0, 1e6); 1e3 ~ StudentT(4, x, 1); for i in range(5) { 0 ~ StudentT(4, x, 1) }", 0, 0.44),
    ],
)
def test_a_hard_start_still_finds_the_one_peak(text, mean, sd):
    """The figures are those of the true posteriors."""
    belief = exact(f"{text}; infer x")["x"]
    assert belief.mean == pytest.approx(mean, abs=0.15 * sd)
    assert belief.variance**0.5 == pytest.approx(sd, rel=0.05)


def shared_gain(count, spread):
    """Each reading has a latent of its own, which one gain multiplies. Gives its log likelihood too."""
    random = np.random.default_rng(0)
    y = 2 * random.normal(3, spread, count) + random.normal(0, 0.3, count)
    loop = f"for i in range(n) {{; u[i] ~ N(3, sd={spread}); y[i] ~ N(b * u[i], sd=0.3); }}"
    return loop, y, lambda b: sum(stats.norm.logpdf(each, 3 * b, np.hypot(spread * b, 0.3)) for each in y)


def shared_coefficient(count, noise):
    """The same for an autoregression that is seen through noise."""
    random, state, y = np.random.default_rng(0), 0, []
    for _ in range(count):
        state = 0.6 * state + random.normal()
        y.append(state + random.normal(0, noise))

    def log_likelihood(b):
        mean, variance, total = 0, 1, 0
        for each in y:
            total += stats.norm.logpdf(each, mean, np.sqrt(variance + noise**2))
            gain = variance / (variance + noise**2)
            mean, variance = (b - 1.5) * (mean + gain * (each - mean)), (b - 1.5) ** 2 * gain * noise**2 + 1
        return total

    body = f"y[t] ~ N(x[t], sd={noise}); x[t+1] ~ N((b - 1.5) * x[t], 1)"
    return f"x[0] ~ N(0, 1); for t in range(n) {{; {body}; }}", y, log_likelihood


@pytest.mark.parametrize(
    ("case", "is_biased"),
    [
        (shared_gain(100, 0.5), True),
        (shared_gain(40, 0.1), False),
        (shared_coefficient(100, 1), True),
        (shared_coefficient(100, 0.1), False),
    ],
)
def test_the_bias_of_a_shared_variable_is_reported_with_its_size(case, is_biased, recwarn):
    text, y, log_likelihood = case
    belief = exact(f"data y[n]; b ~ N(2, 0.1); {text}; infer b", {"y": y})["b"]
    error = abs(belief.mean - on_a_grid(log_likelihood, 2, 0.1)[0]) / belief.variance**0.5
    said = re.findall(
        r"line [56].*mean of b may be off by about ([\d.]+).*param", " ".join(str(w.message) for w in recwarn)
    )
    assert (error > 0.3) == is_biased
    assert list(map(float, said)) == pytest.approx([error] * is_biased, rel=0.2)


def test_a_link_that_cannot_be_written_into_its_likelihood_is_doubted():
    links = "for i in range(2) {; p[i] = logistic(x + i); }; for k in range(2) {; k ~ Bernoulli(p[k]); }"
    with pytest.warns(ffgc.FFGWarning, match="line 6.*write that function inside the likelihood"):
        exact(f"x ~ N(0, 0.2); {links}; infer x")


def test_more_iterations_are_not_advised_once_they_have_stopped_helping():
    text = f"x ~ Flat(); {SEPARATED}; infer x"
    with pytest.warns(ffgc.FFGWarning, match="stopped helping"):
        exact(text, iterations=10_000)
    with pytest.warns(ffgc.FFGWarning, match="Raise --iterations"):
        exact(text, iterations=5)


def test_too_few_iterations_are_reported():
    with pytest.warns(ffgc.FFGWarning, match="did not converge in 2 sweeps"):
        result = exact(chain("N(0, 4)", "Poisson(exp(x[t]))"), {"y": np.zeros(20)}, iterations=2)
    assert result.to_dict()["approximation"]["converged"] is False
    assert set(result.to_dataframe()["approximation"]) == {"not converged"}


def test_a_filter_that_ignores_a_jump_says_so():
    text, y = chain("N(0, 1)", "StudentT(4, x[t], 1)", ask=""), [0] * 4 + [100] * 6
    with pytest.warns(ffgc.FFGWarning, match=r"at y\[4\].*lost track"):
        exact(text, {"y": y})
    with (
        pytest.warns(ffgc.FFGWarning, match="at row 8.*lost track"),
        ffgc.stream(text=lines(text), backend="exact") as stream,
    ):
        for cell in y:
            stream.update(y=cell)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x ~ Flat(); 1 ~ N(sin(x), 0.01)", "nothing to be linearised about"),
        ("x ~ Flat(); 0 ~ Poisson(exp(x))", "cannot pin down"),
        ("x ~ Flat(); 1 ~ StudentT(1, x, 1)", "cannot pin down"),
        ("x ~ N(0, 1); 1 ~ N(log(x), 0.01)", "is undefined for values"),
        ("x ~ N(-10, 1); 3 ~ Poisson(x)", "outside its domain"),
        ("x ~ N(5, 0.01); 1 ~ Bernoulli(x)", "outside its domain"),
        ("x ~ N(1000, 1); 3 ~ Poisson(exp(x))", "overflows"),
        ("x ~ N(1000, 1); z = exp(x)", "overflows"),
        ("x ~ N(0, 1); 3 ~ Poisson(0 * exp(x))", "no probability"),
        ("x ~ N(0, 1); -1 ~ Poisson(exp(x))", "whole number, 0 or more, not -1"),
        ("x ~ N(0, 1); 2 ~ Bernoulli(Phi(x))", "0 or 1, not 2"),
        ("x ~ N(0, 1); 7 ~ Binomial(6, Phi(x))", "at most its n, not 7"),
        ("x ~ N(0, 1); 1 ~ Binomial(x, 0.5)", "n cannot depend on a variable"),
        ("w ~ N(0, 1); s = exp(w); x ~ N(0, sd=s)", "only where the left side is data"),
        ("x ~ N(0, 1); [1, 2] ~ Poisson(exp(x + [0, 1]))", "cannot add a scalar"),
        ("x ~ N(0, 1); 1 ~ StudentT(0, x, 1)", "df must be positive"),
        ("x ~ N(0, 1); 1 ~ StudentT(4, x)", "needs its argument 'scale'"),
        ("x ~ N(0, 1); 1 ~ StudentT(4, x, sd=1)", "has no argument 'sd'"),
        ("x ~ N(0, 1); 1 ~ Poisson(1, x)", "too many arguments"),
        ("x ~ N([0, 0], eye(2)); 1 ~ Poisson(exp(x))", "the left side is a scalar"),
        ("data u = [missing]; x ~ N(0, 1); 1 ~ N(x * u[0], 1)", r"u\[0\] is missing"),
        ("data u = [missing]; x ~ N(0, 1); 1 ~ N(exp(x + u[0]), 1)", r"u\[0\] is missing"),
        ("data u = [missing, 1]; x ~ N(0, 1); [1, 2] ~ Poisson(u * exp(x))", r"u\[0\] is missing"),
    ],
)
@pytest.mark.parametrize("query", ["infer", "filter"])
def test_errors_have_a_line_and_a_remedy(text, words, query):
    with pytest.raises(ffgc.FFGError, match=words) as caught:
        exact(f"{text}; {query} x")
    assert caught.value.span.line == text.count(";") + 1 and caught.value.hint


def test_an_impossible_count_names_its_row(tmp_path):
    (tmp_path / "y.csv").write_text("y\n1\n0\n3\n4\n2.5\n1\n")
    text = lines(chain("N(0, 1)", "Poisson(exp(x[t]))"))
    with pytest.raises(ffgc.FFGError, match=r"not 2.5, in y\[4\] \(row 6 of .*y.csv\)"):
        ffgc.parse(text, tmp_path / "y.csv")
    with ffgc.stream(text=text, backend="exact") as stream:
        for count in (1, 0, 3, 4):
            stream.update(y=count)
        with pytest.raises(ffgc.FFGError, match=r"row 4: .*not 2\.5"):
            stream.update(y=2.5)
        assert stream.update(y=2).row == 4


@pytest.mark.parametrize("reading", ["Poisson(exp(x[t]))", "N(sin(x[t]), 1)"])
def test_what_needs_a_linear_model_refuses_by_line(reading, cli, tmp_path):
    model, rows = tmp_path / "model.ffg", tmp_path / "y.csv"
    model.write_text(lines(chain("N(0, 0.1)", reading, ask="")))
    rows.write_text("y\n1\n0\n2\n")
    for words, *command in (
        ("portable preset", "run", "--preset", "portable"),
        ("portable preset", "stream", rows, "--preset", "portable"),
        ("an export", "compile", "-o", tmp_path / "project"),
        ("loopy schedule", "run", "--schedule", "loopy"),
    ):
        status, _, err = cli(command[0], model, *command[1:], "--data", rows)
        assert status == 1 and f"{words} takes only linear-Gaussian models, and line 4" in err
    assert not (tmp_path / "project").exists()


def test_a_missing_count_is_no_variable():
    text = chain("N(0, 1)", "Poisson(exp(x[t]))", ask="infer y")
    with pytest.raises(ffgc.FFGError, match="cannot be used as a variable") as caught:
        exact(text, {"y": [1, np.nan]})
    assert caught.value.span.line == 4


def test_exp_of_a_wide_approximate_belief_is_doubted():
    with pytest.warns(ffgc.FFGWarning, match="rate is exp of a wide and approximate belief"):
        exact("x ~ N(0, 100); 0 ~ Poisson(exp(x)); infer exp(x) as rate")
