"""The bridges: blocks that run once a window, moving messages between registers and lanes.

A lane takes its next message when the step counter reaches that message's step. Its readers sum
registers into two inputs, the code picks a range and encodes them, and when the window ends the
decoded spike counts go into the message's register.

No bridge evaluates a node's rule. `_STORE_DECODED` is the only block that writes the result of an equality
or an addition, and it takes `centre` and `spread` from spike counts. The codes' blocks are in
tuned.py and paper.py, and code.py explains how to read them. A network with likelihoods also has those of
likelihoods.py.
"""

from typing import Any

import numpy as np

from ffgc import tolerances
from ffgc.spiking.lowering.program import Circuit
from ffgc.spiking.population import likelihoods
from ffgc.spiking.population.arrays import FEWEST_SPIKES, OPENING, RANGE, STORED, likelihood_columns
from ffgc.spiking.population.builder import NetworkBuilder, Stage
from ffgc.spiking.population.code import GOLDEN_RATIO, PopulationCode

_DONE = """
# done = this was the message's last window
done = int(remaining == 1)
"""

_COUNT_DOWN = f"""
# decoded = done, with enough spikes on several labels
remaining -= int(remaining > 0)
busy += remaining
decoded = done * (1 - is_relay) * int(count_0 >= {FEWEST_SPIKES} and spread > {tolerances.LEAST_SPREAD})
failed += done * (1 - is_relay) - decoded
"""

_STORE_DECODED = """
# mean = origin + unit · centre;  variance = unit² · spread / T, at the temperature T
stored_mean += decoded * (origin + unit * centre)
stored_variance += decoded * spread * unit / root_temperature * unit / root_temperature
stored_mean_noise += decoded * centre_noise * root_temperature * root_temperature
stored_variance_noise += decoded * spread_noise
"""

_STORE_RELAYED = """
# A relay lane has no neurons. It stores its first input, shifted by the second's mean.
stored_mean += done * is_relay * (mean_a + mean_b)
stored_variance += done * is_relay * variance_a
"""

_STORE_RECORD = """
# For the cost and for rasters: the message's spikes, its windows and its range
stored_spikes += done * count_0
stored_windows += done * duration
stored_first_window += done * (windows - duration)
""" + "".join(f"stored_{name} += done * {name}\n" for name in RANGE)

_LOOK_AHEAD = """
# upcoming = the register that this lane fills next
upcoming = done * following + (1 - done) * upcoming
finished = done
"""

_STEP = """
# step += 1 once no lane is busy. The run is over after the last step, or when a decoder has failed.
step += int(busy == 0)
failed += 1 - int(busy >= 0)  # After an overflow, busy is NaN and would never reach 0.
busy = 0
over = checkpoint(step, int(step > steps or failed > 0))
windows += 1 - over
"""

_ADVANCE = """
# filling = upcoming, if the message is finished. The lane's sums return to 0.
filling += int(finished * (upcoming - filling))
"""

_START = """
# starting = the lane is free and its next message is due;  began = that message's first slot
starting = int(remaining == 0 and due_step == step and over == 0)
began += starting * ((windows - 1) * slots - began)
dither = starting * next_dither + (1 - starting) * dither
watched = starting * next_watched + (1 - starting) * watched
"""

_OPEN_INPUTS = """
# Input a has the taps from first to middle, and input b those from middle to end. Both start at 0.
first = first_tap
middle = middle_tap
end = end_tap * starting
mean_a *= 1 - starting
mean_b *= 1 - starting
variance_a *= 1 - starting
variance_b *= 1 - starting
"""

_FIND_TAP = """
# tap = first + place. A reader past the end gets tap 0, whose gain is 0.
tap = int((first + place) * int(first + place < end))
side = int(first + place >= middle)
"""

_FIND_SOURCE = """
# (reads, gain) = that tap's register and gain
reads = int(tap_reads)
gain = tap_gain
"""

_SUM_TAPS = """
# mean = Σ gain · mean and variance = Σ gain² · variance, over one input's taps
mean_a += (1 - side) * gain * mean
mean_b += side * gain * mean
variance_a += (1 - side) * gain * (gain * variance)
variance_b += side * gain * (gain * variance)
"""

_DEVIATIONS = """
# σ = √variance, or 1 on an idle lane
sd_a = sqrt(variance_a + int(variance_a == 0))
sd_b = sqrt(variance_b + int(variance_b == 0))
"""

