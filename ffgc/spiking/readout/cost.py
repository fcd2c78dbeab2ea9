"""What a network costs, in all and by kind of node."""

from dataclasses import dataclass

import numpy as np

from ffgc.spiking.lowering.program import Circuit
from ffgc.spiking.population.arrays import Arrays
from ffgc.spiking.population.design import Design
from ffgc.spiking.population.shape import KERNEL_GROUP


@dataclass
class KindCost:
    messages: int
    circuits: int
    neurons: int
    synapses: int
    spikes: int | None = None  # Known after a run.


@dataclass
class Cost:
    neurons: int
    synapses: int
    spikes: int | None  # Of every neuron.
    windows: int
    extra_windows: int  # Of those, the ones that hard messages added.
    simulated_seconds: float
    kinds: dict[str, KindCost]
    synaptic_events: int | None = None  # Each spike, times the synapses that it crosses.
    neuron_updates: int = 0  # Spiking neurons times time steps. The bridges are in neither count.


def measure_cost(design: Design, results: Arrays | None = None) -> Cost:
    """Without `results`, the cost as planned."""
    shape, options = design.shape, design.options
    messages = np.bincount(design.program.kinds, minlength=len(Circuit)).tolist()
    neurons, synapses = sum(shape.populations.values()), sum(shape.synapses.values())
    outputs, inputs = shape.populations["coincidence"], shape.synapses["equality_synapses"]
    equality = KindCost(messages[Circuit.EQUALITY], shape.equalities, inputs + outputs, inputs)
    addition = KindCost(
        messages[Circuit.ADDITION], shape.additions, neurons - equality.neurons, synapses - inputs
    )
    windows = planned = design.placement.length
    spikes = events = None
    if results is not None:
        windows = int(results["control.windows"][0])
        fired = {group: int(results[f"{group}.fired"].sum()) for group in shape.populations}
        into_equalities = int(results["inputs.fired"][:inputs].sum())
        spikes = sum(fired.values())
        equality.spikes = into_equalities + fired["coincidence"]
        addition.spikes = spikes - equality.spikes
        # An equality's input and a kernel neuron each have one synapse.
        fan_out = shape.sites * (KERNEL_GROUP if shape.built_kernel else 1)
        events = into_equalities + (fired["inputs"] - into_equalities) * fan_out + fired.get("kernel", 0)
    slots, extra = windows * options.slots, windows - planned
    kinds = {"equality": equality, "addition": addition}
    return Cost(
        neurons, synapses, spikes, windows, extra, slots / options.rate, kinds, events, neurons * slots
    )
