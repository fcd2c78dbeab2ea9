"""Guessing how many steps a season takes."""

import numpy as np

from ffgc.arrays import Array
from ffgc.data.calendar import DAY, Calendar

HARMONICS = 3
"""Waves in a season that is too long to have an effect for each step."""
_YEAR = 365.25 * DAY
_LONGEST_TRIED = 200


def guess_period(values: Array, calendar: Calendar | None) -> float | None:
    """A day, week or year if the rows have dates; else whatever the values repeat with, if anything.

    It is counted in rows, or on an uneven calendar in the unit of its times, which for dates is days.
    """
    times = np.arange(len(values), dtype=np.float64)
    if calendar and not calendar.regular:
        times = calendar.times.values / (DAY if calendar.times.dates else 1)
    periods = []
    if calendar:
        # A year with decimals, as R writes the time of a series, is a date too.
        decimal_years = 1000 < calendar.times.values[0] < 2500
        cycles = [DAY, 7 * DAY, _YEAR] if calendar.times.dates else [1.0] * bool(decimal_years)
        unit = np.ptp(calendar.times.values) / np.ptp(times)
        periods = [_tidy(cycle / unit) for cycle in cycles]
        periods = [p for p in periods if 2 * np.median(np.diff(times)) <= p <= np.ptp(times) / 1.4]
    if periods:
        return min(periods, key=lambda period: _misfit(times, values, period))
    if calendar and not calendar.regular:
        return None
    # Differences take out a wandering level, which would pass for a long season.
    moves = np.diff(values)
    scores = {p: _misfit(times[1:], moves, p) for p in range(2, min(len(values) // 3, _LONGEST_TRIED) + 1)}
    best = min(scores, key=scores.__getitem__, default=None)
    return best if best and scores[best] < _misfit(times[1:], moves, None) - 2 * np.log(len(scores)) else None


def _tidy(period: float) -> float:
    whole = round(period)
    return whole if abs(period - whole) < (0.1 if whole <= 12 else 0.01) else round(float(period), 2)


def _misfit(times: Array, values: Array, period: float | None) -> float:
    """The Bayesian information criterion of a cubic trend plus waves of that period."""
    seen = ~np.isnan(values)
    times, values = times[seen], values[seen]
    if len(values) < 2 or not np.ptp(values):
        return 0.0
    design = np.vander((times - times.mean()) / np.ptp(times), 4)
    if period:
        angles = np.outer(times, np.arange(1, 2 * HARMONICS + 1)) * 2 * np.pi / period
        design = np.hstack([design, np.cos(angles), np.sin(angles)])
    scaled = (values - values.mean()) / np.ptp(values)
    weights, _, rank, _ = np.linalg.lstsq(design, scaled, rcond=1e-8)
    unexplained = np.mean((scaled - design @ weights) ** 2) + 1e-20
    return float(len(values) * np.log(unexplained) + rank * np.log(len(values)))
