"""The paper's population code: one grid over ±3σ of both inputs, Bernoulli spikes, decoding by moments."""

import numpy as np

from ffgc.spiking.population.arrays import MODULUS
from ffgc.spiking.population.code import Code
from ffgc.spiking.population.shape import Shape

_CHOOSE_RANGE = """
low = clip(mean_a - 3 * sd_a, -1e308, mean_b - 3 * sd_b)
high = clip(mean_a + 3 * sd_a, mean_b + 3 * sd_b, 1e308)
unit = (high - low) / 2
input_origin = low + unit
input_unit = unit
origin = input_origin * (1 + is_addition)
scale_a = unit / sd_a
scale_b = unit / sd_b
shift_a = (input_origin - mean_a) / sd_a
shift_b = (input_origin - mean_b) / sd_b
needed = 1
"""

_ENCODE = f"""
z = is_second * (label * scale_b + shift_b) + (1 - is_second) * (label * scale_a + shift_a)
chance = {MODULUS}.0 * exp(-z * z / 2) * int(site >= 0)
last = began + duration * slots - 1
"""

# Each neuron has a Lehmer generator of its own, exact in doubles, so every target draws the same spikes.
_DRAW = f"""
draw *= 48271
draw -= {MODULUS}.0 * whole(draw / {MODULUS}.0)
"""


def paper_code(shape: Shape) -> Code:
    labels = np.linspace(-1, 1, shape.sites)
    cell = float(labels[1] - labels[0]) ** 2 / 12
    # A message that only one neuron carries is taken to be spread evenly over that neuron's cell.
    # Counts vary about as Poisson ones do, and a message as narrow as the spacing is blurred by it.
    decode = f"""
    spread += int(firing_sites == 1) * ({cell} - spread)
    coarseness = {cell} / clip(spread, 1e-12, 1e12)
    centre_noise = 0.5 / total + coarseness * coarseness
    spread_noise = 1.2 / total + 4 * coarseness * coarseness
    """
    return Code(
        labels,
        labels,
        np.linspace(-2, 2, shape.addition_sites),
        lane_numbers="scale_a scale_b shift_a shift_b",
        choose_range=_CHOOSE_RANGE,
        input_numbers="draw chance last",
        encode=_ENCODE,
        each_slot=_DRAW,
        threshold="draw < chance and t_in_timesteps <= last",
        reset="",
        sums="",
        accumulate="",
        decode=decode,
    )
