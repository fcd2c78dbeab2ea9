"""Counting what a loop would unroll to, so that one past the limits is refused before it runs."""

from collections.abc import Callable
from typing import NamedTuple

from ffgc import limits
from ffgc.errors import FFGError
from ffgc.frontend import syntax
from ffgc.frontend.comprehensions import counter_in_scope, length_of
from ffgc.frontend.expressions import prepare_condition, prepare_known, prepare_range
from ffgc.frontend.scope import Scope
from ffgc.frontend.syntax import Const, Expression, If, Loop, Statement

_PASS_COST = 5  # Counting passes one by one is slow, so each pass that needs it counts as five statements.

ValueOf = Callable[[Const], Expression]


class Size(NamedTuple):
    """Statements run, each pass of a loop among them, and an upper estimate of the graph's nodes."""

    statements: int = 0
    nodes: int = 0


def check_loop(loop: Loop, scope: Scope, before: Size, value_of: ValueOf) -> Size:
    """The size after `loop`, given the size before it."""
    terms_left = scope.terms_left
    size = _counter(loop, scope, value_of)()
    scope.terms_left = terms_left
    return _checked(before.statements + size.statements, before.nodes + size.nodes, loop)


def _counter(loop: Loop, scope: Scope, value_of: ValueOf) -> Callable[[], Size]:
    passes = prepare_range(loop.bounds, scope)
    own = _own_size(loop.body)
    deciding = _deciding_names(loop.body, value_of)
    with counter_in_scope(loop.name, scope):
        inner = _inner_loops(loop.body, scope, value_of, deciding)
    varies, has_loops = loop.name in deciding, any(_decides(statement, set()) for statement in loop.body)

    def count() -> Size:
        values = passes()
        length = length_of(values)
        statements, nodes = _checked(
            length * (1 + own.statements + _PASS_COST * varies), length * own.nodes, loop
        )
        if not has_loops:
            return Size(statements, nodes)
        outer, repeats = scope.values.copy(), 1 if varies else length
        try:
            for value in values if varies else values[:1]:
                scope.values[loop.name] = float(value)
                more = inner()
                statements, nodes = _checked(statements + repeats * more[0], nodes + repeats * more[1], loop)
        finally:
            scope.values.clear()
            scope.values.update(outer)
        return Size(statements, nodes)

    return count


def _own_size(block: tuple[Statement, ...]) -> Size:
    """Without the bodies of inner loops, and with the larger branch of each `if`."""
    statements, nodes = len(block), sum(map(_nodes, block))
    for branch in block:
        if isinstance(branch, If):
            first, second = _own_size(branch.body), _own_size(branch.otherwise)
            statements, nodes = statements + max(first[0], second[0]), nodes + max(first[1], second[1])
    return Size(statements, nodes)


def _inner_loops(
    block: tuple[Statement, ...], scope: Scope, value_of: ValueOf, deciding: set[str]
) -> Callable[[], Size]:
    """Counts the loops that a block runs, and so takes its branches and sets the constants they need."""

    def prepare(statement: Statement) -> Callable[[], Size]:
        if isinstance(statement, Loop):
            return _counter(statement, scope, value_of)
        if isinstance(statement, If):
            condition = prepare_condition(statement.condition, scope)
            body, otherwise = (
                _inner_loops(b, scope, value_of, deciding) for b in (statement.body, statement.otherwise)
            )
            return lambda: body() if condition() else otherwise()
        assert isinstance(statement, Const)
        name, value = statement.name, prepare_known(value_of(statement), scope, "a constant", gaps=True)
        return lambda: scope.values.update({name: value()}) or Size()

    steps = [prepare(statement) for statement in block if _decides(statement, deciding)]

    def count() -> Size:
        sizes = [step() for step in steps]
        return Size(sum(size[0] for size in sizes), sum(size[1] for size in sizes))

    return count


def _decides(statement: Statement, deciding: set[str]) -> bool:
    """Whether it is, or holds, a loop or a constant that has a say in the number of passes."""
    inside = syntax.statements((statement,))
    return any(isinstance(s, Loop) or (isinstance(s, Const) and s.name in deciding) for s in inside)


def _deciding_names(body: tuple[Statement, ...], value_of: ValueOf) -> set[str]:
    """The names that the passes of inner loops can depend on."""
    names: set[str] = set()
    while True:
        deciding = [s for s in syntax.statements(body) if _decides(s, names)]
        written = [
            e for s in deciding for e in ([value_of(s)] if isinstance(s, Const) else syntax.expressions(s))
        ]
        found = {reference.name for reference in syntax.references(*written)}
        if found <= names:
            return names
        names |= found


def _nodes(statement: Statement) -> int:
    """A Gaussian and a data node, and for each term an addition, a gain and an equality."""
    if not isinstance(statement, syntax.Draw | syntax.Define | syntax.Equal):
        return 0
    pending, terms = syntax.expressions(statement), 0
    while pending:
        expression = pending.pop()
        if isinstance(expression, syntax.Chain) and expression.operators[0][0] in ("+", "-"):
            terms += len(expression.operators)
        if not isinstance(expression, syntax.Reference):
            pending.extend(syntax.parts(expression))
    return 4 + 3 * terms


def _checked(statements: int, nodes: int, loop: Loop) -> Size:
    if statements <= limits.STATEMENTS and nodes <= limits.NODES:
        return Size(statements, nodes)
    limit = (
        f"{limits.STATEMENTS:,} statements" if statements > limits.STATEMENTS else f"{limits.NODES:,} nodes"
    )
    message = f"this loop unrolls past the limit of {limit}"
    raise FFGError(message, loop.bounds[0].span, "check its range, or split the data into shorter runs")
