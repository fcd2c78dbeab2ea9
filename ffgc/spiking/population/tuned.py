"""The tuned population code.

Counting whole spikes costs a neuron a fixed rounding error. The neurons of a site share one label and
stagger their phases, so the site's count has that same error on many times the spikes. A few such
sites hold a Gaussian completely, because the logarithm of its counts is a parabola.
"""

import math

import numpy as np

from ffgc.language.factors import Array
from ffgc.spiking.lowering.program import Circuit, Ints
from ffgc.spiking.population.arrays import MOST_WINDOWS
from ffgc.spiking.population.code import Code
from ffgc.spiking.population.shape import Shape, split_population

HEAT_PER_WINDOW = 8.0  # Tempering multiplies the mean's error by the heat; windows divide it.
EQUALITY_NOISE, ADDITION_NOISE = 0.3, 0.2  # The variance of a site's count, in spikes².
_MEAN_NOISE, _VARIANCE_NOISE = 2.6, 4.0  # Measured, for one neuron and one slot.
_EQUALITY_SPAN, _ADDITION_SPAN = 8.0, 9.5  # In standard deviations of the input that the grid lies on.


def input_spacing(shape: Shape) -> float:
    """For an addition's input, whose tails count: this balances cutting them off against coarseness."""
    return 1.13 * math.sqrt(2 * math.pi / shape.sites)


