"""The lines of a file or pipe, each handed on as soon as it has arrived."""

import codecs
import collections
import os
import re
import select
import stat
import time

from ffgc.data.tables.array_files import array_format
from ffgc.data.tables.table import OTHER_FORMATS, ZIP
from ffgc.data.tables.text import BYTE_ORDER_MARKS, marked_encoding, wide_encoding
from ffgc.errors import FFGError

LONGEST = 1_000_000  # Bytes in one line.
_CHUNK = 1 << 16
_LINE_END = re.compile(rb"\r\r\n|\r\n|\r|\n")


class Lines:
    """A line is given without its end. `ahead` counts the lines that are not yet taken, from 0."""

    def __init__(self, descriptor: int, name: str) -> None:
        self.name = name
        self.number = 0  # Of the last line taken, from 1.
        self.is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        self._descriptor = descriptor
        self._ready: collections.deque[bytes] = collections.deque()
        self._rest = b""
        self._opening: bytes | None = b""  # Held back until it shows whether it is a byte-order mark.
        self._wide: codecs.IncrementalDecoder | None = None
        self._after_return = self._ended = self._cut = False

    def wait_for(self, ahead: int = 0) -> bytes | None:
        """A line, once it has arrived; or None if the input ends before it."""
        while len(self._ready) <= ahead and not self._ended and len(self._rest) <= LONGEST:
            self._read()
        line = self._ready[ahead] if ahead < len(self._ready) else None
        if len(self._rest if line is None else line) > LONGEST:
            place = f"line {self.number + len(self._ready) + 1 if line is None else self.number + ahead + 1}"
            message = f"{place} of {self.name} is longer than the limit of {LONGEST:,} bytes"
            raise FFGError(message, hint="end each row with a line break")
        return line

    def arrived(self, ahead: int = 0, deadline: float = 0.0) -> bytes | None:
        """A line, if it is there already or comes by this time on the monotonic clock."""
        while len(self._ready) <= ahead and self._can_read(deadline):
            self._read()
        return self._ready[ahead] if ahead < len(self._ready) else None

    def take(self) -> bytes:
        """The next line, which must have arrived."""
        self.number += 1
        return self._ready.popleft()

    def ends_before(self, ahead: int) -> bool:
        """Whether the input is known, without waiting, to have no such line."""
        return self.arrived(ahead) is None and self._ended

    def is_cut(self, ahead: int) -> bool:
        """Whether this is a last line with no line end, so that its writer may not have finished it."""
        return self._cut and ahead == len(self._ready) - 1

    def _can_read(self, deadline: float = 0.0) -> bool:
        if self._ended or len(self._rest) > LONGEST:
            return False
        if self.is_file or os.name != "posix":
            return self.is_file
        return bool(select.select([self._descriptor], [], [], max(deadline - time.monotonic(), 0))[0])

    def _read(self) -> None:
        try:
            chunk = os.read(self._descriptor, _CHUNK)
            if chunk.endswith(b"\r\r") and self._can_read():  # It may be the start of one CR CR LF.
                chunk += os.read(self._descriptor, 1)
        except BlockingIOError:
            select.select([self._descriptor], [], [])
            return
        except OSError as error:
            raise FFGError(f"cannot read {self.name}: {error.strerror}") from None
        self._ended = not chunk
        if chunk := self._as_bytes(chunk):
            # A line is handed on at its CR, so the LF of a CR LF may come alone in the next chunk.
            text = re.sub(rb"\A\r?\n", b"", chunk) if self._after_return else chunk
            self._after_return = chunk.endswith(b"\r")
            *whole, self._rest = _LINE_END.split(self._rest + text)
            self._ready += whole
        if self._ended and (last := self._rest.removesuffix(b"\x1a")):
            self._ready.append(last)
            self._rest, self._cut = b"", True

    def _as_bytes(self, chunk: bytes) -> bytes:
        """`chunk` without a byte-order mark, and with UTF-16 or UTF-32 turned into UTF-8."""
        if self._opening is not None:
            chunk = self._opening = self._opening + chunk
            if any(mark[:-1].startswith(chunk) for mark, _ in BYTE_ORDER_MARKS):
                return b""
            self._opening = None
            if form := array_format(chunk, self.name):
                hint = "save them as CSV with a header; or filter the whole file with ffgc run and --data"
                raise FFGError(f"{self.name} is a {form} file, but a stream's rows are text", hint=hint)
            if chunk.startswith((ZIP, *OTHER_FORMATS)):
                message = f"{self.name} is not plain text, which a stream must be"
                raise FFGError(message, hint="save it as CSV")
            encoding = marked_encoding(chunk)
            if not encoding and 4 * chunk.count(0) > len(chunk):  # A stray NUL only spoils its own row.
                encoding = wide_encoding(chunk[: len(chunk) // 4 * 4])
            if encoding and encoding != "utf-8":
                self._wide = codecs.getincrementaldecoder(encoding)("replace")
            return self._as_bytes(chunk).removeprefix(codecs.BOM_UTF8)
        # The decoder is never flushed: a character that is cut short at the end has not arrived yet.
        return self._wide.decode(chunk).encode() if self._wide else chunk
