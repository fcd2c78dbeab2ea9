"""Arithmetic on known values and on linear expressions of variables."""

import operator
from collections.abc import Callable

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, InvalidValueError, Span
from ffgc.errors import overflow as overflow
from ffgc.frontend.values import (
    Gathered,
    Linear,
    NotLinearError,
    Value,
    check_length,
    finite,
    has_gaps,
    is_data,
    mismatch,
    shape,
)
from ffgc.ir.factors import Known, as_matrix


def add(left: Value, right: Value, span: Span) -> Value:
    if shape(left) != shape(right):
        if {shape(left), shape(right)} == {(), (1,)}:
            return add(to_scalar(left), to_scalar(right), span)
        vector = shape(left) + shape(right)
        if len(vector) == 1 and is_data(left) and is_data(right):
            left, right = (v if shape(v) else multiply(np.ones(vector), v, span) for v in (left, right))
        elif isinstance(left, Linear) or isinstance(right, Linear) or (shape(left) and shape(right)):
            raise mismatch("add", left, right, span, "both sides of + and - need the same shape")
    if not isinstance(left, Linear):
        return add(right, left, span) if isinstance(right, Linear) else finite(left + right, span)
    if type(left) is Gathered:
        left = Linear(left.terms, None, left.length)
    offset = right.offset if isinstance(right, Linear) else right
    if offset is not None:
        left.offset = offset if left.offset is None else finite(left.offset + offset, span)
    for variable, gain in right.terms.items() if isinstance(right, Linear) else ():
        earlier = left.terms.get(variable)
        if earlier is not None:
            if type(earlier) is not type(gain):
                earlier, gain = as_matrix(earlier, left.length or 1), as_matrix(gain, left.length or 1)
            gain = finite(earlier + gain, span)
        left.terms[variable] = gain
    return left


def subtract(left: Value, right: Value, span: Span) -> Value:
    return add(left, multiply(-1.0, right, span), span)


def multiply(left: Value, right: Value, span: Span) -> Value:
    if isinstance(left, float) and not isinstance(right, Linear):
        return finite(left * right, span)
    if isinstance(left, Linear):
        if isinstance(right, Linear):
            raise _not_linear("a product of two variables", span)
        return multiply(right, left, span)
    a, b = shape(left), shape(right)
    if a and a == b and isinstance(right, Linear) and is_data(right):
        return transform(np.diag(left), right, span)
    if a and b and (isinstance(right, Linear) or a != b or len(a) > 1):
        raise mismatch("multiply", left, right, span, "use @ for a matrix product or a dot product")
    if not isinstance(right, Linear):
        return finite(left * right, span)
    if isinstance(left, float):
        return _each(right, lambda value: finite(left * value, span))
    if left.ndim > 1:
        raise mismatch("multiply", left, right, span, "a variable is a scalar or a vector")
    return transform(left[:, None], right, span)


def divide(left: Value, right: Value, span: Span) -> Value:
    if isinstance(right, Linear):
        raise _not_linear("a division by a variable", span)
    below = shape(right)
    if below and (not is_data(left) or shape(left) not in ((), below) or len(below) > 1):
        raise mismatch(
            "divide", left, right, span, "divide by a scalar; for an inverse covariance, use precision="
        )
    if right == 0 if isinstance(right, float) else (right == 0).any():
        raise _by_zero(span)
    if isinstance(left, Linear) and below:
        return multiply(finite(1 / right, span), left, span)
    if isinstance(left, Linear):
        return _each(left, lambda value: finite(value / right, span))
    return finite(left / right, span)


def _dividing(
    symbol: str, function: Callable[[Known, Known], Known]
) -> Callable[[Value, Value, Span], Value]:
    def apply(left: Value, right: Value, span: Span) -> Value:
        if isinstance(left, Linear) or isinstance(right, Linear):
            raise _not_linear(f"{symbol} of a variable", span)
        if shape(right) and shape(left) not in ((), shape(right)):
            raise mismatch(f"apply {symbol} to", left, right, span, "give a scalar, or two of one shape")
        if right == 0 if isinstance(right, float) else (right == 0).any():
            raise _by_zero(span)
        return finite(function(left, right), span)

    return apply


