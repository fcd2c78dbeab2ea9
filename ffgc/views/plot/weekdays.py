"""An axis of dates on which weekends take no room, so that Friday to Monday looks like any other step."""

import datetime

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from ffgc.arrays import Array

_WEEK = [0.0, 5.0, 7.0]  # The days from Monday to itself, to Saturday, and to the next Monday.
_SQUEEZED = [0.0, 5.0, 5.001]  # A scale needs an inverse, so a weekend keeps a sliver.


class WeekdayLocator(dates.AutoDateLocator):
    """Ticks that would fall on a weekend move to Monday, but for those that name a month."""

    def __call__(self) -> list[float]:
        ticks: dict[float, float] = {}
        for tick in super().__call__():  # type: ignore[no-untyped-call]
            weekday, moment = (tick - _monday()) % 7, dates.num2date(tick, datetime.UTC)  # type: ignore[no-untyped-call]
            place = round(tick + (7 - weekday) * (weekday >= 5), 9)
            ticks[place] = tick if moment.day == 1 and not tick % 1 else place
        return list(ticks.values())


def skip_weekends(axes: Axes) -> None:
    monday = _monday()

    def stretch(days: Array, old: list[float], new: list[float]) -> Array:
        weeks, rest = np.divmod(days - monday, old[-1])
        return np.asarray(monday + weeks * new[-1] + np.interp(rest, old, new))

    scale = (lambda days: stretch(days, _WEEK, _SQUEEZED), lambda days: stretch(days, _SQUEEZED, _WEEK))
    axes.set_xscale("function", functions=scale)


def _monday() -> float:
    return float(dates.date2num(datetime.date(2001, 1, 1)))  # type: ignore[no-untyped-call]
