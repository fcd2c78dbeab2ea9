"""What an expression stands for, a known value or a linear form of variables, and arithmetic on those.

Every value covers all the lanes that are being elaborated, and has one shape in all of them.

A nonlinear function of variables is a linear form whose offset *varies*: it is an expression with arguments
among its leaves, each of which stands for a linear form. So the linear operators need not know of it.
"""

import functools
import math
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass

import numpy as np

from ffgc import limits
from ffgc.arrays import Ints, widen
from ffgc.errors import FFGError, Span
from ffgc.ir.expressions import ONE, Expr, apply, constant, reshape
from ffgc.ir.formulas import argument, varies
from ffgc.ir.model import Term
from ffgc.ir.operations import UNCHECKED, describe


@dataclass(slots=True)
class Linear:
    """Σ terms + offset. Each evaluation makes a new one, so an operator may change its operands."""

    terms: list[Term]
    offset: Expr | None = None
    length: int = 0  # 0 for a scalar.
    of_data: bool = False  # Whether its variables are all missing cells. It then has the shapes of data.

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.length,) if self.length else ()

    @property
    def rows(self) -> int:
        return self.length or 1


Value = Expr | Linear


class NotLinearError(FFGError):
    """A variable stands where only a known value can."""


def mismatch(verb: str, left: Value, right: Value, span: Span, hint: str) -> FFGError:
    return FFGError(f"cannot {verb} {describe(left.shape)} and {describe(right.shape)}", span, hint)


def check_length(length: int, span: Span) -> None:
    if not 1 <= length <= limits.VECTOR_SIZE:
        message = f"a vector has from 1 to {limits.VECTOR_SIZE:,} components (the limit), not {length:,}"
        raise FFGError(message, span, "for a long series, use one variable for each step")


def check_array(shape: tuple[int, ...], span: Span) -> None:
    if len(shape) > 3 or (len(shape) > 1 and math.prod(shape) > limits.NODES):
        message = f"this array is past the limit of 3 dimensions and {limits.NODES:,} numbers"
        raise FFGError(message, span, "split it")


def known(value: Value, what: str, span: Span) -> Expr:
    if isinstance(value, Linear):
        hint = "use constants and data only; q = 2 makes a variable, const q = 2 a constant"
        raise NotLinearError(f"{what} cannot depend on a variable", span, hint)
    return value


def as_linear(value: Value, span: Span) -> Linear:
    """A scalar or a vector, as one side of a statement must be."""
    if len(value.shape) > 1:
        raise FFGError(f"this is {describe(value.shape)}", span, "a variable is a scalar or a vector")
    for length in value.shape:
        check_length(length, span)
    return value if isinstance(value, Linear) else Linear([], value, sum(value.shape), True)


def _is_data(value: Value) -> bool:
    return not isinstance(value, Linear) or value.of_data


def is_curved(value: Value) -> bool:
    return isinstance(value, Linear) and varies(value.offset)


def as_expression(value: Value) -> Expr:
    """With an argument for its terms. That holds the offset too, if it is known."""
    if isinstance(value, Expr):
        return value
    if value.offset and not value.terms:
        return value.offset
    if value.offset and varies(value.offset):
        return apply("+", None, argument(value.shape, Linear(value.terms, None, value.length)), value.offset)
    return argument(value.shape, value)


def from_expression(expression: Expr, span: Span) -> Value:
    if not varies(expression):
        return expression
    if len(expression.shape) > 1:
        raise matrix_of_variables(span)
    return Linear([], expression, sum(expression.shape))


def nonlinear(function: Callable[..., Value], *operands: Value, span: Span) -> Value:
    """`function` takes known values. Here it is given expressions that stand for variables too."""
    if any(isinstance(operand, Linear) and operand.of_data and operand.terms for operand in operands):
        raise NotLinearError("a missing value can only be used linearly", span)
    found = function(*map(as_expression, operands), span=span)
    assert isinstance(found, Expr)
    return from_expression(found, span)


def _entry_by_entry(left: Value, right: Value) -> bool:
    """Whether one side is nothing but a curve, which has the arithmetic of known values."""
    pure = [is_curved(side) and not side.terms for side in (left, right) if isinstance(side, Linear)]
    return bool(pure) and all(pure)