_SET_DURATION = """
# duration = remaining = the windows that a new message needs
duration += starting * (needed - duration)
remaining += starting * needed
"""


def add_bridges(builder: NetworkBuilder, code: PopulationCode) -> None:
    schedule = "step following first_tap middle_tap end_tap dither watched"
    is_tuned = bool(builder.shape.formulas)
    if is_tuned:
        tunings = " ".join([*likelihood_columns(builder.shape), *(f"opening_{name}" for name in OPENING)])
        schedule += f" proper least_curvature kept {tunings}"
    builder.table("registers", builder.shape.registers, " ".join([*STORED, *RANGE, schedule]))
    builder.table("taps", builder.shape.taps, "reads gain")
    control = builder.table("control", 1, "step steps slots windows busy failed over")
    builder.each_window(control, Stage.STEP, _STEP)

    sums = f"{_SUM_NAMES} kernel_mass {code.sums} {likelihoods.SUMS * is_tuned}"
    lanes = _add_lanes(builder, f"{sums} {code.lane_variables} {likelihoods.VARIABLES * is_tuned}")
    decode, choose_range = _MOMENTS + code.decode + _DONE, _DEVIATIONS + code.choose_range
    if is_tuned:
        stored = " ".join(f"stored_opening_{name}=opening_{name}" for name in OPENING)
        fetched = "next_formula=formula next_proper=proper least_curvature kept"
        builder.link(lanes, "filling", "registers", f"{fetched} {stored}")
        lanes.grid_width = lanes.power = np.ones(len(lanes))
        decode, choose_range = (
            decode + likelihoods.decode(code),
            choose_range + likelihoods.choose_range(code),
        )
        likelihoods.add_tuning(builder, code)
    store = _COUNT_DOWN + _STORE_DECODED + _STORE_RELAYED + _STORE_RECORD + _LOOK_AHEAD
    builder.each_window(lanes, Stage.DECODE, decode + store)
    builder.each_window(lanes, Stage.ADVANCE, _ADVANCE + "".join(f"{name} = 0\n" for name in sums.split()))
    builder.each_window(lanes, Stage.START, _START + _OPEN_INPUTS)
    builder.each_window(lanes, Stage.RANGE, choose_range + _SET_DURATION)
    _add_readers(builder)


def _add_lanes(builder: NetworkBuilder, code_variables: str) -> Any:
    shape = builder.shape
    state = "starting finished upcoming remaining duration began dither watched first middle end"
    inputs = f"mean_a mean_b variance_a variance_b {' '.join(RANGE)}"
    numbers = f"is_equality is_addition is_relay {state} {inputs} {code_variables}"
    lanes = builder.table("lanes", shape.lanes, numbers, "filling zero")
    kinds = np.repeat(list(Circuit), shape.lane_counts)
    lanes.is_equality, lanes.is_addition, lanes.is_relay = (1.0 * (kinds == kind) for kind in Circuit)
    lanes.root_temperature = np.ones(shape.lanes)
    builder.link(lanes, "zero", "control", "step slots windows busy failed over")
    stored = " ".join(f"stored_{name}={name}" for name in (*STORED, *RANGE))
    fetched = "due_step=step following first_tap middle_tap end_tap next_dither=dither next_watched=watched"
    builder.link(lanes, "filling", "registers", f"{stored} {fetched}")
    return lanes


def _add_readers(builder: NetworkBuilder) -> None:
    """A reader follows one tap of its lane's message."""
    shape = builder.shape
    readers = builder.table("readers", shape.lanes * shape.readers, "place side gain", "lane tap reads")
    readers.lane, readers.place = np.divmod(np.arange(len(readers)), shape.readers)
    builder.link(readers, "lane", "lanes", "first middle end mean_a mean_b variance_a variance_b")
    builder.link(readers, "tap", "taps", "tap_reads=reads tap_gain=gain")
    builder.link(readers, "reads", "registers", "mean variance")
    builder.each_window(readers, Stage.FIND_TAP, _FIND_TAP)
    builder.each_window(readers, Stage.FIND_SOURCE, _FIND_SOURCE)
    builder.each_window(readers, Stage.READ, _SUM_TAPS)


