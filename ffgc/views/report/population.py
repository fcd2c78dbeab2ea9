"""The report's sections on a network of populations: the error of each message, and recorded spikes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ffgc import spiking
from ffgc.arrays import Array, Ints
from ffgc.driver.answers import Answers
from ffgc.driver.population import PopulationBackend
from ffgc.graph.forney import Kind
from ffgc.spiking import Circuit, Design, Outcome, Raster, circuit_kind
from ffgc.views.plot.figures import without_tex
from ffgc.views.plot.spikes import neuron_rows, show_values
from ffgc.views.plot.style import COLOURS, FAINT, GREY, legible, literal, new_figure, tidy
from ffgc.views.report.likelihoods import about_likelihood, as_beliefs, gaussian, ideal_message
from ffgc.views.report.tables import MOST_ROWS, ReportTable, cost_table, node_table, picture

_MOST_RASTERS, _SLOTS_SHOWN, _LONGEST_NAME = 6, 200, 20
_NOTICEABLY_WIDER = 1.1
_MARKS = {"equality": ("o", COLOURS[0]), "addition": ("^", COLOURS[1]), "likelihood": ("s", COLOURS[2])}
_ERRORS = ["own: mean", "own: variance", "accumulated: mean", "accumulated: variance"]


@dataclass
class Scores:
    """The spiking circuits in the order they ran. Errors are in two columns, as in `Answers.errors`.

    Those of a likelihood are of its belief: the incoming message times the new one.
    """

    circuits: Ints
    kinds: npt.NDArray[np.str_]
    steps: Ints
    own: Array  # Against the circuit's rule, applied to the inputs that it was given.
    accumulated: Array  # Against a run in which every circuit is ideal.


def population_section(backend: PopulationBackend, answers: Answers) -> dict[str, Any]:
    assert answers.outcome
    design = backend.design
    return {"nodes": node_table(answers.plan, design.program), "spiking": _spiking(design, answers.outcome)}


def _spiking(design: Design, outcome: Outcome) -> dict[str, Any]:
    found: dict[str, Any] = {"cost": outcome.cost, "costs": cost_table(outcome.cost), "errors": None}
    found["likelihoods"] = len(design.program.tunings)
    if (design.program.kinds == Circuit.RELAY).all():
        return found
    scores, roles = score(design, outcome), spiking.typical_circuits(design.program)
    # Of many recorded circuits, the chosen ones come first.
    recorded = dict.fromkeys(circuit for circuit in [*roles, *outcome.spikes] if circuit in outcome.spikes)
    return found | {
        "errors": picture(_plot_scores(scores)),
        "error_summary": _score_summary(scores),
        "error_table": _score_table(scores, design),
        "rasters": [_raster(design, outcome, c, roles.get(c)) for c in list(recorded)[:_MOST_RASTERS]],
        "recorded": len(recorded),
        "suggested": list(roles),
        "too_long": spiking.too_long_to_record(design),
        "replicas": design.shape.replicas,
    }


def recorded_likelihood(answers: Answers) -> dict[str, Any] | None:
    """For a notebook, the one raster that shows how a likelihood meets its message."""
    backend, outcome = answers.plan.backend, answers.outcome
    if not (outcome and outcome.spikes and isinstance(backend, PopulationBackend)):
        return None
    program = backend.design.program
    chosen = [*spiking.typical_circuits(program), *outcome.spikes] if program.tunings else []
    circuit = next((c for c in chosen if c in program.tunings and c in outcome.spikes), None)
    return None if circuit is None else _raster(backend.design, outcome, circuit, None)


def _raster(design: Design, outcome: Outcome, circuit: int, role: str | None) -> dict[str, Any]:
    raster, rate = outcome.spikes[circuit], design.options.rate
    means, variances = design.program.inputs(outcome.means, outcome.variances, circuit, circuit + 1)
    output = outcome.means[circuit + 1], outcome.variances[circuit + 1]
    moments = [*zip(means[0], variances[0], strict=True), output]
    slots = math.floor((raster.end - raster.start) * rate + 0.5)
    is_likelihood = raster.kind == "likelihood"
    return {
        "circuit": circuit,
        "role": role or ("A likelihood" if is_likelihood else f"An {raster.kind}"),
        "likelihood": about_likelihood(design, outcome, circuit) if is_likelihood else None,
        "line": raster.span.line,
        "variable": _carried(design, circuit),
        "temperature": f"{raster.temperature:.3g}" if raster.temperature > _NOTICEABLY_WIDER else None,
        "on_axis": _is_on_axis(design, circuit),
        "messages": [gaussian(mean, variance) for mean, variance in moments],
        "spikes": len(raster.populations["output"].times),
        "seconds": f"{slots / rate:g}",
        "shown": f"{_SLOTS_SHOWN / rate:g}" if slots > _SLOTS_SHOWN else None,
        "picture": picture(plot_raster(raster, design, circuit)),
    }


def score(design: Design, outcome: Outcome) -> Scores:
    program, steps = design.program, design.placement.steps
    circuits = np.flatnonzero(program.kinds != Circuit.RELAY)
    circuits = circuits[steps[circuits].argsort(kind="stable")]

    def results(means: Array, variances: Array) -> Array:
        filled = slice(1, len(program) + 1)
        return as_beliefs(program, program.inputs(means, variances), (means[filled], variances[filled]))

    def errors(ideal: Array) -> Array:
        means, variances = ideal[:, circuits]
        return np.column_stack([(decoded[0] - means) / np.sqrt(variances), decoded[1] / variances - 1])

    decoded = results(outcome.means, outcome.variances)[:, circuits]
    inputs = program.inputs(outcome.means, outcome.variances)
    outputs = spiking.ideal_outputs(program.kinds, *inputs)
    for c, tuning in program.tunings.items():
        outputs[0][c], outputs[1][c] = ideal_message(tuning, inputs[0][c], inputs[1][c])
    own = errors(as_beliefs(program, inputs, outputs))
    accumulated = errors(results(*spiking.ideal_registers(program, ideal_message)))
    kinds = np.array([circuit_kind(program, c) for c in circuits.tolist()])
    return Scores(circuits, kinds, steps[circuits], own, accumulated)


def _score_summary(scores: Scores) -> ReportTable:
    rows = []
    for kind in _MARKS:
        if (own := scores.kinds == kind).any():
            sizes = (np.sqrt(np.mean(part[own] ** 2, axis=0)) for part in (scores.own, scores.accumulated))
            rows.append([kind, f"{own.sum():,}", *(c for s in sizes for c in _errors(s, ""))])
    return ReportTable(["circuit", "messages", *_ERRORS], rows)


def _score_table(scores: Scores, design: Design) -> ReportTable:
    count = len(scores.circuits)
    worst = np.sort(np.argsort(-np.abs(scores.own).max(axis=1), kind="stable")[:MOST_ROWS])
    rows = []
    for place in worst.tolist():
        circuit = scores.circuits[place]
        line = design.graph.span(design.program.ports[circuit]).line
        kind = str(scores.kinds[place])
        about = [f"c{circuit}", kind, _carried(design, circuit), str(line), f"{scores.steps[place]:,}"]
        rows.append([*about, *_errors(scores.own[place]), *_errors(scores.accumulated[place])])
    note = f"The {MOST_ROWS} of {count:,} messages with the largest own errors." * (count > MOST_ROWS)
    return ReportTable(["circuit", "kind", "on", "line", "step", *_ERRORS], rows, 3, note)


def _carried(design: Design, circuit: int) -> str:
    """The variable on the edge that a circuit's message travels along, if it has a name."""
    variable = design.graph.carries[design.program.ports[circuit]]
    return design.graph.model.variables[variable].label if variable >= 0 else ""


