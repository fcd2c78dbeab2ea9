"""The tuned population code.

Counting whole spikes costs a neuron a fixed rounding error. The neurons of a site share one label and
stagger their phases, so the site's count has that same error on many times the spikes. A few such
sites hold a Gaussian completely, because the logarithm of its counts is a parabola.
"""

import math

import numpy as np

from ffgc.arrays import Array
from ffgc.spiking.lowering.program import Circuit, Ints
from ffgc.spiking.population import tuned_decoder, tuned_encoder
from ffgc.spiking.population.arrays import MOST_WINDOWS
from ffgc.spiking.population.code import Code
from ffgc.spiking.population.shape import Shape, split_population

# Measured: the standard errors for one neuron and one slot, which grow by a third as the inputs part.
_MEAN_NOISE, _VARIANCE_NOISE = 2.6, 4.0


def tuned_code(shape: Shape) -> Code:
    places = np.arange(shape.sites) - (shape.sites - 1) / 2
    equality, added, summed = tuned_encoder.spacings(shape)
    return Code(
        places * equality,
        places * added,
        places * summed,
        choose_range=tuned_encoder.choose_range(shape),
        lane_variables="ratio gap shortfall narrow_offset wide_offset",
        encode=tuned_encoder.encode(shape),
        input_variables="due interval last position",
        each_slot="",
        threshold="t_in_timesteps - first_slot >= due and due <= last",
        reset="due += interval",
        accumulate=tuned_decoder.ACCUMULATE,
        sums=tuned_decoder.SUMS,
        decode=tuned_decoder.DECODE,
    )


def expected_noise(kinds: Ints, mean: Array, variance: Array, neurons: int) -> Array:
    """Each circuit's standard errors if a window had one slot. They fall in proportion to the slots."""
    sites, replicas = split_population(neurons)
    narrow, wide = np.sqrt(np.sort(variance, axis=1)).T
    conflict = (kinds == Circuit.EQUALITY) * np.abs(mean[:, 0] - mean[:, 1]) / wide
    root_temperature = np.maximum(conflict * np.minimum(tuned_encoder.INVERSE_PULL * narrow / wide, 1), 1)
    windows = np.minimum(1 + root_temperature // tuned_encoder.ROOT_TEMPERATURE_PER_WINDOW, MOST_WINDOWS)
    noise = (
        (kinds != Circuit.RELAY) * (1 + np.minimum(conflict, 1) / 3) / (windows * replicas * math.sqrt(sites))
    )
    return np.column_stack([_MEAN_NOISE * root_temperature * noise, _VARIANCE_NOISE * noise])
