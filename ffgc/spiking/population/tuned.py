"""The tuned population code.

Counting whole spikes costs a neuron a fixed rounding error. The neurons of a site share one label and
stagger their phases, so the site's count has that same error on many times the spikes. A few such
sites hold a Gaussian completely, because the logarithm of its counts is a parabola.
"""

import math

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.spiking.lowering.program import Circuit
from ffgc.spiking.population.arrays import MOST_WINDOWS
from ffgc.spiking.population.code import GOLDEN_RATIO, INPUT_PHASE_PRIME, WIDE_ORIGIN_PRIME, PopulationCode
from ffgc.spiking.population.shape import Shape, split_population

# Measured: the standard errors for one neuron and one slot, which grow by a third as the inputs part.
_MEAN_NOISE, _VARIANCE_NOISE = 2.6, 4.0
_LIKELIHOOD_NOISE = 7.0, 40.0


def tuned_code(shape: Shape) -> PopulationCode:
    places = np.arange(shape.sites) - (shape.sites - 1) / 2
    equality, added, summed = spacings(shape)
    return PopulationCode(
        places * equality,
        places * added,
        places * summed,
        choose_range=choose_range(shape),
        lane_variables="ratio gap shortfall narrow_offset wide_offset",
        rates=_RATES,
        trains=_trains(shape),
        input_variables="due interval last position",
        each_slot="",
        threshold="t_in_timesteps - first_slot >= due and due <= last",
        reset="due += interval",
        accumulate=_LOG_COUNTS + _SUMS,
        sums="fit_0 fit_1 fit_2 fit_3 fit_4 log_0 log_1 log_2 log_square",
        decode=_NORMAL_EQUATIONS + _PARABOLA + _GAUSSIAN + _COUNT_NOISE + _STANDARD_ERRORS,
        moment_noise=_COUNTING.format(*(noise * shape.sites for noise in _PLAIN_NOISE)),
    )


