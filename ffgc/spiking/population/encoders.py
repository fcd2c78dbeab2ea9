"""The encoders' neurons, which turn a lane's input messages into spikes.

The equality lanes come first. A population lists its sites in order, each with its replicas.
"""

import numpy as np

from ffgc.spiking.population.builder import Builder, Stage
from ffgc.spiking.population.code import GOLDEN_RATIO, Code


def add_inputs(builder: Builder, code: Code) -> None:
    shape = builder.shape
    numbers = f"label site replica stagger is_first is_second {code.input_variables}"
    # Spikes are timed from the start of the run, so a later run of the same network repeats the first.
    inputs = builder.neurons(
        "inputs", "first_slot : 1 (shared)", numbers, "lane zero", code.threshold, code.reset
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
    builder.each_window(inputs, Stage.ENCODE, f"watched = lane_watched\n{code.encode}")
    if code.each_slot:
        builder.each_slot(inputs, "inputs_draw", code.each_slot)
