"""From lines of text to the cells of one row at a time, read as in a file as far as one row can tell."""

import contextlib
import math
import re

import numpy as np

from ffgc.data.axis import Key, guess_columns, key_columns
from ffgc.data.cells import (
    NumberReader,
    bare,
    is_marker,
    is_number,
    is_text,
    marker_warning,
    suspected_markers,
)
from ffgc.data.dates import is_date
from ffgc.data.declaration import Declaration
from ffgc.data.delimited import ONE_COLUMN, check_widths, detect, is_comment, read_text, records
from ffgc.data.grid import Grid, filled, quote
from ffgc.data.layout import SEARCHED_ROWS, SUMMARY, has_number, matches
from ffgc.data.table import Table
from ffgc.data.text import decode
from ffgc.errors import FFGError
from ffgc.streaming.intake import Entry, Intake, Warn
from ffgc.streaming.lines import Lines

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")


class _Line(Grid):
    """A stream numbers its rows from 0, so a message calls these lines."""

    def place(self, index: int, column: int) -> str:
        return super().place(index, column).replace(f"{self.file}, row ", f"{self.file}, line ", 1)

    def fault(self, index: int, column: int, cause: str, hint: str) -> FFGError:
        return FFGError(f"{self.place(index, column)}: {cause}", hint=hint)


