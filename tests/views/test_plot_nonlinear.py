import dataclasses

import numpy as np
import pytest
from scipy.special import expit

import ffgc
from ffgc.views.plot.beliefs import Captions, plot_beliefs
from ffgc.views.plot.residuals import plot_residuals
from tests.views.test_plot import band_at, data_points, drawn, exact, texts

pytestmark = pytest.mark.filterwarnings("ignore::ffgc.errors.FFGWarning")

COUNTS = np.array([3.0, 5, 2, np.nan, 4, 0, 1])
SEEN = [0, 1, 2, 4, 5, 6]
POISSON = "y[t] ~ Poisson(exp(x[t]))"


def walk(body, y=COUNTS, queries="infer x", **options):
    text = (
        "data y[T]\nx[0] ~ N(0.5, 0.2)\nfor t in range(1, T) {\n x[t] ~ N(x[t-1], 0.05)\n}\n"
        f"for t in range(T) {{\n {body}\n}}\n{queries}"
    )
    return exact(text, {"y": y}, **options)


def fitted_line(axes):
    """Without its breaks."""
    points = axes.lines[0].get_xydata()
    return points[~np.isnan(points[:, 1])]


def test_counts_are_drawn_against_their_rate_and_not_over_the_level():
    result = walk(POISSON)
    level, counts = (figure := drawn(result)).axes
    assert not len(data_points(level))
    assert data_points(counts).tolist() == [[t, COUNTS[t]] for t in SEEN]
    assert fitted_line(counts)[:, 1] == pytest.approx(np.exp(result["x"].mean[SEEN]))
    mean, sd = result["x[1]"].mean, result["x[1]"].sd
    assert band_at(counts, 1) == pytest.approx(np.exp([mean - 2 * sd, mean + 2 * sd]))
    assert len(counts.collections[0].get_paths()) == 2  # The band breaks at the gap.
    assert counts.get_xlim() == level.get_xlim()
    assert "Approximate, by expectation propagation." in texts(figure)
    assert not any("exact" in text for text in texts(figure))


def test_a_rate_follows_the_spiking_answers_if_they_give_it():
    answers = walk(POISSON)._answers
    spiked = dataclasses.replace(answers.beliefs, means=answers.beliefs.means + 0.1)
    figure = plot_beliefs(dataclasses.replace(answers, beliefs=spiked, exact=answers.beliefs), Captions())
    assert fitted_line(figure.axes[-1])[:, 1] == pytest.approx(np.exp(spiked.means[SEEN]))
    assert "spiking: fitted rate, ± 2 sd" in texts(figure)


@pytest.mark.parametrize("body", [POISSON, "y[t] ~ N(x[t] + exp(x[t]), 1)"])
@pytest.mark.parametrize("query", ["filter x[t]", ""])
def test_a_fit_is_the_same_if_its_variables_are_not_reported(body, query):
    reported = walk(f"{body}\n{query}", queries="" if query else "infer x").plot().axes[-1]
    hidden = walk(body, queries="filter x[T-1]" if query else "infer x[0]").plot().axes[0]
    assert fitted_line(hidden) == pytest.approx(fitted_line(reported), rel=1e-4)
    assert band_at(hidden, 2) == pytest.approx(band_at(reported, 2), rel=1e-4)


def test_a_nonlinear_reading_is_drawn_against_the_functions_mean():
    result = walk("y[t] ~ N(sin(x[t]), 0.01)", COUNTS / 10)
    level, readings = result.plot().axes
    mean, sd = result["x"].mean[SEEN], result["x"].sd[SEEN]
    assert not len(data_points(level)) and data_points(readings)[:, 1] == pytest.approx(COUNTS[SEEN] / 10)
    assert fitted_line(readings)[:, 1] == pytest.approx(np.sin(mean) * np.exp(-sd * sd / 2), abs=1e-5)


def test_a_variance_that_follows_a_variable_is_drawn_against_distances():
    result = walk("y[t] ~ N(3, sd=exp(x[t] / 2))")
    level, spread = result.plot().axes
    assert not len(data_points(level)) and spread.get_ylabel() == "|y − mean|"
    assert data_points(spread)[:, 1].tolist() == [0, 2, 1, 1, 3, 2]
    assert fitted_line(spread)[:, 1] == pytest.approx(np.exp(result["x"].mean[SEEN] / 2))


def test_a_logistic_regression_is_a_curve_along_its_covariate():
    text = (
        "data y = [5, 1, 2, 0, 0]\ndata heat = [53, 63, 58, 70, 81]\na ~ N(0, 25)\nb ~ N(0, 1)\n"
        "for i in range(5) {\n y[i] ~ Binomial(6, logistic(a + b * (heat[i] - 53)))\n}"
    )
    result = exact(text)
    curve, *weights = result.plot().axes
    assert (curve.get_xlabel(), curve.get_ylabel()) == ("heat", "y / n")
    assert data_points(curve)[:2].tolist() == [[53, 5 / 6], [63, 1 / 6]]
    (heat, p), a = fitted_line(curve).T, result["a"]
    assert len(heat) > 100 and p == pytest.approx(expit(a.mean + result["b"].mean * (heat - 53)))
    assert band_at(curve, 53) == pytest.approx(expit([a.mean - 2 * a.sd, a.mean + 2 * a.sd]))
    assert not any(len(data_points(axes)) for axes in weights)


def test_a_wild_reading_is_marked_at_the_edge_and_does_not_set_the_scale():
    figure = walk("y[t] ~ StudentT(4, x[t], scale=0.3)", np.array([0.5, 0.7, 1e9, 0.4, 0.9])).plot()
    (axes,) = figure.axes
    assert data_points(axes)[:, 1].tolist() == [0.5, 0.7, 1e9, 0.4, 0.9]
    assert -1 < axes.get_ylim()[0] < axes.get_ylim()[1] < 2
    assert [line.get_xdata().tolist() for line in axes.lines if line.get_marker() == "^"] == [[2]]


