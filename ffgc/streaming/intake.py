"""From the values given for a row to its cells: names become numbers, and dates become days."""

import contextlib
import datetime
import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ffgc.data.arrays import from_python
from ffgc.data.bindings import Bindings
from ffgc.data.cells import fold, number
from ffgc.data.dates import is_date
from ffgc.data.declaration import Declaration
from ffgc.data.grid import quote
from ffgc.errors import FFGError, nearest
from ffgc.frontend.rows.row import Cells
from ffgc.ir.factors import Known
from ffgc.streaming import clock

Warn = Callable[[str, str], object]  # Takes a topic and a warning. Each topic is mentioned once.


class Column(NamedTuple):
    name: str
    headers: tuple[str, ...]
    is_vector: bool
    markers: tuple[float | str, ...] = ()
    names: Mapping[str, int] | None = None


class Entry(NamedTuple):
    """A row as it was given."""

    values: list[Any]  # For each column.
    label: str | None = None
    fault: FFGError | None = None


class Ready(NamedTuple):
    """A value that is a cell already."""

    cell: Known


class Memory(NamedTuple):
    origins: tuple[tuple[str, str], ...] = ()  # The first date in each column of dates.
    order: str | None = None  # Of day and month.
    label: str | None = None  # The last.
    step: clock.Move | None = None  # Of the calendar, once it is known. Its size is 0 if there is none.


class Intake:
    def __init__(
        self, columns: Sequence[Declaration], unread: Sequence[Declaration], bindings: Bindings, warn: Warn
    ) -> None:
        """`unread` are columns that no statement uses. Their clauses still choose and order the rows."""
        self.columns = [_column(data, bindings) for data in columns]
        tables = [data for data in (*columns, *unread) if not data.inline]
        self.by = next((data.by for data in tables if data.by), None)
        self.where = list(dict.fromkeys(pair for data in tables for pair in data.where))
        for data in tables:
            if len({fold(name) for name, _ in self.where}) < len(self.where) and data.where:
                message = "this model cannot stream: its columns are chosen from different rows"
                raise FFGError(message, data.span, "give each series a column of its own, in one row")
        self._timed = [
            k for k, column in enumerate(self.columns) if self.by and _same(column.headers, self.by)
        ]
        self._warn = warn
        self.start = Memory(order=next((fold(data.dates) for data in tables if data.dates), None))
        if self.by:
            self.start = self.start._replace(step=self._known_step(tables[0], bindings))

    def chooses(self, cells: list[str]) -> bool:
        """Whether a row with these cells in the columns of `where` is one of the model's."""
        return all(map(_matches, cells, (wanted for _, wanted in self.where)))

    def is_next(self, label: str | None, memory: Memory) -> bool:
        """Whether a row with this label could come now."""
        try:
            if label is not None:
                self._absent(clock.plain_label(label, memory.order)[0], memory)
        except FFGError:
            return False
        return True

    def cells(self, entry: Entry, memory: Memory) -> tuple[list[tuple[Cells, str | None]], Memory]:
        """The cells and label of the row, after those of any rows that its label shows to be absent."""
        label, found = entry.label, []
        if label is not None and self.by:
            label, order = clock.plain_label(label, memory.order)
            absent, step = self._absent(label, memory)
            memory = memory._replace(order=order, label=label, step=step)
            for gap in absent:
                values = [_time(gap) if k in self._timed else None for k in range(len(self.columns))]
                cells, memory = self._cells(values, memory)
                found.append((cells, gap))
        elif self.by and memory.label and memory.step and memory.step.size:
            label = clock.later_label(memory.label, memory.step, 1)
            memory = memory._replace(label=label)
        elif label:
            with contextlib.suppress(FFGError):
                label = clock.plain_label(label, memory.order)[0]
        cells, memory = self._cells(entry.values, memory)
        return [*found, (cells, label or None)], memory

    def _cells(self, values: list[Any], memory: Memory) -> tuple[Cells, Memory]:
        cells: list[Known] = []
        for column, value in zip(self.columns, values, strict=True):
            if isinstance(value, float) and not (column.is_vector or column.names or math.isinf(value)):
                cells.append(math.nan if value in column.markers else float(value))
            elif isinstance(value, str | datetime.date | np.datetime64) and column.names is None:
                days, memory = _days(column.name, as_text(value), memory)
                cells.append(days)
            else:
                cells.append(value.cell if isinstance(value, Ready) else _cell(column, value))
        return tuple(cells), memory

    def _absent(self, label: str, memory: Memory) -> tuple[list[str], clock.Move | None]:
        if memory.label is None:
            return [], memory.step
        moved, step = clock.move(memory.label, label), memory.step
        if moved.size <= 0:
            hint = "a stream takes its rows in order, each label once"
            raise FFGError(f"the label {label} does not come after {memory.label}", hint=hint)
        if step is None or not step.size:
            return [], step or (moved if moved.size > 27 * 86_400 else clock.Move(moved.size, 0))
        count = clock.steps_in(moved, step)
        if count is None:
            self._warn(
                "uneven", f"the step from {memory.label} to {label} is uneven, but is taken as one step"
            )
        elif count > clock.MOST_ABSENT:
            message = f"{label} is {count:,} steps after {memory.label}; the limit is {clock.MOST_ABSENT:,}"
            raise FFGError(message, hint="correct the label, or send empty rows for those between")
        return [clock.later_label(memory.label, step, k) for k in range(1, count or 1)], step

    def _known_step(self, data: Declaration, bindings: Bindings) -> clock.Move | None:
        """The step of the model's own data file. Without one, the stream's first two rows will give it."""
        try:
            bindings.column(data.name)
        except FFGError:
            return clock.Move(0.0, 0) if self._timed else None
        axis = bindings.rows(data.name)[0].stated
        if not axis or not axis.calendar or len(axis.labels) < 2:
            return None
        moved = clock.move(*axis.labels[:2]) if axis.calendar.regular else clock.Move(0.0, 0)
        return moved if moved.size > 27 * 86_400 else clock.Move(moved.size, 0)


