"""Ranges, and running through one inside an expression: `sum(x[k] for k in range(n))`."""

import contextlib
from collections.abc import Callable, Generator, Iterator

from ffgc.errors import FFGError
from ffgc.frontend.conditions import scalar
from ffgc.frontend.references import Prepare, index_of
from ffgc.frontend.scope import Scope
from ffgc.frontend.syntax import Comprehension, Expression

Passes = Callable[[], Generator[None, None, None]]  # Close it after use, to take its counter out of scope.


def range_of(bounds: tuple[Expression, ...], prepare: Prepare, scope: Scope) -> Callable[[], range]:
    evaluated = index_of(bounds, prepare, scope, "a bound of a range")

    def evaluate() -> range:
        values = evaluated()
        if len(values) == 3 and values[2] == 0:
            raise FFGError("the step of a range cannot be zero", bounds[2].span, "use 1, 2, -1, …")
        return range(*values)

    return evaluate


def length_of(values: range) -> int:
    """len() fails past 2^63."""
    return max(0, -((values.start - values.stop) // values.step))


@contextlib.contextmanager
def counter_in_scope(name: str, scope: Scope) -> Iterator[None]:
    """For preparing what lies inside a loop or a comprehension."""
    before = scope.repeating, scope.local, scope.fixed, scope.fitted
    scope.repeating, scope.local = True, scope.local | {name}
    scope.fixed, scope.fitted = scope.fixed - {name}, scope.fitted - {name}
    try:
        yield
    finally:
        scope.repeating, scope.local, scope.fixed, scope.fitted = before


def passes_of(each: Comprehension, prepare: Prepare, scope: Scope) -> Passes:
    """Pauses once for each value of the counter that meets the condition, with that value in the scope.

    As in Python, the counter hides any other use of its name meanwhile.
    """
    positions = range_of(each.bounds, prepare, scope)
    with counter_in_scope(each.name, scope):
        condition = prepare(each.condition) if each.condition else None
    name, span, values = each.name, each.span, scope.values

    def passes() -> Generator[None, None, None]:
        chosen = positions()
        scope.spend(length_of(chosen), span)
        hidden = values.get(name)
        try:
            for position in chosen:
                values[name] = float(position)
                if condition is None or scalar(condition(), span):
                    yield
        finally:
            if hidden is None:
                values.pop(name, None)
            else:
                values[name] = hidden

    return passes
