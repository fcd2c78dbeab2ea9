"""Binding each `data` statement to its values and their labels.

`arrange` chooses and orders the rows of the statements that share a table and a length. `Bindings` reads the
values in those rows.
"""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.data.declaration import Declaration
from ffgc.data.sources import DataSource, Sources
from ffgc.data.tables.arrays import from_python
from ffgc.data.tables.cells import fold, is_marker, is_number
from ffgc.data.tables.dates import CALENDARS, ORDERS, is_clock, is_date
from ffgc.data.tables.frames import ArrayFrame
from ffgc.data.tables.grid import quote
from ffgc.data.tables.table import Conditions, Table, along_row, read_names, rows_where
from ffgc.data.time.axis import Axis, Key, guess_axis, key_columns, put_in_order, read_times
from ffgc.data.time.calendar import DAY
from ffgc.errors import FFGError, Span, printable

TIME = -1
"""In place of a column: the time that `by` gives each row, which may be spread over several."""
_ONE_LENGTH = "give one of them another length name"


@dataclass(eq=False)
class Selection:
    """The rows of a table that a statement reads."""

    table: Table
    rows: Sequence[int]
    order: str | None
    """The order of day, month and year, if the model states it."""
    stated: Axis | None = None
    """The axis that `by` or `row` asked for."""
    slots: Ints | None = None
    """The index in the model of each row, if they are put in order."""
    key: Key | None = None

    @cached_property
    def axis(self) -> Axis | None:
        if self.stated or not self.table.grid.has_header:
            return self.stated
        return guess_axis(self.table, self.rows, self.order)

    def is_key(self, name: str, by: str | None) -> bool:
        """Whether the column `name` is the one that orders the rows."""
        if self.key is None or by is None:
            return False
        return self.key.columns == [self.table.find(name)] if self.table.has(name) else fold(name) == fold(by)

    def arrange(self, values: Array, gap: float = np.nan) -> Array:
        """The values of these rows, each at its index in the model."""
        if self.slots is None or self.stated is None:
            return values
        arranged = np.full((len(self.stated.labels), *values.shape[1:]), gap)
        arranged[self.slots] = values
        return arranged


@contextlib.contextmanager
def blamed_on(span: Span) -> Iterator[None]:
    """Point an error that has no place of its own at this one."""
    try:
        yield
    except FFGError as error:
        raise FFGError(error.message, error.span or span, error.hint) from None


def arrange(
    group: Sequence[Declaration], sources: Sources, warnings: list[str]
) -> dict[Declaration, tuple[Selection, list[int]]]:
    """The rows and columns of each statement. A clause on one of them holds for all."""
    by, order = _shared(group, "by"), _shared(group, "dates")
    calendar = named_calendar(group)
    distinct: dict[tuple[Table, str | None, Conditions], Selection] = {}
    found = {}
    for statement in group:
        with blamed_on(statement.span):
            if statement.dates is not None and fold(statement.dates) not in ORDERS:
                hint = "write " + " or ".join(f'dates "{order}"' for order in ORDERS)
                raise FFGError(f"{quote(statement.dates)} is not an order of day and month", hint=hint)
            table, names = sources.table(statement)
            conditions, bare = _conditions(statement, group), sources.is_bare(table)
            if bare and not any(table.has(column) for column, _ in conditions):
                conditions = ()
            choice = (table, None if bare else statement.row, conditions)
            if choice not in distinct:
                distinct[choice] = _choose(*choice, by, order and fold(order), bare)
            rows = distinct[choice]
            if choice[1] is not None:  # `row` made a table of two columns: the header, and the values.
                columns = [1]
            else:
                time = None if statement.names else by
                columns = [TIME if rows.is_key(n, time) else table.find(n) for n in names]
            found[statement] = rows, columns
    if keyed := [(rows, rows.key) for rows in distinct.values() if rows.key]:
        with blamed_on(next((s for s in group if s.by), group[0]).span):
            timed = any(TIME in columns for _, columns in found.values())
            keys = [key for _, key in keyed]
            axis, keys, places = put_in_order(keys, keyed[0][0].order, calendar, timed, warnings)
        for (rows, _), key, slots in zip(keyed, keys, places, strict=True):
            rows.rows, rows.stated, rows.slots = key.rows, axis, slots
    return found


def named_calendar(group: Sequence[Declaration]) -> str | None:
    """The one of `CALENDARS` that these statements name, if they name any."""
    if (name := _shared(group, "calendar")) is None:
        return None
    span = next(statement.span for statement in group if statement.calendar is not None)
    if fold(name) not in CALENDARS:
        hint = "write " + " or ".join(f'calendar "{known}"' for known in CALENDARS)
        raise FFGError(f"there is no calendar named {quote(name)}", span, hint)
    if all(statement.by is None and statement.row is None for statement in group):
        raise FFGError("a calendar needs the date of each row", span, 'name their column, as in `by "date"`')
    return fold(name)


