"""What an expression evaluates to, a known value or a linear form of variables, and the checks on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ffgc import limits
from ffgc.errors import FFGError, Span, overflow
from ffgc.ir.factors import Known


@dataclass(slots=True)
class Linear:
    """Σ gain · variable + offset. Each evaluation makes a new one, so operators may change their operands."""

    terms: dict[int, Known]
    offset: Known | None = None
    length: int = 0  # 0 for a scalar.


class Gathered(Linear):
    """Scalar variables in the order of its terms, so that a dot product can hand out its gains directly."""

    __slots__ = ()


Value = Known | Linear
Thunk = Callable[[], Value]


class NotLinearError(FFGError):
    """A variable stands where only a known value can."""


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


def finite(value: Known | np.float64, span: Span) -> Known:
    """`value` as a float or an array. NaN passes, since it means missing."""
    if isinstance(value, float) or not value.ndim:
        if math.isinf(value):
            raise overflow(span)
        return float(value)
    if np.count_nonzero(np.isinf(value)):
        raise overflow(span)
    return value


def check_length(length: int, span: Span) -> None:
    if not 1 <= length <= limits.VECTOR_SIZE:
        message = f"a vector has from 1 to {limits.VECTOR_SIZE:,} components (the limit), not {length:,}"
        raise FFGError(message, span, "for a long series, use one variable for each step")


def check_array(dimensions: tuple[int, ...], span: Span) -> None:
    if len(dimensions) > 3 or math.prod(dimensions) > limits.NODES:
        message = f"this array is past the limit of 3 dimensions and {limits.NODES:,} numbers"
        raise FFGError(message, span, "split it")


def is_data(value: Value) -> bool:
    """Whether it is known but for cells of data, which have negative numbers. It then acts as if known."""
    return not isinstance(value, Linear) or all(variable < 0 for variable in value.terms)


def has_gaps(value: Value) -> bool:
    if isinstance(value, float):
        return value != value
    if isinstance(value, Linear):
        return any(has_gaps(part) for part in (value.offset, *value.terms.values()) if part is not None)
    return math.isnan(value.dot(value)) if value.ndim == 1 else bool(np.isnan(value).any())


def known(value: Value, what: str, span: Span) -> Known:
    if isinstance(value, Linear):
        raise NotLinearError(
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
