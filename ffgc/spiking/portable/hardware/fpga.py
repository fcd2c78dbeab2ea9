"""A network as the memory image of the Verilog core, which export/fpga/ffgc_core.v describes.

The core numbers its currents by *slot*: first the input channels, then the neurons. The neurons are ordered
so that those with the same inputs lie side by side, and one word then holds a whole run of synapses.

It tests each neuron only in the one step in which that neuron can fire. So it gives Brian2's spikes up to an
overflow, and fires the same overflow neuron. After that, Brian2's neurons may also fire out of turn.
"""

import math
from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Ints
from ffgc.errors import FFGError
from ffgc.spiking.portable.hardware.protocol import CURRENT_BITS, WORDS
from ffgc.spiking.portable.netlist.network import Network

# An iCE40 UP5K's single-port RAM holds the image, and its block RAM holds the rest.
_BLOCKS = 30
_BLOCK_SHAPES = ((256, 16), (512, 8), (1024, 4), (2048, 2))  # Depth and width.
_SLOT_BITS, _POINTER_BITS, _SPAN_BITS, _WEIGHT_BITS = 12, 14, 9, 26  # The fields of a word.


@dataclass(repr=False, eq=False)
class Image:
    network: Network
    slots: Ints  # Of each neuron.
    words: list[int]
    sizes: dict[str, int]  # The parameters of the Verilog.

    def summary(self) -> str:
        words = f"{len(self.words):,} of an iCE40 UP5K's {WORDS:,} words of network memory"
        return f"{words}, and {ram_blocks(self.sizes)} of its {_BLOCKS} RAM blocks"

    def record(self) -> dict[str, int]:
        return {"words": len(self.words), "ram_blocks": ram_blocks(self.sizes)}


def pack(network: Network) -> Image:
    channels = network.contract.fields["inputs"]
    count = len(channels) + network.size
    slots = len(channels) + np.argsort(_order(network))
    steps = np.array([role.step for role in network.roles])
    # A neuron fires in one step of the row alone, so no more spikes can wait than a step has neurons.
    schedule = [np.arange(len(channels)), *(slots[steps == step] for step in np.unique(steps))]
    carried = np.array([max(map(abs, channel.get("carries", [1]))) for channel in channels])
    sizes = {
        "SLOTS": count,
        "SLOT_BITS": max((count - 1).bit_length(), 4),
        "QUEUE_BITS": max((max(map(len, schedule)) - 1).bit_length(), 1),
        "INPUT_BITS": int(carried.max()).bit_length(),
    }
    runs = _runs(network, slots, count)
    needs = [
        (count, 2**_SLOT_BITS, "neurons and inputs"),
        (count + sum(map(len, runs)), WORDS, "words of network memory"),
        (ram_blocks(sizes), _BLOCKS, "RAM blocks"),
        (_current_bits(network), CURRENT_BITS, "bits in a current"),
    ]
    if short := [f"{used:,} {what}, of at most {most:,}" for used, most, what in needs if used > most]:
        fixable = network.contract.fields["gains"] != "fixed"
        raise FFGError(
            f"this network does not fit an iCE40 UP5K: it needs {'; and '.join(short)}",
            hint=f"use {'--gains fixed, ' * fixable}a larger --tolerance, less --headroom, a smaller state "
            "or fewer observations",
        )
    pointers = (count + np.cumsum([0, *map(len, runs)])).tolist()
    words = [
        _word(slot, slot == int(step[-1]), pointers[slot] | (step is schedule[-1]) << _POINTER_BITS)
        for step in schedule
        for slot in step.tolist()
    ]
    for own in runs:
        for number, (first, span, weight) in enumerate(own, 1):
            words.append(_word(first, number == len(own), span | weight % 2**_WEIGHT_BITS << _SPAN_BITS))
    return Image(network, slots, words, sizes)


def _word(slot: int, is_last: bool, rest: int) -> int:
    return slot | is_last << _SLOT_BITS | rest << _SLOT_BITS + 1


def _order(network: Network) -> Ints:
    """A ladder's neurons all hold its value or minus its value, so those of each sign come together."""
    keys = np.zeros((2, network.size), int)
    for number, members in enumerate(network.populations().values()):
        keys[1, members] = number
    for neuron, role in enumerate(network.roles):
        if role.job in ("digit", "overflow"):
            keys[0, neuron] = 1 if role.label < 0 or role.limit in ("low", "floor") else -1
    return np.asarray(np.lexsort(keys))


def _runs(network: Network, slots: Ints, count: int) -> list[list[list[int]]]:
    """For each slot, its synapses: the first target, how many more follow it, and their weight."""
    neurons, channels = np.nonzero(network.input_weights)
    sources = np.concatenate([channels, slots[network.sources]])
    targets = slots[np.concatenate([neurons, network.targets])]
    weights = np.concatenate([network.input_weights[neurons, channels], network.weights])
    found: list[list[list[int]]] = [[] for _ in range(count)]
    listed = np.column_stack([sources, targets, weights])[np.lexsort((targets, sources))]
    for source, target, weight in listed[listed[:, 2] != 0].tolist():
        first, span, before = found[source][-1] if found[source] else (0, 0, 0)
        if (first + span + 1, before) == (target, weight) and span + 1 < 2**_SPAN_BITS:
            found[source][-1][1] += 1
        else:
            found[source].append([target, 0, weight])
    return [own or [[count - 1, 0, 0]] for own in found]  # The core expects at least one run.


def _current_bits(network: Network) -> int:
    """With the sign. No cell that the lines can carry may wrap a current round, in range or not."""
    ends = np.array([channel.get("carries", [0, 0]) for channel in network.contract.fields["inputs"]])
    brought = network.input_weights[:, :, None] * ends
    beyond = max(brought.max(axis=2).sum(axis=1).max(), -brought.min(axis=2).sum(axis=1).min())
    return (network.largest_current + int(beyond)).bit_length() + 1


def ram_blocks(sizes: dict[str, int]) -> int:
    """Four banks of currents, the queue, and one block that notes which slots have fired."""
    currents = 4 * _blocks(sizes["SLOT_BITS"] - 2, CURRENT_BITS)
    return currents + _blocks(sizes["QUEUE_BITS"], _POINTER_BITS + 1) + 1


def _blocks(address_bits: int, width: int) -> int:
    return min(
        math.ceil((1 << address_bits) / depth) * math.ceil(width / bits) for depth, bits in _BLOCK_SHAPES
    )
