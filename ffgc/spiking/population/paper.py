"""The paper's population code: one grid over ±3σ of both inputs, Bernoulli spikes, decoding by moments.

Where the paper is silent, these are the choices:

- It gives rates but no spike process. Time runs in slots of 1/rate, with one Bernoulli draw for each input
  neuron and slot, and a spike makes the membrane jump. A slot defines a coincidence.
- The membrane's time constant is one slot, which is its 10 ms at 100 Hz. The learned weights then hold at
  every rate.
- Its kernel thresholds of -0.50 and -0.30 are read as -50 mV and -30 mV, since they stand beside a threshold
  of -50 mV.
- Pooling neurons have no leak and reset by subtraction, so their counts stay proportional to their input.
- A message on one neuron is decoded as uniform over that neuron's cell. Its moments would give a variance of
  0, which cannot be encoded again.
- A bridge decodes each output and encodes it anew, since the next circuit needs another grid.
"""

import numpy as np

from ffgc.spiking.population.arrays import MODULUS
from ffgc.spiking.population.code import PopulationCode
from ffgc.spiking.population.shape import Shape

_REACH = 3  # Standard deviations on each side of a mean, as in the paper.
_MULTIPLIER = 48271  # With MODULUS, Park and Miller's "minimal standard" generator.
# Poisson counts would give error variances of 1 / spikes and 2 / spikes. Bernoulli ones near the top rate
# vary less.
_CENTRE_NOISE, _SPREAD_NOISE = 0.5, 1.2
_SPREAD_BOUNDS = "1e-12, 1e12"  # They only keep a silent lane's arithmetic finite.

_PLACE_GRID = f"""
# The labels from -1 to 1 cover [min(m - 3σ), max(m + 3σ)]. An addition's output has twice that range.
low = clip(mean_a - {_REACH} * sd_a, -inf, mean_b - {_REACH} * sd_b)
high = clip(mean_a + {_REACH} * sd_a, mean_b + {_REACH} * sd_b, inf)
unit = (high - low) / 2
input_origin = low + unit
input_unit = unit
origin = input_origin * (1 + is_addition)
needed = is_equality + is_addition + is_relay  # One window, for every kind of lane.
"""

_STANDARDISE = """
# z = label · scale + shift is a label's distance from an input's mean, in that input's deviations
scale_a = unit / sd_a
scale_b = unit / sd_b
shift_a = (input_origin - mean_a) / sd_a
shift_b = (input_origin - mean_b) / sd_b
"""

_RATES = """
# level = exp(-z² / 2). No train here is regular, so nothing is rounded or takes turns.
z = is_second * (label * scale_b + shift_b) + (1 - is_second) * (label * scale_a + shift_a)
level = exp(-z * z / 2)
rounding = replica + 0.5
"""

_TRAINS = f"""
# P(spike in a slot) = level, on the generator's scale. Padding neurons have site < 0.
chance = {MODULUS}.0 * level * int(site >= 0)
last = began + duration * slots - 1
"""

# Each neuron has a generator of its own, exact in doubles, so every target draws the same spikes.
_DRAW = f"""
# draw = multiplier · draw mod modulus
draw *= {_MULTIPLIER}
draw -= {MODULUS}.0 * whole(draw / {MODULUS}.0)
"""


def paper_code(shape: Shape) -> PopulationCode:
    labels = np.linspace(-1, 1, shape.sites)
    cell_variance = float(labels[1] - labels[0]) ** 2 / 12
    lone_neuron = f"""
    # spread = spacing² / 12 if only one neuron fired: the message is taken to fill that neuron's cell
    spread += int(firing_sites == 1) * ({cell_variance} - spread)
    """
    standard_errors = f"""
    # error² = counting noise / spikes + the grid's blur², which is twice as large in a variance
    coarseness = {cell_variance} / clip(spread, {_SPREAD_BOUNDS})
    centre_noise = {_CENTRE_NOISE} / total + coarseness * coarseness
    spread_noise = {_SPREAD_NOISE} / total + 4 * coarseness * coarseness
    """
    return PopulationCode(
        labels,
        labels,
        np.linspace(-2, 2, shape.addition_sites),
        choose_range=_PLACE_GRID + _STANDARDISE,
        lane_variables="scale_a scale_b shift_a shift_b",
        rates=_RATES,
        trains=_TRAINS,
        input_variables="draw chance last",
        each_slot=_DRAW,
        threshold="draw < chance and t_in_timesteps - first_slot <= last",
        reset="",
        accumulate="",
        sums="",
        decode=lone_neuron + standard_errors,
        moment_noise=f"of_mean = {_CENTRE_NOISE} / total\nof_variance = {_SPREAD_NOISE} / total",
    )
