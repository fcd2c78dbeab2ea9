"""The numbers or dates that order a table's rows, and the regular calendar that they may lie on."""

import re
from calendar import monthrange
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ffgc.data.dates import Dates, spell

DAY = 86_400.0
_JITTER = 0.02  # Of a step.
_LONG = 12  # So many rows do not fall on a calendar by chance.
_MOST_SLOTS_PER_ROW = 100
_HUGE = 1e100  # Beyond this, steps might overflow.
_YEAR_SPAN = re.compile(r"(\d{4})[-/–](\d\d|\d{4})")
_FIXED_POINT = re.compile(r"-?(\d+)(?:([.,])(\d+))?")


@dataclass
class Times:
    values: NDArray[np.float64]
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


class Calendar:
    """Rising times, each in a numbered slot. If they are regular, a time that is absent has a slot too."""

    def __init__(self, times: Times) -> None:
        self.times = times
        self._months = _months(times.dates.moments) if times.dates else None
        positions = times.values if self._months is None else self._months
        moves = np.diff(positions) if np.abs(positions).max() < _HUGE else np.zeros(0)
        slots = self._count(moves) if len(moves) and moves.min() > 1 / _HUGE else None
        self.regular = slots is not None
        self.slots = np.arange(len(positions)) if slots is None else slots
        self.size = int(self.slots[-1]) + 1
        self._step = (float(positions[-1]) - float(positions[0])) / max(self.size - 1, 1)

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
        row = max(int(self.slots.searchsorted(slot, "right")) - 1, 0)
        return row, slot - int(self.slots[row])

    def _moment(self, dates: Dates, row: int, steps: int) -> datetime:
        moment = dates.moments[row]
        if self._months is None:
            # A step of a minute or more is whole, however the clock jitters.
            step = round(self._step / 60) * 60 if abs(self._step % 60 - 30) > 28 < self._step else self._step
            return moment + timedelta(seconds=steps * step)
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
        if not self._spelling:
            mark = "," if any("," in text for text in self.times.labels[:_LONG]) else "."
            return f"{round(value, 12 - int(np.log10(self._step))) + 0:.14g}".replace(".", mark)
        width, mark, decimals = self._spelling
        return f"{value:z0{width or 1}.{decimals}f}".replace(".", mark)

    def _count(self, moves: NDArray[np.float64]) -> NDArray[np.int64] | None:
        """The slot of each time, if every move is a whole number of one step and few slots stay empty."""
        step, slack = float(moves[moves < 1.5 * moves.min()].mean()), 0.0
        if self._months is not None or (not self.times.dates and are_years(self.times.values)):
            step = float(np.gcd.reduce(moves.astype(np.int64)))
        elif not self.times.dates and self._spelling and self._spelling[2] and len(moves) >= _LONG:
            digit = 10.0 ** -self._spelling[2]  # Twelfths of a year, say, are rounded to this.
            slack = 1.01 * digit if step > 8 * digit else 0.0
        counts = np.rint(moves / step)
        if (np.abs(moves - counts * step) > max(slack, _JITTER * step)).any():
            return None
        total, rows = counts.sum(), len(moves)
        usual = (counts == 1).sum() * 2 >= rows and total <= _MOST_SLOTS_PER_ROW * max(rows, _LONG)
        return np.cumsum([0, *counts.astype(np.int64).tolist()]) if usual or total <= 3 * rows else None


def is_year_span(text: str) -> bool:
    """Whether the text names a year that runs into the next, as 2019/20 and 2019-2020 do."""
    span = _YEAR_SPAN.fullmatch(text)
    return span is not None and str(int(span[1]) + 1).endswith(span[2])


def are_years(values: NDArray[np.float64]) -> bool:
    return bool(((values >= 1000) & (values < 2500) & (values % 1 == 0)).all())


def _months(moments: list[datetime]) -> NDArray[np.float64] | None:
    """The months since the year 0, if each date has its own month and about the same day in it."""
    if len(moments) > 1 and moments[1] - moments[0] < timedelta(25):
        return None
    months = np.array([12 * moment.year + moment.month - 1 for moment in moments], dtype=np.float64)
    days = np.array([moment.day for moment in moments])
    to_end = np.array([monthrange(moment.year, moment.month)[1] for moment in moments]) - days
    return months if min(np.ptp(days), np.ptp(to_end)) <= 3 and (np.diff(months) > 0).all() else None
