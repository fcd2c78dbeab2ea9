"""The two spiking circuits.

The equality circuit: f(x, y, z) = δ(z - x) δ(z - y).
Output neuron i is a leaky integrate-and-fire neuron with one learned synapse from each of x_i and y_i.
It fires only when both fire in one slot, so its rate is the product of theirs.

The addition circuit: f(x, y, z) = δ(z - x - y).
The spikes of one input cross a kernel set by the other, so the charge that reaches each output site
is their convolution. Pooling neurons integrate that charge and reset by subtraction; the replicas of a
site share one dendrite. A backward message is the same circuit with one input's labels negated.
"""

import math
from typing import Any

import numpy as np

from ffgc.arrays import Ints
from ffgc.spiking import lif
from ffgc.spiking.population.bridges import count_at_sites
from ffgc.spiking.population.builder import NetworkBuilder, Stage
from ffgc.spiking.population.code import POOLING_PHASE_PRIME, PopulationCode
from ffgc.spiking.population.shape import KERNEL_GROUP, Shape
from ffgc.spiking.population.tuned import spacings

_MEMBRANE = """
dv/dt = (v_rest - v) / tau : volt
tau = dt : second
"""
_HEADROOM = 0.95  # Of the top rate, so that a pooling neuron never falls behind its charge.
_EPSILON = 0.1  # Millivolts by which one spike lifts a kernel neuron past the low threshold.
_PHASE_PER_LABEL = 61.803398874989  # 100 golden ratios: even close labels get unrelated phases.
_KERNEL_WEIGHTS = """
# w = exp(-z² / 2), with z = output label - input label - the wide input's offset, in units of σ_wide
z = label_post - wide_offset - position_pre
w = exp(-z * z / 2)
"""
_GROUP_SIZES = f"""
# relaying = ⌊M exp(-z² / 2)⌋, for a label z deviations from the second input's mean
z = label * scale_b + shift_b
relaying = whole({KERNEL_GROUP} * exp(-z * z / 2))
kernel_mass += relaying
"""
_KERNEL_THRESHOLDS = """
# theta = the low threshold for a group's first `relaying` neurons, and the blocking one for the rest
theta = v_threshold + int(member >= relaying) * (v_blocking - v_threshold)
"""


def add_equality_circuits(builder: NetworkBuilder) -> None:
    shape = builder.shape
    outputs = builder.neurons(
        "coincidence", _MEMBRANE, "counted", "site lane", "v >= v_threshold", "v = v_rest"
    )
    outputs.v = builder.namespace["v_rest"]
    builder.fire_after_synapses(outputs, order=0)
    count_at_sites(builder, outputs, 0, 0, shape.sites)
    builder.each_window(outputs, Stage.ARM, "watched = lane_watched")
    source = np.arange(shape.synapses["equality_synapses"])
    target = source // (2 * shape.population) * shape.population + source % shape.population
    builder.synapses("equality_synapses", "inputs", "coincidence", "w : volt", "v_post += w", source, target)


def add_addition_circuits(builder: NetworkBuilder, code: PopulationCode) -> None:
    shape = builder.shape
    if shape.preset == "tuned":
        _weighted_kernel(builder)
        # A Gaussian of height 1 sums to √(2π) / spacing over its sites.
        _, input_spacing, _ = spacings(shape)
        capacity = repr(shape.replicas * math.sqrt(2 * math.pi) / input_spacing / _HEADROOM)
    else:
        _kernel_groups(builder, code)
        (_built_kernel if shape.built_kernel else _folded_kernel)(builder)
        capacity = "clip(kernel_mass, 1, inf)"  # The paper's N · M would leave almost no spikes.
    numbers = "counted subtracted capacity replica"
    threshold = "charge - subtracted >= capacity"
    pooling = builder.neurons("pooling", "", numbers, "site lane", threshold, "subtracted += capacity")
    pooling.replica = np.arange(len(pooling)) % shape.replicas
    pooling.capacity = np.ones(len(pooling))
    builder.fire_after_synapses(pooling, order=2)
    count_at_sites(builder, pooling, shape.equalities * shape.sites, shape.equalities, shape.addition_sites)
    builder.link(pooling, "site", "sites", "charge label")
    builder.link(pooling, "lane", "lanes", "starting dither kernel_mass")
    arm = f"""
    # capacity = the charge of one spike, which is at least what a site can receive in a slot
    capacity = {capacity}
    # A new message starts each neuron at phase · capacity, so that a site's neurons take turns evenly.
    phase = {POOLING_PHASE_PRIME} * dither + {_PHASE_PER_LABEL} * label
    phase = (replica + phase - whole(phase)) / {shape.replicas}
    subtracted = (1 - starting) * subtracted - starting * phase * capacity
    watched = lane_watched
    """
    builder.each_window(pooling, Stage.ARM, arm)


