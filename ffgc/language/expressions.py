"""Turning an expression into a function of the scope, once, so that a loop can call it cheaply."""

import math
import operator
from collections.abc import Callable

from ffgc.errors import FFGError, nearest
from ffgc.language import linear
from ffgc.language.factors import Index, Known
from ffgc.language.functions import FUNCTIONS, known, whole
from ffgc.language.linear import Value
from ffgc.language.scope import MissingValueError, Scope, select
from ffgc.language.syntax import Apply, Chain, Expression, Number, Reference

Thunk = Callable[[], Value]
_ON_FLOATS = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def prepare(expression: Expression, scope: Scope, gaps: bool = False) -> Thunk:
    """With `gaps`, missing values flow through as NaN; without, they are an error."""
    match expression:
        case Number():
            return _number(expression, gaps)
        case Reference():
            return _reference(expression, scope, gaps)
        case Chain():
            return _chain(expression, scope, gaps)
        case Apply():
            return _apply(expression, scope, gaps)


def prepare_known(expression: Expression, scope: Scope, what: str, gaps: bool = False) -> Callable[[], Known]:
    value = prepare(expression, scope, gaps)
    return lambda: known(value(), what, expression.span)


def prepare_index(
    indices: tuple[Expression, ...], scope: Scope, what: str = "an index"
) -> Callable[[], Index]:
    parts = [(prepare(index, scope), index.span) for index in indices]
    if len(parts) == 1:
        part, span = parts[0]
        return lambda: (whole(part(), what, span),)
    return lambda: tuple(whole(part(), what, span) for part, span in parts)


def _number(number: Number, gaps: bool) -> Thunk:
    def refuse() -> Value:
        raise MissingValueError("'missing' cannot stand here", number.span, "only data may be missing")

    value = number.value
    return refuse if math.isnan(value) and not gaps else lambda: value


def _reference(reference: Reference, scope: Scope, gaps: bool) -> Thunk:
    name, span, values, read = reference.name, reference.span, scope.values, scope.read
    if reference.indices:
        index = prepare_index(reference.indices, scope)
        return lambda: read(name, index(), span, gaps)

    def bare() -> Value:
        value = values.get(name)
        return value if type(value) is float and value == value else read(name, (), span, gaps)

    return bare


def _chain(chain: Chain, scope: Scope, gaps: bool) -> Thunk:
    first, *others = [prepare(operand, scope, gaps) for operand in chain.operands]
    steps = [
        (_ON_FLOATS.get(symbol), linear.OPERATORS[symbol], span, operand)
        for (symbol, span), operand in zip(chain.operators, others, strict=True)
    ]

    def evaluate() -> Value:
        total = first()
        for quick, general, span, operand in steps:
            value = operand()
            if quick and type(total) is float and type(value) is float:
                if math.isinf(total := quick(total, value)):
                    raise linear.overflow(span)
            else:
                total = general(total, value, span)
        return total

    return evaluate


def _apply(call: Apply, scope: Scope, gaps: bool) -> Thunk:
    span, name = call.span, call.function
    if name == ".[]":
        value, index = prepare(call.operands[0], scope, gaps), prepare_index(call.operands[1:], scope)
        return lambda: select(value(), index(), "this value", span)
    operands = [prepare(operand, scope, gaps or name == "len") for operand in call.operands]
    if name == "[]":
        return lambda: linear.stack([operand() for operand in operands], span)
    if name == "-":
        return lambda: linear.multiply(-1.0, operands[0](), span)
    if name not in FUNCTIONS:
        guess = nearest(name, FUNCTIONS)
        hint = f"did you mean '{guess}'?" if guess else f"the functions are {', '.join(FUNCTIONS)}"
        if name.lower() in ("n", "normal", "gaussian", "flat"):
            hint = "a distribution stands alone after ~, as in x ~ N(0, 1)"
        raise FFGError(f"unknown function '{name}'", span, hint)
    if len(operands) != 1:
        raise FFGError(f"{name} takes one argument, not {len(operands)}", span, f"write {name}(x)")
    return lambda: FUNCTIONS[name](operands[0](), span)
