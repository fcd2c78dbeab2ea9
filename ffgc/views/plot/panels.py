"""The marks and the legend, and the panels made of them: a series, its errors, a density and a fit."""

import functools
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ffgc import tolerances
from ffgc.arrays import Array, Mask
from ffgc.driver.answers import Answers
from ffgc.driver.rows import Marginals
from ffgc.views.plot.fitted import Fitted
from ffgc.views.plot.observations import Datum, Observations
from ffgc.views.plot.regressions import RegressionView
from ffgc.views.plot.series import Band, Panel, Series, is_lognormal, row_name
from ffgc.views.plot.style import (
    BAND,
    COLOURS,
    FAINT,
    GREY,
    INK,
    MANY,
    label_legend,
    legible,
    name_axis,
    rounded,
)

_OUTLYING = 10  # A belief or a datum this many times vaguer than the rest does not set the scale.
_RUG_REACH = 12  # In standard deviations. Data further out would squeeze a density into a spike.
_FIT = COLOURS[2]
_BINS, _LEAST_IN_BIN = 10, 8  # For the averages of data along their fitted values.


Handle = Artist | tuple[Artist, ...]
_DATA_MARKERS = ("o", "s", "^", "D", "v")
_CROWDED = 60


class Marks:
    """Beliefs are in colour. The exact ones beside spiking beliefs are black."""

    def __init__(self, spiking: bool, approximate: bool) -> None:
        self.reference = "floating point" if approximate else "exact"
        self.own = "spiking" if spiking else self.reference
        # Broad and light where a dashed line must show on top of it.
        self.line: dict[str, Any] = {"lw": 2.8, "alpha": 0.65} if spiking else {"lw": 1.6}
        self.scope = ""  # Where the entry for bands holds, if a fitted curve has none.
        self._handles: dict[str, Handle] = {}
        self._data_names: list[str] = []

    def explain(self, label: str, handle: Handle) -> None:
        self._handles.setdefault(label, handle)

    def explain_band(self, handle: Handle, lognormal: bool = False) -> None:
        self.explain(f"{self.own}, ± {BAND} sd{' of the logarithm' * lognormal}{self.scope}", handle)

    def band(self, axes: Axes, x: Array, means: Array, band: Band | None, colour: str) -> Handle:
        many = len(x) > MANY
        style: dict[str, Any] = self.line | ({"lw": 0.8} if many else {})
        (line,) = axes.plot(x, means, color=colour, zorder=3, rasterized=many, **style)
        if band is None:
            return line
        _, low, high = band
        area = axes.fill_between(x, low, high, color=colour, alpha=0.2, lw=0, zorder=2, rasterized=many)
        return area, line

    def exact_band(self, axes: Axes, x: Array, means: Array, band: Band | None) -> Handle:
        many = len(x) > MANY  # Dashes on so long a line would merge, and take long to draw.
        plot = functools.partial(axes.plot, x, color=INK, rasterized=many)
        (line,) = plot(means, lw=0.2 if many else 0.9, ls="-" if many else "--", zorder=4)
        for side in () if band is None else (band.low, band.high):
            plot(side, lw=0.1 if many else 0.7, ls="-" if many else ":")
        return line

    def intervals(self, axes: Axes, x: Array, band: Band, colour: str) -> Handle:
        scale = min(1.0, max(0.25, 30 / len(x)))
        means, low, high = band
        bars = axes.vlines(x, low, high, color=colour, alpha=0.35, lw=8 * scale, rasterized=len(x) > MANY)
        (dots,) = axes.plot(x, means, "o", color=colour, ms=max(2, 5.5 * scale), mew=0, zorder=3)
        return bars, dots

    def exact_intervals(self, axes: Axes, x: Array, band: Band) -> Handle:
        size = 11 * min(1.0, max(0.25, 30 / len(x)))
        levels = np.concatenate([band.low, band.means, band.high])
        return axes.plot(np.tile(x, 3), levels, "_", color=INK, ms=size, mew=0.9, zorder=4)[0]

    def data(self, axes: Axes, name: str, x: Array, y: Array, rug: bool = False) -> None:
        """In a rug, y is a fraction of the panel's height."""
        if name not in self._data_names and len(self._data_names) >= len(_DATA_MARKERS) - 1:
            name = "other data"
        if name not in self._data_names:
            self._data_names.append(name)
        few, many = len(x) <= _CROWDED, len(x) > MANY
        (points,) = axes.plot(
            x,
            y,
            _DATA_MARKERS[self._data_names.index(name)],
            color=GREY,
            markerfacecolor="white" if few else GREY,
            markeredgewidth=1 if few else 0,
            markersize=4.5 if few else 1.5 if many else 3.2,
            alpha=0.35 if many else 1,
            zorder=5 if few else 1,
            rasterized=many,
            transform=axes.get_xaxis_transform() if rug else axes.transData,
        )
        self.explain(legible(name), points)

    def beyond(self, axes: Axes, x: Array, y: Array) -> None:
        """Of these data, mark those that lie above or below the panel at its edge."""
        (low, high), place = axes.get_ylim(), axes.get_xaxis_transform()
        for outside, edge, marker in ((y > high, 0.98, "^"), (y < low, 0.02, "v")):
            if outside.any():
                edges = np.full(outside.sum(), edge)
                (tips,) = axes.plot(
                    x[outside], edges, marker, color=COLOURS[1], ms=6, transform=place, zorder=6
                )
                self.explain("data off the scale", tips)

    def unconstrained(self, axes: Axes, x: Array) -> None:
        place = axes.get_xaxis_transform()
        (stars,) = axes.plot(x, np.full(len(x), 0.04), "*", color=COLOURS[1], ms=6, transform=place)
        self.explain("unconstrained", stars)

    def legend(self, figure: Figure, below: bool, note: str = "") -> None:
        """In as few rows as fit the figure's width. The figure grows to hold them."""
        labels = sorted(self._handles, key=lambda label: not label.startswith(self.own))
        handles: list[Any] = [self._handles[label] for label in labels]
        for rows in range(1, len(labels) + 1):
            legend = figure.legend(
                handles,
                labels,
                loc="outside lower center" if below else "outside upper center",
                ncols=-(-len(labels) // rows),
                title=note,
                title_fontsize=9,
                frameon=False,
                fontsize=9,
                columnspacing=1.4,
            )
            label_legend(legend, labels)
            legend.get_title().set_multialignment("center")
            size = legend.get_window_extent()
            if size.width <= 0.98 * figure.bbox.width or rows == len(labels):
                figure.set_figheight(figure.get_figheight() + size.height / figure.dpi)
                return
            legend.remove()


def draw_series(axes: Axes, panel: Panel, answers: Answers, data: Observations, marks: Marks) -> None:
    handles = [
        _draw_one(axes, series, _offset(panel, number), COLOURS[number % len(COLOURS)], answers, marks)
        for number, series in enumerate(panel.series)
    ]
    if len(handles) > 1:
        names = [legible(series.name) for series in panel.series]
        # Labels are set afterwards, because a legend leaves out those that start with an underscore.
        legend = axes.legend(handles, ["name"] * len(names), frameon=False, fontsize=9, loc="best")
        label_legend(legend, names)
    placed = list(dict.fromkeys(entry for series in panel.series for entry in data.along(series)))
    named: dict[str, list[tuple[float, float]]] = {}
    for position, datum in placed:
        named.setdefault(datum.name, []).append((position, datum.value))
    for name, points in named.items():
        x, y = np.array(points).T
        marks.data(axes, name, x, y)
    column = data.column_of(panel.series[0].rows)
    name_axis(axes.yaxis, f"{panel.title} ({column})" if column and panel.title else panel.title)
    if panel.title:
        _limit(axes, panel, answers.beliefs, [datum for _, datum in placed])
    if wild := [(position, datum.value) for position, datum in placed if datum.wild]:
        marks.beyond(axes, *np.array(wild).T)


def draw_errors(axes: Axes, panel: Panel, errors: Array, marks: Marks) -> None:
    axes.axhline(0, color=FAINT, lw=0.8)
    kinds = (("mean error, % of sd", COLOURS[2], "+"), ("variance error, %", COLOURS[3], "x"))
    for number, series in enumerate(panel.series):
        x = series.positions + _offset(panel, number)
        size = 5 if len(x) <= 30 else 3.5 if len(x) <= 300 else 1.5
        for (label, colour, marker), column in zip(kinds, 100 * errors[series.rows].T, strict=True):
            (dots,) = axes.plot(
                x, column, marker, color=colour, ms=size, mew=size / 4, rasterized=len(x) > MANY
            )
            marks.explain(label, dots)
    reach = 1.15 * max(map(abs, axes.get_ylim()))
    axes.set_ylim(-reach, reach)
    axes.set_ylabel("error, %", fontsize=9)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], symmetric=True))


