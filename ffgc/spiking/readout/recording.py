"""Sorting recorded spikes by the message that they served."""

from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.errors import Span
from ffgc.spiking.lowering.program import Circuit, Program
from ffgc.spiking.population.arrays import OPENING, RANGE, Arrays
from ffgc.spiking.population.design import Design, ideal_registers
from ffgc.spiking.population.network import population_code

MOST_RECORDED = 2_000_000  # Neurons in a population times slots in a window; recording takes memory.


@dataclass
class Train:
    """The spikes of one population: which neuron, in the order of their labels, and when."""

    labels: Array  # The value that each neuron stood for. In the tuned code, neighbours share one.
    neurons: Ints
    times: Array  # Seconds from the start of the run.

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def counts(self) -> Ints:
        """How often each neuron fired."""
        return np.bincount(self.neurons, minlength=self.size)


@dataclass
class Raster:
    """The spikes that computed one message, from `start` to `end` seconds into the run.

    An equality has a "first input", a "second input" and an "output"; an addition has an "input" and an
    "output", since its other operand sets the kernel. The tuned circuits sort their operands: an
    equality's first input carries the wider, and an addition's input the narrower.

    A likelihood has an "incoming message", the "likelihood" itself, and an "output", which is their product.
    These are the spikes of its first try. Any later tries refine the message, and are left out.

    Labels are in the units of the circuit's own operands. A gain or a known shift on the way to a
    variable relabels them again, and a vector's circuits work along axes that the compiler chose.
    """

    kind: str
    span: Span
    start: float
    end: float
    populations: dict[str, Train]
    heat: float  # The square root of `temperature`: every population is this many times too wide.

    @property
    def temperature(self) -> float:
        """The factor on every population's variance. It is above 1 if the inputs conflicted."""
        return self.heat * self.heat


def rasters(design: Design, results: Arrays, watched: list[int]) -> dict[int, Raster]:
    shape, options, found = design.shape, design.options, {}
    code = population_code(shape)
    window, size = options.slots / options.rate, shape.population
    for circuit in watched:
        kind, lane = circuit_kind(design.program, circuit), int(design.placement.lanes[circuit])
        start = float(results["registers.first_window"][circuit + 1]) * window
        end = start + float(results["registers.windows"][circuit + 1]) * window
        chosen = {name: float(results[f"registers.{name}"][circuit + 1]) for name in RANGE}
        names = "first input", "second input"
        if kind == "likelihood":
            opening = {name: float(results[f"registers.opening_{name}"][circuit + 1]) for name in OPENING}
            start, end = opening["window"] * window, (opening["window"] + 1) * window
            chosen |= {side + name: opening[name] for side in ("", "input_") for name in ("origin", "unit")}
            names = "incoming message", "likelihood"
        if kind != "addition":
            places = {
                names[0]: ("inputs", 2 * lane * size, code.equality_labels),
                names[1]: ("inputs", (2 * lane + 1) * size, code.equality_labels),
                "output": ("coincidence", lane * size, code.equality_labels),
            }
        else:
            lane, outputs = lane - shape.equalities, shape.addition_sites * shape.replicas
            first = 2 * shape.equalities * size + lane * shape.addition_inputs + shape.padding
            places = {
                "input": ("inputs", first, code.addition_input_labels),
                "output": ("pooling", lane * outputs, code.addition_output_labels),
            }
        populations = {}
        for name, (group, first, sites) in places.items():
            side = "input_" if group == "inputs" else ""
            labels = np.repeat(chosen[f"{side}origin"] + chosen[f"{side}unit"] * sites, shape.replicas)
            neurons, times = results[f"{group}_record.i"], results[f"{group}_record.t"]
            during = slice(*np.searchsorted(times, np.array([start, end]) - 0.5 / options.rate))
            own = (first <= neurons[during]) & (neurons[during] < first + len(labels))
            fired = neurons[during][own].astype(np.int64) - first
            populations[name] = Train(labels, fired, times[during][own])
        span = design.graph.span(design.program.ports[circuit])
        found[circuit] = Raster(kind, span, start, end, populations, chosen["root_temperature"])
    return found


def too_long_to_record(design: Design) -> bool:
    return design.shape.population * design.options.slots > MOST_RECORDED


def circuit_kind(program: Program, circuit: int) -> str:
    """What a circuit computes, in a word. A likelihood has the neurons of an equality, but its own rule."""
    return "likelihood" if circuit in program.tunings else Circuit(program.kinds[circuit]).name.lower()


def meeting_guesses(program: Program) -> set[int]:
    """The likelihoods whose first input is their own guess, as the message to them is flat or very wide."""
    made = {leaf for leaf, _ in program.recipes}
    firsts = {c: program.sources[slice(*program.bounds[2 * c : 2 * c + 2])].tolist() for c in program.tunings}
    return {c for c, (first, *rest) in firsts.items() if first > len(program) and not (rest or first in made)}


def typical_circuits(program: Program) -> dict[int, str]:
    """Circuits worth recording, each with its caption.

    They are the equality whose inputs conflict by the median amount, the addition with the median ratio of
    variances, and the equality whose inputs conflict most. If there are likelihoods, one of them comes first.
    No conflict is then known before the run, so the equality too has the median ratio of variances.
    """
    if not len(program):
        return {}
    means, variances = program.inputs(*ideal_registers(program))
    equalities, additions = (np.flatnonzero(program.kinds == k) for k in (Circuit.EQUALITY, Circuit.ADDITION))
    equalities = np.setdiff1d(equalities, program.likelihoods)

    def ratios(circuits: Ints) -> Array:
        return np.asarray(variances[circuits].min(axis=1) / variances[circuits].max(axis=1))

    conflicts = np.abs(np.diff(means[equalities]).ravel()) / np.sqrt(variances[equalities].sum(axis=1))
    equalities = equalities[(ratios(equalities) if program.tunings else conflicts).argsort(kind="stable")]
    additions = additions[ratios(additions).argsort(kind="stable")]
    found = {_clearest_likelihood(program, variances[:, 0]): "A likelihood"} if program.tunings else {}
    for ranked, role in ((equalities, "A typical equality"), (additions, "A typical addition")):
        if len(ranked):
            found[int(ranked[(len(ranked) - 1) // 2])] = role
    if len(equalities) > 1 and not program.tunings:
        found[int(equalities[-1])] = "The equality whose inputs conflict most"
    return found


def _clearest_likelihood(program: Program, incoming: Array) -> int:
    """The one whose message is most nearly as precise as that which reaches it, so that both show."""
    own = program.likelihoods
    imbalance = np.abs(np.log(program.planned_variances[own + 1]) - np.log(incoming[own]))
    return int(own[np.lexsort((imbalance, np.isin(own, list(meeting_guesses(program)))))[0]])
