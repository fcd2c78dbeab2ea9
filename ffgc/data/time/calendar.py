"""The labels that order rows, and the regular calendar that they may lie on.

`read_labels` turns cells into `Times`, and a `Calendar` finds the rows that are absent between them. A batch
gives both a whole column. A stream gives them its last label and the new one, with what it knows already.
"""

import re
from calendar import monthrange
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.data.tables.cells import is_number, lone_number
from ffgc.data.tables.dates import ALL_DAYS, BUSINESS_DAYS, DateError, Dates, is_date, readings, spell
from ffgc.data.tables.grid import StoredNumber, quote

Kind = Literal["number", "date", "time"]
"""What a column is known to hold. That settles 190001 (a count, or a month), 2010-11 (a month, or a school
year) and 2024-01-31 00:00 (a day, or a time)."""
DAY = 86_400.0
_MONTH = 365.25 / 12 * DAY
JITTER = 0.02  # How far a row may be from its place in the calendar, as a fraction of a step.
_HARMLESS_JITTER = 0.005
MOST_ABSENT = 10_000  # A longer run of absent rows is more likely a slip in a date.
_LONG = 12  # A table with this many rows is unlikely to fit a calendar by chance.
_MOST_SLOTS_PER_ROW = 100
_HUGE = 1e100  # Beyond this, steps might overflow.
_YEAR_SPAN = re.compile(r"(\d{4})[-/–](\d\d|\d{4})")
_FIXED_POINT = re.compile(r"-?(\d+)(?:([.,])(\d+))?")


@dataclass
class Times:
    """The labels of some rows, and the place of each on a line."""

    values: Array
    """The numbers themselves, or for dates the seconds since the earliest."""
    labels: list[str]
    dates: Dates | None = None

    @classmethod
    def of_dates(cls, dates: Dates) -> "Times":
        moments = dates.moments
        if dates.unit == "day":
            days = np.array(list(map(datetime.toordinal, moments)), dtype=np.float64)
            labels = list(dates.spelled) or [moment.date().isoformat() for moment in moments]
            return cls((days - days.min()) * DAY, labels, dates)
        first = min(moments)
        seconds = np.array([(moment - first).total_seconds() for moment in moments])
        return cls(seconds, [spell(moment, dates.unit) for moment in moments], dates)

    def take(self, indices: Sequence[int]) -> "Times":
        dates = self.dates and Dates([self.dates.moments[i] for i in indices], self.dates.unit)
        return Times(self.values[list(indices)], [self.labels[i] for i in indices], dates)


def read_labels(
    cells: list[str],
    order: str | None,
    kind: Kind | None = None,
    numbers: Callable[[], Array] | None = None,
) -> dict[str, Times]:
    """Each way to read these cells of one column, by the order of day and month. It raises `DateError`.

    `numbers` reads the cells in their table, which can settle a decimal mark that they leave open.
    """
    if kind != "date" and all(map(is_year_span, cells)):
        return {"": Times(np.array([float(cell[:4]) for cell in cells]), cells)}
    whole = all(map(str.isdecimal, cells))
    compact = whole and kind != "number" and len(cells[0]) in (6, 8) and all(map(is_compact_date, cells))
    if compact or (not whole and (kind == "date" or is_date(cells[0]))):
        try:
            return {name: Times.of_dates(d) for name, d in readings(cells, order, kind == "time").items()}
        except DateError:
            if not compact:
                raise
    if (whole and max(map(len, cells)) < 300) or all(isinstance(cell, StoredNumber) for cell in cells):
        values = np.array(list(map(float, cells)))
        if np.isfinite(values).all():
            return {"": Times(values, list(map(str, cells)))}
    for index, cell in enumerate(cells):
        if not is_number(cell) or not (numbers or np.isfinite(lone_number(cell))):
            hint = "`by` takes numbers, or dates such as 2024-01-31; correct the cell, or delete its row"
            raise DateError(index, f"{quote(cell)} is neither a number nor a date", hint)
    values = numbers() if numbers else np.array(list(map(lone_number, cells)))
    return {"": Times(values, list(map(str, cells)))}


class Interval(NamedTuple):
    """The step of a calendar. Saved streams hold these fields, in this order."""

    size: float  # In seconds, between dates. It is 0 if the rows follow no calendar.
    months: int = 0  # If the step is a whole number of months, whose lengths differ.


