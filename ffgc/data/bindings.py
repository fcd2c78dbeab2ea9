"""The values of data statements, and the labels that come with them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ffgc.arrays import Array
from ffgc.data.arranging import TIME, Rows, arrange, blamed_on
from ffgc.data.arrays import from_python
from ffgc.data.axis import Axis
from ffgc.data.dates import is_clock, is_date
from ffgc.data.declaration import Declaration
from ffgc.data.grid import quote
from ffgc.data.header import fold
from ffgc.data.keys import Key, read_times
from ffgc.data.selection import read_names
from ffgc.data.sources import Carried, DataSource, Sources
from ffgc.data.times import DAY
from ffgc.errors import FFGError, printable

__all__ = ["Bindings", "Carried", "DataSource", "Labelled", "Origin", "holds_dates"]


@dataclass(frozen=True)
class Origin:
    """Where in a file each value of a data column was read."""

    file: str
    rows: Sequence[int]


@dataclass
class Labelled:
    rows: dict[str, Axis] = field(default_factory=dict)  # What labels the rows of each data.
    names: dict[str, Axis] = field(default_factory=dict)  # What the values of each data stand for.
    counts: dict[str, Axis] = field(default_factory=dict)  # The same axes, by the J of `names J`.
    timed: set[Axis] = field(default_factory=set)  # Those whose times the model reads as data.


class Bindings:
    """Each table and column is read once, however often the model is unrolled."""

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
        self._rows: dict[Declaration, tuple[Rows, list[int]]] = {}
        self._read: dict[Declaration, tuple[Array, Origin | None]] = {}
        self._names: dict[str, dict[str, int]] = {}  # The numbering of each `names J`.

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
            with blamed_on(statement):
                self._read[statement] = self._column(statement)
        return self._read[statement]

    def name_count(self, count_name: str) -> int:
        """How many different names there are in all the columns that say `names COUNT_NAME`."""
        for statement in self._statements:
            if statement.names == count_name:
                self.column(statement.name)
        return len(self._names[count_name])

    def axis(self, name: str) -> Axis | None:
        """What labels the rows of some data."""
        return self.rows(name)[0].axis

    def rows(self, name: str) -> tuple[Rows, list[int]]:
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
                if any(
                    c == TIME or holds_dates(rows, c) or rows.table.header[c] == rows.axis.header
                    for c in columns
                ):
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

        return [s for s in self._statements if kind(s) == kind(statement)]

    def _column(self, statement: Declaration) -> tuple[Array, Origin | None]:
        warnings: list[str] = []
        if statement not in self._rows:
            self._rows |= arrange(self.group(statement), self._sources, warnings)
        rows, columns = self._rows[statement]
        table, name = rows.table, statement.name
        path = self._sources.path(statement)
        self.files[name] = str(path) if path else None
        if statement.names:
            parts = self._number_names(statement, self._names.setdefault(statement.names, {}), warnings)
        else:
            parts = [_values(statement, rows, column, warnings) for column in columns]
        self._warn(table.grid.warnings + warnings)
        if len({part.shape for part in parts}) > 1:
            raise FFGError(f"the columns of '{name}' differ in length", hint="mark gaps with NaN")
        whole = len(parts) == 1 and (parts[0].ndim > 1 or len(statement.columns) != 1)
        values = parts[0] if whole else np.stack(parts, axis=-1)
        if not values.ndim or not values.size:
            problem = "has no rows" if values.ndim else "is a single number"
            raise FFGError(f"the data '{name}' {problem}", hint="give it one value for each row")
        if statement.columns and values.shape[1:] != (len(statement.columns),):
            message = f"'{name}' needs {len(statement.columns)} columns, but has shape {values.shape}"
            raise FFGError(message, hint="give it one row for each step")
        if path is None:
            return values, None
        lines = table.grid.lines
        if rows.slots is not None or len(rows.rows) < len(table):
            lines = rows.arrange(np.asarray(lines, dtype=float)[list(rows.rows)], 0).astype(int).tolist()
        return values, Origin(table.file, lines)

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
            if clash := next(
                ((k, a, b) for k, (a, b) in pairs if not (a.startswith(b) or b.startswith(a))), None
            ):
                message = "{0}[{2}] is for {3}, but {1}[{2}] is for {4}".format(name, first.name, *clash)
                hint = "put both in one table, or give one of them another length name"
                if rows.stated:
                    raise FFGError(message, statement.span, hint)
                self._warn([f"line {statement.span.line}: {message}; {hint}"])
            elif (
                not labels
                and (slots := self._rows[first][0].slots) is not None
                and (np.diff(slots) < 0).any()
            ):
                order = f"'{first.name}' is put in the order of {quote(axis.header)}"
                self._warn([f"line {statement.span.line}: {order}, but '{name}' is taken as it comes"])


def holds_dates(rows: Rows, column: int) -> bool:
    if column == TIME:
        return bool(rows.stated and rows.stated.calendar and rows.stated.calendar.times.dates)
    top = rows.table.top(column)
    return bool(top) and all(map(is_date, top)) and not is_clock(top[0])


def _values(statement: Declaration, rows: Rows, column: int, warnings: list[str]) -> Array:
    """One column in the model's order. Dates become days since the first row."""
    if column == TIME and rows.stated and (calendar := rows.stated.calendar):  # Gaps have a time too.
        times = np.full(calendar.size, np.nan)
        times[calendar.slots] = calendar.times.values
        gaps = np.flatnonzero(np.isnan(times))
        times[gaps] = [calendar.value(gap) for gap in gaps.tolist()]
        return times / DAY if calendar.times.dates else times
    if holds_dates(rows, column):
        key, days = Key(rows.table, [column], rows.rows), np.full(len(rows.rows), np.nan)
        absent = {fold(marker) for marker in statement.markers if isinstance(marker, str)}
        if present := [i for i in key.present() if not (absent and fold(key.cells[i]) in absent)]:
            days[present] = read_times([key.only(present)], rows.order, warnings).values
        days = rows.arrange(days)
        return (days - days[np.isnan(days).argmin()]) / DAY  # type: ignore[no-any-return]
    values, notes = rows.table.numbers(column, rows.rows, statement.markers)
    warnings += notes + rows.table.doubts(column, rows.rows, values)
    return rows.arrange(values)
