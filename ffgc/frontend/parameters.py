"""The bounds and the values of a `param`."""

import math
import random

from ffgc.errors import FFGError, InvalidValueError
from ffgc.frontend.expressions import prepare_known
from ffgc.frontend.scope import Scope
from ffgc.frontend.syntax import Apply, Expression, Param, Reference
from ffgc.frontend.values import describe
from ffgc.ir.factors import Known, Parameter

ATTEMPTS = 24  # At provisional values for which the model is valid.


def read_parameter(param: Param, scope: Scope, attempt: int) -> Parameter:
    """At its starting value if it has one, or else at a provisional value that differs with `attempt`."""
    low, high = (_bound(end, scope) for end in param.bounds) if param.bounds else (0.0, math.inf)
    if not low < high:
        message = f"the bounds of '{param.name}' leave it no room: ({low:g}, {high:g})"
        raise FFGError(message, param.span, "write the lower bound first; for a known value, use const")
    start = None if param.start is None else _scalar(param.start, "a starting value", scope)
    if param.start and start is not None and not low < start < high:
        message = f"the starting value {start:g} is not between the bounds ({low:g}, {high:g})"
        hint = "start strictly inside them" if param.bounds else _other_bounds(param.name)
        raise FFGError(message, param.start.span, hint)
    value = _provisional(low, high, param.name, attempt) if start is None else start
    return Parameter(param.span, low, high, start, value)


def check_value(name: str, value: Known, parameter: Parameter) -> float:
    """A value may lie on a bound, since an estimate may."""
    if not isinstance(value, float):
        raise FFGError(f"the param '{name}' is one number, not {describe(value.shape)}", parameter.span)
    low, high = parameter.low, parameter.high
    if not (low <= value <= high and math.isfinite(value)):
        message = f"the value {value:.15g} for '{name}' is outside its bounds ({low:.15g}, {high:.15g})"
        hint = _other_bounds(name) if (low, high) == (0, math.inf) else "choose a value between them"
        raise InvalidValueError(message, parameter.span, hint)
    return value


def _other_bounds(name: str) -> str:
    return f"a param is positive unless it has bounds of its own: param {name} in (-inf, inf)"


def _bound(end: Expression, scope: Scope) -> float:
    match end:
        case Reference(name="inf", indices=()) if "inf" not in scope.values:
            return math.inf
        case Apply(function="-", operands=(operand,)):
            return -_bound(operand, scope)
    return _scalar(end, "a bound", scope)


def _scalar(expression: Expression, what: str, scope: Scope) -> float:
    value = prepare_known(expression, scope, what)()
    if not isinstance(value, float):
        message = f"{what} is one number, not {describe(value.shape)}"
        raise FFGError(message, expression.span, "declare one param for each component")
    return value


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
