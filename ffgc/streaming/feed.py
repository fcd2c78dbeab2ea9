"""Feeding a filter from a file or a pipe, and keeping its state file up to date."""

import collections
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from ffgc.streaming.answers import RowAnswers
from ffgc.streaming.filter import Filter, State
from ffgc.streaming.intake import Entry
from ffgc.streaming.lines import Lines
from ffgc.streaming.reader import Reader
from ffgc.streaming.state import write_state

_PATIENCE = 4  # While rows are waiting, the filter works for this many times as long as it spends saving.


class Feed:
    def __init__(
        self, running: Filter, state: str | None, skip_bad: bool, say: Callable[[str], None]
    ) -> None:
        self._filter, self._path, self._skip_bad, self._say = running, state, skip_bad, say
        self._input: dict[str, Any] = (running.saved or {}).get("input") or {}
        self._reached: tuple[State, dict[str, Any]] = running.state, self._input
        self._written = self._reached if running.saved else None
        self._due = 0.0

    @property
    def next_row(self) -> int:
        return self._reached[0].cursor.row

    def run(self, descriptor: int, name: str, file: str | None, show: Callable[[RowAnswers], None]) -> None:
        """`file` is the path of the rows, if they have one."""
        lines = Lines(descriptor, name)
        if lines.has_ended():
            return
        source = _Input(lines, self._filter)
        file = os.path.realpath(file) if file and lines.is_file and self._path else None
        if file and file == self._input.get("file"):
            if source.skip(*self._input["place"]):
                lines_done = f"The first {source.count:,} lines of {name} below its header"
                self._say(f"{lines_done} are filtered already.")
            else:
                self._filter.notices.warn(f"{name} has changed, so all its rows are taken as new ones")
                os.lseek(descriptor, 0, os.SEEK_SET)
                source = _Input(Lines(descriptor, name), self._filter)
        if source.reader.header == self._input.get("header"):
            source.reader.numbers.marks |= self._input["marks"]
        for entry in source.entries():
            answers, state = self._filter.answer(entry, self._skip_bad)
            reached = state, source.record(file) if self._path else {}
            # A sender that waits for each answer may take it that an answered row is saved. One that has
            # run ahead must go back to the row that a resumed stream names, and must then miss no answer.
            if self._path and not source.lines.has_more():
                self._reached = reached
                self.save()
            for row in answers:
                show(row)
            self._reached, self._filter.state = reached, state
            if self._path and time.monotonic() > self._due:
                self.save()

    def save(self) -> None:
        if self._path and self._written is not self._reached:
            start, reached = time.monotonic(), self._reached
            write_state(self._path, self._filter.to_dict(reached[0]) | {"input": reached[1]}, often=True)
            self._written, self._due = reached, start + (1 + _PATIENCE) * (time.monotonic() - start)


class _Input:
    """The rows below the header, with a count and a digest of the lines that have been taken."""

    def __init__(self, lines: Lines, running: Filter) -> None:
        self.lines, self.reader = lines, Reader(lines, running.intake, running.notices.once)
        self._ahead = collections.deque(self.reader.first)
        self._header = lines.number - len(self._ahead)
        self._digest, self.count = hashlib.sha256(), 0

    def skip(self, count: int, digest: str) -> bool:
        """Pass over the lines that an earlier run filtered. False if their digest shows that they changed."""
        while self.count < count and self._next() is not None:
            pass
        return (self.count, self._digest.hexdigest()) == (count, digest)

    def record(self, file: str | None) -> dict[str, Any]:
        found = {"header": self.reader.header, "marks": dict(self.reader.numbers.marks)}
        return found | ({"file": file, "place": (self.count, self._digest.hexdigest())} if file else {})

    def entries(self) -> Iterator[Entry]:
        while (line := self._next()) is not None:
            if self.reader.is_gap(line) and not self._ahead and self.lines.has_only_blanks_left():
                return
            if entry := self.reader.entry(line, self._header + self.count):
                yield entry

    def _next(self) -> bytes | None:
        line = self._ahead.popleft() if self._ahead else self.lines.next()
        if line is not None:
            self.count += 1
            self._digest.update(line + b"\n")
        return line
