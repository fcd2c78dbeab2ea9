"""Reading written numbers: one, or a long run of a list's entries at once."""

import contextlib
import math
import re
from collections.abc import Callable

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span

_DIGITS = re.compile(r"[0-9.][0-9.eE+-]*")
_MARKS_ONLY = str.maketrans(dict.fromkeys("0123456789.eE+-na"))
_NO_BRACKETS = str.maketrans(dict.fromkeys("[]"))


def read_number(text: str, span: Span) -> float:
    try:
        value = float(text)
    except ValueError:
        raise FFGError(f"'{text[:40]}' is not a number", span, "write it as 12, 1.5 or 2e-3") from None
    if math.isinf(value) or (value == 0 and text.lower().partition("e")[0].strip("+-0.")):
        hint = "sizes run from about 1e-308 to 1e308; for no prior at all, use Flat()"
        raise FFGError("this number is beyond the range of floating point", span, hint)
    return value


def read_numbers(text: str, span_at: Callable[[int], Span]) -> Array:
    """The entries of a NUMBERS token, along the first axis."""
    plain = text.replace(" ", "").replace("missing", "nan").replace(",]", "]")
    words = plain.translate(_NO_BRACKETS).split(",")
    with contextlib.suppress(ValueError, FFGError):
        values, start = np.array(words, dtype=float), span_at(0)
        for word in {words[k] for k in np.flatnonzero(np.isinf(values) | (values == 0)).tolist()}:
            read_number(word, start)
        dimensions = _dimensions(plain.translate(_MARKS_ONLY), len(words))
        if dimensions is not None:
            return values.reshape(dimensions)
    for found in _DIGITS.finditer(text):
        read_number(found.group(), span_at(found.start()))
    raise FFGError("the entries of this array differ in shape", span_at(0), "give every row the same length")


def _dimensions(marks: str, count: int) -> tuple[int, ...] | None:
    """The shape that these brackets and commas make, or None if it is ragged."""
    inner: list[int] = []
    entry, depth = "", len(marks) - len(marks.lstrip("["))
    for level in range(1, depth + 1):
        first = marks[depth - level : marks.index("]" * level) + level] if "]" * level in marks else ""
        inner.insert(0, max(1, (len(first) - 1) // (len(entry) + 1)))
        entry = f"[{','.join([entry] * inner[0])}]"
    length = count // math.prod(inner)
    return (length, *inner) if length and ",".join([entry] * length) == marks else None
