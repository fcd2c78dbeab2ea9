"""The results file, which is also all that a sweep needs to resume."""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import filelock

from ffgc.errors import FFGError
from ffgc.files import write_file
from ffgc.sweep import sheet
from ffgc.sweep.columns import SHIPPED_WEIGHTS, Row, cell_order, header, is_setting, key_of
from ffgc.version import __version__

_APART = "write to another file with -o, or delete this one to start again"


class Results:
    """Rows are appended as runs end. A later row for a run replaces an earlier one."""

    def __init__(self, path: Path, columns: Iterable[str]) -> None:
        self.path = path
        self.rows = {key_of(row): row for row in sheet.read_rows(path)}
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
        lines = (sheet.row_line(row, self._columns) for row in self.ordered())
        write_file(self.path, sheet.header_line(self._columns) + b"".join(lines))

    def append(self, row: Row) -> None:
        """The row is on disk when this returns. If that fails, the file is as it was."""
        if not row.keys() <= set(self._columns):
            self._columns = header([*self._columns, *row])
            self.rewrite()
        try:
            with self.path.open("r+b", buffering=0) as stream:
                end, rest = stream.seek(0, os.SEEK_END), sheet.row_line(row, self._columns)
                try:
                    while rest:
                        rest = rest[stream.write(rest) :]
                    os.fsync(stream.fileno())
                finally:
                    if rest:
                        stream.truncate(end)
        except OSError as error:
            raise FFGError(
                f"cannot write {self.path}: {error.strerror}",
                hint="check that its disk has room, then repeat the command to resume",
            ) from None
        self.rows[key_of(row)] = row


@contextlib.contextmanager
def open_results(path: Path, columns: Iterable[str]) -> Iterator[Results]:
    """Hold the file against other sweeps. The system drops the lock when its process dies."""
    real = Path(os.path.realpath(path))
    if not real.parent.is_dir():
        raise FFGError(f"cannot write {path}: its folder does not exist", hint="make the folder first")
    lock = filelock.FileLock(real.with_name(f".{real.name}.ffgc-lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FFGError(
            f"another sweep is writing {path}", hint="wait for it to end, or write to another file with -o"
        ) from None
    except OSError as error:
        raise FFGError(
            f"cannot write {path}: {error.strerror}", hint="check that its folder is writable"
        ) from None
    try:
        yield Results(path, columns)
    finally:
        lock.release()
