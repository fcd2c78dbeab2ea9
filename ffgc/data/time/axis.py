"""The time axis of a table: the columns that say when each row was, and the order that they give the rows.

With `by`, `put_in_order` sorts the rows and leaves room for absent ones. Without it, `guess_axis` only labels
them, and notes whether they are fit to be the steps of a chain.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.data.tables.cells import MISSING, fold, is_text
from ffgc.data.tables.dates import ALL_DAYS, BUSINESS_DAYS, DateError, is_clock, is_date, spell
from ffgc.data.tables.grid import filled, quote
from ffgc.data.tables.table import Table
from ffgc.data.time.calendar import (
    MOST_ABSENT,
    Calendar,
    Times,
    are_years,
    check_days,
    is_compact_date,
    is_mostly_gaps,
    read_labels,
)
from ffgc.data.time.clocks import start_of_hour, unwind
from ffgc.errors import FFGError

JOIN = " + "
"""Between the names of columns that make one date, as in `by "year + month"`."""
_YEAR = re.compile(
    r"((calendar|fiscal|water)[ _])?(years?|yr|yy|yyyy|jahr|ann[ée]e|a[nñ]n?o|jaar|år|rok|год|年)"
)
_DATE = re.compile(r".*(date|datum|fecha).*|day|time|month|period|yyyymm(dd)?")
_PARTS = {
    "quarter": re.compile(r"quarter|qtr|quartal"),
    "month": re.compile(r"month|mon?|mm|monat|mois|mes"),
    "day": re.compile(r"day|dd|dy|tag|jour"),
    "hour": re.compile(r"hour|hh|hr"),
    "minute": re.compile(r"minute|min|mm|mn"),
}
_ABSENT = {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN", "NaT"}
_WHOLE = re.compile(r"\d{1,14}(\.0+)?")
_SERIAL_DAYS = (10_000, 80_000)  # A spreadsheet's numbers for days in 1927 and in 2119.
_SETTLING_DATES = 13  # A year of months can pass for twelve days, but more cannot.
_UNEVEN = "read that column as data too, and scale the chain's variance by the length of each step"
_NEARLY_SORTED = 10  # Rows for each one that is out of order.
WEEKENDS = (
    "no date falls on a weekend, so Saturdays and Sundays are taken as gaps; add "
    f'`calendar "{BUSINESS_DAYS}"` to the data statement to make Friday to Monday one step, '
    f'or `calendar "{ALL_DAYS}"` to keep the gaps'
)


@dataclass(eq=False)
class Key:
    """The columns that give the time of some of a table's rows."""

    table: Table
    columns: list[int]
    rows: Sequence[int]

    @property
    def header(self) -> str:
        return JOIN.join(self.table.header[column] for column in self.columns)

    @cached_property
    def cells(self) -> list[str]:
        """The time of each row as one text, which is empty if a part is missing."""
        parts = [self.table.texts(column, self.rows) for column in self.columns]
        parts = [["" if cell in _ABSENT else cell for cell in part] for part in parts]
        if len(parts) == 1:
            return parts[0]
        quarters = bool(_PARTS["quarter"].fullmatch(fold(self.table.header[self.columns[1]])))
        return [_joined(cells, quarters) if all(cells) else "" for cells in zip(*parts, strict=True)]

    def only(self, positions: Sequence[int]) -> "Key":
        if len(positions) == len(self.rows):
            return self
        return Key(self.table, self.columns, [self.rows[i] for i in positions])

    def present(self) -> list[int]:
        return [i for i, cell in enumerate(self.cells) if cell]

    def place(self, position: int) -> str:
        return self.table.place(self.rows[position], self.columns[0])

    def fault(self, position: int, cause: str, hint: str) -> FFGError:
        return self.table.fault(self.rows[position], self.columns[0], cause, hint)


def key_columns(table: Table, name: str) -> list[int] | None:
    """The columns that `by name` means, if the table has them."""
    if not name and "" in table.header:
        return [table.header.index("")]  # As pandas saves an index with no name.
    for names in ([name], [part.strip() for part in name.split("+")]):
        if all(map(table.has, names)):
            return list(map(table.find, names))
    return table.dated_index()