def label_index(axes: Axes, panel: Panel) -> None:
    panel.ruler.draw(axes, side_by_side=not panel.series[0].joined)
    scale = axes.xaxis.get_transform()
    low, high = scale.transform(np.array([min(series.positions[0] for series in panel.series), panel.end]))
    step = min(min(np.diff(series.positions), default=1.0) for series in panel.series)
    margin = max(0.01 * (high - low), step * (0.2 if panel.series[0].joined else 0.5))
    axes.set_xlim(*scale.inverted().transform(np.array([low - margin, high + margin])))


def draw_density(axes: Axes, row: int, answers: Answers, data: Observations, marks: Marks) -> None:
    name_axis(axes.xaxis, row_name(answers, row))
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    if np.isnan(answers.beliefs.means[row]):
        axes.text(0.5, 0.45, "unconstrained", ha="center", color=GREY, transform=axes.transAxes)
        axes.set_xticks([])
        return
    mean, deviation = map(float, _moments(answers.beliefs, row))
    lines = [f"{marks.own} {_summary(mean, deviation)}"]
    (_, (low,), (high,)), lognormal = Band.of(answers.beliefs, [row]), is_lognormal(answers, row)
    x, height = _density(answers.beliefs, row, deviation)
    (line,) = axes.plot(x, height, color=COLOURS[0], marker="o" * (len(x) == 2), markevery=[-1], **marks.line)
    inside = np.abs(x - (low + high) / 2) <= (high - low) / 2 * 1.001
    area = axes.fill_between(x, height, where=inside.tolist(), color=COLOURS[0], alpha=0.2, lw=0)
    marks.explain_band((area, line), lognormal)
    if answers.exact is not None:
        exact_mean, exact_deviation = map(float, _moments(answers.exact, row))
        lines.append(f"{marks.reference} {_summary(exact_mean, exact_deviation)}")
        (line,) = axes.plot(*_density(answers.exact, row, deviation), color=INK, lw=0.9, ls="--")
        marks.explain(marks.reference, line)
    every = data.of(row)
    seen = [datum for datum in every if not deviation or abs(datum.value - mean) <= _RUG_REACH * deviation]
    if len(seen) < len(every):
        lines.append(f"data beyond this range: {len(every) - len(seen):,} of {len(every):,}")
    for name in dict.fromkeys(datum.name for datum in seen):
        values = np.array([datum.value for datum in seen if datum.name == name])
        marks.data(axes, name, values, np.full(len(values), 0.05), rug=True)
    axes.set_ylim(bottom=0)
    # Long numbers get fewer ticks, and only the longest an offset.
    axes.xaxis.set_major_locator(MaxNLocator(3 if deviation < 1e-3 * abs(mean) else 5, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", useOffset=deviation < 1e-6 * abs(mean))
    axes.set_title("\n".join(lines), fontsize=9, color=GREY)


def draw_regression(axes: Axes, fit: RegressionView, marks: Marks) -> None:
    handle = marks.band(axes, fit.grid, fit.beliefs.means, fit.beliefs.band, COLOURS[0])
    if fit.beliefs.deviations is not None:
        marks.explain_band(handle)
    elif fit.is_diagonal:
        marks.explain("a perfect fit", handle)
    else:
        marks.explain(f"{marks.own} fit, with no band", handle)
        marks.scope = " (lower panels)"
    if exact := fit.exact:
        marks.explain(marks.reference, marks.exact_band(axes, fit.grid, exact.means, exact.band))
        if fit.beliefs.deviations is None and exact.deviations is not None:
            marks.explain(f"{marks.reference} fit, ± {BAND} sd", axes.lines[-1])
    marks.data(axes, fit.data, fit.x, fit.y)
    name_axis(axes.xaxis, fit.covariate)
    name_axis(axes.yaxis, fit.response)


def draw_fitted(axes: Axes, fit: Fitted, beside: list[Panel], marks: Marks) -> None:
    """It takes the horizontal axis of the first panel `beside` it that runs along the same rows."""
    band = fit.spiking or fit.floating
    apart = _apart(band, fit.joined)
    # Data that share a place and a fitted value share an interval.
    apart[1:] &= (np.diff(fit.grid) != 0) | ~np.isclose(band.means[1:], band.means[:-1], rtol=1e-6, atol=0)
    handle = _draw_band(axes, fit.grid, band, fit.joined, apart, _FIT, marks)
    source = marks.own if fit.spiking else marks.reference
    banded = not np.isnan(band.low).all()
    width = f"± {BAND} sd" if banded else "with no band"
    marks.explain(f"{source}: fitted {fit.quantity}, {width}", handle)
    if fit.spiking and (
        fit.along != "fit" or not banded
    ):  # Along the fit, a second set would hide the first.
        _draw_reference(axes, fit.grid, fit.floating, fit.joined, apart, marks)
    marks.data(axes, fit.data, fit.x, fit.y)
    name_axis(axes.yaxis, fit.response)
    if fit.along == "index":
        own = Panel("", [Series("", [], np.unique(fit.x), fit.joined)], fit.ruler)
        label_index(axes, next((panel for panel in beside if _spans(panel, own)), own))
    else:
        name_axis(axes.xaxis, fit.ruler.name)
    if fit.along == "fit" and (bins := min(_BINS, int((~fit.wild).sum()) // _LEAST_IN_BIN)) > 1:
        x, y = ([part.mean() for part in np.array_split(own[~fit.wild], bins)] for own in (fit.x, fit.y))
        (means,) = axes.plot(x, y, "D", color=INK, ms=4.5, mec="white", mew=0.6, zorder=6)
        marks.explain("average of nearby data", means)
    _limit_fitted(axes, fit)
    marks.beyond(axes, fit.x, fit.y)


def _spans(panel: Panel, other: Panel) -> bool:
    """Whether a panel's axis has the other's places, under the same labels, and is not far longer."""
    ours, theirs, places = panel.ruler, other.ruler, other.series[0].positions
    start = min(series.positions[0] for series in panel.series)
    return (
        (ours.name, ours.dated) == (theirs.name, theirs.dated)
        and theirs.ticks.items() <= ours.ticks.items()
        and theirs.places.items() <= ours.places.items()
        and start <= places[0] <= places[-1] <= panel.end <= start + _OUTLYING * np.ptp(places)
    )


def _limit_fitted(axes: Axes, fit: Fitted) -> None:
    """A link can stretch a vague belief's band enormously, so that runs off the panel, as wild data do."""
    if fit.quantity == "probability" and ((fit.y > 0.5).any() or len(fit.y) == 1):
        axes.set_ylim(-0.05, 1.05)
        return
    bands = [band for band in (fit.floating, fit.spiking) if band]
    core = np.concatenate([fit.y[~fit.wild], *(band.means for band in bands)])
    ends = np.concatenate([end for band in bands for end in (band.low, band.high)])
    core, ends = core[np.isfinite(core)], ends[np.isfinite(ends)]
    if len(core) and len(ends):
        widths = np.nan_to_num(fit.floating.high - fit.floating.low)
        reach = max(np.ptp(core), np.median(widths))
        values = np.append(core, np.clip(ends, core.min() - reach, core.max() + reach))
        if margin := 0.06 * np.ptp(values):
            axes.set_ylim(values.min() - margin, values.max() + margin)


def _draw_one(
    axes: Axes, series: Series, shift: float, colour: str, answers: Answers, marks: Marks
) -> Handle:
    x, band = series.positions + shift, Band.of(answers.beliefs, series.rows)
    apart = _apart(band, series.joined)
    handle = _draw_band(axes, x, band, series.joined, apart, colour, marks)
    marks.explain_band(handle, is_lognormal(answers, series.rows[0]))
    if answers.exact is not None:
        _draw_reference(axes, x, Band.of(answers.exact, series.rows), series.joined, apart, marks)
    if np.isnan(band.means).any():
        marks.unconstrained(axes, x[np.isnan(band.means)])
    return handle


def _apart(band: Band, joined: bool) -> Mask:
    """Which beliefs are drawn as intervals. A line cannot show one that has no neighbour."""
    known = np.pad(~np.isnan(band.means), 1)
    return known[1:-1] & ~(known[:-2] | known[2:]) if joined else np.ones(len(band.means), dtype=bool)


def _draw_band(
    axes: Axes, x: Array, band: Band, joined: bool, apart: Mask, colour: str, marks: Marks
) -> Handle:
    handles = [marks.band(axes, x, band.means, band, colour)] if joined else []
    if apart.any():
        handles.append(marks.intervals(axes, x[apart], band.only(apart), colour))
    return handles[0]


def _draw_reference(axes: Axes, x: Array, band: Band, joined: bool, apart: Mask, marks: Marks) -> None:
    handles = [marks.exact_band(axes, x, band.means, band)] if joined else []
    if apart.any():
        handles.append(marks.exact_intervals(axes, x[apart], band.only(apart)))
    marks.explain(marks.reference, handles[0])


def _offset(panel: Panel, number: int) -> float:
    """Intervals at one index stand side by side."""
    count, series = len(panel.series), panel.series[number]
    if series.joined:
        return 0.0
    return 0.5 * float(np.diff(series.positions).min()) * (number - (count - 1) / 2) / count


def _moments(marginals: Marginals, rows: int | list[int]) -> tuple[Array, Array]:
    return marginals.means[rows], np.sqrt(np.maximum(marginals.variances[rows], 0))


def _within_scale(data: list[Datum]) -> list[Datum]:
    """The data, less the wild ones and those that a very small gain throws far out."""
    usual = float(np.median([abs(datum.gain) for datum in data])) if data else 0.0
    return [datum for datum in data if abs(datum.gain) * _OUTLYING >= usual and not datum.wild]


def _limit(axes: Axes, panel: Panel, beliefs: Marginals, data: list[Datum]) -> None:
    """Let a diffuse first belief run off the panel, where it would flatten all the others."""
    values = [datum.value for datum in _within_scale(data)]
    trimmed = len(values) < len(data)
    for series in panel.series:
        means, deviations = _moments(beliefs, series.rows)
        # A forecast's band widens by degrees, so it leaves no such gap among the widest quarter.
        widths = np.sort(deviations[deviations > tolerances.EXACT_VALUE_SD * np.abs(means)])
        widths = widths[-(len(widths) // 4 + 1) :]
        gaps = np.flatnonzero(widths[1:] > _OUTLYING * widths[:-1])
        if len(gaps) and widths[-1] > np.nanmax(means) - np.nanmin(means):  # A lesser band flattens nothing.
            trimmed, means = True, np.where(deviations > widths[gaps[0]], np.nan, means)
        _, low, high = Band.of(beliefs, series.rows).only(~np.isnan(means))
        values += [*low, *high]
    if trimmed and (margin := 0.08 * (np.nanmax(values) - np.nanmin(values))):
        axes.set_ylim(np.nanmin(values) - margin, np.nanmax(values) + margin)


def _density(marginals: Marginals, row: int, unit: float) -> tuple[Array, Array]:
    """Scaled so that a Gaussian of deviation `unit` peaks at 1. A belief too narrow to draw is a stem."""
    mean, deviation = map(float, _moments(marginals, row))
    if deviation <= 1e-13 * abs(mean):
        return np.array([mean, mean]), np.array([0.0, 1.0])
    z = np.linspace(-4, 4, 161)
    if marginals.gaussian and marginals.lognormal is not None and marginals.lognormal[row]:
        mean, deviation = map(float, _moments(marginals.gaussian, row))
        x = np.exp(mean + deviation * z[z <= 3])  # The rest of the tail would squeeze the peak to one side.
        return x, unit / (deviation * x) * np.exp(-(z[z <= 3] ** 2) / 2)
    return mean + deviation * z, unit / deviation * np.exp(-z * z / 2)


def _summary(mean: float, deviation: float) -> str:
    if not deviation:
        return f"{mean:.12g}, with no uncertainty"
    return f"{rounded(mean, deviation)}, sd {rounded(deviation, deviation)}".replace("-", "−")