def _times(left: Expr, right: Expr, span: Span) -> Expr:
    return left if right is ONE else apply("*", span, left, right)


def _each(value: Linear, change: Callable[[Expr], Expr]) -> Linear:
    terms = [Term(ids, change(gain)) for ids, gain in value.terms]
    return Linear(terms, value.offset and change(value.offset), value.length, value.of_data)


def to_scalar(value: Value) -> Value:
    """A vector of one component as a scalar."""
    if isinstance(value, Linear):
        return Linear(value.terms, value.offset and reshape(value.offset), 0, value.of_data)
    return reshape(value)


def as_matrix(term: Term, span: Span) -> Expr:
    """The gain of a term, with a multiple of the identity written out."""
    if term.gain.shape:
        return term.gain
    check_length(term.ids.shape[1], span)
    return _times(constant(np.eye(term.ids.shape[1])), term.gain, span)


# The operators.


def add(left: Value, right: Value, span: Span, symbol: str = "+") -> Value:
    if _entry_by_entry(left, right):
        return nonlinear(functools.partial(add, symbol=symbol), left, right, span=span)
    if left.shape != right.shape:
        if {left.shape, right.shape} == {(), (1,)}:
            return add(to_scalar(left), to_scalar(right), span, symbol)
        vector, linear = left.shape + right.shape, isinstance(left, Linear) or isinstance(right, Linear)
        if linear and len(vector) == 1 and _is_data(left) and _is_data(right):
            ones = constant(np.ones(vector))
            left, right = (side if side.shape else multiply(ones, side, span) for side in (left, right))
        elif linear or (left.shape and right.shape):
            hint = "both sides of + and - need the same shape"
            if len(vector) == 1:
                hint += f"; multiply the scalar by ones({vector[0]}) to add it to each entry"
            raise mismatch("add", left, right, span, hint)
    if isinstance(left, Expr) and isinstance(right, Expr):
        return apply(symbol, span, left, right)
    total = left if isinstance(left, Linear) else Linear([], left, sum(left.shape), True)
    if isinstance(right, Linear):
        total.terms += right.terms if symbol == "+" else [Term(i, _negative(g)) for i, g in right.terms]
        total.of_data &= right.of_data
    if offset := right.offset if isinstance(right, Linear) else right:
        if total.offset:
            total.offset = apply(symbol, span, total.offset, offset)
        else:
            total.offset = offset if symbol == "+" else _negative(offset)
    return total


def subtract(left: Value, right: Value, span: Span) -> Value:
    return add(left, right, span, "-")


def _negative(value: Expr) -> Expr:
    return apply("negative", None, value)


def negate(value: Value) -> Value:
    return _each(value, _negative) if isinstance(value, Linear) else _negative(value)


def multiply(left: Value, right: Value, span: Span) -> Value:
    if _entry_by_entry(left, right) or (isinstance(left, Linear) and isinstance(right, Linear)):
        return nonlinear(multiply, left, right, span=span)
    if isinstance(left, Linear):
        return multiply(right, left, span)
    a, b = left.shape, right.shape
    if a and a == b and isinstance(right, Linear) and right.of_data:
        return transform(apply("diag", span, left), right, span)
    if a and b and (isinstance(right, Linear) or a != b or len(a) > 1):
        raise mismatch("multiply", left, right, span, "use @ for a matrix product or a dot product")
    if not isinstance(right, Linear):
        return apply("*", span, left, right)
    if not a:
        return _each(right, lambda value: _times(left, value, span))
    if len(a) > 1:
        raise mismatch("multiply", left, right, span, "a variable is a scalar or a vector")
    return transform(reshape(left, a[0], 1), right, span)


def divide(left: Value, right: Value, span: Span) -> Value:
    if isinstance(right, Linear) or _entry_by_entry(left, right):
        return nonlinear(divide, left, right, span=span)
    below = right.shape
    if below and (not _is_data(left) or left.shape not in ((), below) or len(below) > 1):
        hint = "divide by a scalar; for an inverse covariance, use precision="
        raise mismatch("divide", left, right, span, hint)
    if not isinstance(left, Linear):
        return apply("/", span, left, right)
    if below:
        return multiply(apply("/", span, ONE, right), left, span)
    return _each(left, lambda value: apply("/", span, value, right))


