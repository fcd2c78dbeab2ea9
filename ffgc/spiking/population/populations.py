"""The encoders' neurons, and the sites at which the decoders count output spikes.

In both groups the equality lanes come first. A population lists its sites in order, each with its replicas.
"""

import math
from typing import Any

import numpy as np

from ffgc.spiking.population.builder import Builder, Stage
from ffgc.spiking.population.code import Code

_SUM = """
count_0 += count
count_1 += count * label
count_2 += count * label * label
firing_sites += int(count > 0)
"""


def add_inputs(builder: Builder, code: Code) -> None:
    shape = builder.shape
    numbers = f"label site replica stagger is_first is_second {code.input_numbers}"
    inputs = builder.neurons("inputs", "", numbers, "lane zero", code.threshold, code.reset)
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
    inputs.stagger = np.argsort(np.argsort(np.arange(shape.replicas) * (math.sqrt(5) - 1) / 2 % 1))[replica]
    builder.link(
        inputs, "lane", "lanes", f"starting began duration dither lane_watched=watched {code.lane_numbers}"
    )
    builder.link(inputs, "zero", "control", "slots")
    builder.each_window(inputs, Stage.ENCODE, f"watched = lane_watched\n{code.encode}")
    if code.each_slot:
        inputs.run_regularly(code.each_slot, when="groups", name="inputs_draw")


def add_sites(builder: Builder, code: Code) -> None:
    shape = builder.shape
    labels = [code.equality_labels] * shape.equalities + [code.addition_output_labels] * shape.additions
    sites = builder.table("sites", sum(map(len, labels)), "label count charge", "lane", builder.slot_clock)
    sites.label = np.concatenate(labels)
    sites.lane = np.repeat(np.arange(len(labels)), list(map(len, labels)))
    builder.link(
        sites, "lane", "lanes", f"starting is_equality count_0 count_1 count_2 firing_sites {code.sums}"
    )
    builder.each_window(sites, Stage.SUM, _SUM + code.accumulate)
    builder.each_window(sites, Stage.ENCODE, "count *= 1 - starting\ncharge *= 1 - starting")


def count_at_sites(builder: Builder, outputs: Any, first_site: int, first_lane: int, sites: int) -> None:
    """Make `outputs`, which have the variables counted, site and lane, report to their sites."""
    site = np.arange(len(outputs)) // builder.shape.replicas
    outputs.site, outputs.lane = first_site + site, first_lane + site // sites
    builder.link(outputs, "site", "sites", "count")
    builder.link(outputs, "lane", "lanes", "lane_watched=watched")
    builder.each_window(outputs, Stage.COUNT, "count += fired - counted\ncounted = fired")
