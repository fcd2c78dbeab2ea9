"""The lines of a file or pipe, each handed on as soon as it has arrived."""

import codecs
import collections
import os
import re
import select
import stat

from ffgc.data.table import OTHER_FORMATS, ZIP
from ffgc.data.text import BYTE_ORDER_MARKS, marked_encoding
from ffgc.errors import FFGError

LONGEST = 1_000_000  # Bytes in one line.
_CHUNK = 1 << 16
_LINE_END = re.compile(rb"\r\r\n|\r\n|\r|\n")


class Lines:
    def __init__(self, descriptor: int, name: str) -> None:
        self.name = name
        self.number = 0  # Of the last line handed on, from 1.
        self.is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        self._descriptor = descriptor
        self._ready: collections.deque[bytes] = collections.deque()
        self._rest = b""
        self._opening: bytes | None = b""  # Held back until it shows whether it is a byte-order mark.
        self._wide: codecs.IncrementalDecoder | None = None
        self._after_return = self._ended = False

    def next(self) -> bytes | None:
        """The next line without its end, or None after the last. It waits for one to arrive."""
        if self.has_ended():
            return None
        if len(self._ready[0] if self._ready else self._rest) > LONGEST:
            message = f"line {self.number + 1} of {self.name} is longer than the limit of {LONGEST:,} bytes"
            raise FFGError(message, hint="end each row with a line break")
        self.number += 1
        return self._ready.popleft()

    def has_ended(self) -> bool:
        """Whether no line is left. It waits to find out."""
        while not self._ready and not self._ended and len(self._rest) <= LONGEST:
            self._read()
        return self._ended and not self._ready

    def has_more(self) -> bool:
        """Whether another line has arrived."""
        while not self._ready and self._can_read():
            self._read()
        return bool(self._ready)

    def has_only_blanks_left(self) -> bool:
        """Whether the input is known, without waiting, to end in blank lines from here."""
        while not any(line.strip() for line in self._ready):
            if len(self._ready) > _CHUNK or not self._can_read():
                return self._ended
            self._read()
        return False

    def _can_read(self) -> bool:
        if self._ended or len(self._rest) > LONGEST:
            return False
        return self.is_file or (os.name == "posix" and bool(select.select([self._descriptor], [], [], 0)[0]))

    def _read(self) -> None:
        try:
            chunk = os.read(self._descriptor, _CHUNK)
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
            self._rest = b""

    def _as_bytes(self, chunk: bytes) -> bytes:
        """`chunk` without a byte-order mark, and with UTF-16 or UTF-32 turned into UTF-8."""
        if self._opening is not None:
            chunk = self._opening = self._opening + chunk
            if not self._ended and any(mark[:-1].startswith(chunk) for mark, _ in BYTE_ORDER_MARKS):
                return b""
            self._opening = None
            if chunk.startswith((ZIP, *OTHER_FORMATS)):
                message = f"{self.name} is not plain text, which a stream must be"
                raise FFGError(message, hint="save it as CSV")
            if (encoding := marked_encoding(chunk)) and encoding != "utf-8":
                # Told no byte order, the decoder takes it from the mark, which it then drops.
                self._wide = codecs.getincrementaldecoder(encoding[: len("utf-16")])("replace")
            chunk = chunk.removeprefix(codecs.BOM_UTF8)
        return self._wide.decode(chunk, self._ended).encode() if self._wide else chunk
