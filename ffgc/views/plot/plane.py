"""Finding beliefs about positions in a plane, and drawing them there with their ellipses."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from ffgc.arrays import Array
from ffgc.data.tables.table import COORDINATES
from ffgc.driver.answers import Answers
from ffgc.driver.rows import Marginals
from ffgc.ir.factors import Factor, Unrolled, as_matrix
from ffgc.ir.model import IR, STRIDE, live_ids
from ffgc.views.plot.observations import Datum, Observations
from ffgc.views.plot.panels import Marks
from ffgc.views.plot.series import Panel, Scalar, is_lognormal, scalars
from ffgc.views.plot.style import BAND, COLOURS, INK, MANY, legible, literal, name_axis

_FEWEST_POINTS, _MOST_NAMED, _MOST_ELLIPSES = 3, 25, 60
_OUTLYING = 10  # An ellipse this many times the usual size does not set the scale.
_SAME_UNITS = 20  # Axes whose ranges differ by less than this factor get one scale.
_LONGITUDE, _LATITUDE = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
_NEAR_POLE = 89.0
_GEOMETRY = frozenset(["atan2", "hypot", "sqrt"])
_SIZE = np.array([560, 310])  # About that of a map, in points.
_SIDES = [(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)]  # Where a name may stand.


@dataclass
class Plane:
    names: tuple[str, str]  # Of the axes.
    rows: list[tuple[int, int]]  # The two coordinates of each point.
    joined: bool  # Whether the points are a track.
    data: dict[str, list[tuple[float, float]]]
    words: list[set[str]]  # In the names that each coordinate goes by.

    @property
    def in_degrees(self) -> bool:
        return bool(self.words[0] & _LONGITUDE and self.words[1] & _LATITUDE)

    @property
    def in_one_unit(self) -> bool:
        """Whether the names are those of a pair of coordinates, and say nothing else that differs."""
        return any(self.words[0] ^ self.words[1] == set(pair) for pair in COORDINATES)


def find_plane(answers: Answers, data: Observations, panels: list[Panel]) -> Plane | None:
    """The last set of answers that are positions. Of filtered and smoothed ones, that is the smoothed."""
    model, about = answers.plan.model.unrolled, scalars(answers)
    tracked = {row for panel in panels for series in panel.series if series.joined for row in series.rows}
    vectors: dict[str, dict[str, list[int]]] = {}
    for row, query in enumerate(answers.queries):
        if model.variables[query.variable].length > 1 and query.component is None:
            stem, indexed, _ = query.label.partition("[")
            vectors.setdefault(stem * bool(indexed), {}).setdefault(query.label, []).append(row)
    found, sighted = [], _sighted(answers.plan.model.ir)
    for stem, family in vectors.items():
        points = list(family.values())
        if len(points) < _FEWEST_POINTS or len(set(map(len, points))) > 1:
            continue
        pair = sorted({about[row][1] for rows in points for row in rows if data.of(row)})
        pair = pair or sorted({about[row][1] for rows in points for row in rows if about[row] in sighted})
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
        gaussian = not any(is_lognormal(answers, row) for row in rows[0])
        if gaussian and np.isfinite(answers.beliefs.means[rows]).all(axis=1).sum() >= _FEWEST_POINTS:
            sides = list(zip(*rows, strict=True))
            names = [data.column_of(side) or name for side, name in zip(sides, axis_names, strict=True)]
            words = [_words(name, side, data) for name, side in zip(names, sides, strict=True)]
            if words[0] & _LATITUDE and words[1] & _LONGITUDE and not words[0] & _LONGITUDE:  # North is up.
                names, words, rows = names[::-1], words[::-1], [(up, across) for across, up in rows]
            return Plane((names[0], names[1]), rows, rows[0][0] in tracked, _readings(rows, data), words)
    return None


def _sighted(model: IR) -> set[Scalar]:
    """The scalars that are observed through a range or a bearing."""
    return {
        divmod(scalar, STRIDE)
        for block in model.blocks
        if block.observed and block.curve and _GEOMETRY.intersection(block.curve.function.formula.functions)
        for term in block.curve.arguments
        for scalar in live_ids(term, model.free).ravel().tolist()
    }


def _words(name: str, rows: tuple[int, ...], data: Observations) -> set[str]:
    """Those of an axis's name, and of the single column that observes it."""
    datum = next((datum for row in rows for datum in data.of(row)), None)
    header = datum.name.removeprefix("data") if datum and "," not in datum.name else ""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{name} {header}").casefold()))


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
    latitude, aspect = abs(axes.dataLim.intervaly.mean()), None
    if plane.in_degrees and latitude <= 90:  # A degree of longitude is shorter by the latitude's cosine.
        aspect = 1 / math.cos(math.radians(min(latitude, _NEAR_POLE)))
    elif plane.in_one_unit or max(width, height) <= _SAME_UNITS * min(width, height):
        aspect = 1.0
    if aspect:
        axes.set_aspect(aspect, adjustable="datalim")
    axes.ticklabel_format(useOffset=not plane.in_degrees)
    _name_points(axes, plane, answers, means, aspect)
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
        and not any(
            _bends(factor) for factor in model.factors if not variables.isdisjoint(factor.variables())
        )
        and all(np.allclose(gain @ gain.T, np.eye(len(gain)) * (gain[0] @ gain[0])) for gain, _ in gains)
        and any(len(gain) == 2 for gain, _ in gains)
    )


