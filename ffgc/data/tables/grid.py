"""Cells in rows, as they stand in a text file or a sheet, and the places they came from."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field

from ffgc.errors import FFGError, Span, printable

_CELLS = 20_000_000
"""The most cells in a workbook, or in a table whose short rows must be filled up."""
_SHOWN_CHARACTERS = 40
_LISTED_NAMES = 40


class StoredNumber(str):
    """A sheet's numeric cell, whose point is a decimal point whatever the text cells around it use."""


@dataclass
class Grid:
    """A header and the rows below it. A blank line is a row with no cells."""

    file: str
    header: list[str]
    rows: list[list[str]]
    lines: Sequence[int]
    """The line or sheet row, from 1, on which each row starts."""
    source: Sequence[str] = ()
    """The lines of a text file; a sheet has none."""
    delimiter: str = ""
    warnings: list[str] = field(default_factory=list)
    context: Sequence[list[str]] = ()
    """All the rows of the file, if these are only some."""
    has_header: bool = True
    """If it has none, the columns are named by their numbers, from 1."""

    def part(self, indices: Sequence[int]) -> "Grid":
        part = copy.copy(self)
        part.context = self.context or self.rows
        part.keep(indices)
        return part

    def cells(self, column: int) -> list[str]:
        return [row[column].strip() if self.source else row[column] for row in self.rows]

    def keep(self, indices: Sequence[int]) -> None:
        """Drop every row but these."""
        self.rows = [self.rows[i] for i in indices]
        self.lines = [self.lines[i] for i in indices]

    def warn(self, indices: Sequence[int], message: str) -> None:
        """Record one warning about all of these rows, if there are any."""
        if indices:
            more = f" and {len(indices) - 1:,} more" if len(indices) > 1 else ""
            self.warnings.append(printable(f"{self.file}, row {self.lines[indices[0]]}{more}: {message}"))

    def place(self, index: int, column: int) -> str:
        named = self.has_header and column < len(self.header) and self.header[column]
        label = quote(self.header[column]) if named else column + 1
        return f"{self.file}, row {self.lines[index]}, column {label}"

    def fault(self, index: int, column: int, cause: str, hint: str) -> FFGError:
        """The error for one cell."""
        return FFGError(f"{self.place(index, column)}: {cause}", self._span(index, column), hint)

    def _span(self, index: int, column: int) -> Span:
        line = self.lines[index]
        if not self.source:
            return Span(self.file, line, column + 1)
        text = self.source[line - 1]
        start = end = 0
        for cell in self.rows[index][: column + 1]:
            start = max(end, text.find(cell.strip(), end))
            end = start + len(cell.strip())
        return Span(self.file, line, min(start, len(text)) + 1, text)


def quote(text: str) -> str:
    """A user's text as a message shows it: short, on one line and in quotes."""
    if len(text) > _SHOWN_CHARACTERS:
        text = text[:_SHOWN_CHARACTERS] + "…"
    return '"' + printable(text.replace("\n", " ")) + '"'


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED_NAMES:,} more" if len(names) > _LISTED_NAMES else ""
    return ", ".join(map(quote, names[:_LISTED_NAMES])) + more


def check_size(file: str, cells: int) -> None:
    if cells > _CELLS:
        raise FFGError(f"{file} has more than the limit of {_CELLS:,} cells")


def filled(row: Sequence[str]) -> int:
    """How many cells of the row hold something."""
    return sum(1 for cell in row if cell.strip())
