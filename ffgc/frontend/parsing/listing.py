"""The syntax tree as text."""

import dataclasses
from typing import Any

from ffgc.errors import printable
from ffgc.frontend import syntax


def list_syntax(program: tuple[syntax.Statement, ...], indent: str = "") -> str:
    lines = []
    for statement in program:
        fields = [
            (f.name, getattr(statement, f.name))
            for f in dataclasses.fields(statement)[1:]
            if f.name not in ("body", "otherwise")
        ]
        written = " ".join(f"{name}={as_text(value)}" for name, value in fields if value not in (None, ()))
        lines.append(printable(f"{statement.span.line:>3}  {indent}{type(statement).__name__} {written}"))
        if isinstance(statement, syntax.Loop | syntax.If) and statement.body:
            lines.append(list_syntax(statement.body, indent + "  "))
        if isinstance(statement, syntax.If) and statement.otherwise:
            lines += [f"     {indent}Else", list_syntax(statement.otherwise, indent + "  ")]
    return "\n".join(lines)


def as_text(value: Any) -> str:
    match value:
        case syntax.Number():
            return _literal(value.value)
        case syntax.Numbers():
            return " ".join(map(_literal, value.values.tolist()))
        case syntax.Comprehension():
            condition = f" if {as_text(value.condition)}" if value.condition else ""
            return f"({as_text(value.element)} for {value.name} in {as_text(value.bounds)}{condition})"
        case syntax.Reference():
            return value.name + "".join(f"[{as_text(index)}]" for index in value.indices)
        case syntax.Apply():
            return f"({' '.join([value.function, *map(as_text, value.operands)])})"
        case syntax.Chain():
            rest = (
                f" {symbol} {as_text(operand)}"
                for (symbol, _), operand in zip(value.operators, value.operands[1:], strict=True)
            )
            return f"({as_text(value.operands[0])}{''.join(rest)})"
        case syntax.ColumnRange():
            return f"{value.first} to {value.last}"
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
        return as_text(item)
    return ("=" if isinstance(item[0], str) else " as ").join(
        as_text(part) for part in item if part is not None
    )
