"""What a report is made of: tables, as text in rows, and pictures."""

import base64
import collections
import heapq
from dataclasses import dataclass, replace

from matplotlib.figure import Figure

from ffgc.driver.answers import Answers
from ffgc.driver.planning import Plan
from ffgc.graph.forney import Kind
from ffgc.schedule.ops import Op
from ffgc.spiking import Circuit, Cost, Program
from ffgc.views.plot.figures import figure_bytes
from ffgc.views.records import residual_records, schedule_of
from ffgc.views.table import belief_rows, parameter_rows

MOST_ROWS, _RESIDUALS_LISTED = 400, 10


@dataclass
class ReportTable:
    header: list[str]
    rows: list[list[str]]  # The last cell of a short row spans the rest.
    words: int = 1  # How many columns, from the left, hold words and not numbers.
    note: str = ""


def beliefs_table(answers: Answers) -> ReportTable:
    count, half = len(answers.labels), MOST_ROWS // 2
    shown: list[int | str] = list(range(count))
    if count > MOST_ROWS:
        shown[half:-half] = [f"… {count - MOST_ROWS:,} more"]
    header, *rows = belief_rows(answers, shown)
    note = f"{MOST_ROWS} of {count:,} answers; --format csv or json lists every one." * (count > MOST_ROWS)
    return ReportTable(header, rows, 1 + any(answers.row_labels), note)


def parameters_table(answers: Answers) -> ReportTable | None:
    if answers.fit is None:
        return None
    header, *rows = parameter_rows(answers.fit)
    return ReportTable(header, rows)


def residuals_table(answers: Answers) -> ReportTable | None:
    """The largest few."""
    records = {name: found for name, found in residual_records(answers).items() if found["value"] is not None}
    labelled = any("label" in found for found in records.values())
    rows = []
    for name in heapq.nlargest(_RESIDUALS_LISTED, records, lambda name: abs(records[name]["value"])):
        found = records[name]
        numbers = [str(found["line"]), f"{found['observed']:.8g}", f"{found['value']:+.2f} sd"]
        rows.append([name, *[found.get("label", "")] * labelled, *numbers])
    header = ["observation", *["label"] * labelled, "line", "observed", "residual"]
    note = f"The {len(rows)} largest of {len(records):,}; --format json lists every one."
    return ReportTable(header, rows, 1 + labelled, note * (len(rows) < len(records))) if rows else None


def node_table(plan: Plan, program: Program | None = None) -> ReportTable | None:
    """What is computed at each kind of node. A product counts as an equality's, wherever it is formed."""
    if schedule_of(plan) is None:
        return None
    kinds = [node.kind for node in plan.schedule.graph.nodes]
    steps = [step for phase in plan.schedule.phases for step in (*phase.steps, *phase.cycle)]
    tallies, note = {"nodes": collections.Counter(kinds)}, ""
    written = (
        collections.Counter(node.kind for node in plan.model.forney.nodes) if plan.approximated else None
    )
    if written and written != tallies["nodes"]:
        tallies, note = {"nodes as written": written, "nodes as run": tallies["nodes"]}, _as_run(plan)
    tallies["scheduled messages"] = collections.Counter(
        Kind.EQUALITY if op is Op.PRODUCT else kinds[port // 3] for op, *_, port in steps
    )
    if program is not None:
        products = {port for op, *_, port in steps if op is Op.PRODUCT}
        tallies["uses of an equality circuit"] = collections.Counter(
            Kind.EQUALITY if port in products and c not in program.tunings else kinds[port // 3]
            for c, port in enumerate(program.ports.tolist())
            if program.kinds[c] == Circuit.EQUALITY
        )
        tallies["uses of an addition circuit"] = collections.Counter(
            kinds[port // 3] for port in program.ports[program.kinds == Circuit.ADDITION].tolist()
        )
    used = sorted({kind for tally in tallies.values() for kind in tally}, key=lambda kind: kind.value)
    counts = {kind.value: [tally[kind] for tally in tallies.values()] for kind in used}
    return replace(_with_totals(["node", *tallies], counts), note=note)


def _as_run(plan: Plan) -> str:
    """Why the graph that carries the messages is not the one that was written."""
    approximated = plan.approximated
    assert approximated is not None
    sites, on_spikes = approximated.sites, plan.backend.runs_schedule
    reasons = {
        "As run, each function is a straight line with Gaussian noise.": sites.curves,
        "A Gaussian reading stands in for each likelihood.": sites.likelihoods and not on_spikes,
        "The graph runs twice: once for infer, and once for filter.": (
            approximated.inferring and approximated.filtering
        ),
    }
    return " ".join(reason for reason, holds in reasons.items() if holds)


def cost_table(cost: Cost) -> ReportTable:
    columns = ["messages", "circuits", "neurons", "synapses", "spikes"]
    counts = {name: [getattr(kind, column) or 0 for column in columns] for name, kind in cost.kinds.items()}
    return _with_totals(["circuit", *columns], counts)


def _with_totals(header: list[str], counts: dict[str, list[int]]) -> ReportTable:
    counts["all"] = [sum(row[column] for row in counts.values()) for column in range(len(header) - 1)]
    return ReportTable(header, [[name, *(f"{count:,}" for count in row)] for name, row in counts.items()])


@dataclass
class Picture:
    address: str
    width: int  # In CSS pixels.


def picture(figure: Figure) -> Picture:
    """A PNG, whose size does not grow with the model's."""
    content = base64.b64encode(figure_bytes(figure, "png")).decode()
    return Picture(f"data:image/png;base64,{content}", round(100 * figure.get_figwidth()))