class Calendar:
    """Rising times, each in a numbered slot. If they are regular, a time that is absent has a slot too.

    The step is found from the times themselves, unless it is given. With the `name` of one of `CALENDARS` it
    is at most a day, and the times must have passed `check_days`.
    """

    def __init__(self, times: Times, step: Interval | None = None, name: str | None = None) -> None:
        self.times, self.name, positions = times, name, times.values
        if name and times.dates:
            if step is None and (np.diff(positions) > 0.75 * DAY).all():
                step = Interval(DAY)
            positions = _positions(times.dates.moments, name, step == (DAY, 0), positions)
        monthly = not name and (not step or step.months)
        self._months = _months(times.dates.moments) if times.dates and monthly else None
        self._given, self._positions = step, positions if self._months is None else self._months
        positions = self._positions
        slots = self._slots(np.diff(positions)) if np.abs(positions).max() < _HUGE else None
        self.regular = slots is not None
        self.slots = np.arange(len(positions)) if slots is None else slots
        self.size = int(self.slots[-1]) + 1
        mean = (float(positions[-1]) - float(positions[0])) / max(self.size - 1, 1)
        self._step = step.months or step.size if step else mean

    @property
    def step(self) -> Interval:
        if not self.regular or self._months is None:
            return Interval(self._step if self.regular else 0.0)
        return Interval(self._step * _MONTH, round(self._step))

    @property
    def skips_weekends(self) -> bool:
        """Whether the dates look like business days: most weekdays have a row, and no weekend has one."""
        dates = self.times.dates
        if not dates or dates.unit not in ("day", "time"):
            return False
        return are_business_days(dates.moments) and Calendar(self.times, name=BUSINESS_DAYS).regular

    def off_step(self) -> int | None:
        """The row that is furthest from a whole number of steps after the one before, if that matters."""
        if not self.regular or self.size < 2:
            return None
        errors = np.abs(np.diff(self._positions) - np.diff(self.slots) * self._step)
        matters = errors.max() > max(self._rounding(self._step), _HARMLESS_JITTER * self._step)
        return int(errors.argmax()) + 1 if matters else None

    def labels(self) -> list[str]:
        """The label of every slot."""
        if self.size == len(self.slots):
            return self.times.labels
        known = dict(zip(self.slots.tolist(), self.times.labels, strict=True))
        return [known.get(slot) or self.label(slot) for slot in range(self.size)]

    def label(self, slot: int) -> str:
        """The label of a slot that has no row, within the times or beyond them; "" if there is none."""
        if not self.regular:
            return ""
        row, steps = self._anchor(slot)
        if not self.times.dates and is_year_span(known := self.times.labels[row]):
            year = int(known[:4]) + round(steps * self._step)
            return f"{year}{known[4]}{str(year + 1)[5 - len(known) :]}"
        if not self.times.dates:
            return self._spell(self.times.values[row] + steps * self._step)
        try:
            return spell(self._moment(self.times.dates, row, steps), self.times.dates.unit)
        except (ValueError, OverflowError):
            return ""

    def value(self, slot: int) -> float:
        """What `times.values` would hold for a slot that has no row."""
        row, steps = self._anchor(slot)
        move = steps * self._step
        if dates := self.times.dates:
            move = (self._moment(dates, row, steps) - dates.moments[row]).total_seconds()
        return float(self.times.values[row] + move)

    def _anchor(self, slot: int) -> tuple[int, int]:
        """The last row at or before a slot, or else the first row, and the steps from it to the slot."""
        row = max(int(self.slots.searchsorted(slot, "right")) - 1, 0)
        return row, slot - int(self.slots[row])

    def _moment(self, dates: Dates, row: int, steps: int) -> datetime:
        moment = dates.moments[row]
        if self._months is None:
            # A step of a minute or more is whole, however the clock jitters.
            step = round(self._step / 60) * 60 if abs(self._step % 60 - 30) > 28 < self._step else self._step
            moved = moment + timedelta(seconds=steps * step)
            if self.name != BUSINESS_DAYS:
                return moved
            weeks = (moment.weekday() + (moved.date() - moment.date()).days) // 5
            return moved + timedelta(days=2 * weeks)
        year, month = divmod(int(self._months[row] + steps * self._step), 12)
        last = monthrange(year, month + 1)[1]
        return moment.replace(year, month + 1, min(self._day_of_month, last))

    @cached_property
    def _day_of_month(self) -> int:
        moments = self.times.dates.moments if self.times.dates else []
        if all(moment.day == monthrange(moment.year, moment.month)[1] for moment in moments):
            return 31
        days = [moment.day for moment in moments]
        return max(sorted(set(days)), key=days.count)

    @cached_property
    def _spelling(self) -> tuple[int, str, int] | None:
        """The padded width, decimal mark and number of decimals, if the labels agree on them."""
        ends = [_FIXED_POINT.fullmatch(text) for text in self.times.labels[:_LONG] + self.times.labels[-1:]]
        forms = {end and (end[2] or ".", len(end[3] or "")) for end in ends}
        if len(forms) > 1 or not (form := forms.pop()):
            return None
        return max(len(end[0]) if end and end[1][0] == "0" else 0 for end in ends), *form

    def _spell(self, value: float) -> str:
        decimals = self._spelling[2] if self._spelling else 0
        # The labels 1 and 2 agree on having no decimals, but a given step of 0.5 needs one.
        coarse = self._given and round(self._step, decimals) != round(self._step, 9 + decimals)
        if not self._spelling or (coarse and not self._rounding(self._step)):
            mark = "," if any("," in text for text in self.times.labels[:_LONG]) else "."
            return f"{round(value, 12 - int(np.log10(self._step))) + 0:.14g}".replace(".", mark)
        width, mark, decimals = self._spelling
        return f"{value:z0{width or 1}.{decimals}f}".replace(".", mark)

    def _rounding(self, step: float) -> float:
        """How far the labels may be out by rounding, as twelfths of a year are in 1990.08 and 1990.17."""
        if self.times.dates or not self._spelling or not self._spelling[2]:
            return 0.0
        digit = 10.0 ** -self._spelling[2]
        return 1.01 * digit if step > 8 * digit else 0.0

    def _slots(self, moves: Array) -> Ints | None:
        """The slot of each time, if every move from one time to the next is a whole number of steps."""
        if given := self._given:
            step = given.months or given.size
            if not step or (given.months and self._months is None):
                return None
        elif not len(moves) or moves.min() <= 1 / _HUGE:
            return None
        elif self._months is not None or (not self.times.dates and are_years(self.times.values)):
            step = float(np.gcd.reduce(moves.astype(np.int64)))
        else:
            step = float(moves[moves < 1.5 * moves.min()].mean())
        counts, rows = np.rint(moves / step), len(moves)
        slack = max(self._rounding(step) if given or rows >= _LONG else 0.0, JITTER * step)
        if (np.abs(moves - counts * step) > slack).any() or not counts.all():
            return None
        # Scattered times fit any step that is fine enough, so one found here must leave few slots empty.
        total = counts.sum()
        usual = (counts == 1).sum() * 2 >= rows and total <= _MOST_SLOTS_PER_ROW * max(rows, _LONG)
        if not (given or usual or total <= 3 * rows):
            return None
        return np.cumsum([0, *np.minimum(counts, 2**53).astype(np.int64).tolist()])


