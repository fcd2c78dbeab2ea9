"""Sorting a run's answers into what each panel draws, and choosing each panel's horizontal axis."""

import datetime
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import networkx as nx
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ffgc.arrays import Array, Index, Ints, Mask
from ffgc.data.time.calendar import are_business_days
from ffgc.driver.answers import Answers
from ffgc.driver.rows import Marginals
from ffgc.files import NUMBER
from ffgc.ir.factors import Unrolled
from ffgc.views.plot.style import BAND, legible, literal, name_axis
from ffgc.views.plot.weekdays import WeekdayLocator, skip_weekends
from ffgc.views.table import label_column

_MOST_NAMES, _MOST_ORDERED_NAMES, _LONGEST_NAME = 30, 8, 24
_CHARACTERS_ACROSS = 80  # Of tick labels side by side, in a panel as wide as the figure.


@dataclass
class Ruler:
    """A horizontal axis: indices, or the numbers, dates or names that label them."""

    name: str = "index"
    ticks: dict[int, str] = field(default_factory=dict)  # Labels that stand in place of their indices.
    places: dict[int, float] = field(default_factory=dict)  # Where the indices stand, if not at themselves.
    dated: bool = False  # Whether the places are Matplotlib's dates.
    most_ticks: int = _MOST_NAMES

    def place(self, indices: Array) -> Array:
        return np.array([self.places[int(index)] for index in indices]) if self.places else indices

    def draw(self, axes: Axes, side_by_side: bool = False) -> None:
        """Marks that stand `side_by_side` need room before a Monday, so their axis keeps its weekends."""
        name_axis(axes.xaxis, self.name)
        share = axes.get_position().width
        if self.dated:
            moments = dates.num2date(list(self.places.values()), datetime.UTC)  # type: ignore[no-untyped-call]
            if weekdays := not side_by_side and are_business_days(moments):
                skip_weekends(axes)
            kind = WeekdayLocator if weekdays else dates.AutoDateLocator
            locator = kind(datetime.UTC, 3, 10 if share > 0.5 else 7)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, datetime.UTC))  # type: ignore[no-untyped-call]
        elif self.ticks:
            most = self.most_ticks if share > 0.5 else self.most_ticks // 2
            indices = sorted(self.ticks)[:: -(-len(self.ticks) // most)]
            names = [legible(self.ticks[index], _LONGEST_NAME) for index in indices]
            style = literal(*names)
            if len(names) * (max(map(len, names)) + 2) > _CHARACTERS_ACROSS * share:
                style |= {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
            axes.set_xticks(indices, names, **style)
        else:
            whole = all(place.is_integer() for place in self.places.values())
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
            axes.ticklabel_format(axis="x", useOffset=False)


def choose_ruler(labelled: list[tuple[int, str | None]], column: str | None, ordered: bool) -> Ruler:
    """From each index with its label. An `ordered` series is drawn to scale if its labels never fall."""
    labels = {index: label for index, label in sorted(labelled, key=lambda pair: pair[0]) if label}
    # Labels that follow another index are the same all along this one, or differ at one place.
    if len(set(labels.values())) < 2 or any(label and labels[index] != label for index, label in labelled):
        return Ruler()
    if ordered and all(index in labels for index, _ in labelled):
        dated = not all(map(NUMBER.fullmatch, labels.values()))
        places = _days(list(labels.values())) if dated else list(map(float, labels.values()))
        if places and max(map(abs, places)) < 1e300 and (np.diff(places) >= 0).all():
            return Ruler(column or "date" * dated, {}, dict(zip(labels, places, strict=True)), dated)
    return Ruler(column or "", labels, most_ticks=_MOST_ORDERED_NAMES if ordered else _MOST_NAMES)


def _days(labels: list[str]) -> list[float] | None:
    """ISO dates as Matplotlib's days, on the clock of the first. A month or a quarter is its first day."""
    moments = []
    for label in labels:
        if quarter := re.fullmatch(r"(\d{4})-?Q([1-4])", label):
            label = f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}-01"
        elif re.fullmatch(r"\d{4}-\d\d", label):
            label += "-01"
        try:
            moments.append(datetime.datetime.fromisoformat(label))
        except ValueError:
            return None
    if not all(10 < moment.year < 9900 for moment in moments):  # The margins must be dates too.
        return None
    if zone := moments[0].tzinfo:
        moments = [moment.astimezone(zone) for moment in moments]
    days: list[float] = dates.date2num([moment.replace(tzinfo=None) for moment in moments]).tolist()  # type: ignore[no-untyped-call]
    return _through_repeated_hours(np.array(days))


def _through_repeated_hours(days: Array) -> list[float]:
    """Where clocks go back, the rows of both hours are spread over the one that the axis has for them."""
    back = np.flatnonzero(np.diff(days) < 0)
    if len(back) and (np.diff(days) > -1 / 24).all() and (np.diff(days[back]) > 1).all():
        settled = (days == np.maximum.accumulate(days)) & (days == np.minimum.accumulate(days[::-1])[::-1])
        if settled[0] and settled[-1]:
            days = np.interp(np.arange(len(days)), np.flatnonzero(settled), days[settled])
    return list(map(float, days))


Scalar = tuple[int, int]  # A variable and one of its components.
_SHORTEST = 4  # Fewer answers under one name are drawn one by one, each on a scale of its own.
_MOST_INTERVALS, _MOST_SCALES = 400, 15
_VISIBLE = 0.002  # The least standard deviation that shows, as a fraction of a panel's height.
_SIDE_BY_SIDE = 40  # So few beliefs are clearer as intervals than as bands that overlap.


@dataclass
class Series:
    """Answers that differ in one index."""

    name: str
    rows: list[int]
    positions: Array
    joined: bool  # Whether a line through them means something.


@dataclass
class Panel:
    title: str
    series: list[Series]
    ruler: Ruler = field(default_factory=Ruler)

    @property
    def end(self) -> float:
        return float(max(series.positions[-1] for series in self.series))


class Band(NamedTuple):
    """Means, and the ends of the interval that is drawn about each."""

    means: Array
    low: Array
    high: Array

    @classmethod
    def about(cls, means: Array, deviations: Array) -> "Band":
        return cls(means, means - BAND * deviations, means + BAND * deviations)

    @classmethod
    def of(cls, marginals: Marginals, rows: list[int]) -> "Band":
        """A lognormal's interval is exp of its logarithm's, so it is as probable and never below 0."""
        means, gaussian = marginals.means[rows], marginals.gaussian or marginals
        _, *ends = cls.about(gaussian.means[rows], np.sqrt(np.maximum(gaussian.variances[rows], 0)))
        for end in ends if marginals.lognormal is not None else ():
            end[np.isnan(means)] = np.nan
            np.exp(end, out=end, where=np.asarray(marginals.lognormal)[rows])
        return cls(means, *ends)

    def only(self, chosen: Mask | Ints) -> "Band":
        return Band(*(part[chosen] for part in self))


def is_lognormal(answers: Answers, row: int) -> bool:
    """Whether the answer is exp of its variable."""
    return answers.beliefs.lognormal is not None and bool(answers.beliefs.lognormal[row])


def scalars(answers: Answers) -> list[Scalar]:
    """What each row is a belief in."""
    pairs = zip(answers.queries, answers.rows.components.tolist(), strict=True)
    return [(query.variable, component) for query, component in pairs]


def arrange(answers: Answers) -> tuple[list[Panel], list[int]]:
    """The panels of indexed answers, and the rows that stand alone."""
    model = answers.plan.model.unrolled
    about, in_chains = scalars(answers), chains(model)
    families: dict[tuple[str, int], dict[int, Index]] = {}
    for row, label in enumerate(answers.labels):
        index = _indices(label)
        families.setdefault((label.partition("[")[0], len(index)), {})[row] = index
    panels: dict[tuple[str, bool], Panel] = {}
    alone: list[int] = []
    for (name, _), family in families.items():
        first = next(iter(family))
        variable = model.variables[about[first][0]]
        by_component = bool(variable.length) and answers.queries[first].component is None
        axis = _axis(list(family.values()), by_component)
        for fixed, rows in _lines(family, axis).items():
            # Even two named groups are there to be compared, on one scale.
            if len(rows) < _SHORTEST and len({answers.row_labels[row] for row in rows} - {None}) < 2:
                alone += rows
                continue
            positions = np.array([family[row][axis] for row in rows], dtype=float)
            sources = [model.variables[about[row][0]] for row in rows]
            repeated = len({about[row] for row in rows}) == 1
            ordered = repeated or (sources[0].name in in_chains and sources[0] is not sources[1])
            joined = (ordered and np.ptp(np.diff(positions)) == 0) or len(rows) > _MOST_INTERVALS
            if not joined and need_own_scales(answers, rows):
                alone += rows
                continue
            # Filtered and smoothed beliefs in the same variables, under the same indices, share a panel.
            shared = all(
                source.name == variable.name
                and family[row] == source.index + (about[row][1],) * bool(source.length)
                for source, row in zip(sources, rows, strict=True)
            )
            title = _title(variable.name if shared else name, fixed, axis)
            lognormal = is_lognormal(answers, first)
            panel = panels.setdefault((title, lognormal), Panel(title, []))
            panel.series.append(Series(name, rows, positions, bool(joined)))
            as_one = len(panel.series) > 1 and not lognormal
            panel.title = title if as_one else _title(panel.series[0].name, fixed, axis)
    for panel in panels.values():
        _measure(panel, answers)
        if len(panel.series) > 1 and sum(len(series.rows) for series in panel.series) <= _SIDE_BY_SIDE:
            for series in panel.series:
                series.joined = False
    return list(panels.values()), sorted(alone)


def need_own_scales(answers: Answers, rows: list[int]) -> bool:
    """Whether these are few beliefs, most of which would shrink to a point on a common scale."""
    means, variances = answers.beliefs.means[rows], answers.beliefs.variances[rows]
    if len(rows) > _MOST_SCALES or not (variances > 0).any():
        return False
    return bool(np.sqrt(np.median(variances[variances > 0])) < _VISIBLE * np.ptp(means[~np.isnan(means)]))


def by_name(answers: Answers, rows: list[int]) -> Panel:
    """One panel for answers that have no index in common."""
    series = Series("", rows, np.arange(len(rows), dtype=float), False)
    return Panel("", [series], Ruler("", {place: row_name(answers, row) for place, row in enumerate(rows)}))


def row_name(answers: Answers, row: int) -> str:
    label = answers.row_labels[row]
    return f"{answers.labels[row]} ({label})" if label else answers.labels[row]


def _measure(panel: Panel, answers: Answers) -> None:
    """Put a panel's series along the years, dates or names that label them."""
    rows = [row for series in panel.series for row in series.rows]
    labels, column = [answers.row_labels[row] for row in rows], label_column(answers, rows)
    if "·" in panel.title and (shared := _shared_part(labels)):
        panel.title += f" ({shared})"
        first = all(label.startswith(shared) for label in labels if label)
        labels = [
            label and (label[len(shared) + 2 :] if first else label[: -len(shared) - 2]) for label in labels
        ]
        column = column and column.split(", ")[-1 if first else 0]
    indices = np.concatenate([series.positions for series in panel.series]).astype(int).tolist()
    ordered = all(series.joined for series in panel.series)
    panel.ruler = choose_ruler(list(zip(indices, labels, strict=True)), column, ordered)
    for series in panel.series:
        series.positions = panel.ruler.place(series.positions)


def _shared_part(labels: list[str | None]) -> str | None:
    """Two indices give labels such as "Chad, 2001". Along one of them, the other's part stays the same."""
    given = [label for label in labels if label]
    starts = {label.rsplit(", ", 1)[0] for label in given}
    ends = {label.split(", ", 1)[-1] for label in given}
    return next((parts.pop() for parts in (starts, ends) if len(parts) == 1), None)


def _indices(label: str) -> Index:
    return tuple(map(int, re.findall(r"\[(-?\d+)\]", label)))


def _axis(indices: list[Index], by_component: bool) -> int:
    """The index with the most values; a vector's components only if no other index has enough."""
    counts = [len(set(column)) for column in zip(*indices, strict=True)]
    if by_component and max(counts[:-1], default=0) >= _SHORTEST:
        counts.pop()
    return counts.index(max(counts)) if counts else 0


def _lines(family: dict[int, Index], axis: int) -> dict[Index, list[int]]:
    """The rows in order along `axis`, for each value of the other indices."""
    lines: dict[Index, list[int]] = {}
    for row, index in sorted(family.items(), key=lambda entry: entry[1]):
        lines.setdefault(index[:axis] + index[axis + 1 :], []).append(row)
    return lines


def _title(name: str, fixed: Index, axis: int) -> str:
    return name + "".join(f"[{k}]" for k in (*fixed[:axis], "·", *fixed[axis:])) * bool(fixed)


def chains(model: Unrolled) -> set[str]:
    """The names of chains: variables that follow from others of the same name, or from such a chain.

    A name that enters a chain step by step, as season[t] enters signal[t], counts as one too.
    """
    names = [variable.name for variable in model.variables]
    ties = [(cause, f.target) for f in model.factors if f.target >= 0 for cause in f.variables()[1:]]
    graph = nx.DiGraph(list({(names[cause], names[effect]) for cause, effect in ties}))
    cyclic = set(nx.nodes_with_selfloops(graph))
    cyclic.update(*(part for part in nx.strongly_connected_components(graph) if len(part) > 1))
    found = {name for layer in nx.bfs_layers(graph, list(cyclic)) for name in layer}
    return found | {
        names[cause]
        for cause, effect in ties
        if names[effect] in found and model.variables[cause].index == model.variables[effect].index
    }
