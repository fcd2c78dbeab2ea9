"""The IR as text. Its length follows the model's text, and not the length of its loops."""

import itertools
from collections.abc import Iterator

import numpy as np

from ffgc.arrays import Array, Index, Ints, widen
from ffgc.errors import printable
from ffgc.ir.expressions import ONE, Expr
from ffgc.ir.formulas import Traced
from ffgc.ir.model import IR, STRIDE, Block, Term
from ffgc.ir.operations import COMPARISONS, describe
from ffgc.text import counted

_INFIX = {"+", "-", "*", "/", "//", "%", "^", "@", "and", "or", *COMPARISONS}
_SILENT = {"same", "lanes", "whole", "require"}  # They change no value.
_SHOWN, _DEEPEST = 4, 12


def list_ir(model: IR) -> str:
    inputs = [f"data {name}: {describe(np.shape(value))}" for name, value in model.data.items()]
    for name, param in model.parameters.items():
        inputs.append(f"param {name} = {param.value:.12g}" + ", pinned" * param.pinned)
    params = {param.array or name for name, param in model.parameters.items()}
    guards = [guard for guard in model.guards if not guard.expression.depends.isdisjoint(model.data)]
    sections = {
        "inputs": inputs,
        "constants": [
            f"{name} = {_expression(value.operands[0]) if value.operands else _numbers(value.value)}"
            for name, value in model.named.items()
            if name not in params
        ],
        "variables": list(_variables(model)),
        "blocks": [line for block in model.blocks for line in _block(model, block)],
        "guards": list(dict.fromkeys(f"{_expression(g.expression)}  {g.span.place}" for g in guards)),
        "queries": list(_queries(model)),
    }
    lines = [[title, *(f"  {printable(line)}" for line in own)] for title, own in sections.items() if own]
    return "\n".join(itertools.chain.from_iterable(lines))


def _variables(model: IR) -> Iterator[str]:
    variables, families = model.variables, dict[tuple[str, int, bool], list[Index]]()
    for variable in variables:
        families.setdefault((variable.name, variable.length, variable.has_prior), []).append(variable.index)
    for (name, length, has_prior), indices in families.items():
        yield f"{_names(name, indices)}: {describe((length,) if length else ())}" + ", flat" * (not has_prior)


def _block(model: IR, block: Block) -> Iterator[str]:
    terms = [_term(model, term) for term in block.terms]
    left = _expression(block.observed) if block.observed else ""
    if block.targets is not None:
        left = _ids(model, block.targets[:, None] + np.arange(block.size))
    parts, where = [*terms, *([_expression(block.offset)] if block.offset else [])], list[str]()
    if curve := block.curve:
        parts.append(_formula(curve.function, "a"))
        where.append(f"a = {' + '.join(_term(model, term) for term in curve.arguments)}")
    mean = " + ".join(parts) or "0"
    if block.likelihood:
        given = (f"{name}={_formula(each, 'u')}" for name, each in block.likelihood.parameters.items())
        text, where = f"{left} ~ {block.likelihood.name}({', '.join(given)})", [f"u = {mean}", *where]
    elif block.kind == "equal":
        text = f"{block.kind}({', '.join([left, *terms])})"
    else:
        text = f"{left} ~ N({mean}, {_expression(block.variance)})" if block.variance else f"{left} = {mean}"
    steps = "" if block.steps is None else f", passes {_run(widen(block.steps, len(block)).tolist())}"
    yield f"{block.span.place}  {counted(len(block), 'lane')}{steps}"
    yield f"  {text}"
    yield from (f"    where {line}" for line in where)


def _formula(traced: Traced, argument: str) -> str:
    """A curve's arguments are the components of one vector."""
    nodes: list[Expr] = []
    for operation, operands, settings in traced.formula.instructions:
        node = Expr(ONE.value, operation, tuple(nodes[k] for k in operands), settings)
        if operation == "argument":
            start, shape = settings
            end = f":{start + shape[0]}" if shape else ""
            node.name = argument if argument == "u" else f"{argument}[{start}{end}]"
        nodes.append(traced.knowns[settings[0]] if operation == "known" else node)
    return _expression(nodes[traced.formula.output])


