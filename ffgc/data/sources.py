"""Which table each data statement reads: a file, or what the caller handed over."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ffgc.data.declaration import Declaration
from ffgc.data.frames import Frame, frame_columns, index_columns, is_series
from ffgc.data.keys import key_columns
from ffgc.data.table import Table, parse_table, read_file
from ffgc.errors import FFGError, nearest

# A file for every column, a DataFrame, a Series, or a mapping from names to values or to files.
DataSource = Any
_FRAME = "the DataFrame"


@dataclass(frozen=True)
class Carried:
    """A data source with the contents of every file that will be read, so that no disk is needed."""

    data: DataSource
    contents: Mapping[Path, bytes]


def _helpers(statement: Declaration) -> list[str]:
    """The columns that order and choose a statement's rows."""
    by = [statement.by, *map(str.strip, statement.by.split("+"))] if statement.by else []
    return [*dict.fromkeys(by), *(column for column, _ in statement.where)]


class Sources:
    def __init__(
        self, statements: Sequence[Declaration], inline: set[str], data: DataSource, folder: Path
    ) -> None:
        self._statements, self._folder = statements, folder
        self._contents = data.contents if isinstance(data, Carried) else None
        data = data.data if isinstance(data, Carried) else data
        self._tables: dict[Path, Table] = {}
        self._file = Path(data) if isinstance(data, str | os.PathLike) else None
        self._frame: Frame | None = None
        self.given: dict[str, Any] = {}
        self.warnings: list[str] = []
        if self._file and not statements:
            raise FFGError(
                f"the model reads no column, so {data} would be ignored", hint="declare one: data y[T]"
            )
        if data is not None and not self._file:
            self._accept(data, inline)

    def _accept(self, data: Any, inline: set[str]) -> None:
        names = inline | {n for s in self._statements for n in (s.name, *s.headers, *_helpers(s))}
        if is_series(data) and not any(name in getattr(data, "index", ()) for name in names):
            data = {self._series_name(data, inline): data}
            columns = list(data.items()) if self._statements else None
            index = index_columns(*data.values())
        else:
            columns, index = frame_columns(data), index_columns(data)
        if columns is not None:
            self._frame, self.given = Frame(_FRAME, columns, index), dict(columns)
            if (
                self._statements
                and not inline & self.given.keys()
                and not any(map(self._in_frame, self._statements))
            ):
                for statement in self._statements:
                    for header in statement.headers if statement.file is None else ():
                        self._frame.find(header)
                wanted = ", ".join(f"'{h}'" for s in self._statements for h in s.headers)
                self.warnings.append(
                    f"the DataFrame has none of the model's columns ({wanted})"
                    ", so the model's own files are read"
                )
            return
        if not hasattr(data, "keys"):
            raise FFGError(f"data cannot be a {type(data).__name__}", hint='write data={"y": values}')
        self.given = {str(key): data[key] for key in list(data.keys())}
        for name in sorted(self.given.keys() - names) if isinstance(data, Mapping) else ():
            guess = nearest(name, names)
            hint = f"did you mean '{guess}'?" if guess else f"declare it: data {name}[T]"
            raise FFGError(f"the model declares no data named '{name}'", hint=hint)

    def _series_name(self, series: Any, inline: set[str]) -> str:
        """A Series stands for the column of its own name, or else for the only one that the model needs."""
        known = Frame(_FRAME, [("" if series.name is None else str(series.name), series)], [])
        index = Frame(_FRAME, [], index_columns(series))
        needed = [h for s in self._statements for h in s.headers if not self._supplies(index, h)] or sorted(
            inline
        )
        fitting = [name for name in (*needed, *(s.name for s in self._statements)) if known.has(name)]
        if not fitting and len(set(needed)) != 1:
            message = f"a Series is one column, but the model reads {len(set(needed))}"
            raise FFGError(message, hint='pass a DataFrame, or name it: data={"y": series}')
        return (fitting or needed)[0]

    def _in_frame(self, statement: Declaration) -> bool:
        if (frame := self._frame) is None:
            return False
        found = all(self._supplies(frame, header) for header in statement.headers)
        return found or statement.row is not None or frame.has(statement.name)

    def _supplies(self, frame: Frame, header: str) -> bool:
        """An index of dates stands in for the column that `by` names."""
        ordering = any(s.by == header for s in self._statements)
        return frame.has(header) or (ordering and key_columns(frame, header) is not None)

    def path(self, statement: Declaration) -> Path | None:
        """The file that a statement reads, if it reads one."""
        given = self.given.get(statement.name)
        if isinstance(given, str | os.PathLike):
            return Path(given)
        if given is not None or self._in_frame(statement) or self.given.keys() >= set(statement.headers):
            return None
        return self._file or (None if statement.file is None else self._folder / statement.file)

    def table(self, statement: Declaration) -> tuple[Table, tuple[str, ...]]:
        """The table, and the names in it of the statement's columns."""
        name, wanted = statement.name, statement.headers
        if path := self.path(statement):
            return self._read(path), wanted
        if self._frame is not None:
            by_name = (
                statement.row is None and not all(map(self._frame.has, wanted)) and self._frame.has(name)
            )
            return self._frame, (name,) if by_name else wanted
        if not self.given.keys() >= set(wanted):
            if self.given.get(name) is None:
                hint = f'add from "file.csv", pass --data FILE, or in Python data={{"{name}": values}}'
                raise FFGError(f"no values were given for '{name}'", hint=hint)
            wanted = (name,)
        first = self.given[wanted[0]]
        if len(wanted) == 1 and (columns := frame_columns(first)):
            frame = Frame(_FRAME, columns, index_columns(first))
            if statement.row is not None or all(map(frame.has, statement.headers)):
                return frame, statement.headers
        helpers = [h for s in self._statements for h in _helpers(s)]
        columns = [(h, self.given[h]) for h in dict.fromkeys([*wanted, *helpers]) if h in self.given]
        return Frame("the data", columns, index_columns(first)), wanted

    def is_bare(self, table: Table) -> bool:
        """Whether the caller gave arrays or a Series, which need not bring the columns that choose rows."""
        return isinstance(table, Frame) and (table.file != _FRAME or len(table.header) == 1)

    def _read(self, path: Path) -> Table:
        if path not in self._tables:
            alike = [s for s in self._statements if self.path(s) == path]
            wanted = [h for s in alike for h in (*s.headers * (s.row is None), *_helpers(s))]
            markers = [marker for s in alike for marker in s.markers]
            words = [str(word) for s in alike for word in (s.row or "", *dict(s.where).values())]
            raw = read_file(path) if self._contents is None else self._contents[path]
            self._tables[path] = parse_table(raw, str(path), wanted, markers, words)
        return self._tables[path]
