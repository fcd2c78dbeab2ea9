"""Data handed over from Python: numbers, sequences, NumPy arrays and pandas objects."""

import math
import numbers
import sys
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from ffgc import limits
from ffgc.arrays import Array
from ffgc.errors import FFGError

_DIMENSIONS = 32
_KINDS = {"c": "complex numbers", "M": "dates", "m": "durations", "U": "text", "S": "text", "T": "text"}
_HINT = "give real numbers, with None or NaN for a missing value"


def contents(kind: str) -> str:
    """What an array holds, for a `dtype.kind` that is not real numbers."""
    return _KINDS.get(kind, "records")


def from_python(value: object, name: str) -> Array:
    """A new array of the data `name`, with NaN for each missing value."""
    with np.errstate(over="ignore"):
        array = np.array(_convert(value, name, 0), dtype=np.float64, order="C")
    if (infinite := np.isinf(array)).any():
        place = name + "".join(f"[{i}]" for i in np.argwhere(infinite)[0])
        raise FFGError(f"the data {place} is infinite", hint=_HINT)
    return array


def _convert(value: Any, place: str, depth: int) -> float | Array:
    # A pandas object can exist only once its caller has imported pandas.
    pandas = sys.modules.get("pandas")
    if value is None or value is np.ma.masked or (pandas and value is pandas.NA):
        return math.nan
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, np.timedelta64):
        try:
            return float(value)
        except (OverflowError, ValueError):
            raise FFGError(f"the data {place} does not fit a floating-point number", hint=_HINT) from None
    if depth >= _DIMENSIONS:
        raise FFGError(f"the data {place.partition('[')[0]} is nested more than {_DIMENSIONS} deep")
    if isinstance(value, str | bytes | bytearray):
        raise FFGError(f"the data {place} is text ({value[:40]!r}), not a number", hint=_HINT)
    if hasattr(value, "__array__"):
        return _from_array(value, place, depth)
    if isinstance(value, range) and value[limits.NODES :]:
        raise FFGError(f"the data {place} is longer than the limit of {limits.NODES:,} values")
    if isinstance(value, Sequence):
        return _from_sequence(value, place, depth)
    raise FFGError(
        f"the data {place} is a {type(value).__name__}, not a real number or a list of them", hint=_HINT
    )


def _from_array(value: Any, place: str, depth: int) -> float | Array:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise FFGError(f"the data {place} cannot be made an array: {error}", hint=_HINT) from None
    kind = array.dtype.kind
    if kind not in "biufO":
        raise FFGError(f"the data {place} holds {contents(kind)}, not real numbers", hint=_HINT)
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(value.mask, np.nan, array)
    if kind == "O" and array.size:
        return _convert(array.tolist(), place, depth + 1)
    return array.astype(np.float64)


def _from_sequence(items: Sequence[Any], place: str, depth: int) -> Array:
    parts = [
        item if type(item) is float else _convert(item, f"{place}[{i}]", depth + 1)
        for i, item in enumerate(items)
    ]
    shapes = [getattr(part, "shape", ()) for part in parts]
    for i, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise FFGError(
                f"the data {place} is ragged: item 0 is {_size(shapes[0])} but item {i} is {_size(shape)}",
                hint="give every row the same length, with None or NaN for each missing value",
            )
    return np.array(parts, dtype=np.float64)


def _size(shape: tuple[int, ...]) -> str:
    return f"of size {'×'.join(map(str, shape))}" if shape else "a single value"
