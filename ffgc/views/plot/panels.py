"""The kinds of panel: beliefs along an index, their errors, one density, and a fitted curve."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ffgc import tolerances
from ffgc.arrays import Array
from ffgc.driver.answers import Answers, Marginals
from ffgc.views.plot.fits import Fit
from ffgc.views.plot.marks import Handle, Marks, as_written
from ffgc.views.plot.observations import Datum, Observations
from ffgc.views.plot.series import Panel, Series, row_name
from ffgc.views.plot.style import BAND, COLOURS, FAINT, GREY, INK, MANY, legible, name_axis, rounded

_OUTLYING = 10  # A belief or a datum this many times vaguer than the rest does not set the scale.
_RUG_REACH = 12  # In standard deviations. Data further out would squeeze a density into a spike.


def draw_series(axes: Axes, panel: Panel, answers: Answers, data: Observations, marks: Marks) -> None:
    handles = [
        _draw_one(axes, series, _offset(panel, number), COLOURS[number % len(COLOURS)], answers, marks)
        for number, series in enumerate(panel.series)
    ]
    if len(handles) > 1:
        names = [legible(series.name) for series in panel.series]
        # Labels are set afterwards, because a legend leaves out those that start with an underscore.
        legend = axes.legend(handles, ["name"] * len(names), frameon=False, fontsize=9, loc="best")
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)
        as_written(legend)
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


def mark_forecast(axes: Axes, panel: Panel, start: float, marks: Marks) -> None:
    """Shade the part of a chain that lies beyond the last observation."""
    if start < panel.end:
        marks.explain("forecast", axes.axvspan(start, panel.end, color="#F1F1F1", lw=0, zorder=0))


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
    low, high = min(series.positions[0] for series in panel.series), panel.end
    step = min(np.diff(series.positions).min() for series in panel.series)
    margin = max(0.01 * (high - low), step * (0.2 if panel.series[0].joined else 0.5))
    axes.set_xlim(low - margin, high + margin)
    panel.ruler.draw(axes)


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
    x, height = _density(mean, deviation, deviation)
    (line,) = axes.plot(x, height, color=COLOURS[0], marker="o" * (len(x) == 2), markevery=[-1], **marks.line)
    inside = np.abs(x - mean) <= BAND * deviation * 1.001
    area = axes.fill_between(x, height, where=inside.tolist(), color=COLOURS[0], alpha=0.2, lw=0)
    marks.explain(f"{marks.own}, ± {BAND} sd", (area, line))
    if answers.exact is not None:
        exact_mean, exact_deviation = map(float, _moments(answers.exact, row))
        lines.append(f"{marks.reference} {_summary(exact_mean, exact_deviation)}")
        (line,) = axes.plot(*_density(exact_mean, exact_deviation, deviation), color=INK, lw=0.9, ls="--")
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


def draw_fit(axes: Axes, fit: Fit, marks: Marks) -> None:
    handle = marks.band(axes, fit.grid, fit.beliefs.means, fit.beliefs.deviations, COLOURS[0])
    if fit.beliefs.deviations is not None:
        marks.explain(f"{marks.own}, ± {BAND} sd", handle)
    elif fit.is_diagonal:
        marks.explain("a perfect fit", handle)
    if fit.exact:
        marks.explain(
            marks.reference, marks.exact_band(axes, fit.grid, fit.exact.means, fit.exact.deviations)
        )
        if fit.beliefs.deviations is None and fit.exact.deviations is not None:
            marks.explain(f"{marks.reference}, ± {BAND} sd", axes.lines[-1])
    marks.data(axes, fit.data, fit.x, fit.y)
    name_axis(axes.xaxis, fit.covariate)
    name_axis(axes.yaxis, fit.response)


def _draw_one(
    axes: Axes, series: Series, shift: float, colour: str, answers: Answers, marks: Marks
) -> Handle:
    x, (means, deviations) = series.positions + shift, _moments(answers.beliefs, series.rows)
    known = np.pad(~np.isnan(means), 1)
    # A line cannot show a belief that has no neighbour.
    apart = known[1:-1] & ~(known[:-2] | known[2:]) if series.joined else np.ones(len(x), dtype=bool)
    own, exact = [], []
    if series.joined:
        own.append(marks.band(axes, x, means, deviations, colour))
    if apart.any():
        own.append(marks.intervals(axes, x[apart], means[apart], deviations[apart], colour))
    marks.explain(f"{marks.own}, ± {BAND} sd", own[0])
    if answers.exact is not None:
        centres, widths = _moments(answers.exact, series.rows)
        if series.joined:
            exact.append(marks.exact_band(axes, x, centres, widths))
        if apart.any():
            exact.append(marks.exact_intervals(axes, x[apart], centres[apart], widths[apart]))
        marks.explain(marks.reference, exact[0])
    if np.isnan(means).any():
        marks.unconstrained(axes, x[np.isnan(means)])
    return own[0]


def _offset(panel: Panel, number: int) -> float:
    """Intervals at one index stand side by side."""
    count, series = len(panel.series), panel.series[number]
    return (
        0.0
        if series.joined
        else 0.5 * float(np.diff(series.positions).min()) * (number - (count - 1) / 2) / count
    )


def _moments(marginals: Marginals, rows: int | list[int]) -> tuple[Array, Array]:
    return marginals.means[rows], np.sqrt(np.maximum(marginals.variances[rows], 0))


def _telling(data: list[Datum]) -> list[Datum]:
    """Without those whose gain is so small that dividing by it throws them far out."""
    usual = float(np.median([abs(datum.gain) for datum in data])) if data else 0.0
    return [datum for datum in data if abs(datum.gain) * _OUTLYING >= usual]


def _limit(axes: Axes, panel: Panel, beliefs: Marginals, data: list[Datum]) -> None:
    """Let a diffuse first belief run off the panel, where it would flatten all the others."""
    values = [datum.value for datum in _telling(data)]
    trimmed = len(values) < len(data)
    for series in panel.series:
        means, deviations = _moments(beliefs, series.rows)
        # A forecast's band widens by degrees, so it leaves no such gap among the widest quarter.
        widths = np.sort(deviations[deviations > tolerances.EXACT_VALUE_SD * np.abs(means)])
        widths = widths[-(len(widths) // 4 + 1) :]
        if len(gaps := np.flatnonzero(widths[1:] > _OUTLYING * widths[:-1])):
            trimmed, means = True, np.where(deviations > widths[gaps[0]], np.nan, means)
        values += [*(means - BAND * deviations), *(means + BAND * deviations)]
    if trimmed and (margin := 0.08 * (np.nanmax(values) - np.nanmin(values))):
        axes.set_ylim(np.nanmin(values) - margin, np.nanmax(values) + margin)


def _density(mean: float, deviation: float, unit: float) -> tuple[Array, Array]:
    """Scaled so that a deviation of `unit` peaks at 1. A belief too narrow to draw is a stem."""
    if deviation <= 1e-13 * abs(mean):
        return np.array([mean, mean]), np.array([0.0, 1.0])
    z = np.linspace(-4, 4, 161)
    return mean + deviation * z, unit / deviation * np.exp(-z * z / 2)


def _summary(mean: float, deviation: float) -> str:
    if not deviation:
        return f"{mean:.12g}, with no uncertainty"
    return f"{rounded(mean, deviation)}, sd {rounded(deviation, deviation)}".replace("-", "−")
