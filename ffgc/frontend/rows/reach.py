"""Bounds on an index, as a function of the counter of the loop over rows."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ffgc.errors import FFGError
from ffgc.frontend import syntax
from ffgc.frontend.expressions import Missing, Translator
from ffgc.frontend.lanes import Lanes
from ffgc.frontend.parameters import Overrides
from ffgc.frontend.scope import Scope
from ffgc.frontend.syntax import Apply, Chain, Expression, Number, Reference, Statement


class Reach(NamedTuple):
    """The value lies from slope · t + low to slope · t + high. The slope is NaN if no line bounds it."""

    slope: float
    low: float
    high: float

    @property
    def is_exact(self) -> bool:
        return self.low == self.high

    @property
    def is_constant(self) -> bool:
        return self.slope == 0 and self.is_exact

    def plus(self, other: "Reach") -> "Reach":
        return Reach(self.slope + other.slope, self.low + other.low, self.high + other.high)

    def times(self, factor: float) -> "Reach":
        if not factor:
            return constant(0.0)
        return Reach(self.slope * factor, *sorted((self.low * factor, self.high * factor)))


Names = Mapping[str, Reach]  # Loop counters, and constants that follow from them.
COUNTER = Reach(1.0, 0.0, 0.0)
UNKNOWN = Reach(0.0, -math.inf, math.inf)
_CURVED = Reach(math.nan, -math.inf, math.inf)


def constant(value: float) -> Reach:
    return Reach(0.0, value, value)


class Use(NamedTuple):
    """One written reference, with the reach of each of its indices."""

    reference: Reference
    statement: Statement
    indices: tuple[Reach, ...]


class Reaches:
    """`scope` holds the constants that are known before any row. The counter is never below `first`."""

    def __init__(self, scope: Scope, first: float = 0.0, overrides: Overrides | None = None) -> None:
        self._overrides = overrides or Overrides({})
        self._scope = scope
        self._first = first

    def of(self, expression: Expression, names: Names) -> Reach:
        if isinstance(expression, Number):
            return constant(expression.value)
        if isinstance(expression, Reference) and expression.name in names and not expression.indices:
            return names[expression.name]
        if (value := self._known(expression, names)) is not None:
            return constant(value)
        if isinstance(expression, Reference):
            return UNKNOWN
        if syntax.is_slice(expression):
            start = self.of(expression.operands[0], names)
            return (
                self._counter(expression.operands, names)
                if expression.operands[1:]
                else start._replace(high=math.inf)
            )
        operands = [self.of(part, names) for part in syntax.parts(expression)]
        if isinstance(expression, Chain):
            total = operands[0]
            for (symbol, _), operand in zip(expression.operators, operands[1:], strict=True):
                total = _combine(symbol, total, operand)
            return total
        function = expression.function if isinstance(expression, Apply) else ""
        if function == "-":
            return operands[0].times(-1.0)
        if function in ("min", "max") and len(operands) == 2:
            return self._extreme(function, *sorted(operands))
        return _CURVED if any(operand.slope for operand in operands) and function != ".[]" else UNKNOWN

    def uses(self, block: tuple[Statement, ...], names: dict[str, Reach]) -> Iterator[Use]:
        """Every reference in `block`. Its constants are added to `names`."""
        for statement in block:
            for expression in syntax.expressions(statement):
                yield from self._uses_in(expression, statement, names)
            if isinstance(statement, syntax.Const) and statement.name not in self._scope.values:
                names[statement.name] = self.of(self._overrides.value_of(statement), names)
            elif isinstance(statement, syntax.Loop):
                inner = names | {statement.name: self._counter(statement.bounds, names)}
                yield from self.uses(statement.body, inner)
            elif isinstance(statement, syntax.If):
                taken, other = dict(names), dict(names)
                yield from self.uses(statement.body, taken)
                yield from self.uses(statement.otherwise, other)
                for name in (taken | other).keys() - names.keys():
                    names[name] = _either(*(side[name] for side in (taken, other) if name in side))

    def _uses_in(self, root: Expression, statement: Statement, names: Names) -> Iterator[Use]:
        pending = [(root, names)]
        while pending:
            expression, names = pending.pop()
            if isinstance(expression, Reference):
                yield Use(expression, statement, tuple(self.of(index, names) for index in expression.indices))
            if isinstance(expression, syntax.Comprehension):
                names = {**names, expression.name: self._counter(expression.bounds, names)}
            pending += [(part, names) for part in reversed(syntax.parts(expression))]

    def _counter(self, bounds: tuple[Expression, ...], names: Names) -> Reach:
        ends = [self.of(bound, names) for bound in bounds]
        start, stop = (constant(0.0), ends[0]) if len(ends) == 1 else ends[:2]
        if start.slope != stop.slope:
            return _CURVED
        if len(ends) < 3 or (ends[2].slope == 0 and ends[2].low > 0):
            return Reach(start.slope, start.low, max(start.low, stop.high - 1))
        return _either(start, stop.plus(constant(1.0)) if ends[2].high < 0 else stop)

    def _extreme(self, function: str, flat: Reach, steep: Reach) -> Reach:
        pick = min if function == "min" else max
        if flat.slope == steep.slope:
            return Reach(flat.slope, pick(flat.low, steep.low), pick(flat.high, steep.high))
        if flat.slope != 0 or not steep.slope > 0:
            return _CURVED
        start = steep.slope * self._first
        if function == "min":
            return Reach(0.0, min(flat.low, start + steep.low), flat.high)
        return Reach(steep.slope, steep.low, max(steep.high, flat.high - start))

    def _known(self, expression: Expression, names: Names) -> float | None:
        used = {reference.name for reference in syntax.references(expression)}
        if used & names.keys() or used - self._scope.values.keys() - {"pi"}:
            return None
        try:
            with np.errstate(all="ignore"):
                value = Translator(self._scope).known(expression, Lanes(), "a constant", Missing.NAN)
        except FFGError:  # It is reported when its statement runs.
            return None
        return None if value.shape else value.value.item()


def _either(first: Reach, *others: Reach) -> Reach:
    if any(other.slope != first.slope for other in others):
        return _CURVED
    return Reach(first.slope, min(r.low for r in (first, *others)), max(r.high for r in (first, *others)))


def _combine(symbol: str, left: Reach, right: Reach) -> Reach:
    if symbol in ("+", "-"):
        return left.plus(right if symbol == "+" else right.times(-1.0))
    if symbol == "*" and (left.is_constant or right.is_constant):
        return right.times(left.low) if left.is_constant else left.times(right.low)
    if symbol in ("/", "//") and right.is_constant and right.low:
        quotient = left.times(1 / right.low)
        return quotient if symbol == "/" else quotient.plus(Reach(0.0, -1.0, 0.0))
    if symbol == "%" and right.slope == 0 and right.low > 0:
        return Reach(0.0, 0.0, right.high)
    return _CURVED if left.slope or right.slope else UNKNOWN
