"""The compiler's stages as text, for --emit."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ffgc.driver.loading import Loaded
from ffgc.driver.planning import Plan
from ffgc.errors import FFGError, printable
from ffgc.frontend import syntax
from ffgc.graph.forney import OPEN, Graph, Kind, to_networkx
from ffgc.schedule.balance import balanced
from ffgc.schedule.ops import FLAT, Schedule, Step

STAGES = ("ast", "graph", "schedule", "network")


def emit(plan: Plan, stage: str) -> str:
    if stage not in STAGES:
        raise FFGError(f"there is no stage '{stage}'", hint=f"choose {', '.join(STAGES)}")
    if stage == "ast":
        return emit_syntax(plan.model.syntax)
    if stage == "graph":
        return emit_graph(plan.model)
    if stage == "schedule":
        return "\n".join(_schedule(balanced(plan.schedule) if plan.backend.runs_schedule else plan.schedule))
    return "\n".join(plan.backend.listing())


def emit_syntax(program: tuple[syntax.Statement, ...], indent: str = "") -> str:
    lines = []
    for statement in program:
        fields = [
            (f.name, getattr(statement, f.name))
            for f in dataclasses.fields(statement)[1:]
            if f.name not in ("body", "otherwise")
        ]
        written = " ".join(f"{name}={_term(value)}" for name, value in fields if value not in (None, ()))
        lines.append(printable(f"{statement.span.line:>3}  {indent}{type(statement).__name__} {written}"))
        if isinstance(statement, syntax.Loop | syntax.If) and statement.body:
            lines.append(emit_syntax(statement.body, indent + "  "))
        if isinstance(statement, syntax.If) and statement.otherwise:
            lines += [f"     {indent}Else", emit_syntax(statement.otherwise, indent + "  ")]
    return "\n".join(lines)


def _term(value: Any) -> str:
    match value:
        case syntax.Number():
            return _literal(value.value)
        case syntax.Numbers():
            return " ".join(map(_literal, value.values.tolist()))
        case syntax.Comprehension():
            condition = f" if {_term(value.condition)}" if value.condition else ""
            return f"({_term(value.element)} for {value.name} in {_term(value.bounds)}{condition})"
        case syntax.Reference():
            return value.name + "".join(f"[{_term(index)}]" for index in value.indices)
        case syntax.Apply():
            return f"({' '.join([value.function, *map(_term, value.operands)])})"
        case syntax.Chain():
            rest = (
                f" {symbol} {_term(operand)}"
                for (symbol, _), operand in zip(value.operators, value.operands[1:], strict=True)
            )
            return f"({_term(value.operands[0])}{''.join(rest)})"
        case tuple():
            return f"({', '.join(map(_item, value))})"
    return str(value)


def _literal(value: float | list[Any]) -> str:
    if isinstance(value, list):
        return f"([] {' '.join(map(_literal, value))})"
    return f"{value:.15g}".replace("nan", "missing")


def _item(item: Any) -> str:
    """One of a list: perhaps a keyword with its argument, or a query with its alias."""
    if not isinstance(item, tuple):
        return _term(item)
    return ("=" if isinstance(item[0], str) else " as ").join(
        _term(part) for part in item if part is not None
    )


def emit_graph(model: Loaded) -> str:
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
    return f"[{', '.join(map(_numbers, value))}]" if np.ndim(value) else f"{value:.12g}"
