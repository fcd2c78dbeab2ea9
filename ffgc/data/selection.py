"""Choosing part of a table, with `where` and `row`, and reading a column of names."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from ffgc.data.cells import MISSING, bare, is_number, is_text, number
from ffgc.data.dates import is_date
from ffgc.data.grid import Grid, quote
from ffgc.data.header import fold
from ffgc.data.table import Table, listed
from ffgc.errors import FFGError, nearest

Conditions = Sequence[tuple[str, str | float]]
# R and the World Bank dress up a year in a header as X1960 and as 1960 [YR1960].
_DRESSED_YEAR = re.compile(r"[XY]?(\d{4})(?: \[YR\d{4}\])?")
_NO_NAME = frozenset(["NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "."])


def rows_where(table: Table, conditions: Conditions) -> Sequence[int]:
    rows: Sequence[int] = range(len(table))
    for count, (name, value) in enumerate(conditions):
        cells = table.texts(table.find(name), rows)
        wanted = value if isinstance(value, str) else f"{value:.15g}"
        if not (same := _same(wanted, cells)):
            among = " among those that the other conditions leave" if count else ""
            raise _no_match(
                f"{table.file} has no row with {quote(wanted)} in {quote(name)}{among}", wanted, cells
            )
        rows = [row for row, cell in zip(rows, cells, strict=True) if cell in same]
    return rows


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


@dataclass
class _Across(Grid):
    """One row of a table turned into a column, with the header beside it."""

    table: Table | None = None
    row: int = 0
    columns: Sequence[int] = field(default=())

    def place(self, index: int, column: int) -> str:
        return self._table.place(self.row, self.columns[index])

    def fault(self, index: int, column: int, cause: str, hint: str) -> FFGError:
        return self._table.fault(self.row, self.columns[index], cause, hint)

    @property
    def _table(self) -> Table:
        assert self.table is not None
        return self.table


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
    table: Table, column: int, rows: Sequence[int], missing: Sequence[float | str], warnings: list[str]
) -> list[str]:
    """The name in each row, or "" for none."""
    absent = {fold(marker) if isinstance(marker, str) else f"{marker:.15g}" for marker in missing}
    cells = table.texts(column, rows)
    names = {
        cell: "" if fold(cell) in absent else " ".join(unicodedata.normalize("NFC", bare(cell)).split())
        for cell in dict.fromkeys(cells)
    }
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
