"""Finding the table of each `data` statement, in a file or among what the caller handed over.

A model's data are its *recording*, with a row for each observation, and whatever else it needs, such as
matrices. One file or DataFrame from the caller replaces the recording, and leaves the rest in their files.
"""

import contextlib
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ffgc.data import ranges
from ffgc.data.declaration import Declaration, Usage
from ffgc.data.tables.array_files import SUFFIXES, ArrayFile, Stored, array_format, damaged
from ffgc.data.tables.cells import is_text
from ffgc.data.tables.delimited import is_comment
from ffgc.data.tables.frames import ArrayFrame, Frame, frame_columns, index_columns, is_series
from ffgc.data.tables.grid import quote
from ffgc.data.tables.layout import holds_only_numbers, no_header, resembles_data
from ffgc.data.tables.table import Table, parse_headerless, parse_table, read_file
from ffgc.data.time.axis import key_columns
from ffgc.errors import FFGError, nearest

# A file for every column, a DataFrame, a Series, or a mapping from names to values or to files.
DataSource = Any
_FRAME = "the DataFrame"


@dataclass(frozen=True)
class Preloaded:
    """A data source with the contents of every file that will be read, so that no disk is needed."""

    data: DataSource
    contents: Mapping[Path, bytes]


def _helpers(statement: Declaration) -> list[str]:
    """The columns that order and choose a statement's rows."""
    by = [statement.by, *map(str.strip, statement.by.split("+"))] if statement.by else []
    return [*dict.fromkeys(by), *(column for column, _ in statement.where)]


