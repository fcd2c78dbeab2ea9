"""How an exported program finds the model's rows in a file that is laid out like the user's own.

The program cannot parse dates or number names. So it gets the text that the `where`, `by` and `names`
columns had in each row, and matches a new file's rows by that text.
"""

import csv
import io
import math
from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array
from ffgc.data.bindings import TIME, Bindings, Selection, holds_dates
from ffgc.data.declaration import Declaration


@dataclass(frozen=True)
class Layout:
    filters: int  # The first so many key columns choose rows, as `where` does.
    reorders: bool  # Whether rows may come in any order, as with `by`.
    keys: str  # As CSV: each model row's index, and the text of its key columns. A gap has no line.


@dataclass
class Reading:
    """How one statement's columns stand in its file."""

    plain: bool  # They are numbers, one for each of the model's rows and in their order.
    layout: Layout | None = None  # Otherwise this finds them, if anything can.
    is_key: bool = False  # They hold dates or names, which only have to match.


def find_reading(bindings: Bindings, statement: Declaration, values: Array) -> Reading:
    rows, columns = bindings.rows(statement.name)
    group = bindings.group(statement)
    textual = [
        column
        for other in group
        for column in bindings.rows(other.name)[1]
        if bindings.rows(other.name)[0].table is rows.table
        and column != TIME
        and (other.names or holds_dates(rows, column))
    ]
    arranged = bool(textual) or any(s.by or s.where or s.row is not None or s.names for s in group)
    if bindings.files[statement.name] is None or statement.row is not None:
        return Reading(not arranged)
    is_key = any(column == TIME or column in textual for column in columns)
    if not is_key and _would_misread(rows, columns, values):
        return Reading(False)
    if not arranged:
        return Reading(True)
    filters = sorted({rows.table.find(name) for other in group for name, _ in other.where})
    keys = [*filters, *(rows.key.columns if rows.key else ()), *textual]
    return Reading(False, Layout(len(filters), rows.key is not None, _keys_csv(rows, keys)), is_key)


def _would_misread(rows: Selection, columns: list[int], values: Array) -> bool:
    """Whether a cell would pass for another number, as 1.234 does in a file with decimal commas."""
    for column, read in zip(columns, values.reshape(len(values), -1).T, strict=False):
        naive = rows.arrange(np.array([_number(text) for text in rows.table.texts(column, rows.rows)]))
        if (np.abs(naive - read) > 0).any():
            return True
    return False


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _keys_csv(rows: Selection, keys: list[int]) -> str:
    places = range(len(rows.rows)) if rows.slots is None else rows.slots.tolist()
    texts = [[rows.table.header[key], *rows.table.texts(key, rows.rows)] for key in keys]
    one_line = [[" ".join(cell.splitlines()) for cell in column] for column in texts]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows(zip(["index", *places], *one_line, strict=True))
    return text.getvalue()
