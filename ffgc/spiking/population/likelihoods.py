"""A likelihood on an equality circuit.

The first input fires the incoming message. The second fires the likelihood at each label, as the tuning
curves of a sensory population would. Their coincidences are the product, which is no Gaussian, so the decoder
takes its plain moments. It then divides the incoming message out, which leaves the likelihood's own message.

A lane may try several times, each time on a grid that lies where the last try's spikes were. A weak
likelihood hardly changes the product, so later tries raise it to a *power*, as in power EP (Minka 2004). They
divide one copy fewer of its message so far out of the first input, which keeps the product in place. The
decoder then takes that root of the result.

A product with a sharp edge or heavy tails is too much for one grid. It gets a *survey*: several tries on a
wider grid, each shifted by a fraction of the spacing, whose counts add up to those of one fine grid.

Values here are in standard deviations of the incoming message, from its mean. See code.py for the notation.
"""

import math

import numpy as np

from ffgc.arrays import Array
from ffgc.ir.formulas import Formula
from ffgc.ir.likelihoods import LEAST_LOG
from ffgc.spiking.population.arrays import FEWEST_SPIKES, MOST_WINDOWS, OPENING, likelihood_columns
from ffgc.spiking.population.builder import NetworkBuilder, Stage
from ffgc.spiking.population.code import GOLDEN_RATIO, WIDE_ORIGIN_PRIME, PopulationCode
from ffgc.spiking.population.shape import Shape

# How Brian2 writes each operation of a formula. Those with a prefix are in builder.py.
STATEMENTS = {
    **{symbol: f"{{0}} {symbol} {{1}}" for symbol in "+-*/"},
    **{
        name: f"{name}({{0}})" for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "log1p")
    },
    **{"^": "{0} ** {1}", "negative": "-{0}", "floor": "whole({0})", "unchecked log": "log({0})"},
    **{"min": "clip({0}, -inf, {1})", "max": "clip({0}, {1}, inf)", "<": "1.0 * int({0} < {1})"},
    **{"atan2": "ffgc_atan2({0}, {1})", "hypot": "sqrt({0} * {0} + {1} * {1})"},
    **{"Phi": "exp(ffgc_log_phi({0}))", "log Phi": "ffgc_log_phi({0})", "logistic": "1 / (1 + exp(-{0}))"},
    "log logistic": "clip({0}, -inf, 0) - log1p(exp(-abs({0})))",
}
_DIFFERENCES = (
    "third",
    "fourth",
    "low_tail",
    "high_tail",
)  # They show how far log rates are from a parabola.
_TUNING_SUMS = f"top top_place low_end high_end {' '.join(_DIFFERENCES)}"
SUMS = f"count_alternating count_ends {_TUNING_SUMS}"
VARIABLES = (
    "is_likelihood tries spent proper grid_centre grid_width grid_offset power curvature base length "
    "survey first_top sum_0 sum_1 sum_2 unseen"
)
INPUT_VARIABLES = "is_likelihood top grid_offset grid_width base"

_SPAN = 10.0  # Of the grid, in its own deviations.
_IMPOSSIBLE = -1e200  # A log density below this stands for none.
_STRONG, _MOST_POWER, _POWER_STEP = 0.5, 16384, 16  # The power aims at this share of the incoming precision,
_MOST_SKEW = 0.04  # but stops where the product would be this skewed.
_ENOUGH, _LONGEST = 0.25, 4  # A try that has less than this share runs for longer, up to so many windows.
_ZOOM = 3.2  # If all spikes had one label, the next grid's deviation is the spacing over this.
_SURVEY, _STRETCH, _MOST_UNSEEN = 12, 3.0, 0.015  # Its tries, its width, and the error that calls for one.
_RETRY_DITHER = 0.7548776662466927  # The plastic number's inverse, which is unrelated to the golden ratio.


def _layout(code: PopulationCode) -> tuple[float, float, float]:
    """In deviations of the grid: the size of a label's unit, the spacing, and the outermost label."""
    labels = code.equality_labels
    pitch = _SPAN / max(len(labels), 10)
    return pitch / float(labels[1] - labels[0]), pitch, pitch * (len(labels) - 1) / 2


