"""A sweep's rows as CSV text. Each row is one line, and ends in a checksum of its cells."""

import csv
import io
import json
import zlib
from collections.abc import Iterable
from pathlib import Path

from ffgc.errors import FFGError
from ffgc.sweep.columns import FORMAT, STAMP, Row, header

_LONGEST_HEADER = 1 << 20


def header_line(columns: list[str]) -> bytes:
    return _line(columns)


def row_line(row: Row, columns: list[str]) -> bytes:
    signed = row | {"check": _checksum(row)}
    return _line(signed.get(column, "") for column in columns)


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


def _line(cells: Iterable[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def _split(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode(errors="replace")]))
    except csv.Error:
        return []