def _is_on_axis(design: Design, circuit: int) -> bool:
    """Whether a circuit works along an axis that the compiler chose, and not in the model's units.

    The rules for vectors scale each axis to a variance of 1. A prefix scan uses them for scalars too.
    """
    program, port = design.program, design.program.ports[circuit]
    if design.graph.width(port) > 1:
        return True
    if circuit in program.tunings or program.planned_variances[circuit + 1] != 1:
        return False
    node = design.graph.nodes[port // 3]
    of_vectors = node.kind in (Kind.JOINT, Kind.PROJECTION) or isinstance(node.value, np.ndarray)
    return of_vectors or len(program) >= spiking.SCAN_DEPTH  # A smaller program cannot be so deep.


def _errors(errors: Array, sign: str = "+") -> list[str]:
    return [f"{errors[0]:{sign}.4f} sd", f"{errors[1]:{sign}.2%}"]


@without_tex
def _plot_scores(scores: Scores) -> Figure:
    figure = new_figure(4.4)
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    size = 5 if len(scores.steps) <= 50 else 3 if len(scores.steps) <= 2000 else 1.2
    parts = {"The circuit's own error": scores.own, "Accumulated error": scores.accumulated}
    for column, (title, errors) in zip(grid.T, parts.items(), strict=True):
        column[0].set_title(title, fontsize=10)
        column[1].set_xlabel("step of the run")
        column[1].set_xlim(0, scores.steps.max() + 1)
        column[1].xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        for axes, values in zip(column, 100 * errors.T, strict=True):
            axes.axhline(0, color=FAINT, lw=0.8)
            for kind, (marker, colour) in _MARKS.items():
                if (own := scores.kinds == kind).any():
                    style = {"color": colour, "ms": size, "mew": 0, "label": kind}
                    axes.plot(scores.steps[own], values[own], marker, alpha=0.75, **style)
            tidy(axes)
    grid[0, 0].set_ylabel("mean, % of sd")
    grid[1, 0].set_ylabel("variance, %")
    figure.align_ylabels()
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper center", ncols=3, frameon=False, fontsize=9, markerscale=6 / size
    )
    return figure


