"""A table of named columns, from a text file or a workbook, and choosing from it with `where` and `row`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ffgc import limits
from ffgc.arrays import Array
from ffgc.data.tables.array_files import array_format
from ffgc.data.tables.cells import (
    MISSING,
    Markers,
    NumberReader,
    bare,
    fold,
    is_number,
    is_text,
    marker_warning,
    number,
    read_name,
    suspected_markers,
)
from ffgc.data.tables.dates import is_date
from ffgc.data.tables.delimited import read_headerless, read_text
from ffgc.data.tables.grid import Grid, listed, quote
from ffgc.data.tables.layout import drop_unit_rows, settle_headerless, settle_rows, summary_warnings
from ffgc.data.tables.text import decode, guess_code_page, read_bytes
from ffgc.errors import FFGError, nearest

_TOP_ROWS = 12
_QUOTES = re.compile("[\"'“]")
ZIP = b"PK\x03\x04"
OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF document",
}
# Names that a pair of columns or variables has if it is a position in a plane.
COORDINATES = [("x", "y"), ("east", "north"), ("easting", "northing")]
COORDINATES += [("lon", "lat"), ("longitude", "latitude")]
Conditions = Sequence[tuple[str, str | float]]
# R and the World Bank dress up a year in a header as X1960 and as 1960 [YR1960].
_DRESSED_YEAR = re.compile(r"[XY]?(\d{4})(?: \[YR\d{4}\])?")
_NO_NAME = frozenset(["NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "."])


class Table:
    """Named columns of equal length. A column need be numeric only when it is asked for."""

    def __init__(self, grid: Grid, code_page: str | None = None) -> None:
        self.grid, self.file, self.header = grid, grid.file, grid.header
        self.code_page = code_page
        """The encoding that was guessed for a text file that is not Unicode."""

    def __len__(self) -> int:
        return len(self.grid.lines)

    @property
    def names(self) -> list[str]:
        return [name for name in self.header if name]

    def check_rows(self) -> None:
        if not len(self):
            raise FFGError(f"{self.file} has no rows below its header", hint="add the values")

    def numbers(self, column: int, rows: Sequence[int], missing: Markers = ()) -> tuple[Array, list[str]]:
        """The values in these rows, and warnings about how they were read."""
        grid = self.grid if len(rows) == len(self) else self.grid.part(rows)
        return NumberReader().read(grid, column, missing)

    def doubts(self, column: int, rows: Sequence[int], values: Array) -> list[str]:
        """Warnings about values that may not be observations."""
        if np.isnan(values).all():
            return [f"{self.file}: every value of the column {quote(self.header[column])} is missing"]
        warnings = summary_warnings(self.grid, column, rows, values)
        for marker in suspected_markers(values):
            where = np.flatnonzero(values == marker)
            times = "once" if len(where) == 1 else f"{len(where):,} times"
            warnings.append(
                marker_warning(self.place(rows[where[0]], column), marker, f"occurs {times} and ")
            )
        return warnings

    def texts(self, column: int, rows: Sequence[int]) -> list[str]:
        cells = [self.grid.rows[row][column] for row in rows]
        if not self.grid.source:
            return cells
        return list(map(bare if _QUOTES.search("".join(cells)) else str.strip, cells))

    def top(self, column: int) -> list[str]:
        """The first few cells of a column that hold something."""
        cells = self.texts(column, range(min(len(self), _TOP_ROWS)))
        return [cell for cell in cells if cell.lower() not in MISSING][:3]

    def dated_index(self) -> list[int] | None:
        """The column that stands in for any that `by` names. Only a DataFrame has one."""
        return None

    def place(self, row: int, column: int) -> str:
        return self.grid.place(row, column)

    def fault(self, row: int, column: int, cause: str, hint: str) -> FFGError:
        return self.grid.fault(row, column, cause, hint)

    def has(self, name: str) -> bool:
        return bool(self._matching(name))

    def find(self, name: str, hint: str = '`column "NAME"` in the data statement chooses a column') -> int:
        found = self._matching(name)
        if len(found) == 1:
            return found[0]
        if found:
            both = " and ".join(f"{i + 1} ({quote(self.header[i])})" for i in found[:2])
            raise FFGError(
                f"the column {quote(name)} is ambiguous in {self.file}: it matches columns {both}",
                hint="give the columns different names",
            )
        if guess := nearest(name, self.names):
            hint = f"did you mean {quote(guess)}? {hint}"
        elif self.code_page and not "".join(self.names).isascii():
            hint = f"the file is not UTF-8, and was read as {self.code_page}; save it as UTF-8"
        message = f"{self.file} has no column {quote(name)}; its columns are {listed(self.names)}"
        raise FFGError(message, hint=hint)

    def _matching(self, name: str) -> list[int]:
        named = [(i, header) for i, header in enumerate(self.header) if header]
        found = [i for i, header in named if header == name]
        return found or [i for i, header in named if fold(header) == fold(name)]


def read_file(path: Path) -> bytes:
    return read_bytes(path, limits.DATA_BYTES, "data file")


def parse_table(
    raw: bytes, name: str, wanted: Sequence[str] = (), markers: Markers = (), words: Sequence[str] = ()
) -> Table:
    """The table in the contents of the file `name`. The contents tell the format; the name does not.

    The rest is what the model expects of the table, which helps to find its header and its encoding: the
    `wanted` columns, the `markers` of missing values, and other `words` in its cells.
    """
    for signature, kind in OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise FFGError(f"{name} is {kind}, which ffgc does not read", hint="save it as CSV or .xlsx")
    if form := array_format(raw, name):
        hint = f'a model can read its arrays, as in data y[T] from "f{form}"; or save them as CSV'
        raise FFGError(f"{name} is a {form} file of arrays, and not a table with a header", hint=hint)
    code_page = None
    if raw.startswith(ZIP):
        from ffgc.data.tables.workbook import read_workbook  # Text files need no calamine.

        grid = read_workbook(raw, name, wanted)
        drop_unit_rows(grid, markers)
    else:
        code_page = guess_code_page(raw, [*wanted, *words])
        grid = read_text(decode(raw, name, code_page), name, wanted, markers)
    settle_rows(grid)
    return Table(grid, code_page)


def parse_headerless(raw: bytes, name: str, markers: Markers = ()) -> Table | None:
    """The table in a file whose first row is numbers, or None if the file is of another kind."""
    if raw.startswith(tuple(OTHER_FORMATS)):
        return None
    if raw.startswith(ZIP):
        from ffgc.data.tables.workbook import read_headerless_workbook

        grid = read_headerless_workbook(raw, name, markers)
    else:
        grid = read_headerless(decode(raw, name, guess_code_page(raw, [])), name, markers)
    if grid is None:
        return None
    settle_headerless(grid)
    return Table(grid)


def rows_where(table: Table, conditions: Conditions) -> Sequence[int]:
    """The rows that meet all the conditions of a `where` clause."""
    rows: Sequence[int] = range(len(table))
    for count, (name, value) in enumerate(conditions):
        cells = table.texts(table.find(name), rows)
        wanted = _spelled(value)
        if not (same := _same(wanted, cells)):
            among = " among those that the other conditions leave" if count else ""
            raise _no_match(
                f"{table.file} has no row with {quote(wanted)} in {quote(name)}{among}", wanted, cells
            )
        rows = [row for row, cell in zip(rows, cells, strict=True) if cell in same]
    return rows


def meets(cell: str, value: str | float) -> bool:
    """Whether one cell meets a condition of `where`, when the rest of its column is still to come."""
    wanted = _spelled(value)
    is_code = re.match(r"0\d", wanted)  # The column may hold both 01 and 1, as different codes.
    return cell == wanted or cell in _same(wanted, [cell, wanted] if is_code else [cell])


def _spelled(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _same(wanted: str, cells: Sequence[str]) -> set[str]:
    """The spellings of `wanted` among the cells. As with headers, case counts only if it must."""
    distinct = set(cells)
    if (value := number(wanted, ".")) is not None and not (wanted in distinct and wanted.startswith("0")):
        return {
            cell for cell in distinct if value in (number(cell, "."), number(cell.replace(",", "."), "."))
        }
    return {wanted} & distinct or {cell for cell in distinct if fold(cell) == fold(wanted)}


def _no_match(message: str, wanted: str, cells: Sequence[str]) -> FFGError:
    distinct = [cell for cell in dict.fromkeys(cells) if cell]
    guess = nearest(wanted, distinct[:10_000])
    return FFGError(
        message, hint=f"did you mean {quote(guess)}?" if guess else f"there are {listed(distinct)}"
    )


@dataclass(kw_only=True)
class _Across(Grid):
    """One row of a table turned into a column, with the header beside it."""

    table: Table
    row: int
    columns: Sequence[int]

    def place(self, index: int, column: int) -> str:
        return self.table.place(self.row, self.columns[index])

    def fault(self, index: int, column: int, cause: str, hint: str) -> FFGError:
        return self.table.fault(self.row, self.columns[index], cause, hint)


def along_row(table: Table, rows: Sequence[int], name: str) -> Table:
    """A table of two columns: the header, and the cells of the row called `name`."""
    heads = [year[1] if (year := _DRESSED_YEAR.fullmatch(head)) else head for head in table.header]
    timed = [c for c, head in enumerate(heads) if is_number(head) or is_date(head)]
    seen: list[str] = []
    for column in sorted(set(range(len(heads))) - set(timed) | {0}):
        cells = table.texts(column, rows)
        if same := _same(name, cells):
            break
        seen += cells
    else:
        raise _no_match(f"{table.file} has no row {quote(name)}", name, seen)
    row, *others = [row for row, cell in zip(rows, cells, strict=True) if cell in same]
    if others:
        cause = f"{quote(name)} names {len(others) + 1:,} rows"
        raise table.fault(others[0], column, cause, 'choose one with `where "COLUMN" = "VALUE"`')
    cells = [table.texts(c, [row])[0] for c in range(len(heads))]
    columns = [c for c in timed if c != column]
    if not columns:
        columns = [c for c in range(column + 1, len(heads)) if heads[c]]
        while columns and is_text(cells[columns[0]]):
            columns.pop(0)
    if not columns:
        raise table.fault(row, column, "the row holds no numbers", "`column` reads a series that runs down")
    body, lines = [[heads[c], cells[c]] for c in columns], [table.grid.lines[row]] * len(columns)
    grid = _Across(table.file, ["", name], body, lines, table=table, row=row, columns=columns)
    grid.delimiter, grid.warnings, grid.context = table.grid.delimiter, table.grid.warnings, table.grid.rows
    return Table(grid)


def read_names(
    table: Table, column: int, rows: Sequence[int], missing: Markers, warnings: list[str]
) -> list[str]:
    """The name in each row, or "" for none."""
    cells = table.texts(column, rows)
    names = {cell: read_name(cell, missing) for cell in dict.fromkeys(cells)}
    doubts = [
        (cell, f"is read as a name; if it means none, add `missing {quote(name)}` to the data statement")
        for cell, name in names.items()
        if name in _NO_NAME and name.lower() in MISSING
    ]
    if table.code_page:
        advice = f"is read as {table.code_page} text; if it looks wrong, save the file as UTF-8"
        doubts += [(cell, advice) for cell in names if not cell.isascii()][:1]
    warnings += [f"{table.place(rows[cells.index(c)], column)}: {quote(c)} {doubt}" for c, doubt in doubts]
    return [names[cell] for cell in cells]
