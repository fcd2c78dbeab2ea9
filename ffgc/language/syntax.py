"""The syntax tree. Every node starts with the place where it was written."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ffgc.errors import Span


@dataclass(frozen=True, slots=True)
class Number:
    """A literal; `missing` is NaN."""

    span: Span
    value: float


@dataclass(frozen=True, slots=True)
class Reference:
    span: Span
    name: str
    indices: tuple[Expression, ...] = ()


@dataclass(frozen=True, slots=True)
class Apply:
    """A function call, or a form named `[]` (an array), `.[]` (a subscript) or `-` (a negation)."""

    span: Span
    function: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True, slots=True)
class Chain:
    """Operands joined left to right by operators of one precedence. Flat, so long sums need no recursion."""

    span: Span
    operands: tuple[Expression, ...]
    operators: tuple[tuple[str, Span], ...]


Expression = Number | Reference | Apply | Chain


@dataclass(frozen=True, slots=True)
class Const:
    span: Span
    name: str
    value: Expression


@dataclass(frozen=True, slots=True)
class Param:
    """An unknown constant. With no `bounds` it is positive."""

    span: Span
    name: str
    bounds: tuple[Expression, ...] = ()
    start: Expression | None = None


@dataclass(frozen=True, slots=True)
class InlineData:
    span: Span
    name: str
    value: Expression


@dataclass(frozen=True, slots=True)
class TableData:
    span: Span
    name: str
    length: Expression
    file: str | None = None
    column: str | None = None
    columns: tuple[str, ...] = ()
    markers: tuple[float | str, ...] = ()
    by: str | None = None
    where: tuple[tuple[str, str | float], ...] = ()
    row: str | None = None
    names: Reference | None = None
    dates: str | None = None


@dataclass(frozen=True, slots=True)
class Draw:
    """`left ~ distribution(arguments)`; an argument without a keyword has None for one."""

    span: Span
    left: Expression
    distribution: Reference
    arguments: tuple[tuple[str | None, Expression], ...]


@dataclass(frozen=True, slots=True)
class Define:
    span: Span
    left: Expression
    right: Expression


@dataclass(frozen=True, slots=True)
class Equal:
    span: Span
    operands: tuple[Expression, ...]


@dataclass(frozen=True, slots=True)
class Loop:
    span: Span
    name: str
    bounds: tuple[Expression, ...]
    body: tuple[Statement, ...]


@dataclass(frozen=True, slots=True)
class If:
    span: Span
    condition: Expression
    body: tuple[Statement, ...]
    otherwise: tuple[Statement, ...] = ()


@dataclass(frozen=True, slots=True)
class Infer:
    span: Span
    targets: tuple[Reference, ...]


@dataclass(frozen=True, slots=True)
class Filter:
    span: Span
    targets: tuple[tuple[Reference, Reference | None], ...]


Statement = Const | Param | InlineData | TableData | Draw | Define | Equal | Loop | If | Infer | Filter


def parts(expression: Expression) -> tuple[Expression, ...]:
    if isinstance(expression, Number):
        return ()
    return expression.indices if isinstance(expression, Reference) else expression.operands


def expressions(statement: Statement) -> list[Expression]:
    """The expressions written in a statement itself, not in its body."""
    match statement:
        case Const() | InlineData():
            return [statement.value]
        case Param():
            return [*statement.bounds, *([statement.start] if statement.start else [])]
        case If():
            return [statement.condition]
        case TableData():
            return [statement.length]
        case Draw():
            return [statement.left, *(value for _, value in statement.arguments)]
        case Define():
            return [statement.left, statement.right]
        case Equal():
            return list(statement.operands)
        case Loop():
            return list(statement.bounds)
        case Infer():
            return list(statement.targets)
        case Filter():
            return [reference for pair in statement.targets for reference in pair if reference]


def references(*roots: Expression) -> Iterator[Reference]:
    pending = list(roots)
    while pending:
        expression = pending.pop()
        if isinstance(expression, Reference):
            yield expression
        pending.extend(parts(expression))


def statements(block: tuple[Statement, ...]) -> Iterator[Statement]:
    """Every statement as written, those inside loops and branches too."""
    for statement in block:
        yield statement
        if isinstance(statement, Loop | If):
            yield from statements(statement.body)
        if isinstance(statement, If):
            yield from statements(statement.otherwise)
