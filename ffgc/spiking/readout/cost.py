"""What a network costs, in all and by kind of node."""

from dataclasses import dataclass

import numpy as np

from ffgc.spiking.lowering.program import Circuit
from ffgc.spiking.population.arrays import Arrays
from ffgc.spiking.population.design import Design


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
    windows, spikes = design.placement.length, None
    if results is not None:
        windows = int(results["control.windows"][0])
        spikes = int(sum(results[f"{group}.fired"].sum() for group in shape.populations))
        equality.spikes = int(results["inputs.fired"][:inputs].sum() + results["coincidence.fired"].sum())
        addition.spikes = spikes - equality.spikes
    seconds = windows * options.slots / options.rate
    kinds = {"equality": equality, "addition": addition}
    return Cost(neurons, synapses, spikes, windows, windows - design.placement.length, seconds, kinds)
