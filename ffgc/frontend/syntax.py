"""The syntax tree. Every node starts with the place where it was written."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeGuard

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span

FORMS = ("[]", ".[]", "-", "not", ":")  # What an Apply may be, other than a call.


@dataclass(frozen=True, slots=True)
class Number:
    """A literal; `missing` is NaN."""

    span: Span
    value: float


@dataclass(frozen=True, slots=True, eq=False)
class Numbers:
    """Several entries of an array, all literal."""

    span: Span
    values: Array


@dataclass(frozen=True, slots=True)
class Reference:
    span: Span
    name: str
    indices: tuple[Expression, ...] = ()


@dataclass(frozen=True, slots=True)
class Apply:
    """A function call, or a form named `[]` (an array), `.[]` (a subscript), `-` or `not`.

    Among indices, the form `:` is a slice, with its start and, if it has one, its end.
    """

    span: Span
    function: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True, slots=True)
class Chain:
    """Operands joined left to right by operators of one precedence. Flat, so long sums need no recursion."""

    span: Span
    operands: tuple[Expression, ...]
    operators: tuple[tuple[str, Span], ...]


@dataclass(frozen=True, slots=True)
class Comprehension:
    """`element for name in range(bounds) if condition`, the one operand of an array or a call."""

    span: Span
    element: Expression
    name: str
    bounds: tuple[Expression, ...]
    condition: Expression | None = None


Expression = Number | Numbers | Reference | Apply | Chain | Comprehension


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
    shape: tuple[Expression, ...] = ()
    kind: str | None = None  # "covariance", for such a matrix.


@dataclass(frozen=True, slots=True)
class InlineData:
    span: Span
    name: str
    value: Expression


@dataclass(frozen=True, slots=True)
class ColumnRange:
    """Two columns, and all that stand between them."""

    span: Span
    first: str
    last: str


@dataclass(frozen=True, slots=True)
class TableData:
    span: Span
    name: str
    length: Expression
    file: str | None = None
    column: str | None = None
    columns: tuple[str | ColumnRange, ...] = ()
    markers: tuple[float | str, ...] = ()
    by: str | None = None
    where: tuple[tuple[str, str | float], ...] = ()
    row: str | None = None
    names: Reference | None = None
    dates: str | None = None
    calendar: str | None = None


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
    aliases: tuple[Reference | None, ...] = ()  # One for each target, if any has one.
    exponentiated: tuple[str, ...] = ()  # The aliases that stand for exp(target).


@dataclass(frozen=True, slots=True)
class Filter:
    span: Span
    targets: tuple[tuple[Reference, Reference | None], ...]
    exponentiated: tuple[str, ...] = ()


Statement = Const | Param | InlineData | TableData | Draw | Define | Equal | Loop | If | Infer | Filter


def mixed_scales(name: str, span: Span) -> FFGError:
    message = f"some answers called {name} are exp of a variable, and some are not"
    return FFGError(message, span, "give the two kinds different names")


def parts(expression: Expression) -> tuple[Expression, ...]:
    if isinstance(expression, Number | Numbers):
        return ()
    if isinstance(expression, Comprehension):
        condition = [expression.condition] if expression.condition else []
        return (expression.element, *expression.bounds, *condition)
    return expression.indices if isinstance(expression, Reference) else expression.operands


def expressions(statement: Statement) -> list[Expression]:
    """The expressions written in a statement itself, not in its body."""
    match statement:
        case Const() | InlineData():
            return [statement.value]
        case Param():
            return [*statement.shape, *statement.bounds, *([statement.start] if statement.start else [])]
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
            return [*statement.targets, *filter(None, statement.aliases)]
        case Filter():
            return [reference for pair in statement.targets for reference in pair if reference]


def walk(*roots: Expression) -> Iterator[Expression]:
    """These expressions, and all their parts."""
    pending = list(roots)
    while pending:
        yield (expression := pending.pop())
        pending.extend(parts(expression))


def references(*roots: Expression) -> Iterator[Reference]:
    return (part for part in walk(*roots) if isinstance(part, Reference))


def needed(*roots: Expression, indices: bool = True) -> Iterator[Reference]:
    """The references whose values are used: len(y) and ismissing(y[t]) use no value of y.

    Those that only stand in an index are left out unless `indices` is set.
    """
    pending = list(roots)
    while pending:
        expression = pending.pop()
        if isinstance(expression, Reference):
            yield expression
            if not indices:
                continue
        elif isinstance(expression, Apply) and expression.function in ("len", "ismissing"):
            for operand in expression.operands:
                pending.extend(operand.indices * indices if isinstance(operand, Reference) else [operand])
            continue
        pending.extend(parts(expression))


def is_slice(expression: Expression) -> TypeGuard[Apply]:
    return isinstance(expression, Apply) and expression.function == ":"


def summands(expression: Expression) -> list[tuple[float, Expression]]:
    """The terms of a sum with their signs. Any other expression is its own one term."""
    if not isinstance(expression, Chain) or expression.operators[0][0] not in ("+", "-"):
        return [(1.0, expression)]
    signs = [1.0, *(1.0 if symbol == "+" else -1.0 for symbol, _ in expression.operators)]
    return list(zip(signs, expression.operands, strict=True))


def statements(block: tuple[Statement, ...]) -> Iterator[Statement]:
    """Every statement as written, those inside loops and branches too."""
    for statement in block:
        yield statement
        if isinstance(statement, Loop | If):
            yield from statements(statement.body)
        if isinstance(statement, If):
            yield from statements(statement.otherwise)
