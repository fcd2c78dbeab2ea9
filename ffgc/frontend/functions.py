"""The built-in functions."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ffgc.errors import FFGError, InvalidValueError, Span, nearest
from ffgc.frontend import matrices
from ffgc.frontend.linear import matmul
from ffgc.frontend.values import Value, describe, finite, has_gaps, known, shape
from ffgc.ir.factors import Known


def _elementwise(
    function: Callable[[Known], Known], outside: Callable[[Known], object] = lambda _: False, needs: str = ""
) -> Callable[[Value, Span], Value]:
    def apply(value: Value, span: Span) -> Value:
        value = known(value, f"in a linear model, {function.__name__}(…)", span)
        if len(shape(value)) > 1:
            message = f"{function.__name__} takes a scalar or a vector, not {describe(shape(value))}"
            raise FFGError(message, span, "write out the entries; the matrix exponential is expm")
        if np.count_nonzero(np.asarray(outside(value))):
            hint = "check the constants and data on this line"
            raise InvalidValueError(
                f"{function.__name__} needs {needs}, not {np.nanmin(value):g}", span, hint
            )
        return finite(function(value), span)

    return apply


def _with_exact_zeros(wave: np.ufunc) -> Callable[[Known], Known]:
    """Left as 1e-16, sin(pi * t) would be a gain that a flat prior lets the data fit."""

    @functools.wraps(wave)
    def apply(angle: Known) -> Known:
        value = wave(angle)
        return np.where(np.abs(value) <= np.minimum(1e-15 * np.abs(angle), 1e-9), 0.0, value)

    return apply


def _len(value: Value, span: Span) -> Value:
    if not shape(value):
        raise FFGError("a scalar has no length", span, "len takes a vector, a matrix or a data column")
    return float(shape(value)[0])


def _ismissing(value: Value, span: Span) -> Value:
    return float(has_gaps(known(value, "ismissing(…)", span)))


def _abs(value: Value, span: Span) -> Value:
    return finite(np.abs(known(value, "in a linear model, abs(…)", span)), span)


def _sum(value: Value, span: Span) -> Value:
    if len(shape(value)) != 1:
        hint = "write sum(v) or sum(x[k] for k in range(n))"
        raise FFGError(f"sum takes a vector, not {describe(shape(value))}", span, hint)
    return matmul(np.ones(shape(value)), value, span) if shape(value)[0] else 0.0


def _extreme(name: str, pick: np.ufunc) -> Callable[..., Value]:
    def apply(*values: Value, span: Span) -> Value:
        items = [known(value, f"in a linear model, {name}(…)", span) for value in values]
        if len(items) == 1 and len(shape(items[0])) == 1 and np.size(items[0]):
            return float(pick.reduce(items[0]))
        if len(items) < 2 or len({shape(item) for item in items} - {()}) > 1:
            message = f"{name} takes one vector that is not empty, or several values of one shape"
            raise FFGError(message, span, f"write {name}(a, b) or {name}(v)")
        return finite(functools.reduce(pick, items), span)

    return apply


class Function(NamedTuple):
    apply: Callable[..., Value]  # Of the arguments, and the keyword `span`.
    usage: str = "x"
    fewest: int = 1
    most: float = 1


FUNCTIONS = {
    "len": Function(_len),
    "sqrt": Function(_elementwise(np.sqrt, lambda value: value < 0, "a number that is not negative")),
    "exp": Function(_elementwise(np.exp)),
    "log": Function(_elementwise(np.log, lambda value: value <= 0, "a positive number")),
    "sin": Function(_elementwise(_with_exact_zeros(np.sin))),
    "cos": Function(_elementwise(_with_exact_zeros(np.cos))),
    "abs": Function(_abs),
    "min": Function(_extreme("min", np.minimum), "a, b", 1, math.inf),
    "max": Function(_extreme("max", np.maximum), "a, b", 1, math.inf),
    "sum": Function(_sum),
    "ismissing": Function(_ismissing),
    "eye": Function(matrices.eye),
    "diag": Function(matrices.diag),
    "transpose": Function(matrices.transpose),
    "zeros": Function(functools.partial(matrices.filled, 0.0), "rows, columns", 1, 2),
    "ones": Function(functools.partial(matrices.filled, 1.0), "rows, columns", 1, 2),
    "inv": Function(matrices.inv),
    "expm": Function(matrices.expm),
    "kron": Function(matrices.kron, "A, B", 2, 2),
    "blockdiag": Function(matrices.blockdiag, "A, B", 1, math.inf),
}


def find_function(name: str, count: int, span: Span) -> Callable[..., Value]:
    if name not in FUNCTIONS:
        guess = nearest(name, FUNCTIONS)
        hint = f"did you mean '{guess}'?" if guess else f"the functions are {', '.join(FUNCTIONS)}"
        if name.lower() in ("n", "normal", "gaussian", "flat"):
            hint = "a distribution stands alone after ~, as in x ~ N(0, 1)"
        raise FFGError(f"unknown function '{name}'", span, hint)
    apply, usage, fewest, most = FUNCTIONS[name]
    if not fewest <= count <= most:
        takes = {(1, 1): "one argument", (1, 2): "one or two arguments", (2, 2): "two arguments"}
        message = (
            f"{name} takes {takes.get((fewest, int(min(most, 3))), 'one or more arguments')}, not {count}"
        )
        raise FFGError(message, span, f"write {name}({usage})")
    return apply
