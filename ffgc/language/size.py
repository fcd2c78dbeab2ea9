"""Counting what a loop would unroll to, so that one past the limits is refused before it runs."""

from collections.abc import Callable
from typing import NamedTuple

from ffgc import limits
from ffgc.errors import FFGError
from ffgc.language import syntax
from ffgc.language.expressions import prepare_index, prepare_known
from ffgc.language.scope import Scope
from ffgc.language.syntax import Const, Loop, Statement

_PASS_COST = 5  # Counting passes one by one is slow, so each pass that needs it counts as five statements.


class Size(NamedTuple):
    """Statements run, each pass of a loop among them, and an upper estimate of the graph's nodes."""

    statements: int = 0
    nodes: int = 0


def prepare_range(loop: Loop, scope: Scope) -> Callable[[], range]:
    bounds = prepare_index(loop.bounds, scope, "a bound of a range")

    def evaluate() -> range:
        values = bounds()
        if len(values) == 3 and values[2] == 0:
            raise FFGError("the step of a range cannot be zero", loop.bounds[2].span, "use 1, 2, -1, …")
        return range(*values)

    return evaluate


def check_loop(loop: Loop, scope: Scope, before: Size) -> Size:
    """The size after `loop`, given the size before it."""
    size = _counter(loop, scope)()
    return _checked(before.statements + size.statements, before.nodes + size.nodes, loop)


def _counter(loop: Loop, scope: Scope) -> Callable[[], Size]:
    passes = prepare_range(loop, scope)
    inner = [s for s in loop.body if isinstance(s, Loop)]
    own = Size(1 + len(loop.body), sum(_nodes(s) for s in loop.body))
    counters = [_counter(s, scope) for s in inner]
    constants = [
        (s.name, prepare_known(s.value, scope, "a constant", gaps=True))
        for s in loop.body
        if inner and isinstance(s, Const)
    ]
    varies = bool(_deciding_names(loop.body) & {loop.name, *(name for name, _ in constants)})

    def count() -> Size:
        values = passes()
        length = max(0, -((values.start - values.stop) // values.step))  # len() fails past 2^63.
        statements, nodes = _checked(
            length * (own.statements + _PASS_COST * varies), length * own.nodes, loop
        )
        if not inner:
            return Size(statements, nodes)
        outer = scope.values.copy()
        for value in values if varies else values[:1]:
            scope.values[loop.name] = float(value)
            if varies:
                for name, constant in constants:
                    scope.values[name] = constant()
            for counter in counters:
                more, repeats = counter(), 1 if varies else length
                statements, nodes = _checked(statements + repeats * more[0], nodes + repeats * more[1], loop)
        scope.values.clear()
        scope.values.update(outer)
        return Size(statements, nodes)

    return count


def _deciding_names(body: tuple[Statement, ...]) -> set[str]:
    """The names that the bounds of inner loops can depend on."""
    inside = [s for loop in body if isinstance(loop, Loop) for s in syntax.statements((loop,))]
    written = [e for s in inside if isinstance(s, Loop | Const) for e in syntax.expressions(s)]
    return {reference.name for reference in syntax.references(*written)}


def _nodes(statement: Statement) -> int:
    """A Gaussian and a data node, and for each term an addition, a gain and an equality."""
    if not isinstance(statement, syntax.Draw | syntax.Define | syntax.Equal):
        return 0
    pending, terms = syntax.expressions(statement), 0
    while pending:
        expression = pending.pop()
        if isinstance(expression, syntax.Chain) and expression.operators[0][0] in "+-":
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
