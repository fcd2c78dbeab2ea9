"""Standard output, for a stream that must know whether an answer was printed."""

import contextlib
import errno
import os
import select
import stat
import sys

AT_ONCE = getattr(select, "PIPE_BUF", 512) // 4  # Characters that a pipe with room takes without blocking.


class Output:
    def __init__(self) -> None:
        self._descriptor: int | None = None
        self.is_file = False
        with contextlib.suppress(OSError, ValueError):
            self.is_file = stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
            self._descriptor = sys.stdout.fileno() if os.name == "posix" else None

    def wait(self) -> None:
        """Until the reader has room."""
        if self._descriptor is not None and not self.is_file:
            select.select([], [self._descriptor], [])

    def write(self, text: str) -> None:
        """If the disk fills, no part of `text` stays in the file, since half a number reads as a number."""
        if (descriptor := self._descriptor) is None:
            sys.stdout.write(text)
            sys.stdout.flush()
            return
        # An unbuffered sys.stdout would not notice a write that stops short.
        data, written = text.encode(sys.stdout.encoding, "backslashreplace"), 0
        try:
            while written < len(data):
                try:
                    written += os.write(descriptor, data[written:])
                except BlockingIOError:
                    self.wait()
        except OSError:
            with contextlib.suppress(OSError):
                if written and (end := os.lseek(descriptor, 0, os.SEEK_CUR)) == os.fstat(descriptor).st_size:
                    os.ftruncate(descriptor, os.lseek(descriptor, end - written, os.SEEK_SET))
            raise

    def sync(self) -> None:
        """Put the answers on the disk, before a state that calls them done is."""
        if self._descriptor is not None and self.is_file:
            try:
                os.fsync(self._descriptor)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
                    raise
