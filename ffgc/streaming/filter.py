"""A running filter. Each row maps one state to the next, so a row that fails leaves the state as it was."""

import contextlib
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ffgc.data.sources import DataSource
from ffgc.data.time.calendar import Interval
from ffgc.driver.backend import choose_backend
from ffgc.driver.loading import Constants
from ffgc.errors import DeviceError, FFGError, InvalidValueError
from ffgc.frontend.parsing.source import Source
from ffgc.inference.approximation import Approximation
from ffgc.ir.rows import Cells, Cursor
from ffgc.options import Options, Progress
from ffgc.streaming import exact, notices
from ffgc.streaming import state as state_file
from ffgc.streaming.answers import RowAnswers, Spiked
from ffgc.streaming.bookmarks import Bookmark, bookmarks_from_dict, bookmarks_to_dict
from ffgc.streaming.intake import Entry, Intake, Memory, Ready
from ffgc.streaming.late import late_row
from ffgc.streaming.model import StreamModel, check_same, settings
from ffgc.streaming.state import FilePath, cells_from_list, cells_to_list, cursor_from_dict, cursor_to_dict


class State(NamedTuple):
    cursor: Cursor
    memory: Memory
    belief: exact.Belief
    log_evidence: float
    spikes: Any
    held: Cells | None  # The last row's, which may have to stand in for those of a bad row.
    approximation: Approximation | None = None  # From the first row that is not linear-Gaussian.