def check_days(times: Times, name: str) -> None:
    """Raise `DateError` unless the times can lie on the calendar of that name."""
    clause = f'`calendar "{name}"`'
    if not times.dates or times.dates.unit not in ("day", "time"):
        cause = f"{quote(times.labels[0])} does not name a day, as {clause} needs"
        raise DateError(0, cause, "name a column of dates such as 2024-01-31 after `by`, or drop the clause")
    for index, moment in enumerate(times.dates.moments if name == BUSINESS_DAYS else ()):
        if moment.weekday() > 4:
            day = "Saturday" if moment.weekday() == 5 else "Sunday"
            cause = f"{times.labels[index]} is a {day}, but {clause} has only Monday to Friday"
            raise DateError(index, cause, "correct the date or delete its row; or drop the clause")


def are_business_days(moments: Sequence[date]) -> bool:
    """Whether rising dates pass over a weekend and fall on none, and mostly move on by one weekday."""
    if any(moment.weekday() > 4 for moment in moments):
        return False
    days = np.unique(list(map(date.toordinal, moments)))
    moves = np.diff(_weekdays(days))
    return len(days) >= 5 and bool((moves < np.diff(days)).any() and 2 * (moves == 1).sum() > len(moves))


def is_mostly_gaps(rows: int, gaps: int) -> bool:
    return gaps > max(rows, _LONG)


def _weekdays(ordinals: Ints) -> Ints:
    """How many weekdays there are up to each of these weekdays. The ordinal 1 is a Monday."""
    return ordinals - 2 * (ordinals // 7)


def _positions(moments: list[datetime], name: str, daily: bool, seconds: Array) -> Array:
    """The seconds along a named calendar. With one row a day, the time of day does not count."""
    if name == ALL_DAYS and not daily:
        return seconds
    days = np.array(list(map(datetime.toordinal, moments)))
    days = _weekdays(days) if name == BUSINESS_DAYS else days
    clocks = [0 if daily else 3600 * m.hour + 60 * m.minute + m.second + m.microsecond / 1e6 for m in moments]
    return np.array(clocks) + DAY * (days - days[0])  # type: ignore[no-any-return]


def is_compact_date(text: str) -> bool:
    """Whether a whole number could be a date, as 202401 and 20240131 could."""
    return is_date(f"{text} 0:00")


def is_year_span(text: str) -> bool:
    """Whether the text names a year that runs into the next, as 2019/20 and 2019-2020 do."""
    span = _YEAR_SPAN.fullmatch(text)
    return span is not None and str(int(span[1]) + 1).endswith(span[2])


def are_years(values: Array) -> bool:
    return bool(((values >= 1000) & (values < 2500) & (values % 1 == 0)).all())


def _months(moments: list[datetime]) -> Array | None:
    """The months since the year 0, if each date has its own month and about the same day in it."""
    if len(moments) > 1 and moments[1] - moments[0] < timedelta(25):
        return None
    months = np.array([12 * moment.year + moment.month - 1 for moment in moments], dtype=np.float64)
    days = np.array([moment.day for moment in moments])
    to_end = np.array([monthrange(moment.year, moment.month)[1] for moment in moments]) - days
    return months if min(np.ptp(days), np.ptp(to_end)) <= 3 and (np.diff(months) > 0).all() else None
