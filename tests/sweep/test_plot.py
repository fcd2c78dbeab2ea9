"""The figure of a sweep."""

import warnings
from unittest import mock

import pytest

from ffgc.errors import FFGWarning
from ffgc.options import Options
from ffgc.sweep.columns import make_row
from ffgc.sweep.grid import Run
from ffgc.sweep.job import ERROR, OK, Reply
from ffgc.views.plot.figures import figure_bytes
from ffgc.views.plot.sweep import plot_sweep


def row(error, data=None, **options):
    names = ("mean_error", "variance_error", "estimated_mean_error", "estimated_variance_error")
    figures = dict.fromkeys(names, error) | {"spikes": 1000 * options.get("window", 1)}
    reply = Reply(ERROR, "no spikes") if error is None else Reply(OK, figures=figures)
    return make_row(Run(Options(**options), {}, data or {}), reply, "$m_$.ffg", {})


def lines(axes, marker):
    return [line.get_xydata().tolist() for line in axes.lines if line.get_marker() == marker]


def test_lines_are_the_rms_over_seeds():
    errors = {(1, 0): 1.0, (1, 1): 7.0, (2, 0): 1.0, (2, 1): 1.0}
    figure = plot_sweep([row(error, window=window, seed=seed) for (window, seed), error in errors.items()])
    means, variances, cost = figure.axes
    assert means.get_xlabel() == "window (s)"
    assert lines(means, "o") == [[[1, pytest.approx(5)], [2, pytest.approx(1)]]]
    assert lines(variances, "o") == [[[1, pytest.approx(500)], [2, pytest.approx(100)]]]
    assert lines(cost, "o") == [[[1000, pytest.approx(5)], [2000, pytest.approx(1)]]]


def test_failures_are_marked():
    figure = plot_sweep([row(0.1, lesion=0), row(None, lesion=1)])
    assert [place for place, _ in lines(figure.axes[0], "x")[0]] == [1]
    assert figure.axes[0].get_xlim()[1] > 1


@pytest.mark.parametrize("against", ["window", "data__y"])
def test_names_stay_text(against):
    files = [r"$\oops$.csv", "=a.csv"]
    figure = plot_sweep([row(0.0, {"_y": file}, window=w) for file in files for w in (1, 2)], against)
    texts = [*figure.legends[0].get_texts(), *figure.axes[0].get_xticklabels()]
    assert set(files) <= {text.get_text().removeprefix("_y = ") for text in texts}
    assert b"<svg" in figure_bytes(figure, "svg")  # As mathematics, these names would not parse.


def test_a_character_that_no_font_has_is_escaped_with_a_warning():
    files = ["\U00016fe4.csv", "b.csv"]  # Khitan's filler.
    with (
        mock.patch("ffgc.views.fonts._search", return_value=None),
        pytest.warns(FFGWarning, match="no installed font"),
    ):
        figure = plot_sweep([row(0.1, {"y": file}, window=w) for file in files for w in (1, 2)], "window")
    assert r"y = \U00016fe4.csv" in [text.get_text() for text in figure.legends[0].get_texts()]
    with warnings.catch_warnings(action="error"):  # Matplotlib warns of a glyph that it lacks.
        figure_bytes(figure, "png")


def test_too_many_series_are_cut_and_the_title_says_so():
    figure = plot_sweep([row(0.1, neurons=n, window=w) for n in range(10, 30) for w in (1, 2)], "window")
    assert "the first 14 of 20 series" in figure.get_suptitle()


def test_a_finished_sweep_is_plotted_again_without_running(cli, exact, folder, performed):
    exact("--set", "noise=1,2,3")
    again = ["sweep", "m.ffg", "-o", "r.csv", "--backend", "exact", "--set", "noise=1", "--plot", "p.svg"]
    assert cli(*again, "--against", "noise").status == 0
    assert len(performed) == 3
    assert "log evidence" in (folder / "p.svg").read_text()
    assert "such as noise" in cli(*again, "--against", "nois").err
