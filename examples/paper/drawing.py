"""What the figures share."""

import numpy as np
from matplotlib.axes import Axes

from examples.paper.trials import Array, Normal
from ffgc.spiking import Raster, Train
from ffgc.views.plot.style import COLOURS

PRESET_COLOURS = {"paper": COLOURS[1], "tuned": COLOURS[0]}


def bell(values: Array, message: Normal, heat: float = 1.0) -> Array:
    """The message's density, with a peak of 1."""
    return np.exp(-0.5 * ((values - message.mean) / heat) ** 2 / message.variance)


def rates(raster: Raster, train: Train) -> tuple[Array, Array]:
    """The distinct labels, and the mean firing rate of each one's neurons, in Hz."""
    labels, site = np.unique(train.labels, return_inverse=True)
    return labels, np.bincount(site, train.counts) / np.bincount(site) / (raster.end - raster.start)


def bars(axes: Axes, labels: Array, heights: Array, colour: str, name: str | None = None) -> None:
    width = abs(labels[1] - labels[0]) * (0.88 if len(labels) <= 40 else 1)
    axes.bar(labels, heights, width, color=colour, alpha=0.5, linewidth=0, label=name)


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10)