def _choose(
    table: Table, row: str | None, conditions: Conditions, by: str | None, order: str | None, bare: bool
) -> Selection:
    if not bare:
        table.check_rows()
    chosen = Selection(table, rows_where(table, conditions), order)
    if row is not None:
        table = along_row(table, chosen.rows, row)
        chosen = Selection(table, range(len(table)), order)
        heads, table.header[0] = table.texts(0, chosen.rows), by or ""
        if all(is_number(head) or is_date(head) for head in heads):
            chosen.key = Key(table, [0], chosen.rows)
        else:
            chosen.stated = Axis(by or "", heads)
    elif by is not None and len(table):
        columns = key_columns(table, by) or (None if bare else [table.find(by)])
        chosen.key = Key(table, columns, chosen.rows) if columns else None
    return chosen


def _shared(group: Sequence[Declaration], clause: str) -> str | None:
    """The value of a clause, on which all the statements that write it must agree."""
    written = [(s, value) for s in group if (value := getattr(s, clause)) is not None]
    for statement, value in written:
        if fold(value) != fold(written[0][1]):
            first = written[0][0]
            message = (
                f"'{statement.name}' has `{clause} {quote(value)}`, but shares its rows with '{first.name}' "
                f"(line {first.span.line}), which has `{clause} {quote(written[0][1])}`"
            )
            raise FFGError(message, statement.span, f"use the same for both, or {_ONE_LENGTH}")
    return written[0][1] if written else None


def _conditions(statement: Declaration, group: Sequence[Declaration]) -> Conditions:
    """Its own `where`, and that of the others on any column of which it says nothing."""
    own = {fold(column) for column, _ in statement.where}
    borrowed: dict[str, tuple[str, str | float]] = {}
    for column, value in (pair for other in group for pair in other.where if fold(pair[0]) not in own):
        if borrowed.setdefault(fold(column), (column, value))[1] != value:
            message = f"'{statement.name}' shares its length with data that differ in {quote(column)}"
            raise FFGError(message, hint="give it a `where` of its own")
    return (*statement.where, *borrowed.values())


@dataclass(frozen=True)
class Origin:
    """Where in a file each value of a data column was read."""

    file: str
    rows: Sequence[int]


@dataclass
class Labelled:
    """The axes that can label a model's answers."""

    rows: dict[str, Axis] = field(default_factory=dict)  # What labels the rows of each data.
    names: dict[str, Axis] = field(default_factory=dict)  # What the values of each data stand for.
    counts: dict[str, Axis] = field(default_factory=dict)  # The same axes, by the J of `names J`.
    timed: set[Axis] = field(default_factory=set)  # Those whose times the model reads as data.