def _by_zero(span: Span) -> FFGError:
    return InvalidValueError("division by zero", span, "check the constants and data on this line")


def power(left: Value, right: Value, span: Span) -> Value:
    if isinstance(left, Linear) or isinstance(right, Linear):
        raise _not_linear("a power of a variable", span)
    if type(left) is float and type(right) is float and right == 2:
        return finite(left * left, span)
    if shape(right) or len(shape(left)) > 1:
        raise mismatch("apply ^ to", left, right, span, "for a matrix squared, write A @ A")
    if np.any((left < 0) & (right % 1 > 0) | (left == 0) & (right < 0)):
        hint = "a negative base needs a whole exponent, and zero needs one that is not negative"
        raise InvalidValueError("this power is undefined", span, hint)
    return finite(np.power(left, right) + 0 * (left + right), span)  # Missing in, missing out.


def matmul(left: Value, right: Value, span: Span) -> Value:
    if isinstance(left, Linear) and isinstance(right, Linear):
        raise _not_linear("a product of two variables", span)
    a, b = shape(left), shape(right)
    if not (0 < len(a) < 3 and 0 < len(b) < 3 and a[-1] == b[0] > 0):
        hint = "the last length on the left must equal the first on the right; for a scalar gain use *"
        raise mismatch("apply @ to", left, right, span, hint)
    if isinstance(left, Linear):
        return matmul(np.transpose(right), left, span)  # type: ignore[arg-type]
    if not isinstance(right, Linear):
        if not has_gaps(plain := finite(np.matmul(left, right), span)):
            return plain
        if not (has_gaps(left) or has_gaps(right)):
            raise overflow(span)
        # A missing value spoils only the sums in which it has a gain.
        spoilt = np.matmul(np.isnan(left), right != 0) | np.matmul(left != 0, np.isnan(right))
        return finite(np.where(spoilt, np.nan, np.matmul(np.nan_to_num(left), np.nan_to_num(right))), span)
    matrix = np.asarray(left)
    if len(a) == 2:
        return transform(matrix, right, span)
    if type(right) is Gathered:
        return Linear(dict(zip(right.terms, matrix.tolist(), strict=True)))
    return to_scalar(transform(matrix[None], right, span))


def transform(matrix: Array, value: Linear, span: Span) -> Linear:
    """matrix @ value, as a vector."""
    check_length(len(matrix), span)
    terms: dict[int, Known] = {}
    for variable, gain in value.terms.items():
        if isinstance(gain, float):
            terms[variable] = matrix if gain == 1 else finite(matrix * gain, span)
        else:
            terms[variable] = finite(matrix @ gain, span)
    offset = None if value.offset is None else finite(matrix @ np.atleast_1d(value.offset), span)
    return Linear(terms, offset, len(matrix))


def to_scalar(value: Value) -> Value:
    """A vector of one component as a scalar."""
    if isinstance(value, Linear):
        return Linear(value.terms, None if value.offset is None else float(np.ravel(value.offset)[0]))
    return float(np.ravel(value)[0])


def _each(value: Linear, change: Callable[[Known], Known]) -> Linear:
    terms = {variable: change(gain) for variable, gain in value.terms.items()}
    return Linear(terms, None if value.offset is None else change(value.offset), value.length)


def _not_linear(what: str, span: Span) -> FFGError:
    return NotLinearError(
        f"{what} is not linear, so the beliefs would not be Gaussian",
        span,
        "a gain must be known: declare it with const or data",
    )


OPERATORS: dict[str, Callable[[Value, Value, Span], Value]] = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "^": power,
    "@": matmul,
}
OPERATORS |= {"%": _dividing("%", operator.mod), "//": _dividing("//", operator.floordiv)}