class Filter:
    def __init__(
        self,
        source: Source,
        folder: Path,
        data: DataSource,
        constants: Constants,
        options: Options,
        warn: Callable[[str], None],
        resume: FilePath | None = None,
        progress: Progress | None = None,
        estimates: Constants | None = None,
    ) -> None:
        """`estimates` are those of an earlier fit. A state that is resumed has its own."""
        if options.schedule != "tree":
            raise FFGError(f"a stream has no {options.schedule} schedule", hint="each row is solved exactly")
        self.saved = saved = None if resume is None else state_file.read_state(resume)
        self.notices = notices.Notices(warn, options)
        self.backend = choose_backend(options)
        self.options, self._settings = options, settings(options)
        settled = saved.get("parameters") if saved else estimates
        self.model = model = StreamModel(source, folder, data, constants, settled or {})
        self.rows = model.rows
        self.intake = Intake(model.rows.declarations, model.rows.unread, model.bindings, self.notices.once)
        self._present = model.rows.lookback.present()
        self.state = State(Cursor(), self.intake.start, None, 0.0, None, None)
        self.bookmarks: list[Bookmark] = []  # As they were saved.
        self._progress = progress
        try:
            if saved and resume:
                check_same(saved, model, self._settings, os.fspath(resume))
                self.intake.keep_ranges(dict(saved.get("ranges", {})))
                self.state, self.bookmarks = _loaded(saved), bookmarks_from_dict(saved)
            self.engine = self.backend.open_engine(model.rows, options, saved and saved["spikes"], progress)
        except (LookupError, ValueError, TypeError):
            if saved and resume:
                raise state_file.damaged(resume) from None
            raise
        self.state = self.state._replace(spikes=self.engine and self.engine.state)
        if data is not None and self.state.held is None:
            with contextlib.suppress(FFGError, IndexError):  # The data show which columns hold vectors.
                gaps = tuple(math.nan * cell for cell in self.rows.sample()[0])
                self.state = self.state._replace(held=gaps)
        for warning in model.warnings:
            self.notices.once(warning, warning)

    def answer(self, entry: Entry, skip_bad: bool = False, place: str = "") -> tuple[list[RowAnswers], State]:
        """The answers to a row, after those to any absent rows, and the state that would follow.

        `place` is the row's line in a file, if it has one.
        """
        try:
            if entry.fault:
                raise entry.fault
            return self._answer(entry, place)
        except FFGError as error:
            kind = DeviceError if isinstance(error, DeviceError) else FFGError
            fault = kind(f"row {self.state.cursor.row}: {error.message}", error.span, error.hint)
        if not skip_bad or isinstance(fault, DeviceError):
            raise fault
        if self.intake.by and not self.intake.is_next(entry.label, self.state.memory):
            self.notices.warn(f"{fault.message}; the row has no place in time, so it is left out")
            return [], self.state
        for values, how in self._stand_ins(entry):
            try:
                found = self._answer(Entry(values, entry.label), place)
            except DeviceError:
                raise
            except FFGError:
                continue
            found[0][-1].warnings.append(warning := f"{fault.message}; {how}")
            self.notices.warn(warning)
            return found
        raise fault

    def save(self, path: FilePath) -> None:
        state_file.write_state(path, self.to_dict(self.state, self.bookmarks))

    def restore(self, saved: dict[str, Any]) -> None:
        """Go back to an earlier state of this filter, as `to_dict` gave it."""
        self.close()
        self.engine = self.backend.open_engine(self.rows, self.options, saved["spikes"], self._progress)
        self.state = _loaded(saved)._replace(spikes=self.engine and self.engine.state)

    def to_dict(self, state: State, bookmarks: Sequence[Bookmark] = ()) -> dict[str, Any]:
        return cursor_to_dict(state.cursor) | {
            "model": self.model.fingerprint,
            "settings": self._settings,
            "parameters": self.model.parameters,
            "dates": state.memory,
            "last_cells": state.held and cells_to_list(state.held),
            "log_evidence": state.log_evidence if math.isfinite(state.log_evidence) else None,
            "exact": exact.belief_to_dict(state.belief),
            "spikes": self.engine and self.engine.save(state.spikes),
            **({"approximation": state.approximation.method} if state.approximation else {}),
            **({"ranges": self.intake.ranges} if self.intake.ranges else {}),
            **bookmarks_to_dict(bookmarks),
        }

    def close(self) -> None:
        if self.engine:
            self.engine.close()

    def _answer(self, entry: Entry, place: str) -> tuple[list[RowAnswers], State]:
        cursor, memory, belief, evidence, spikes, cells, about = self.state
        rows, memory = self.intake.cells(entry, memory)
        found = []
        for given, label in rows:
            if cells is None:
                self.intake.check_first(given)
            cells = given if cells is None else tuple(map(_shaped, given, cells))
            with np.errstate(all="ignore"):
                try:
                    row, cursor = self.rows.advance(cursor, cells)
                except InvalidValueError as error:
                    raise late_row(self.rows, cursor, cells, error) or error from None
                solved, spiked = exact.filter_row(belief, row.form), None
                innovations, doubts = solved.innovations, list[tuple[str, str]]()
                if sites := solved.sites:
                    about = Approximation.using(bool(sites.likelihoods), bool(sites.curves), about)
                    innovations, doubts = self.notices.of_sites(row, solved)
            belief, evidence = solved.state, evidence + solved.log_density
            if self.engine:
                spikes, beliefs, errors, cost = self.engine.step(spikes, row)
                spiked = Spiked(beliefs, errors, cost, self.engine.target)
            found.append(answers := RowAnswers(row, label, solved, spiked, evidence, about))
            answers.present = self._present
            if solved.unusual or self.engine:
                self.notices.review(answers, solved, self.engine)
            answers.warnings += [warning for topic, warning in doubts if self.notices.once(topic, warning)]
            self.notices.watch(answers, innovations, place)
        return found, State(cursor, memory, belief, evidence, spikes, cells, about)

    def _stand_ins(self, entry: Entry) -> list[tuple[list[Any], str]]:
        """Ways to take a bad row as a gap, those that keep the most of it first."""
        observed, gap = self.rows.observed, "the row is taken as a gap"
        kept = [None if seen else value for value, seen in zip(entry.values, observed, strict=True)]
        found = [(kept, gap), ([None] * len(kept), gap)]
        if held := self.state.held:
            columns = zip(self.rows.columns, observed, strict=True)
            again = ", ".join(name for name, seen in columns if not seen)
            values = [None if seen else Ready(cell) for cell, seen in zip(held, observed, strict=True)]
            found.append((values, f"{gap}, with {again} as in the row before"))
        return found


def _shaped(cell: Any, before: Any) -> Any:
    """A gap in a column of vectors is a vector of gaps."""
    is_gap = type(before) is np.ndarray and type(cell) is float and cell != cell
    return np.full(before.shape, np.nan) if is_gap else cell


def _loaded(saved: dict[str, Any]) -> State:
    origins, order, label, step = saved["dates"]
    memory = Memory(tuple(map(tuple, origins)), order, label, step and Interval(*step))
    evidence = math.nan if saved["log_evidence"] is None else saved["log_evidence"]
    held = saved["last_cells"] and cells_from_list(saved["last_cells"])
    belief = exact.belief_from_dict(saved["exact"])
    about = Approximation(str(saved["approximation"])) if "approximation" in saved else None
    return State(cursor_from_dict(saved), memory, belief, evidence, None, held, about)
