"""The state file: JSON with a version and a checksum, which is written whole or not at all."""

import contextlib
import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ffgc import limits
from ffgc.data.tables.text import read_bytes
from ffgc.errors import FFGError, Span
from ffgc.files import locked, write_file
from ffgc.ir.rows import Carried, Cells, Cursor
from ffgc.version import __version__

FORMAT, VERSION = "ffgc-stream", 1
START_AGAIN = "delete it, or name another file, to start again from row 0"
# A state may hold the answer to its last row, which was saved before it was printed.
UNPRINTED, BEGUN = "unprinted", "printing_began"
FilePath = str | os.PathLike[str]


def reserved(path: FilePath | None) -> contextlib.AbstractContextManager[None]:
    """Keep other commands off this state. Saving will say what is wrong with its folder, if anything is."""
    if path is None:
        return contextlib.nullcontext()
    message = f"another stream is using the state {os.fspath(path)}"
    return locked(path, FFGError(message, hint="stop it, or give each stream a state of its own"))


def write_state(path: FilePath, body: dict[str, Any], often: bool = False) -> None:
    """To write `often`, the caller must have reserved the state."""
    text = json.dumps(body, allow_nan=False)
    head = {"format": FORMAT, "version": VERSION, "ffgc": __version__, "checksum": _checksum(text)}
    write_file(path, f"{json.dumps(head)[:-1]}, {text[1:]}\n", often)


@contextlib.contextmanager
def printing(path: FilePath) -> Iterator[None]:
    """Note in a state that its unprinted answer is being printed, and then that it has been.

    Each note is one more line end after the JSON. That takes microseconds, where a save takes milliseconds.
    """
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(open(path, "ab", buffering=0))
            size = file.tell()
            file.write(b"\n")
        except OSError:  # With no note, the answer is at worst printed again.
            file = None
        try:
            yield
        except OSError:
            if file:
                file.truncate(size)  # This works on a full disk too.
            raise
        if file:
            with contextlib.suppress(OSError):
                file.write(b"\n")


def read_state(path: FilePath) -> dict[str, Any] | None:
    """None if there is no file yet."""
    name = os.fspath(path)
    if not os.path.exists(path):
        return None
    if not os.path.isfile(path):
        raise FFGError(f"the state {name} is not a file", hint="name a file, such as filter.state")
    if not (raw := read_bytes(Path(path), limits.DATA_BYTES, "state file")):
        raise damaged(path, ": it is empty")
    try:
        body: dict[str, Any] = json.loads(raw)
        if body.pop("format") != FORMAT:
            raise ValueError(name)
    except (ValueError, LookupError, AttributeError, TypeError, RecursionError):
        if FORMAT.encode() in raw[:100]:
            raise damaged(path) from None
        message = f"{name} is not the state of a stream, so it is left as it is"
        raise FFGError(message, hint="choose another name for the state") from None
    version, writer, checksum = (body.pop(key, None) for key in ("version", "ffgc", "checksum"))
    if version != VERSION:
        message = f"{name} is in version {version} of the state format, and this ffgc reads version {VERSION}"
        raise FFGError(message, hint=f"resume it with the ffgc that wrote it, {writer}")
    if checksum != _checksum(json.dumps(body)):
        raise damaged(path)
    notes = len(raw) - len(raw.rstrip(b"\n")) - 1
    if notes > 1:
        body.pop(UNPRINTED, None)
    return body | {BEGUN: notes > 0}


def damaged(path: FilePath, how: str = "") -> FFGError:
    message = f"the state {os.fspath(path)} is damaged{how}"
    return FFGError(message, hint=f"restore a copy; or {START_AGAIN}")


def fingerprint(*parts: object) -> str:
    """The same for two models that differ only in comments, spacing and where their data file lies."""
    digest, pending = hashlib.sha256(), list(parts)
    while pending:
        part = pending.pop()
        if dataclasses.is_dataclass(part):
            # An empty field is left out, so that a later release may add some.
            fields = [(f.name, getattr(part, f.name)) for f in dataclasses.fields(part) if f.name != "file"]
            kept = [(k, v) for k, v in fields if v is not None and not (type(v) is tuple and not v)]
            pending += [type(part).__name__, kept]
        elif isinstance(part, np.ndarray):
            pending.append(part.tolist())
        elif isinstance(part, list | tuple) and not isinstance(part, Span):
            pending += [len(part), *part]
        elif not isinstance(part, Span):
            digest.update(f"{part!r},".encode())
    return digest.hexdigest()


def cells_to_list(cells: Cells) -> list[Any]:
    return [np.where(np.isnan(cell), None, cell).tolist() for cell in cells]  # type: ignore[call-overload]


def cells_from_list(saved: list[Any]) -> Cells:
    arrays = [np.array(cell, dtype=float) for cell in saved]
    return tuple(array if array.ndim else float(array) for array in arrays)


def cursor_to_dict(cursor: Cursor) -> dict[str, Any]:
    head, recent = ([cells_to_list(cells) for cells in rows] for rows in (cursor.head, cursor.recent))
    return {"next_row": cursor.row, "first_rows": head, "last_rows": recent, "carried": cursor.carried}


def cursor_from_dict(saved: dict[str, Any]) -> Cursor:
    head, recent = (tuple(map(cells_from_list, saved[key])) for key in ("first_rows", "last_rows"))
    carried = [
        Carried(name, tuple(place), size, tuple(defined), tuple(map(tuple, cells)))
        for name, place, size, defined, cells in saved["carried"]
    ]
    return Cursor(int(saved["next_row"]), head, recent, tuple(carried))


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
