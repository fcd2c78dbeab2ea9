"""A model's data as the columns of one CSV file, which an exported program reads."""

import collections
import csv
import io
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.loading import Loaded
from ffgc.export.layouts import Layout, Reading, find_reading
from ffgc.ir.factors import indexed


@dataclass
class Column:
    header: str
    name: str
    values: Array
    cells: range  # Its places in the flattened values of `name`.
    markers: list[float]
    reading: Reading
    original: str = ""  # Its header in the user's own file, if the values there are not in the model's order.


def data_columns(model: Loaded) -> list[Column]:
    """Headers are those of the model's own files, where these tell the columns apart and mean the same."""
    tables = {name: data for name, data in model.bindings.declarations.items() if not data.inline}
    columns, own_names = [], []
    for name, value in model.unrolled.data.items():
        values, table = np.atleast_1d(value), tables.get(name)
        names = [indexed(name, index) for index in np.ndindex(values.shape[1:])]
        written = (table.columns or [table.column or table.row or name]) if table else []
        markers = [marker for marker in table.markers if isinstance(marker, float)] if table else []
        reading = find_reading(model.bindings, table, values) if table else Reading(True)
        for place, header in enumerate(written if len(written) == len(names) else names):
            cells = range(place, values.size, len(names))
            columns.append(Column(header, name, values.ravel()[cells], cells, markers, reading))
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
                column.reading = Reading(False, is_key=column.reading.is_key)
    return columns


def layouts_of(columns: list[Column]) -> list[Layout]:
    return list(dict.fromkeys(column.reading.layout for column in columns if column.reading.layout))


def columns_csv(columns: list[Column]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(column.header for column in columns)
    cells = [["NA" if math.isnan(value) else value for value in column.values.tolist()] for column in columns]
    writer.writerows(itertools.zip_longest(*cells, fillvalue=""))
    return text.getvalue()
