"""Feeding a filter from a file or a pipe, and keeping its state file in step with the printed answers.

An answer is printed before its row is saved, so a stop can only make a row be answered again. But a sender
that waits for each answer takes an answered row to be saved. So the last row that has come through a pipe is
saved first, together with its answer, and the save is undone if the answer cannot be printed.
"""

import contextlib
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ffgc.errors import FFGError
from ffgc.streaming.answers import RowAnswers
from ffgc.streaming.bookmarks import Bookmark, Undo
from ffgc.streaming.feeding.lines import Lines
from ffgc.streaming.feeding.output import AT_ONCE, Output
from ffgc.streaming.feeding.reader import Reader
from ffgc.streaming.feeding.recognition import Origin, worth_keeping
from ffgc.streaming.feeding.resume import Resumer
from ffgc.streaming.filter import Filter, State
from ffgc.streaming.intake import Entry
from ffgc.streaming.state import BEGUN, UNPRINTED, printing, write_state

_PATIENCE = 4  # While rows are waiting, the filter works for this many times as long as it spends saving.


class Terminal(NamedTuple):
    """What the command lends to a feed."""

    text_of: Callable[[RowAnswers], tuple[str, str]]  # The header that a row needs, and its own lines.
    say: Callable[[str], None]
    undisturbed: Callable[[], AbstractContextManager[None]]  # A signal waits until the end of this block.


class _Reached(NamedTuple):
    state: State
    bookmarks: list[Bookmark]  # The latest comes first.


class Feed:
    def __init__(self, running: Filter, state: str | None, skip_bad: bool, terminal: Terminal) -> None:
        self._filter, self._path, self._skip_bad, self._terminal = running, state, skip_bad, terminal
        self._output = Output()
        self._reached = _Reached(running.state, running.bookmarks)  # Its answers are all printed.
        self._written = self._reached if running.saved else None
        self._holds_answer = False  # Whether the state file holds one that has been printed since.
        self._header = ""  # The last that was printed.
        self._due = 0.0

    @property
    def next_row(self) -> int:
        return self._reached.state.cursor.row

    def run(self, descriptor: int, name: str, file: str | None, new_rows: bool | None) -> None:
        """`file` is the path of the rows, if they have one. See `Resumer` for `new_rows`."""
        running = self._filter
        self._print_what_is_owed()
        resumer = Resumer(running, new_rows, self._terminal.say)
        bookmarks, lines = resumer.bookmarks(descriptor, name), Lines(descriptor, name)
        if lines.wait_for() is None:
            return
        reader = Reader(lines, running.intake, running.notices.once)
        origin = Origin.of(descriptor, file, lines.is_file)
        known, undo, takes_back, overtaken = resumer.resume(reader, origin, bookmarks)
        if known and origin == Origin():
            origin = Origin(known.file, known.inode)  # A pipe that replays a file stands for it.
        if (last := known or next(iter(bookmarks), None)) and last.header == reader.header:
            reader.numbers.marks |= undo.marks if undo and takes_back else last.marks
        earlier = worth_keeping([each for each in bookmarks if each is not known])

        def reached(state: State, undo: Undo | None) -> _Reached:
            tally, marks = reader.tally, dict(reader.numbers.marks)
            lines = (tally.place, origin.inode, tally.first, tally.opening)
            bookmark = Bookmark(reader.header, marks, origin.file, *lines, state.cursor.row, undo)
            return _Reached(state, [bookmark, *earlier] if tally.count else earlier)

        if undo and takes_back:
            running.restore(undo.state)
            undo = None
        if known and not overtaken:
            self._reached = reached(running.state, undo)
        running.state = running.state._replace(memory=reader.look_ahead(running.state.memory))
        settled = reader.tally.count, dict(reader.numbers.marks)
        for entry in reader.entries():
            if entry and overtaken:
                raise overtaken
            if entry and not self._path:
                answers, running.state = self._answer(entry, reader)
                self._output.write(self._text(answers))
            elif entry:
                if reader.provisional:
                    before = undo or Undo(*settled, running.to_dict(running.state), False)
                    undo = before._replace(unsettled=reader.unsettled)
                answers, state = self._answer(entry, reader)
                after = reached(state, undo if reader.provisional else None)
                self._deliver(answers, after, awaited=not lines.is_file and lines.arrived() is None)
                running.state, settled = state, (reader.tally.count, after.bookmarks[0].marks)
            is_behind = self._path and self._written is not self._reached
            if is_behind and (time.monotonic() > self._due or lines.arrived() is None):
                self.save()

    def save(self) -> None:
        if self._written is not self._reached or self._holds_answer:
            self._write(self._reached)

    def _answer(self, entry: Entry, reader: Reader) -> tuple[list[RowAnswers], State]:
        try:
            return self._filter.answer(entry, self._skip_bad, reader.place)
        except FFGError as error:
            if not (self._path and reader.provisional):
                raise
            hint = f"if the end of {reader.lines.name} is still being written, repeat the command later"
            raise FFGError(error.message, error.span, "; ".join(filter(None, [error.hint, hint]))) from None

    def _text(self, answers: list[RowAnswers]) -> str:
        parts = []
        for header, lines in map(self._terminal.text_of, answers):
            parts += [lines] if header == self._header else [header, lines]
            self._header = header
        return "".join(parts)

    def _deliver(self, answers: list[RowAnswers], reached: _Reached, awaited: bool) -> None:
        """Print the answers. Only then is their row reached, so any exception leaves it to be done again."""
        assert self._path is not None
        header, text, output = self._header, self._text(answers), self._output
        output.wait()
        if awaited:
            alone = text if text.startswith(self._header) else header + text
            self._write(reached, {"header": self._header, "text": alone} if text else None)
        if len(text) > AT_ONCE and not output.is_file:  # Only this part can block, and a signal must end it.
            output.write(text[:-AT_ONCE])
            output.wait()
            text = text[-AT_ONCE:]
        with self._terminal.undisturbed(), printing(self._path) if awaited else contextlib.nullcontext():
            output.write(text)
            self._reached = reached

    def _print_what_is_owed(self) -> None:
        """The answer of a row that was saved just before `kill -9`."""
        saved = self._filter.saved or {}
        if unprinted := saved.get(UNPRINTED):
            text = unprinted["text"]
            if saved[BEGUN]:  # It most likely got out, and a second copy would put its reader out of step.
                self._terminal.say(
                    f"ffgc was stopped as it printed this, which may be lost:\n{text.rstrip()}"
                )
            else:
                self._output.write(text)
                self._header = unprinted["header"]
            self._write(self._reached)

    def _write(self, reached: _Reached, unprinted: dict[str, str] | None = None) -> None:
        if not self._path:
            return
        start = time.monotonic()
        body = self._filter.to_dict(reached.state, reached.bookmarks)
        self._written = None  # Until the write is known to have ended, the file may hold either.
        self._output.sync()
        write_state(self._path, body | ({UNPRINTED: unprinted} if unprinted else {}), often=True)
        self._written, self._holds_answer = reached, bool(unprinted)
        self._due = start + (1 + _PATIENCE) * (time.monotonic() - start)
