"""The report's own figures: the error of each message, and the spikes of one circuit."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ffgc.spiking import Circuit, Design, Raster
from ffgc.views.figures import without_tex
from ffgc.views.plot.style import COLOURS, FAINT, GREY, new_figure, tidy
from ffgc.views.report.circuits import Scores

SLOTS_SHOWN = 200


@without_tex
def plot_scores(scores: Scores) -> Figure:
    figure = new_figure(4.4)
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    size = 5 if len(scores.steps) <= 50 else 3 if len(scores.steps) <= 2000 else 1.2
    parts = {"The circuit's own error": scores.own, "Accumulated error": scores.accumulated}
    for column, (title, errors) in zip(grid.T, parts.items(), strict=True):
        column[0].set_title(title, fontsize=10)
        column[1].set_xlabel("step of the run")
        column[1].set_xlim(0, scores.steps.max() + 1)
        column[1].xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        for axes, values in zip(column, 100 * errors.T, strict=True):
            axes.axhline(0, color=FAINT, lw=0.8)
            for kind, marker in ((Circuit.EQUALITY, "o"), (Circuit.ADDITION, "^")):
                if (own := scores.kinds == kind).any():
                    style = {"color": COLOURS[kind], "ms": size, "mew": 0, "label": kind.name.lower()}
                    axes.plot(scores.steps[own], values[own], marker, alpha=0.75, **style)
            tidy(axes)
    grid[0, 0].set_ylabel("mean, % of sd")
    grid[1, 0].set_ylabel("variance, %")
    figure.align_ylabels()
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper center", ncols=2, frameon=False, fontsize=9, markerscale=6 / size
    )
    return figure


@without_tex
def plot_raster(raster: Raster, design: Design) -> Figure:
    """For each population, its first spikes, and beside them each neuron's count over the whole message."""
    rate, trains = design.options.rate, raster.populations
    end = min(raster.end, raster.start + SLOTS_SHOWN / rate)
    figure = new_figure(0.6 + 1.25 * len(trains))
    grid = figure.subplots(len(trains), 2, sharex="col", sharey="row", width_ratios=(5, 1))
    for (spikes, counts), (name, train) in zip(grid, trains.items(), strict=True):
        colour = COLOURS[0] if name == "output" else GREY
        early = train.times < end - 0.5 / rate
        height = min(6.0, max(0.5, 75 / train.size))  # Points: about one row.
        times = train.times[early] - raster.start
        spikes.plot(times, train.neurons[early], "|", color=colour, ms=height, mew=1.6)
        spikes.set(ylabel=f"{_role(name, design)}\nneuron", ylim=(-0.5, train.size - 0.5))
        spikes.yaxis.label.set_fontsize(9)
        spikes.yaxis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
        totals, edges = np.bincount(train.neurons, minlength=train.size), np.arange(train.size + 1) - 0.5
        counts.stairs(totals, edges, orientation="horizontal", fill=True, color=colour, alpha=0.6)
        tidy(spikes)
        tidy(counts)
    grid[-1, 0].set(xlabel="time since the message began (s)", xlim=(-1 / rate, end - raster.start))
    grid[-1, 1].set_xlabel("spikes")
    figure.align_ylabels()
    return figure


def _role(name: str, design: Design) -> str:
    """The tuned circuits sort their inputs by width."""
    tuned = {"first input": "wider input", "second input": "narrower input", "input": "narrower input"}
    return tuned.get(name, name) if design.options.preset == "tuned" else name
