"""The neuron axis of a raster, which shows the values that the neurons stand for."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ffgc.arrays import Array


def neuron_rows(labels: Array) -> tuple[Array, Array]:
    """The middle of each neuron's row on an axis of values, and the edges between the rows.

    The labels rise. Each has the stretch up to half way to the next, and neurons that share one divide it.
    """
    values, firsts = np.unique(labels, return_index=True)
    pitch = np.diff(values) if len(values) > 1 else np.array([abs(values[0]) or 1.0])
    bounds = np.array([values[0] - pitch[0] / 2, *(values[1:] - pitch / 2), values[-1] + pitch[-1] / 2])
    edges = np.interp(np.arange(len(labels) + 1), [*firsts, len(labels)], bounds)
    return (edges[:-1] + edges[1:]) / 2, edges


def show_values(axes: Axes, edges: Array) -> None:
    """Each tick is written in full, since an offset in the corner of a small panel is easily missed."""
    rounding = 1e-9 * (edges[-1] - edges[0])

    def written(value: float, _: int) -> str:
        return f"{value if abs(value) > rounding else 0:.14g}".replace("-", "−")

    axes.set_ylim(edges[0], edges[-1])
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
    axes.yaxis.set_major_formatter(FuncFormatter(written))