def _divide_whole(symbol: str, left: Value, right: Value, span: Span) -> Value:
    if isinstance(left, Linear) or isinstance(right, Linear):
        message = f"{symbol} of a variable has jumps, so it cannot be linearised"
        raise NotLinearError(message, span, "for an angle that wraps round, use WrappedNormal")
    if right.shape and left.shape not in ((), right.shape):
        raise mismatch(f"apply {symbol} to", left, right, span, "give a scalar, or two of one shape")
    return apply(symbol, span, left, right)


def power(left: Value, right: Value, span: Span) -> Value:
    if isinstance(left, Linear) or isinstance(right, Linear):
        return nonlinear(power, left, right, span=span)
    if right.shape or len(left.shape) > 1:
        raise mismatch("apply ^ to", left, right, span, "for a matrix squared, write A @ A")
    return apply("^", span, left, right)


def matmul(left: Value, right: Value, span: Span) -> Value:
    a, b = left.shape, right.shape
    if isinstance(left, Linear) and isinstance(right, Linear):
        return nonlinear(matmul, left, right, span=span)
    if not (0 < len(a) < 3 and 0 < len(b) < 3 and a[-1] == b[0] > 0):
        hint = "the last length on the left must equal the first on the right; for a scalar gain use *"
        raise mismatch("apply @ to", left, right, span, hint)
    if isinstance(left, Linear):
        assert isinstance(right, Expr)
        return matmul(apply("transpose", span, right) if len(b) == 2 else right, left, span)
    if not isinstance(right, Linear):
        return apply("@", span, left, right)
    if len(a) == 2:
        return transform(left, right, span)
    return to_scalar(transform(reshape(left, 1, a[0]), right, span))


def oriented(left: Value, right: Value, unoriented: Set[str]) -> tuple[Value, Value]:
    """The operands of @, where data that are `unoriented` may be a vector, a row or a column, as fits."""
    a, b = left.shape, right.shape
    if isinstance(left, Expr) and left.depends & unoriented and b and a == (b[0], 1) != (1, 1):
        return oriented(reshape(left, b[0]), right, unoriented)
    if isinstance(right, Expr) and right.depends & unoriented and a:
        if a[-1] == 1 and len(b) == 1 and b != (1,):
            return left, reshape(right, 1, b[0])
        if isinstance(left, Expr) and len(a) == 1 and b == (a[0], 1) != (1, 1):
            return left, reshape(right, a[0])
    return left, right


def transform(matrix: Expr, value: Linear, span: Span) -> Linear:
    """matrix @ value, as a vector."""
    check_length(matrix.shape[0], span)
    terms = [
        Term(ids, apply("@", span, matrix, gain) if gain.shape else _times(matrix, gain, span))
        for ids, gain in value.terms
    ]
    offset = value.offset and apply("@", span, matrix, reshape(value.offset, value.rows))
    return Linear(terms, offset, matrix.shape[0], value.of_data)


OPERATORS: dict[str, Callable[[Value, Value, Span], Value]] = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "^": power,
    "@": matmul,
    "%": functools.partial(_divide_whole, "%"),
    "//": functools.partial(_divide_whole, "//"),
}


# Building vectors from their parts, and picking parts of them.


def matrix_of_variables(span: Span) -> FFGError:
    hint = "list scalars or vectors, such as [x, v, 1]"
    return NotLinearError("a matrix cannot hold variables", span, hint)


def as_entries(value: Value) -> Value:
    """A value as a run of one entry, for `join`."""
    return value if isinstance(value, Linear) else reshape(value, 1, *value.shape)


