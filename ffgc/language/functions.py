"""The built-in functions, and the checks on values that must be known."""

import functools
from collections.abc import Callable

import numpy as np

from ffgc.errors import FFGError, Span
from ffgc.language.factors import Known
from ffgc.language.linear import Linear, Value, check_length, describe, finite, shape


def known(value: Value, what: str, span: Span) -> Known:
    if isinstance(value, Linear):
        raise FFGError(
            f"{what} cannot depend on a variable",
            span,
            "use constants and data only; q = 2 makes a variable, const q = 2 a constant",
        )
    return value


def whole(value: Value, what: str, span: Span) -> int:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    value = known(value, what, span)
    found = repr(value).replace("nan", "missing") if isinstance(value, float) else describe(value.shape)
    raise FFGError(f"{what} must be a whole number, not {found}", span, "indices count 0, 1, 2, …")


def _elementwise(
    function: Callable[[Known], Known], outside: Callable[[Known], object] = lambda _: False, needs: str = ""
) -> Callable[[Value, Span], Value]:
    def apply(value: Value, span: Span) -> Value:
        value = known(value, f"in a linear model, {function.__name__}(…)", span)
        if len(shape(value)) > 1:
            message = f"{function.__name__} takes a scalar or a vector, not {describe(shape(value))}"
            raise FFGError(message, span, "there are no matrix functions; write out the entries")
        if np.any(np.asarray(outside(value))):
            hint = "check the constants and data on this line"
            raise FFGError(f"{function.__name__} needs {needs}, not {np.nanmin(value):g}", span, hint)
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


def _eye(value: Value, span: Span) -> Value:
    size = whole(value, "the size of eye", span)
    check_length(size, span)
    return np.eye(size)


def _diag(value: Value, span: Span) -> Value:
    if len(shape(value)) != 1:
        raise FFGError(f"diag takes a vector, not {describe(shape(value))}", span, "write diag([1, 2])")
    check_length(shape(value)[0], span)
    return np.diag(known(value, "diag(…)", span))


def _transpose(value: Value, span: Span) -> Value:
    if len(shape(value)) != 2:
        hint = "a @ b is the dot product of two vectors, and transpose([a]) @ [b] their outer product"
        raise FFGError(f"transpose takes a matrix, not {describe(shape(value))}", span, hint)
    return np.transpose(known(value, "transpose(…)", span))


FUNCTIONS: dict[str, Callable[[Value, Span], Value]] = {
    "len": _len,
    "sqrt": _elementwise(np.sqrt, lambda value: value < 0, "a number that is not negative"),
    "exp": _elementwise(np.exp),
    "log": _elementwise(np.log, lambda value: value <= 0, "a positive number"),
    "sin": _elementwise(_with_exact_zeros(np.sin)),
    "cos": _elementwise(_with_exact_zeros(np.cos)),
    "eye": _eye,
    "diag": _diag,
    "transpose": _transpose,
}
