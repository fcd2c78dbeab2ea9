"""From each row's spike counts to beliefs and costs, or to the error that an overflow neuron stands for."""

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array, Ints
from ffgc.errors import FFGError, Span
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.ir.model import IR
from ffgc.options import Options
from ffgc.spiking.portable.fixedpoint.program import FIRST_READING, NEEDED, SOME_CELLS, ModelNode
from ffgc.spiking.portable.netlist.network import Network
from ffgc.spiking.readout.cost import Cost, KindCost
from ffgc.spiking.readout.recording import Raster, Train

FIXED_NOTE = "the gains are fixed, so the variances are the settled ones and are not from spikes"
_CHUNK = 4096  # Rows.
_MEANINGS = {
    "high": "is above the range that the network was sized for",
    "low": "is below the range that the network was sized for",
    "far": "is a larger surprise than the network was sized for",
    "floor": "is too small for the digits that the network has",
}
_ALARMS = {
    NEEDED: (
        "needs a cell of '{}' that is missing",
        "the portable preset takes gaps in observations only; fill in the cell",
    ),
    FIRST_READING: (
        "needs its reading of '{}', which is missing, because the start is flat or very wide",
        "begin with rows that have their readings, give the start a narrower prior",
    ),
    SOME_CELLS: (
        "lacks only some cells of '{}', which the portable preset pools and so needs all or none of",
        "fill them in, leave the whole row blank",
    ),
}


def read_values(network: Network, counts: NDArray[np.integer]) -> Array:
    """What each output channel says in each row."""
    weights = network.output_weights.T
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
    """From the errors of all means and then all variances to an array (components, 2) for each answer."""
    parts = np.split(errors.reshape(2, -1).T, np.cumsum(list(network.answers.values()))[:-1])
    return dict(zip(network.answers, parts, strict=True))


def for_queries(
    model: IR, beliefs: list[tuple[Array, Array]], errors: list[Array]
) -> tuple[list[Moments], list[Array]]:
    """Widen each belief and its errors to the whole variable, with NaN for components not asked for."""
    moments: list[Moments] = []
    whole_errors = []
    for query, (mean, covariance), error in zip(model.queries, beliefs, errors, strict=True):
        if (size := model.variables[query.variable].size) > len(mean):
            asked = np.where(np.arange(size) == query.component, 1, np.nan)
            mean, error = asked * mean, asked[:, None] * error
            covariance = np.outer(asked, asked) * covariance
        moments.append((float(mean[0]), float(covariance[0, 0])) if size == 1 else (mean, covariance))
        whole_errors.append(error)
    return moments, whole_errors


def measure_cost(network: Network, rows: int, fired: NDArray[np.integer] | None = None) -> Cost:
    """`fired` is each neuron's count over those rows. Without it, the cost as planned. A window is a row."""
    kinds: dict[str, KindCost] = {}
    incoming = np.bincount(network.targets, minlength=network.size)
    for node, neurons in network.nodes().items():
        kind = kinds.setdefault(node.kind, KindCost(0, 0, 0, 0))
        kind.messages += rows
        kind.circuits += 1
        kind.neurons += len(neurons)
        kind.synapses += int(incoming[neurons].sum())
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


def missing_cell(node: ModelNode, what: str, row: int | None) -> FFGError:
    """`what` is that of the alarm that fired."""
    problem, hint = _ALARMS.get(what, _ALARMS[NEEDED])
    subject = "this row" if row is None else f"row {row}"
    return FFGError(f"{subject} {problem.format(node.name)}", node.span, f"{hint}, or use --preset tuned")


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
            raise missing_cell(role.node, role.what, number)
        subject = f"'{role.node.name}'" if role.node.kind == "input" else f"{role.what} at {role.node.name}"
        remedy = f"check that row; raise --headroom from {options.headroom:g}, or put such rows in the sample"
        raise FFGError(
            f"overflow{where}: {subject} {_MEANINGS.get(role.limit, 'is missing')}",
            role.node.span,
            fragile if options.lesion else remedy,
        )
