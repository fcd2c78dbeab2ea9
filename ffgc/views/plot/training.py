"""The figure of the equality circuit's weights during training."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ffgc.arrays import Array
from ffgc.spiking.lif import LEAK_PER_SLOT, REST, THRESHOLD
from ffgc.spiking.stdp import Training
from ffgc.views.plot.figures import NotebookFigure, without_tex
from ffgc.views.plot.style import COLOURS

_FAINT = "0.82"


@without_tex
def plot_training(training: Training) -> Figure:
    """Each input's weights over time, five neurons in colour, and where every pair began and ended."""
    figure = NotebookFigure(figsize=(11, 3.4), dpi=200, layout="constrained")
    x_axes, y_axes, pair_axes = figure.subplots(1, 3, width_ratios=(1.15, 1.15, 1))
    y_axes.sharey(x_axes)
    # From the lowest initial weight of x to the highest, so that both directions of learning show.
    ranks = np.linspace(0, len(training.initial.x) - 1, len(COLOURS)).astype(int)
    chosen = np.unique(np.argsort(training.initial.x)[ranks]).tolist()
    _plot_history(x_axes, training.times, training.x, chosen, "x")
    _plot_history(y_axes, training.times, training.y, chosen, "y")
    x_axes.set_title("(a) Weights from $x$", loc="left")
    y_axes.set_title("(b) Weights from $y$", loc="left")
    x_axes.legend(title="neuron", frameon=False, fontsize="small", loc="upper right", ncols=2)
    _plot_pairs(pair_axes, training)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _plot_history(axes: Axes, times: Array, history: Array, chosen: list[int], name: str) -> None:
    axes.plot(times, history, color=_FAINT, linewidth=0.4)
    for neuron, colour in zip(chosen, COLOURS, strict=False):
        axes.plot(times, history[:, neuron], color=colour, linewidth=1.4, label=str(neuron + 1))
    axes.set(xlabel="training time (s)", ylabel=f"$w_{name}$ (mV)", xlim=(times[0], times[-1]))


def _plot_pairs(axes: Axes, training: Training) -> None:
    initial, learned = training.initial, training.weights
    gap = THRESHOLD - REST
    high = gap * (1 - LEAK_PER_SLOT)
    low = gap - high
    axes.scatter(initial.x, initial.y, s=8, facecolors="none", edgecolors="0.6", lw=0.6, label="initial")
    axes.scatter(learned.x, learned.y, s=3, color=COLOURS[0], lw=0, label="learned", zorder=3)
    axes.fill([low, high, high], [high, low, high], fc="#FBE8C2", ec=COLOURS[1], lw=0.7, label="valid")
    axes.set(xlabel="$w_x$ (mV)", ylabel="$w_y$ (mV)")
    total = len(learned.x)
    axes.set_title(f"(c) {total - learned.faulty()} of {total} pairs valid", loc="left")
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=1.6)
