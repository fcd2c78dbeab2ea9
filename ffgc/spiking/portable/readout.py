"""From each row's spike counts to beliefs and costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ffgc.algebra.moments import Moments
from ffgc.errors import Span
from ffgc.language.factors import Array
from ffgc.spiking.portable.network import Ints, Network
from ffgc.spiking.readout.cost import Cost, KindCost
from ffgc.spiking.readout.recording import Raster, Train

FIXED_NOTE = "the gains are fixed, so the variances are the settled ones and are not from spikes"
_CHUNK = 4096  # Rows.


def read_values(network: Network, counts: NDArray[np.integer]) -> Array:
    """What each output channel says in each row."""
    weights = network.output_weights.T.astype(float)
    sums = [counts[start : start + _CHUNK] @ weights for start in range(0, len(counts), _CHUNK)]
    return network.contract.values(np.vstack(sums))


def read_beliefs(network: Network, values: Array) -> dict[str, Moments]:
    """By name, from one row of `read_values`."""
    found: dict[str, Moments] = {}
    for name, first, size in _answers(network):
        means, variances = values[first : first + 2 * size].reshape(2, size)
        covariance = np.diag(variances)
        rows, columns = np.triu_indices(size, 1)
        covariance[rows, columns] = covariance[columns, rows] = values[first + 2 * size :][: len(rows)]
        found[name] = (float(means[0]), float(variances[0])) if size == 1 else (means, covariance)
    return found


def split_errors(network: Network, errors: Array) -> dict[str, Array]:
    """By name, with a row for each component, from those of all means and then of all variances."""
    names, _, sizes = zip(*_answers(network), strict=True)
    return dict(zip(names, np.split(errors.reshape(2, -1).T, np.cumsum(sizes)[:-1]), strict=True))


def measure_cost(network: Network, rows: int, fired: NDArray[np.integer] | None = None) -> Cost:
    """`fired` is each neuron's count over those rows. Without it, the cost as planned. A window is a row."""
    kinds: dict[str, KindCost] = {}
    incoming = np.bincount(network.targets, minlength=network.size)
    for node, neurons in network.nodes().items():
        kind = kinds.setdefault(node.kind, KindCost(0, 0, 0, 0))
        kind.messages, kind.circuits = kind.messages + rows, kind.circuits + 1
        kind.neurons, kind.synapses = (
            kind.neurons + len(neurons),
            kind.synapses + int(incoming[neurons].sum()),
        )
        kind.spikes = None if fired is None else (kind.spikes or 0) + int(fired[neurons].sum())
    spikes, events = (None, None) if fired is None else (int(fired.sum()), int(fired @ network.fan_out))
    steps = rows * network.steps
    seconds = round(steps * network.contract.dt, 10)
    return Cost(
        network.size, len(network.weights), spikes, rows, 0, seconds, kinds, events, network.size * steps
    )


def raster(network: Network, neurons: Ints, steps: Ints, row: int, span: Span) -> Raster:
    """The spikes of one row, with a population for each value that is computed."""
    during = slice(*np.searchsorted(steps, [row * network.steps, (row + 1) * network.steps]))
    neurons, times, populations = neurons[during], steps[during] * network.contract.dt, {}
    for name, members in network.populations().items():
        own, labels = np.isin(neurons, members), np.array([network.roles[k].label for k in members])
        populations[name] = Train(labels, np.searchsorted(members, neurons[own]), times[own])
    seconds = network.steps * network.contract.dt
    return Raster("row", span, row * seconds, (row + 1) * seconds, populations, 1.0)


def _answers(network: Network) -> Iterator[tuple[str, int, int]]:
    """The name, the first channel and the number of components of each answer."""
    means: dict[Any, list[int]] = {}
    for number, channel in enumerate(network.contract.fields["outputs"]):
        if channel["role"] == "mean":
            means.setdefault(channel["name"], []).append(number)
    return ((name, channels[0], len(channels)) for name, channels in means.items())