def add_inputs(builder: NetworkBuilder, code: PopulationCode) -> None:
    """The encoders' neurons. The equality lanes come first, and a population is in order of site."""
    shape = builder.shape
    numbers = f"label site replica stagger is_first is_second {code.input_variables}"
    indices = "lane zero" + " tuned_as" * bool(shape.formulas)
    # Spikes are timed from the start of the run, so a later run of the same network repeats the first.
    inputs = builder.neurons(
        "inputs", "first_slot : 1 (shared)", numbers, indices, code.threshold, code.reset
    )
    own = np.arange(shape.population)
    padded = np.pad(own, shape.padding, constant_values=-1)
    site, replica = np.divmod(
        np.concatenate([np.tile(own, 2 * shape.equalities), np.tile(padded, shape.additions)]), shape.replicas
    )
    sizes = [2 * shape.population] * shape.equalities + [shape.addition_inputs] * shape.additions
    lane = np.repeat(np.arange(len(sizes)), sizes)
    equality, second = lane < shape.equalities, np.arange(len(lane)) // shape.population % 2
    inputs.lane, inputs.site, inputs.replica = lane, site, replica
    inputs.is_first, inputs.is_second = equality * (1 - second), equality * second
    inputs.label = np.where(equality, code.equality_labels[site], code.addition_input_labels[site])
    # Golden-ratio order, so that the replicas whose bursts run one slot longer meet evenly spread phases.
    inputs.stagger = np.argsort(np.argsort(np.arange(shape.replicas) * GOLDEN_RATIO % 1))[replica]
    builder.link(
        inputs, "lane", "lanes", f"starting began duration dither lane_watched=watched {code.lane_variables}"
    )
    builder.link(inputs, "zero", "control", "slots")
    rates = code.rates
    if shape.formulas:
        inputs.tuned_as, rates = equality * (lane * shape.sites + site), rates + likelihoods.rates(code)
        builder.link(inputs, "lane", "lanes", likelihoods.INPUT_VARIABLES)
        builder.link(inputs, "tuned_as", "tuning", "log_rate")
    builder.each_window(inputs, Stage.ENCODE, f"watched = lane_watched\n{rates}{code.trains}")
    if code.each_slot:
        builder.each_slot(inputs, "inputs_draw", code.each_slot)


# The half of a decoder that both codes share counts a circuit's output spikes, label by label.
# A site is one label of one lane. It holds the count of the output neurons that share that label.


_SUM_NAMES = "count_0 count_1 count_2 firing_sites"

_COUNT = """
# count += the spikes since the last window
count += fired - counted
counted = fired
"""

_SUM = """
# count_k = Σ count · label^k, over a lane's sites
count_0 += count
count_1 += count * label
count_2 += count * label * label
firing_sites += int(count > 0)
"""

_MOMENTS = """
# centre, spread = the mean and the variance of the labels, weighted by their counts
total = count_0 + int(count_0 == 0)
centre = count_1 / total
spread = count_2 / total - centre * centre
"""

_EMPTY = """
# count = charge = 0 when a new message starts
count *= 1 - starting
charge *= 1 - starting
"""


def add_sites(builder: NetworkBuilder, code: PopulationCode) -> None:
    shape = builder.shape
    labels = [code.equality_labels] * shape.equalities + [code.addition_output_labels] * shape.additions
    numbers, accumulate = "label count charge" + " parity is_end" * bool(shape.formulas), code.accumulate
    sites = builder.table("sites", sum(map(len, labels)), numbers, "lane", builder.slot_clock)
    sites.label = np.concatenate(labels)
    sites.lane = np.repeat(np.arange(len(labels)), list(map(len, labels)))
    builder.link(sites, "lane", "lanes", f"starting is_equality {_SUM_NAMES} {code.sums}")
    if shape.formulas:
        place, accumulate = np.arange(len(sites)) % shape.sites, accumulate + likelihoods.ACCUMULATE
        sites.parity, sites.is_end = (-1.0) ** place, 1.0 * np.isin(place, [0, shape.sites - 1])
        builder.link(sites, "lane", "lanes", "count_alternating count_ends")
    builder.each_window(sites, Stage.SUM, _SUM + accumulate)
    builder.each_window(sites, Stage.ENCODE, _EMPTY)


def count_at_sites(
    builder: NetworkBuilder, outputs: Any, first_site: int, first_lane: int, sites: int
) -> None:
    """Make `outputs`, which have the variables counted, site and lane, report to their sites."""
    site = np.arange(len(outputs)) // builder.shape.replicas
    outputs.site, outputs.lane = first_site + site, first_lane + site // sites
    builder.link(outputs, "site", "sites", "count")
    builder.link(outputs, "lane", "lanes", "lane_watched=watched")
    builder.each_window(outputs, Stage.COUNT, _COUNT)
