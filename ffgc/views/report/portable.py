"""The report's section on a portable network: its neurons by node, and the spikes of a row."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ffgc.driver.answers import Answers
from ffgc.driver.portable import PortableBackend, neuron_range, node_title
from ffgc.errors import printable
from ffgc.spiking import Raster
from ffgc.views.figures import without_tex
from ffgc.views.plot.style import COLOURS, FAINT, new_figure, tidy
from ffgc.views.report.tables import ReportTable, cost_table, node_table, picture

_MOST_RASTERS, _MOST_BANDS = 2, 60


def portable_section(backend: PortableBackend, answers: Answers) -> dict[str, Any]:
    outcome = answers.outcome
    assert outcome
    nodes = backend.neurons.nodes()
    rows = [[node_title(node), neuron_range(neurons), f"{len(neurons):,}"] for node, neurons in nodes.items()]
    shown = list(outcome.spikes.items())[:_MOST_RASTERS]
    section = {
        "nodes": ReportTable(["node", "neurons", "how many"], rows),
        "costs": cost_table(outcome.cost),
        "figures": {row: picture(plot_row(raster, backend.neurons.contract.dt)) for row, raster in shown},
    }
    return {"nodes": node_table(answers.plan), "portable": section}


@without_tex
def plot_row(raster: Raster, dt: float) -> Figure:
    """Every spike of one row. Each value has a band of the same height, however many neurons it has."""
    trains = dict(list(raster.populations.items())[:_MOST_BANDS])
    figure = new_figure(1 + 0.32 * len(trains))
    axes = figure.subplots()
    for band, (name, train) in enumerate(trains.items()):
        heights = band + 0.1 + 0.8 * (train.neurons + 0.5) / train.size
        steps = np.rint((train.times - raster.start) / dt)
        axes.plot(steps, heights, "o", ms=2.6, mew=0, color=COLOURS["×" in name])
        axes.axhline(band, color=FAINT, lw=0.6)
    tidy(axes)
    names = [f"{printable(name)} ({train.size:,})" for name, train in trains.items()]
    axes.set_yticks(np.arange(len(trains)) + 0.5, names, fontsize=8, parse_math=False)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")
    axes.set(
        xlim=(-1, round((raster.end - raster.start) / dt)), ylim=(len(trains), 0), xlabel="step of the row"
    )
    return figure
