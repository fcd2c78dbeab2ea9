"""A network in Loihi 1's terms: input lines, synapses of 8 bits, and cores. The limits are nengo-loihi's."""

import itertools
import json
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Ints
from ffgc.errors import FFGError
from ffgc.files import refuse_foreign, write_file
from ffgc.spiking.portable.netlist.contract import LOIHI_FORMAT, LOIHI_VERSION
from ffgc.spiking.portable.netlist.network import Network
from ffgc.text import counted

_CORES = 128
_MOST_MANTISSA = 255
# Synapses with one sign and one exponent form a group, and a neuron needs an axon to each group that it
# reaches. Axons run out first, so only this exponent and 0 are used.
_EXPONENT = 7
_GROUPS = 4
# An axon's synapses are stored in blocks of 64, each in words of 64 bits, with a header of 10.
_BLOCK, _WORD_BITS, _HEADER_BITS = 64, 64, 10
_SYNAPSE_BITS = 8 + 10  # The mantissa, and the target's number on its core.


class Use(NamedTuple):
    """Of one core."""

    neurons: int
    axons_in: int
    synapse_bits: int
    axons_out: int = 0

    def fits(self) -> bool:
        return all(used <= most for used, most in zip(self, CORE, strict=True))


CORE = Use(1024, 4096, 2**20, 4096)


@dataclass(repr=False, eq=False)
class Placement:
    network: Network
    lines: list[dict[str, Any]]
    synapses: Ints  # A row for each: source, target, mantissa and exponent. They are sorted by target.
    cores: list[tuple[int, int]]
    fullest: Use  # The most that any core uses of each.

    def summary(self) -> str:
        used = self.fullest
        return (
            f"{counted(len(self.cores), 'core')}, {len(self.lines):,} input lines and {len(self.synapses):,} "
            f"synapses of 8 bits; a core uses up to {used.axons_in:,} axons in and {used.axons_out:,} out of "
            f"{CORE.axons_in:,}, and {used.synapse_bits / CORE.synapse_bits:.0%} of its synapse memory"
        )

    def record(self) -> dict[str, int]:
        return {"cores": len(self.cores), "input_lines": len(self.lines), "synapses": len(self.synapses)}

    def write(self, path: str | os.PathLike[str]) -> None:
        """An earlier file is replaced only if ffgc wrote it."""
        fields = {"format": LOIHI_FORMAT, "version": LOIHI_VERSION, "neurons": self.network.size}
        fields |= self.network.host_fields(np.arange(self.network.size))
        fields |= {"cores": self.cores, "inputs": self.lines, "synapses": self.synapses.tolist()}
        refuse_foreign(path, f'"format": "{LOIHI_FORMAT}"')
        write_file(path, json.dumps(fields, allow_nan=False) + "\n")


def place(network: Network) -> Placement:
    """Fill the cores in the order of the neurons, which keeps each value's neurons together."""
    lines, from_lines = _input_lines(network)
    between = np.column_stack([network.sources, network.targets, network.weights])
    synapses = split_weights(np.vstack([between, from_lines]))
    most = CORE.neurons
    while len(cores := _fill(synapses, network.size, most)) <= _CORES:
        axons = [_axons(synapses, *core)[0] for core in cores]
        sent = np.bincount(np.concatenate(axons) // _GROUPS, minlength=network.size)
        uses = [_use(synapses, *core)._replace(axons_out=int(sent[slice(*core)].sum())) for core in cores]
        if all(use.fits() for use in uses):
            return Placement(network, lines, synapses, cores, Use(*np.max(uses, axis=0).tolist()))
        if not (most := max(use.neurons for use in uses) * 7 // 8):
            break
    raise FFGError(
        f"this network does not fit Loihi: its {network.size:,} neurons and {len(synapses):,} synapses need "
        f"more than the chip's {_CORES} cores",
        hint="use a smaller state or fewer observations, a larger --tolerance, or --gains fixed",
    )


def split_weights(synapses: Ints) -> Ints:
    """Each row of source, target and weight becomes one or two of source, target, mantissa and exponent."""
    weights = synapses[:, 2]
    high = np.where(np.abs(weights) > _MOST_MANTISSA, np.sign(weights) * (np.abs(weights) >> _EXPONENT), 0)
    parts = [(weights - (high << _EXPONENT), 0), (high, _EXPONENT)]
    rows = np.vstack([np.column_stack([synapses[:, :2], m, np.full_like(m, e)])[m != 0] for m, e in parts])
    return np.asarray(rows[np.lexsort((rows[:, 0], rows[:, 1]))])


def _input_lines(network: Network) -> tuple[list[dict[str, Any]], Ints]:
    """A line for each bit of each sign of a value, and its synapses: source, target and weight."""
    lines, synapses = list[dict[str, Any]](), []
    for channel, weights in zip(network.contract.fields["inputs"], network.input_weights.T, strict=True):
        own = [(channel, 1)]
        if channel["role"] == "value":
            own = [
                (channel | {"role": "bit", "sign": sign, "bit": bit}, sign << bit)
                for sign, end in zip((-1, 1), channel["carries"], strict=True)
                for bit in range(end.bit_length())
            ]
        targets = np.flatnonzero(weights)
        for line, worth in own:
            source = np.full_like(targets, network.size + len(lines))
            synapses.append(np.column_stack([source, targets, worth * weights[targets]]))
            lines.append(line)
    return lines, np.vstack(synapses)


def _fill(synapses: Ints, size: int, most: int) -> list[tuple[int, int]]:
    """Each core takes as many neurons as its incoming axons and its memory allow, up to `most`."""
    ends = [0]
    while (first := ends[-1]) < size:
        count = 0
        for bit in reversed(range(most.bit_length())):
            more = count + (1 << bit)
            if more <= min(most, size - first) and _use(synapses, first, first + more).fits():
                count = more
        if not count:
            axons = _use(synapses, first, first + 1).axons_in
            raise FFGError(
                f"this network does not fit Loihi: one neuron needs {axons:,} incoming axons, and a core has "
                f"{CORE.axons_in:,}",
                hint="observe fewer cells, or raise --tolerance",
            )
        ends.append(first + count)
    return list(itertools.pairwise(ends))


def _axons(synapses: Ints, first: int, end: int) -> tuple[Ints, Ints]:
    """The axons onto these neurons, each as source × _GROUPS + group, and how many synapses each has."""
    sources, _, mantissas, exponents = synapses[slice(*np.searchsorted(synapses[:, 1], [first, end]))].T
    return np.unique(sources * _GROUPS + 2 * (exponents > 0) + (mantissas > 0), return_counts=True)


def _use(synapses: Ints, first: int, end: int) -> Use:
    axons, counts = _axons(synapses, first, end)
    whole, rest = np.divmod(counts, _BLOCK)
    words = whole * _words(_BLOCK) + np.where(rest, _words(rest), 0)
    return Use(end - first, len(axons), int(words.sum()) * _WORD_BITS)


def _words(synapses: Any) -> Any:
    return -(-(synapses * _SYNAPSE_BITS + _HEADER_BITS) // _WORD_BITS)
