"""Building vectors from their parts, and picking parts of them."""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span
from ffgc.frontend.values import (
    Gathered,
    Linear,
    NotLinearError,
    Value,
    check_array,
    check_length,
    describe,
    is_data,
    mismatch,
    shape,
)
from ffgc.ir.factors import Index, Known, as_matrix


def select(value: Value, index: Index, name: str, span: Span) -> Value:
    """value[index], with no wrapping of negative indices."""
    for position in index:
        dimensions = shape(value)
        if not dimensions:
            raise FFGError(f"{name} has too many indices: a scalar takes none", span, "remove the last index")
        if not 0 <= position < dimensions[0]:
            message = f"index {position} is out of range for {name}, which is {describe(dimensions)}"
            raise FFGError(message, span, "indices start at 0, and ranges exclude their end")
        if isinstance(value, Linear):
            value = _component(value, position)
        elif not isinstance(value, float):
            value = value[position] if len(dimensions) > 1 else float(value[position])
    return value


def stack(items: Sequence[Value], span: Span) -> Value:
    """[a, b, …]. Known vectors make the rows of a matrix; vectors of variables join into a longer one."""
    kinds = set(map(type, items))
    if kinds <= {float}:
        return np.array(items, dtype=float)
    if not kinds & {Linear, Gathered}:
        for item in items:
            if shape(item) != shape(items[0]):
                raise mismatch("stack", items[0], item, span, "every entry of an array needs the same shape")
        check_array((len(items), *shape(items[0])), span)
        return np.array(items, dtype=float)
    depth = max(len(shape(item)) for item in items)
    if depth > 1 or (depth and all(map(is_data, items))):
        raise matrix_of_variables(span)
    sizes = [math.prod(shape(item)) for item in items]
    check_length(length := sum(sizes), span)
    gains: dict[int, Array] = {}
    offset, row = None, 0
    for item, size in zip(items, sizes, strict=True):
        for variable, gain in item.terms.items() if isinstance(item, Linear) else ():
            block = as_matrix(gain, size)
            if variable not in gains:
                gains[variable] = np.zeros((length, block.shape[1]))
            gains[variable][row : row + size] = block
        if (shift := item.offset if isinstance(item, Linear) else item) is not None:
            offset = np.zeros(length) if offset is None else offset
            offset[row : row + size] = shift
        row += size
    return Linear(dict(gains), offset, length)


def limited(entries: Iterable[Value], span: Span) -> list[Value]:
    """The entries of an array, refused as soon as they are too many to stack."""
    items: list[Value] = []
    for item in entries:
        items.append(item)
        if isinstance(item, Linear):
            check_length(len(items), span)
        elif not isinstance(item, float):
            check_array((len(items), *item.shape), span)
    return items


def gather(variables: Sequence[int], span: Span) -> Linear:
    """Distinct scalar variables as one vector."""
    check_length(len(variables), span)
    return Gathered(dict(zip(variables, _unit_columns(len(variables)), strict=True)), None, len(variables))


def _component(value: Linear, position: int) -> Linear:
    terms: dict[int, Known] = {}
    for variable, gain in value.terms.items():
        if isinstance(gain, float):
            unit = _unit_rows(value.length)[position]
            terms[variable] = unit if gain == 1 else gain * unit
        else:
            terms[variable] = gain[position : position + 1]
    return Linear(terms, None if value.offset is None else float(np.ravel(value.offset)[position]))


def matrix_of_variables(span: Span) -> FFGError:
    return NotLinearError(
        "a matrix cannot hold variables", span, "list scalars or vectors, such as [x, v, 1]"
    )


@functools.lru_cache(maxsize=16)
def _unit_rows(length: int) -> list[Array]:
    return list(np.eye(length)[:, None, :])


@functools.lru_cache(maxsize=16)
def _unit_columns(length: int) -> list[Array]:
    return [row.T for row in _unit_rows(length)]
