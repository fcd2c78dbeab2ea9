"""A user's table, from a text file or a workbook, and the columns of numbers in it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ffgc import limits
from ffgc.data.cells import MISSING, bare
from ffgc.data.delimited import read_text
from ffgc.data.grid import Grid, quote
from ffgc.data.header import fold
from ffgc.data.markers import suspected_markers
from ffgc.data.rows import drop_unit_rows, settle_rows, summary_warnings
from ffgc.data.text import decode, guess_code_page, read_bytes
from ffgc.data.values import read_numbers
from ffgc.errors import FFGError, nearest, printable

_LISTED_NAMES = 40
_TOP_ROWS = 12
_QUOTES = re.compile("[\"'“]")
_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF document",
}


@dataclass(eq=False)
class Column:
    values: NDArray[np.float64]
    """NaN stands for a missing value."""
    name: str
    """The header as the file has it."""
    file: str
    rows: Sequence[int]
    """The line or sheet row, from 1, of each value."""
    warnings: list[str]
    """Those about the table as a whole are the same for each of its columns."""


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

    def column(self, name: str, missing: Sequence[float | str] = ()) -> Column:
        """The column `name`, in which each of `missing` also marks a missing value."""
        index, rows = self.find(name), range(len(self))
        self.check_rows()
        values, warnings = self.numbers(index, rows, missing)
        warnings = self.grid.warnings + list(map(printable, warnings + self.doubts(index, rows, values)))
        return Column(values, self.header[index], self.file, self.grid.lines, warnings)

    def check_rows(self) -> None:
        if not len(self):
            raise FFGError(f"{self.file} has no rows below its header", hint="add the values")

    def numbers(
        self, column: int, rows: Sequence[int], missing: Sequence[float | str] = ()
    ) -> tuple[NDArray[np.float64], list[str]]:
        """The values in these rows, and warnings about how they were read."""
        return read_numbers(self.grid if len(rows) == len(self) else self.grid.part(rows), column, missing)

    def doubts(self, column: int, rows: Sequence[int], values: NDArray[np.float64]) -> list[str]:
        """Warnings about values that may not be observations."""
        if np.isnan(values).all():
            return [f"{self.file}: every value of the column {quote(self.header[column])} is missing"]
        warnings = summary_warnings(self.grid, column, rows, values)
        for marker in suspected_markers(values):
            where = np.flatnonzero(values == marker)
            times = "once" if len(where) == 1 else f"{len(where):,} times"
            warnings.append(
                f"{self.place(rows[where[0]], column)}: {marker:.15g} occurs {times} and looks like a marker "
                f"for a missing value; if it is, add `missing {marker:.15g}` to the data statement"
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

    def row_name(self, row: int) -> str:
        return f"row {self.grid.lines[row]}"

    def place(self, row: int, column: int) -> str:
        return self.grid.place(row, column)

    def fault(self, row: int, column: int, cause: str, hint: str) -> FFGError:
        return self.grid.fault(row, column, cause, hint)

    def has(self, name: str) -> bool:
        return bool(self._matching(name))

    def find(self, name: str) -> int:
        found = self._matching(name)
        if len(found) == 1:
            return found[0]
        if found:
            both = " and ".join(f"{i + 1} ({quote(self.header[i])})" for i in found[:2])
            raise FFGError(
                f"the column {quote(name)} is ambiguous in {self.file}: it matches columns {both}",
                hint="give the columns different names",
            )
        hint = '`column "NAME"` in the data statement chooses a column'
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


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED_NAMES:,} more" if len(names) > _LISTED_NAMES else ""
    return ", ".join(map(quote, names[:_LISTED_NAMES])) + more


def read_file(path: Path) -> bytes:
    return read_bytes(path, limits.DATA_BYTES, "data file")


def read_table(path: Path, wanted: Sequence[str] = ()) -> Table:
    return parse_table(read_file(path), str(path), wanted)


def parse_table(
    raw: bytes,
    name: str,
    wanted: Sequence[str] = (),
    markers: Sequence[float | str] = (),
    words: Sequence[str] = (),
) -> Table:
    """The table in the contents of the file `name`. The contents tell the format; the name does not.

    The rest is what the model expects of the table, which helps to find its header and its encoding: the
    `wanted` columns, the `markers` of missing values, and other `words` in its cells.
    """
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise FFGError(f"{name} is {kind}, which ffgc does not read", hint="save it as CSV or .xlsx")
    code_page = None
    if raw.startswith(_ZIP):
        from ffgc.data.sheet import read_workbook  # Text files need no calamine.

        grid = read_workbook(raw, name, wanted)
        drop_unit_rows(grid, markers)
    else:
        code_page = guess_code_page(raw, [*wanted, *words])
        grid = read_text(decode(raw, name, code_page), name, wanted, markers)
    settle_rows(grid)
    return Table(grid, code_page)
