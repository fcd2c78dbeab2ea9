"""The tuned code's encoder: choosing a range for two inputs, and giving each neuron its spike train.

It sees the inputs' means and deviations. It never forms their product, or the sum of their variances.
"""

import math

from ffgc.spiking.population.arrays import MOST_WINDOWS
from ffgc.spiking.population.code import GOLDEN_RATIO, INPUT_PHASE_PRIME, WIDE_ORIGIN_PRIME
from ffgc.spiking.population.shape import Shape

# The width of a grid, in standard deviations of the input that it lies on. A product is narrower than its
# narrow input, and a sum up to √2 times as wide as its wide one.
_EQUALITY_SPAN, _SUM_SPAN = 8.0, 9.5
_FEWEST_SITES_FOR_SPAN = 8  # With fewer sites the grid shrinks, so that they stay about a deviation apart.
# An addition's input loses its tails on a fine grid, and its shape on a coarse one. For n sites and
# operands of one width, the two errors are equal at a spacing of 1.19 √(2π/n). This stays a little finer.
_INPUT_SPACING_FACTOR = 1.13
# A much wider input barely moves the product, so it is tempered only until it pulls the output's peak
# this fraction of a deviation off the middle of the grid. That keeps the temperature, and the error, low.
INVERSE_PULL = 6
# Tempering multiplies the mean's error by √T, and more windows divide it: one more for each 8 of √T.
ROOT_TEMPERATURE_PER_WINDOW = 8.0
_LOWEST_LOG_RATE = -30  # As good as silent, yet the interval between spikes stays finite.
_UNBOUNDED = 1e150  # For `clip`, which needs two bounds. Its square is still finite.


def spacings(shape: Shape) -> tuple[float, float, float]:
    """Between the labels of an equality, of an addition's input, and of its output."""
    sites = max(shape.sites, _FEWEST_SITES_FOR_SPAN)
    added = _INPUT_SPACING_FACTOR * math.sqrt(2 * math.pi / shape.sites)
    return _EQUALITY_SPAN / sites, added, _SUM_SPAN / sites


_SORT_INPUTS = """
# (narrow, wide) = the inputs in order of deviation;  ratio = σ_narrow / σ_wide
swap = int(sd_b < sd_a)
narrow_mean = swap * mean_b + (1 - swap) * mean_a
wide_mean = swap * mean_a + (1 - swap) * mean_b
narrow_sd = swap * sd_b + (1 - swap) * sd_a
wide_sd = swap * sd_a + (1 - swap) * sd_b
ratio = narrow_sd / wide_sd
"""

# Inputs that conflict would share no spikes. Multiplying both variances by a temperature T leaves the
# product's mean where it is, and the decoder divides T out of its variance.
_TEMPER = f"""
# conflict = (m_wide - m_narrow) / σ_wide;  √T = max(1, |conflict| · min(1, 6 ratio));  gap = conflict / √T
conflict = is_equality * (wide_mean - narrow_mean) / wide_sd
root_temperature = clip(abs(conflict) * clip({INVERSE_PULL} * ratio, 0, 1), 1, {_UNBOUNDED})
needed = clip(1 + whole(root_temperature / {ROOT_TEMPERATURE_PER_WINDOW}), 1, {MOST_WINDOWS})
gap = conflict / root_temperature
"""

# An addition's output grid lies at the sum of its inputs' rounded origins. So labels carry the coarse
# position, and only the spikes can tell the fine position and the width.
_PLACE_GRIDS = """
# origin = mean - offset · unit;  unit = √T σ_narrow, but σ_wide for an addition's output
input_origin = narrow_mean - narrow_offset * root_temperature * narrow_sd
input_unit = root_temperature * narrow_sd
origin = input_origin + is_addition * (wide_mean - wide_offset * wide_sd)
unit = is_equality * root_temperature * narrow_sd + (1 - is_equality) * wide_sd
"""


def choose_range(shape: Shape) -> str:
    equality, added, summed = spacings(shape)
    # The wide input's rates are raised until the nearest point of the grid fires at the top rate.
    raise_rates = f"""
    # shortfall = the distance from the wide input's mean to the grid's edge, in its own deviations
    shortfall = clip(abs(gap) - ratio * {equality * shape.sites / 2}, 0, {_UNBOUNDED})
    """
    round_origins = f"""
    # offset = a mean's distance from the nearest point of a lattice with a random start
    pitch = is_equality * {equality} + (1 - is_equality) * {added}
    cell = narrow_mean / (pitch * root_temperature * narrow_sd) + dither
    narrow_offset = (cell - whole(cell) - 0.5) * pitch
    cell = wide_mean / ({summed} * wide_sd) + {WIDE_ORIGIN_PRIME} * dither
    wide_offset = (cell - whole(cell) - 0.5) * {summed}
    """
    return _SORT_INPUTS + _TEMPER + raise_rates + round_origins + _PLACE_GRIDS


# An equality's first input carries the wide message. Every other input carries the narrow one.
_RATES = f"""
# level = exp(-z² / 2), as a share of the top rate, for a label z deviations from its message's mean
z = label - narrow_offset
z = is_first * (z * ratio - gap) + (1 - is_first) * z
level = clip(exp(clip((is_first * shortfall * shortfall - z * z) / 2, {_LOWEST_LOG_RATE}, 0)), 0, 1)
"""

_KERNEL_POSITION = """
# position = the label in units of σ_wide, in which an addition's kernel is measured
position = label * ratio
"""


def encode(shape: Shape) -> str:
    phases = f"""
    # phase = (stagger + u) / replicas, with u in [0, 1) for each site: its neurons take turns evenly
    phase = {INPUT_PHASE_PRIME} * dither + {GOLDEN_RATIO} * site
    phase = (stagger + phase - whole(phase)) / {shape.replicas}
    """
    # A burst samples an even train fairly, so they coincide at the product of their rates.
    trains = f"""
    # An even train has a spike every 1 / level slots. An equality's second input is a burst instead,
    # with a spike in each of the first level · slots slots.
    interval = is_second + (1 - is_second) / level
    length = duration * slots
    length = is_second * whole(length * level + (replica + 0.5) / {shape.replicas}) + (1 - is_second) * length
    last = began + length - 1
    due = starting * (began - 1 + (1 - phase * (1 - is_second)) * interval) + (1 - starting) * due
    """
    return _RATES + phases + trains + _KERNEL_POSITION
