"""Splitting the lines of a text file into cells, given the delimiter."""

import csv
import re
from collections.abc import Iterator, Sequence

from ffgc.errors import FFGError, Span

SPACES = " "
WIDE_SPACES = "  "
"""Two spaces or more, so that a cell may hold single ones."""
ONE_COLUMN = "\0"
"""Decoded text has no NUL, so nothing is split."""

CELL = {
    SPACES: re.compile(r'"(?:[^"]|"")*"|[^ \t]+'),
    WIDE_SPACES: re.compile(r'"(?:[^"]|"")*"|[^ \t]+(?: [^ \t]+)*'),
}
# A spreadsheet's error value at the start of a line is a cell.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")


def is_comment(line: str) -> bool:
    return "#" in line and _COMMENT.match(line) is not None


def records(
    file: str, source: Sequence[str], start: int, delimiter: str
) -> Iterator[tuple[int, int, list[str]]]:
    """The first line, last line and cells of each row after the first `start` lines.

    A blank line has no cells, and a `#` line is one cell, so that a quote in it opens nothing.
    """
    first = last = start
    opening: list[str] = []

    def feed() -> Iterator[str]:
        """The line that opens a row, then as many more as a quoted cell needs."""
        nonlocal last
        while opening or last < len(source):
            if not opening:
                last += 1
            yield (opening.pop() if opening else source[last - 1]) + "\n"
        raise csv.Error("a quote is never closed")

    reader = csv.reader(feed(), delimiter=delimiter[0], skipinitialspace=delimiter not in CELL)
    while last < len(source):
        line = source[last]
        first = last = last + 1
        if not line.strip() and (delimiter in CELL or delimiter not in line):
            cells = []
        elif is_comment(line):
            cells = [line]
        elif delimiter in CELL:
            cells = CELL[delimiter].findall(line)
        elif '"' not in line:
            cells = line.split(delimiter)
        else:
            opening.append(line)
            try:
                cells = next(reader)
            except csv.Error:
                raise FFGError(
                    f"{file}, row {first}: a quoted cell is never closed, or is too long",
                    Span(file, first, line.rfind('"') + 1, line),
                    "close the quote or remove it",
                ) from None
        yield first, last, cells
