"""Knowing an input again, by its file or by its lines, from the bookmarks of a saved state."""

import hashlib
import os
import time
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from ffgc.streaming.bookmarks import Bookmark, Place
from ffgc.streaming.feeding.lines import Lines

_FIRST = 8  # Lines with a checksum of their own, so that other rows are known for others at once.
_FILES = 100  # Earlier ones that are remembered.
_PATIENCE = 1.0  # Seconds that a pipe has to show that it replays a log. Its sender may await an answer.
# New readings may repeat a few old ones by chance. So many digits, in so many different lines, do not.
_DIFFERENT_LINES, _DIGITS_OF_ALL, _DIGITS_OF_OPENING = 3, 8, 24
_CHANGES = 32  # Nor do so many changes from one line to the next, as in a log of 0 and 1.


class Tally:
    """The lines that have been taken from an input."""

    def __init__(self) -> None:
        self.count = 0
        self.first: tuple[int, ...] = ()
        self.opening: Place | None = None
        self._digest = hashlib.sha256()
        self._different: set[bytes] = set()
        self._digits = self._changes = 0
        self._last: bytes | None = None

    @property
    def place(self) -> Place:
        return self.count, self._digest.hexdigest()

    @property
    def is_distinctive(self) -> bool:
        """Whether another input with all these lines must be the same log."""
        return self._shows(_DIGITS_OF_ALL)

    def add(self, line: bytes, whole: bool = True) -> None:
        self.count += 1
        self._digest.update(line + b"\n")
        if whole and self.count <= _FIRST:
            self.first += (zlib.crc32(line),)
        if self.opening is None and line != self._last:
            self._changes, self._last = self._changes + 1, line
            if line not in self._different and (digits := sum(map(line.count, b"0123456789"))):
                self._different.add(line)
                self._digits += digits
            if whole and self._shows(_DIGITS_OF_OPENING):
                self.opening = self.place

    def length_seen(self, lines: Sequence[bytes], place: Place) -> int | None:
        """If these lines lead on to `place`, how long the last of them was then."""
        digest = self._digest.copy()
        digest.update(b"".join(line + b"\n" for line in lines[:-1]))
        last, whole = lines[-1], digest.copy()
        whole.update(last + b"\n")
        if whole.hexdigest() == place[1]:
            return len(last)
        for length in range(1, len(last)):
            digest.update(last[length - 1 : length])
            (cut := digest.copy()).update(b"\n")
            if cut.hexdigest() == place[1]:
                return length
        return None

    def _shows(self, digits: int) -> bool:
        enough = len(self._different) >= _DIFFERENT_LINES and self._digits >= digits
        return enough or self._changes >= _CHANGES


class Origin(NamedTuple):
    """Which file an input is. A pipe has neither field, and nor has a file that is deleted already."""

    file: str | None = None
    inode: tuple[int, int] | None = None

    @classmethod
    def of(cls, descriptor: int, path: str | None, is_file: bool) -> "Origin":
        if not is_file or not (status := os.fstat(descriptor)).st_nlink:
            return cls()
        inode, real = (status.st_dev, status.st_ino), os.path.realpath(path or f"/dev/fd/{descriptor}")
        return cls(real if _inode(real) == inode and not real.startswith("/dev/fd/") else None, inode)

    def is_that_of(self, bookmark: Bookmark) -> bool:
        """A deleted file's inode is soon given to another, so it counts only where no path is known."""
        if self.inode is None:
            return False
        if bookmark.file is None:
            return bookmark.inode == self.inode
        return bookmark.file == self.file or _inode(bookmark.file) == self.inode


def _inode(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


class Likeness(NamedTuple):
    """How an input's first lines compare with those under a bookmark."""

    repeats: bool = False  # It starts with the bookmark's opening, or with all its lines.
    distinctive: bool = False  # Those are too many for chance.
    resembles: bool = False  # It starts alike, as far as it was compared.


class Comparison:
    """Reads ahead in an input, and takes nothing from it."""

    def __init__(self, lines: Lines) -> None:
        self._lines, self._deadline = lines, time.monotonic() + _PATIENCE

    def likeness(self, bookmark: Bookmark) -> Likeness:
        if bookmark.place is None:
            return Likeness()
        place, tally = bookmark.opening or bookmark.place, Tally()
        for ahead in range(place[0]):
            if (line := self._lines.arrived(ahead, self._deadline)) is None:
                return Likeness(resembles=bool(ahead and bookmark.first))
            if ahead < len(bookmark.first) and zlib.crc32(line) != bookmark.first[ahead]:
                return Likeness(resembles=tally.is_distinctive)
            length = tally.length_seen([line], place) if ahead == place[0] - 1 else None
            # Only a line that had no end can have grown, and 0.2.0 did not note whether it had.
            if length is not None and (length == len(line) or bookmark.undo or not bookmark.first):
                tally.add(line[:length])
                return Likeness(True, tally.is_distinctive, True)
            tally.add(line)
        return Likeness(resembles=bool(bookmark.first) and tally.is_distinctive)

    def starts_otherwise(self, bookmark: Bookmark) -> bool:
        line = self._lines.arrived()
        return bool(bookmark.first) and line is not None and zlib.crc32(line) != bookmark.first[0]


def worth_keeping(earlier: Sequence[Bookmark]) -> list[Bookmark]:
    """Of the earlier inputs only files are remembered, and their rows can no longer be taken back."""
    return [each._replace(undo=None) for each in earlier if each.place and (each.file or each.inode)][:_FILES]
