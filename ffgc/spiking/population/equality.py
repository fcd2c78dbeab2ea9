"""The equality circuit: f(x, y, z) = δ(z - x) δ(z - y).

Output neuron i is a leaky integrate-and-fire neuron with one learned synapse from each of x_i and y_i.
It fires only when both fire in one slot, so its rate is the product of theirs.
"""

import numpy as np

from ffgc.spiking.population.builder import Builder, Stage
from ffgc.spiking.population.decoders import count_at_sites

MEMBRANE = """
dv/dt = (v_rest - v) / tau : volt
tau = dt : second
"""


def add_equality_circuits(builder: Builder) -> None:
    shape = builder.shape
    outputs = builder.neurons(
        "coincidence", MEMBRANE, "counted", "site lane", "v >= v_threshold", "v = v_rest"
    )
    outputs.v = builder.namespace["v_rest"]
    builder.fire_after_synapses(outputs, order=0)
    count_at_sites(builder, outputs, 0, 0, shape.sites)
    builder.each_window(outputs, Stage.ARM, "watched = lane_watched")
    source = np.arange(shape.synapses["equality_synapses"])
    target = source // (2 * shape.population) * shape.population + source % shape.population
    builder.synapses(
        "equality_synapses", builder["inputs"], outputs, "w : volt", "v_post += w", source, target
    )
