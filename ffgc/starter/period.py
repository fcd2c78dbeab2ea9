"""The periods that a season might have: those of the calendar, and those that the values suggest."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ffgc.arrays import Array
from ffgc.data.tables.dates import BUSINESS_DAYS
from ffgc.data.time.calendar import DAY, Calendar

_YEAR = 365.25 * DAY
_CYCLES = {"an hour": DAY / 24, "a day": DAY, "a week": 7 * DAY, "a month": _YEAR / 12, "a year": _YEAR}
_FEWEST_REPEATS = 1.4
_RARE = ("an hour", "a month")  # Few series follow these, so they need more rows in each, and more repeats.
_FEWEST_IF_RARE = 6
_ROWS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_LONGEST_FOLDED = 400


@dataclass(frozen=True)
class Clock:
    """When each row was: in rows, or on an uneven calendar in the unit of its times, days for dates."""

    times: Array
    even: bool
    cycles: dict[str, float]
    """The periods of the calendar that the rows are close and long enough to show, by their names."""
    start: datetime | None

    @classmethod
    def of(cls, rows: int, calendar: Calendar | None) -> "Clock":
        times = np.arange(rows, dtype=np.float64)
        if calendar is None:
            return cls(times, True, {}, None)
        values, dates = calendar.times.values, calendar.times.dates
        if not calendar.regular:
            times = values / (DAY if dates else 1)
        # A year with decimals, as R writes the time of a series, is a date too.
        lengths = _CYCLES if dates else {"a year": 1.0} if 1000 < values[0] < 2500 else {}
        unit = float(np.ptp(values) / np.ptp(times))
        if calendar.name == BUSINESS_DAYS and calendar.regular:
            lengths = {name: length * 5 / 7 if length > DAY else length for name, length in lengths.items()}
            unit = calendar.step.size
        step = np.median(np.diff(times))
        cycles = {name: _tidy(length / unit, calendar.regular) for name, length in lengths.items()}
        cycles = {
            name: period
            for name, period in cycles.items()
            if 2 * step <= period <= np.ptp(times) / _FEWEST_REPEATS
            if name not in _RARE or min(period / step, np.ptp(times) / period) >= _FEWEST_IF_RARE
        }
        return cls(times, calendar.regular, cycles, dates.moments[0] if dates else None)

    def name(self, period: float) -> str | None:
        return next((name for name, cycle in self.cycles.items() if abs(period / cycle - 1) < 0.005), None)

    def day_and_week(self, period: float) -> tuple[float, float] | None:
        """Both, if `period` is one of them. With no dates, that is judged by the number of rows alone."""
        pairs: list[tuple[float, float]] = []
        if self.even and not self.start:
            pairs = [(day, 7 * day) for day in _ROWS_IN_A_DAY if 7 * day <= self.times[-1] / _FEWEST_REPEATS]
        elif {"a day", "a week"} <= self.cycles.keys():
            pairs = [(self.cycles["a day"], self.cycles["a week"])]
        return next((pair for pair in pairs if period in pair), None)


def _tidy(period: float, in_rows: bool) -> float:
    if not in_rows:
        return float(f"{period:.10g}")
    whole = round(period)
    near = 0.1 if whole <= 12 else max(0.01, 2e-4 * whole)  # The ends of a long series may be a little off.
    return whole if abs(period - whole) < near else round(float(period), 2)


def suggested_periods(times: Array, values: Array, step: float, even: bool) -> list[float]:
    """A shortlist for values whose errors are independent. Each period fits twice into the series."""
    times = times - times[0]
    longest = (times[-1] + step) / 2
    # The highest peak of the periodogram finds a smooth season, or one of the first harmonics of a sharp one.
    cell = max(step if even else step / 4, times[-1] / 2**18)
    grid = np.bincount(np.rint(times / cell).astype(np.intp), values)
    frequencies = np.fft.rfftfreq(8 * len(grid), cell)
    power = (
        np.abs(np.fft.rfft(grid, 8 * len(grid))) * (1 / longest <= frequencies) * (frequencies <= 0.5 / step)
    )
    if not power.any():
        return []
    peaks = [float(harmonic / frequencies[power.argmax()]) for harmonic in (1, 2, 3)]
    periods = [*peaks, *(round(peak) if even else float(f"{peak:.2g}") for peak in peaks)]

    # Averaging the rows that are a whole period apart finds a season of any shape.
    def folded(period: int) -> float:
        phases = times.astype(np.intp) % period
        counts = np.bincount(phases)
        explained = np.sum(np.bincount(phases, values) ** 2 / np.maximum(counts, 1)) / np.mean(values**2)
        return float((explained - np.count_nonzero(counts)) / np.sqrt(np.count_nonzero(counts)))

    if even:
        periods.append(max(range(2, min(int(longest), _LONGEST_FOLDED) + 1), key=folded, default=2))
    return sorted({period for period in periods if 2 * step <= period <= longest})
