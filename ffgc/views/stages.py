"""The compiler's stages as text, for --emit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ffgc.driver.loading import Loaded
from ffgc.driver.planning import Plan
from ffgc.errors import FFGError
from ffgc.graph.forney import OPEN, Graph, Kind, to_networkx
from ffgc.ir.listing import list_ir
from ffgc.schedule.balance import balanced
from ffgc.schedule.ops import FLAT, Schedule, Step

MODEL_STAGES = ("ast", "ir", "graph")  # No setting changes these.
STAGES = (*MODEL_STAGES, "schedule", "network")


def emit(plan: Plan, stage: str) -> str:
    if stage not in STAGES:
        raise FFGError(f"there is no stage '{stage}'", hint=f"choose {', '.join(STAGES)}")
    if stage in MODEL_STAGES:
        return emit_model(plan.model, stage)
    if stage == "schedule":
        return "\n".join(_schedule(balanced(plan.schedule) if plan.backend.runs_schedule else plan.schedule))
    return "\n".join(plan.backend.listing())


def emit_model(model: Loaded, stage: str) -> str:
    if stage == "ast":
        return model.program.listing()
    return list_ir(model.ir) if stage == "ir" else _graph(model)


def _graph(model: Loaded) -> str:
    network, lines = to_networkx(model.forney), ["nodes"]
    for node, about in network.nodes(data=True):
        if about["kind"] != "open":
            value = "" if about["value"] is None else f" {_numbers(about['value'])}"
            lines.append(f"  n{node} {about['kind']}{value}  {about['span'].place}")
    lines.append("edges")
    for *ends, variable in network.edges(data="variable"):
        tail, head = ("open" if isinstance(end, str) else f"n{end}" for end in ends)
        lines.append(f"  {tail} -> {head}  {variable or ''}".rstrip())
    return "\n".join(lines)


def _schedule(schedule: Schedule) -> Iterator[str]:
    graph, names = schedule.graph, {FLAT: "flat"}

    def lines(steps: list[Step]) -> Iterator[str]:
        for op, out, *inputs, port in steps:
            operands = ", ".join(names[slot] for slot in inputs if slot != FLAT)
            name = names.setdefault(out, f"m{len(names)}")
            yield f"  {name} = {op.name.lower()}({operands})  {_site(graph, port)}"

    for phase in schedule.phases:
        yield f"{schedule.kind} schedule"
        yield from lines(phase.steps)
        if phase.cycle:
            yield "repeat"
            yield from lines(phase.cycle)
    yield "answers"
    for query, slot in zip(graph.model.queries, schedule.answers, strict=True):
        yield f"  {query.label} = {names[slot]}"


def _site(graph: Graph, port: int) -> str:
    peer = graph.peers[port]
    edge = f"n{port // 3} -> {'open' if peer == OPEN else f'n{peer // 3}'}"
    if graph.nodes[port // 3].kind is Kind.PROJECTION and peer == OPEN:
        edge = f"n{port // 3}"
    variable = f" on {graph.model.variables[graph.carries[port]].label}" if graph.carries[port] >= 0 else ""
    return f"{edge}{variable}  {graph.span(port).place}"


def _numbers(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"[{', '.join(map(_numbers, value))}]" if np.ndim(value) else f"{value:.12g}"
