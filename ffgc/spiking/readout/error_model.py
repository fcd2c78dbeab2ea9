"""The errors that a decoder cannot see in its own counts, and how large an error deserves a warning."""

import math

import numpy as np

from ffgc.arrays import Array
from ffgc.options import Options
from ffgc.spiking.lowering.program import Ints
from ffgc.spiking.population.design import Design

_POOR = (0.025, 0.015)  # Standard errors at which some means will be 0.05 deviations out, or variances 3%.
_PAPER_BIAS = 0.02  # Of the variance, for each cut at ±3σ.
# Measured for each kind of circuit: the errors of a mean and a variance, over √(odds of silence / neurons).
_LESION_NOISE = np.array([[4.0, 7.0], [1.7, 2.8], [0.0, 0.0]])


def lesion_noise(options: Options, kinds: Ints) -> Array:
    """For each circuit, the standard errors that silent neurons add to its mean and its variance."""
    odds = options.lesion / max(1 - options.lesion, 1e-3)
    return np.asarray(_LESION_NOISE[kinds] * math.sqrt(odds / options.neurons))


def variance_bias(options: Options) -> float:
    """A relative error of the variance that all spiking circuits share."""
    return _PAPER_BIAS * (options.preset == "paper")


def error_causes(design: Design) -> Ints:
    """Circuits with the same entry err alike: silent neurons distort every message on their lane."""
    return design.placement.lanes if design.options.lesion else np.arange(len(design.program))


def error_limits(options: Options) -> tuple[float, float]:
    """The estimated errors of a mean and of a variance above which a run warns."""
    return (options.tolerance / 2,) * 2 if options.tolerance else _POOR