def guess_columns(table: Table) -> list[int] | None:
    """The columns that plainly hold dates or years. Only the top of the table is looked at."""
    tops = [table.top(column) for column in range(len(table.header))]
    names = list(map(fold, table.header))
    dated = [c for c, top in enumerate(tops) if top and all(map(is_date, top))]
    clocks = [c for c in dated if is_clock(tops[c][0])]
    if days := [c for c in dated if c not in clocks]:
        return days[:1] + clocks[:1] * (":" not in tops[days[0]][0])
    whole = [c for c, top in enumerate(tops) if top and all(map(_WHOLE.fullmatch, top))]
    for column in whole:
        if _DATE.fullmatch(names[column]) and all(map(is_compact_date, tops[column])):
            return [column]
    for column in whole:
        values = np.array(list(map(float, tops[column])))
        counting = column == 0 < len(names) - 1 and len(values) > 2 and set(np.diff(values)) in ({1}, {-1})
        if _YEAR.fullmatch(names[column]) or (are_years(values) and _DATE.fullmatch(names[column])):
            return [column, *_parts(table, column)] if are_years(values) else [column]
        if counting and are_years(values) and values.min() > 1600:
            return [column]
    return None


def _parts(table: Table, year: int) -> list[int]:
    """The month, day, hour and minute that go with a year, or its quarter, as far as the table has them."""
    found: dict[str, int] = {}
    for part, words in _PARTS.items():
        fitting = (c for c, name in enumerate(table.header) if words.fullmatch(fold(name)))
        column = next((c for c in fitting if c != year and c not in found.values()), None)
        if column is not None:
            found[part] = column
        elif part != "quarter":
            break
    quarter = found.pop("quarter", None)
    return list(found.values()) or ([] if quarter is None else [quarter])


def _joined(cells: Sequence[str], quarters: bool) -> str:
    """One date from its parts, which run from the year down."""
    cells = [cell.partition(".")[0] if _WHOLE.fullmatch(cell) else cell for cell in cells]
    if quarters:
        return f"{cells[0]}-Q{cells[1].lstrip('Qq')}"
    count = 1 if is_date(cells[0]) else 3
    day, clock = "-".join(cells[:count]), list(cells[count:])
    if clock and ":" not in clock[0]:
        clock = [":".join(part.zfill(2) for part in [*clock, "0"][: max(len(clock), 2)])]
    return " ".join([day, *clock])


def possible_times(keys: Sequence[Key], order: str | None) -> dict[str, Times]:
    """Each reading of the keys' cells, one key after another. No cell may be empty."""
    cells = [cell for key in keys for cell in key.cells]

    def numbers() -> Array:
        return np.concatenate([key.table.numbers(key.columns[0], key.rows)[0] for key in keys])

    try:
        return read_labels(cells, order, "date" if len(keys[0].columns) > 1 else None, numbers)
    except DateError as error:
        raise _fault(keys, error.index, error.cause, error.hint) from None


def read_times(keys: Sequence[Key], order: str | None, warnings: list[str]) -> Times:
    """The one reading of the keys' cells, or an error that says how to choose among several."""
    found = possible_times(keys, order)
    (first, one), *others = found.items()
    low, high = _SERIAL_DAYS
    if not one.dates and "dat" in fold(keys[0].header) and low < one.values.min() <= one.values.max() < high:
        warnings.append(
            f"{keys[0].place(0)}: {one.labels[0]} is read as a number, but looks like a spreadsheet's count "
            "of days; to label the rows with dates, format the column as dates and save it again"
        )
    if not others:
        return one
    second, other = others[0]
    index = next(i for i, label in enumerate(one.labels) if label != other.labels[i])
    cell = quote([cell for key in keys for cell in key.cells][index])
    if settled := settled_order(found):
        where = _fault(keys, index, f"{cell} is read as {found[settled].labels[index]}", "").message
        clause = f'add `dates "{settled}"` to the data statement if that is right'
        warnings.append(f"{where}, as only that makes the dates regular; {clause}")
        return found[settled]
    days = [spell(times.dates.moments[index], "day") for times in (one, other) if times.dates]
    cause = f"{cell} may be {days[0]} or {days[1]}, and no date in the column settles it"
    raise _fault(keys, index, cause, f'add `dates "{first}"` or `dates "{second}"` to the data statement')


def settled_order(found: dict[str, Times]) -> str | None:
    """The only reading that makes a long and unbroken calendar, if there is one."""
    unbroken = []
    for name, times in found.items():
        calendar = Calendar(times.take(np.unique(times.values, return_index=True)[1].tolist()))
        if calendar.regular and calendar.size == len(calendar.slots) >= _SETTLING_DATES:
            unbroken.append(name)
    return unbroken[0] if len(unbroken) == 1 else None


def _fault(keys: Sequence[Key], index: int, cause: str, hint: str) -> FFGError:
    key, position = _locate(keys, index)
    return key.fault(position, cause, hint)


def _place(keys: Sequence[Key], index: int) -> str:
    return Key.place(*_locate(keys, index))


def _locate(keys: Sequence[Key], index: int) -> tuple[Key, int]:
    """The key that has this one of all their rows, and the row's position in it."""
    return [(key, i) for key in keys for i in range(len(key.rows))][index]


