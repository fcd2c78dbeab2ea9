"""A raster's axis shows the values that its neurons stand for."""

import numpy as np
import pytest

from ffgc.views.plot.spikes import neuron_rows
from ffgc.views.report.population import plot_raster
from ffgc.views.report.portable import plot_row
from tests.running import QUICKEST, plan


def output_panel(text, kind, **options):
    backend = plan(text, target=QUICKEST, **options).backend
    circuit, raster = next(pair for pair in backend.run(True).spikes.items() if pair[1].kind == kind)
    return plot_raster(raster, backend.design, circuit).axes[-2]


def test_neurons_that_share_a_label_lie_side_by_side_around_it():
    rows, edges = neuron_rows(np.repeat([10.0, 14.0], 2))
    assert rows.tolist() == [9, 11, 13, 15] and edges.tolist() == [8, 10, 12, 14, 16]


@pytest.mark.parametrize(
    ("text", "kind", "options", "mean", "sd"),
    [
        ("x ~ N(5000, 2); x ~ N(5001, 2)", "equality", {}, 5000.5, 1),
        pytest.param(
            "x ~ N(-50, 8); x ~ N(-52, 8)", "equality", {"preset": "paper"}, -51, 2, marks=pytest.mark.slow
        ),
        pytest.param(
            "a ~ N(100, 1); x ~ N(3 * a, 16); infer x", "addition", {}, 300, 5, marks=pytest.mark.slow
        ),
        pytest.param(
            "x ~ N(3, 0.04); 20 ~ Poisson(exp(x))", "likelihood", {}, 2.99, 0.149, marks=pytest.mark.slow
        ),
    ],
)
def test_the_output_spikes_lie_where_the_belief_does(text, kind, options, mean, sd):
    axes = output_panel(text, kind, **options)
    heights = axes.lines[0].get_ydata()
    assert heights.mean() == pytest.approx(mean, abs=0.15 * sd) and heights.std() == pytest.approx(
        sd, rel=0.15
    )
    assert axes.get_ylabel().endswith("\nx")
    written = [float(label.get_text().replace("−", "-")) for label in axes.get_yticklabels()]
    assert written == pytest.approx(axes.get_yticks())


@pytest.mark.slow
def test_an_axis_of_a_vector_does_not_claim_the_models_units():
    axes = output_panel("x ~ N([70, 0], eye(2)); x ~ N([71, 0], [[2, 1], [1, 2]])", "equality")
    assert axes.get_ylabel() == "output\nvalue on the axis"


@pytest.mark.slow
def test_a_portable_digit_lies_at_its_worth():
    text = "data y = [1, 3, 2]; x[0] ~ N(0, 9); for t in range(len(y)) {; y[t] ~ N(x[t], 1); filter x[t]"
    backend = plan(f"{text}; x[t+1] ~ N(x[t], 1); }}", preset="portable", target="numpy").backend
    raster = backend.run([1]).spikes[1]
    axes = plot_row(raster, backend.neurons).axes[0]
    worths = np.log2([float(label.get_text().replace(",", "")) for label in axes.get_yticklabels()])
    order = np.argsort(axes.get_yticks())
    read = [
        {"^": 1, "v": -1}[line.get_marker()] * 2 ** np.interp(height, axes.get_yticks()[order], worths[order])
        for line in axes.lines
        if line.get_marker() in ("^", "v")
        for height in line.get_ydata()
    ]
    fired = np.concatenate([train.labels[train.neurons] for train in raster.populations.values()])
    assert len(read) > 10 and sorted(read) == pytest.approx(sorted(fired[fired != 0]), rel=0.01)
