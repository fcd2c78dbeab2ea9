"""From the values given for a row to its cells: names become numbers, and dates become days.

Under `by`, a row's label may also reveal absent rows. `data.time.calendar` reads it together with the label
before it, as it would a table of those two rows, and `Memory` supplies what the earlier rows have settled.
"""

import contextlib
import dataclasses
import datetime
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ffgc.data import ranges
from ffgc.data.bindings import Bindings, named_calendar
from ffgc.data.declaration import Declaration
from ffgc.data.tables.arrays import from_python
from ffgc.data.tables.cells import fold, is_marker, marker_values, read_name
from ffgc.data.tables.dates import DateError, is_date, shows_order
from ffgc.data.tables.frames import as_text
from ffgc.data.tables.grid import quote
from ffgc.data.tables.table import Table, meets
from ffgc.data.time.axis import WEEKENDS, near_step, too_far
from ffgc.data.time.calendar import (
    DAY,
    MOST_ABSENT,
    Calendar,
    Interval,
    Kind,
    Times,
    are_business_days,
    check_days,
    is_mostly_gaps,
    read_labels,
)
from ffgc.data.time.clocks import Clock, start_of_hour, unwind
from ffgc.errors import FFGError, nearest
from ffgc.ir.factors import Known
from ffgc.ir.rows import Cells
from ffgc.streaming import late

Warn = Callable[[str, str], object]  # Takes a topic and a warning. Each topic is mentioned once.
_MONTH = re.compile(r"\d{4}[-/](0[1-9]|1[0-2])")
_AHEAD, _WENT_BACK, _SHARED = "clock ahead", "clock went back", "shared time"  # No data have such names.
_WATCHED_DAYS = 30  # So many show whether the dates are business days.


class Entry(NamedTuple):
    """A row as it was given."""

    values: list[Any]  # One for each column.
    label: str | None = None
    fault: FFGError | None = None


class Ready(NamedTuple):
    """A value that is a cell already."""

    cell: Known


class Memory(NamedTuple):
    """What the rows so far have settled about dates. A saved state holds these fields, in this order."""

    notes: tuple[tuple[str, Any], ...] = ()  # The first date of each column of dates, and the `Clock`.
    order: str | None = None  # The order of day, month and year.
    label: str | None = None  # The last label as written, but 2024-01 for 202401: digits alone are a number.
    step: Interval | None = None  # The calendar's step, once it is known.

    def noting(self, name: str, value: object) -> "Memory":
        return self._replace(notes=tuple((dict(self.notes) | {name: value}).items()))


