"""The bridges: blocks that run once a window, moving messages between registers and lanes.

A lane takes its next message when the step counter reaches that message's step. Its readers relabel
registers into two inputs, the code picks a range and encodes them, and when the window ends the
decoded spike counts go into the message's register. Nothing here evaluates a node's rule.
"""

import numpy as np

from ffgc.spiking.lowering.program import Circuit
from ffgc.spiking.population.arrays import FEWEST_SPIKES, RANGE
from ffgc.spiking.population.builder import Builder, Stage
from ffgc.spiking.population.code import Code

_STEP = """
step += int(busy == 0)
busy = 0
over = checkpoint(step, int(step > steps or failed > 0))
windows += 1 - over
"""

_MOMENTS = """
total = count_0 + int(count_0 == 0)
centre = count_1 / total
spread = count_2 / total - centre * centre
"""

_STORE = f"""
done = int(remaining == 1)
remaining -= int(remaining > 0)
decoded = done * (1 - is_relay) * int(count_0 >= {FEWEST_SPIKES} and spread > 1e-9)
stored_mean += decoded * (origin + unit * centre) + done * is_relay * (mean_a + mean_b)
stored_variance += decoded * spread * unit / heat * unit / heat + done * is_relay * variance_a
stored_mean_noise += decoded * centre_noise * heat * heat
stored_variance_noise += decoded * spread_noise
stored_spikes += done * count_0
stored_windows += done * duration
stored_first_window += done * (windows - duration)
upcoming = done * following + (1 - done) * upcoming
finished = done
busy += remaining
failed += done * (1 - is_relay) - decoded
"""

_KEEP_RANGE = "".join(f"stored_{name} += done * {name}\n" for name in RANGE)

_START = """
starting = int(remaining == 0 and due_step == step and over == 0)
began += starting * (t_in_timesteps * slots - began)
first = first_tap
middle = middle_tap
end = end_tap * starting
dither = starting * next_dither + (1 - starting) * dither
watched = starting * next_watched + (1 - starting) * watched
mean_a *= 1 - starting
mean_b *= 1 - starting
variance_a *= 1 - starting
variance_b *= 1 - starting
"""

_READ = """
mean_a += (1 - side) * gain * mean
mean_b += side * gain * mean
variance_a += (1 - side) * gain * (gain * variance)
variance_b += side * gain * (gain * variance)
"""

_DEVIATIONS = """
sd_a = sqrt(variance_a + int(variance_a == 0))
sd_b = sqrt(variance_b + int(variance_b == 0))
"""

_DURATION = """
duration += starting * (needed - duration)
remaining += starting * needed
"""


def add_bridges(builder: Builder, code: Code) -> None:
    shape = builder.shape
    chosen = " ".join(RANGE)
    stored = f"mean variance mean_noise variance_noise spikes first_window windows {chosen}"
    builder.table(
        "registers", shape.registers, f"{stored} step following first_tap middle_tap end_tap dither watched"
    )
    builder.table("taps", shape.taps, "reads gain")
    control = builder.table("control", 1, "step steps slots windows busy failed over")
    builder.each_window(control, Stage.STEP, _STEP)

    sums = f"count_0 count_1 count_2 firing_sites kernel_mass {code.sums}"
    state = "starting finished upcoming remaining duration began dither watched first middle end"
    ports = f"mean_a mean_b variance_a variance_b {chosen}"
    numbers = f"is_equality is_addition is_relay {state} {ports} {sums} {code.lane_numbers}"
    lanes = builder.table("lanes", shape.lanes, numbers, "filling zero")
    kinds = np.repeat(list(Circuit), [shape.equalities, shape.additions, shape.relays])
    lanes.is_equality, lanes.is_addition, lanes.is_relay = (1.0 * (kinds == kind) for kind in Circuit)
    lanes.heat = np.ones(shape.lanes)
    builder.link(lanes, "zero", "control", "step slots windows busy failed over")
    builder.link(lanes, "filling", "registers", " ".join(f"stored_{name}={name}" for name in stored.split()))
    fetched = "due_step=step following first_tap middle_tap end_tap next_dither=dither next_watched=watched"
    builder.link(lanes, "filling", "registers", fetched)
    builder.each_window(lanes, Stage.DECODE, _MOMENTS + code.decode + _STORE + _KEEP_RANGE)
    clear = "".join(f"{name} = 0\n" for name in sums.split())
    builder.each_window(lanes, Stage.ADVANCE, f"filling += int(finished * (upcoming - filling))\n{clear}")
    builder.each_window(lanes, Stage.START, _START)
    builder.each_window(lanes, Stage.RANGE, _DEVIATIONS + code.choose_range + _DURATION)

    readers = builder.table("readers", shape.lanes * shape.readers, "place side gain", "lane tap reads")
    readers.lane, readers.place = np.divmod(np.arange(len(readers)), shape.readers)
    builder.link(readers, "lane", "lanes", "first middle end mean_a mean_b variance_a variance_b")
    builder.link(readers, "tap", "taps", "tap_reads=reads tap_gain=gain")
    builder.link(readers, "reads", "registers", "mean variance")
    find_tap = "tap = int((first + place) * int(first + place < end))\nside = int(first + place >= middle)"
    builder.each_window(readers, Stage.FIND_TAP, find_tap)
    builder.each_window(readers, Stage.FIND_SOURCE, "reads = int(tap_reads)\ngain = tap_gain")
    builder.each_window(readers, Stage.READ, _READ)
