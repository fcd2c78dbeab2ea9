"""Clocks that jump while time runs on: at midnight, and when daylight saving time starts or ends.

`unwind` turns what a clock showed into the time that has passed, going by the order of the rows. A batch
gives it a whole column. A stream gives it the last label and the new one, with what it knows already.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from typing import Literal, NamedTuple

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.data.time.calendar import DAY, JITTER, Times

_HOUR = 3600.0
_NIGHT = (22, 23, 0, 1, 2, 3)  # The hours that any country repeats or skips.
_MANY = 10
_MEANINGS = {
    "midnight": "the times run past midnight, from {0} to {1}, so the rows from there on are taken to be "
    "a day later; if they are not, sort the rows or give each its date",
    "back": "{1} follows {0} on a night when clocks went back, so the hour is taken to have come twice, "
    "and the readings of both count",
    "forward": "{1} follows {0} on a night when clocks went forward, so no hour is taken to be absent",
    "gap": "the hour between {0} and {1} is taken to be absent, but some clocks went forward then; if "
    "these did, write the times in UTC, or with offsets such as +01:00",
}


class Jump(NamedTuple):
    """A move of the clock between two rows, which are given in the order of time."""

    kind: Literal["midnight", "back", "forward", "gap"]
    earlier: int
    later: int

    def warning(self, times: Times) -> str:
        return _MEANINGS[self.kind].format(times.labels[self.earlier], times.labels[self.later])


class Clock(NamedTuple):
    """What is known of a clock from other rows than those at hand."""

    step: float = 0.0  # The usual seconds between rows, or 0 if that is not known.
    ahead: float = 0.0  # How many seconds the time has gained on the clock.
    went_back: datetime | None = None  # The last hour that has come twice.
    repeats: datetime | None = None  # Any hour that it repeats, which shows its time zone.
    shared: bool = False  # Whether rows have shared a time.


def unwind(times: Times, series: Sequence[Ints], known: Clock | None = None) -> tuple[Times, list[Jump]]:
    """The times with `values` that count the seconds that really passed, and the jumps that were found.

    Each of `series` holds some positions in `times`, in the order of their file. That may be newest first,
    unless the clock is `known`, as in a stream.
    """
    if not times.dates or times.dates.unit not in ("clock", "time"):
        return times, []
    if times.dates.unit == "clock":
        gains, jumps = _midnights(times.values, series, known)
    elif times.dates.moments[0].tzinfo is None:
        gains, jumps = _clock_changes(times.values, times.dates.moments, series, known)
    else:
        return times, []
    values = times.values + gains
    return replace(times, values=values - values.min()) if jumps else times, jumps


def _midnights(values: Array, series: Sequence[Ints], known: Clock | None) -> tuple[Array, list[Jump]]:
    days, jumps, starts = np.zeros(len(values)), [], []
    for rows in series:
        for run in (rows,) if known else (rows, rows[::-1]):
            turns = _turns(np.diff(values[run]), bool(known and known.ahead))
            if known or _is_steady(values[run], turns):
                days[run[1:]] = np.cumsum(turns)
                jumps += [Jump("midnight", run[k], run[k + 1]) for k in np.flatnonzero(turns)]
                break
        else:
            run = rows
        starts.append(values[run[0]])
    for rows, start in zip(series, starts, strict=True):  # The series start within half a day of each other.
        days[rows] += round((starts[0] - start) / DAY)
    return DAY * days, jumps


def _turns(moves: Array, turned: bool) -> Array:
    """For each move, 1 if it passes midnight, and -1 if it returns to a row that came late from before it."""
    turns = (moves <= -DAY / 2).astype(np.float64)
    for k in np.flatnonzero(moves > DAY - _HOUR):
        turns[k] = -1.0 if turned or turns[:k].sum() > 0 else 0.0
    return turns


def _is_steady(values: Array, turns: Array) -> bool:
    """Whether the rows move on steadily if they pass midnight. Shuffled rows of one day also jump back."""
    moves = np.diff(values) + DAY * turns
    back, long = (moves < 0).sum(), (moves > DAY / 2).sum()
    if not turns.any():
        return bool(back <= len(moves) // _MANY)
    # A few rows may be steady by chance, so they must also fit worse into one day.
    fits_worse = moves.sum() <= np.ptp(values) or len(set(values)) < len(values) or not np.ptp(moves)
    steady = back <= len(moves) // _MANY and back + long <= len(moves) // 4
    return bool(steady and (len(moves) >= _MANY or fits_worse))


def _clock_changes(
    values: Array, moments: list[datetime], series: Sequence[Ints], known: Clock | None
) -> tuple[Array, list[Jump]]:
    """Only a night on which some time zone really changed counts, so a row that is doubled stays a fault."""
    clock, gains = known or Clock(), np.zeros(len(values))
    repeated: dict[datetime, Jump] = {}
    skipped: dict[datetime, Jump] = {}
    holes = 0

    def hours_since(hour: datetime) -> Array:
        seconds: Array = values - values[0] + (moments[0] - hour).total_seconds()
        return np.floor(seconds.round(6) / _HOUR)

    for rows in series:
        run = rows if known or np.sign(np.diff(values[rows])).sum() >= 0 else rows[::-1]
        moves = np.diff(values[run])
        step = clock.step if known or not moves.any() else float(np.median(np.abs(moves[moves != 0])))
        if step > (1 + JITTER) * _HOUR:
            continue
        for k in _steps_back([moments[row] for row in run], moves, clock._replace(step=step)):
            hour, rest = start_of_hour(moments[run[k]]), run[k + 1 :]
            repeated.setdefault(hour, Jump("back", run[k], run[k + 1]))
            gains[rest[hours_since(hour)[rest] == 0]] += _HOUR
        for k in np.flatnonzero((moves > _HOUR) & (moves <= _HOUR + 1.5 * (step or _HOUR))):
            holes += 1
            hour = start_of_hour(moments[run[k]]) + timedelta(hours=1)
            if moments[run[k + 1]] - hour >= timedelta(hours=1) and _zones(hour, -1):
                skipped.setdefault(hour, Jump("gap", run[k], run[k + 1]))
    # An hour that is absent in spring may be a lost reading, unless the clock also goes back in autumn.
    local = {zone for hour in (*repeated, clock.repeats) if hour for zone in _zones(hour, 1)}
    jumps = list(repeated.values())
    for hour in repeated:
        gains[hours_since(hour) > 0] += _HOUR
    for hour, jump in skipped.items():
        if local & _zones(hour, -1) and hours_since(hour).all():
            gains[hours_since(hour) > 0] -= _HOUR
            jumps.append(jump._replace(kind="forward"))
        elif holes <= _MANY * len(skipped):  # Among many lost readings, one more is no surprise.
            jumps.append(jump)
    return gains, jumps


def _steps_back(moments: list[datetime], moves: Array, clock: Clock) -> list[int]:
    """The moves at which a clock goes back by an hour."""
    found, last, step = [], clock.went_back, clock.step
    # With the hour put back, a move must be nearer to the usual step than it is without.
    for k in np.flatnonzero((moves < min(step - _HOUR / 2, JITTER * step)) | (moves == 0)).tolist():
        hour = start_of_hour(moments[k])
        hourly = step > _HOUR / 2 if step else moments[k] == hour
        anew = not last or abs(hour - last) > timedelta(days=1)
        if anew and (moves[k] or hourly) and start_of_hour(moments[k + 1]) == hour and _zones(hour, 1):
            found.append(k)
            last = hour
    # Where rows share a time on other occasions too, that is no sign of a change.
    shared = clock.shared or (moves == 0).sum() > (moves[found] == 0).sum()
    return [k for k in found if moves[k] or not shared]


def start_of_hour(moment: datetime) -> datetime:
    return moment.replace(minute=0, second=0, microsecond=0)


@functools.lru_cache(maxsize=256)
def _zones(hour: datetime, sign: int) -> frozenset[tzinfo]:
    """The time zones in which this hour comes twice, or with the sign -1, does not come at all."""
    if hour.hour not in _NIGHT:
        return frozenset()
    first, second, change = hour, hour.replace(fold=1), timedelta(hours=sign)
    offsets = ((zone, zone.utcoffset(first), zone.utcoffset(second)) for zone in _all_zones())
    return frozenset(zone for zone, a, b in offsets if a is not None and b is not None and a - b == change)


@functools.cache
def _all_zones() -> list[tzinfo]:
    import zoneinfo

    return list(map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()))