class Intake:
    def __init__(
        self, columns: Sequence[Declaration], unread: Sequence[Declaration], bindings: Bindings, warn: Warn
    ) -> None:
        """`unread` are columns that no statement uses. Their clauses still choose and order the rows."""
        self.columns, self._names, self._warn = list(columns), bindings.names(), warn
        # Of each range that is no longer open: what showed its columns.
        self._origins = {data.name: bindings.streamed(data.name)[1] for data in columns if data.ranges}
        self._markers = [marker_values(data.markers) for data in columns]
        tables = [data for data in (*columns, *unread) if not data.inline]
        self.by = next((data.by for data in tables if data.by), None)
        self.where = list(dict.fromkeys(pair for data in tables for pair in data.where))
        for data in tables:
            if len({fold(name) for name, _ in self.where}) < len(self.where) and data.where:
                message = "this model cannot stream: its columns are chosen from different rows"
                raise FFGError(message, data.span, "give each series a column of its own, in one row")
        by = [fold(self.by)] if self.by else None
        self.timed = [k for k, c in enumerate(columns) if list(map(fold, c.headers)) == by and not c.names]
        """The positions of the columns that read the labels of `by` as data."""
        self._may_share = any([fold(name)] == by for c in tables if not c.names for name in c.headers)
        self._calendar = named_calendar([data for data in tables if data.length == tables[0].length])
        self._repeated_hour: datetime.datetime | None = None  # In the model's own data file.
        self._rows = self._gaps = 0  # These and `_dates` only serve warnings, so a state does not hold them.
        self._dates: list[datetime.date] = []
        self.start = Memory(order=next((fold(data.dates) for data in tables if data.dates), None))
        self._kind_in_file: Kind | None = None  # Of the labels in the model's own data file.
        if self.by:
            self._learn_calendar(tables[0], bindings)

    @property
    def wanted(self) -> list[str]:
        """The names that a header must have."""
        return [*(name for data in self.columns for name in data.headers), *(name for name, _ in self.where)]

    @property
    def ranges(self) -> dict[str, list[str]]:
        """The columns that each range is known to cover."""
        return {data.name: list(data.columns) for data in self.columns if data.ranges and data.columns}

    def keep_ranges(self, saved: Mapping[str, Sequence[str]]) -> None:
        """A resumed stream reads the columns that it read before."""
        for k, data in enumerate(self.columns):
            if data.name in saved and list(data.columns) != saved[data.name]:
                self.columns[k] = ranges.with_columns(data, saved[data.name])
                self._origins[data.name] = "the rows of the saved state"

    def settle_columns(self, header: Table) -> None:
        """The first header gives an open range its columns, and every other header must agree.

        Data that name no columns are vectors if the header has z[0], z[1] and so on in place of z.
        """
        for k, data in enumerate(self.columns):
            if data.is_open:
                self.columns[k], self._origins[data.name] = ranges.expanded(data, header), header.file
            elif data.ranges:
                moved, difference = ranges.compare(data, self._origins[data.name], header)
                if difference:
                    hint = "send the same columns; or name a sample of these with --data, with no saved state"
                    raise FFGError(difference, data.span, hint)
                if moved:
                    self._warn(moved, moved)
            elif not (data.is_vector or data.inline or header.has(data.headers[0])):
                width = next(n for n in itertools.count() if not header.has(f"{data.name}[{n}]"))
                self.columns[k] = dataclasses.replace(data, width=width or None)

    def close_ranges(self, keys: Table) -> None:
        """The keys of a row from Python give an open range its columns, unless it comes as one list."""
        for k, data in enumerate(self.columns):
            if data.is_open and data.name not in keys.header and any(map(keys.has, data.headers)):
                self.columns[k], self._origins[data.name] = ranges.expanded(data, keys), keys.file

    def check_first(self, cells: Cells) -> None:
        """Later gaps take their length from the row before."""
        for data, cell in zip(self.columns, cells, strict=True):
            if data.is_open and not np.ndim(cell):
                message = f"nothing has shown yet how many columns the range of '{data.name}' has"
                raise FFGError(message, hint="give this first gap as a list, with None for each column")

    def chooses(self, cells: list[str]) -> bool:
        """Whether a row with these cells in the columns of `where` is one of the model's."""
        return all(map(meets, cells, (wanted for _, wanted in self.where)))

    def is_next(self, label: str | None, memory: Memory) -> bool:
        """Whether a row with this label could come now."""
        try:
            if label is not None:
                self._place(label, memory)
        except FFGError:
            return False
        return True

    def shows_repeats(self, memory: Memory) -> bool:
        """Whether an old row that came again would be known by its label. A time of day is not."""
        if not (self.by and memory.label):
            return False
        dates = _read([memory.label], memory, self._kind(memory.label, memory))[0].dates
        return not (dates and dates.unit == "clock")

    def cells(self, entry: Entry, memory: Memory) -> tuple[list[tuple[Cells, str | None]], Memory]:
        """The cells and label of the row, after those of any rows that its label shows to be absent."""
        if self.by and entry.label is not None:
            return self._with_absent_rows(entry.values, entry.label, memory)
        label = entry.label
        if self.by and memory.label and memory.step and memory.step.size:  # The row is the next step.
            times, _ = _read([memory.label], memory, self._kind(memory.label, memory))
            label = Calendar(times, memory.step, self._calendar).label(1)
            if label and times.dates and times.dates.unit == "clock":  # It may have passed midnight.
                memory = self._place(label, memory)[2]
            memory = memory._replace(label=label or memory.label)
        elif label:
            with contextlib.suppress(FFGError):  # Without `by`, a label that cannot be read stays as it is.
                times, memory = self._read_label(label, memory)
                label = times.labels[-1]
        cells, memory = self._cells(entry.values, memory)
        return [(cells, label or None)], memory

    def _with_absent_rows(
        self, values: list[Any], label: str, memory: Memory
    ) -> tuple[list[tuple[Cells, str | None]], Memory]:
        times, absent, memory = self._place(label, memory)
        if not self._rows and len(times.labels) > 1 and times.values[0] == times.values[1]:
            again = f"the first new row has the time of the last one that was saved, {times.labels[0]}"
            self._warn(
                "again", f"{again}; it counts as another reading, so it must not be that row sent again"
            )
        self._rows += 1
        if not self.timed:
            self._review_gaps(times, len(absent))
        values, now = list(values), float(times.values[-1])
        for k in self.timed:
            if times.dates:
                values[k] = memory.label
            elif values[k] is None or isinstance(values[k], str):
                values[k] = Ready(now)
        cells, memory = self._cells(values, memory)
        found: list[tuple[Cells, str | None]] = []
        for gap, time in absent:
            blank: list[Ready | None] = [None] * len(values)
            for k in self.timed:  # An absent row has a time too.
                blank[k] = Ready(cells[k] - (now - time) / DAY if times.dates else time)
            found.append((self._cells(blank, memory)[0], gap))
        return [*found, (cells, times.labels[-1])], memory

    def _review_gaps(self, times: Times, count: int) -> None:
        """Warn as a batch would of the rows so far, the last of which comes after `count` absent ones."""
        self._gaps += count
        if times.dates and not self._calendar and len(self._dates) < _WATCHED_DAYS:
            if (day := times.dates.moments[-1].date()) not in self._dates:
                self._dates.append(day)
            if self._gaps and are_business_days(self._dates):
                self._warn("weekends", f"so far {WEEKENDS}")
        if count and is_mostly_gaps(self._rows, self._gaps):
            last, label = times.labels
            many = f"{self._gaps:,} of {self._rows + self._gaps:,} steps had no row and are taken as gaps"
            self._warn("gaps", f"{many}; the latest run of them is between {last} and {label}")

    def _cells(self, values: list[Any], memory: Memory) -> tuple[Cells, Memory]:
        cells: list[Known] = []
        for column, markers, value in zip(self.columns, self._markers, values, strict=True):
            if isinstance(value, float) and not (column.is_vector or column.names or math.isinf(value)):
                cells.append(math.nan if value in markers else float(value))
            elif isinstance(value, str | datetime.date | np.datetime64) and not column.names:
                days, memory = _days(column, as_text(value), memory)
                ahead = dict(memory.notes).get(_AHEAD, 0.0) if len(cells) in self.timed else 0.0
                cells.append(days + ahead / DAY)
            elif isinstance(value, Ready):
                cells.append(value.cell)
            else:
                cells.append(_cell(column, value, self._names[column.names] if column.names else None))
        return tuple(cells), memory

    def _read_label(self, text: str, memory: Memory) -> tuple[Times, Memory]:
        """The times of the last label, if there is one, and of this one."""
        texts = [memory.label, text] if memory.label else [text]
        times, memory = _read(texts, memory, self._kind(text, memory))
        return times, memory._replace(label=times.labels[-1] if text.isdecimal() else text)

    def _kind(self, text: str, memory: Memory) -> Kind | None:
        """What the labels are known to be, when `text` comes."""
        last, step = memory.label, memory.step
        if last and last.isdecimal():
            return "number"
        if self._kind_in_file:
            return self._kind_in_file
        if last and ":" in last and step and not step.months and step.size % DAY:
            return "time"
        # A model that reads the labels cannot be given years and then days, so to it 2010-11 is a month.
        in_days = any(self.columns[k].name in dict(memory.notes) for k in self.timed)
        starts_in_days = self.timed and not last and _MONTH.fullmatch(text)
        return "date" if in_days or starts_in_days or (step and step.months) else None

    def _place(self, text: str, memory: Memory) -> tuple[Times, list[tuple[str, float]], Memory]:
        """As `_read_label`, with the label and the time of each row that is absent between the two."""
        try:
            times, memory = self._read_label(text, memory)
        except FFGError:
            if self.timed or not (counting := _as_counter(text, memory)):
                raise
            self._warn("counter", f"the labels were read as dates, but from {text} on they are numbers")
            times, memory = self._read_label(text, counting)
        if self._calendar:
            try:
                check_days(times, self._calendar)
            except DateError as error:
                raise FFGError(error.cause, hint=error.hint) from None
        if len(times.labels) == 1:
            return times, [], memory
        times, memory = self._unwind(times, memory)
        (last, label), (then, now), step = times.labels, times.values.tolist(), memory.step
        if now == then and self._may_share:  # Such rows follow no calendar.
            return times, [], memory.noting(_SHARED, True)._replace(step=Interval(0.0))
        if now <= then:
            why = f"the label {label} does not come after {last}"
            if now < then:
                raise FFGError(f"{why}, so the row is late", hint=late.REMEDY)
            raise FFGError(why, hint="a stream takes its rows in order, each label once")
        if step is None:
            memory = memory._replace(step=(step := Calendar(times, name=self._calendar).step))
        if not step.size or step == (now - then, 0):
            return times, [], memory
        calendar = Calendar(times, step, self._calendar)
        if not calendar.regular:
            self._warn("uneven", f"the step from {last} to {label} is uneven, but is taken as one step")
        elif not self.timed and calendar.off_step():
            self._warn("near", near_step(last, label))
        if (count := calendar.size - 1) > MOST_ABSENT:
            hint = "correct the label, or send empty rows for those between"
            raise FFGError(too_far(last, label, count), hint=hint)
        return times, [(calendar.label(slot), calendar.value(slot)) for slot in range(1, count)], memory

    def _unwind(self, shown: Times, memory: Memory) -> tuple[Times, Memory]:
        """Allow for a jump of the clock between the last label and this one."""
        step, move = memory.step.size if memory.step else 0.0, shown.values[1] - shown.values[0]
        if not shown.dates or move == step > 0:
            return shown, memory
        notes = dict(memory.notes)
        ahead, hour = notes.get(_AHEAD, 0.0), notes.get(_WENT_BACK)
        hour = hour and datetime.datetime.fromisoformat(hour)
        clock = Clock(step, ahead, hour, hour or self._repeated_hour, _SHARED in notes)
        times, jumps = unwind(shown, [np.arange(2)], clock)
        if jumps and (passed := times.values[1] - times.values[0]) > 0:
            self._warn(jumps[0].kind, jumps[0].warning(times))
            memory = memory.noting(_AHEAD, ahead + round(passed - move))
            if jumps[0].kind == "back":
                memory = memory.noting(_WENT_BACK, start_of_hour(shown.dates.moments[1]).isoformat())
        return times, memory

    def _learn_calendar(self, data: Declaration, bindings: Bindings) -> None:
        """Take the step of the model's own data file. Without one, the first two rows will give it."""
        try:
            axis = bindings.rows(data.name)[0].stated
        except FFGError:
            # A model that reads the times can allow for uneven steps, so no calendar is guessed for it.
            if self.timed and not self._calendar:
                self.start = self.start._replace(step=Interval(0.0))
            return
        if axis and axis.calendar and len(axis.labels) > 1:
            self.start, dates = self.start._replace(step=axis.calendar.step), axis.calendar.times.dates
            self._repeated_hour = axis.repeated_hour
            if not np.diff(axis.calendar.times.values).all():
                self.start = self.start.noting(_SHARED, True)
            self._kind_in_file = "number" if not dates else "time" if dates.unit == "time" else "date"