@dataclass(eq=False)
class Axis:
    """The labels along one index of a model, and the name of the column that they came from."""

    header: str
    labels: list[str]
    """One for each row, or none at all if they would not tell the rows apart."""
    calendar: Calendar | None = None
    disorder: str = ""
    """The warning for any chain along these rows."""
    uneven: list[str] = field(default_factory=list)
    """The warnings for a chain that takes no account of how long its steps are."""
    repeated_hour: datetime | None = None
    """An hour that came twice, which shows that the times are local."""

    def label(self, index: int) -> str:
        """The label of a row, or of a step before or after the rows; "" if there is none."""
        if 0 <= index < len(self.labels):
            return self.labels[index]
        if not self.calendar:
            return ""
        return self.calendar.label(index if index < 0 else index + self.calendar.size - len(self.labels))


def put_in_order(
    keys: Sequence[Key], order: str | None, name: str | None, may_share: bool, warnings: list[str]
) -> tuple[Axis, list[Key], list[Ints]]:
    """One axis for all the keys, the keys without their empty rows, and where each of those rows goes.

    `name` is that of the calendar, if the model gives one. If rows `may_share` a time, they keep their order.
    """
    keys = [_without_empty_rows(key) for key in keys]
    shown = read_times(keys, order, warnings)
    try:
        if name:
            check_days(shown, name)
    except DateError as error:
        raise _fault(keys, error.index, error.cause, error.hint) from None
    series = np.split(np.arange(len(shown.labels)), np.cumsum([len(key.rows) for key in keys])[:-1])
    times, jumps = unwind(shown, series)
    if any(jump.kind == "midnight" for jump in jumps) and any(
        _is_several(key, shown.values[rows]) for key, rows in zip(keys, series, strict=True)
    ):
        times, jumps = shown, []
    for kind in dict.fromkeys(jump.kind for jump in jumps):
        first, *others = [jump for jump in jumps if jump.kind == kind]
        more = f" and {len(others):,} more" if others else ""
        warnings.append(f"{_place(keys, first.later)}{more}: {first.warning(times)}")
    for key, rows in zip(keys, series, strict=True):
        warnings += _check_order(key, times.take(rows.tolist()), may_share)
    firsts, ranks = _ranks(times.values, series)
    calendar = Calendar(times.take(firsts.tolist()), name=name)
    if name and len(firsts) > 1 and (steps := np.diff(calendar.slots)).max() > MOST_ABSENT:
        last, label = calendar.times.labels[steps.argmax() :][:2]
        raise _fault(keys, firsts[steps.argmax() + 1], too_far(last, label, steps.max()), "correct the date")
    axis = Axis(keys[0].header, calendar.labels(), calendar)
    axis.uneven = _doubts(calendar, keys, firsts)
    if times.dates and (back := [jump.later for jump in jumps if jump.kind == "back"]):
        axis.repeated_hour = start_of_hour(times.dates.moments[back[0]])
    return axis, list(keys), [calendar.slots[ranks[rows]] for rows in series]


def too_far(last: str, label: str, steps: int) -> str:
    return f"{label} is {steps:,} steps after {last}; the limit is {MOST_ABSENT:,}"


def near_step(last: str, label: str) -> str:
    return f"the step from {last} to {label} is slightly uneven, but is rounded to fit the calendar"


def _ranks(values: Array, series: list[Ints]) -> tuple[Ints, Ints]:
    """The first row of each rank in time, and each row's rank. Rows of one series never share a rank."""
    _, firsts, ranks = np.unique(values, return_index=True, return_inverse=True)
    turns = np.zeros(len(values), dtype=np.int64)  # How many earlier rows of its series have the same time.
    for rows in series:
        rising = rows[np.argsort(ranks[rows], kind="stable")]
        turns[rising] = np.arange(len(rows)) - np.searchsorted(ranks[rising], ranks[rising])
    if turns.any():
        _, firsts, ranks = np.unique(ranks * len(values) + turns, return_index=True, return_inverse=True)
    return firsts, ranks


def _check_order(key: Key, times: Times, may_share: bool) -> list[str]:
    """Refuse a time that is repeated, unless that is allowed, and warn if sorting may be a mistake."""
    moves = np.diff(times.values)
    strays = min(np.flatnonzero(moves < 0), np.flatnonzero(moves > 0), key=len)
    if repeat := _first_repeat(times.values):
        earlier, later = repeat
        cause = f"{times.labels[later]} is repeated from row {key.table.grid.lines[key.rows[earlier]]}"
        if not may_share:
            hint = "; if both rows should count, let the model read that column as data too"
            raise key.fault(later, cause, _choose_one(key, earlier, later) + hint)
        if len(strays):
            return [f"{key.place(later)}: {cause}, and both rows count; {_choose_one(key, earlier, later)}"]
        rows = key.table.grid.rows
        for at in np.flatnonzero(moves == 0) if rows else ():
            if rows[key.rows[at]] == rows[key.rows[at + 1]]:
                return [f"{key.place(at + 1)}: the row is the same as the one before, and both count"]
    if not len(strays):
        return []
    at = int(strays[0]) + 1
    stray = f"{key.place(at)}: {times.labels[at]} is out of order after {times.labels[at - 1]}"
    if times.dates and times.dates.unit == "clock":
        return [f"{stray}, and the rows are sorted; if they are not of the same day, give each its date"]
    # A table in no order is what `by` is for. In one that is nearly sorted, a stray label may be a slip.
    nearly = len(strays) * _NEARLY_SORTED <= len(moves)
    return [f"{stray}, so the rows are sorted; check both labels"] if nearly else []


