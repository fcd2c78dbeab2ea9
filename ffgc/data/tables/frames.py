"""A caller's DataFrame, Series or arrays as a table. pandas is read directly, and others with Narwhals."""

import datetime
import numbers
import sys
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array
from ffgc.data.tables.array_files import ArrayFile
from ffgc.data.tables.arrays import from_python
from ffgc.data.tables.cells import Markers, fold, marker_values
from ffgc.data.tables.dates import is_date
from ffgc.data.tables.grid import Grid, StoredNumber, quote
from ffgc.data.tables.table import Table
from ffgc.errors import FFGError

Columns = list[tuple[str, Any]]


class Frame(Table):
    """Named columns of any kind. The levels of a pandas index count as the first of them."""

    def __init__(self, title: str, columns: Columns, index: Columns) -> None:
        taken = {fold(name) for name, _ in columns}
        index = [(name, level) for name, level in index if fold(name) not in taken]
        columns = index + columns
        try:
            length = len(columns[0][1])
        except (TypeError, IndexError, OverflowError):
            length = 0
        super().__init__(Grid(title, [name for name, _ in columns], [], range(length)))
        self.values = [values for _, values in columns]
        self._levels = len(index)

    def texts(self, column: int, rows: Sequence[int]) -> list[str]:
        values = self.values[column]
        if not getattr(values, "ndim", 1) or not hasattr(values, "__len__") or len(values) != len(self):
            names = f"{quote(self.header[0])} and {quote(self.header[column])}"
            raise FFGError(f"the columns {names} differ in length", hint="give each a value for every row")
        end = max(rows, default=-1) + 1
        head = getattr(values, "iloc", values)[:end] if hasattr(values, "dtype") else islice(values, end)
        items = _items(head)
        return [as_text(items[row]) for row in rows]

    def top(self, column: int) -> list[str]:
        values = self.values[column]
        listed = hasattr(values, "dtype") or isinstance(values, list | tuple)
        flat = listed and len(self) and getattr(values, "ndim", 1) == 1 and len(values) == len(self)
        return super().top(column) if flat else []

    def numbers(self, column: int, rows: Sequence[int], missing: Markers = ()) -> tuple[Array, list[str]]:
        values = from_python(self.values[column], self.header[column])
        values[np.isin(values, marker_values(missing))] = np.nan
        return self._in_rows(values, column, rows), []

    def _in_rows(self, values: Array, column: int, rows: Sequence[int]) -> Array:
        if rows == range(len(self)):
            return values
        self.texts(column, ())  # Checks the length.
        return values[list(rows)]

    def doubts(self, column: int, rows: Sequence[int], values: Array) -> list[str]:
        return []

    def dated_index(self) -> list[int] | None:
        return [level for level in range(self._levels) if _are_times(self.top(level))][:1] or None

    def place(self, row: int, column: int) -> str:
        return f"{self.file}, row {row} (counting from 0), column {quote(self.header[column])}"

    def fault(self, row: int, column: int, cause: str, hint: str) -> FFGError:
        return FFGError(f"{self.place(row, column)}: {cause}", hint=hint)


class ArrayFrame(Frame):
    """Some arrays of a file, each as a column. Messages count their rows from 1, as in any file."""

    def __init__(self, source: ArrayFile, columns: Columns) -> None:
        super().__init__(source.file, columns, [])
        self.source, self.grid.lines = source, range(1, len(self) + 1)

    def numbers(self, column: int, rows: Sequence[int], missing: Markers = ()) -> tuple[Array, list[str]]:
        stored = self.values[column]
        with np.errstate(over="ignore"):
            values = np.array(stored, dtype=np.float64, order="C")
            # In single precision, -999.99 is another number.
            markers = np.array(marker_values(missing), stored.dtype if stored.dtype.kind == "f" else float)
        values[np.isin(stored, markers[np.isfinite(markers)])] = np.nan
        for word in {fold(marker) for marker in missing if isinstance(marker, str)} & {"inf", "-inf"}:
            values[values == float(word)] = np.nan
        for index in np.argwhere(np.isinf(values))[:1].tolist():
            place = "".join(f"[{k}]" for k in index)
            word = f"{values[tuple(index)]}"
            hint = f'correct it, or add `missing "{word}"` to the data statement if it means no value'
            raise FFGError(f"{self._title(column)} is infinite at {place} (counting from 0)", hint=hint)
        return self._in_rows(values, column, rows), []

    def texts(self, column: int, rows: Sequence[int]) -> list[str]:
        if rows and self.values[column].ndim > 1:
            message = f"{self._title(column)} is a matrix, so it cannot label, choose or name the rows"
            raise FFGError(message, hint="use an array with one number for each row")
        return super().texts(column, rows)

    def place(self, row: int, column: int) -> str:
        return f"{self._title(column)}, row {row + 1}"

    def _title(self, column: int) -> str:
        return self.source.title(self.header[column] * self.source.is_named)

    def _matching(self, name: str) -> list[int]:
        return [place for place, header in enumerate(self.header) if header == name]


def frame_columns(data: Any) -> Columns | None:
    """The columns of a DataFrame of any library, or None if `data` is something else."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.DataFrame):
        return [(as_text(name), values) for name, values in data.items()]
    if type(data).__module__.partition(".")[0] in ("builtins", "numpy", "pandas"):
        return None
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    return [(name, frame[name]) for name in frame.columns] if isinstance(frame, narwhals.DataFrame) else None


def is_series(data: Any) -> bool:
    return hasattr(data, "to_list") and hasattr(data, "name") and hasattr(data, "dtype")


def index_columns(data: Any) -> Columns:
    """The levels of a pandas index, unless they only number the rows."""
    index = getattr(data, "index", None)
    if index is None or not hasattr(index, "nlevels"):
        return []
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return [
        ("index" if level.name is None else str(level.name), level)
        for level in levels
        if level.name is not None or level.dtype.kind not in "iu" or _are_times(list(map(str, level[:3])))
    ]


def _are_times(cells: list[str]) -> bool:
    return bool(cells) and all(is_date(c) or (c.isdecimal() and 1600 < int(c) < 2200) for c in cells)


def _items(values: Any) -> Sequence[Any]:
    if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind == "M":
        return np.datetime_as_string(np.asarray(values), unit=_unit(np.asarray(values))).tolist()  # type: ignore[no-any-return]
    listing = getattr(values, "tolist", None) or getattr(values, "to_list", None)
    return listing() if listing else list(values)


def _unit(moments: NDArray[Any]) -> Any:
    if np.datetime_data(moments.dtype)[0] in "YMD":
        return None
    known = moments[~np.isnat(moments)]
    return "D" if (known == known.astype("datetime64[D]")).all() else "us"


def as_text(value: Any) -> str:
    """A Python value as a file would hold it. A missing value is an empty cell."""
    if isinstance(value, str):
        return "" if value == "NaT" else value.strip()
    if value is None or (text := str(value)) in ("nan", "NaN", "NaT", "<NA>"):
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return StoredNumber(text.removesuffix(".0"))
    if isinstance(value, datetime.date):
        return value.isoformat()
    return text.partition("/")[0] if hasattr(value, "freqstr") else text  # A week is written as its ends.