def _read(texts: list[str], memory: Memory, kind: Kind | None) -> tuple[Times, Memory]:
    """The one reading of some cells of a column. The last is new, and may settle the order of its dates."""
    try:
        (order, times), *others = read_labels(texts, memory.order, kind).items()
    except DateError as error:
        raise FFGError(error.cause, hint=error.hint) from None
    if others:
        hint = f'add `dates "{order}"` or `dates "{others[0][0]}"` to the data statement'
        raise FFGError(f"{quote(texts[-1])} can be read as two different dates", hint=hint)
    if not memory.order and times.dates and shows_order(texts[-1], times.dates.moments[-1]):
        memory = memory._replace(order=order)
    return times, memory


def _as_counter(text: str, memory: Memory) -> Memory | None:
    """The memory of a counter that has passed for dates so far, if `text` counts on, as 190013 does."""
    last, step = (memory.label or "").replace("-", ""), memory.step
    stride = step.months or step.size / DAY if step else 1
    if len(text) == len(last) in (6, 8) and (text + last).isdecimal() and int(text) - int(last) == stride > 0:
        return memory._replace(label=last, step=Interval(float(stride)))
    return None


def _days(column: Declaration, text: str, memory: Memory) -> tuple[float, Memory]:
    """A date as the days since the first one in its column."""
    if text in ("", "nan", "<NA>") or is_marker(text, column.markers):
        return math.nan, memory
    if not is_date(text):
        hint = "give a number or a date, with None or NaN for a missing value"
        raise FFGError(f"the data {column.name} is text ({quote(text)}), not a number", hint=hint)
    origin = dict(memory.notes).get(column.name, text)
    times, memory = _read([origin, text], memory, "date")
    return float(times.values[1] - times.values[0]) / DAY, memory.noting(column.name, origin)


