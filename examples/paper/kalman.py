"""The car-tracking Kalman filter."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

import ffgc
from examples.paper import reported
from examples.paper.drawing import PRESET_COLOURS, title
from examples.paper.trials import ROOT, Normal, Trials, run_presets
from ffgc.views.plot.style import FAINT, INK, new_figure, tidy

# The constants of models/car_tracking.ffg, for a closed form that owes nothing to the compiler.
PRIOR, PUSH, NOISE_VARIANCE = Normal(1, 1), Normal(4, 0.01), 2


@dataclass
class Tracking:
    closed_form: dict[str, Normal]  # In the order in which the filter finds them.
    spiking: dict[str, Trials]


def run(seeds: int) -> Tracking:
    model = ffgc.load(ROOT / "models" / "car_tracking.ffg")
    observations = np.asarray(model.data["y"]).tolist()
    return Tracking(_closed_form(observations), run_presets(model, seeds))


def _closed_form(observations: list[float]) -> dict[str, Normal]:
    beliefs, (mean, variance) = {}, PRIOR
    for step, observation in enumerate(observations, 1):
        mean, variance = mean + PUSH.mean, variance + PUSH.variance
        beliefs[f"predicted[{step}]"] = Normal(mean, variance)
        gain = variance / (variance + NOISE_VARIANCE)
        mean, variance = mean + gain * (observation - mean), (1 - gain) * variance
        beliefs[f"posterior[{step}]"] = Normal(mean, variance)
    return beliefs


def plot(tracking: Tracking) -> Figure:
    figure = new_figure(3.0)
    means, variances = figure.subplots(1, 2, sharex=True)
    labels = list(tracking.closed_form)
    steps = np.arange(1, len(labels) + 1) / 2  # A prediction stands half a step before its posterior.
    for preset, trials in tracking.spiking.items():
        panels = {means: trials.mean_errors(labels), variances: 100 * trials.variance_errors(labels)}
        for axes, errors in panels.items():
            axes.plot(steps, errors.T, color=PRESET_COLOURS[preset], lw=0.6, alpha=0.35)
            axes.plot(steps, errors.mean(0), color=PRESET_COLOURS[preset], lw=1.8, label=preset)
    places, rows = steps[[labels.index(label) for label in reported.KALMAN]], reported.KALMAN.values()
    style = {"color": INK, "ms": 4, "label": "reported by the authors"}
    means.plot(places, [row.mean_error for row in rows], "D", **style)
    variances.plot(places, [100 * row.variance_error for row in rows], "D", **style)
    for axes, name in ((means, "Error in the mean (sd)"), (variances, "Error in the variance (%)")):
        axes.axhline(0, color=FAINT, lw=0.8, zorder=0)
        axes.set(xlabel="step", xticks=steps[1::2])
        title(axes, name)
        tidy(axes)
    means.legend(frameon=False, fontsize=9, loc="upper left")
    return figure
