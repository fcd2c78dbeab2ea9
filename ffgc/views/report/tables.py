"""The report's tables, as text in rows."""

import collections
import heapq
from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.answers import Answers
from ffgc.driver.planning import Plan
from ffgc.graph.forney import Kind
from ffgc.schedule.ops import Op
from ffgc.spiking import Circuit, Cost, Design
from ffgc.views.records import residual_records, schedule_of
from ffgc.views.report.circuits import Scores
from ffgc.views.table import belief_rows, parameter_rows

MOST_ROWS, _RESIDUALS_LISTED = 400, 10
_ERRORS = ["own: mean", "own: variance", "accumulated: mean", "accumulated: variance"]


@dataclass
class Table:
    header: list[str]
    rows: list[list[str]]  # The last cell of a short row spans the rest.
    words: int = 1  # How many columns, from the left, hold words and not numbers.
    note: str = ""


def beliefs_table(answers: Answers) -> Table:
    count, half = len(answers.labels), MOST_ROWS // 2
    shown: list[int | str] = list(range(count))
    if count > MOST_ROWS:
        shown[half:-half] = [f"… {count - MOST_ROWS:,} more"]
    header, *rows = belief_rows(answers, shown)
    note = f"{MOST_ROWS} of {count:,} answers; --format csv or json lists every one." * (count > MOST_ROWS)
    return Table(header, rows, 1 + any(answers.row_labels), note)


def parameters_table(answers: Answers) -> Table | None:
    if answers.fit is None:
        return None
    header, *rows = parameter_rows(answers.fit)
    return Table(header, rows)


def residuals_table(answers: Answers) -> Table | None:
    """The largest few."""
    records = [
        (name, found) for name, found in residual_records(answers).items() if found["value"] is not None
    ]
    labelled = any("label" in found for _, found in records)
    rows = [
        [
            name,
            *[found.get("label", "")] * labelled,
            str(found["line"]),
            f"{found['observed']:.8g}",
            f"{found['value']:+.2f} sd",
        ]
        for name, found in heapq.nlargest(_RESIDUALS_LISTED, records, lambda record: abs(record[1]["value"]))
    ]
    header = ["observation", *["label"] * labelled, "line", "observed", "residual"]
    note = f"The {len(rows)} largest of {len(records):,}; --format json lists every one."
    return Table(header, rows, 1 + labelled, note * (len(rows) < len(records))) if rows else None


def score_summary(scores: Scores) -> Table:
    rows = []
    for kind in (Circuit.EQUALITY, Circuit.ADDITION):
        if (own := scores.kinds == kind).any():
            sizes = (np.sqrt(np.mean(part[own] ** 2, axis=0)) for part in (scores.own, scores.accumulated))
            rows.append([kind.name.lower(), f"{own.sum():,}", *(c for s in sizes for c in _errors(s, ""))])
    return Table(["circuit", "messages", *_ERRORS], rows)


def score_table(scores: Scores, design: Design) -> Table:
    count = len(scores.circuits)
    worst = np.sort(np.argsort(-np.abs(scores.own).max(axis=1), kind="stable")[:MOST_ROWS])
    rows = []
    for place in worst.tolist():
        circuit = scores.circuits[place]
        line = design.graph.span(design.program.ports[circuit]).line
        rows.append(
            [
                f"c{circuit}",
                Circuit(scores.kinds[place]).name.lower(),
                carried(design, circuit),
                str(line),
                f"{scores.steps[place]:,}",
                *_errors(scores.own[place]),
                *_errors(scores.accumulated[place]),
            ]
        )
    note = f"The {MOST_ROWS} of {count:,} messages with the largest own errors." * (count > MOST_ROWS)
    return Table(["circuit", "kind", "on", "line", "step", *_ERRORS], rows, 3, note)


def carried(design: Design, circuit: int) -> str:
    """The variable on the edge that a circuit's message travels along, if it has a name."""
    variable = design.graph.carries[design.program.ports[circuit]]
    return design.graph.model.variables[variable].label if variable >= 0 else ""


def node_table(plan: Plan) -> Table | None:
    """What is computed at each kind of node. A product counts as an equality's, wherever it is formed."""
    if schedule_of(plan) is None:
        return None
    kinds = [node.kind for node in plan.schedule.graph.nodes]
    steps = [step for phase in plan.schedule.phases for step in (*phase.steps, *phase.cycle)]
    tallies = {
        "nodes": collections.Counter(kinds),
        "scheduled messages": collections.Counter(
            Kind.EQUALITY if op is Op.PRODUCT else kinds[port // 3] for op, *_, port in steps
        ),
    }
    if plan.spiking:
        program = plan.spiking.design.program
        products = {port for op, *_, port in steps if op is Op.PRODUCT}
        tallies["uses of an equality circuit"] = collections.Counter(
            Kind.EQUALITY if port in products else kinds[port // 3]
            for port in program.ports[program.kinds == Circuit.EQUALITY].tolist()
        )
        tallies["uses of an addition circuit"] = collections.Counter(
            kinds[port // 3] for port in program.ports[program.kinds == Circuit.ADDITION].tolist()
        )
    used = sorted({kind for tally in tallies.values() for kind in tally}, key=lambda kind: kind.value)
    rows = [[kind.value, *(f"{tally[kind]:,}" for tally in tallies.values())] for kind in used]
    return Table(["node", *tallies], [*rows, ["all", *(f"{tally.total():,}" for tally in tallies.values())]])


def cost_table(cost: Cost) -> Table:
    columns = ["messages", "circuits", "neurons", "synapses", "spikes"]
    counts = {name: [getattr(kind, column) or 0 for column in columns] for name, kind in cost.kinds.items()}
    counts["all"] = [sum(column) for column in zip(*counts.values(), strict=True)]
    return Table(["circuit", *columns], [[name, *(f"{n:,}" for n in row)] for name, row in counts.items()])


def _errors(errors: Array, sign: str = "+") -> list[str]:
    return [f"{errors[0]:{sign}.4f} sd", f"{errors[1]:{sign}.2%}"]
