"""Finding beliefs about positions in a plane, and drawing them there with their ellipses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from ffgc.arrays import Array
from ffgc.data.table import COORDINATES
from ffgc.driver.answers import Answers, Marginals
from ffgc.ir.factors import Unrolled, as_matrix
from ffgc.views.plot.observations import Datum, Observations
from ffgc.views.plot.panels import Marks
from ffgc.views.plot.series import Panel, scalars
from ffgc.views.plot.style import BAND, COLOURS, GREY, INK, MANY, legible, literal, name_axis

_FEWEST_POINTS, _MOST_NAMED, _MOST_ELLIPSES = 3, 25, 60
_OUTLYING = 10  # An ellipse this many times the usual size does not set the scale.
_SAME_UNITS = 20  # Axes whose ranges differ by less than this factor get one scale.


@dataclass
class Plane:
    names: tuple[str, str]  # Of the axes.
    rows: list[tuple[int, int]]  # The two coordinates of each point.
    joined: bool  # Whether the points are a track.
    data: dict[str, list[tuple[float, float]]]


def find_plane(answers: Answers, data: Observations, panels: list[Panel]) -> Plane | None:
    """The last set of answers that are positions. Of filtered and smoothed ones, that is the smoothed."""
    model, about = answers.plan.model.unrolled, scalars(answers)
    tracked = {row for panel in panels for series in panel.series if series.joined for row in series.rows}
    vectors: dict[str, dict[str, list[int]]] = {}
    for row, query in enumerate(answers.queries):
        if model.variables[query.variable].length > 1 and query.component is None:
            stem, indexed, _ = query.label.partition("[")
            vectors.setdefault(stem * bool(indexed), {}).setdefault(query.label, []).append(row)
    found = []
    for stem, family in vectors.items():
        points = list(family.values())
        if len(points) < _FEWEST_POINTS or len(set(map(len, points))) > 1:
            continue
        pair = sorted({about[row][1] for rows in points for row in rows if data.of(row)})
        if len(pair) != 2 and len(points[0]) == 2 and _alike(model, {about[rows[0]][0] for rows in points}):
            pair = [0, 1]
        if len(pair) == 2:
            x_name, y_name = (f"{stem}[·][{k}]" if stem else f"component {k}" for k in pair)
            found.append(((x_name, y_name), [(rows[pair[0]], rows[pair[1]]) for rows in points]))
    # Two separate chains are coordinates too, if their names say so.
    chains = {panel.title.casefold(): panel for panel in panels if panel.series[-1].joined}
    for first, second in ((chains[a], chains[b]) for a, b in COORDINATES if a in chains and b in chains):
        across, up = first.series[-1], second.series[-1]
        observed = all(any(map(data.of, series.rows)) for series in (across, up))
        if observed and np.array_equal(across.positions, up.positions):
            found.append(((first.title, second.title), list(zip(across.rows, up.rows, strict=True))))
    # Positions that were observed go before others, such as their velocities.
    found.sort(key=lambda plane: bool(_readings(plane[1], data)))
    for axis_names, rows in reversed(found):
        if np.isfinite(answers.beliefs.means[rows]).all(axis=1).sum() >= _FEWEST_POINTS:
            across_name, up_name = (data.column_of(side) for side in zip(*rows, strict=True))
            labels = across_name or axis_names[0], up_name or axis_names[1]
            return Plane(labels, rows, rows[0][0] in tracked, _readings(rows, data))
    return None


def draw_plane(axes: Axes, plane: Plane, answers: Answers, marks: Marks) -> None:
    means, outlines = _ellipses(answers, answers.beliefs, plane)
    colour, many = COLOURS[0], len(means) > MANY
    style: dict[str, Any] = marks.line if plane.joined else {"ls": "none", "marker": "o", "ms": 4}
    (line,) = axes.plot(*means.T, color=colour, zorder=3, rasterized=many, **style)
    area = PolyCollection(list(outlines), facecolors=colour, edgecolors=colour, alpha=0.2, lw=0.6, zorder=2)
    axes.add_collection(area, autolim=False)
    ring = Line2D([], [], marker="o", ms=11, color=colour, alpha=0.25, ls="none")
    marks.explain(f"{marks.own}, {BAND} sd ellipse", (ring, line))
    if answers.exact is not None:
        centres, exact = _ellipses(answers, answers.exact, plane)
        style = {"lw": 0.9, "ls": "--"} if plane.joined else {"ls": "none", "marker": "+", "mew": 0.9}
        marks.explain(
            marks.reference, axes.plot(*centres.T, color=INK, zorder=4, rasterized=many, **style)[0]
        )
        dotted = PolyCollection(list(exact), facecolors="none", edgecolors=INK, lw=0.5, ls=":", zorder=4)
        axes.add_collection(dotted, autolim=False)
    for name, points in plane.data.items():
        x, y = np.array(points).T
        marks.data(axes, name, x, y)
    sizes = np.ptp(outlines, axis=1).max(axis=1)
    usual = outlines[sizes <= max(_OUTLYING * np.median(sizes), np.nanmax(means) - np.nanmin(means))]
    axes.update_datalim(usual.reshape(-1, 2))
    axes.autoscale_view()
    width, height = axes.dataLim.size
    if max(width, height) <= _SAME_UNITS * min(width, height):
        axes.set_aspect("equal", adjustable="datalim")
    _name_points(axes, plane, answers, means)
    name_axis(axes.xaxis, plane.names[0])
    name_axis(axes.yaxis, plane.names[1])


def _alike(model: Unrolled, variables: set[int]) -> bool:
    """Whether factors tie these 2-vectors together, and only ever shift, turn or scale them."""
    gains = [
        (as_matrix(gain, factor.size), len(factor.variables()) > 1)
        for factor in model.factors
        for variable, gain in factor.terms
        if variable in variables
    ]
    return (
        any(tie for _, tie in gains)
        and all(np.allclose(gain @ gain.T, np.eye(len(gain)) * (gain[0] @ gain[0])) for gain, _ in gains)
        and any(len(gain) == 2 for gain, _ in gains)
    )


def _readings(rows: list[tuple[int, int]], data: Observations) -> dict[str, list[tuple[float, float]]]:
    """Only a reading of both coordinates has a place in the plane."""
    found: dict[str, list[tuple[float, float]]] = {}
    for across, up in dict.fromkeys(pair for x, y in rows for pair in _pairs(data, x, y)):
        name = across.name if across.name == up.name else f"{across.name}, {up.name.removeprefix('data: ')}"
        found.setdefault(name, []).append((across.value, up.value))
    return found


def _pairs(data: Observations, first: int, second: int) -> list[tuple[Datum, Datum]]:
    across, up = data.of(first), data.of(second)
    by_factor = {datum.factor: datum for datum in up}
    together = [(datum, by_factor[datum.factor]) for datum in across if datum.factor in by_factor]
    return together or list(zip(across, up, strict=True) if len(across) == len(up) else ())


def _ellipses(answers: Answers, marginals: Marginals, plane: Plane) -> tuple[Array, Array]:
    """Every mean, and the outlines of so many ellipses as can be told apart."""
    means = marginals.means[plane.rows]
    known = np.flatnonzero(np.isfinite(answers.beliefs.means[plane.rows]).all(axis=1))
    count = min(len(known), _MOST_ELLIPSES if plane.joined else MANY)
    angles = np.linspace(0, 2 * np.pi, 49)
    circle, outlines = np.column_stack([np.cos(angles), np.sin(angles)]), []
    for point in known[np.linspace(0, len(known) - 1, count).round().astype(int)]:
        rows = list(plane.rows[point])
        query = answers.queries[rows[0]]
        covariance = np.diag(marginals.variances[rows])
        if query.label in marginals.covariances:
            pair = [int(answers.labels[row].rpartition("[")[2][:-1]) for row in rows]
            covariance = marginals.covariances[query.label][np.ix_(pair, pair)]
        variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
        radii = BAND * np.sqrt(np.maximum(variances, 0))
        outlines.append(means[point] + circle * radii @ directions.T)
    return means, np.array(outlines)


def _name_points(axes: Axes, plane: Plane, answers: Answers, means: Array) -> None:
    """The two ends of a track, or each of a few points."""
    known = np.flatnonzero(np.isfinite(means).all(axis=1)).tolist()
    for point in [known[0], known[-1]] if plane.joined else known * (len(known) <= _MOST_NAMED):
        row = plane.rows[point][0]
        name = legible(answers.row_labels[row] or answers.queries[row].label)
        axes.annotate(
            name, means[point], (6, 6), textcoords="offset points", size=9, color=GREY, **literal(name)
        )
