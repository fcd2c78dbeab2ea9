"""The sizes that fix a network's structure. Two programs of one shape share a C++ build."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ffgc import limits
from ffgc.errors import FFGError
from ffgc.ir.formulas import Formula
from ffgc.options import Options
from ffgc.spiking.lowering.program import Program

KERNEL_GROUP = 50  # The paper's M.
_FEWEST_SITES = 10
_FEWEST_READERS, _FEWEST_REGISTERS, _FEWEST_TAPS = 4, 2**14, 2**16
_GROWTH = 4  # From one size of table to the next.
# Measured on the NumPy target, with the copies made while building.
_BYTES_PER_NEURON, _BYTES_PER_SYNAPSE, _BYTES_PER_ENTRY = 200, 80, 100


@dataclass(frozen=True)
class Shape:
    preset: str
    built_kernel: bool
    sites: int  # The distinct labels in a population.
    replicas: int  # The neurons that share each label.
    equalities: int
    additions: int
    relays: int
    readers: int  # Taps that one lane can read.
    registers: int
    taps: int
    recording: bool = False
    formulas: tuple[Formula, ...] = ()  # The log densities that its equality circuits can fire.

    @property
    def population(self) -> int:
        return self.sites * self.replicas

    @property
    def lane_counts(self) -> tuple[int, int, int]:
        return self.equalities, self.additions, self.relays

    @property
    def lanes(self) -> int:
        return sum(self.lane_counts)

    @property
    def padding(self) -> int:
        """Silent neurons on each side of an addition's input."""
        return self.sites - 1 if self.built_kernel else 0

    @property
    def addition_inputs(self) -> int:
        return self.population + 2 * self.padding

    @property
    def addition_sites(self) -> int:
        return 2 * self.sites - 1 if self.preset == "paper" else self.sites

    @cached_property
    def populations(self) -> dict[str, int]:
        """The spiking groups."""
        sizes = {
            "inputs": 2 * self.equalities * self.population + self.additions * self.addition_inputs,
            "coincidence": self.equalities * self.population,
            "pooling": self.additions * self.addition_sites * self.replicas,
        }
        if self.built_kernel:
            sizes["kernel"] = self.additions * self.addition_sites * self.sites * KERNEL_GROUP
        return sizes

    @property
    def synapses(self) -> dict[str, int]:
        sizes = {"equality_synapses": 2 * self.equalities * self.population}
        if self.built_kernel:
            return sizes | dict.fromkeys(("kernel_synapses", "pooling_synapses"), self.populations["kernel"])
        return sizes | {"kernel_synapses": self.additions * self.population * self.sites}


def split_population(neurons: int) -> tuple[int, int]:
    """The tuned code's sites and replicas. Fewer neurons than one site's are left over."""
    replicas = max(1, neurons // _FEWEST_SITES)
    return neurons // replicas, replicas


def choose_shape(programs: Sequence[Program], lane_counts: tuple[int, int, int], options: Options) -> Shape:
    """A shape that holds any one of `programs`. Its tables are rounded up, so that builds are reused."""
    paper = options.preset == "paper"
    most_taps = max(int(np.diff(program.bounds[::2]).max(initial=0)) for program in programs)
    shape = Shape(
        options.preset,
        paper and options.kernel == "built",
        *((options.neurons, 1) if paper else split_population(options.neurons)),
        *lane_counts,
        readers=_rounded_up(most_taps, _FEWEST_READERS),
        registers=_rounded_up(max(len(p.means) for p in programs), _FEWEST_REGISTERS),
        taps=_rounded_up(max(len(p.sources) for p in programs) + 1, _FEWEST_TAPS),
        formulas=tuple(sorted({own.formula for p in programs for own in p.tunings.values()})),
    )
    neurons, synapses = sum(shape.populations.values()), sum(shape.synapses.values())
    entries = shape.lanes * shape.readers + shape.registers + shape.taps / 4
    size = neurons * _BYTES_PER_NEURON + synapses * _BYTES_PER_SYNAPSE + entries * _BYTES_PER_ENTRY
    if size > limits.NETWORK_BYTES:
        remedies = ["--layout lanes"] * (options.layout == "spatial")
        remedies += ["--kernel folded"] * shape.built_kernel
        raise FFGError(
            f"the network would have {neurons:,} neurons and {synapses:,} synapses, and need about "
            f"{size / 1e9:,.1f} GB of memory; the limit is {limits.NETWORK_BYTES / 1e9:g} GB",
            hint=f"use {' or '.join([*remedies, 'fewer --neurons'])}",
        )
    return shape


def _rounded_up(size: int, smallest: int) -> int:
    return smallest if size <= smallest else _rounded_up(size, smallest * _GROWTH)