def _cell(column: Declaration, value: Any, names: Mapping[str, int] | None) -> Known:
    if names is not None and value is not None:
        listed = column.is_vector and isinstance(value, list | tuple | np.ndarray)
        numbers = [_numbered(column, part, names) for part in (value if listed else [value])]
        value = numbers if listed else numbers[0]
    array = from_python(value, column.name)
    if column.is_open:  # Only the model can tell how long the list should be.
        if array.ndim != 1 and not np.isnan(array).all():
            message = f"'{column.name}' needs a list of values in each row, one for each column of its range"
            raise FFGError(message, hint="give a list, with None or NaN for a part that is missing")
    elif column.is_vector and not array.ndim and np.isnan(array):
        array = np.full(len(column.headers), np.nan)
    elif column.is_vector and array.shape != (len(column.headers),):
        message = f"'{column.name}' needs {len(column.headers)} values in each row, not {array.size}"
        raise FFGError(message, hint="give a list, with None or NaN for a part that is missing")
    if column.markers and names is None:  # The number that a name was given is never a marker.
        array[np.isin(array, marker_values(column.markers))] = np.nan
    return array if array.ndim else float(array)


def _numbered(column: Declaration, value: object, names: Mapping[str, int]) -> float:
    if not (name := read_name(as_text(value), column.markers)):
        return math.nan
    if name not in names:
        guess = nearest(name, names)
        hint = f"did you mean {quote(guess)}?" if guess else "add a row with that name to the file"
        raise FFGError(f"{quote(name)} is not among the names of '{column.name}' in its data file", hint=hint)
    return float(names[name])
