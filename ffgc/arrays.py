"""The array types that the whole package uses, and a few operations on ragged arrays."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]
Index = tuple[int, ...]
Chosen = Ints | slice  # Some entries of an axis. A slice is several times quicker.


def integers(values: list[int]) -> Ints:
    return np.fromiter(values, np.intp, len(values))


def joined(parts: Iterable[Ints]) -> Ints:
    """End to end. There may be no parts."""
    return np.concatenate([np.zeros(0, np.intp), *parts])


def runs(lengths: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths laid end to end: each entry's run, and its place in that run."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]


def widen(array: NDArray[Any], count: int) -> NDArray[Any]:
    """An array whose first axis has 1 or `count` entries, as one with `count`."""
    return array if len(array) == count else np.broadcast_to(array, (count, *array.shape[1:]))


def pick(array: NDArray[Any], chosen: Chosen) -> NDArray[Any]:
    """array[chosen], where a first axis of length 1 stands for any number of equal entries."""
    return array if len(array) == 1 else array[chosen]


def columns(rows: Sequence[tuple[Any, ...]], count: int) -> list[list[Any]]:
    return [list(map(operator.itemgetter(k), rows)) for k in range(count)]


def is_uniform(array: NDArray[Any]) -> bool:
    return len(array) < 2 or bool((array == array[0]).all())


def classify(keys: NDArray[Any]) -> Ints:
    """A number for each entry along the first axis. Equal entries get equal numbers, counting from 0."""
    if is_uniform(keys):
        return np.zeros(len(keys), np.intp)
    rows = np.ascontiguousarray(keys).reshape(len(keys), -1)
    # Sorting one number for each row is several times quicker.
    if rows.dtype.kind == "i" and len(rows) > 256:
        hashes = rows @ np.cumprod(np.full(rows.shape[1], 6364136223846793005, np.int64))
        _, firsts, classes = np.unique(hashes, return_index=True, return_inverse=True)
        if np.array_equal(rows, rows[firsts[classes]]):
            return classes
    packed = rows if rows.shape[1] == 1 else rows.view(f"V{rows.shape[1] * rows.itemsize}")
    return np.unique(packed[:, 0], return_inverse=True)[1]


def groups(keys: NDArray[Any]) -> list[Ints]:
    """The places of each set of equal entries, in the order of their first appearance."""
    if is_uniform(keys):
        return [np.arange(len(keys))] if len(keys) else []
    classes = classify(keys)
    found = np.split(np.argsort(classes, kind="stable"), np.cumsum(np.bincount(classes))[:-1])
    return sorted(found, key=lambda group: int(group[0]))
