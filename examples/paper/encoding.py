"""A standard normal message as spikes, in both population codes."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

import ffgc
from examples.paper.drawing import PRESET_COLOURS, bars, bell, rates, title
from examples.paper.trials import PRESETS, Array, Normal
from ffgc.spiking import Raster, Train
from ffgc.views.plot.spikes import neuron_rows
from ffgc.views.plot.style import INK, new_figure, tidy

NEURONS = 30
MESSAGE = Normal(0, 1)


@dataclass
class Encoding:
    raster: Raster
    train: Train

    @property
    def decoded(self) -> Normal:
        return _moments(self.train.labels, self.train.counts.astype(float))

    @property
    def noiseless(self) -> Normal:
        """What the same labels would give if each neuron's rate were known exactly."""
        return _moments(self.train.labels, bell(self.train.labels, MESSAGE))


def _moments(labels: Array, weights: Array) -> Normal:
    mean = float(np.average(labels, weights=weights))
    return Normal(mean, float(np.average((labels - mean) ** 2, weights=weights)))


def run() -> dict[str, Encoding]:
    # A message spikes only where it meets another. Meeting its like leaves it a grid of its own.
    model = ffgc.parse(2 * f"x ~ N({MESSAGE.mean}, {MESSAGE.variance})\n")
    found = {}
    for preset in PRESETS:
        compiled = ffgc.compile(model, preset=preset, kernel="folded", neurons=NEURONS, target="numpy")
        (raster,) = compiled.run(record=True).spikes.values()
        found[preset] = Encoding(raster, raster.populations["first input"])
    return found


def plot(codes: dict[str, Encoding]) -> Figure:
    figure = new_figure(4.6)
    grid = figure.subplots(2, 2, sharey="row")
    values, top = np.linspace(-4.5, 4.5, 300), ffgc.Options().rate
    for (above, below), (preset, code) in zip(grid.T, codes.items(), strict=True):
        colour, train = PRESET_COLOURS[preset], code.train
        bars(above, *rates(code.raster, train), colour)
        above.plot(values, top * bell(values, MESSAGE), color=INK, lw=1, label="encoded")
        above.plot(values, top * bell(values, code.decoded), "--", color=colour, lw=1.4, label="decoded")
        above.set(xlabel="label", xlim=(values[0], values[-1]))
        above.legend(frameon=False, fontsize=9, loc="upper right")
        title(above, preset)
        rows = neuron_rows(train.labels)[0][train.neurons]
        below.plot(train.times - code.raster.start, rows, "|", color=colour, ms=2.4, mew=1.2)
        below.set(xlabel="time (s)", ylim=(values[0], values[-1]))
        tidy(above)
        tidy(below)
    grid[0, 0].set_ylabel("firing rate (Hz)")
    grid[1, 0].set_ylabel("neuron's label")
    figure.align_ylabels()
    return figure
