"""Saying what became of the rows of a user's table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array
from ffgc.data.bindings import Selection
from ffgc.data.time.calendar import Calendar
from ffgc.text import counted

_SHOWN = 6


class Column(NamedTuple):
    """A data statement of the new model, and what it reads."""

    header: str
    clauses: str
    values: Array
    lines: Sequence[int]
    """The row of the file that each value is in, or 0 for a gap that `by` put in."""
    rows: Selection
    names: list[str]
    """What its numbers stand for, if it is a column of names."""

    @property
    def seen(self) -> NDArray[np.bool_]:
        return np.isfinite(self.values.reshape(len(self.values), -1)).any(axis=1)  # type: ignore[return-value]

    @property
    def calendar(self) -> Calendar | None:
        return self.rows.stated.calendar if self.rows.stated else None

    def rows_at(self, chosen: NDArray[np.bool_]) -> str:
        """Such as "3 rows (4, 7, 10)"."""
        lines = sorted(np.asarray(self.lines)[chosen].tolist())
        return f"{counted(len(lines), 'row')} ({some(list(map(str, lines)))})"


def rounded(value: float) -> str:
    """To two digits, for a model's text."""
    return f"{float(f'{value:.2g}'):g}"


def some(items: Sequence[str]) -> str:
    return ", ".join(items[:_SHOWN]) + ", …" * (len(items) > _SHOWN)


def series_remarks(column: Column, along_row: bool) -> Iterator[str]:
    """How the steps of a series differ from the rows of its file."""
    slots, axis = column.rows.slots, column.rows.stated
    written = np.asarray(column.lines) > 0
    if slots is not None and axis is not None:
        moves = np.diff(slots)
        if (moves < 0).any():
            how = "backwards, so it is reversed" if (moves < 0).all() else "out of order, so it is sorted"
            yield f"The series is written {how}, to run from {axis.labels[0]} to {axis.labels[-1]}."
        if absent := [axis.labels[k] for k in np.flatnonzero(~written)]:
            yield f"The file skips {counted(len(absent), 'step')} ({some(absent)}); each becomes a gap."
    if (blank := written & ~column.seen).any():
        where = counted(int(blank.sum()), "cell") if along_row else column.rows_at(blank)
        yield f"There is no reading in {where}; each becomes a gap."
    if (partial := column.seen & np.isnan(column.values.reshape(len(written), -1)).any(axis=1)).any():
        yield f"A coordinate is missing in {column.rows_at(partial)}; the others still count."


def left_out(columns: Sequence[Column]) -> Iterator[str]:
    """The rows that lack a value in one of the columns, by the first column in which they do."""
    kept = np.asarray(columns[0].lines) > 0
    for column in columns:
        if (lacking := kept & ~column.seen).any():
            verb = "is" if lacking.sum() == 1 else "are"
            yield f"{column.rows_at(lacking)} {verb} left out, for want of a value of {column.header}."
        kept &= column.seen
