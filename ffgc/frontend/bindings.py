"""The values of data statements, and the labels that come with them."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np

from ffgc.arrays import Array
from ffgc.data.arrays import from_python
from ffgc.data.axis import Axis
from ffgc.data.dates import is_clock, is_date
from ffgc.data.grid import quote
from ffgc.data.header import fold
from ffgc.data.keys import Key, read_times
from ffgc.data.selection import read_names
from ffgc.data.times import DAY
from ffgc.errors import FFGError, printable
from ffgc.frontend import syntax
from ffgc.frontend.arranging import TIME, Rows, arrange, blamed_on
from ffgc.frontend.labels import Labelled, attach_labels
from ffgc.frontend.scope import Origin
from ffgc.frontend.sources import Carried, DataSource, Sources
from ffgc.frontend.syntax import InlineData, Number, Reference, Statement, TableData
from ffgc.ir.factors import Known, Unrolled

__all__ = ["Bindings", "Carried", "DataSource", "holds_dates"]


class Bindings:
    """Each table and column is read once, however often the model is unrolled."""

    def __init__(self, program: tuple[Statement, ...], data: DataSource, folder: Path) -> None:
        written = list(syntax.statements(program))
        self._statements = [s for s in written if isinstance(s, TableData)]
        inline = {s.name for s in written if isinstance(s, InlineData)}
        self._sources = Sources(self._statements, inline, data, folder)
        self.source, self.folder = data, folder
        self.warnings = list(self._sources.warnings)
        self.files: dict[str, str | None] = {}  # Of each name read so far; None for the caller's arrays.
        self._rows: dict[TableData, tuple[Rows, list[int]]] = {}
        self._read: dict[TableData, tuple[Array, Origin | None]] = {}
        self._names: dict[str, dict[str, int]] = {}  # The numbering of each `names J`.

    def inline(self, statement: InlineData) -> Known | None:
        """The caller's value in place of the one written in the model, if there is one."""
        if statement.name not in self._sources.given:
            return None
        self.files[statement.name] = None
        value = from_python(self._sources.given[statement.name], statement.name)
        return value if value.ndim else float(value)

    def column(self, statement: TableData) -> tuple[Array, Origin | None]:
        """The values, and where they stand in a file. A gap that `by` put in has the row 0."""
        if statement not in self._read:
            with blamed_on(statement):
                self._read[statement] = self._column(statement)
        return self._read[statement]

    def name_count(self, name: str) -> int:
        """How many different names there are in all the columns that say `names NAME`."""
        for statement in self._statements:
            if statement.names and statement.names.name == name:
                self.column(statement)
        return len(self._names[name])

    def axis(self, statement: TableData) -> Axis | None:
        """What labels the rows of a statement."""
        return self.rows(statement)[0].axis

    def rows(self, statement: TableData) -> tuple[Rows, list[int]]:
        """The rows and columns of its table that a statement reads."""
        self.column(statement)
        return self._rows[statement]

    def names(self) -> dict[str, dict[str, int]]:
        """For each `names J` read so far, the number of each name."""
        return self._names

    def finish(self, model: Unrolled, program: tuple[Statement, ...]) -> None:
        """Label the model's rows and variables, and warn of chains whose rows are not their steps."""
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
                count = statement.names.name
                axis = Axis(rows.table.header[columns[0]], list(self._names[count]))
                labelled.names[statement.name] = labelled.counts.setdefault(count, axis)
                counts[count] = float(len(axis.labels))
            if isinstance(statement.length, Reference):
                counts[statement.length.name] = float(len(values))
        if labelled.rows or labelled.names:
            self._compare_labels()
            self._warn(attach_labels(model, program, labelled, counts))

    def _warn(self, warnings: list[str]) -> None:
        self.warnings += [text for text in map(printable, warnings) if text not in self.warnings]

    def group(self, statement: TableData) -> list[TableData]:
        """The statements that keep their rows together with this one, itself among them."""

        def kind(s: TableData) -> Hashable:
            return self._sources.path(s), _length(s), s.row is None

        return [s for s in self._statements if kind(s) == kind(statement)]

    def _column(self, statement: TableData) -> tuple[Array, Origin | None]:
        warnings: list[str] = []
        if statement not in self._rows:
            self._rows |= arrange(self.group(statement), self._sources, warnings)
        rows, columns = self._rows[statement]
        table, name = rows.table, statement.name
        path = self._sources.path(statement)
        self.files[name] = str(path) if path else None
        if statement.names:
            parts = self._number_names(statement, self._names.setdefault(statement.names.name, {}), warnings)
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
        self, statement: TableData, numbers: dict[str, int], warnings: list[str]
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
        firsts: dict[Hashable, tuple[TableData, Axis]] = {}
        for statement in sorted(self._read, key=lambda s: not self._rows[s][0].stated):
            rows, name = self._rows[statement][0], statement.name
            labels = rows.axis.labels if rows.axis else []
            if rows.axis and labels:
                firsts.setdefault(_length(statement), (statement, rows.axis))
            first, axis = firsts.get(_length(statement), (statement, None))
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


def _length(statement: TableData) -> Hashable:
    match statement.length:
        case Reference(name=name, indices=()):
            return name
        case Number(value=value):
            return value
    return statement


def holds_dates(rows: Rows, column: int) -> bool:
    if column == TIME:
        return bool(rows.stated and rows.stated.calendar and rows.stated.calendar.times.dates)
    top = rows.table.top(column)
    return bool(top) and all(map(is_date, top)) and not is_clock(top[0])


def _values(statement: TableData, rows: Rows, column: int, warnings: list[str]) -> Array:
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
