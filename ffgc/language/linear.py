"""Arithmetic on known values and on linear expressions of variables."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ffgc import limits
from ffgc.errors import FFGError, Span
from ffgc.language.factors import Array, Known, as_matrix


@dataclass(slots=True)
class Linear:
    """Σ gain · variable + offset. Each evaluation makes a new one, so operators may change their operands."""

    terms: dict[int, Known]
    offset: Known | None = None
    length: int = 0  # 0 for a scalar.


Value = Known | Linear


def shape(value: Value) -> tuple[int, ...]:
    if isinstance(value, Linear):
        return (value.length,) if value.length else ()
    return () if isinstance(value, float) else value.shape


def describe(dimensions: tuple[int, ...]) -> str:
    if len(dimensions) < 2:
        return f"a vector of {dimensions[0]}" if dimensions else "a scalar"
    return f"a {'×'.join(map(str, dimensions))} {'matrix' if len(dimensions) == 2 else 'array'}"


def mismatch(verb: str, left: Value, right: Value, span: Span, hint: str) -> FFGError:
    return FFGError(f"cannot {verb} {describe(shape(left))} and {describe(shape(right))}", span, hint)


def overflow(span: Span) -> FFGError:
    return FFGError("this overflows floating point", span, "change the units, so that sizes stay below 1e308")


def finite(value: Known | np.float64, span: Span) -> Known:
    """`value` as a float or an array. NaN passes, since it means missing."""
    if isinstance(value, float) or not value.ndim:
        if math.isinf(value):
            raise overflow(span)
        return float(value)
    if np.isinf(value).any():
        raise overflow(span)
    return value


def check_length(length: int, span: Span) -> None:
    if not 1 <= length <= limits.VECTOR_SIZE:
        message = f"a vector has from 1 to {limits.VECTOR_SIZE:,} components (the limit), not {length:,}"
        raise FFGError(message, span, "for a long series, use one variable for each step")


def add(left: Value, right: Value, span: Span) -> Value:
    if shape(left) != shape(right):
        if {shape(left), shape(right)} == {(), (1,)}:
            return add(to_scalar(left), to_scalar(right), span)
        if isinstance(left, Linear) or isinstance(right, Linear) or (shape(left) and shape(right)):
            raise mismatch("add", left, right, span, "both sides of + and - need the same shape")
    if not isinstance(left, Linear):
        return add(right, left, span) if isinstance(right, Linear) else finite(left + right, span)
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
    if isinstance(left, Linear):
        if isinstance(right, Linear):
            raise _not_linear("a product of two variables", span)
        return multiply(right, left, span)
    a, b = shape(left), shape(right)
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
    if below and (isinstance(left, Linear) or shape(left) not in ((), below) or len(below) > 1):
        raise mismatch(
            "divide", left, right, span, "divide by a scalar; for an inverse covariance, use precision="
        )
    if right == 0 if isinstance(right, float) else (right == 0).any():
        raise FFGError("division by zero", span, "check the constants and data on this line")
    if isinstance(left, Linear):
        return _each(left, lambda value: finite(value / right, span))
    return finite(left / right, span)


def power(left: Value, right: Value, span: Span) -> Value:
    if isinstance(left, Linear) or isinstance(right, Linear):
        raise _not_linear("a power of a variable", span)
    if shape(right) or len(shape(left)) > 1:
        raise mismatch("apply ^ to", left, right, span, "for a matrix squared, write A @ A")
    if np.any((left < 0) & (right % 1 > 0) | (left == 0) & (right < 0)):
        hint = "a negative base needs a whole exponent, and zero needs one that is not negative"
        raise FFGError("this power is undefined", span, hint)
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
        if not (np.isnan(left).any() or np.isnan(right).any()):
            return finite(np.matmul(left, right), span)
        # A missing value spoils only the sums in which it has a gain.
        spoilt = np.matmul(np.isnan(left), right != 0) | np.matmul(left != 0, np.isnan(right))
        return finite(np.where(spoilt, np.nan, np.matmul(np.nan_to_num(left), np.nan_to_num(right))), span)
    product = transform(np.atleast_2d(left), right, span)
    return product if len(a) == 2 else to_scalar(product)


def transform(matrix: Array, value: Linear, span: Span) -> Linear:
    """matrix @ value, as a vector."""
    check_length(len(matrix), span)
    terms = {
        variable: finite(matrix * gain if isinstance(gain, float) else matrix @ gain, span)
        for variable, gain in value.terms.items()
    }
    offset = None if value.offset is None else finite(matrix @ np.atleast_1d(value.offset), span)
    return Linear(terms, offset, len(matrix))


def to_scalar(value: Value) -> Value:
    """A vector of one component as a scalar."""
    if isinstance(value, Linear):
        return Linear(value.terms, None if value.offset is None else float(np.ravel(value.offset)[0]))
    return float(np.ravel(value)[0])


def stack(items: Sequence[Value], span: Span) -> Value:
    """[a, b, …]"""
    for item in items:
        if shape(item) != shape(items[0]):
            raise mismatch("stack", items[0], item, span, "every entry of an array needs the same shape")
    if not any(isinstance(item, Linear) for item in items):
        if items and (len(shape(items[0])) > 2 or len(items) * math.prod(shape(items[0])) > limits.NODES):
            message = f"this array is past the limit of 3 dimensions and {limits.NODES:,} numbers"
            raise FFGError(message, span, "split it")
        return np.array(items, dtype=float)
    if shape(items[0]):
        raise FFGError("a matrix cannot hold variables", span, "list scalars, such as [x[0], x[1], z]")
    check_length(len(items), span)
    total: Value = Linear({}, None, len(items))
    for column, item in zip(np.eye(len(items)), items, strict=True):
        total = add(total, multiply(column, item, span), span)
    return total


def _each(value: Linear, change: Callable[[Known], Known]) -> Linear:
    terms = {variable: change(gain) for variable, gain in value.terms.items()}
    return Linear(terms, None if value.offset is None else change(value.offset), value.length)


def _not_linear(what: str, span: Span) -> FFGError:
    return FFGError(
        f"{what} is not linear, so the beliefs would not be Gaussian",
        span,
        "a gain must be known: declare it with const or data",
    )


OPERATORS = {"+": add, "-": subtract, "*": multiply, "/": divide, "^": power, "@": matmul}
