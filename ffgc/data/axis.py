"""What labels the rows of a series, and whether they are fit to be the steps of a chain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ffgc.data.cells import is_text
from ffgc.data.dates import is_date
from ffgc.data.grid import filled, quote
from ffgc.data.keys import Key, guess_columns, possible_times, read_times, settled_order
from ffgc.data.table import Table
from ffgc.data.times import Calendar, Times
from ffgc.errors import FFGError

_UNEVEN = "read that column as data too, and scale the chain's variance by the length of each step"


@dataclass(eq=False)
class Axis:
    header: str
    labels: list[str]
    """One for each row, or none at all if they would not tell the rows apart."""
    calendar: Calendar | None = None
    disorder: str = ""
    """The warning for any chain along these rows."""
    uneven: str = ""
    """The warning for a chain that takes no account of how long its steps are."""

    def label(self, index: int) -> str:
        """The label of a row, or of a step before or after the rows; "" if there is none."""
        if 0 <= index < len(self.labels):
            return self.labels[index]
        if not self.calendar:
            return ""
        return self.calendar.label(index if index < 0 else index + self.calendar.size - len(self.labels))


def put_in_order(
    keys: Sequence[Key], order: str | None, warnings: list[str]
) -> tuple[Axis, list[Key], list[NDArray[np.int64]]]:
    """One axis for all the keys, the keys without their empty rows, and where each of those rows goes."""
    keys = [_without_empty_rows(key) for key in keys]
    times = read_times(keys, order, warnings)
    _, firsts, ranks = np.unique(times.values, return_index=True, return_inverse=True)
    calendar = Calendar(times.take(firsts.tolist()))
    places = np.split(calendar.slots[ranks], np.cumsum([len(key.rows) for key in keys])[:-1])
    axis = Axis(keys[0].header, calendar.labels(), calendar)
    for key, slots in zip(keys, places, strict=True):
        if repeat := _first_repeat(slots):
            earlier, later = repeat
            cause = f"{axis.labels[slots[later]]} is repeated from {key.table.row_name(key.rows[earlier])}"
            raise key.fault(later, cause, _choose_one(key, earlier, later))
    if not calendar.regular and calendar.size > 2:
        axis.uneven = (
            f"{keys[0].table.file}: the steps of {quote(axis.header)} are uneven, "
            f"but {{chain}} takes them to be equal; {_UNEVEN}"
        )
    return axis, list(keys), places


def _without_empty_rows(key: Key) -> Key:
    present = key.present()
    for position in sorted(set(range(len(key.rows))) - set(present)) if len(present) < len(key.rows) else ():
        row = key.rows[position]
        if not present or not key.table.grid.rows or filled(key.table.grid.rows[row]):
            raise key.fault(
                position, "the row has no label", "`by` needs one in every row; fill it in or drop the row"
            )
    return key.only(present)


def _first_repeat(values: NDArray[np.int64] | NDArray[np.float64]) -> tuple[int, int] | None:
    seen: dict[float, int] = {}
    if len(np.unique(values)) < len(values):
        for position, value in enumerate(values.tolist()):
            if seen.setdefault(value, position) != position:
                return seen[value], position
    return None


def _choose_one(key: Key, earlier: int, later: int) -> str:
    """How to keep just one of two rows that have the same time."""
    table, rows = key.table, [key.rows[earlier], key.rows[later]]
    guessed = guess_columns(table) or []
    if set(guessed) > set(key.columns):
        return f'the time is spread over columns; write `by "{Key(table, guessed, rows).header}"`'
    for column, name in enumerate(table.header):
        if name and table.top(column):
            first, second = table.texts(column, rows)
            if first != second and is_text(first) and not is_date(first):
                return (
                    f"if the table holds several series, choose one: `where {quote(name)} = {quote(first)}`"
                )
    return 'if the table holds several series, choose one with `where "COLUMN" = "VALUE"`'


def guess_axis(table: Table, rows: Sequence[int], order: str | None) -> Axis | None:
    """The labels of rows that are taken as they come, if a column plainly holds their dates or years."""
    if not rows or not (columns := guess_columns(table)):
        return None
    key = Key(table, columns, rows)
    present = key.present()
    if present and is_text(last := key.cells[present[-1]]) and not is_date(last):
        present.pop()  # A row of totals.
    if not present:
        return None
    key = key.only(present)
    try:
        found = possible_times([key], order)
    except FFGError:
        return None
    if len(found) > 1 and (settled := settled_order(found)):
        found = {settled: found[settled]}
    first, *others = [_as_they_come(key, times, present, len(rows)) for times in found.values()]
    if not others:
        return first
    # The dates can be read in several ways, so there are no labels; what holds in each way is still said.
    agreed = all(axis.disorder or axis.uneven for axis in (first, *others))
    return Axis(key.header, [], None, first.disorder * agreed, first.uneven * agreed)


def _as_they_come(key: Key, times: Times, present: list[int], size: int) -> Axis:
    axis, moves = Axis(key.header, times.labels), np.diff(times.values)
    if len(present) < size:
        known = dict(zip(present, times.labels, strict=True))
        axis.labels = [known.get(position, "") for position in range(size)]
    what, by = "dates" if times.dates else "years", f"add `by {quote(key.header)}` to the data statement"

    def move(position: int) -> str:
        return f"from {quote(key.cells[position])} to {quote(key.cells[position + 1])}"

    if (moves > 0).all():
        calendar = Calendar(times)
        skips = np.flatnonzero(np.diff(calendar.slots) != np.diff(present))
        if not calendar.regular and len(moves) > 1:
            at = int(moves.argmax())
            axis.uneven = (
                f"{key.place(at + 1)}: the {what} skip unevenly, as {move(at)}, but {{chain}} takes each row "
                f"for one step; {by}, {_UNEVEN}"
            )
        elif len(skips):
            axis.uneven = (
                f"{key.place(skips[0] + 1)}: the {what} skip {move(skips[0])}, but {{chain}} takes that "
                f"for one step; {by}, so that absent rows become gaps"
            )
        elif calendar.size == size:
            axis.labels = calendar.labels()
        axis.calendar = calendar if present[0] == 0 and present[-1] == size - 1 else None
    elif repeat := _first_repeat(times.values):
        how = "repeat" if repeat[1] == repeat[0] + 1 else "restart"
        axis.labels = []
        axis.disorder = (
            f"{key.place(repeat[1])}: the {what} {how} at {quote(key.cells[repeat[1]])}, but {{chain}} runs "
            f"straight on; {_choose_one(key, *repeat)}"
        )
    else:
        at = int((moves < 0).argmax())
        axis.disorder = (
            f"{key.place(at + 1)}: the {what} run backwards, {move(at)}, but {{chain}} follows the order of "
            f"the rows; {by}"
        )
    return axis
