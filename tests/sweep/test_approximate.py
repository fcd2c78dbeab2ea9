"""Sweeps of a model that is not linear-Gaussian."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm, poisson

from ffgc.sweep.results import read_rows
from ffgc.views.plot.sweep import plot_sweep

MODEL = """\
data y[T] from "y.csv"
const spread = 1
const counted = 1
x ~ N(0, sd=spread)
for t in range(T) {
    if counted == 1 {
        y[t] ~ Poisson(exp(x))
    } else {
        y[t] ~ N(x, 1)
    }
}
infer x
"""


@pytest.fixture(autouse=True)
def model(folder):
    (folder / "m.ffg").write_text(MODEL)


def evidence(spread):
    return np.log(quad(lambda x: norm.pdf(x, 0, spread) * poisson.pmf(1, np.exp(x)), -30, 5)[0])


def plotted():
    figure = plot_sweep(read_rows(Path("r.csv")))
    return figure, figure.axes[0].lines[-1].get_ydata()


def test_the_approximate_evidence_is_recorded_plotted_and_reused(exact, rows):
    assert "The answers are approximate, by expectation propagation." in exact("--set", "spread=1,2").out
    expected = pytest.approx([evidence(1), evidence(2)], abs=1e-4)
    assert [float(row["approximate_log_evidence"]) for row in rows()] == expected
    cells = {(row["log_evidence"], row["approximation"], row["approximation_method"]) for row in rows()}
    assert cells == {("", "converged", "expectation propagation")}
    figure, heights = plotted()
    assert list(heights) == expected and figure.axes[0].get_ylabel() == "approximate log evidence"
    assert "The answers are approximate, by expectation propagation" in figure.get_suptitle()
    again = exact("--set", "spread=1,2").out
    assert "(0 new, 2 reused)" in again and "approximate" in again


def test_linear_runs_keep_their_columns_and_stand_beside_approximate_ones(exact, rows):
    assert "approximat" not in exact("--set", "counted=0").out + Path("r.csv").read_text()
    done = exact("--set", "counted=0,1")
    assert "(1 new, 1 reused)" in done.out and "The answers of 1 run are approximate" in done.out
    assert [row["approximation"] for row in rows()] == ["", "converged"]
    figure, heights = plotted()
    assert list(heights) == pytest.approx([norm.logpdf(1, 0, 2**0.5), evidence(1)], abs=1e-4)
    assert "Some answers are approximate" in figure.get_suptitle()


def test_a_run_that_did_not_converge_is_marked(exact, rows):
    done = exact("--data", "other.csv", "--iterations", "2,50")
    assert "1 run did not converge" in done.err
    assert [row["approximation"] for row in rows()] == ["not converged", "converged"]
    figure, _ = plotted()
    assert [list(line.get_xdata()) for line in figure.axes[0].lines if line.get_fillstyle() == "none"] == [
        [2]
    ]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["not converged"]
