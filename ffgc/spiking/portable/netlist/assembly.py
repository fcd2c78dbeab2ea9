"""From circuits to a network: pruning, the proof of its bounds, the matrices and the contract."""

import dataclasses
import math
import re
from collections import defaultdict
from typing import Any

import numpy as np

from ffgc.chips import EXACT, Chip
from ffgc.ir.combinations import minus
from ffgc.spiking.portable.fixedpoint.program import Flag, Input, Part, Register, RowProgram, Signal
from ffgc.spiking.portable.fixedpoint.recursion import MOST_NEURONS, too_large
from ffgc.spiking.portable.fixedpoint.sizing import Sizes
from ffgc.spiking.portable.netlist.circuits import Spikes, Wiring
from ffgc.spiking.portable.netlist.contract import DT, FORMAT, VERSION, Contract
from ffgc.spiking.portable.netlist.network import Network, Role
from ffgc.spiking.portable.netlist.neurons import Channel, Earlier, Line, Neuron, spelled_out

_KINDS = ["clock", "input", "equality", "belief", "prediction"]
_JOBS = ["clock", "digit", "coincidence", "memory", "overflow"]
_ATTEMPTS = 8
_PRUNED = 1.1  # The most by which pruning could divide the count of neurons.
_PAIRED = 1.25  # And the most by which deciding one digit at a time could.
_FLAT = 2.0**100  # Quanta: the variance of an answer that a row does not have.

Output = tuple[dict[str, Any], dict[Neuron, int]]  # A channel's entry in the contract, and its weights.


def assemble(
    program: RowProgram, sizes: Sizes, fixed: bool, chip: Chip, units: dict[Part, float]
) -> Network | None:
    """A network whose currents all fit. The coarser units that this takes go into `units`, for next time."""
    for _ in range(_ATTEMPTS):
        steps = sizes.steps | {(p, "unit"): max(unit, sizes.steps[p, "unit"]) for p, unit in units.items()}
        circuits = Wiring(program, dataclasses.replace(sizes, steps=steps), chip)
        if (count := len(circuits.net.neurons)) > _PRUNED * MOST_NEURONS:
            break
        outputs = _outputs(program, circuits, fixed)
        peaks = circuits.net.finish([neuron for _, weights in outputs for neuron in weights])
        if (count := len(peaks)) > MOST_NEURONS:
            break
        loads = {neuron: load for neuron, peak in peaks.items() if (load := peak.load(chip)) > 1}
        if not loads:
            return _matrices(program, circuits, outputs, max(map(max, peaks.values()), default=0), fixed)
        for neuron in sorted(loads, key=lambda n: -loads[n]):
            for part in _blamed(neuron, program):
                unit = steps[part, "unit"] * 2.0 ** math.ceil(math.log2(loads[neuron]))
                units[part] = max(unit, units.get(part, 0))
    else:
        return None
    if sizes.paired and not fixed and count <= _PAIRED * MOST_NEURONS:
        return assemble(program, dataclasses.replace(sizes, paired=False), fixed, chip, units)
    raise too_large(
        program.filter, f"it needs about {count:,} neurons, and the limit is {MOST_NEURONS:,}", not fixed
    )


def _blamed(neuron: Neuron, program: RowProgram) -> list[Part]:
    """The parts whose unit sets the size of this neuron's current."""
    if neuron.owner in program.parts:
        return [neuron.owner]
    watched = [p for p in (neuron.owner.operands() if neuron.owner else ()) if isinstance(p, Input)]
    return [p for p in program.parts if isinstance(p, Register) and p.signal.keys() & watched]


def _outputs(program: RowProgram, circuits: Wiring, fixed: bool) -> list[Output]:
    found = []
    for report, means, covariances in program.answers:
        name, components = report.name, report.components
        if part := re.fullmatch(r"\]\[(\d+)\]", report.label.after) if components == [None] else None:
            name, components = report.label.before[:-1], [int(part[1])]  # Such as x[t][1].
        signals: list[Any] = [("mean", c, mean) for c, mean in zip(components, means, strict=True)]
        signals += [("variance", c, covariances[i, i]) for i, c in enumerate(components)]
        signals += [
            ("covariance", [components[i], components[j]], s) for (i, j), s in covariances.items() if i < j
        ]
        for role, component, signal in signals:
            opening: Signal = {term: weight for term, weight in signal.items() if isinstance(term, Flag)}
            offset, quantum, weights = _whole(circuits.spikes(minus(signal, opening)))
            for flag, worth in opening.items():  # A wide start's share, of which float32 keeps enough digits.
                weights[circuits.flags[flag]] = round(min(max(worth / quantum, -_FLAT), _FLAT))
            entry = {"role": role, "name": name, "component": component, "offset": offset, "quantum": quantum}
            entry |= {"row_offset": report.label.offset} if report.label.offset != 0 else {}
            entry |= (
                {"unconstrained_from": _FLAT / 2} if role == "variance" and _FLAT in weights.values() else {}
            )
            entry |= {"from_spikes": False} if fixed and role != "mean" else {}
            found.append((entry, weights))
    return [*found, ({"role": "overflow"}, dict.fromkeys(circuits.guards, 1))]


