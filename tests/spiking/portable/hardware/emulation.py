"""A Loihi file run from its JSON alone, and the spikes that Brian2 gives for comparison."""

import json
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ffgc.spiking.portable.simulation import Simulation


class Emulated(NamedTuple):
    """Each has a line for each step."""

    spikes: np.ndarray
    outputs: np.ndarray
    wraps: np.ndarray  # Whether a current, or the arrivals of one sign, left Loihi's range.


def exported(program, folder):
    program.export(folder / "network.json")
    return json.loads((folder / "network.json").read_text())


def fires(line, row, is_first):
    if "column" not in line:
        return is_first or line["role"] == "start"
    if np.isnan(cell := row[line["column"]]) or line["role"] == "seen":
        return not np.isnan(cell)
    return max(line["sign"] * round((cell - line["offset"]) / line["quantum"]), 0) >> line["bit"] & 1


def emulate(file, rows):
    size, steps = file["neurons"], file["steps_per_row"]
    sources, targets, mantissas, exponents = np.array(file["synapses"]).T
    shape = size, size + len(file["inputs"])
    up, down = (
        coo_array((np.maximum(sign * mantissas, 0) << exponents, (targets, sources)), shape).tocsr()
        for sign in (1, -1)
    )
    current, fired, spikes, wraps = np.zeros(size, int), np.zeros(shape[1], int), [], []
    for number, row in enumerate(rows):
        for step in range(steps):
            fired[size:] = 0 if step else [fires(line, row, number == 0) for line in file["inputs"]]
            added, taken = up @ fired, down @ fired
            current += added - taken
            fired[:size] = current > 0
            spikes.append(current > 0)
            wraps.append(max(added.max(), taken.max()) >= 2**15 or np.abs(current).max() >= 2**17)
    readout = np.zeros((size, len(file["outputs"])))
    for column, channel in enumerate(file["outputs"]):
        for neuron, weight in channel["weights"]:
            readout[neuron, column] = weight
    return Emulated(np.array(spikes), np.array(spikes) @ readout, np.array(wraps))


def in_brian2(network, rows):
    """The spikes of each step."""
    inputs = network.contract.encode(rows)[:: network.steps].astype(float)
    neurons, steps = Simulation(network, inputs).run(len(rows), "numpy", None)
    spikes = np.zeros((len(rows) * network.steps, network.size), bool)
    spikes[steps, neurons] = True
    return spikes