@without_tex
def plot_raster(raster: Raster, design: Design, circuit: int) -> Figure:
    """For each population, its first spikes, and beside them each neuron's count over the whole message."""
    rate, trains = design.options.rate, raster.populations
    end = min(raster.end, raster.start + _SLOTS_SHOWN / rate)
    figure = new_figure(0.6 + 1.25 * len(trains))
    grid = figure.subplots(len(trains), 2, sharex="col", sharey="row", width_ratios=(5, 1))
    for (spikes, counts), (name, train) in zip(grid, trains.items(), strict=True):
        colour = {"output": COLOURS[0], "likelihood": COLOURS[2]}.get(name, GREY)
        early = train.times < end - 0.5 / rate
        height = min(6.0, max(0.5, 75 / train.size))  # Points: about one row.
        times = train.times[early] - raster.start
        rows, edges = neuron_rows(train.labels)
        spikes.plot(times, rows[train.neurons[early]], "|", color=colour, ms=height, mew=1.6)
        counts.stairs(train.counts, edges, orientation="horizontal", fill=True, color=colour, alpha=0.6)
        show_values(spikes, edges)
        meaning = _meaning(name, design, circuit)
        spikes.set_ylabel(f"{_role(name, raster, design)}\n{meaning}", fontsize=9, **literal(meaning))
        tidy(spikes)
        tidy(counts)
    grid[-1, 0].set(xlabel="time since the message began (s)", xlim=(-1 / rate, end - raster.start))
    grid[-1, 1].set_xlabel("spikes")
    figure.align_ylabels()
    return figure


def _meaning(name: str, design: Design, circuit: int) -> str:
    """What a population's values are values of. An addition's input is only one of the two terms."""
    if _is_on_axis(design, circuit):
        return "value on the axis"
    if name == "input":
        return "value of the term"
    return legible(_carried(design, circuit), _LONGEST_NAME) or "value"


def _role(name: str, raster: Raster, design: Design) -> str:
    """The tuned circuits sort their inputs by width."""
    if raster.kind == "likelihood":
        return {"incoming message": "incoming", "output": "product"}.get(name, name)
    tuned = {"first input": "wider input", "second input": "narrower input", "input": "narrower input"}
    return tuned.get(name, name) if design.options.preset == "tuned" else name
