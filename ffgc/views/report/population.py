"""The report's sections on a network of populations: the error of each message, and recorded spikes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ffgc import spiking
from ffgc.arrays import Array, Ints
from ffgc.driver.answers import Answers
from ffgc.driver.population import PopulationBackend
from ffgc.spiking import Circuit, Design, Outcome, Raster
from ffgc.views.figures import without_tex
from ffgc.views.plot.style import COLOURS, FAINT, GREY, new_figure, tidy
from ffgc.views.report.tables import MOST_ROWS, ReportTable, cost_table, node_table, picture

_MOST_RASTERS, _SLOTS_SHOWN = 6, 200
_ERRORS = ["own: mean", "own: variance", "accumulated: mean", "accumulated: variance"]


@dataclass
class Scores:
    """The spiking circuits in the order they ran. Errors are in two columns, as in `Answers.errors`."""

    circuits: Ints
    kinds: Ints
    steps: Ints
    own: Array  # Against the circuit's rule, applied to the inputs that it was given.
    accumulated: Array  # Against a run in which every circuit is ideal.


def population_section(backend: PopulationBackend, answers: Answers) -> dict[str, Any]:
    assert answers.outcome
    design = backend.design
    return {"nodes": node_table(answers.plan, design.program), "spiking": _spiking(design, answers.outcome)}


def _spiking(design: Design, outcome: Outcome) -> dict[str, Any]:
    found: dict[str, Any] = {"cost": outcome.cost, "costs": cost_table(outcome.cost), "errors": None}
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


def _raster(design: Design, outcome: Outcome, circuit: int, role: str | None) -> dict[str, Any]:
    raster, rate = outcome.spikes[circuit], design.options.rate
    means, variances = design.program.inputs(outcome.means, outcome.variances, circuit, circuit + 1)
    output = outcome.means[circuit + 1], outcome.variances[circuit + 1]
    moments = [*zip(means[0], variances[0], strict=True), output]
    slots = math.floor((raster.end - raster.start) * rate + 0.5)
    return {
        "circuit": circuit,
        "role": role or f"An {raster.kind}",
        "line": raster.span.line,
        "variable": _carried(design, circuit),
        "messages": [f"N({mean:.6g},\u00a0{variance:.6g})" for mean, variance in moments],
        "spikes": len(raster.populations["output"].times),
        "seconds": f"{slots / rate:g}",
        "shown": f"{_SLOTS_SHOWN / rate:g}" if slots > _SLOTS_SHOWN else None,
        "picture": picture(_plot_raster(raster, design)),
    }


def score(design: Design, outcome: Outcome) -> Scores:
    program, steps = design.program, design.placement.steps
    circuits = np.flatnonzero(program.kinds != Circuit.RELAY)
    circuits = circuits[steps[circuits].argsort(kind="stable")]

    def errors(means: Array, variances: Array) -> Array:
        mean_errors = (outcome.means[circuits + 1] - means[circuits]) / np.sqrt(variances[circuits])
        return np.column_stack([mean_errors, outcome.variances[circuits + 1] / variances[circuits] - 1])

    own = errors(*spiking.ideal_outputs(program.kinds, *program.inputs(outcome.means, outcome.variances)))
    means, variances = spiking.ideal_registers(program)
    return Scores(circuits, program.kinds[circuits], steps[circuits], own, errors(means[1:], variances[1:]))


def _score_summary(scores: Scores) -> ReportTable:
    rows = []
    for kind in (Circuit.EQUALITY, Circuit.ADDITION):
        if (own := scores.kinds == kind).any():
            sizes = (np.sqrt(np.mean(part[own] ** 2, axis=0)) for part in (scores.own, scores.accumulated))
            rows.append([kind.name.lower(), f"{own.sum():,}", *(c for s in sizes for c in _errors(s, ""))])
    return ReportTable(["circuit", "messages", *_ERRORS], rows)


def _score_table(scores: Scores, design: Design) -> ReportTable:
    count = len(scores.circuits)
    worst = np.sort(np.argsort(-np.abs(scores.own).max(axis=1), kind="stable")[:MOST_ROWS])
    rows = []
    for place in worst.tolist():
        circuit = scores.circuits[place]
        line = design.graph.span(design.program.ports[circuit]).line
        kind = Circuit(scores.kinds[place]).name.lower()
        about = [f"c{circuit}", kind, _carried(design, circuit), str(line), f"{scores.steps[place]:,}"]
        rows.append([*about, *_errors(scores.own[place]), *_errors(scores.accumulated[place])])
    note = f"The {MOST_ROWS} of {count:,} messages with the largest own errors." * (count > MOST_ROWS)
    return ReportTable(["circuit", "kind", "on", "line", "step", *_ERRORS], rows, 3, note)


def _carried(design: Design, circuit: int) -> str:
    """The variable on the edge that a circuit's message travels along, if it has a name."""
    variable = design.graph.carries[design.program.ports[circuit]]
    return design.graph.model.variables[variable].label if variable >= 0 else ""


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
            for kind, marker in ((Circuit.EQUALITY, "o"), (Circuit.ADDITION, "^")):
                if (own := scores.kinds == kind).any():
                    style = {"color": COLOURS[kind], "ms": size, "mew": 0, "label": kind.name.lower()}
                    axes.plot(scores.steps[own], values[own], marker, alpha=0.75, **style)
            tidy(axes)
    grid[0, 0].set_ylabel("mean, % of sd")
    grid[1, 0].set_ylabel("variance, %")
    figure.align_ylabels()
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper center", ncols=2, frameon=False, fontsize=9, markerscale=6 / size
    )
    return figure


@without_tex
def _plot_raster(raster: Raster, design: Design) -> Figure:
    """For each population, its first spikes, and beside them each neuron's count over the whole message."""
    rate, trains = design.options.rate, raster.populations
    end = min(raster.end, raster.start + _SLOTS_SHOWN / rate)
    figure = new_figure(0.6 + 1.25 * len(trains))
    grid = figure.subplots(len(trains), 2, sharex="col", sharey="row", width_ratios=(5, 1))
    for (spikes, counts), (name, train) in zip(grid, trains.items(), strict=True):
        colour = COLOURS[0] if name == "output" else GREY
        early = train.times < end - 0.5 / rate
        height = min(6.0, max(0.5, 75 / train.size))  # Points: about one row.
        times = train.times[early] - raster.start
        spikes.plot(times, train.neurons[early], "|", color=colour, ms=height, mew=1.6)
        spikes.set(ylabel=f"{_role(name, design)}\nneuron", ylim=(-0.5, train.size - 0.5))
        spikes.yaxis.label.set_fontsize(9)
        spikes.yaxis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
        edges = np.arange(train.size + 1) - 0.5
        counts.stairs(train.counts, edges, orientation="horizontal", fill=True, color=colour, alpha=0.6)
        tidy(spikes)
        tidy(counts)
    grid[-1, 0].set(xlabel="time since the message began (s)", xlim=(-1 / rate, end - raster.start))
    grid[-1, 1].set_xlabel("spikes")
    figure.align_ylabels()
    return figure


def _role(name: str, design: Design) -> str:
    """The tuned circuits sort their inputs by width."""
    tuned = {"first input": "wider input", "second input": "narrower input", "input": "narrower input"}
    return tuned.get(name, name) if design.options.preset == "tuned" else name
