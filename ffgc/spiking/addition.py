"""The addition circuit: f(x, y, z) = δ(z - x - y).

The spikes of one input cross a kernel set by the other, so the charge that reaches each output site
is their convolution. Pooling neurons integrate that charge and reset by subtraction; the replicas of a
site share one dendrite. A backward message is the same circuit with one input's labels negated.
"""

import math
from typing import Any

import numpy as np

from ffgc.spiking import lif
from ffgc.spiking.code import Code
from ffgc.spiking.equality import MEMBRANE
from ffgc.spiking.parts import Parts, Stage
from ffgc.spiking.populations import count_at_sites
from ffgc.spiking.program import Ints
from ffgc.spiking.shape import KERNEL_GROUP
from ffgc.spiking.tuned import input_spacing

_HEADROOM = 0.95  # Of the top rate, so that a pooling neuron never falls behind its charge.
_EPSILON = 0.1  # Millivolts by which one spike lifts a kernel neuron past the low threshold.


def add_addition_circuits(parts: Parts, code: Code) -> None:
    shape = parts.shape
    if shape.preset == "tuned":
        _weighted_kernel(parts)
        capacity = repr(shape.replicas * math.sqrt(2 * math.pi) / input_spacing(shape) / _HEADROOM)
    else:
        _kernel_groups(parts, code)
        (_built_kernel if shape.built_kernel else _folded_kernel)(parts)
        capacity = "clip(kernel_mass, 1, 1e12)"  # The paper's N · M would leave almost no spikes.
    numbers = "counted subtracted capacity replica"
    threshold = "charge - subtracted >= capacity"
    pooling = parts.neurons("pooling", "", numbers, "site lane", threshold, "subtracted += capacity")
    pooling.replica = np.arange(len(pooling)) % shape.replicas
    pooling.capacity = np.ones(len(pooling))
    parts.fire_after_synapses(pooling, order=2)
    count_at_sites(parts, pooling, shape.equalities * shape.sites, shape.equalities, shape.addition_sites)
    parts.link(pooling, "site", "sites", "charge label")
    parts.link(pooling, "lane", "lanes", "starting dither kernel_mass")
    arm = f"""
    watched = lane_watched
    capacity = {capacity}
    phase = 509 * dither + 61.803398874989 * label
    phase = (replica + phase - whole(phase)) / {shape.replicas}
    subtracted = (1 - starting) * subtracted - starting * phase * capacity
    """
    parts.each_window(pooling, Stage.ARM, arm)


def _first_input(parts: Parts, lane: Ints) -> Ints:
    return 2 * parts.shape.equalities * parts.shape.population + lane * parts.shape.addition_inputs


def _first_site(parts: Parts, lane: Ints) -> Ints:
    return parts.shape.equalities * parts.shape.sites + lane * parts.shape.addition_sites


def _onto_sites(parts: Parts, source: Ints, target: Ints, indices: str) -> Any:
    model = f"w : 1\n{indices} : integer"
    return parts.synapses(
        "kernel_synapses", parts["inputs"], parts["sites"], model, "charge_post += w", source, target
    )


def _weighted_kernel(parts: Parts) -> None:
    """The narrower input spikes, on a grid of its own. The wider one sets the weights."""
    shape = parts.shape
    lane, neuron, site = np.indices((shape.additions, shape.population, shape.sites)).reshape(3, -1)
    synapses = _onto_sites(
        parts, _first_input(parts, lane) + neuron, _first_site(parts, lane) + site, "own_lane"
    )
    synapses.own_lane = shape.equalities + lane
    parts.link(synapses, "own_lane", "lanes", "wide_offset")
    parts.each_window(
        synapses, Stage.KERNEL, "z = label_post - wide_offset - position_pre\nw = exp(-z * z / 2)"
    )


def _kernel_groups(parts: Parts, code: Code) -> None:
    """For each label of the second input, how many of a kernel group's M neurons relay spikes."""
    shape = parts.shape
    groups = parts.table("kernel_groups", shape.additions * shape.sites, "label relaying", "lane")
    groups.label = np.tile(code.addition_input_labels, shape.additions)
    groups.lane = shape.equalities + np.arange(len(groups)) // shape.sites
    parts.link(groups, "lane", "lanes", "scale_b shift_b kernel_mass")
    size = f"""
    z = label * scale_b + shift_b
    relaying = whole({KERNEL_GROUP} * exp(-z * z / 2))
    kernel_mass += relaying
    """
    parts.each_window(groups, Stage.ENCODE, size)


def _folded_kernel(parts: Parts) -> None:
    """A kernel group acts as one synapse, whose weight is the number of its neurons that relay."""
    shape = parts.shape
    lane, x, y = np.indices((shape.additions, shape.sites, shape.sites)).reshape(3, -1)
    synapses = _onto_sites(
        parts, _first_input(parts, lane) + x, _first_site(parts, lane) + x + y, "kernel_group"
    )
    synapses.kernel_group = lane * shape.sites + y
    parts.link(synapses, "kernel_group", "kernel_groups", "relaying")
    parts.each_window(synapses, Stage.KERNEL, "w = relaying")


def _built_kernel(parts: Parts) -> None:
    """Each of the 2N - 1 patches of the padded input feeds N groups of M neurons, and pools their spikes."""
    shape = parts.shape
    sizes = (shape.additions, shape.addition_sites, shape.sites, KERNEL_GROUP)
    lane, patch, place, member = np.indices(sizes).reshape(4, -1)
    kernel = parts.neurons(
        "kernel", MEMBRANE + "theta : volt", "", "member kernel_group", "v >= theta", "v = v_rest"
    )
    kernel.v = parts.namespace["v_rest"]
    kernel.member, kernel.kernel_group = (
        member,
        (lane + 1) * shape.sites - 1 - place,
    )  # A convolution flips it.
    parts.link(kernel, "kernel_group", "kernel_groups", "relaying")
    parts.each_window(
        kernel, Stage.KERNEL, "theta = v_threshold + int(member >= relaying) * (v_blocking - v_threshold)"
    )
    parts.fire_after_synapses(kernel, order=0)
    neurons = np.arange(len(kernel))
    relay = f"v_post += {lif.THRESHOLD - lif.REST + _EPSILON} * mV"
    parts.synapses(
        "kernel_synapses",
        parts["inputs"],
        kernel,
        "",
        relay,
        _first_input(parts, lane) + patch + place,
        neurons,
    )
    sites = _first_site(parts, lane) + patch
    pooled = parts.synapses(
        "pooling_synapses", kernel, parts["sites"], "", "charge_post += 1", neurons, sites
    )
    pooled.pre.when, pooled.pre.order = "after_synapses", 1
