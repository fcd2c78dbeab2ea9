"""Doing once what a loop would repeat.

Each shortcut is handed the general way to evaluate its expression, and falls back on that for any
unusual case. So a shortcut changes no meaning and words no error.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ffgc.frontend import syntax
from ffgc.frontend.comprehensions import Passes
from ffgc.frontend.scope import Scope
from ffgc.frontend.syntax import Comprehension, Expression, Reference
from ffgc.frontend.values import Linear, Thunk, Value
from ffgc.ir.factors import Index, Known

# The flags of `variation`. With neither, an expression has one value for the whole loop.
NUMBERS_VARY = 1
HAS_VARIABLES = 2
_MOST_PATTERNS = 1024

Slot = tuple[str, Callable[[], Index]]  # A reference to a variable: its name, and its index in this pass.


class Term(NamedTuple):
    """sign · coefficient · variable, where either of the last two may be absent."""

    sign: float
    coefficient: Thunk | None
    slot: Slot | None


def variation(expression: Expression, scope: Scope, bound: frozenset[str] = frozenset()) -> int:
    """How an expression changes between passes. Which variables it names is left out of that."""
    if isinstance(expression, Comprehension):
        flags = 0
        for part in expression.bounds:
            flags |= variation(part, scope, bound)
        for part in filter(None, (expression.element, expression.condition)):
            flags |= variation(part, scope, bound | {expression.name})
        return flags | NUMBERS_VARY if flags else 0
    flags = 0
    if isinstance(expression, Reference) and expression.name not in bound:
        if not scope.is_known(expression.name):
            several = any(map(syntax.is_slice, expression.indices))
            return HAS_VARIABLES | NUMBERS_VARY if several else HAS_VARIABLES
        flags = 0 if expression.name in scope.fixed else NUMBERS_VARY
    for part in syntax.parts(expression):
        flags |= variation(part, scope, bound)
    return flags


def variables_in(expression: Expression, scope: Scope) -> Iterator[Reference]:
    if isinstance(expression, Reference) and not scope.is_known(expression.name):
        yield expression
    else:
        for part in syntax.parts(expression):
            yield from variables_in(part, scope)


def is_fitted(expression: Expression | None, scope: Scope) -> bool:
    """Whether its value follows from a param that is not pinned."""
    return bool(expression and scope.fitted and scope.fitted & {r.name for r in syntax.needed(expression)})


def _cache(expression: Expression, scope: Scope) -> dict[Any, Any]:
    cache: dict[Any, Any] = {}
    if is_fitted(expression, scope):
        scope.caches.append(cache)
    return cache


def once(expression: Expression, general: Thunk, scope: Scope) -> Thunk:
    """For an expression that has one value for the whole loop."""
    cache: dict[None, Value] = _cache(expression, scope)

    def evaluate() -> Value:
        if not cache:
            cache[None] = general()
        return cache[None]

    return evaluate


def same_gains(expression: Expression, slots: list[Slot], general: Thunk, scope: Scope) -> Thunk:
    """For an expression whose passes differ only in which variables they name.

    Its gains are worked out once for each pattern: the variables' lengths, the components that are
    picked, and which of the references name the same variable.
    """
    patterns: dict[Any, tuple[list[tuple[int, Known]], Known | None, int]] = _cache(expression, scope)

    def evaluate() -> Value:
        numbers: list[int] = []
        pattern: list[Any] = []
        for name, index in slots:
            family, where = scope.families.get(name), index()
            if family is None:
                return general()
            number = family.get(where)
            if number is None:
                number = family.get(where[: scope.depths[name]])
                if number is None:
                    return general()
                pattern.append(where[scope.depths[name] :])
            if number in numbers:
                pattern.append(~numbers.index(number))
            numbers.append(number)
            pattern.append(scope.variables[number].length)
        found = patterns.get(key := tuple(pattern))
        if found is None:
            value = general()
            if isinstance(value, Linear) and len(patterns) < _MOST_PATTERNS:
                gains = [(numbers.index(number), gain) for number, gain in value.terms.items()]
                patterns[key] = gains, value.offset, value.length
            return value
        terms = {}
        for slot, gain in found[0]:
            terms[numbers[slot]] = gain
        return Linear(terms, found[1], found[2])

    def single() -> Value:
        """The same for one whole variable, which is the commonest case."""
        family = scope.families.get(only)
        number = family.get(only_index()) if family else None
        found = None if number is None else patterns.get((scope.variables[number].length,))
        if number is None or found is None or not found[0]:
            return evaluate()
        return Linear({number: found[0][0][1]}, found[1], found[2])

    only, only_index = slots[0]
    return single if len(slots) == 1 else evaluate


def scalar_sum(terms: list[Term], passes: Passes | None, general: Thunk, scope: Scope) -> Thunk:
    """For a sum of scalars with changing coefficients. Each of any `passes` adds all of the terms."""

    def add_up(gains: dict[int, Any], running: Iterable[None]) -> float | None:
        """The offset, with the gains of each vector in a list. Raises LookupError if it cannot tell."""
        offset, families, variables = None, scope.families, scope.variables
        for _ in running:
            for sign, coefficient, slot in terms:
                gain = coefficient() if coefficient else 1.0
                if type(gain) is not float:
                    raise LookupError
                if slot is None:
                    offset = (offset or 0.0) + sign * gain
                    continue
                family, where = families[slot[0]], slot[1]()
                number = family.get(where)
                if number is not None and not variables[number].length:
                    gains[number] = gains.get(number, 0.0) + sign * gain
                    continue
                if not where or where[-1] < 0:
                    raise LookupError
                number = family[where[:-1]]
                if number not in gains:
                    gains[number] = [0.0] * variables[number].length
                if type(row := gains[number]) is not list:
                    raise LookupError
                row[where[-1]] += sign * gain
        return offset

    def evaluate() -> Value:
        gains: dict[int, Any] = {}
        running = passes() if passes else None
        try:
            offset = add_up(gains, running or (None,))
        except LookupError:
            gains.clear()
        finally:
            if running:
                running.close()
        if not gains:
            return general()
        total = offset or 0.0
        for number, gain in gains.items():
            if type(gain) is list:
                total, gains[number] = total + sum(gain), np.array([gain])
            else:
                total += gain
        return Linear(gains, offset) if math.isfinite(total) else general()

    return evaluate
