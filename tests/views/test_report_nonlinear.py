import html
import re

import numpy as np
import pytest
from scipy import stats

import ffgc
from ffgc.spiking import ideal_registers, typical_circuits
from ffgc.spiking.readout.recording import meeting_guesses
from ffgc.views.report.likelihoods import ideal_message
from ffgc.views.report.population import score
from tests.spiking.readout.test_recording import moments
from tests.views.test_report import rows, section, written

pytestmark = pytest.mark.filterwarnings("ignore::ffgc.errors.FFGWarning")

SMALL = {"target": "numpy", "window": 0.3}
# The count of 0 says little, so its circuit makes several tries.
COUNTS = """data y = [4, 0]
x ~ N(1, 0.3)
y[0] ~ Poisson(exp(x))
filter x as first
z ~ N(x, 0.1)
y[1] ~ Poisson(exp(z) / 20)
filter z
"""
RATES = [np.exp, lambda z: np.exp(z) / 20]


@pytest.fixture(scope="module")
def result():
    return ffgc.compile(ffgc.parse(COUNTS), **SMALL).run(record=True)


def design_of(compiled):
    return compiled._plan.backend.design


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def tilted(mean, variance, likelihood):
    grid = mean + np.sqrt(variance) * np.linspace(-12, 12, 4001)
    weights = stats.norm.pdf(grid, mean, np.sqrt(variance)) * likelihood(grid)
    middle = np.average(grid, weights=weights)
    return middle, np.average((grid - middle) ** 2, weights=weights)


def likelihoods(result):
    """Each one's circuit, its incoming mean and variance, and its density."""
    program, outcome = result._answers.plan.backend.design.program, result._answers.outcome
    means, variances = program.inputs(outcome.means, outcome.variances)
    for c, count, rate in zip(program.likelihoods.tolist(), (4, 0), RATES, strict=True):
        yield c, means[c, 0], variances[c, 0], lambda u, y=count, rate=rate: stats.poisson.pmf(y, rate(u))


def test_a_raster_holds_the_first_try_of_a_likelihood(result):
    for circuit, mean, variance, density in likelihoods(result):
        raster = result.spikes[circuit]
        assert raster.kind == "likelihood" and raster.end - raster.start == pytest.approx(0.3)
        assert list(raster.populations) == ["incoming message", "likelihood", "output"]
        incoming, own, output = trains = raster.populations.values()
        assert moments(incoming) == pytest.approx((mean, variance), abs=0.02)
        heights = density(own.labels)
        assert own.counts == pytest.approx(30 * heights / heights.max(), abs=1)
        assert moments(output) == pytest.approx(tilted(mean, variance, density), abs=0.02)
        first, second, both = (set(zip(t.neurons, np.rint(100 * t.times), strict=True)) for t in trains)
        assert both == first & second
    assert result.cost.extra_windows > 0


def test_a_likelihood_is_scored_by_its_belief(result):
    outcome = result._answers.outcome
    scores = score(result._answers.plan.backend.design, outcome)
    for circuit, mean, variance, density in likelihoods(result):
        (place,) = np.flatnonzero(scores.circuits == circuit)
        sent_mean, sent_variance = outcome.means[circuit + 1], outcome.variances[circuit + 1]
        narrowed = 1 / (1 / variance + 1 / sent_variance)
        moved = narrowed * (mean / variance + sent_mean / sent_variance)
        ideal_mean, ideal_variance = tilted(mean, variance, density)
        expected = (moved - ideal_mean) / np.sqrt(ideal_variance), narrowed / ideal_variance - 1
        assert scores.kinds[place] == "likelihood" and scores.own[place] == pytest.approx(expected, abs=1e-5)
    # The last circuit gives the last answer.
    assert scores.accumulated[-1] == pytest.approx(result._answers.errors[-1], abs=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "x ~ Flat()\n4 ~ Poisson(exp(x))",
        "x ~ N(0, 1)\n6 ~ StudentT(4, x, scale=0.5)\n0.2 ~ StudentT(4, x, scale=0.5)\nfilter x",
        "x ~ N(3, 0.5)\n-3 ~ WrappedNormal(x, sd=1)",
    ],
)
def test_ideal_circuits_give_the_floating_point_answer(text):
    program = design_of(ffgc.compile(ffgc.parse(text))).program
    means, variances = ideal_registers(program, ideal_message)
    belief = ffgc.compile(ffgc.parse(text), backend="exact").run()["x"]
    last = len(program)
    assert (means[last], variances[last]) == pytest.approx((belief.mean, belief.variance), rel=1e-6)


