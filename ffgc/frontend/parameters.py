"""The bounds and the provisional value of a `param`, and the values that `--set` gives to names."""

import math
import random
from collections.abc import Mapping

from ffgc.data.arrays import from_python
from ffgc.errors import FFGError, Span, nearest
from ffgc.frontend import syntax
from ffgc.frontend.expressions import Translator
from ffgc.frontend.lanes import Lanes
from ffgc.frontend.parsing.parser import parse_source
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.syntax import Apply, Const, Expression, Param, Reference, Statement
from ffgc.ir.model import Parameter, other_bounds
from ffgc.ir.operations import describe

ATTEMPTS = 24  # At provisional values for which the model is valid.


def read_parameter(param: Param, translate: Translator, attempt: int) -> Parameter:
    """At its starting value if it has one, or else at a provisional value that differs with `attempt`."""
    low, high = (_bound(end, translate) for end in param.bounds) if param.bounds else (0.0, math.inf)
    if not low < high:
        message = f"the bounds of '{param.name}' leave it no room: ({low:g}, {high:g})"
        raise FFGError(message, param.span, "write the lower bound first; for a known value, use const")
    start = None if param.start is None else _scalar(param.start, "a starting value", translate)
    if param.start and start is not None and not low < start < high:
        message = f"the starting value {start:g} is not between the bounds ({low:g}, {high:g})"
        hint = "start strictly inside them" if param.bounds else other_bounds(param.name)
        raise FFGError(message, param.start.span, hint)
    value = _provisional(low, high, param.name, attempt) if start is None else start
    return Parameter(param.span, low, high, start, value)


def _bound(end: Expression, translate: Translator) -> float:
    match end:
        case Reference(name="inf", indices=()) if "inf" not in translate.scope.values:
            return math.inf
        case Apply(function="-", operands=(operand,)):
            return -_bound(operand, translate)
    return _scalar(end, "a bound", translate)


def _scalar(expression: Expression, what: str, translate: Translator) -> float:
    value = translate.known(expression, Lanes(), what)
    place, hint = "the bounds or the start of a param", "use numbers and constants"
    translate.refuse_params(value, expression, Lanes(), place, hint)
    if value.shape:
        message = f"{what} is one number, not {describe(value.shape)}"
        raise FFGError(message, expression.span, "declare one param for each component")
    return float(value.value[0])


def _provisional(low: float, high: float, name: str, attempt: int) -> float:
    """The first is not 0 or the middle of the bounds, where gains would vanish."""
    draw = random.Random(f"{name} {attempt}")
    share = draw.random() ** draw.choice([1, 4]) if attempt else 0.625
    if math.isfinite(low) and math.isfinite(high):
        share = draw.choice([share, 1 - share, 0.5]) if attempt else share
        return low * (1 - share) + high * share
    size = 10 ** (draw.uniform(-1, 1) * (1 + attempt / 3)) if attempt else 1.0
    if math.isfinite(low):
        return low + size * max(1, abs(low))
    if math.isfinite(high):
        return high - size * max(1, abs(high))
    return size * draw.choice([-1, 1]) if attempt else 0.25


class Overrides:
    def __init__(self, given: Mapping[str, object]) -> None:
        self._given = given
        self._read: dict[str, Expression] = {}

    def check(self, written: list[Statement]) -> None:
        names = {statement.name for statement in written if isinstance(statement, Const | Param)}
        for name in sorted(self._given.keys() - names):
            guess = nearest(name, names)
            hint = f"did you mean '{guess}'?" if guess else f"declare it: const {name} = …"
            kinds = "const or param" if any(isinstance(s, Param) for s in written) else "const"
            raise FFGError(f"the model has no {kinds} named '{name}' to set", hint=hint)

    def value_of(self, const: Const) -> Expression:
        return self.given(const.name, const.span) or const.value

    def given(self, name: str, span: Span) -> Expression | None:
        if name in self._given and name not in self._read:
            self._read[name] = _expression(name, self._given[name], span)
        return self._read.get(name)


def _expression(name: str, given: object, span: Span) -> Expression:
    if not isinstance(given, str):
        value = from_python(given, name)
        return syntax.Numbers(span, value) if value.ndim else syntax.Number(span, float(value))
    match parse_source(Source(f"{name} = {given}", "--set")):
        case (syntax.Define(right=expression),):
            return expression
    raise FFGError(f"the value set for '{name}' is not one expression", hint="write NAME=1.5")