def choose_range(code: PopulationCode) -> str:
    scale, pitch, _ = _layout(code)
    opening = "".join(
        f"stored_opening_{name} += opening * {value}\n"
        for name, value in zip(OPENING, ("origin", "unit", "(windows - 1)"), strict=True)
    )
    return f"""
    # The first try lays the grid on the incoming message, with a power of 1.
    is_likelihood = ffgc_choose(starting, 1.0 * int(next_formula > 0), is_likelihood)
    proper = ffgc_choose(starting, next_proper, proper)
    opening = starting * is_likelihood * int(tries == 0)
    grid_centre = ffgc_choose(opening, 0.0, grid_centre)
    grid_width = ffgc_choose(opening, 1.0, grid_width)
    power = ffgc_choose(opening, 1.0, power)
    curvature = ffgc_choose(opening, 0.0, curvature)
    length = ffgc_choose(opening, 1.0, length)
    dither += starting * tries * {_RETRY_DITHER}
    grid_offset = (ffgc_choose(survey, (survey - 0.5) / {_SURVEY}, dither - whole(dither)) - 0.5) * {pitch}
    # base = the precision of the first input: the incoming message's, less power - 1 times the likelihood's
    base = proper - (power - 1) * curvature
    origin = ffgc_choose(is_likelihood, mean_a + sd_a * (grid_centre + grid_width * grid_offset), origin)
    unit = ffgc_choose(is_likelihood, sd_a * grid_width * {scale}, unit)
    root_temperature = ffgc_choose(is_likelihood, 1.0, root_temperature)
    needed = ffgc_choose(is_likelihood, length, needed)
    {opening}
    """


def rates(code: PopulationCode) -> str:
    """For each input neuron, in place of a Gaussian's `level`."""
    return f"""
    # The first input is a Gaussian about the middle of the grid, no narrower than the grid's own deviation.
    place = label * {_layout(code)[0]} + grid_offset
    of_message = exp(-clip(base * grid_width * grid_width, 0, 1) * place * place / 2)
    # The second is the likelihood, with the rest of the message's log rates. Its top fires at the top rate.
    of_likelihood = exp(clip(ffgc_choose(1.0 * int(log_rate > {_IMPOSSIBLE}), log_rate - top, -30.0), -30, 0))
    level = ffgc_choose(is_likelihood, ffgc_choose(is_first, of_message, of_likelihood), level)
    # Plain moments feel every lost tail, so here a burst's length is rounded at random.
    draft = {WIDE_ORIGIN_PRIME} * dither + {math.sqrt(2)} * site
    rounding = ffgc_choose(is_likelihood, replica + draft - whole(draft), rounding)
    draft = {WIDE_ORIGIN_PRIME**2} * dither + {GOLDEN_RATIO} * site
    draft = stagger + is_likelihood * whole(draft * replicas)
    turn = draft - replicas * whole(draft / replicas)
    """


ACCUMULATE = """
# The counts with alternating signs, and those at the two ends, show what the grid cannot resolve or hold.
count_alternating += count * parity
count_ends += count * is_end
"""


def decode(code: PopulationCode) -> str:
    """It runs once `done` is set, and replaces `centre`, `spread` and their noises."""
    return _moments(code) + _DIVIDE + _errors(code) + _DECIDE + _message(code) + _NEXT_GRID


def _moments(code: PopulationCode) -> str:
    scale, pitch, edge = _layout(code)
    return f"""
    # sum_k = Σ count · place^k. The tries of a survey add up, each without the gain that set its top rate.
    surveying = 1.0 * int(survey > 0)
    adding = surveying * done
    first_top = ffgc_choose(adding * int(survey == 1), top, first_top)
    share = ffgc_choose(surveying, done * exp(clip(top - first_top, -50, 50)), 1.0)
    earlier = int(survey > 1)
    sum_0 = earlier * sum_0 + share * count_0
    sum_1 = earlier * sum_1 + share * ({scale} * count_1 + grid_offset * count_0)
    squares = {scale**2} * count_2 + grid_offset * ({2 * scale} * count_1 + grid_offset * count_0)
    sum_2 = earlier * sum_2 + share * squares
    # found, width2 = the mean and the variance of the places; with too few spikes, where the rate was highest
    enough = 1.0 * int(sum_0 >= {FEWEST_SPIKES})
    found = ffgc_choose(enough, sum_1 / sum_0, top_place)
    finest = ffgc_choose(surveying, 1e-3, {(pitch / _ZOOM) ** 2})
    width2 = clip(ffgc_choose(enough, sum_2 / sum_0 - found * found, 0.0), finest, inf)
    at_edge = (1 - surveying) * int(abs(found - grid_offset) > {edge - min(pitch, 0.5) - 0.1})
    slack = 1 + tries / 16
    fits = int(abs(found) < 0.6 * slack and 0.55 < width2 * slack and width2 < 1.5 * slack)
    fits = int(enough > 0 and (surveying > 0 or fits > 0))
    """


_DIVIDE = """
# The first input is divided out, and then the power. That leaves a precision, and a slope at `peak`.
precision = 1 / (grid_width * grid_width * width2)
peak = grid_centre + grid_width * found
measured = (precision - base) / power
pull = proper * grid_centre + base * grid_width * found / power
belief_precision = clip(proper + measured, precision / 4 / power, inf)
belief_mean = peak + (pull - proper * peak) / belief_precision
"""


