"""Dates and labels as they arrive, and the rows that a regular calendar shows to be absent."""

import calendar
import math
from datetime import timedelta
from typing import NamedTuple

from ffgc.data.cells import number
from ffgc.data.dates import DateError, Dates, is_date, readings, spell
from ffgc.data.grid import quote
from ffgc.errors import FFGError

MOST_ABSENT = 10_000  # In one run. More is likelier a slip in a date.
_JITTER = 0.02  # Of a step.


class Move(NamedTuple):
    """From one label to another."""

    size: float  # In seconds, between dates.
    months: int  # If the dates are a whole number of months apart, and otherwise 0.


def read_dates(texts: list[str], order: str | None) -> tuple[Dates, str | None]:
    """The dates, and the order of day and month if that is now known."""
    try:
        (settled, dates), *others = readings(texts, order).items()
    except DateError as error:
        raise FFGError(error.cause, hint=error.hint) from None
    if others:
        hint = f'add `dates "{settled}"` or `dates "{others[0][0]}"` to the data statement'
        raise FFGError(f"{quote(texts[-1])} can be read as two different dates", hint=hint)
    shows = any(moment.day != moment.month for moment in dates.moments) and not texts[-1][:4].isdigit()
    return dates, order or (settled if shows and not any(map(str.isalpha, texts[-1])) else None)


def plain_label(text: str, order: str | None) -> tuple[str, str | None]:
    """A number as it is spelt, or a date in its ISO form; and the order, as from `read_dates`."""
    if _holds_date(text):
        dates, order = read_dates([text], order)
        return spell(dates.moments[0], dates.unit), order
    if _number(text) is None:
        hint = "`by` needs a number, or a date such as 2024-01-31, in every row"
        raise FFGError(f"{quote(text)} is neither a number nor a date", hint=hint)
    return text, order


def move(earlier: str, later: str) -> Move:
    """Between two plain labels."""
    if not (_holds_date(earlier) or _holds_date(later)):
        return Move((_number(later) or 0.0) - (_number(earlier) or 0.0), 0)
    first, second = _moments([earlier, later]).moments
    to_ends = [calendar.monthrange(m.year, m.month)[1] - m.day for m in (first, second)]
    aligned = min(abs(first.day - second.day), abs(to_ends[0] - to_ends[1])) <= 3
    months = 12 * (second.year - first.year) + second.month - first.month
    return Move((second - first).total_seconds(), months if aligned else 0)


def steps_in(whole: Move, step: Move) -> int | None:
    """How many steps make up a move, if a whole number do."""
    count = whole.months / step.months if step.months else whole.size / step.size
    return round(count) if math.isfinite(count) and count >= 1 - _JITTER and _is_whole(count) else None


def later_label(label: str, step: Move, count: int) -> str:
    if not _holds_date(label):
        decimals = len(label.replace(",", ".").partition(".")[2])
        value = (_number(label) or 0.0) + count * step.size
        return max(f"{value:.{decimals}f}", f"{value:.14g}", key=len)
    dates = _moments([label])
    moment, unit = dates.moments[0], dates.unit
    if not step.months:
        moment += timedelta(seconds=count * step.size)
        return spell(moment, "time" if unit == "day" and step.size % 86_400 else unit)
    year, month = divmod(12 * moment.year + moment.month - 1 + count * step.months, 12)
    last, at_end = calendar.monthrange(year, month + 1)[1], (moment + timedelta(1)).day == 1
    return spell(moment.replace(year, month + 1, last if at_end else min(moment.day, last)), unit)


def days_between(first: str, text: str, order: str | None) -> tuple[float, str | None]:
    dates, order = read_dates([first, text], order)
    return (dates.moments[1] - dates.moments[0]).total_seconds() / 86_400, order


def _moments(labels: list[str]) -> Dates:
    return read_dates(labels, None)[0]


def _is_whole(count: float) -> bool:
    return abs(count - round(count)) <= _JITTER


def _holds_date(text: str) -> bool:
    return is_date(text) or (text.isdecimal() and len(text) in (6, 8) and is_date(f"{text} 0:00"))


def _number(text: str) -> float | None:
    value = number(text, ".") if "," not in text else number(text, ",")
    return value if value is None or math.isfinite(value) else None
