"""The errors of a run: what an overflow neuron means, and what to do about it."""

import numpy as np
from numpy.typing import NDArray

from ffgc.errors import FFGError
from ffgc.options import Options
from ffgc.spiking.portable.network import Network
from ffgc.spiking.portable.program import Node

_MEANINGS = {
    "high": "is above the range that the network was sized for",
    "low": "is below the range that the network was sized for",
    "far": "is a larger surprise than the network was sized for",
    "floor": "is too small for the digits that the network has",
}


def missing_cell(node: Node, row: int | None) -> FFGError:
    return FFGError(
        f"{'this row' if row is None else f'row {row}'} needs a cell of '{node.name}' that is missing",
        node.span,
        "the portable preset takes gaps in observations only; fill in the cell, or use --preset tuned",
    )


def check_spikes(
    network: Network, counts: NDArray[np.integer], first_row: int | None, options: Options
) -> None:
    """Fail at the first row in which an overflow neuron fired, or the clock stopped.

    A stream names the row itself, and gives no `first_row`.
    """
    guards = np.flatnonzero(network.output_weights[-1])
    ticks = [number for number, role in enumerate(network.roles) if role.job == "clock"]
    stopped, overflowed = (counts[:, ticks] != 1).any(axis=1), counts[:, guards].any(axis=1)
    for row in np.flatnonzero(stopped | overflowed)[:1].tolist():
        number = None if first_row is None else first_row + row
        where = "" if number is None else f" in row {number}"
        fragile = "lower --lesion: every neuron of this network is needed, unlike those of --preset tuned"
        if stopped[row]:
            hint = fragile if options.lesion else "undo any change to the network's neurons or synapses"
            raise FFGError(f"the network's clock stopped{where}, so it gave no answer", hint=hint)
        fired = (network.roles[guard] for guard in guards if counts[row, guard])
        role = min(fired, key=lambda role: (role.node.kind != "input", role.step))
        if role.limit == "missing" and not options.lesion:
            raise missing_cell(role.node, number)
        subject = f"'{role.node.name}'" if role.node.kind == "input" else f"{role.what} at {role.node.name}"
        remedy = f"check that row; raise --headroom from {options.headroom:g}, or put such rows in the sample"
        raise FFGError(
            f"overflow{where}: {subject} {_MEANINGS.get(role.limit, 'is missing')}",
            role.node.span,
            fragile if options.lesion else remedy,
        )