def _queries(model: IR) -> Iterator[str]:
    queries, asked = model.queries, dict[tuple[str, str], list[int]]()
    for number, ((name, _), span) in enumerate(zip(queries.keys, queries.spans, strict=True)):
        asked.setdefault((name, span.place), []).append(number)
    for (name, _), numbers in asked.items():
        times = queries.times[numbers]
        is_last = (times == model.factor_count).all()
        given = "all factors" if is_last else f"the first {_run(times.tolist())} factors"
        scale = ", as exp of its variable" * (name in queries.exponentiated)
        yield f"{_names(name, [queries.keys[k][1] for k in numbers])}{scale}, given {given}"


def _term(model: IR, term: Term) -> str:
    if term.gain is ONE:
        return _ids(model, term.ids)
    return f"{_expression(term.gain)} {'@' if term.gain.shape else '*'} {_ids(model, term.ids)}"


def _ids(model: IR, ids: Ints) -> str:
    """The variables of each column, lane by lane. Columns that make up a whole vector are written once."""
    variables, known = model.variables, np.maximum(ids, 0)
    numbers, components = known // STRIDE, known % STRIDE
    in_order = (ids == STRIDE * numbers[:, :1] + np.arange(ids.shape[1])).all()
    if in_order and (variables.sizes[numbers] == ids.shape[1]).all():
        numbers, components = numbers[:, :1], None
    columns = []
    for k in range(min(numbers.shape[1], _SHOWN)):
        by_name: dict[str, list[Index]] = {}
        for lane in np.flatnonzero(ids[:, k] >= 0).tolist():
            number = numbers.item(lane, k)
            part = (components.item(lane, k),) if components is not None and variables.lengths[number] else ()
            by_name.setdefault(variables.names[number], []).append((*variables.indices[number], *part))
        columns.append(" or ".join(itertools.starmap(_names, by_name.items())) or "0")
    return columns[0] if numbers.shape[1] == 1 else f"[{_some(columns, numbers.shape[1])}]"


def _names(name: str, indices: list[Index]) -> str:
    return name + "".join(f"[{_run(list(axis))}]" for axis in zip(*indices, strict=False))


def _run(numbers: list[int]) -> str:
    """3 for [3, 3, 3], and 0..9 for the whole numbers from 0 to 9. Other lists show their first few."""
    steps = set(np.diff(numbers).tolist())
    if steps <= {0}:
        return str(numbers[0])
    if len(steps) == 1:
        return f"{numbers[0]}..{numbers[-1]}" + (f" by {step}" if (step := steps.pop()) != 1 else "")
    return _some([str(number) for number in numbers[:_SHOWN]], len(numbers))


def _some(shown: list[str], count: int) -> str:
    return ", ".join([*shown, *["…"] * (count > len(shown))])


def _expression(node: Expr, depth: int = 0) -> str:
    if node.name or not node.operands:
        return node.name or _numbers(node.value)
    if node.operation in _SILENT or node.settings == ("var",):
        return _expression(node.operands[0], depth)
    if depth > _DEEPEST:
        return "…"
    operands = [_expression(operand, depth + 1) for operand in node.operands[:_SHOWN]]
    if node.operation == "take":
        return operands[0] + "".join(f"[{index}]" for index in operands[1:])
    if node.operation in _INFIX:
        return f"({f' {node.operation} '.join(operands)})"
    if node.operation in ("variance", "covariance"):
        return f"{node.settings[0]}={operands[0]}"
    return f"{node.operation.replace(' ', '_')}({_some(operands, len(node.operands))})"


def _numbers(value: Array) -> str:
    if len(value) > 1:
        return f"<{describe(value.shape[1:])} in each lane>"
    if value.size > _SHOWN:
        return f"<{describe(value.shape[1:])}>"
    return _nested(value[0])


def _nested(value: Array) -> str:
    return f"[{', '.join(map(_nested, value))}]" if value.ndim else f"{value:.12g}".replace("nan", "missing")
