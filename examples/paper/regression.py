"""Bayesian linear regression: in closed form, by message passing and by spikes."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

import ffgc
from examples.paper.drawing import PRESET_COLOURS, title
from examples.paper.trials import PRESETS, ROOT, Array, Normal, Trials, run_exactly, run_presets
from ffgc.views.plot.style import BAND, COLOURS, GREY, INK, new_figure, tidy

# The constants of models/regression.ffg, for a closed form that owes nothing to the compiler.
PRIOR_PRECISIONS, NOISE_VARIANCE = (1, 3), 0.5
WEIGHTS, SCHEDULES = ("w[0]", "w[1]"), ("sweep", "tree")


@dataclass
class Fits:
    x: Array
    y: Array
    closed_form: dict[str, Normal]
    exact: dict[str, ffgc.Result]  # By schedule.
    spiking: dict[str, dict[str, Trials]]  # By schedule, then preset.


def run(seeds: int) -> Fits:
    model = ffgc.load(ROOT / "models" / "regression.ffg")
    x, y = (np.asarray(model.data[name]) for name in "xy")
    exact = {schedule: run_exactly(model, schedule) for schedule in SCHEDULES}
    spiking = {schedule: run_presets(model, seeds, schedule) for schedule in SCHEDULES}
    return Fits(x, y, _closed_form(x, y), exact, spiking)


def _closed_form(x: Array, y: Array) -> dict[str, Normal]:
    design = np.column_stack([np.ones_like(x), x])
    covariance = np.linalg.inv(np.diag(PRIOR_PRECISIONS) + design.T @ design / NOISE_VARIANCE)
    mean = covariance @ design.T @ y / NOISE_VARIANCE
    return {label: Normal(mean[k], covariance[k, k]) for k, label in enumerate(WEIGHTS)}


def plot(fits: Fits) -> Figure:
    figure = new_figure(5.4)
    grid = figure.subplots(len(SCHEDULES), 1 + len(PRESETS), sharex=True, sharey=True)
    x = np.linspace(np.floor(fits.x.min()), np.ceil(fits.x.max()), 50)
    closed_form, _, _ = _line(x, fits.closed_form)
    for row, schedule in zip(grid, SCHEDULES, strict=True):
        mean, low, high = _line(x, fits.exact[schedule])
        row[0].plot(x, mean, color=GREY, lw=1.4, label="floating point")
        title(row[0], f"{schedule}, floating point")
        row[0].set_ylabel("y")
        for axes, (preset, trials) in zip(row[1:], fits.spiking[schedule].items(), strict=True):
            for result in trials.results:
                middle, *edges = _line(x, result)
                axes.plot(x, middle, color=PRESET_COLOURS[preset], lw=1)
                axes.plot(x, np.transpose(edges), color=PRESET_COLOURS[preset], lw=0.5, alpha=0.6)
            seeds = len(trials.results) + len(trials.failures)
            title(axes, f"{schedule}, {preset} ({len(trials.results)} of {seeds} seeds)")
        for axes in row:
            axes.fill_between(x, low, high, color="0.88", lw=0, label=f"±{BAND} sd in floating point")
            axes.plot(x, closed_form, "--", color=INK, lw=0.9, label="closed form")
            axes.plot(fits.x, fits.y, "o", color=INK, ms=3.5, label="data")
            tidy(axes)
        row[0].plot(x, np.polyval(np.polyfit(fits.x, fits.y, 1), x), ":", c=COLOURS[2], label="least squares")
    for axes in grid[-1]:
        axes.set_xlabel("x")
    entries = grid[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    return figure


def _line(x: Array, beliefs: ffgc.Result | dict[str, Normal]) -> tuple[Array, Array, Array]:
    """The mean and the band's edges, with the weights taken as independent, as the paper takes them."""
    intercept, slope = (beliefs[label] for label in WEIGHTS)
    mean, reach = intercept.mean + slope.mean * x, BAND * np.sqrt(intercept.variance + slope.variance * x**2)
    return mean, mean - reach, mean + reach
