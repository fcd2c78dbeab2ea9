"""The figure of a sweep: the errors against one setting, and against the spikes that they cost."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ffgc.sweep import columns
from ffgc.sweep.columns import APPROXIMATE, METHOD, RESTRICTED, Row, number_in, text_in
from ffgc.sweep.job import OK
from ffgc.views.plot.figures import NotebookFigure, without_tex
from ffgc.views.plot.style import COLOURS, label_legend, legible, literal

_COLOURS = (*COLOURS, "#56B4E9", "#000000")  # The rest of the Okabe-Ito palette.
_MARKERS = ("o", "s", "^", "D", "v", "P")
_UNCONVERGED: dict[str, Any] = {"marker": "o", "markersize": 10, "fillstyle": "none", "linestyle": "none"}
_MOST_SERIES, _MOST_TICKS, _LONGEST_VALUE = 14, 9, 28
# The first of these that varies goes along the horizontal axis, unless another setting has more values.
_QUANTITIES = {
    "lesion": "fraction of neurons silenced",
    "window": "window (s)",
    "neurons": "neurons in a population",
    "rate": "top firing rate (Hz)",
    "tolerance": "tolerance",
    "headroom": "headroom",
}
_UNITS = {"window": " s", "rate": " Hz"}
_EVIDENCES = (APPROXIMATE, "log_evidence", RESTRICTED)  # The first that any run has is plotted.
_MEASURES = {  # The label, and the factor from the file's unit to the label's.
    "mean_error": ("RMS error of the mean (posterior sd)", 1),
    "variance_error": ("RMS error of the variance (%)", 100),
    "log_evidence": ("log evidence", 1),
    RESTRICTED: ("restricted log evidence", 1),
    APPROXIMATE: ("approximate log evidence", 1),
    "wall_seconds": ("wall-clock time (s)", 1),
}


@without_tex
def plot_sweep(rows: Sequence[Row], against: str | None = None) -> Figure:
    """A line for each combination of the other settings, over seeds. `against` is a setting's column."""
    measures = ["mean_error", "variance_error"]
    spiking = any("mean_error" in row for row in rows)
    if spiking:
        rows = [row for row in rows if row["backend"] != "exact"]
    else:
        measures = [next((m for m in _EVIDENCES if any(m in row for row in rows)), "wall_seconds")]
    if measures == [APPROXIMATE]:  # A constant may make the model linear in some runs. They are shown too.
        rows = [{APPROXIMATE if name in _EVIDENCES else name: row[name] for name in row} for row in rows]
    settings = list(filter(columns.is_setting, columns.header(name for row in rows for name in row)))
    rows = [columns.with_defaults(row, settings) for row in rows]
    cells = {name: sorted({row.get(name, "") for row in rows}, key=columns.cell_order) for name in settings}
    varying = [name for name in cells if len(cells[name]) > 1 and name != "seed"]
    against = against or _choose_axis(varying, cells)
    horizontal = _Horizontal(against, cells.get(against, [""]))
    others = [name for name in varying if name != against]
    series: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        series[tuple(row.get(name, "") for name in others)].append(row)
    shown = list(series)[:_MOST_SERIES]

    figure = NotebookFigure(figsize=(11 if spiking else 6, 3.7), layout="constrained")
    panels = figure.subplots(1, 3 if spiking else 1, squeeze=False)[0]
    entries = []
    for number, key in enumerate(shown):
        style: dict[str, Any] = {
            "color": _COLOURS[number % len(_COLOURS)],
            "marker": _MARKERS[number % len(_MARKERS)],
            "linestyle": "-" if horizontal.ordered else "none",
            "linewidth": 1.4,
            "markersize": 4.5,
        }
        groups = horizontal.group(series[key], (number + 0.5) / len(shown) - 0.5)
        for axes, measure in zip(panels, measures, strict=False):
            _draw_measure(axes, groups, measure, style)
            _mark_failures(axes, groups, style["color"], number)
        if spiking:
            named = not (horizontal.ordered or others or against == "seed" or len(groups) > _MOST_TICKS)
            _draw_cost(panels[2], groups, style, against if named else None)
        if others:
            entries.append((Line2D([], [], **style), ", ".join(map(_describe, others, key))))
    for axes, measure in zip(panels, measures, strict=False):
        horizontal.label(axes)
        axes.set_ylabel(_MEASURES[measure][0])
    _finish(panels, spiking, any(row["status"] != OK for row in rows))
    _add_legend(figure, entries + _symbols(rows, horizontal, spiking, against == "seed"))
    title = _title(rows, cells, against)
    if len(series) > len(shown):
        title += f"; the first {len(shown)} of {len(series)} series"
    if methods := columns.methods_in(rows):
        title += f"\n{'The' if all(METHOD in row or 'error' in row for row in rows) else 'Some'} answers are "
        title += f"approximate, by {methods}"
        title += "; errors are against the same approximation in floating point" * spiking
    figure.suptitle(title, x=0.005, ha="left", fontsize="medium", **literal(title))
    return figure


