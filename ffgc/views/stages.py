"""The compiler's stages as text, for --emit."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ffgc.driver.loading import Loaded
from ffgc.driver.planning import Plan
from ffgc.errors import FFGError, Span, printable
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
        return "\n".join(_schedule(balanced(plan.schedule) if plan.spiking else plan.schedule))
    return "\n".join(_network(plan))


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
            lines.append(f"  n{node} {about['kind']}{value}  {_place(about['span'])}")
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


def _network(plan: Plan) -> Iterator[str]:
    if plan.portable:
        from ffgc.views.portable import network_lines

        yield from network_lines(plan.portable)
        return
    if plan.spiking is None:
        raise FFGError("the exact back end has no network", hint="leave out --backend exact")
    from ffgc.spiking import Circuit

    design = plan.spiking.design
    program, shape = design.program, design.shape

    def term(register: int, gain: float) -> str:
        source = f"c{register - 1}"
        if not 0 < register <= len(program):
            source = f"N({program.means[register]:.6g}, {program.variances[register]:.6g})"
        return source if gain == 1 else f"{gain:.6g}·{source}"

    def taps(number: int) -> str:
        own = slice(*program.bounds[number : number + 2])
        return " + ".join(map(term, program.sources[own], program.gains[own]))

    yield f"{shape.preset} circuits; a population has {shape.sites} labels with {shape.replicas} neurons each"
    yield from (f"  {name}: {size:,} neurons" for name, size in shape.populations.items())
    yield from (f"  {name}: {size:,} synapses" for name, size in shape.synapses.items())
    yield f"lanes: {shape.equalities} equality, {shape.additions} addition, {shape.relays} relay"
    for c in np.lexsort((design.placement.lanes, design.placement.steps)).tolist():
        yield (
            f"  step {design.placement.steps[c]} lane {design.placement.lanes[c]}: "
            f"c{c} = {Circuit(program.kinds[c]).name.lower()}({taps(2 * c)}, {taps(2 * c + 1)})  "
            f"{_place(design.graph.span(program.ports[c]))}"
        )
    yield "answers"
    for query, readout in zip(design.graph.model.queries, program.readouts, strict=True):
        axes = (" + ".join(term(*tap) for tap in axis.items()) or "0" for axis in readout.axes)
        yield f"  {query.label} from {', '.join(axes) or 'nothing'}"


def _site(graph: Graph, port: int) -> str:
    peer = graph.peers[port]
    edge = f"n{port // 3} -> {'open' if peer == OPEN else f'n{peer // 3}'}"
    if graph.nodes[port // 3].kind is Kind.PROJECTION and peer == OPEN:
        edge = f"n{port // 3}"
    variable = f" on {graph.model.variables[graph.carries[port]].label}" if graph.carries[port] >= 0 else ""
    return f"{edge}{variable}  {_place(graph.span(port))}"


def _place(span: Span) -> str:
    return f"@{span.line}:{span.column}"


def _numbers(value: Any) -> str:
    return f"[{', '.join(map(_numbers, value))}]" if np.ndim(value) else f"{value:.12g}"