def expected_noise(kinds: Ints, mean: Array, variance: Array, neurons: int) -> Array:
    """Each circuit's standard errors if a window had one slot. They fall in proportion to the slots."""
    sites, replicas = split_population(neurons)
    narrow, wide = np.sqrt(np.sort(variance, axis=1)).T
    conflict = (kinds == Circuit.EQUALITY) * np.abs(mean[:, 0] - mean[:, 1]) / wide
    root_temperature = np.maximum(conflict * np.minimum(_INVERSE_PULL * narrow / wide, 1), 1)
    windows = np.minimum(1 + root_temperature // _ROOT_TEMPERATURE_PER_WINDOW, MOST_WINDOWS)
    noise = (
        (kinds != Circuit.RELAY) * (1 + np.minimum(conflict, 1) / 3) / (windows * replicas * math.sqrt(sites))
    )
    return np.column_stack([_MEAN_NOISE * root_temperature * noise, _VARIANCE_NOISE * noise])


def likelihood_noise(neurons: int) -> Array:
    """The same for a likelihood's message, at the usual gain and length."""
    sites, replicas = split_population(neurons)
    return np.array([noise / (replicas * math.sqrt(sites)) for noise in _LIKELIHOOD_NOISE])


# The encoder chooses a range for two inputs, and gives each neuron its spike train. It sees the inputs'
# means and deviations, and never forms their product or the sum of their variances.


# The width of a grid, in standard deviations of the input that it lies on. A product is narrower than its
# narrow input, and a sum up to √2 times as wide as its wide one.
_EQUALITY_SPAN, _SUM_SPAN = 8.0, 9.5
_FEWEST_SITES_FOR_SPAN = 8  # With fewer sites the grid shrinks, so that they stay about a deviation apart.
# An addition's input loses its tails on a fine grid, and its shape on a coarse one. For n sites and
# operands of one width, the two errors are equal at a spacing of 1.19 √(2π/n). This stays a little finer.
_INPUT_SPACING_FACTOR = 1.13
# A much wider input barely moves the product, so it is tempered only until it pulls the output's peak
# this fraction of a deviation off the middle of the grid. That keeps the temperature, and the error, low.
_INVERSE_PULL = 6
# Tempering multiplies the mean's error by √T, and more windows divide it: one more for each 8 of √T.
_ROOT_TEMPERATURE_PER_WINDOW = 8.0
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
root_temperature = clip(abs(conflict) * clip({_INVERSE_PULL} * ratio, 0, 1), 1, {_UNBOUNDED})
needed = clip(1 + whole(root_temperature / {_ROOT_TEMPERATURE_PER_WINDOW}), 1, {MOST_WINDOWS})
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
rounding = replica + 0.5
turn = stagger
"""

_KERNEL_POSITION = """
# position = the label in units of σ_wide, in which an addition's kernel is measured
position = label * ratio
"""


def _trains(shape: Shape) -> str:
    phases = f"""
    # phase = (stagger + u) / replicas, with u in [0, 1) for each site: its neurons take turns evenly
    phase = {INPUT_PHASE_PRIME} * dither + {GOLDEN_RATIO} * site
    phase = (turn + phase - whole(phase)) / {shape.replicas}
    """
    # A burst samples an even train fairly, so they coincide at the product of their rates.
    trains = f"""
    # An even train has a spike every 1 / level slots. An equality's second input is a burst instead,
    # with a spike in each of the first level · slots slots.
    interval = is_second + (1 - is_second) / level
    length = duration * slots
    length = is_second * whole(length * level + rounding / {shape.replicas}) + (1 - is_second) * length
    last = began + length - 1
    due = starting * (began - 1 + (1 - phase * (1 - is_second)) * interval) + (1 - starting) * due
    """
    return phases + trains + _KERNEL_POSITION


# The decoder gets a mean and a variance from the spike counts of a circuit's output, and sees neither input.
# The logarithm of a Gaussian is a parabola, so it fits one to the log counts by weighted least squares.
# A log count's error is about 1 / count, so its weight is count².


# The variance of a site's count, in spikes², as measured on healthy circuits.
_EQUALITY_NOISE, _ADDITION_NOISE = 0.3, 0.2
_LOG_STEPS = 2**24  # Logarithms are rounded, so that targets whose libraries differ in the last bit agree.
# A count that is too high also weighs too much, which would widen every message a little and add up along
# a chain. A term in 1 / count² cancels that. These sizes are measured.
_BIAS, _FURTHER_EQUALITY_BIAS = 0.3, 0.4
_COEFFICIENTS = 3  # Of a parabola, and so the fewest sites that fix one.
_CREDIBLE_RATIO = 3  # A fitted variance this many times above or below the counts' own is not believed.
# Residuals scatter by chance, so they raise the noise estimate only when they are this many times too big.
_MISFIT_MARGIN = 3
_MOMENT_NOISE = 0.1, 0.25  # Pessimistic error variances of the moments, high enough to make a run warn.
_PLAIN_NOISE = 0.8, 8.0  # Those of a likelihood's moments, in spikes², for each label.
_COUNTING = "of_mean = {} / (total * total)\nof_variance = {} / (total * total)"
# These bounds only keep a degenerate fit finite. It is then not credible.
_DETERMINANT_BOUNDS, _CURVATURE_BOUNDS = "1e-12, 1e12", "1e-6, 1e6"

_LOG_COUNTS = f"""
# height = log(count) - bias / count²;  weight = count²
height = whole(log(count + int(count == 0)) * {_LOG_STEPS}) / {_LOG_STEPS}
weight = count * count
height -= ({_BIAS} + {_FURTHER_EQUALITY_BIAS} * is_equality) / (weight + int(count == 0))
"""

_SUMS = """
# fit_k = Σ weight · label^k;  log_k = Σ weight · height · label^k;  log_square = Σ weight · height²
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

_NORMAL_EQUATIONS = """
# c_jk = Cov(label^j, label^k) and b_k = Cov(label^k, height), under the weights
mass = fit_0 + int(fit_0 == 0)
m1 = fit_1 / mass
m2 = fit_2 / mass
level = log_0 / mass
c11 = m2 - m1 * m1
c12 = fit_3 / mass - m1 * m2
c22 = fit_4 / mass - m2 * m2
b1 = log_1 / mass - m1 * level
b2 = log_2 / mass - m2 * level
"""

_PARABOLA = f"""
# height ≈ constant + slope · label + bend · label², where (slope, bend) = c⁻¹ b
determinant = clip(c11 * c22 - c12 * c12, {_DETERMINANT_BOUNDS})
slope = (b1 * c22 - b2 * c12) / determinant
bend = (b2 * c11 - b1 * c12) / determinant
"""

_GAUSSIAN = f"""
# spread = -1 / (2 bend);  centre = slope · spread. If the fit is not credible, the moments stand.
fitted = 0.5 / clip(-bend, {_CURVATURE_BOUNDS})
credible = int(firing_sites >= {_COEFFICIENTS})
credible *= int(fitted < {_CREDIBLE_RATIO} * spread and spread < {_CREDIBLE_RATIO} * fitted)
centre = credible * slope * fitted + (1 - credible) * centre
spread = credible * fitted + (1 - credible) * spread
"""

_COUNT_NOISE = f"""
# noise = max(a healthy count's variance, Σ weight · residual² / (sites - 3) / margin)
misfit = mass * (log_square / mass - level * level - slope * b1 - bend * b2)
misfit /= clip(firing_sites - {_COEFFICIENTS}, 1, inf)
healthy = is_equality * {_EQUALITY_NOISE} + is_addition * {_ADDITION_NOISE}
noise = clip(misfit / {_MISFIT_MARGIN}, healthy, inf)
"""

_STANDARD_ERRORS = f"""
# Cov(slope, bend) = noise · c⁻¹ / mass, carried to Var(centre) / spread and Var(spread) / spread²
noise = noise / (mass * determinant) * fitted
centre_noise = credible * noise * (c22 - 4 * centre * c12 + 4 * centre * centre * c11)
centre_noise += (1 - credible) * {_MOMENT_NOISE[0]}
spread_noise = credible * noise * 4 * fitted * c11 + (1 - credible) * {_MOMENT_NOISE[1]}
"""