def expected_noise(kinds: Ints, mean: Array, variance: Array, neurons: int) -> Array:
    """Each circuit's standard errors if a window had one slot. They fall in proportion to the slots."""
    sites, replicas = split_population(neurons)
    narrow, wide = np.sqrt(np.sort(variance, axis=1)).T
    conflict = (kinds == Circuit.EQUALITY) * np.abs(mean[:, 0] - mean[:, 1]) / wide
    heat = np.maximum(conflict * np.minimum(6 * narrow / wide, 1), 1)
    windows = np.minimum(1 + heat // HEAT_PER_WINDOW, MOST_WINDOWS)
    noise = (
        (kinds != Circuit.RELAY) * (1 + np.minimum(conflict, 1) / 3) / (windows * replicas * math.sqrt(sites))
    )
    return np.column_stack([_MEAN_NOISE * heat * noise, _VARIANCE_NOISE * noise])


def tuned_code(shape: Shape) -> Code:
    def labels(spacing: float) -> Array:
        return (np.arange(shape.sites) - (shape.sites - 1) / 2) * spacing

    sites = max(shape.sites, 8)
    equality, added, summed = _EQUALITY_SPAN / sites, input_spacing(shape), _ADDITION_SPAN / sites
    choose_range = f"""
    swap = int(sd_b < sd_a)
    narrow_mean = swap * mean_b + (1 - swap) * mean_a
    wide_mean = swap * mean_a + (1 - swap) * mean_b
    narrow_sd = swap * sd_b + (1 - swap) * sd_a
    wide_sd = swap * sd_a + (1 - swap) * sd_b
    ratio = narrow_sd / wide_sd
    # Inputs that conflict would share no spikes. Widening both by one factor leaves the mean as it is.
    conflict = is_equality * (wide_mean - narrow_mean) / wide_sd
    heat = clip(abs(conflict) * clip(6 * ratio, 0, 1), 1, 1e150)
    needed = clip(1 + whole(heat / {HEAT_PER_WINDOW}), 1, {MOST_WINDOWS})
    gap = conflict / heat
    # The wide input's rates are raised until the nearest point of the grid fires at the top rate.
    shortfall = clip(abs(gap) - ratio * {equality * shape.sites / 2}, 0, 1e150)
    # An origin is rounded to a lattice with a seeded start: labels carry the coarse position only.
    pitch = is_equality * {equality} + (1 - is_equality) * {added}
    cell = narrow_mean / (pitch * heat * narrow_sd) + dither
    narrow_offset = (cell - whole(cell) - 0.5) * pitch
    cell = wide_mean / ({summed} * wide_sd) + 61 * dither
    wide_offset = (cell - whole(cell) - 0.5) * {summed}
    input_origin = narrow_mean - narrow_offset * heat * narrow_sd
    input_unit = heat * narrow_sd
    origin = input_origin + is_addition * (wide_mean - wide_offset * wide_sd)
    unit = is_equality * heat * narrow_sd + (1 - is_equality) * wide_sd
    """
    encode = f"""
    z = label - narrow_offset
    z = is_first * (z * ratio - gap) + (1 - is_first) * z
    level = clip(exp(clip((is_first * shortfall * shortfall - z * z) / 2, -30, 0)), 0, 1)
    phase = 1021 * dither + 0.6180339887498949 * site
    phase = (stagger + phase - whole(phase)) / {shape.replicas}
    # An equality's second input fires in one burst, and every other input evenly.
    interval = is_second + (1 - is_second) / level
    length = duration * slots
    length = is_second * whole(length * level + (replica + 0.5) / {shape.replicas}) + (1 - is_second) * length
    last = began + length - 1
    due = starting * (began - 1 + (1 - phase * (1 - is_second)) * interval) + (1 - starting) * due
    position = label * ratio
    """
    return Code(
        labels(equality),
        labels(added),
        labels(summed),
        lane_numbers="ratio gap shortfall narrow_offset wide_offset",
        choose_range=choose_range,
        input_numbers="due interval last position",
        encode=encode,
        each_slot="",
        threshold="t_in_timesteps >= due and due <= last",
        reset="due += interval",
        sums="fit_0 fit_1 fit_2 fit_3 fit_4 log_0 log_1 log_2 log_square",
        accumulate=_ACCUMULATE,
        decode=_DECODE,
    )


# The logarithm is rounded so that targets whose libraries differ in its last bit still agree.
# A count that is too high also weighs too much, which would widen every message a little and add up
# along a chain. The term in 1/count² cancels that; its sizes are measured.
_ACCUMULATE = """
height = whole(log(count + int(count == 0)) * 16777216) / 16777216
weight = count * count
height -= (0.3 + 0.4 * is_equality) / (weight + int(count == 0))
fit_0 += weight
fit_1 += weight * label
fit_2 += weight * label * label
fit_3 += weight * label * label * label
fit_4 += weight * label * label * label * label
log_0 += weight * height
log_1 += weight * height * label
log_2 += weight * height * label * label
log_square += weight * height * height
"""

# Least squares for a parabola through the log counts, weighted by count², which is the best use of
# counts with equal noise and discounts the tails. Where the fit is not credible, the moments stand.
_DECODE = f"""
mass = fit_0 + int(fit_0 == 0)
m1 = fit_1 / mass
m2 = fit_2 / mass
level = log_0 / mass
c11 = m2 - m1 * m1
c12 = fit_3 / mass - m1 * m2
c22 = fit_4 / mass - m2 * m2
b1 = log_1 / mass - m1 * level
b2 = log_2 / mass - m2 * level
determinant = clip(c11 * c22 - c12 * c12, 1e-12, 1e12)
slope = (b1 * c22 - b2 * c12) / determinant
bend = (b2 * c11 - b1 * c12) / determinant
fitted = 0.5 / clip(-bend, 1e-6, 1e6)
credible = int(firing_sites > 2 and fitted < 3 * spread and spread < 3 * fitted)
misfit = mass * (log_square / mass - level * level - slope * b1 - bend * b2) / clip(firing_sites - 3, 1, 1e6)
noise = clip(misfit / 3, is_equality * {EQUALITY_NOISE} + is_addition * {ADDITION_NOISE}, 1e300)
centre = credible * slope * fitted + (1 - credible) * centre
spread = credible * fitted + (1 - credible) * spread
noise = noise / (mass * determinant) * fitted
centre_noise = credible * noise * (c22 - 4 * centre * c12 + 4 * centre * centre * c11) + (1 - credible) * 0.1
spread_noise = credible * noise * 4 * fitted * c11 + (1 - credible) * 0.25
"""
