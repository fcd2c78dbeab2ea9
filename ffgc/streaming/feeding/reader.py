"""From the rows of a stream's text to the values of one row at a time."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ffgc.data import ranges
from ffgc.data.declaration import Declaration
from ffgc.data.tables.cells import NumberReader, bare, is_marker, is_number, marker_warning, suspected_markers
from ffgc.data.tables.dates import DateError, is_date, readings
from ffgc.data.tables.grid import Grid, filled, quote
from ffgc.data.tables.layout import SUMMARY
from ffgc.data.tables.table import Table
from ffgc.data.time.axis import Key, guess_columns, key_columns
from ffgc.errors import FFGError
from ffgc.streaming.feeding.lines import Lines
from ffgc.streaming.feeding.recognition import Tally
from ffgc.streaming.feeding.records import Records
from ffgc.streaming.intake import Entry, Intake, Memory, Warn


class Reader:
    """Making one waits for the header and the first row. `tally` counts the lines below the header."""

    def __init__(self, lines: Lines, intake: Intake, warn: Warn) -> None:
        self.lines, self._intake, self._warn, self._name = lines, intake, warn, lines.name
        self.numbers, self.tally = NumberReader(), Tally()
        self._records = Records(lines, intake, warn)
        self.header = self._records.header
        table = Table(Grid(lines.name, self.header, [], []))
        self._key = (key_columns(table, intake.by) or [table.find(intake.by)]) if intake.by else None
        self._where = [table.find(name) for name, _ in intake.where]
        # A time that is spread over columns has no cell of its own. The intake takes it from the label.
        joined = intake.timed if self._key and len(self._key) > 1 else ()
        self._places = [
            [] if k in joined else list(map(table.find, column.headers))
            for k, column in enumerate(intake.columns)
        ]
        self._unnamed = [  # Inside a range, such a column is passed over only while it is empty.
            (column, place) for column in intake.columns for place in ranges.unnamed_inside(column, table)
        ]
        columns = zip(intake.columns, self._places, strict=True)
        self._records.numeric = [k for column, places in columns if not column.names for k in places]
        self._records.numeric += self._key or []

    @property
    def place(self) -> str:
        """Of the last row."""
        return f"line {self.lines.number} of {self._name}"

    @property
    def provisional(self) -> bool:
        """Whether the last row could be read otherwise once the input has grown."""
        return self._records.provisional

    @property
    def unsettled(self) -> bool:
        """Whether that is so even if the input only gains lines."""
        return self._records.unsettled or (self.provisional and self.lines.arrived() is not None)

    def pass_over(self) -> None:
        """Take the next line, which an earlier run has filtered."""
        whole = not self.lines.is_cut(0)
        self.tally.add(self._records.pass_over(), whole)

    def look_ahead(self, memory: Memory) -> Memory:
        """Let the rows that have arrived settle what the first leaves open, as in 1,234 or 1/2/2020."""
        rows = self._records.rows_ahead()
        rows = [row for row in rows if self._intake.chooses([bare(row[place]) for place in self._where])]
        top = Table(Grid(self._name, self.header, rows, range(len(rows))))
        for place in dict.fromkeys([*self._records.numeric, *(self._key or guess_columns(top) or ())]):
            cells = [bare(row[place]) for row in rows]
            self.numbers.foresee(self.header[place], cells)
            if not memory.order and (dates := list(filter(is_date, cells))):
                memory = memory._replace(order=_only_order(dates))
        return memory

    def entries(self) -> Iterator[Entry | None]:
        """None for a line that is no row. A cell that cannot be read is a gap, and sets the entry's fault."""
        for lines, row in self._records:
            for line in lines:
                self.tally.add(line, whole=not self.provisional)
            if isinstance(row, FFGError):
                yield Entry([None] * len(self._places), "", row)
            else:
                yield None if row is None else self._entry(row)

    def next_label(self) -> str | None:
        """That of the line which has arrived next."""
        row = self._records.next_row()
        return None if isinstance(row, FFGError) else self._label(row)

    def _entry(self, grid: Grid) -> Entry | None:
        cells = grid.rows[0]
        if not self._intake.chooses([bare(cells[place]) for place in self._where]):
            return None
        if len(cells) > 1 and SUMMARY.fullmatch(first := bare(cells[0])):
            self._warn("total", f"{self._name}, line {grid.lines[0]}: the {quote(first)} row is read as data")
        values: list[object] = []
        faults = [ranges.unnamed(data, self._name, k) for data, k in self._unnamed if bare(cells[k])]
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
        return Entry(values, self._label(grid), faults[0] if faults else None)

    def _label(self, grid: Grid) -> str | None:
        return Key(Table(grid), self._key, [0]).cells[0] if self._key else None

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


def _only_order(dates: list[str]) -> str | None:
    """The order of day and month, if one date has two readings and the others rule out all but one."""
    with contextlib.suppress(DateError):
        if len(found := readings(dates)) == 1 and any(len(readings([date])) > 1 for date in dates[:2]):
            return next(iter(found))
    return None