def join(parts: Sequence[Value], span: Span) -> Value:
    """[a, b, …], where each known part is a run of entries. Known vectors make the rows of a matrix, but
    vectors of variables join into a longer vector.
    """
    runs = [part for part in parts if isinstance(part, Expr)]
    if len(runs) == len(parts):
        for run in runs:
            if (ours := run.shape[1:]) != (first := runs[0].shape[1:]):
                message = f"cannot stack {describe(first)} and {describe(ours)}"
                raise FFGError(message, span, "every entry of an array needs the same shape")
        if not runs:
            return constant(np.zeros(0))
        check_array((sum(run.shape[0] for run in runs), *runs[0].shape[1:]), span)
        return apply("concatenate", span, *runs) if len(runs) > 1 else runs[0]
    depth = max(len(part.shape) - isinstance(part, Expr) for part in parts)
    of_data = all(map(_is_data, parts))
    if depth > 1 or (depth and of_data):
        raise matrix_of_variables(span)
    sizes = [math.prod(part.shape) for part in parts]
    check_length(length := sum(sizes), span)
    terms, offsets, row = [], [], 0
    for part, size in zip(parts, sizes, strict=True):
        for term in part.terms if isinstance(part, Linear) else ():
            where = (row, 0), (length, term.ids.shape[1])
            terms.append(Term(term.ids, apply("place", span, as_matrix(term, span), settings=where)))
        offset = part.offset if isinstance(part, Linear) else part
        offsets.append(offset and reshape(offset, size))
        row += size
    filled = [offset or constant(np.zeros(size)) for offset, size in zip(offsets, sizes, strict=True)]
    return Linear(terms, apply("concatenate", span, *filled) if any(offsets) else None, length, of_data)


def _folded(value: Expr, count: int) -> Expr:
    return apply("fold", None, value, settings=(count,))


def _folded_ids(ids: Ints, count: int) -> Ints:
    return widen(ids, max(count, len(ids))).reshape(-1, count * ids.shape[1])


def fold_list(value: Value, count: int, span: Span) -> Value:
    """Each `count` consecutive lanes, as the entries of an array in one lane."""
    if isinstance(value, Expr):
        check_array((count, *value.shape), span)
        return _folded(value, count)
    if value.length and value.of_data:
        raise matrix_of_variables(span)
    length, terms = count * value.rows, []
    for term in value.terms:
        gain = term.gain
        if gain.shape or len(gain.value) > 1:
            check_length(length, span)
            gain = apply("down the diagonal", span, _folded(as_matrix(term, span), count))
        terms.append(Term(_folded_ids(term.ids, count), gain))
    offset = value.offset and reshape(_folded(value.offset, count), length)
    return Linear(terms, offset, length, value.of_data)


def fold_sum(value: Value, count: int, span: Span) -> Value:
    """The sum of each `count` consecutive lanes."""
    if isinstance(value, Expr):
        return apply("sum", span, _folded(value, count))
    gains = [apply("side by side", span, _folded(as_matrix(term, span), count)) for term in value.terms]
    terms = [Term(_folded_ids(ids, count), gain) for (ids, _), gain in zip(value.terms, gains, strict=True)]
    offset = value.offset and apply("sum", span, _folded(value.offset, count))
    return Linear(terms, offset, value.length, value.of_data)


def component(value: Linear, index: Expr) -> Linear:
    """value[index], for an index that is in range."""
    places, terms = index.value.astype(np.intp), []
    for ids, gain in value.terms:
        if gain.shape:
            row = apply("take", None, gain, index, settings=("",))
            terms.append(Term(ids, reshape(row, 1, gain.shape[1])))
        else:
            terms.append(Term(ids[np.arange(len(ids)), places][:, None], gain))
    return Linear(terms, value.offset and _entry(value.offset, index), 0, value.of_data)


def _entry(vector: Expr, index: Expr) -> Expr:
    """Of a function that works entry by entry, this reads only that entry of the arguments."""
    if not vector.shape:
        return vector
    if vector.operation == "argument":
        return argument((), component(vector.settings[0], index))
    if varies(vector) and vector.operation in UNCHECKED:
        return apply(vector.operation, vector.span, *(_entry(operand, index) for operand in vector.operands))
    return apply("take", None, vector, index, settings=("",))


def restrict(value: Linear, kept: tuple[int, ...]) -> Linear:
    """The components `kept` of a vector."""

    def rows(part: Expr) -> Expr:
        return apply("choose", None, part, settings=(kept, 1))

    terms = [Term(ids, rows(gain)) if gain.shape else Term(ids[:, kept], gain) for ids, gain in value.terms]
    return Linear(terms, value.offset and rows(value.offset), len(kept), value.of_data)