def _errors(code: PopulationCode) -> str:
    return f"""
    # `unseen` is for detail between the labels, beyond a Gaussian's, and for mass beyond the ends.
    {code.moment_noise}
    usual = 2.2 * exp({-(math.pi**2) / 2 / _layout(code)[1] ** 2} * width2) + 3 * sqrt(of_variance)
    coarse = clip(abs(count_alternating) / total - usual, 0, 1)
    unseen = ffgc_choose(surveying, unseen, coarse / 2 + 10 * count_ends / total)
    # A survey sees most of that. A little of it is only skew, which costs far less.
    missed = unseen * ffgc_choose(surveying, {2 / _SURVEY}, clip(unseen / {2 * _MOST_UNSEEN}, 0, 1))
    slope_noise = sqrt((of_mean + missed * missed) * precision) / power
    precision_noise = sqrt(of_variance + missed * missed) * precision / power
    # Heavy tails hold variance beyond even a survey, at rates too low to fire. This is for a fourth power.
    at_ends = exp(clip(low_end - top, -50, 0)) + exp(clip(high_end - top, -50, 0))
    beyond = surveying * clip(at_ends * {_layout(code)[2] ** 3 / 2} / (width2 * sqrt(width2)), 0, 1)
    """


_DECIDE = f"""
# The power and the length that this likelihood calls for
strength = abs(measured) + precision_noise
roughness = abs(third) + abs(fourth) / 2 + (abs(low_tail) + abs(high_tail)) / 10 + 1e-30
wanted = clip(clip({_STRONG} * proper / strength, 0, {_MOST_SKEW} / roughness), 1, {_MOST_POWER})
longer = clip(whole({_ENOUGH} * proper / (wanted * strength) + 0.5), 1, {_LONGEST})
longer = ffgc_choose(fits * int(wanted < {_POWER_STEP} * power), clip(longer, length, inf), length)
# again = the lane makes another try at the same message
spent += done * duration
has_time = int(spent + {_SURVEY + _LONGEST} < {MOST_WINDOWS})
is_rough = fits * has_time * int(power == 1 and unseen > {_MOST_UNSEEN})
is_ready = fits * (1 - is_rough) * int(wanted < 1.5 * power and longer <= length + int(length > 1))
is_final = ffgc_choose(surveying, 1.0 * int(survey == {_SURVEY}), is_ready)
again = int(done * is_likelihood * int(spent + {_LONGEST} < {MOST_WINDOWS}) * (1 - is_final))
done -= again
busy += again
"""


def _message(code: PopulationCode) -> str:
    return f"""
    # The message's precision has a floor, and its mean gives the belief the decoded mean.
    least = proper * (least_curvature * clip(belief_mean * belief_mean, 0, 1) + precision_noise / 2)
    own = clip(measured, least + 1e-300, inf)
    # It keeps a share of the old message, in natural parameters.
    old = ffgc_choose(kept, kept * variance_a / variance_b, 0.0)
    blended = (1 - kept) * own + old
    weighted = (1 - kept) * belief_mean * (proper + own) + old * (mean_b - mean_a) / sqrt(variance_a)
    span = grid_width * {_layout(code)[0]}
    from_origin = weighted / blended - grid_centre - grid_width * grid_offset
    centre = ffgc_choose(is_likelihood, from_origin / span, centre)
    spread = ffgc_choose(is_likelihood, fits / (blended * span * span), spread)
    centre_noise = ffgc_choose(is_likelihood, slope_noise * slope_noise / blended, centre_noise)
    relative = int(measured + 2 * precision_noise > least) * precision_noise / blended
    relative = sqrt(relative * relative + (beyond * clip(precision / blended, 0, 1)) ** 2)
    spread_noise = ffgc_choose(is_likelihood, relative * relative, spread_noise)
    """


_NEXT_GRID = f"""
# The next grid lies on the belief. With no spikes, or all at one end, it follows the highest rate.
moving = again * (1 - surveying)
lost = clip(1 - enough + at_edge, 0, 1)
grid_centre = ffgc_choose(moving, ffgc_choose(lost, peak, belief_mean), grid_centre)
width = ffgc_choose(is_rough, {_STRETCH}, 1.0) / sqrt(belief_precision)
grid_width = ffgc_choose(moving, ffgc_choose(lost, grid_width * (1 + 2 * at_edge), width), grid_width)
power = ffgc_choose(moving, ffgc_choose(fits - is_rough, clip(wanted, 1, {_POWER_STEP} * power), 1.0), power)
curvature = ffgc_choose(moving, fits * measured, curvature)
length = ffgc_choose(moving, ffgc_choose(is_rough, 1.0, longer), length)
survey = (survey + again * clip(surveying + is_rough, 0, 1)) * (1 - done)
tries = (tries + again) * (1 - done)
spent *= 1 - done
"""


