"""From each row's spike counts to beliefs and costs."""

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array
from ffgc.errors import Span
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.ir.factors import Unrolled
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


def read_beliefs(network: Network, values: Array) -> dict[str, tuple[Array, Array]]:
    """Each answer's mean and covariance, from one row of `read_values`."""
    found = {}
    for name, size in network.answers.items():
        rows, columns = np.triu_indices(size, 1)
        means, variances, between, values = np.split(values, [size, 2 * size, 2 * size + len(rows)])
        covariance = np.diag(variances)
        covariance[rows, columns] = covariance[columns, rows] = between
        found[name] = means, covariance
    return found


def split_errors(network: Network, errors: Array) -> dict[str, Array]:
    """By answer, with a row for each component, from those of all means and then of all variances."""
    parts = np.split(errors.reshape(2, -1).T, np.cumsum(list(network.answers.values()))[:-1])
    return dict(zip(network.answers, parts, strict=True))


def for_queries(
    model: Unrolled, beliefs: list[tuple[Array, Array]], errors: list[Array]
) -> tuple[list[Moments], list[Array]]:
    """Each as that of the query's whole variable, with NaN for components that were not asked for."""
    moments: list[Moments] = []
    whole_errors = []
    for query, (mean, covariance), error in zip(model.queries, beliefs, errors, strict=True):
        if (size := model.variables[query.variable].size) > len(mean):
            asked = np.where(np.arange(size) == query.component, 1, np.nan)
            mean, covariance, error = (
                asked * mean,
                np.outer(asked, asked) * covariance,
                asked[:, None] * error,
            )
        moments.append((float(mean[0]), float(covariance[0, 0])) if size == 1 else (mean, covariance))
        whole_errors.append(error)
    return moments, whole_errors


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
    neurons, times, populations = neurons[during], steps[during].astype(float) * network.contract.dt, {}
    for name, members in network.populations().items():
        own, labels = np.isin(neurons, members), np.array([network.roles[k].label for k in members])
        populations[name] = Train(labels, np.searchsorted(members, neurons[own]), times[own])
    seconds = network.steps * network.contract.dt
    return Raster("row", span, row * seconds, (row + 1) * seconds, populations, 1.0)