def _whole(spikes: Spikes) -> tuple[float, float, dict[Neuron, int]]:
    """An offset, a quantum and whole weights whose sum float32 holds exactly."""
    worth = {source: weight for source, weight in spikes.items() if isinstance(source, Neuron)}
    offset = sum(weight for source, weight in spikes.items() if isinstance(source, Channel))
    quantum = min(map(abs, worth.values()), default=1.0)
    if any(abs(weight / quantum - round(weight / quantum)) > 1e-6 for weight in worth.values()):
        quantum /= 256
    while True:
        weights = spelled_out({neuron: round(weight / quantum) for neuron, weight in worth.items()})
        if sum(map(abs, weights.values())) <= EXACT:
            return float(offset), quantum, weights
        quantum *= 2


def _matrices(
    program: RowProgram, circuits: Wiring, outputs: list[Output], largest: int, fixed: bool
) -> Network:
    net, first = circuits.net, dict[Any, int]()
    for neuron in net.neurons:
        first.setdefault(neuron.node, len(first))
        first.setdefault((neuron.node, neuron.what), len(first))
    neurons = sorted(
        net.neurons,
        key=lambda n: (_KINDS.index(n.node.kind), first[n.node], first[n.node, n.what], _JOBS.index(n.job)),
    )
    number, channels, places = {n: k for k, n in enumerate(neurons)}, list[tuple[str, Line]](), {}
    for channel in net.channels:
        own = channel.inputs()
        places[channel] = slice(len(channels), len(channels) + len(own)), np.array([n.weight for n in own])
        channels += [(channel.role, line) for line in own]
    inputs = np.zeros((len(neurons), len(channels)), np.int64)
    synapses: dict[tuple[int, int], int] = defaultdict(int)
    for target, neuron in enumerate(neurons):
        for source, weight in neuron.inputs.items():
            source = source.neuron if isinstance(source, Earlier) else source
            if isinstance(source, Channel):
                inputs[target, places[source][0]] += weight * places[source][1]
            elif source in number:
                synapses[number[source], target] += weight
    listed = np.array(sorted((*pair, weight) for pair, weight in synapses.items() if weight), np.int64)
    readout = np.array([[weights.get(neuron, 0) for neuron in neurons] for _, weights in outputs], float)
    fields = {"format": FORMAT, "version": VERSION, "dt": DT, "steps_per_row": net.steps}
    fields |= {"inputs": [_entry(*channel, program, circuits) for channel in channels]}
    fields |= {"outputs": [entry for entry, _ in outputs], "gains": "fixed" if fixed else "computed"}
    fields |= {"first_row": program.filter.first_answer}
    roles = [Role(n.node, n.what, n.job, n.label, n.step, n.limit) for n in neurons]
    columns = [line.column for _, line in channels]
    sources, targets, weights = listed.reshape(-1, 3).T
    answers = {answer.report.name: len(answer.means) for answer in program.answers}
    return Network(
        roles, sources, targets, weights, inputs, readout, Contract(fields), columns, answers, largest
    )


def _entry(role: str, line: Line, program: RowProgram, circuits: Wiring) -> dict[str, Any]:
    entry: dict[str, Any] = {"role": role}
    if line.column >= 0:
        column, chip = program.filter.columns[line.column], circuits.net.chip
        entry |= {"column": column.header} | ({"missing": list(column.markers)} if column.markers else {})
        if role == "value":
            offset, accepted = program.offsets[line.column], circuits.inputs.ranges[line.column]
            entry |= {"offset": offset, "quantum": line.quantum, "range": list(accepted)}
            entry |= {} if chip.spare_bits is None else {"carries": list(chip.carried(line.low, line.high))}
    return entry
