"""Dates as people write them. A whole column is read at once, since only it can tell day from month."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, time, timedelta, timezone
from typing import NamedTuple

from ffgc.data.tables.grid import quote

BUSINESS_DAYS, ALL_DAYS = CALENDARS = ("business days", "all days")
"""What a `calendar` clause may name."""
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ORDERS = ("day first", "month first", "year first")
_FIELDS = {DAY_FIRST: "cba", MONTH_FIRST: "cab", YEAR_FIRST: "abc"}  # Of a/b/c: the year, month and day.
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_MONTHS = {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d\S*)?")
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|,? +(?:at )?)(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +")
_DAY, _NAME, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<name>[^\W\d_]{3,10})", r"(?P<year>\d{4})"
_GAP = r"[-/., ]+"
_FORMS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/.年] ?(?P<month>\d\d?)[-/.月] ?{_DAY}[.日]?",
        r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{4}|\d\d)",
        rf"{_YEAR}(?:[-/年]|[- ]?m)(?P<month>\d\d?)月?",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}[-/: ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
        rf"{_YEAR}[- ]?w(?P<week>\d\d?)",
        rf"{_DAY}[-/. ]*{_NAME}[-/., ]*(?P<year>\d{{4}}|\d\d)",
        rf"{_NAME}{_GAP}{_DAY}{_GAP}(?P<year>\d{{4}}|\d\d)",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"{_NAME}(?:{_GAP}|(?=\d{{4}}))(?P<year>\d{{4}}|(?<=-)\d\d)",
        r"(?P<year>(?:1[89]|2[01])\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)?",
    )
]


class Dates(NamedTuple):
    moments: list[datetime]
    unit: str
    """The finest thing that the cells name: a quarter, month, week, day or time, or a clock with no day."""
    spelled: Sequence[str] = ()
    """Their ISO forms, if the cells had those already."""


class DateError(Exception):
    """A fault in the cell at `index`. The caller knows where that cell came from, and adds the place."""

    def __init__(self, index: int, cause: str, hint: str) -> None:
        self.index, self.cause, self.hint = index, cause, hint


def is_date(cell: str) -> bool:
    """Whether the cell has the form of a date or a time of day. 20240131 is a number first."""
    return len(cell) < 60 and not cell.isdigit() and _fields(cell) is not None


def is_clock(cell: str) -> bool:
    """Whether a date is only a time of day, which might as well be minutes and seconds."""
    return ":" in cell[:3]


def shows_order(cell: str, moment: datetime) -> bool:
    """Whether reading the cell as `moment` commits its column to one order of day, month and year."""
    return moment.day != moment.month and not cell[:4].isdigit() and "a" in (_fields(cell) or ())


def readings(cells: Sequence[str], order: str | None = None, keep_time: bool = False) -> dict[str, Dates]:
    """The different ways in which all of `cells` are dates, by the order of day, month and year.

    Times that all fall at midnight are taken for days, unless `keep_time` is set.
    """
    if all(map(_ISO.fullmatch, cells)):
        with suppress(ValueError):
            moments = list(map(datetime.fromisoformat, cells))
            days = max(map(len, cells)) == len("2024-01-31")
            dates = Dates(moments, "day", cells) if days else _checked(moments, "time", cells, keep_time)
            return {YEAR_FIRST: dates}
    parsed: list[dict[str, str]] = []
    for index, cell in enumerate(cells):
        if (fields := _fields(cell)) is None:
            raise DateError(
                index, f"{quote(cell)} is not a date", "write it as the others are, or delete its row"
            )
        if parsed and _unit(fields) != _unit(parsed[0]):
            cause = f"{quote(cell)} is another kind of date than {quote(cells[0])}"
            raise DateError(index, cause, "write all the dates of a column in one way")
        parsed.append(fields)
    loose = [fields for fields in parsed if "a" in fields]
    orders = [order] if order else [DAY_FIRST, MONTH_FIRST] if loose else [YEAR_FIRST]
    if not order and loose and all(len(fields["a"] + fields["c"]) == 4 for fields in loose):
        orders.append(YEAR_FIRST)
    found: dict[str, Dates] = {}
    faults = []
    for each in orders:
        try:
            dates = _read(parsed, each, cells, keep_time)
        except DateError as fault:
            faults.append(fault)
            continue
        # In 24/01/05 the year comes first only if that makes the last field the one that moves.
        unlikely = each == YEAR_FIRST and any(_span(other) <= _span(dates) for other in found.values())
        if not unlikely and dates not in found.values():
            found[each] = dates
    if not found:
        raise max(faults, key=lambda fault: fault.index)
    if DAY_FIRST in found and all(fields["mark"] == "." for fields in loose):
        found.pop(MONTH_FIRST, None)  # Those who write dots put the day first.
    return found


def spell(moment: datetime, unit: str) -> str:
    """The ISO form."""
    if unit == "week":
        return "{:04}-W{:02}".format(*moment.isocalendar())
    if unit == "quarter":
        return f"{moment.year:04}-Q{(moment.month + 2) // 3}"
    text = moment.isoformat()
    return {"month": text[:7], "day": text[:10], "clock": text[11:]}.get(unit, text)


def _fields(cell: str) -> dict[str, str] | None:
    """The named parts of a date. Those of 1/2/2020, whose order is not yet known, are `a`, `b` and `c`."""
    text = _WEEKDAY.sub("", " ".join(cell.lower().split()))
    clock = _CLOCK.search(text) if ":" in text else None
    fields = {"clock": clock[0]} if clock else {}
    if clock and not (text := text[: clock.start()]):
        return fields
    for form in _FORMS:
        if match := form.fullmatch(text):
            fields |= {key: value for key, value in match.groupdict().items() if value}
            return fields if fields.get("name", "may") in _MONTHS else None
    return None


def _unit(fields: dict[str, str]) -> str:
    if "a" in fields:
        return "day"
    otherwise = "month" if "year" in fields else "clock"
    return next((unit for unit in ("day", "quarter", "week") if unit in fields), otherwise)


def _read(parsed: list[dict[str, str]], order: str, cells: Sequence[str], keep_time: bool) -> Dates:
    year, month, day = tuple(_FIELDS[order])
    named = [f | {"year": f[year], "month": f[month], "day": f[day]} if "a" in f else f for f in parsed]
    # Two-digit years are one run, which may cross a century. It ends before its longest break.
    short = sorted({int(fields["year"]) for fields in named if len(fields.get("year", "0000")) <= 2})
    breaks = [((b - a - 1) % 100, a) for a, b in zip(short, short[1:] + short[:1], strict=True)]
    end = max(breaks, default=(0, 0))[1]
    end += 2000 if end < 50 else 1900
    moments = []
    for index, fields in enumerate(named):
        try:
            moments.append(_moment(fields, end))
        except (ValueError, OverflowError):
            how = f" with the {order}" if "a" in fields else ""
            cause = f"{quote(cells[index])} is no date in the calendar{how}"
            raise DateError(index, cause, "correct it, and write all the dates in one way") from None
    if (unit := _unit(parsed[0])) == "day" and any("clock" in fields for fields in parsed):
        unit = "time"
    return _checked(moments, unit, cells, keep_time)


def _moment(fields: dict[str, str], last_year: int) -> datetime:
    written = fields.get("year", "2000")
    year = int(written) if len(written) > 2 else last_year - (last_year - int(written)) % 100
    if "week" in fields:
        return datetime.fromisocalendar(year, int(fields["week"]), 1)
    month = _MONTHS.get(fields.get("name", ""), 3 * int(fields.get("quarter", 1)) - 2)
    moment = datetime(year, int(fields.get("month", month)), int(fields.get("day", 1)))
    if not (clock := _CLOCK.search(fields.get("clock", "").removeprefix("t"))):
        return moment
    hour, minute, second, half, utc, sign, zone_hours, zone_minutes = clock.groups("0")
    if int(hour) > (24 if half == "0" else 12):
        raise ValueError(hour)
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    moment += timedelta(hours=hours, minutes=int(minute), seconds=float(second.replace(",", ".")))
    offset = timedelta(hours=int(zone_hours), minutes=int(zone_minutes)) * (-1 if sign == "-" else 1)
    return moment if utc == sign else moment.replace(tzinfo=timezone(offset))


def _checked(moments: list[datetime], unit: str, cells: Sequence[str], keep_time: bool) -> Dates:
    if unit not in ("time", "clock"):
        return Dates(moments, unit)
    if unit == "time" and not keep_time and all(moment.time() == time.min for moment in moments):
        return Dates([moment.replace(tzinfo=None) for moment in moments], "day")
    for index, moment in enumerate(moments):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            cause = f"only one of {quote(cells[0])} and {quote(cells[index])} has a time zone"
            raise DateError(index, cause, "give every time a zone, or none")
    return Dates(moments, unit)


def _span(dates: Dates) -> timedelta:
    return max(dates.moments) - min(dates.moments)