class Sources:
    """The table of each statement. What the caller hands over comes before the file that the model names."""

    def __init__(
        self,
        statements: Sequence[Declaration],
        inline: set[str],
        data: DataSource,
        folder: Path,
        read: Callable[[Path], bytes] = read_file,
    ) -> None:
        self._statements, self._folder = statements, folder
        self._read_file, self._has_disk = read, not isinstance(data, Preloaded)
        self.contents: dict[Path, bytes] = (
            {} if self._has_disk else dict(data.contents)
        )  # Of the files so far.
        data = data.data if isinstance(data, Preloaded) else data
        self._files: dict[Path, Table | ArrayFile] = {}
        self._peeked: dict[Path, Table | ArrayFile | None] = {}
        self._resolved: dict[str, tuple[Declaration, str]] = {}
        self._replaced: dict[str, bool] = {}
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
            used = inline & self.given.keys() or any(map(self._in_frame, self._statements))
            if self._statements and not used:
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
        for statement in (s for s in self._statements if s.ranges and self.given.keys() >= set(s.headers)):
            names.update(ranges.expanded(statement, self._mapping()).columns)
        for name in sorted(self.given.keys() - names) if isinstance(data, Mapping) else ():
            guess = nearest(name, names)
            hint = f"did you mean '{guess}'?" if guess else f"declare it: data {name}[T]"
            raise FFGError(f"the model declares no data named '{name}'", hint=hint)

    def _series_name(self, series: Any, inline: set[str]) -> str:
        """A Series stands for the column of its own name, or else for the only one that the model needs."""
        known = Frame(_FRAME, [("" if series.name is None else str(series.name), series)], [])
        index = Frame(_FRAME, [], index_columns(series))
        needed = [h for s in self._statements for h in s.headers if not self._supplies(index, h)]
        needed = needed or sorted(inline)
        fitting = [name for name in (*needed, *(s.name for s in self._statements)) if known.has(name)]
        if not fitting and len(set(needed)) != 1:
            message = f"a Series is one column, but the model reads {len(set(needed))}"
            raise FFGError(message, hint='pass a DataFrame, or name it: data={"y": series}')
        return (fitting or needed)[0]

    def _in_frame(self, statement: Declaration) -> bool:
        if (frame := self._frame) is None:
            return False
        if not statement.is_series and self._has_matrix_file(statement):
            return False
        found = [self._supplies(frame, header) for header in statement.headers]
        is_there = any(found) if statement.ranges else all(found)  # An end that is absent is then an error.
        return is_there or statement.row is not None or frame.has(statement.name)

    def _mapping(self) -> Frame:
        """The caller's mapping, in its own order, as far as a range needs it."""
        return Frame("the data", list(self.given.items()), [])

    def _supplies(self, frame: Frame, header: str) -> bool:
        """An index of dates stands in for the column that `by` names."""
        ordering = any(s.by == header for s in self._statements)
        return frame.has(header) or (ordering and key_columns(frame, header) is not None)

    def path(self, statement: Declaration) -> Path | None:
        """The file that a statement reads, if it reads one."""
        own, given = self._own(statement), self.given.get(statement.name)
        if self._frame is not None:
            return None if self._in_frame(statement) else own
        if isinstance(given, str | os.PathLike):
            return Path(given)
        if given is not None or self.given.keys() >= set(statement.headers):
            return None
        return self._file if self._file and self._is_replaced(statement, self._file) else own

    def is_overridden(self, statement: Declaration) -> bool:
        """Whether a statement reads anything but the file that the model names."""
        return statement.file is None or self.path(statement) != self._own(statement)

    def reads_array(self, statement: Declaration) -> bool:
        """Whether a statement reads a file of arrays, or of numbers with no header."""
        path = self.path(statement)
        return path is not None and self._exists(path) and _has_no_header(self._read(path))

    def is_matrix(self, statement: Declaration) -> bool:
        """Whether it is no part of the recording, and comes from such a file or stands in for one."""
        return not statement.is_series and (self.reads_array(statement) or self._has_matrix_file(statement))

    def _own(self, statement: Declaration) -> Path | None:
        return None if statement.file is None else self._folder / statement.file

    def _is_replaced(self, statement: Declaration, file: Path) -> bool:
        """Whether the caller's one file takes the place of the statement's own."""
        if statement.file is None or statement.is_observed:
            return True
        if statement.name not in self._replaced:
            own = self._own(statement)
            with_recording = any(s.is_observed and self._own(s) == own for s in self._statements)
            if self._has_matrix_file(statement):
                is_replaced = self._holds(file, statement, in_table=statement.is_series)
                if (statement.is_series or with_recording) and not is_replaced:
                    self.warnings.append(
                        f"{file} has no '{statement.name}', so that is still read from {own}; "
                        "give --data NAME=FILE for each, if it belongs to the recording"
                    )
            else:
                is_replaced = statement.is_series or with_recording or self._holds(file, statement, True)
            self._replaced[statement.name] = is_replaced
        return self._replaced[statement.name]

    def _has_matrix_file(self, statement: Declaration) -> bool:
        """Whether the statement's own file holds arrays, or numbers with no header."""
        if (own := self._own(statement)) is None:
            return False
        found = self._peek(own)
        return own.suffix.lower() in SUFFIXES if found is None else _has_no_header(found)

    def _holds(self, file: Path, statement: Declaration, in_table: bool) -> bool:
        """Whether a file has the statement's data by name. A column counts only if `in_table` is set."""
        raw = self._bytes(file)
        if array_format(raw, str(file)):
            arrays = self._open(file, [])
            return arrays.has(statement.name) or all(map(arrays.has, statement.headers))
        if in_table:
            with contextlib.suppress(FFGError):
                table = self._parse(file, self._statements)
                return statement.row is not None or all(map(table.has, statement.headers))
        return False

    def _peek(self, own: Path) -> Table | ArrayFile | None:
        """The model's own file where it may be overridden, so that it need not exist or be sound."""
        if not self._exists(own):
            return None
        if own not in self._peeked:
            self._peeked[own] = None
            with contextlib.suppress(FFGError):
                self._peeked[own] = self._open(own, [s for s in self._statements if self._own(s) == own])
        return self._peeked[own]

    def resolved(self, statement: Declaration) -> tuple[Declaration, str]:
        """The statement with its ranges written out, and the name of the table that gave their columns.

        They stay open if the values come as one array, and the model's own file does not show them either.
        """
        if statement.name not in self._resolved:
            self._resolved[statement.name] = self._resolve(statement) if statement.ranges else (statement, "")
        return self._resolved[statement.name]

    def as_in_own_file(self, statement: Declaration) -> tuple[Declaration, str]:
        """As `resolved`, whatever the caller has handed over. The ranges stay open without that file."""
        own = self._own(statement)
        if own and isinstance(table := self._peek(own), Table):
            with contextlib.suppress(FFGError):
                return ranges.expanded(statement, table), table.file
        if own and self._exists(own):
            unchecked = f"the range of '{statement.name}' cannot be read from {own}"
            self.warnings.append(f"{unchecked}, so nothing checks that its columns are the same here")
        return statement, ""

    def _resolve(self, statement: Declaration) -> tuple[Declaration, str]:
        table = self._headed(statement)
        if table is not None and not self.is_overridden(statement):
            return ranges.expanded(statement, table), table.file
        known, origin = self.as_in_own_file(statement)
        if table is None:
            return known, origin
        if not known.is_open:
            moved, difference = ranges.compare(known, origin, table)
            if not difference:
                self.warnings += [moved] if moved else []
                return known, origin
            self.warnings.append(f"{difference}; check that the model fits the columns of {table.file}")
        return ranges.expanded(statement, table), table.file

    def _headed(self, statement: Declaration) -> Table | None:
        """The table whose header a range runs along. None if the values come as one array."""
        if path := self.path(statement):
            found = self._read(path)
            return found if isinstance(found, Table) and found.grid.has_header else None
        if self._frame is not None:
            is_whole = self._frame.has(statement.name) and not any(map(self._frame.has, statement.headers))
            return None if is_whole else self._frame
        if self.given.keys() >= set(statement.headers):
            return self._mapping()
        if columns := frame_columns(self.given.get(statement.name)):
            frame = Frame(_FRAME, columns, [])
            return frame if any(map(frame.has, statement.headers)) else None
        return None

    def table(self, statement: Declaration) -> tuple[Table, tuple[str, ...]]:
        """The table, and the names in it of the statement's columns."""
        written, (statement, _) = statement, self.resolved(statement)
        name, wanted = statement.name, statement.headers
        if path := self.path(written):
            found = self._read(path)
            if isinstance(found, ArrayFile):
                return self._arrays(written, found)
            if not found.grid.has_header:
                self._check_nameless(written, found.file)
            return found, wanted if found.grid.has_header else tuple(found.header)
        if self._frame is not None:
            by_name = statement.row is None and not all(map(self._frame.has, wanted))
            return self._frame, (name,) if by_name and self._frame.has(name) else wanted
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

    def _arrays(self, statement: Declaration, file: ArrayFile) -> tuple[Table, tuple[str, ...]]:
        """A statement's arrays as a table, with any others that order or choose its rows."""
        if not self.is_overridden(statement):
            _check_clauses(statement, file)
        wanted = self._array_names(statement, file)
        if self.path(statement) == self._file and not file.has(wanted[0]):
            error = file.absent(wanted[0])
            raise FFGError(error.message, hint=f"{error.hint}; --data NAME=FILE replaces one matrix alone")
        helpers = [h for s in self._statements if s.length == statement.length for h in _helpers(s)]
        columns = {name: file.array(name) for name in [*wanted, *filter(file.has, helpers)]}
        for name, array in columns.items():
            if not file.is_matlab:
                columns[name] = np.atleast_1d(array)
            elif wanted == (name,):
                columns[name] = self.as_meant(statement, array)
            elif array.ndim == 2 and 1 in array.shape:
                columns[name] = array.ravel()
        names = [name or statement.name for name in columns]
        frame = ArrayFrame(file, list(zip(names, columns.values(), strict=True)))
        return frame, wanted if file.is_named else (statement.name,)

    def _array_names(self, statement: Declaration, file: ArrayFile) -> tuple[str, ...]:
        """An array of the statement's own name stands in for the columns of the file that it overrides."""
        if not file.is_named:
            self._check_nameless(statement, file.file)
            return ("",)
        wanted = self.resolved(statement)[0]
        if not wanted.is_open and all(map(file.has, wanted.headers)):
            return wanted.headers
        if self.is_overridden(statement) and (file.has(statement.name) or wanted.is_vector or wanted.row):
            return (statement.name,)
        return wanted.headers

    def _check_nameless(self, statement: Declaration, file: str) -> None:
        """A file with no names holds one array, which cannot be two series."""
        path = self.path(statement)
        for other in self._statements:
            is_shared = other.name != statement.name and self.path(other) == path
            if is_shared and (path == self._file or (statement.is_series and other.is_series)):
                raise FFGError(
                    f"{file} holds one array with no name, but both '{statement.name}' and '{other.name}' "
                    "would be read from it",
                    hint="give each a file of its own, as with --data NAME=FILE; or use a file with names",
                )

    def as_meant(self, statement: Declaration, array: Stored) -> Stored:
        """An n×1 or 1×n array from a file that has no vectors, in the shape that the model uses it in."""
        if array.ndim != 2 or 1 not in array.shape or statement.usage is Usage.MATRIX:
            return array
        rows, columns = array.shape
        if statement.is_vector:
            is_matrix = columns == len(self.resolved(statement)[0].headers) or statement.is_open
        elif rows == columns:
            is_matrix = statement.usage >= Usage.COVARIANCE
        else:
            is_matrix = statement.usage is Usage.GAIN and (rows > 1 or self._has_one_row(statement))
        return array if is_matrix else array.ravel()

    def _has_one_row(self, statement: Declaration) -> bool:
        """Whether its length is 1, as written or as other data of that length show."""
        for other in self._statements:
            if other.name != statement.name and other.length == statement.length:
                with contextlib.suppress(FFGError):
                    found = self._read(path) if (path := self.path(other)) else None
                    if isinstance(found, ArrayFile):
                        array = np.atleast_1d(found.array(self._array_names(other, found)[0]))
                        return array.size == 1 or (len(array) == 1 and not found.is_matlab)
                    if found is not None:
                        return len(found) == 1 and (found.grid.has_header or len(found.header) == 1)
        return statement.length == 1

    def _read(self, path: Path) -> Table | ArrayFile:
        if path not in self._files:
            alike = [s for s in self._statements if self.path(s) == path]
            is_as_peeked = alike == [s for s in self._statements if self._own(s) == path]
            peeked = self._peeked.get(path) if is_as_peeked else None
            self._files[path] = self._open(path, alike) if peeked is None else peeked
        return self._files[path]

    def _bytes(self, path: Path) -> bytes:
        if path not in self.contents:
            self.contents[path] = self._read_file(path)
        return self.contents[path]

    def _exists(self, path: Path) -> bool:
        """A pipe does not count, since looking at it would use it up."""
        return path in self.contents or (self._has_disk and os.path.isfile(path))

    def _open(self, path: Path, readers: Sequence[Declaration]) -> Table | ArrayFile:
        raw, file, suffix = self._bytes(path), str(path), path.suffix.lower()
        if form := array_format(raw, file):
            return ArrayFile(raw, file, form)
        try:
            table = self._open_table(path, readers)
        except FFGError:
            if suffix in SUFFIXES:
                raise damaged(file, suffix) from None
            raise
        if suffix in SUFFIXES and table.grid.has_header and not _serves(table, readers):
            raise damaged(file, suffix)
        return table

    def _open_table(self, path: Path, readers: Sequence[Declaration]) -> Table:
        """A table is taken to have no header only if no reading with one gives `readers` their values."""
        markers = [marker for statement in readers for marker in statement.markers]

        def headerless() -> Table | None:
            if any(self._needs_header(statement, path) for statement in readers):
                return None
            return parse_headerless(self._bytes(path), str(path), markers)

        try:
            table = self._parse(path, readers)
        except FFGError:
            if (found := headerless()) is None:
                raise
            return found
        if not _serves(table, readers):
            is_slip = any(nearest(s.name, table.names) for s in readers if s.usage is Usage.VECTOR)
            is_remark = _is_commented(table) and not (is_slip and len(table.header) > 1)
            # Under the wrong delimiter, a whole line of numbers passes for one name.
            is_data = holds_only_numbers(re.split(r"[,;|\s]+", " ".join(table.header)), markers)
            found = headerless() if is_remark or is_data else None
            if found is None and is_data and not is_remark:
                raise no_header(str(path), empty=False)
            if found is not None:
                return found
            for statement in readers:
                if statement.usage > Usage.VECTOR and not self._needs_header(statement, path):
                    raise _not_a_matrix(statement, table)
            return table
        if resembles_data(table.header):
            numbers = f"the row that starts with {quote(table.header[0])} is taken for the header"
            table.grid.warnings.append(f"{path}: {numbers}; if it is data, add a row of names above it")
        if len(readers) == 1 and _is_commented(table):  # The remark may only name the matrix, as in `# H`.
            (statement,), top = readers, table.top(0)
            is_joined = len(table.header) == 1 and bool(top) and all(map(is_text, top))
            if is_joined or statement.usage is Usage.COVARIANCE:
                return table if (found := headerless()) is None else found
            if statement.usage > Usage.COVARIANCE and len(table.header) > 1 and headerless() is not None:
                table.grid.warnings.append(
                    f"{path}: the # line is taken for a header, so '{statement.name}' is one column; "
                    "delete that line if the whole table is meant"
                )
        return table

    def _needs_header(self, statement: Declaration, path: Path) -> bool:
        """Whether it names columns. A file that the caller gives for it alone stands in for them."""
        is_for_it = statement.name in self.given and path != self._own(statement)
        names_values = statement.column is not None or statement.is_vector
        return (names_values and not is_for_it) or statement.row is not None or bool(_helpers(statement))

    def _parse(self, path: Path, readers: Sequence[Declaration]) -> Table:
        wanted = [h for s in readers for h in (*s.headers * (s.row is None), *_helpers(s))]
        markers = [marker for s in readers for marker in s.markers]
        words = [str(word) for s in readers for word in (s.row or "", *dict(s.where).values())]
        return parse_table(self._bytes(path), str(path), wanted, markers, words)


