"""A model's data as the columns of one CSV file, which an exported program reads.

The program can also find the model's rows in a file that is laid out like the user's own. It cannot parse
dates or number names, so it gets the text that the `where`, `by` and `names` columns had in each row, and
matches a new file's rows by that text.
"""

import collections
import csv
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array
from ffgc.data.bindings import TIME, Bindings, Selection, holds_dates
from ffgc.data.declaration import Declaration
from ffgc.driver.loading import Loaded
from ffgc.files import csv_text
from ffgc.ir.factors import indexed


@dataclass(frozen=True)
class FileLayout:
    filters: int  # The first so many key columns choose rows, as `where` does.
    reorders: bool  # Whether rows may come in any order, as with `by`.
    keys: str  # As CSV: each model row's index, and the text of its key columns. A gap has no line.


@dataclass
class ColumnReading:
    """How one statement's columns stand in its file."""

    plain: bool  # They are numbers, one for each of the model's rows and in their order.
    layout: FileLayout | None = None  # Otherwise this finds them, if anything can.
    is_key: bool = False  # They hold dates or names, which only have to match.


def find_reading(bindings: Bindings, statement: Declaration, values: Array) -> ColumnReading:
    rows, columns = bindings.rows(statement.name)
    group = bindings.group(statement)
    textual = []
    for other in group:
        other_rows, other_columns = bindings.rows(other.name)
        if other_rows.table is rows.table:
            textual += [c for c in other_columns if c != TIME and (other.names or holds_dates(rows, c))]
    arranged = bool(textual) or any(s.by or s.where or s.row is not None or s.names for s in group)
    if (
        bindings.files[statement.name] is None
        or statement.row is not None
        or bindings.reads_array(statement.name)
    ):
        return ColumnReading(not arranged)
    is_key = any(column == TIME or column in textual for column in columns)
    if not is_key and _would_misread(rows, columns, values):
        return ColumnReading(False)
    if not arranged:
        return ColumnReading(True)
    filters = sorted({rows.table.find(name) for other in group for name, _ in other.where})
    keys = [*filters, *(rows.key.columns if rows.key else ()), *textual]
    return ColumnReading(False, FileLayout(len(filters), rows.key is not None, _keys_csv(rows, keys)), is_key)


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
    return csv_text(zip(["index", *places], *one_line, strict=True), quoting=csv.QUOTE_ALL)


@dataclass
class ExportedColumn:
    header: str
    name: str
    values: Array
    cells: range  # Its places in the flattened values of `name`.
    markers: list[float]
    reading: ColumnReading
    original: str = ""  # Its header in the user's own file, if the values there are not in the model's order.


def data_columns(model: Loaded) -> list[ExportedColumn]:
    """Headers are those of the model's own files, where these tell the columns apart and mean the same."""
    tables = {name: data for name, data in model.bindings.declarations.items() if not data.inline}
    columns, own_names = [], []
    matrices = model.bindings.matrices()
    for name, value in model.ir.data.items():
        if name in matrices:
            continue
        values, table = np.atleast_1d(value), tables.get(name)
        names = [indexed(name, index) for index in np.ndindex(values.shape[1:])]
        written = (table.columns or [table.column or table.row or name]) if table else []
        markers = [marker for marker in table.markers if isinstance(marker, float)] if table else []
        reading = find_reading(model.bindings, table, values) if table else ColumnReading(True)
        for place, header in enumerate(written if len(written) == len(names) else names):
            cells = range(place, values.size, len(names))
            columns.append(ExportedColumn(header, name, values.ravel()[cells], cells, markers, reading))
        own_names += names
    files = collections.defaultdict(list)
    for column in columns:
        files[column.header.casefold()].append(model.bindings.files.get(column.name))
    for column, own_name in zip(columns, own_names, strict=True):
        header, sharing = column.header, files[column.header.casefold()]
        if len(sharing) > 1 or header.startswith(tuple("=+-@#")):
            column.header = own_name  # Also where a spreadsheet would take the header for a formula.
        if not column.reading.plain:
            column.header, column.original = f"{column.header} (in order)", header
            if len(set(sharing)) > 1:  # One file would be taken for several.
                column.reading = ColumnReading(False, is_key=column.reading.is_key)
    return columns


def layouts_of(columns: list[ExportedColumn]) -> list[FileLayout]:
    return list(dict.fromkeys(column.reading.layout for column in columns if column.reading.layout))


def columns_csv(columns: list[ExportedColumn]) -> str:
    cells = [["NA" if math.isnan(value) else value for value in column.values.tolist()] for column in columns]
    return csv_text([[column.header for column in columns], *itertools.zip_longest(*cells, fillvalue="")])
