"""Finding the first new line of an input, some of whose lines a saved filter may have taken already."""

import contextlib
import math
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ffgc.errors import FFGError
from ffgc.streaming.bookmarks import Bookmark, Undo
from ffgc.streaming.feeding.lines import Lines
from ffgc.streaming.feeding.reader import Reader
from ffgc.streaming.feeding.recognition import Comparison, Origin
from ffgc.streaming.filter import Filter

_NEW = "if all its rows are new, add --new-rows"


class Resumption(NamedTuple):
    bookmark: Bookmark | None = None  # That of this input, if it has one.
    undo: Undo | None = None  # That of its last rows, if those are still provisional,
    takes_back: bool = False  # and whether they are to be filtered again.
    overtaken: FFGError | None = None  # To raise at its first new row, if other inputs have come between.


class Resumer:
    """`new_rows` is what the user has declared: that all the rows are new, or that they are the same log."""

    def __init__(self, running: Filter, new_rows: bool | None, say: Callable[[str], None]) -> None:
        self._filter, self._new_rows, self._say = running, new_rows, say
        self._row = running.state.cursor.row

    def bookmarks(self, descriptor: int, name: str) -> list[Bookmark]:
        """Those of the filter. For standard input 0.2.0 noted no place, so one is sought in a file."""
        running, found = self._filter, list(self._filter.bookmarks)
        lines = Lines(descriptor, name)
        is_unplaced = found and not found[0].place and found[0].next_row == self._row > 0
        if not (is_unplaced and lines.is_file) or self._new_rows:
            return found
        if running.intake.shows_repeats(running.state.memory):
            return found
        start = os.lseek(descriptor, 0, os.SEEK_CUR)
        with contextlib.suppress(FFGError):
            found[0] = self._placed(found[0], Reader(lines, running.intake, lambda *_: None))
        os.lseek(descriptor, start, os.SEEK_SET)
        if found[0].place and self._new_rows is None:
            why = f"the state does not say where its {self._row:,} rows came from"
            hint = f"if they are the first rows of {name}, add --same-rows; {_NEW}"
            raise _unsure(name, f"{why}, and the last of them is like the one there", hint)
        return found

    def resume(self, reader: Reader, origin: Origin, bookmarks: list[Bookmark]) -> Resumption:
        """Pass over the lines that were filtered. Raises an error if it cannot tell which those are."""
        bookmark = None if self._new_rows else self._recognise(reader, origin, bookmarks)
        if bookmark is None or bookmark.place is None:
            return Resumption()
        lines, name, (count, _) = reader.lines, reader.lines.name, bookmark.place
        is_latest = bookmark.next_row == self._row
        undo = bookmark.undo if is_latest else None
        while reader.tally.count < (undo.lines if undo else count - 1) and lines.wait_for() is not None:
            reader.pass_over()
        last = [line for k in range(count - reader.tally.count) if (line := lines.wait_for(k)) is not None]
        if reader.tally.count + len(last) < count:
            why = f"it has fewer lines below its header than the {count:,} that were filtered"
            raise _unsure(name, why, f"{_NEW}, after streaming the rest of any log that it replaces")
        length = reader.tally.length_seen(last, bookmark.place)
        has_grown = length != len(last[-1])
        if self._new_rows is None and length is None:
            hint = f"to pass over {count:,} lines all the same, add --same-rows; {_NEW}"
            raise _unsure(name, f"the {count:,} lines that were filtered have changed", hint)
        if self._new_rows is None and has_grown and not undo:
            why = f"line {lines.number + len(last)} has grown since it was filtered, and cannot be taken back"
            hint = "to keep that row as it was read, add --same-rows; or name a new state, and start again"
            raise FFGError(f"{name}: {why}", hint=hint)
        if undo and (has_grown or (undo.unsettled and lines.wait_for(len(last)) is not None)):
            row = undo.state["next_row"]
            if row < self._row:
                rows = f"row {row} is" if row == self._row - 1 else f"rows {row} to {self._row - 1} are"
                self._say(f"The last line of {name} was unfinished, so {rows} taken back and read again.")
            return Resumption(bookmark, undo, takes_back=True)
        is_open = undo is not None and (undo.unsettled or lines.is_cut(len(last) - 1))
        for _ in last:
            reader.pass_over()
        self._say(f"The first {count:,} lines of {name} below its header are filtered already.")
        if is_latest or self._new_rows is not None:
            return Resumption(bookmark, undo if is_open else None)
        why = f"it goes on after line {lines.number}, but other rows have been filtered since that line"
        hint = "if those were not its own, add --same-rows; or else send the header and only the new rows"
        return Resumption(bookmark, overtaken=_unsure(name, why, hint))

    def _recognise(self, reader: Reader, origin: Origin, bookmarks: list[Bookmark]) -> Bookmark | None:
        if not bookmarks:
            return None
        latest, name, comparison = bookmarks[0], reader.lines.name, Comparison(reader.lines)
        if origin.is_that_of(latest):
            if self._new_rows is None and comparison.starts_otherwise(latest) and self._follows_on(reader):
                self._filter.notices.warn(f"{name} has changed, and its labels show that its rows are new")
                return None
            return latest
        doubt = None
        for bookmark in bookmarks:
            repeats, distinctive, resembles = likeness = comparison.likeness(bookmark)
            if repeats and (distinctive or self._filter.intake.by or origin.is_that_of(bookmark)):
                return bookmark
            doubt = likeness if bookmark is latest and resembles else doubt
        if self._new_rows is not None:
            if latest.place is None:
                raise _unsure(name, "the state does not say", "send the header and only the new rows")
            return latest
        if doubt:
            same = "if it is the same log, add --same-rows"
            if doubt.repeats and origin.inode and origin.inode == latest.inode:
                raise _unsure(name, "it may be the last file under another name", f"{same}; {_NEW}")
            why = f"{name} starts as the last input did, but too little is alike to show that it is that log"
            self._filter.notices.warn(
                f"{why}, so its rows count as new; --same-rows or --new-rows says which"
            )
        return None

    def _follows_on(self, reader: Reader) -> bool:
        intake, memory = self._filter.intake, self._filter.state.memory
        label = reader.next_label() if intake.shows_repeats(memory) else None
        return bool(label) and label != memory.label and intake.is_next(label, memory)

    def _placed(self, bookmark: Bookmark, reader: Reader) -> Bookmark:
        """With the place of the filter's last row, if that row of the input could be the one it holds."""
        reader.numbers.marks |= bookmark.marks
        for row, entry in enumerate(filter(None, reader.entries()), 1):
            if row == self._row:
                pairs = zip(entry.values, self._filter.state.held or (), strict=False)
                if self._new_rows is not None or all(_may_have_been(*pair) for pair in pairs):
                    return bookmark._replace(place=reader.tally.place)
                break
        return bookmark


def _may_have_been(value: object, cell: object) -> bool:
    """Whether a value could have been read as this cell, perhaps from a line that was cut short."""
    values = value if isinstance(value, list) else [value]
    return all(
        not isinstance(now, float) or math.isnan(then) or f"{now:.15g}".startswith(f"{then:.15g}")
        for now, then in zip(values, np.ravel(np.asarray(cell)).tolist(), strict=False)
    )


def _unsure(name: str, why: str, hint: str) -> FFGError:
    return FFGError(f"cannot tell which rows of {name} are new: {why}", hint=hint)