def add_tuning(builder: NetworkBuilder, code: PopulationCode) -> None:
    """For each label of each equality lane, the log rate of the second input; and the highest of a lane's."""
    shape, (scale, pitch, _) = builder.shape, _layout(code)
    numbers = "label log_rate beaten " + " ".join(f"of_{name}" for name in _DIFFERENCES)
    tuning = builder.table("tuning", shape.equalities * shape.sites, numbers, "lane reads")
    tuning.label, tuning.lane = (
        np.tile(code.equality_labels, shape.equalities),
        np.arange(len(tuning)) // shape.sites,
    )
    for name, weights in zip(_DIFFERENCES, _differences(shape.sites, pitch), strict=True):
        setattr(tuning, f"of_{name}", np.tile(weights, shape.equalities))
    grid = "origin unit mean_a variance_a proper grid_centre grid_width grid_offset power base"
    builder.link(tuning, "lane", "lanes", f"starting filling {grid} {_TUNING_SUMS}")
    builder.link(tuning, "reads", "registers", " ".join(likelihood_columns(shape)))
    builder.each_window(tuning, Stage.FIND_TAP, "reads += int(starting * (filling - reads))")
    rates = f"""
    # The message's slope across the grid moves to this input, so that both fire. Their product is unchanged.
    place = label * {scale} + grid_offset
    bend = base * grid_width * grid_width
    moved = power * proper * grid_centre * grid_width * place + (bend - clip(bend, 0, 1)) * place * place / 2
    log_rate = ffgc_choose(1.0 * int(height > {_IMPOSSIBLE}), power * height - moved, {LEAST_LOG})
    bounded = ffgc_choose(1.0 * int(height > -1e100), height, -1e100)
    third += of_third * bounded
    fourth += of_fourth * bounded
    low_tail += of_low_tail * bounded
    high_tail += of_high_tail * bounded
    of_product = clip(log_rate, -1e100, inf) - clip(bend, 0, 1) * place * place / 2
    low_end += int(label == {code.equality_labels[0]}) * of_product
    high_end += int(label == {code.equality_labels[-1]}) * of_product
    beaten = 0
    """
    builder.each_window(tuning, Stage.TUNE, _log_likelihood(shape) + rates)
    pairs = builder.table("label_pairs", len(tuning) * shape.sites, "", "ours theirs")
    lane, ours, theirs = np.indices((shape.equalities, shape.sites, shape.sites)).reshape(3, -1)
    pairs.ours, pairs.theirs = lane * shape.sites + ours, lane * shape.sites + theirs
    builder.link(pairs, "ours", "tuning", "beaten our_rate=log_rate")
    builder.link(pairs, "theirs", "tuning", "their_rate=log_rate")
    compare = "beaten += int(their_rate > our_rate or (their_rate == our_rate and theirs < ours))"
    builder.each_window(pairs, Stage.COMPARE, compare)
    peak = (
        f"top += int(beaten == 0) * log_rate\ntop_place += int(beaten == 0) * (label * {scale} + grid_offset)"
    )
    builder.each_window(tuning, Stage.FIND_TOP, peak)


def _differences(sites: int, pitch: float) -> Array:
    """Weights on five labels about a deviation apart: two sets near the middle, and one at each end."""
    found, stride = np.zeros((len(_DIFFERENCES), sites)), round(1 / pitch)
    if sites >= 5:
        places, step = stride * np.arange(5), stride * pitch
        found[0, places + sites // 2 - 2 * stride] = np.array([-0.5, 1, 0, -1, 0.5]) / step**3
        for row, start in enumerate((sites // 2 - 2 * stride, 0, sites - 1 - 4 * stride), 1):
            found[row, places + start] = np.array([1, -4, 6, -4, 1]) / step**4
    return found


def _log_likelihood(shape: Shape) -> str:
    """Statements that set `height` by the lane's formula. They hold no text or number of a model."""
    lines = [
        "argument_0 = origin + unit * label",
        "argument_1 = mean_a",
        "argument_2 = ffgc_choose(proper, sqrt(variance_a), 1e150)",
        "height = 0.0 * label",
    ]
    for number, formula in enumerate(shape.formulas, 1):
        lines += _statements(formula, f"f{number}_")
        lines.append(
            f"height = ffgc_choose(1.0 * int(formula == {number}), f{number}_{formula.output}, height)"
        )
    return "\n".join(lines) + "\n"


def _statements(formula: Formula, prefix: str) -> list[str]:
    lines = []
    for place, (operation, operands, settings) in enumerate(formula.instructions):
        value = STATEMENTS[operation].format(*(f"{prefix}{k}" for k in operands)) if operands else ""
        lines.append(f"{prefix}{place} = {value or f'{operation}_{settings[0]}'}")
    return lines
