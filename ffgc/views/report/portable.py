"""The report's section on a portable network: its neurons by node, and the spikes of a row."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ffgc.arrays import Array
from ffgc.driver.answers import Answers
from ffgc.driver.portable import PortableBackend, neuron_range, node_title
from ffgc.spiking import Raster
from ffgc.spiking.portable.netlist.network import Network
from ffgc.views.plot.figures import without_tex
from ffgc.views.plot.style import COLOURS, FAINT, legible, literal, new_figure, tidy
from ffgc.views.report.tables import ReportTable, cost_table, node_table, picture

_MOST_RASTERS, _MOST_BANDS, _LONGEST_NAME = 2, 60, 56
_BAND_HEIGHTS = (0.2, 0.2, 0.36, 0.54)  # Inches, by the number of worths that the axis names.
_APART = 0.3  # Steps.
_SIGNS = {1: "^", -1: "v", 0: "o"}


def portable_section(backend: PortableBackend, answers: Answers) -> dict[str, Any]:
    outcome = answers.outcome
    assert outcome
    nodes = backend.neurons.nodes()
    rows = [[node_title(node), neuron_range(neurons), f"{len(neurons):,}"] for node, neurons in nodes.items()]
    shown = list(outcome.spikes.items())[:_MOST_RASTERS]
    section = {
        "nodes": ReportTable(["node", "neurons", "how many"], rows),
        "unshown": len(backend.neurons.populations()) - len(_bands(backend.neurons)),
        "costs": cost_table(outcome.cost),
        "figures": {row: picture(plot_row(raster, backend.neurons)) for row, raster in shown},
    }
    return {"nodes": node_table(answers.plan), "portable": section}


@without_tex
def plot_row(raster: Raster, network: Network) -> Figure:
    """Every spike of one row. Each value has a band, in which a neuron's height is the log of its worth."""
    trains, dt = {name: raster.populations[name] for name in _bands(network)}, network.contract.dt
    members, sizes = network.populations(), [_sizes(train.labels) for train in trains.values()]
    heights = np.array([_BAND_HEIGHTS[min(len(own), 3)] for own in sizes])
    tops = np.cumsum(heights) - heights
    figure = new_figure(1 + heights.sum())
    axes, ticks = figure.subplots(), dict[float, str]()
    for (name, train), own, top, height in zip(trains.items(), sizes, tops, heights, strict=True):
        worths, steps = train.labels[train.neurons], np.rint((train.times - raster.start) / dt)
        jobs = np.array([network.roles[k].job for k in members[name]])[train.neurons]
        places, repeats = top + height * _depths(np.abs(worths), own), jobs == "memory"
        for step in np.unique(steps):  # A step's digit neurons all have one worth, and would hide each other.
            together = np.flatnonzero((steps == step) & (jobs == "digit"))
            steps[together] += _APART * (np.arange(len(together)) - (len(together) - 1) / 2)
        for (sign, marker), repeated in itertools.product(_SIGNS.items(), (False, True)):
            chosen, colour = (np.sign(worths) == sign) & (repeats == repeated), COLOURS["×" in name]
            if chosen.any():
                size, colour = 3.6 if sign else 2.4, FAINT if repeated else colour
                axes.plot(
                    steps[chosen], places[chosen], marker, ms=size, mew=0, c=colour, zorder=3 - repeated
                )
        axes.axhline(top, color=FAINT, lw=0.6)
        marked = own[sorted({0, (len(own) - 1) // 2, len(own) - 1})] if len(own) else own
        written = [f"{size:,.0f}" if 1e3 <= size < 1e8 else f"{size:.3g}" for size in marked]
        ticks |= zip((top + height * _depths(marked, own)).tolist(), written, strict=True)
    tidy(axes)
    axes.set_yticks(list(ticks), list(ticks.values()), fontsize=7)
    end = round((raster.end - raster.start) / dt)
    axes.set(xlim=(-1, end), ylim=(heights.sum(), 0), xlabel="step of the row", ylabel="worth of a spike")
    names = [f"{legible(name, _LONGEST_NAME)} ({train.size:,})" for name, train in trains.items()]
    side = axes.secondary_yaxis("right")
    side.set_yticks(tops + heights / 2, names, fontsize=8, **literal(*names))
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
    return figure


def _bands(network: Network) -> list[str]:
    """The populations to draw. Of too many, the first to go are those that only watch a column's range."""
    members = network.populations()
    if len(members) > _MOST_BANDS:
        members = {name: own for name, own in members.items() if network.roles[own[0]].node.kind != "input"}
    return list(members)[:_MOST_BANDS]


def _sizes(worths: Array) -> Array:
    """The distinct sizes of a population's digits, from the smallest. A clock or a guard is worth nothing."""
    return np.unique(np.abs(worths[worths != 0]))


def _depths(worths: Array, sizes: Array) -> Array:
    """How far down its band each worth lies, from 0 to 1. The largest of `sizes` is near the top."""
    if len(sizes) < 2:
        return np.full(len(worths), 0.5)
    places = np.interp(np.log2(np.maximum(worths, sizes[0])), np.log2(sizes[[0, -1]]), [0.84, 0.16])
    return np.asarray(places)
