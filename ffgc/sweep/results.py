"""The results file, which is also all that a sweep needs to resume.

It is CSV. Each row is one line, and ends in a checksum of its cells.
"""

import contextlib
import csv
import json
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from ffgc.errors import FFGError
from ffgc.files import csv_text, locked, write_file
from ffgc.sweep.columns import FORMAT, SHIPPED_WEIGHTS, STAMP, Row, cell_order, header, is_setting, key_of
from ffgc.version import __version__

_APART = "write to another file with -o, or delete this one to start again"
_LONGEST_HEADER = 1 << 20


class Results:
    """Rows are appended as runs end. A later row for a run replaces an earlier one."""

    def __init__(self, path: Path, columns: Iterable[str]) -> None:
        self.path = path
        self.rows = {key_of(row): row for row in read_rows(path)}
        self._columns = header([*columns, *(name for row in self.rows.values() for name in row)])

    def check_inputs(self, digests: Mapping[str, str]) -> None:
        """Refuse to add to rows that came from another model, or from other data or weights."""
        for version, inputs in dict.fromkeys((row["ffgc"], row["inputs"]) for row in self.rows.values()):
            for name, digest in json.loads(inputs).items():
                part_of_release = name == SHIPPED_WEIGHTS and version != __version__
                if digests.get(name, digest) != digest and not part_of_release:
                    raise FFGError(
                        f"the {name} changed since the results in {self.path} were made; they are kept",
                        hint=f"undo the change, or {_APART}",
                    )

    def ordered(self) -> list[Row]:
        settings = list(filter(is_setting, self._columns))
        return sorted(self.rows.values(), key=lambda row: [cell_order(row.get(s, "")) for s in settings])

    def rewrite(self) -> None:
        """Replace the file in one step, with each run once and in order."""
        write_file(self.path, csv_text([self._columns, *map(self._signed, self.ordered())]))

    def append(self, row: Row) -> None:
        """The row is on disk when this returns. If that fails, the file is as it was."""
        if not row.keys() <= set(self._columns):
            self._columns = header([*self._columns, *row])
            self.rewrite()
        try:
            with self.path.open("r+b", buffering=0) as stream:
                end, rest = stream.seek(0, os.SEEK_END), csv_text([self._signed(row)]).encode()
                whole = end + len(rest)
                try:
                    while rest:
                        rest = rest[stream.write(rest) :]
                    os.fsync(stream.fileno())
                finally:
                    if stream.tell() < whole:  # Not `rest`: Ctrl+C may land just after the last write.
                        stream.truncate(end)
        except OSError as error:
            raise FFGError(
                f"cannot write {self.path}: {error.strerror}",
                hint="check that its disk has room, then repeat the command to resume",
            ) from None
        self.rows[key_of(row)] = row

    def _signed(self, row: Row) -> list[str]:
        cells = row | {"check": _checksum(row)}
        return [cells.get(column, "") for column in self._columns]


@contextlib.contextmanager
def open_results(path: Path, columns: Iterable[str]) -> Iterator[Results]:
    """Hold the file against other sweeps."""
    if not Path(os.path.realpath(path)).parent.is_dir():
        raise FFGError(f"cannot write {path}: its folder does not exist", hint="make the folder first")
    hint = "wait for it to end, or write to another file with -o"
    with locked(path, FFGError(f"another sweep is writing {path}", hint=hint), must_write=True):
        yield Results(path, columns)


def read_rows(path: Path) -> list[Row]:
    """The rows of a sweep's file, less a last one whose writing was cut short. Any other file is an error."""
    if not path.exists():
        return []
    if not path.is_file():
        raise FFGError(f"{path} is not a regular file", hint="name a CSV file")
    try:
        with path.open("rb") as stream:
            if not (first := stream.readline(_LONGEST_HEADER)):
                return []
            columns = _split(first)
            _check_header(path, columns, stream.peek(100))
            return [row for n, line in enumerate(stream, 2) if (row := _read_row(path, n, line, columns))]
    except OSError as error:
        raise FFGError(f"cannot read {path}: {error.strerror}", hint="choose another name") from None


def _check_header(path: Path, columns: list[str], following: bytes) -> None:
    stamp, comma, _ = following.decode(errors="replace").partition(",")
    if comma and stamp.startswith(f"{FORMAT}-") and stamp != STAMP:
        raise FFGError(
            f"{path} has the format {stamp}, and this ffgc reads {STAMP}",
            hint="use the ffgc that wrote it, or choose another name",
        )
    if columns != header(columns):
        raise FFGError(
            f"{path} exists and was not written by ffgc sweep, so it is left as it is",
            hint="choose another name, or move the file away",
        )


def _read_row(path: Path, number: int, line: bytes, columns: list[str]) -> Row | None:
    cells = _split(line)
    row = {column: cell for column, cell in zip(columns, cells, strict=False) if cell}
    if len(cells) == len(columns) and row.pop("check", None) == _checksum(row):
        return row
    # A power cut can leave zeros where the end of a file should be.
    cut_short = not line.endswith(b"\n") and STAMP.encode().startswith(line.rstrip(b"\0")[: len(STAMP)])
    if cut_short or not line.strip():
        return None
    raise FFGError(
        f"{path}:{number}: this row is not as ffgc wrote it, so the file is left as it is",
        hint="delete the row to have it run again, or choose another name",
    )


def _checksum(row: Row) -> str:
    return f"c{zlib.crc32(json.dumps(row, sort_keys=True).encode()):08x}"


def _split(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode(errors="replace")]))
    except csv.Error:
        return []