def _first_input(shape: Shape, lane: Ints) -> Ints:
    return 2 * shape.equalities * shape.population + lane * shape.addition_inputs


def _first_site(shape: Shape, lane: Ints) -> Ints:
    return shape.equalities * shape.sites + lane * shape.addition_sites


def _onto_sites(builder: NetworkBuilder, source: Ints, target: Ints, indices: str) -> Any:
    model = f"w : 1\n{indices} : integer"
    return builder.synapses("kernel_synapses", "inputs", "sites", model, "charge_post += w", source, target)


def _weighted_kernel(builder: NetworkBuilder) -> None:
    """The narrower input spikes, on a grid of its own. The wider one sets the weights."""
    shape = builder.shape
    lane, neuron, site = np.indices((shape.additions, shape.population, shape.sites)).reshape(3, -1)
    synapses = _onto_sites(
        builder, _first_input(shape, lane) + neuron, _first_site(shape, lane) + site, "own_lane"
    )
    synapses.own_lane = shape.equalities + lane
    builder.link(synapses, "own_lane", "lanes", "wide_offset")
    builder.each_window(synapses, Stage.KERNEL, _KERNEL_WEIGHTS)


def _kernel_groups(builder: NetworkBuilder, code: PopulationCode) -> None:
    """For each label of the second input, how many of a kernel group's M neurons relay spikes."""
    shape = builder.shape
    groups = builder.table("kernel_groups", shape.additions * shape.sites, "label relaying", "lane")
    groups.label = np.tile(code.addition_input_labels, shape.additions)
    groups.lane = shape.equalities + np.arange(len(groups)) // shape.sites
    builder.link(groups, "lane", "lanes", "scale_b shift_b kernel_mass")
    builder.each_window(groups, Stage.ENCODE, _GROUP_SIZES)


def _folded_kernel(builder: NetworkBuilder) -> None:
    """A kernel group acts as one synapse, whose weight is the number of its neurons that relay."""
    shape = builder.shape
    lane, x, y = np.indices((shape.additions, shape.sites, shape.sites)).reshape(3, -1)
    synapses = _onto_sites(
        builder, _first_input(shape, lane) + x, _first_site(shape, lane) + x + y, "kernel_group"
    )
    synapses.kernel_group = lane * shape.sites + y
    builder.link(synapses, "kernel_group", "kernel_groups", "relaying")
    builder.each_window(synapses, Stage.KERNEL, "w = relaying")


def _built_kernel(builder: NetworkBuilder) -> None:
    """Each of the 2N - 1 patches of the padded input feeds N groups of M neurons, and pools their spikes."""
    shape = builder.shape
    sizes = (shape.additions, shape.addition_sites, shape.sites, KERNEL_GROUP)
    lane, patch, place, member = np.indices(sizes).reshape(4, -1)
    kernel = builder.neurons(
        "kernel", _MEMBRANE + "theta : volt", "", "member kernel_group", "v >= theta", "v = v_rest"
    )
    kernel.v = builder.namespace["v_rest"]
    kernel.member = member
    kernel.kernel_group = (lane + 1) * shape.sites - 1 - place  # A convolution flips the kernel.
    builder.link(kernel, "kernel_group", "kernel_groups", "relaying")
    builder.each_window(kernel, Stage.KERNEL, _KERNEL_THRESHOLDS)
    builder.fire_after_synapses(kernel, order=0)
    neurons = np.arange(len(kernel))
    relay = f"v_post += {lif.THRESHOLD - lif.REST + _EPSILON} * mV"
    sources = _first_input(shape, lane) + patch + place
    builder.synapses("kernel_synapses", "inputs", "kernel", "", relay, sources, neurons)
    sites = _first_site(shape, lane) + patch
    pooled = builder.synapses("pooling_synapses", "kernel", "sites", "", "charge_post += 1", neurons, sites)
    pooled.pre.when, pooled.pre.order = "after_synapses", 1
