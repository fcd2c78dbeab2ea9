"""Comparisons, `and`, `or` and `not`. True is 1, and false is 0."""

import math
import operator

from ffgc.errors import FFGError, Span
from ffgc.frontend.syntax import Chain
from ffgc.frontend.values import Thunk, Value, describe, known

_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
LOGICAL = {*_COMPARISONS, "and", "or"}


def scalar(value: Value, span: Span) -> float:
    value = known(value, "a condition", span)
    if not isinstance(value, float):
        hint = "compare one component at a time, or use min, max or sum"
        raise FFGError(f"a condition takes scalars, not {describe(value.shape)}", span, hint)
    return value


def negate(value: Value, span: Span) -> float:
    value = scalar(value, span)
    return value if math.isnan(value) else float(not value)


def prepare_logic(chain: Chain, operands: list[Thunk]) -> Thunk:
    """As in Python, `a < b < c` tests both pairs, and an operand is evaluated only if it is needed."""
    spans = [operand.span for operand in chain.operands]
    symbols = [symbol for symbol, _ in chain.operators]
    deciding = symbols[0] == "or"

    def connect() -> Value:
        for operand, span in zip(operands, spans, strict=True):
            value = scalar(operand(), span)
            if math.isnan(value):
                return value
            if bool(value) is deciding:
                return float(deciding)
        return float(not deciding)

    def compare() -> Value:
        left = scalar(operands[0](), spans[0])
        for place, symbol in enumerate(symbols, 1):
            right = scalar(operands[place](), spans[place])
            if math.isnan(left) or math.isnan(right):
                return math.nan
            if not _COMPARISONS[symbol](left, right):
                return 0.0
            left = right
        return 1.0

    return compare if symbols[0] in _COMPARISONS else connect