def _bends(factor: Factor) -> bool:
    """Whether it passes its variables through a function or a link."""
    return bool(factor.function or (factor.likelihood and "mean" not in factor.likelihood.parameters))


def _readings(rows: list[tuple[int, int]], data: Observations) -> dict[str, list[tuple[float, float]]]:
    """Only a reading of both coordinates has a place in the plane."""
    found: dict[str, list[tuple[float, float]]] = {}
    for across, up in dict.fromkeys(pair for x, y in rows for pair in _pairs(data, x, y)):
        if across.wild or up.wild:  # It would shrink the map to a point. The panels below mark it.
            continue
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
            pair = answers.rows.components[rows]
            covariance = marginals.covariances[query.label][np.ix_(pair, pair)]
        variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
        radii = BAND * np.sqrt(np.maximum(variances, 0))
        outlines.append(means[point] + circle * radii @ directions.T)
    return means, np.array(outlines)


def _name_points(axes: Axes, plane: Plane, answers: Answers, means: Array, aspect: float | None) -> None:
    """The two ends of a track, or each of a few points. A name stands on the side where it hides least."""
    scale = _SIZE / np.maximum(axes.viewLim.size, 1e-300)  # Points on the page for each unit of the data.
    if aspect:
        scale = min(scale[0], scale[1] / aspect) * np.array([1, aspect])
    centre = axes.viewLim.get_points().mean(axis=0)
    between = (means[1:] + means[:-1]) / 2 if plane.joined else means[:0]
    marked = (np.concatenate([means, between, *map(np.array, plane.data.values())]) - centre) * scale
    known = np.flatnonzero(np.isfinite(means).all(axis=1)).tolist()
    for point in [known[0], known[-1]] if plane.joined else known * (len(known) <= _MOST_NAMED):
        row = plane.rows[point][0]
        name = legible(answers.row_labels[row] or answers.queries[row].label)
        half = np.array([2.8 * len(name), 5])
        shifts = np.array(_SIDES) * (half + 6)
        middles = (means[point] - centre) * scale + shifts
        hidden = (np.abs(marked - middles[:, None]) < half + 4).all(axis=2).sum(axis=1)
        best = (hidden + 2.5 * (np.abs(middles) + half > _SIZE / 2).any(axis=1)).argmin()
        style: dict[str, Any] = literal(name) | {
            "ha": "center",
            "va": "center",
            "size": 9,
            "color": INK,
            "zorder": 6,
        }
        style["path_effects"] = [withStroke(linewidth=2.5, foreground="white", alpha=0.8)]
        axes.annotate(name, means[point], shifts[best], textcoords="offset points", **style)
