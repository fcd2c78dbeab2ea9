"""Finding the values of data statements, in files or among the caller's arrays."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ffgc.data.arrays import from_python
from ffgc.data.table import Table, parse_table, read_table
from ffgc.errors import FFGError, nearest
from ffgc.language import syntax
from ffgc.language.factors import Array, Known
from ffgc.language.scope import Origin
from ffgc.language.syntax import InlineData, Statement, TableData

# A file for every column, a DataFrame, or a mapping from names to values or to files.
DataSource = Any


@dataclass(frozen=True)
class Carried:
    """A data source with the contents of every file that will be read, so that no disk is needed."""

    data: DataSource
    contents: Mapping[Path, bytes]


class Bindings:
    def __init__(self, program: tuple[Statement, ...], data: DataSource, folder: Path) -> None:
        declarations = [s for s in syntax.statements(program) if isinstance(s, InlineData | TableData)]
        self._columns = [s for s in declarations if isinstance(s, TableData)]
        self.source, self.folder = data, folder
        self._contents = data.contents if isinstance(data, Carried) else None
        data = data.data if isinstance(data, Carried) else data
        self._tables: dict[Path, Table] = {}
        self._file = Path(data) if isinstance(data, str | os.PathLike) else None
        self._given: dict[str, Any] = {}
        self.warnings: list[str] = []
        self.files: dict[str, str | None] = {}  # Of each name read so far; None for the caller's arrays.
        if self._file and not self._columns:
            raise FFGError(
                f"the model reads no column, so {data} would be ignored", hint="declare one: data y[T]"
            )
        if data is None or self._file:
            return
        if not hasattr(data, "keys"):
            raise FFGError(f"data cannot be a {type(data).__name__}", hint='write data={"y": values}')
        self._given = {str(key): data[key] for key in data}
        names = {s.name for s in declarations} | {c for s in self._columns for c in _headers(s)}
        for name in sorted(self._given.keys() - names) if isinstance(data, Mapping) else ():
            guess = nearest(name, names)
            hint = f"did you mean '{guess}'?" if guess else f"declare it: data {name}[T]"
            raise FFGError(f"the model declares no data named '{name}'", hint=hint)

    def inline(self, statement: InlineData) -> Known | None:
        """The caller's value in place of the one written in the model, if there is one."""
        if statement.name not in self._given:
            return None
        self.files[statement.name] = None
        value = from_python(self._given[statement.name], statement.name)
        return value if value.ndim else float(value)

    def column(self, statement: TableData) -> tuple[Array, Origin | None]:
        self.files[statement.name] = None
        values, origin = self._find(statement)
        if not values.ndim or not values.size:
            problem = "has no rows" if values.ndim else "is a single number"
            raise FFGError(f"the data '{statement.name}' {problem}", hint="give it one value for each row")
        if statement.columns and values.shape[1:] != (len(statement.columns),):
            message = (
                f"'{statement.name}' needs {len(statement.columns)} columns, but has shape {values.shape}"
            )
            raise FFGError(message, hint="give it one row for each step")
        markers = [marker for marker in statement.markers if isinstance(marker, float)]
        return np.where(np.isin(values, markers), np.nan, values), origin

    def _find(self, statement: TableData) -> tuple[Array, Origin | None]:
        name, headers = statement.name, _headers(statement)
        given = self._given.get(name)
        if isinstance(given, str | os.PathLike):
            return self._read(Path(given), statement)
        if all(header in self._given for header in headers):
            columns = [from_python(self._given[header], header) for header in headers]
            if len({column.shape for column in columns}) > 1:
                raise FFGError(f"the columns of '{name}' differ in length", hint="mark gaps with NaN")
            return (np.stack(columns, axis=-1) if statement.columns else columns[0]), None
        if given is not None:
            return from_python(given, name), None
        if self._file:
            return self._read(self._file, statement)
        if statement.file is not None:
            return self._read(self.folder / statement.file, statement)
        hint = f'add from "file.csv", pass --data FILE, or in Python data={{"{name}": values}}'
        raise FFGError(f"no values were given for '{name}'", hint=hint)

    def _read(self, path: Path, statement: TableData) -> tuple[Array, Origin]:
        self.files[statement.name] = str(path)
        if path not in self._tables:
            alike = [s for s in self._columns if self._file or s.file == statement.file]
            wanted = [header for s in alike for header in _headers(s)]
            if self._contents is None:
                self._tables[path] = read_table(path, wanted)
            else:
                self._tables[path] = parse_table(self._contents[path], str(path), wanted)
        columns = [self._tables[path].column(header, statement.markers) for header in _headers(statement)]
        self.warnings += [warning for column in columns for warning in column.warnings]
        values = np.stack([column.values for column in columns], axis=1)
        return (values if statement.columns else values[:, 0]), Origin(columns[0].file, columns[0].rows)


def _headers(statement: TableData) -> tuple[str, ...]:
    return statement.columns or (statement.name if statement.column is None else statement.column,)