def test_an_angle_is_drawn_on_the_turn_nearest_to_the_belief():
    angles = np.array([0.5, 0.3, 0.1, -0.1, -0.3])
    (axes,) = walk("y[t] ~ WrappedNormal(x[t], sd=0.1, period=6)", angles % 6).plot().axes
    assert data_points(axes)[:, 1] == pytest.approx(angles)


def test_many_columns_share_two_panels():
    text = (
        "data c[T]\nv[0] ~ N([0, 0], eye(2))\nfor t in range(T) {\n for k in range(12) {\n"
        " c[t][k] ~ Poisson(exp([cos(k), sin(k)] @ v[t]))\n }\n filter v[t]\n v[t+1] ~ N(v[t], eye(2))\n}"
    )
    counts = np.arange(60.0).reshape(5, 12) % 4
    result = exact(text, {"c": counts})
    _, _, first, pooled = result.plot().axes
    assert first.get_ylabel() == "c[·][0]" and data_points(first)[:, 1].tolist() == counts[:, 0].tolist()
    rates = np.exp(result["v"].mean @ [np.cos(np.arange(12)), np.sin(np.arange(12))]).ravel()
    assert data_points(pooled) == pytest.approx(np.column_stack([rates, counts.ravel()])[rates.argsort()])


def test_a_range_and_a_bearing_give_a_map_and_a_bearing_that_does_not_jump():
    text = (
        "data r[T]\ndata b[T]\nx[0] ~ N([-10, 2, 0], eye(3))\nfor t in range(T) {\n"
        " r[t] ~ N(hypot(x[t][0], x[t][1]), 0.01)\n b[t] ~ WrappedNormal(atan2(x[t][1], x[t][0]), sd=0.01)\n"
        " filter x[t]\n x[t+1] ~ N(x[t], eye(3))\n}"
    )
    north = np.array([2.0, 1, -1, -2])
    plane, *_, bearings = exact(text, {"r": np.hypot(10, north), "b": np.arctan2(north, -10)}).plot().axes
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("x[·][0]", "x[·][1]")
    assert data_points(bearings)[:, 1] == pytest.approx(np.pi - np.arctan(north / 10))


def test_counts_follow_their_labels(tmp_path):
    (tmp_path / "rows.csv").write_text("year,y\n1990,1\n1991,4\n1992,\n1993,2\n1994,0\n")
    (tmp_path / "model.ffg").write_text(
        'data y[T] from "rows.csv" by "year"\nx[0] ~ N(0, 1)\n'
        "for t in range(1, T) {\n x[t] ~ N(x[t-1], 1)\n}\n"
        f"for t in range(T) {{\n {POISSON}\n}}"
    )
    _, counts = ffgc.compile(ffgc.load(tmp_path / "model.ffg"), backend="exact").run().plot().axes
    assert counts.get_xlabel() == "year" and data_points(counts)[:, 0].tolist() == [1990, 1991, 1993, 1994]


def test_one_outcome_stands_beside_the_beliefs():
    result = exact("data won = 1\nskill ~ N(0, 1)\nwon ~ Bernoulli(logistic(skill))")
    skill, outcome = drawn(result).axes
    assert not len(data_points(skill)) and data_points(outcome).tolist() == [[0, 1]]
    assert fitted_line(outcome)[0, 1] == pytest.approx(expit(result["skill"].mean))
    assert "won" in texts(plot_residuals(result._answers))


def test_both_plots_say_if_the_run_did_not_converge():
    result = walk(POISSON, iterations=1)
    note = "Approximate, by expectation propagation. It did not converge in 1 sweep."
    residuals = plot_residuals(result._answers)
    assert note in texts(result.plot()) and note in texts(residuals)
    assert residuals.axes[0].lines[-1].get_xdata().tolist() == SEEN


def test_counts_lie_once_over_a_reported_rate_which_runs_through_gaps_and_the_forecast():
    result = walk(POISSON, queries="x[T] ~ N(x[T-1], 0.05)\ninfer exp(x) as rate")
    (axes,) = (figure := drawn(result)).axes
    assert data_points(axes).tolist() == [[t, COUNTS[t]] for t in SEEN]
    assert axes.lines[0].get_xydata() == pytest.approx(np.column_stack([range(8), result["rate"].mean]))
    assert {"data: y", "forecast"} <= set(texts(figure))


@pytest.mark.parametrize("rate", ["(t + 1) * exp(x[t])", "exp(x[t] + log(t + 1))"])
def test_counts_are_divided_by_their_exposure(rate):
    (axes,) = (figure := walk(f"y[t] ~ Poisson({rate})\nfilter exp(x[t]) as rate[t]", queries="").plot()).axes
    assert data_points(axes)[:, 1] == pytest.approx((COUNTS / np.arange(1, 8))[SEEN])
    assert "data: y, rescaled" in texts(figure)


@pytest.mark.parametrize(
    ("rate", "asked"), [("exp(2 * x[t])", "x"), ("1 + exp(x[t])", "x"), ("exp(x[t])", "x[1]")]
)
def test_counts_keep_their_own_panel_unless_the_answers_are_all_their_rates(rate, asked):
    figure = walk(f"y[t] ~ Poisson({rate})", queries=f"infer exp({asked}) as z").plot()
    (counts,) = [axes for axes in figure.axes if len(data_points(axes))]
    assert counts.get_ylabel() == "y" and data_points(counts)[:, 1].tolist() == COUNTS[SEEN].tolist()
