"""A Loihi file in SANA-FE, which has a calibrated model of that chip's energy and time."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import sanafe

import ffgc


class Estimate(NamedTuple):
    """For one row."""

    joules: float
    neuron_joules: float  # The part of that which goes on updating and firing neurons.
    seconds: float
    spikes: float  # Of the neurons, without the input lines.


def estimate(path: Path, rows: Sequence[Mapping[str, object]]) -> Estimate:
    """SANA-FE's potential plays our current, with no leak and no reset. The inputs share core 0."""
    file, lines = json.loads(path.read_text()), ffgc.read_contract(path).encode(rows).T
    chip, network = sanafe.load_loihi(), sanafe.Network()
    cores = [core for tile in chip.tiles for core in tile.cores]
    model = {"threshold": 0.5, "leak_decay": 1.0, "reset_mode": "none", "force_update": True}
    group = network.create_neuron_group(
        "neurons",
        file["neurons"],
        model,
        default_synapse_hw_name="loihi_sparse_synapse",
        soma_hw_name="loihi_lif",
    )
    neurons, inputs = list(group), list(network.create_neuron_group("inputs", len(lines)))
    for number, (line, spikes) in enumerate(zip(inputs, lines, strict=True)):
        train = {"spikes": spikes.astype(int).tolist()}
        line.set_attributes(soma_hw_name=f"loihi_inputs[{number}]", model_attributes=train)
        line.map_to_core(cores[0])
    for core, (first, end) in zip(cores, file["cores"], strict=False):
        for neuron in neurons[first:end]:
            neuron.map_to_core(core)
    senders = neurons + inputs
    for source, target, mantissa, exponent in file["synapses"]:
        senders[source].connect_to_neuron(neurons[target], {"weight": mantissa * 2**exponent})
    running = sanafe.SpikingChip(chip)
    running.load(network)
    found = running.sim(lines.shape[1] + 1)  # A spike takes one step to arrive.
    totals = found["energy"]["total"], found["energy"]["soma"], found["sim_time"]
    return Estimate(*(total / len(rows) for total in (*totals, found["neurons_fired"] - int(lines.sum()))))
