"""A user's table, from a text file or a workbook, and the columns of numbers in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ffgc import limits
from ffgc.data.delimited import read_text
from ffgc.data.grid import Grid, quote
from ffgc.data.header import fold
from ffgc.data.markers import suspected_markers
from ffgc.data.rows import settle_rows
from ffgc.data.text import decode, read_bytes
from ffgc.data.values import read_numbers
from ffgc.errors import FFGError, nearest, printable

_LISTED_NAMES = 40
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

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @property
    def names(self) -> list[str]:
        return [name for name in self._grid.header if name]

    def column(self, name: str, missing: Sequence[float | str] = ()) -> Column:
        """The column `name`, in which each of `missing` also marks a missing value."""
        grid = self._grid
        index = self._find(name)
        if not grid.rows:
            raise FFGError(f"{grid.file} has no rows below its header", hint="add the values")
        values, warnings = read_numbers(grid, index, missing)
        if np.isnan(values).all():
            warnings.append(f"{grid.file}: every value of the column {quote(grid.header[index])} is missing")
        for marker in suspected_markers(values):
            where = np.flatnonzero(values == marker)
            times = "once" if len(where) == 1 else f"{len(where):,} times"
            warnings.append(
                f"{grid.place(int(where[0]), index)}: {marker:.15g} occurs {times} and looks like a marker "
                f"for a missing value; if it is, add `missing {marker:.15g}` to the data statement"
            )
        warnings = grid.warnings + list(map(printable, warnings))
        return Column(values, grid.header[index], grid.file, grid.lines, warnings)

    def _find(self, name: str) -> int:
        file = self._grid.file
        named = [(i, header) for i, header in enumerate(self._grid.header) if header]
        found = [i for i, header in named if header == name]
        found = found or [i for i, header in named if fold(header) == fold(name)]
        if len(found) == 1:
            return found[0]
        if found:
            both = " and ".join(f"{i + 1} ({quote(self._grid.header[i])})" for i in found[:2])
            raise FFGError(
                f"the column {quote(name)} is ambiguous in {file}: it matches columns {both}",
                hint="give the columns different names",
            )
        listed = ", ".join(map(quote, self.names[:_LISTED_NAMES]))
        if len(named) > _LISTED_NAMES:
            listed += f" and {len(named) - _LISTED_NAMES:,} more"
        guess = nearest(name, self.names)
        raise FFGError(
            f"{file} has no column {quote(name)}; its columns are {listed}",
            hint=(f"did you mean {quote(guess)}? " if guess else "")
            + '`column "NAME"` in the data statement chooses a column',
        )


def read_table(path: Path, wanted: Sequence[str] = ()) -> Table:
    """The table in a file. `wanted`, the columns that will be asked for, helps to find the header."""
    return parse_table(read_bytes(path, limits.DATA_BYTES, "data file"), str(path), wanted)


def parse_table(raw: bytes, name: str, wanted: Sequence[str] = ()) -> Table:
    """The table in the contents of the file `name`. The contents tell the format; the name does not."""
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise FFGError(f"{name} is {kind}, which ffgc does not read", hint="save it as CSV or .xlsx")
    if raw.startswith(_ZIP):
        from ffgc.data.sheet import read_workbook  # openpyxl is slow to import.

        grid = read_workbook(raw, name, wanted)
    else:
        grid = read_text(decode(raw, name), name, wanted)
    settle_rows(grid)
    return Table(grid)