class _Horizontal:
    """Where the values of one setting stand: by size if they are numbers, and otherwise side by side."""

    def __init__(self, column: str, cells: list[str]) -> None:
        self._column, self._cells = column, cells
        numbers = [number for cell in cells if (number := number_in(cell)) is not None]
        plottable = len(numbers) == len(cells) > 1 and max(map(abs, numbers)) < 1e100
        self.ordered = plottable and column != "seed"
        self._places = dict(zip(cells, numbers if self.ordered else range(len(cells)), strict=True))

    def group(self, rows: list[Row], shift: float) -> dict[float, list[Row]]:
        groups = defaultdict(list)
        for row in rows:
            groups[self._places[row.get(self._column, "")] + 0.6 * shift * (not self.ordered)].append(row)
        return dict(sorted(groups.items()))

    def label(self, axes: Axes) -> None:
        places, names = list(self._places.values()), list(map(_value, self._cells))
        title = _QUANTITIES.get(self._column, _name(self._column))
        axes.set_xlabel(title, **literal(title))
        if not self.ordered:
            step = math.ceil(len(places) / (2 * _MOST_TICKS))
            crowded = sum(map(len, names[::step])) > 30
            slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if crowded else {}
            axes.set_xticks(places[::step], names[::step], **literal(*names), **slant)
            axes.set_xlim(-0.5, len(places) - 0.5)
        elif places[0] > 0 and places[-1] >= 4 * places[0] and np.ptp(np.log(np.diff(places) + 1e-300)) > 0.1:
            axes.set_xscale("log")
            gaps = np.diff(np.log(places))
            if gaps.min() * (_MOST_TICKS - 1) >= gaps.sum():
                axes.set_xticks(places, [f"{place:g}" for place in places])
                axes.xaxis.set_minor_locator(ticker.NullLocator())
        elif len(places) <= _MOST_TICKS and np.diff(places).min() * _MOST_TICKS >= np.ptp(places):
            axes.set_xticks(places)


def _choose_axis(varying: list[str], cells: dict[str, list[str]]) -> str:
    preferred = [name for name in _QUANTITIES if name in varying] + varying
    numeric = [name for name in preferred if all(number_in(cell) is not None for cell in cells[name])]
    return max(numeric or preferred or ["seed"], key=lambda name: len(cells[name]))


def _numbers(rows: list[Row], column: str) -> list[float]:
    factor = _MEASURES.get(column.removeprefix("estimated_"), ("", 1))[1]
    return [factor * float(row[column]) for row in rows if column in row and row["status"] == OK]


def _typical(rows: list[Row], column: str) -> float:
    """Errors combine as a root mean square, and anything else as a mean."""
    if not (values := _numbers(rows, column)):
        return math.nan
    return math.hypot(*values) / len(values) ** 0.5 if column.endswith("error") else sum(values) / len(values)


def _draw_measure(axes: Axes, groups: dict[float, list[Row]], measure: str, style: dict[str, Any]) -> None:
    places, colour = list(groups), style["color"]
    runs = [(place, value) for place, rows in groups.items() for value in _numbers(rows, measure)]
    _draw_runs(axes, runs, colour)
    if doubtful := [
        (place, value)
        for place, rows in groups.items()
        for value in _numbers(list(filter(columns.is_unconverged, rows)), measure)
    ]:
        axes.plot(*zip(*doubtful, strict=True), color=colour, **_UNCONVERGED)
    if measure.endswith("error"):
        estimates = [_typical(rows, f"estimated_{measure}") for rows in groups.values()]
        axes.plot(places, estimates, color=colour, alpha=0.8, **_estimate_style(style["linestyle"] != "none"))
    typical = [_typical(rows, measure) for rows in groups.values()]
    axes.plot(places, typical, **style)


def _draw_cost(axes: Axes, groups: dict[float, list[Row]], style: dict[str, Any], naming: str | None) -> None:
    """`naming` is the column that labels the points, where no line or legend tells them apart."""
    runs = [row for rows in groups.values() for row in rows if "mean_error" in row]
    _draw_runs(axes, [(float(row["spikes"]), float(row["mean_error"])) for row in runs], style["color"])
    spikes, errors = ([_typical(rows, name) for rows in groups.values()] for name in ("spikes", "mean_error"))
    axes.plot(spikes, errors, **style)
    for rows, point in zip(groups.values(), zip(spikes, errors, strict=True), strict=True):
        if naming and not math.isnan(point[1]):
            name = _value(rows[0].get(naming, ""))
            axes.annotate(
                name, point, (-7, -3), textcoords="offset points", ha="right", size="small", **literal(name)
            )


def _draw_runs(axes: Axes, runs: list[tuple[float, float]], colour: str) -> None:
    if runs:
        axes.plot(*zip(*runs, strict=True), ".", color=colour, alpha=0.35, markersize=5, markeredgewidth=0)


def _estimate_style(ordered: bool) -> dict[str, Any]:
    if ordered:
        return {"linestyle": (0, (3, 2)), "linewidth": 0.9}
    return {"linestyle": "none", "marker": "_", "markersize": 12}