def test_a_damped_message_keeps_a_share_of_the_last_in_natural_parameters():
    (tuning,) = design_of(
        ffgc.compile(ffgc.parse("x ~ N(1, 1)\n4 ~ Poisson(exp(x))"))
    ).program.tunings.values()
    inputs = np.array([1.0, 3.0]), np.array([1.0, 2.0])
    (mean, variance), damped = (ideal_message(tuning._replace(kept=kept), *inputs) for kept in (0, 0.25))
    precision = 0.75 / variance + 0.25 / 2
    assert damped == pytest.approx(((0.75 * mean / variance + 0.25 * 3 / 2) / precision, 1 / precision))


def test_the_likelihood_to_record_is_balanced_and_meets_a_real_message(result):
    program = result._answers.plan.backend.design.program
    roles = typical_circuits(program)
    assert [c for c in roles if c in program.tunings] == [program.likelihoods[0]]
    assert [result.spikes[c].kind for c in roles] == ["likelihood", "equality", "addition"]
    compiled = ffgc.compile(ffgc.parse("x ~ N(0, 1e6)\n0 ~ Poisson(exp(x))\n3 ~ Poisson(exp(x))"))
    program = design_of(compiled).program
    assert meeting_guesses(program) == {0} and 0 not in typical_circuits(program)
    assert "c0 = likelihood(Poisson at 0, guess N(0, 4))" in compiled.emit("network")


def test_the_page_shows_a_likelihood_and_says_what_is_approximate(result, tmp_path):
    page = written(result, tmp_path)
    about = words(section(page, "approximation"))
    assert "approximate, by one pass of expectation propagation" in about
    assert (
        "exact columns hold the same approximation in floating point" in about and "linearised" not in about
    )
    assert f"approximate log evidence {result._answers.approximate_log_evidence:.7g}" in words(page)
    caption = words(section(page, "spikes"))
    assert "Circuit c0, for the Poisson likelihood of y[0] = 4 on line 3" in caption
    assert "the incoming message, N(1, 0.3)" in caption
    stated = re.search(r"in floating point gives N\((\S+), (\S+)\)", caption).groups()
    _, *first = next(likelihoods(result))
    assert list(map(float, stated)) == pytest.approx(tilted(*first), rel=1e-4)
    kinds = [row[:2] for row in rows(section(page, "messages")) if len(row) == 6]
    assert kinds == [["equality", "2"], ["addition", "1"], ["likelihood", "2"]]
    assert ["likelihood", "2", "2", "2", "0"] in rows(section(page, "cost"))


@pytest.mark.slow
def test_a_notebook_shows_the_likelihood_too(result):
    view = result._repr_html_()
    assert view.count("<img") == 2 and "Poisson likelihood of y[0] = 4" in words(view)
    assert "The answers are approximate" in view


@pytest.mark.slow
def test_the_exact_back_ends_page_with_a_param_and_both_kinds_of_query(tmp_path):
    text = f"param m = 1\n{COUNTS.replace('N(1, ', 'N(m, ')}infer x"
    page = written(ffgc.compile(ffgc.parse(text), backend="exact").run(), tmp_path)
    about = words(section(page, "approximation"))
    assert re.search(r"converged in \d+ sweeps", about) and "exact columns" not in about
    assert "maximise the approximate evidence" in section(page, "parameters")
    assert ["likelihood", "2", "0", "0"] in rows(section(page, "cost")) and "runs twice" in page


@pytest.mark.slow
def test_the_page_of_a_model_with_only_a_function(tmp_path):
    compiled = ffgc.compile(ffgc.parse("x ~ N(1, 0.1)\n3 ~ N(exp(x), 1)"), **SMALL)
    page = written(compiled.run(record=True), tmp_path)
    assert "The functions were linearised in floating point." in section(page, "approximation")
    assert "likelihood" not in words(page.partition("<body>")[2]).lower()
    assert ["function", "1", "0", "0", "0", "0"] in rows(section(page, "cost"))


def test_the_summary_the_listing_and_the_diagram_name_likelihoods(cli, tmp_path):
    (model := tmp_path / "m.ffg").write_text(COUNTS)
    assert "2 likelihood messages and 2 equality messages on" in cli("compile", model).out
    listing = cli("compile", model, "--emit", "network").out
    assert "c0 = likelihood(Poisson at 4, N(1, 0.3))  @3:1" in listing and listing.count("= equality(") == 2
    assert cli("compile", model, "--emit", "schedule").out.count("= match(") == 2
    assert cli("draw", model, "--show", "network", "-o", tmp_path / "n.dot").status == 0
    assert "for 4 messages, 2 from likelihoods" in (tmp_path / "n.dot").read_text(encoding="utf-8")
