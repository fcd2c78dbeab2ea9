"""Naming and writing files safely: a failure leaves any earlier version whole, and text stays text."""

import contextlib
import csv
import io
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ffgc.errors import FFGError

MARK = "Written by ffgc"  # In a comment or the metadata of each picture that ffgc writes.
NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SEARCHED_BYTES = 1 << 20


def safe_cell(text: str) -> str:
    """`text` as one line of a CSV file that no spreadsheet takes for a formula."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    risky = text.lstrip().startswith(("=", "+", "-", "@", "'")) and not NUMBER.fullmatch(text)
    return "'" * risky + text


def csv_text(rows: Iterable[Iterable[object]], **dialect: Any) -> str:
    """The rows as CSV, with `\\n` after each."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **dialect).writerows(rows)
    return text.getvalue()


def cache_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("FFGC_CACHE") or platformdirs.user_cache_dir("ffgc")).absolute()


def format_of(path: str | os.PathLike[str], formats: Sequence[str]) -> str:
    """The one of `formats` that the name ends in."""
    if (form := Path(path).suffix.lower().removeprefix(".")) not in formats:
        *others, last = (f".{name}" for name in formats)
        hint = f"end the name in {', '.join(others)} or {last}"
        raise FFGError(f"cannot tell the format of {os.fspath(path)}", hint=hint)
    return form


def refuse_foreign(path: str | os.PathLike[str], mark: str = MARK) -> None:
    """Fail if `path` is a file with content, and neither end of it holds `mark`."""
    try:
        if not os.path.isfile(path) or not (size := os.path.getsize(path)):
            return
        with open(path, "rb") as stream:
            start = stream.read(_SEARCHED_BYTES)
            stream.seek(max(0, size - _SEARCHED_BYTES))
            if mark.encode() in start + stream.read():
                return
    except OSError:
        pass  # What cannot be read cannot be shown to be ours.
    raise FFGError(
        f"{os.fspath(path)} exists and was not written by ffgc, so it is left as it is",
        hint="choose another name, or move the file away",
    )


def write_file(path: str | os.PathLike[str], content: str | bytes, often: bool = False) -> None:
    """Write beside `path`, then rename over it. Text is UTF-8.

    A file that is written `often` has one name for its draft, so that killed runs leave no pile of them.
    Its writer must hold a lock, since two writers would share that draft.
    """
    data = content.encode() if isinstance(content, str) else content
    try:
        if Path(path).exists() and not Path(path).is_file():
            Path(path).write_bytes(data)  # A pipe or a device must not be replaced by a file.
        else:
            _replace(Path(path).resolve(), data, often)
    except OSError as error:
        raise FFGError(
            f"cannot write {os.fspath(path)}: {error.strerror}",
            hint="check that its folder exists, is writable and has room",
        ) from None


@contextlib.contextmanager
def locked(path: str | os.PathLike[str], busy: FFGError, must_write: bool = False) -> Iterator[None]:
    """Keep other commands off `path`, or raise `busy`. The system lifts the lock however the process ends.

    A file system with no locks goes without. So does a folder that cannot be written, unless `must_write`.
    """
    import filelock

    real = Path(os.path.realpath(path))
    lock = filelock.FileLock(real.parent / f".{real.name}.ffgc-lock", timeout=0)
    try:
        if real.parent.is_dir():  # filelock would make the folder.
            lock.acquire()
    except filelock.Timeout:
        raise busy from None
    except NotImplementedError:
        pass
    except OSError as error:
        if must_write:
            message = f"cannot write {os.fspath(path)}: {error.strerror}"
            raise FFGError(message, hint="check that its folder is writable") from None
    try:
        yield
    finally:
        # The file stays. Without it, one command could lock the old inode while another locks a new one.
        lock.release()


def _replace(target: Path, data: bytes, often: bool) -> None:
    mark = f"{zlib.crc32(os.fsencode(target.name)):08x}" if often else os.urandom(6).hex()
    draft = target.with_name(f".ffgc-{mark}.part")
    try:
        draft.unlink(missing_ok=True)
        with draft.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o7777)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