def _mark_failures(axes: Axes, groups: dict[float, list[Row]], colour: str, number: int) -> None:
    """Crosses along the top, since a line over the runs that survived would flatter the setting."""
    if places := [place for place, rows in groups.items() if any(row["status"] != OK for row in rows)]:
        heights = [0.98 - 0.035 * (number % 4)] * len(places)
        axes.plot(places, heights, "x", color=colour, markersize=5, transform=axes.get_xaxis_transform())


def _finish(panels: Sequence[Axes], spiking: bool, failures: bool) -> None:
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", color="0.92", linewidth=0.6)
        axes.set_axisbelow(True)
    if not spiking:
        panels[0].set_ymargin(0.2 if failures else 0.06)
        return
    panels[2].set(xlabel="spikes", ylabel=_MEASURES["mean_error"][0])
    for axes, title in zip(panels, ("(a) Means", "(b) Variances", "(c) Cost of the means"), strict=True):
        axes.set_title(title, loc="left")
        if _is_wide(*axes.dataLim.intervaly):
            axes.set_yscale("log")
            low, high = axes.get_ylim()
            axes.set_ylim(low, high * (high / low) ** (0.15 * failures))  # Room for the crosses.
            _label_decades(axes.yaxis, ticker.StrMethodFormatter("{x:g}"))
        else:
            axes.set_ylim(0, (1.25 if failures else 1.1) * max(axes.dataLim.y1, 0) or 1)
    if _is_wide(*panels[2].dataLim.intervalx):
        panels[2].set_xscale("log")
        _label_decades(panels[2].xaxis, ticker.EngFormatter(sep=""))
    else:
        panels[2].set_xlim(0, 1.15 * panels[2].dataLim.x1 or 1)
        panels[2].xaxis.set_major_formatter(ticker.EngFormatter(sep=""))


def _is_wide(low: float, high: float) -> bool:
    return 0 < 5 * low < high


def _label_decades(axis: Axis, formatter: ticker.Formatter) -> None:
    low, high = axis.get_data_interval()
    steps = (1, 2, 5) if high < 50 * low else (1, 3) if high < 500 * low else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(ticker.NullFormatter())


def _symbols(
    rows: Sequence[Row], horizontal: _Horizontal, spiking: bool, by_seed: bool
) -> list[tuple[Line2D, str]]:
    found = []
    if spiking and not by_seed and len({row["seed"] for row in rows}) > 1:
        found.append((Line2D([], [], color="0.55", marker=".", linestyle="none"), "one seed"))
    if spiking:
        found.append((Line2D([], [], color="0.3", **_estimate_style(horizontal.ordered)), "own estimate"))
    if any(row["status"] != OK for row in rows):
        found.append((Line2D([], [], color="0.3", marker="x", linestyle="none"), "runs failed"))
    if any(map(columns.is_unconverged, rows)):
        found.append((Line2D([], [], color="0.3", **_UNCONVERGED), "not converged"))
    return found


def _add_legend(figure: Figure, entries: list[tuple[Line2D, str]]) -> None:
    if not entries:
        return
    width, height = figure.get_size_inches()
    across = max(1, int(width / (0.6 + 0.07 * max(len(label) for _, label in entries))))
    down = math.ceil(len(entries) / across)
    figure.set_size_inches(width, height + 0.19 * down)
    handles, labels = zip(*entries, strict=True)
    legend = figure.legend(
        handles,
        ["."] * len(labels),
        loc="outside lower center",
        ncols=math.ceil(len(entries) / down),
        frameon=False,
        fontsize="small",
    )
    label_legend(legend, labels)


def _title(rows: Sequence[Row], cells: dict[str, list[str]], against: str) -> str:
    """The model, and the main settings that every run shares."""
    title = _value(os.path.basename(text_in(rows[0]["model"])))
    if len(releases := sorted({row["ffgc"] for row in rows})) > 1:
        title += f" (ffgc {', '.join(releases)})"
    if cells["backend"] == ["exact"]:
        return f"{title}: {'floating point' if columns.methods_in(rows) else 'exact back end'}"
    main = ["preset", "neurons", "rate", "window" if cells["tolerance"] == [""] else "tolerance"]
    if cells["preset"] == ["portable"]:  # It has no populations or windows.
        main = ["preset"] + ["tolerance"] * (cells["tolerance"] != [""])
    shared = [_describe(name, cells[name][0]) for name in main if len(cells[name]) == 1]
    if (seeds := len(cells["seed"])) > 1 and against != "seed":
        shared.append(f"RMS over {seeds} seeds")
    return f"{title}: {', '.join(shared)}" if shared else title


def _describe(column: str, cell: str) -> str:
    return f"{_name(column)} = {_value(cell)}{_UNITS.get(column, '')}"


def _name(column: str) -> str:
    prefix = columns.CONSTANT if column.startswith(columns.CONSTANT) else columns.DATA
    return legible(column.removeprefix(prefix))


def _value(cell: str) -> str:
    return legible(text_in(cell) or "default", _LONGEST_VALUE)