class Bindings:
    """Each table and column is read once, however often the model is elaborated."""

    def __init__(self, declarations: Sequence[Declaration], data: DataSource, folder: Path) -> None:
        self.declarations: dict[str, Declaration] = {}
        self._tables: dict[str, Declaration] = {}
        for declared in declarations:  # The front end refuses a name's second declaration on reaching it.
            self.declarations.setdefault(declared.name, declared)
            if not declared.inline:
                self._tables.setdefault(declared.name, declared)
        self._statements = list(self._tables.values())
        self._sources = Sources(self._statements, {d.name for d in declarations if d.inline}, data, folder)
        self.source, self.folder = data, folder
        self.warnings = list(self._sources.warnings)
        self.files: dict[str, str | None] = {}  # Of each name read so far; None for the caller's arrays.
        self._rows: dict[Declaration, tuple[Selection, list[int]]] = {}
        self._read: dict[Declaration, tuple[Array, Origin | None]] = {}
        self._names: dict[str, dict[str, int]] = {}  # The numbering of each `names J`.
        # The data whose file had to store a vector as a row or a column, so that either may be meant.
        self.unoriented: set[str] = set()

    def streamed(self, name: str) -> tuple[Declaration, str]:
        """A statement with the columns that its ranges cover, and the name of the table that showed them.

        A stream needs no data file, so they stay open if there is none.
        """
        statement = self._tables.get(name, self.declarations[name])
        if not statement.ranges:
            return statement, ""
        try:
            found = self._sources.resolved(statement)
        except FFGError:
            found = self._sources.as_in_own_file(statement)
        self._warn(self._sources.warnings)
        return found

    def matrices(self) -> set[str]:
        """The data that files of arrays give beside the recording. They are as fixed as constants."""
        return {name for name, statement in self._tables.items() if self._sources.is_matrix(statement)}

    def reads_array(self, name: str) -> bool:
        """Whether these data come from a file that has no header."""
        return self._sources.reads_array(self._tables[name])

    def is_overridden(self, name: str) -> bool:
        """Whether these data come from the caller."""
        return name not in self._tables or self._sources.is_overridden(self._tables[name])

    def inline(self, name: str) -> Array | float | None:
        """The caller's value in place of the one written in the model, if there is one."""
        if name not in self._sources.given:
            return None
        self.files[name] = None
        value = from_python(self._sources.given[name], name)
        return value if value.ndim else float(value)

    def column(self, name: str) -> tuple[Array, Origin | None]:
        """The values, and where they stand in a file. A gap that `by` put in has the row 0."""
        statement = self._tables[name]
        if statement not in self._read:
            with blamed_on(statement.span):
                self._read[statement] = self._column(statement)
        return self._read[statement]

    def name_count(self, count_name: str) -> int:
        """How many different names there are in all the columns that say `names COUNT_NAME`."""
        for statement in self._statements:
            if statement.names == count_name:
                self.column(statement.name)
        return len(self._names[count_name])

    def rows(self, name: str) -> tuple[Selection, list[int]]:
        """The rows and columns of its table that some data are read from."""
        self.column(name)
        return self._rows[self._tables[name]]

    def names(self) -> dict[str, dict[str, int]]:
        """For each `names J` read so far, the number of each name."""
        return self._names

    def labelled(self) -> tuple[Labelled, dict[str, float]]:
        """What labels the data read so far, and the counts: each T of `data y[T]` and J of `names J`."""
        labelled, counts = Labelled(), {}
        for statement, (values, _) in self._read.items():
            rows, columns = self._rows[statement]
            if rows.axis:
                labelled.rows[statement.name] = rows.axis
                header, own = rows.table.header, rows.axis.header
                if any(c == TIME or holds_dates(rows, c) or header[c] == own for c in columns):
                    labelled.timed.add(rows.axis)
            if statement.names:
                count = statement.names
                axis = Axis(rows.table.header[columns[0]], list(self._names[count]))
                labelled.names[statement.name] = labelled.counts.setdefault(count, axis)
                counts[count] = float(len(axis.labels))
            if statement.length_name:
                counts[statement.length_name] = float(len(values))
        if labelled.rows or labelled.names:
            self._compare_labels()
        return labelled, counts

    def _warn(self, warnings: list[str]) -> None:
        self.warnings += [text for text in map(printable, warnings) if text not in self.warnings]

    def group(self, statement: Declaration) -> list[Declaration]:
        """The statements that keep their rows together with this one, itself among them."""

        def kind(s: Declaration) -> Hashable:
            return self._sources.path(s), s.length, s.row is None

        own = kind(self._tables[statement.name])
        return [s for s in self._statements if kind(s) == own]

    def _column(self, statement: Declaration) -> tuple[Array, Origin | None]:
        warnings: list[str] = []
        if statement not in self._rows:
            self._rows |= arrange(self.group(statement), self._sources, warnings)
        rows, columns = self._rows[statement]
        table, name = rows.table, statement.name
        path, headers = self._sources.path(statement), self._sources.resolved(statement)[0].columns
        self.declarations[name] = replace(self.declarations[name], columns=headers)
        self.files[name] = str(path) if path else None
        if statement.names and not table.grid.has_header and len(columns) > 1:
            hint = "use a file with one number for each row"
            raise FFGError(f"{table.file} is a matrix, so it cannot name the rows", hint=hint)
        if statement.names:
            parts = self._number_names(statement, self._names.setdefault(statement.names, {}), warnings)
        else:
            parts = [_values(statement, rows, column, warnings) for column in columns]
        self._warn(self._sources.warnings + table.grid.warnings + warnings)
        if len({part.shape for part in parts}) > 1:
            raise FFGError(f"the columns of '{name}' differ in length", hint="mark gaps with NaN")
        whole = len(parts) == 1 and (parts[0].ndim > 1 or len(headers) != 1)
        values = parts[0] if whole else np.stack(parts, axis=-1)
        if not table.grid.has_header:
            values = self._sources.as_meant(statement, np.stack(parts, axis=-1))
        if not table.grid.has_header or (isinstance(table, ArrayFrame) and table.source.is_matlab):
            self.unoriented.add(name)
        if not values.ndim or not values.size:
            problem = "has no rows" if values.ndim else "is a single number"
            raise FFGError(f"the data '{name}' {problem}", hint="give it one value for each row")
        if headers and values.shape[1:] != (len(headers),):
            message = f"'{name}' needs {len(headers)} columns, but has shape {values.shape}"
            raise FFGError(message, hint="give it one row for each step")
        if path is None:
            return values, None
        lines = table.grid.lines
        if rows.slots is not None or len(rows.rows) < len(table):
            lines = rows.arrange(np.asarray(lines, dtype=float)[list(rows.rows)], 0).astype(int).tolist()
        return values, Origin(table.file, lines if len(lines) > 1 else list(lines) * len(values))

    def _number_names(
        self, statement: Declaration, numbers: dict[str, int], warnings: list[str]
    ) -> list[Array]:
        rows, columns = self._rows[statement]
        cells = [read_names(rows.table, column, rows.rows, statement.markers, warnings) for column in columns]
        spellings = {fold(name): name for name in numbers}
        for position in range(len(rows.rows)) if rows.slots is None else rows.slots.argsort():
            for column, names in zip(columns, cells, strict=True):
                if (name := names[position]) and name not in numbers:
                    numbers[name] = len(numbers)
                    if (other := spellings.setdefault(fold(name), name)) != name and len(name) > 1:
                        place = rows.table.place(rows.rows[position], column)
                        warnings.append(f"{place}: {quote(name)} and {quote(other)} count as two names")
        if not any(map(any, cells)):
            raise FFGError(f"the data '{statement.name}' holds no names", hint="fill in its column")
        return [
            rows.arrange(np.array([numbers.get(name, np.nan) for name in names], float)) for names in cells
        ]

    def _compare_labels(self) -> None:
        """Data of one length are used side by side, so their labels should be the same."""
        firsts: dict[Hashable, tuple[Declaration, Axis]] = {}
        for statement in sorted(self._read, key=lambda s: not self._rows[s][0].stated):
            rows, name = self._rows[statement][0], statement.name
            labels = rows.axis.labels if rows.axis else []
            if rows.axis and labels:
                firsts.setdefault(statement.length, (statement, rows.axis))
            first, axis = firsts.get(statement.length, (statement, None))
            if axis is None or axis is rows.axis:
                continue
            pairs = enumerate(zip(labels, axis.labels, strict=False))
            clashes = ((k, a, b) for k, (a, b) in pairs if not (a.startswith(b) or b.startswith(a)))
            slots = self._rows[first][0].slots
            if clash := next(clashes, None):
                message = "{0}[{2}] is for {3}, but {1}[{2}] is for {4}".format(name, first.name, *clash)
                hint = "put both in one table, or give one of them another length name"
                if rows.stated:
                    raise FFGError(message, statement.span, hint)
                self._warn([f"line {statement.span.line}: {message}; {hint}"])
            elif not labels and slots is not None and (np.diff(slots) < 0).any():
                order = f"'{first.name}' is put in the order of {quote(axis.header)}"
                self._warn([f"line {statement.span.line}: {order}, but '{name}' is taken as it comes"])