def as_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return "" if value != value else value.isoformat()
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()


def _column(data: Declaration, bindings: Bindings) -> Column:
    names = bindings.names()[data.names] if data.names else None
    return Column(data.name, data.headers, data.is_vector, data.markers, names)


def _cell(column: Column, value: Any) -> Known:
    if column.names is not None and value is not None:
        listed = column.is_vector and isinstance(value, list | tuple | np.ndarray)
        value = [_numbered(column, part) for part in value] if listed else _numbered(column, value)
    array = from_python(value, column.name)
    if column.is_vector and not array.ndim and np.isnan(array):
        array = np.full(len(column.headers), np.nan)
    if column.is_vector and array.shape != (len(column.headers),):
        message = f"'{column.name}' needs {len(column.headers)} values in each row, not {array.size}"
        raise FFGError(message, hint="give a list, with None or NaN for a part that is missing")
    if markers := [marker for marker in column.markers if isinstance(marker, float)]:
        array = np.where(np.isin(array, markers), np.nan, array)
    return array if array.ndim else float(array)


def _numbered(column: Column, value: object) -> float:
    assert column.names is not None
    name = " ".join(unicodedata.normalize("NFC", as_text(value)).split())
    if not name or any(_matches(name, marker) for marker in column.markers):
        return math.nan
    if name not in column.names:
        guess = nearest(name, column.names)
        hint = f"did you mean {quote(guess)}?" if guess else "add a row with that name to the file"
        raise FFGError(f"{quote(name)} is not among the names of '{column.name}' in its data file", hint=hint)
    return float(column.names[name])


def _days(name: str, text: str, memory: Memory) -> tuple[float, Memory]:
    if not text:
        return math.nan, memory
    if not is_date(text):
        hint = "give a number or a date, with None or NaN for a missing value"
        raise FFGError(f"the data {name} is text ({quote(text)}), not a number", hint=hint)
    origins = {name: text} | dict(memory.origins)
    days, order = clock.days_between(origins[name], text, memory.order)
    return days, memory._replace(origins=tuple(origins.items()), order=order)


def _time(label: str) -> float | str:
    return label if is_date(label) else float(label)


def _same(names: tuple[str, ...], other: str) -> bool:
    return list(map(fold, names)) == [fold(other)]


def _matches(cell: str, wanted: str | float) -> bool:
    if isinstance(wanted, str):
        return fold(cell) == fold(wanted)
    return wanted in (number(cell, "."), number(cell, ","))
