"""The bar charts of single nodes: their spikes, and the moments that those decode to."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ffgc
from examples.paper.drawing import PRESET_COLOURS, bars, bell, rates, title
from examples.paper.nodes import CASES, DIRECTIONS, INPUTS, SYMBOLS, Messages, Recording
from examples.paper.trials import PRESETS, Array, Normal
from ffgc.views.plot.style import COLOURS, GREY, INK, new_figure, tidy

_INPUT_COLOURS = (COLOURS[2], COLOURS[3])
_LEGEND = {"frameon": False, "fontsize": 8, "loc": "upper center", "ncols": 2, "borderaxespad": 0.1}
_LEGEND |= {"handlelength": 1.2, "handletextpad": 0.5, "columnspacing": 1.2}
_HEADROOM = 1.35  # For the legend.


def plot_spikes(recordings: list[Recording]) -> Figure:
    """A row for each direction and preset, with what enters the node and what leaves it."""
    figure = new_figure(6.8)
    grid = figure.subplots(len(recordings), 2)
    relabels = recordings[0].case.node == "multiplication"
    for row, recording in zip(grid, recordings, strict=True):
        case = recording.case
        (_relabelling if relabels else _circuit)(row[0], row[1], recording)
        gain = f", a = {case.gain:g}".replace("-", "−") * relabels
        title(row[0], f"{recording.preset}, {case.direction}{gain}: incoming")
        title(row[1], f"outgoing, on {case.outgoing}")
        row[0].set_ylabel("rate (Hz)")
        for axes in row:
            axes.set_ylim(0, _HEADROOM * axes.get_ylim()[1])
            axes.legend(**_LEGEND)
            tidy(axes)
    # The presets share a scale. So do both sides of ×, or its relabelling would not show.
    for group in grid.reshape(len(DIRECTIONS), -1) if relabels else grid.T.reshape(-1, len(PRESETS)):
        limits = [axes.get_xlim() for axes in group]
        for axes in group:
            axes.set_xlim(np.min(limits), np.max(limits))
    for axes in grid[-1]:
        axes.set_xlabel("label")
    return figure


def _circuit(entering: Axes, leaving: Axes, recording: Recording) -> None:
    case, raster, top = recording.case, recording.raster, ffgc.Options().rate
    incoming = case.incoming
    if (case.node, case.direction) == ("addition", "backward"):
        incoming = {"−x": Normal(-incoming["x"].mean, incoming["x"].variance), "z": incoming["z"]}
    messages = list(incoming.values())
    for (port, message), colour in zip(incoming.items(), _INPUT_COLOURS, strict=True):
        values = _span(message, raster.heat)
        curve = top * bell(values, message, raster.heat)
        entering.plot(values, curve, color=colour, lw=1.2, label=f"{port}: {message}")
    for name, train in raster.populations.items():
        labels, heights = rates(raster, train)
        if name == "output":
            _output(leaving, labels, heights, recording)
        else:  # The compiler chooses which message enters where, so take the colour of the nearer curve.
            misfits = [np.abs(top * bell(labels, m, raster.heat) - heights).sum() for m in messages]
            bars(entering, labels, heights, _INPUT_COLOURS[np.argmin(misfits)])


def _relabelling(entering: Axes, leaving: Axes, recording: Recording) -> None:
    case, raster = recording.case, recording.raster
    labels, heights = rates(raster, raster.populations["output"])
    ((port, message),) = case.incoming.items()
    bars(entering, labels, heights, _INPUT_COLOURS[0])
    _density(entering, labels, heights, message, raster.heat, _INPUT_COLOURS[0], f"{port}: {message}")
    _output(
        leaving, labels * (case.gain if case.direction == "forward" else 1 / case.gain), heights, recording
    )


def _output(axes: Axes, labels: Array, heights: Array, recording: Recording) -> None:
    belief = recording.result[recording.case.label]
    assert belief.exact is not None
    exact, decoded = (Normal(b.mean, b.variance) for b in (belief.exact, belief))
    bars(axes, labels, heights, PRESET_COLOURS[recording.preset], f"decoded: {decoded:.3f}")
    _density(axes, labels, heights, exact, recording.raster.heat, INK, f"exact: {exact:.3f}")
    axes.set_xlim(*_span(exact, recording.raster.heat)[[0, -1]])


def _density(
    axes: Axes, labels: Array, heights: Array, message: Normal, heat: float, colour: str, name: str
) -> None:
    """The message's curve, scaled to hold as many spikes as the bars."""
    values, peak = _span(message, heat), heights.sum() / bell(labels, message, heat).sum()
    axes.plot(values, peak * bell(values, message, heat), color=colour, lw=1.2, label=name)


def _span(message: Normal, heat: float) -> Array:
    return np.asarray(message.mean + heat * message.variance**0.5 * np.linspace(-4.5, 4.5, 200))


def plot_moments(messages: Messages) -> Figure:
    """Each case's mean and standard deviation, with whiskers for their spread over the seeds."""
    figure = new_figure(6.4)
    grid = figure.subplots(2 * len(DIRECTIONS), len(SYMBOLS), sharex=True)
    places, width = np.arange(len(INPUTS)), 0.27
    for (node, direction), cases in CASES.items():
        row, column = 2 * DIRECTIONS.index(direction), list(SYMBOLS).index(node)
        means, deviations = grid[row : row + 2, column]
        exact = [messages.exact[case.label] for case in cases]
        means.bar(places - width, [belief.mean for belief in exact], width, color=GREY, label="exact")
        deviations.bar(places - width, [belief.sd for belief in exact], width, color=GREY)
        for shift, (preset, trials) in enumerate(messages.spiking.items()):
            style = {"color": PRESET_COLOURS[preset], "label": preset, "error_kw": {"lw": 0.8}}
            for axes, runs in (
                (means, np.array([trials.means(case.label) for case in cases])),
                (deviations, np.sqrt([trials.variances(case.label) for case in cases])),
            ):
                axes.bar(places + shift * width, runs.mean(1), width, yerr=runs.std(1, ddof=1), **style)
        means.axhline(0, color=INK, lw=0.6)
        title(means, f"{node.capitalize()} ({SYMBOLS[node]}), {direction}")
    for axes in grid.flat:
        axes.set_xticks(places, list(INPUTS))
        tidy(axes)
    for axes, name in zip(grid[:, 0], ("mean", "sd") * len(DIRECTIONS), strict=True):
        axes.set_ylabel(name)
    grid[-1, 1].set_xlabel("case")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.align_ylabels()
    return figure