def holds_dates(rows: Selection, column: int) -> bool:
    if column == TIME:
        return bool(rows.stated and rows.stated.calendar and rows.stated.calendar.times.dates)
    top = rows.table.top(column)
    return bool(top) and all(map(is_date, top)) and not is_clock(top[0])


def _values(statement: Declaration, rows: Selection, column: int, warnings: list[str]) -> Array:
    """One column in the model's order. Dates become days since the first row."""
    if column == TIME and rows.stated and (calendar := rows.stated.calendar):  # Gaps have a time too.
        times = np.full(calendar.size, np.nan)
        times[calendar.slots] = calendar.times.values
        gaps = np.flatnonzero(np.isnan(times))
        times[gaps] = [calendar.value(gap) for gap in gaps.tolist()]
        return times / DAY if calendar.times.dates else times
    if holds_dates(rows, column):
        key, days = Key(rows.table, [column], rows.rows), np.full(len(rows.rows), np.nan)
        if present := [i for i in key.present() if not is_marker(key.cells[i], statement.markers)]:
            days[present] = read_times([key.only(present)], rows.order, warnings).values
        days = rows.arrange(days)
        return (days - days[np.isnan(days).argmin()]) / DAY  # type: ignore[no-any-return]
    values, notes = rows.table.numbers(column, rows.rows, statement.markers)
    warnings += notes
    if rows.table.grid.has_header or (statement.is_series and len(rows.table) > 1):  # Not of a matrix.
        warnings += rows.table.doubts(column, rows.rows, values)
    return rows.arrange(values)