def _is_several(key: Key, values: Array) -> bool:
    """Whether times of day repeat because the table has a column of days, or holds several named series."""
    if not _first_repeat(values):
        return False
    table = key.table
    if set(guess_columns(table) or []) > set(key.columns):
        return True
    for column in range(len(table.header)):
        if column not in key.columns and any(map(is_text, table.top(column))):
            names = table.texts(column, key.rows)
            starts = [k for k, name in enumerate(names) if not k or name != names[k - 1]]
            distinct = len(set(zip(names, values.tolist(), strict=True))) == len(names)
            if distinct and len(set(values[starts].tolist())) == 1:
                return True
    return False


def _doubts(calendar: Calendar, keys: Sequence[Key], firsts: Ints) -> list[str]:
    """What a chain should be told about the calendar. `firsts` finds a row of the keys for each time."""
    file, header, labels = keys[0].table.file, quote(keys[0].header), calendar.times.labels
    if not calendar.regular:
        uneven = f"{file}: the steps of {header} are uneven, but {{chain}} takes them to be equal; {_UNEVEN}"
        return [uneven] if calendar.size > 2 else []
    found, gaps = [], calendar.size - len(labels)
    if gaps and not calendar.name and calendar.skips_weekends:
        found.append(f"{file}, column {header}: {WEEKENDS}")
    elif is_mostly_gaps(len(labels), gaps):
        at = int(np.diff(calendar.slots).argmax()) + 1
        found.append(
            f"{_place(keys, firsts[at])}: {gaps:,} of the {calendar.size:,} steps have no row and are taken "
            f"as gaps; the longest run of them is between {labels[at - 1]} and {labels[at]}"
        )
    if off := calendar.off_step():
        rounded = near_step(labels[off - 1], labels[off])
        found.append(f"{_place(keys, firsts[off])}: {rounded}; to avoid that, {_UNEVEN}")
    return found


def _without_empty_rows(key: Key) -> Key:
    present = key.present()
    for position in sorted(set(range(len(key.rows))) - set(present)) if len(present) < len(key.rows) else ():
        row = key.rows[position]
        if not present or not key.table.grid.rows or filled(key.table.grid.rows[row]):
            raise key.fault(
                position, "the row has no label", "`by` needs one in every row; fill it in or drop the row"
            )
    return key.only(present)


def _first_repeat(values: Ints | Array) -> tuple[int, int] | None:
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
    """The axis of `size` rows left in their order. Those at the positions in `present` have the `times`."""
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
            axis.uneven.append(
                f"{key.place(at + 1)}: the {what} skip unevenly, as {move(at)}, but {{chain}} takes each row "
                f"for one step; {by}, {_UNEVEN}"
            )
        elif len(skips):
            weekdays = f', and `calendar "{BUSINESS_DAYS}"` if weekends do not count'
            axis.uneven.append(
                f"{key.place(skips[0] + 1)}: the {what} skip {move(skips[0])}, but {{chain}} takes that "
                f"for one step; {by}, so that absent rows become gaps{weekdays * calendar.skips_weekends}"
            )
        elif calendar.size == size:
            axis.labels = calendar.labels()
        axis.calendar = calendar if present[0] == 0 and present[-1] == size - 1 else None
    elif repeat := _first_repeat(times.values):
        how = "repeat" if repeat[1] == repeat[0] + 1 else "restart"
        local = not _first_repeat(unwind(times, [np.arange(len(times.labels))])[0].values)
        remedy = f"{by}, which allows for a change of the clocks" if local else _choose_one(key, *repeat)
        axis.labels = []
        axis.disorder = (
            f"{key.place(repeat[1])}: the {what} {how} at {quote(key.cells[repeat[1]])}, but {{chain}} runs "
            f"straight on; {remedy}"
        )
    else:
        at = int((moves < 0).argmax())
        axis.disorder = (
            f"{key.place(at + 1)}: the {what} run backwards, {move(at)}, but {{chain}} follows the order of "
            f"the rows; {by}"
        )
    return axis