class Reader:
    """Making one waits for the header and the first row. `first` holds the lines read after the header."""

    def __init__(self, lines: Lines, intake: Intake, warn: Warn) -> None:
        self._intake, self._warn, self._name = intake, warn, lines.name
        self.numbers = NumberReader()
        self.first: list[bytes] = []
        wanted = [header for column in intake.columns for header in column.headers]
        wanted += [name for name, _ in intake.where]
        self.header, self._delimiter = self._find_header(lines, wanted)
        table = Table(Grid(lines.name, self.header, [], []))
        self._key = (key_columns(table, intake.by) or [table.find(intake.by)]) if intake.by else None
        self._where = [table.find(name) for name, _ in intake.where]
        # A time that is spread over columns has no cell of its own. The intake takes it from the label.
        joined = intake.timed if self._key and len(self._key) > 1 else ()
        self._places = [
            [] if k in joined else list(map(table.find, column.headers))
            for k, column in enumerate(intake.columns)
        ]

    def is_gap(self, line: bytes) -> bool:
        """Whether `line` is blank and stands for a missing value, unless no row follows it."""
        return self._delimiter == ONE_COLUMN and not line.strip()

    def entry(self, line: bytes, number: int) -> Entry | None:
        """None for a line that is no row. A cell that cannot be read is a gap, and sets the entry's fault."""
        try:
            text = _text(line, f"{self._name}, line {number}")
            if not text.strip(" ") or is_comment(text):
                if not self.is_gap(line):
                    return None
                self._warn("blank", f"line {number} of {self._name} is blank, and is read as a missing value")
            grid = self._row(text, number)
        except FFGError as error:
            return Entry([None] * len(self._places), "", FFGError(error.message, hint=error.hint))
        cells = grid.rows[0]
        if not self._intake.chooses([bare(cells[place]) for place in self._where]) or self._is_remark(grid):
            return None
        values: list[object] = []
        faults = []
        for k, (column, places) in enumerate(zip(self._intake.columns, self._places, strict=True)):
            parts: list[float | str] = []
            for place in places:
                try:
                    parts.append(self._value(grid, place, column, k in self._intake.timed))
                except FFGError as error:
                    parts.append(math.nan)
                    faults.append(error)
            values.append(parts if column.is_vector else parts[0] if parts else None)
        if self._key is None and filled(cells):
            self._key = guess_columns(Table(grid)) or []
        label = Key(Table(grid), self._key, [0]).cells[0] if self._key else None
        return Entry(values, label, faults[0] if faults else None)

    def _is_remark(self, grid: Grid) -> bool:
        """Whether a row of a table with several columns is to be left out. Other doubts get a warning."""
        (cells,), (number,), first = grid.rows, grid.lines, bare(grid.rows[0][0])
        if len(cells) < 2 or is_number(first):
            return False
        place = f"{self._name}, line {number}"
        if not filled(cells):
            self._warn("empty", f"{place}: an empty row is read as missing values")
        elif SUMMARY.fullmatch(first):
            self._warn("total", f"{place}: the {quote(first)} row is read as data")
        elif number == self._units_line and all(is_text(c) and not is_date(c) for c in cells[1:]):
            self._warn("units", f"{place}: the row holds no numbers, so it is taken for units and left out")
            return True
        return False

    def _find_header(self, lines: Lines, wanted: list[str]) -> tuple[list[str], str]:
        """The header and the delimiter, from as few lines as show them: the next may be slow to come."""
        raw: list[bytes] = []
        source: list[str] = []
        while True:
            if (line := lines.next()) is not None:
                raw.append(line)
                source.append(_lenient(line))
            last = line is None or len(source) > SEARCHED_ROWS
            try:
                delimiter, header, end, _ = detect(self._name, source, wanted)
            except FFGError:
                cells = re.split(r"[,;|\s]+", source[-1]) if source else []
                if last or (has_number(cells) and not any(map(is_text, cells))):
                    raise
                continue
            body = source[end:]
            if last or (body and (matches(header, wanted) or _is_row(body[-1], delimiter, len(header)))):
                break
        self.first, self._units_line = raw[end:], end + 1
        with contextlib.suppress(FFGError):  # R leaves the header one name short.
            grid = read_text("\n".join(source), self._name, wanted)
            if grid.source and source[-1].startswith('"'):
                header = grid.header
        return header, delimiter

    def _row(self, text: str, number: int) -> Grid:
        """One line as a grid of one row, which has a cell for each column."""
        place, width = f"{self._name}, line {number}", len(self.header)
        try:
            cells = next(records(self._name, [text], 0, self._delimiter))[2]
        except FFGError:
            hint = "keep each row on one line"
            raise FFGError(f"{place}: a quoted cell is never closed", hint=hint) from None
        grid = _Line(self._name, self.header, [cells], [number], [text], self._delimiter)
        if len(cells) > width:
            check_widths(grid)
        if 0 < len(cells) <= max(k for k, name in enumerate(self.header) if name):
            if self._delimiter.startswith(" "):
                message = f"{place}: the row has {len(cells)} cells and the header has {width}"
                raise FFGError(message, hint="write NA for a missing value")
            warning = f"{place}: the row has fewer cells than the header; the rest are read as missing"
            self._warn("short", warning)
        cells += [""] * (width - len(cells))
        return grid

    def _value(self, grid: Grid, place: int, column: Declaration, is_time: bool) -> float | str:
        """A number, or the text of a name or a date, which the intake turns into one."""
        text, header = bare(grid.rows[0][place]), self.header[place]
        if column.names or (is_time and not is_number(text)):
            return text
        if column.markers or (value := self.numbers.simple(text, header, place)) is None:
            if is_date(text) and not is_marker(text, column.markers):
                return text
            values, warnings = self.numbers.read(grid, place, column.markers)
            value = float(values[0])
            for warning in warnings:
                self._warn(f"cells of {quote(header)}", warning)
        if value <= -999 and suspected_markers(np.array([value])):
            self._warn(text, marker_warning(grid.place(0, place), value))
        return value


def _text(line: bytes, place: str) -> str:
    if control := _CONTROL.search(line):
        message = f"{place} holds the control character U+{control[0][0]:04X}"
        raise FFGError(message, hint="send plain text in UTF-8")
    return line.decode() if line.isascii() else decode(line, place)


def _lenient(line: bytes) -> str:
    try:
        return _text(line, "")
    except FFGError:
        return "?"


def _is_row(line: str, delimiter: str, width: int) -> bool:
    try:
        cells = next(records("", [line], 0, delimiter))[2]
    except FFGError:
        return False
    return len(cells) == width and has_number(cells)
