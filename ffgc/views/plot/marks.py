"""The marks that panels are made of, and the legend that explains those in use."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from ffgc.arrays import Array
from ffgc.views.plot.style import BAND, COLOURS, GREY, INK, MANY, legible, literal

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
        self._handles: dict[str, Handle] = {}
        self._data_names: list[str] = []

    def explain(self, label: str, handle: Handle) -> None:
        self._handles.setdefault(label, handle)

    def band(self, axes: Axes, x: Array, means: Array, deviations: Array | None, colour: str) -> Handle:
        many = len(x) > MANY
        style: dict[str, Any] = self.line | ({"lw": 0.8} if many else {})
        (line,) = axes.plot(x, means, color=colour, zorder=3, rasterized=many, **style)
        if deviations is None:
            return line
        low, high = means - BAND * deviations, means + BAND * deviations
        area = axes.fill_between(x, low, high, color=colour, alpha=0.2, lw=0, zorder=2, rasterized=many)
        return area, line

    def exact_band(self, axes: Axes, x: Array, means: Array, deviations: Array | None) -> Handle:
        many = len(x) > MANY  # Dashes on so long a line would merge, and take long to draw.
        (line,) = axes.plot(
            x, means, color=INK, lw=0.2 if many else 0.9, ls="-" if many else "--", zorder=4, rasterized=many
        )
        for side in () if deviations is None else (-BAND * deviations, BAND * deviations):
            axes.plot(
                x, means + side, color=INK, lw=0.1 if many else 0.7, ls="-" if many else ":", rasterized=many
            )
        return line

    def intervals(self, axes: Axes, x: Array, means: Array, deviations: Array, colour: str) -> Handle:
        scale = min(1.0, max(0.25, 30 / len(x)))
        low, high = means - BAND * deviations, means + BAND * deviations
        bars = axes.vlines(x, low, high, color=colour, alpha=0.35, lw=8 * scale, rasterized=len(x) > MANY)
        (dots,) = axes.plot(x, means, "o", color=colour, ms=max(2, 5.5 * scale), mew=0, zorder=3)
        return bars, dots

    def exact_intervals(self, axes: Axes, x: Array, means: Array, deviations: Array) -> Handle:
        size = 11 * min(1.0, max(0.25, 30 / len(x)))
        levels = np.concatenate([means + side * deviations for side in (-BAND, 0, BAND)])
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
            as_written(legend)
            size = legend.get_window_extent()
            if size.width <= 0.98 * figure.bbox.width or rows == len(labels):
                figure.set_figheight(figure.get_figheight() + size.height / figure.dpi)
                return
            legend.remove()


def as_written(legend: Legend) -> None:
    for text in legend.get_texts():
        text.set(**literal(text.get_text()))
