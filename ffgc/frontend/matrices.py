"""The built-in functions that make or take matrices."""

import functools

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, InvalidValueError, Span, overflow
from ffgc.frontend.values import Value, check_length, describe, finite, has_gaps, known, shape, whole

_WORST_CONDITION = 1e14  # Past it, an inverse has hardly a right digit.


def eye(value: Value, span: Span) -> Value:
    size = whole(value, "the size of eye", span)
    check_length(size, span)
    return np.eye(size)


def filled(entry: float, *values: Value, span: Span) -> Value:
    sizes = [whole(value, "a size", span) for value in values]
    for size in sizes:
        check_length(size, span)
    return np.full(sizes, entry)


def diag(value: Value, span: Span) -> Value:
    if len(shape(value)) != 1:
        raise FFGError(f"diag takes a vector, not {describe(shape(value))}", span, "write diag([1, 2])")
    check_length(shape(value)[0], span)
    return np.diag(known(value, "diag(…)", span))


def transpose(value: Value, span: Span) -> Value:
    if len(shape(value)) != 2:
        hint = "a @ b is the dot product of two vectors, and transpose([a]) @ [b] their outer product"
        raise FFGError(f"transpose takes a matrix, not {describe(shape(value))}", span, hint)
    return np.transpose(known(value, "transpose(…)", span))


def inv(value: Value, span: Span) -> Value:
    matrix = _square(value, "inv", span)
    if has_gaps(matrix):
        return finite(np.full(shape(value), np.nan), span)
    # Rows and columns are scaled first, so that mixed units do not pass for singularity.
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    columns = np.abs(matrix / rows).max(axis=0, keepdims=True)
    scaled = matrix / rows / columns
    if has_gaps(scaled) or not np.linalg.cond(scaled) < _WORST_CONDITION:
        hint = "its rows depend on each other; for the inverse of a covariance, precision= may serve"
        raise InvalidValueError("this matrix is singular, so it has no inverse", span, hint)
    return finite((np.linalg.inv(scaled) / columns.T / rows.T).reshape(shape(value)), span)


def expm(value: Value, span: Span) -> Value:
    matrix = _square(value, "expm", span)
    if has_gaps(matrix):
        return finite(np.full(shape(value), np.nan), span)
    result = _exponential(matrix.tobytes(), len(matrix))
    if has_gaps(result):
        raise overflow(span)
    return finite(result if shape(value) else result[0, 0], span)


@functools.lru_cache(maxsize=16)  # Uneven time steps mostly repeat a few lengths.
def _exponential(entries: bytes, size: int) -> Array:
    import scipy.linalg

    return np.asarray(scipy.linalg.expm(np.frombuffer(entries).reshape(size, size)))


def kron(left: Value, right: Value, span: Span) -> Value:
    first, second = (np.asarray(known(value, "kron(…)", span)) for value in (left, right))
    if max(first.ndim, second.ndim) > 2:
        raise FFGError("kron takes vectors and matrices", span, "pick one matrix of the array, as in A[t]")
    for a, b in zip(np.atleast_2d(first).shape, np.atleast_2d(second).shape, strict=True):
        check_length(a * b, span)
    return finite(np.kron(first, second), span)


def blockdiag(*values: Value, span: Span) -> Value:
    for value in values:
        if len(shape(value)) not in (0, 2):
            message = f"blockdiag takes scalars and matrices, not {describe(shape(value))}"
            raise FFGError(message, span, "write diag(v) for a diagonal block, or [v] for a row")
    blocks = [np.atleast_2d(known(value, "blockdiag(…)", span)) for value in values]
    sizes = [sum(block.shape[axis] for block in blocks) for axis in (0, 1)]
    for size in sizes:
        check_length(size, span)
    matrix, row, column = np.zeros(sizes), 0, 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix


def _square(value: Value, name: str, span: Span) -> Array:
    matrix = np.atleast_2d(known(value, f"{name}(…)", span))
    if shape(value) not in ((), (len(matrix), len(matrix))):
        message = f"{name} takes a square matrix, not {describe(shape(value))}"
        raise FFGError(message, span, "give it as many rows as columns")
    check_length(len(matrix), span)
    return matrix