def _has_no_header(found: Table | ArrayFile) -> bool:
    return isinstance(found, ArrayFile) or not found.grid.has_header


def _not_a_matrix(statement: Declaration, table: Table) -> FFGError:
    word = next(filter(is_text, table.header), table.header[0])
    return FFGError(
        f"{table.file} has no column {quote(statement.name)}, and is not a table of numbers alone: "
        f"it starts with a row that holds {quote(word)}",
        hint='if that is a header, add `columns "FIRST" to "LAST"`; if it is a title, start it with #',
    )


def _serves(table: Table, readers: Sequence[Declaration]) -> bool:
    return any(s.row is not None or any(map(table.has, s.headers)) for s in readers)


def _is_commented(table: Table) -> bool:
    """Whether the header is a # line, which may as well be a remark."""
    above = table.grid.source[: table.grid.lines[0] - 1] if len(table) else ()
    return bool(above) and all(is_comment(line) or not line.strip(' \t,;"') for line in above)


def _check_clauses(statement: Declaration, file: ArrayFile) -> None:
    """Refuse what the model says of its own file, if that only makes sense of a table."""
    clauses = {"row": statement.row, "dates": statement.dates, "calendar": statement.calendar}
    clauses["columns … to"] = "" if statement.ranges else None
    if not file.is_named:
        clauses |= {"column": statement.column, "by": statement.by}
        clauses |= {"columns": "" if statement.columns else None, "where": "" if statement.where else None}
    for clause in (clause for clause, value in clauses.items() if value is not None):
        holds = "arrays" if file.is_named else "one array with no name"
        message = f"`{clause}` needs a table with a header, but {file.file} holds {holds}"
        raise FFGError(
            message, hint=f"leave it out; a part of an array is a slice, as in {statement.name}[0:2]"
        )
    if statement.by and not any(map(file.has, _helpers(statement))):
        raise file.absent(statement.by)
    for name in (name for name, _ in statement.where if not file.has(name)):
        raise file.absent(name)
