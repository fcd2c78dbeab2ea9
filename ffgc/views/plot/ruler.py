"""The horizontal axis of a panel: indices, or the numbers, dates or names that label them."""

import datetime
import itertools
import re
from dataclasses import dataclass, field

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ffgc.arrays import Array
from ffgc.files import NUMBER
from ffgc.views.plot.style import legible, literal, name_axis

_MOST_NAMES, _MOST_ORDERED_NAMES, _LONGEST_NAME = 30, 8, 24
_CHARACTERS_ACROSS = 80  # Of tick labels side by side, in a panel as wide as the figure.


@dataclass
class Ruler:
    name: str = "index"
    ticks: dict[int, str] = field(default_factory=dict)  # Labels that stand in place of their indices.
    places: dict[int, float] = field(default_factory=dict)  # Where the indices stand, if not at themselves.
    dated: bool = False  # Whether the places are Matplotlib's dates.
    most_ticks: int = _MOST_NAMES

    def place(self, indices: Array) -> Array:
        return np.array([self.places[int(index)] for index in indices]) if self.places else indices

    def draw(self, axes: Axes) -> None:
        name_axis(axes.xaxis, self.name)
        share = axes.get_position().width
        if self.dated:
            locator = dates.AutoDateLocator(datetime.UTC, 3, 10 if share > 0.5 else 7)  # type: ignore[no-untyped-call]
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
    """From each index with its label. An `ordered` series is drawn to scale if its labels rise throughout."""
    labels = {index: label for index, label in sorted(labelled, key=lambda pair: pair[0]) if label}
    # Labels that follow another index are the same all along this one, or differ at one place.
    if len(set(labels.values())) < 2 or any(label and labels[index] != label for index, label in labelled):
        return Ruler()
    if ordered and all(index in labels for index, _ in labelled):
        dated = not all(map(NUMBER.fullmatch, labels.values()))
        places = _days(list(labels.values())) if dated else list(map(float, labels.values()))
        if places and all(a < b < 1e300 for a, b in itertools.pairwise(places)):
            return Ruler(column or "date" * dated, {}, dict(zip(labels, places, strict=True)), dated)
    return Ruler(column or "", labels, most_ticks=_MOST_ORDERED_NAMES if ordered else _MOST_NAMES)


def _days(labels: list[str]) -> list[float] | None:
    """ISO dates as Matplotlib's days, on the clock of the first. A month or a quarter is its first day."""
    moments = []
    for label in labels:
        if quarter := re.fullmatch(r"(\d{4})-?Q([1-4])", label):
            label = f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}"
        try:
            moments.append(
                datetime.datetime.fromisoformat(label + "-01" * bool(re.fullmatch(r"\d{4}-\d\d", label)))
            )
        except ValueError:
            return None
    if not all(10 < moment.year < 9900 for moment in moments):  # The margins must be dates too.
        return None
    if zone := moments[0].tzinfo:
        moments = [moment.astimezone(zone) for moment in moments]
    days: list[float] = dates.date2num([moment.replace(tzinfo=None) for moment in moments]).tolist()  # type: ignore[no-untyped-call]
    return days
