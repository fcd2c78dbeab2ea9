"""The form of a seasonal model for a series, with the reason for each choice."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.starter.period import Clock
from ffgc.starter.remarks import rounded
from ffgc.starter.robust import outliers
from ffgc.starter.seasons import CLEAR, Choice, Season, SeasonSearch
from ffgc.starter.survey import Request
from ffgc.starter.trends import Trend, Trial, rank_trends

_LEAST_RATIO = 1.2  # Between values any closer, the logarithm is as good as a straight line.
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


def seasonal_fields(request: Request, values: Array, clock: Clock, unit: str) -> dict[str, Any]:
    """What the template needs. `reasons` are sentences for the user, and `unit` is that of the clock.

    `outliers` are the readings that the choices ignore, which only a robust model has.
    """
    for period in request.periods:
        if clock.even and not 2 <= period < len(values):
            message = f"a season of {period:g} rows does not fit a series of {len(values)}"
            raise FFGError(message, hint="give a --period from 2 to less than the number of rows")
        if period > np.ptp(clock.times) and not clock.even:
            message = f"a season of {period:g} {unit} does not fit a series of {np.ptp(clock.times):g}"
            raise FFGError(message, hint="give a shorter --period")
    if request.returning == "smooth" and not clock.even:
        raise FFGError("a smooth returning part needs equal steps", hint="choose --returning rough")
    wild, positive = np.zeros(len(values), bool), bool(np.nanmin(values) > 0)
    if request.robust:
        wild = outliers(clock.times, values, [*request.periods, *clock.cycles.values()])
    logs, search, choice, scale_reason = _choose_scale(
        request, np.where(wild, np.nan, values), clock, positive
    )
    if request.robust and choice.seasons:
        # Lesser outliers show only once the season is taken out.
        hidden = outliers(search.series.times, search.series.values - search.pattern(choice))
        if hidden.any():
            wild[search.rows[hidden]] = True
            tame = np.where(wild, np.nan, values)
            logs, search, choice, scale_reason = _choose_scale(request, tame, clock, positive)
    if not choice.seasons:
        message = "neither the dates nor the values show how long a season is"
        raise FFGError(message, hint=f"give its number of {unit}, as in --period 12")
    reasons = [scale_reason]
    if choice.score > search.plain.score and not request.periods:
        reasons.append("The values show no clear season, so the kinds level and trend may suit them better.")
    if request.shape != "fixed":
        choice = search.let_drift(choice, always=request.shape == "drifting")
    reasons += _season_reasons(request, choice, clock, unit)
    seasons = search.affordable(choice)
    if seasons[0].heights:
        reasons.append(
            "So many waves would make a run slow, so their heights are found now and written into the model. "
            "They suit only rows that start where this table does."
        )
    series, pattern = search.series, search.pattern(choice)
    longest, rest = max(season.length for season in choice.seasons), series.values - pattern
    trials = rank_trends(series.times / series.step, rest, longest / series.step, clock.even, request)
    swing = search.unit * max(float(np.ptp(pattern)), float(np.std(np.diff(rest))), 1e-9)
    return {
        "logs": logs,
        "seasons": seasons,
        "longest": longest,
        # A wider prior would let a robust filter take an outlier in the first season for a part of it.
        "swing": rounded(swing / 2 if request.robust else 2 * swing),
        "outliers": wild,
        "usual_step": f"{series.step:.3g}",
        "trend": trials[0].trend,
        "reasons": [*reasons, _trend_reason(trials)],
    }


def _choose_scale(
    request: Request, values: Array, clock: Clock, positive: bool
) -> tuple[bool, SeasonSearch, Choice, str]:
    """Whether to take logarithms, the search and its result on that scale, and why.

    `positive` says whether every reading has a logarithm, including any outliers that `values` leaves out.
    """

    def on(logs: bool) -> tuple[bool, SeasonSearch, Choice]:
        search = SeasonSearch(clock, np.log(values) if logs else values, request.waves)
        return logs, search, search.choose(request.periods)

    def deviance(logs: bool, search: SeasonSearch, choice: Choice) -> float:
        """Of the values themselves, by way of the Jacobian of the logarithm and of the search's unit."""
        jacobian = len(search.rows) * np.log(search.unit) + logs * np.log(values[search.rows]).sum()
        return choice.score + 2 * float(jacobian)

    if request.log is not None:
        return *on(
            request.log
        ), f"The model works on {'logarithms' if request.log else 'the values'}, as asked."
    plain, as_they_are = on(False), "The model works on the values, not their logarithms"
    if not positive:
        return *plain, f"{as_they_are}, because not all are above 0."
    if np.nanmax(values) < _LEAST_RATIO * np.nanmin(values):
        return (
            *plain,
            f"{as_they_are}, because they vary too little for that to matter; --log overrules that.",
        )
    logged = on(True)
    gain = deviance(*plain) - deviance(*logged)
    if not logged[2].seasons or (gain < CLEAR / 3 and plain[2].seasons):
        return *plain, f"{as_they_are}, because those fit no better; --log overrules that."
    why = f"which fit better (log likelihood {gain / 2:+,.0f}), as when swings grow with the level"
    return *logged, f"The model works on logarithms, {why}; --no-log overrules that."


def _season_reasons(request: Request, choice: Choice, clock: Clock, unit: str) -> Iterator[str]:
    for season in choice.seasons:
        drawn = f"{season.waves} wave{'s' * (season.waves != 1)}"
        shape = f"Its shape {'drifts' if season.bends else 'is fixed'}, and takes {drawn}."
        if season.days:
            apart = f"Each week, {_days(season, clock, unit)}"
            yield f"{apart} a pattern apart. {shape}" if season.waves else f"{apart} a level apart."
        else:
            name = f" ({name})" if (name := clock.name(season.period)) else ""
            yield f"A season repeats every {season.period:g} {unit}{name}. {shape}"
    if not (request.periods and request.waves and request.shape):
        yield "More seasons or waves would explain too little; --period, --waves and --shape overrule that."


def _days(season: Season, clock: Clock, unit: str) -> str:
    assert season.days is not None
    start, length, week = season.days
    if clock.start is None:
        return f"the {length:g} {unit} that begin {start:g} after the first have"
    moment = clock.start + timedelta(days=start / season.period, seconds=30)
    weekday = (clock.start.weekday() + (moment.date() - clock.start.date()).days) % round(
        week / season.period
    )
    count = round(length / season.period)
    days, verb = ("day", "has") if count == 1 else (f"{count} days", "have")
    return f"the {days} from {_WEEKDAYS[weekday]} {moment:%H:%M} {verb}"


def _trend_reason(trials: list[Trial]) -> str:
    best, *others = trials
    said = f"Beside the season there is {_described(best.trend)}"
    if not others:
        return f"{said}, the only form that the options and the number of readings allow."
    wide = any(trial.too_wide and trial.score > best.score for trial in others)
    among = ", but for those whose forecasts spread far more than the series does" * wide
    why = f"Of {len(trials)} forms tried, this has the best evidence for its size{among}"
    return f"{said}. {why}; --level, --slope and --returning overrule that."


def _described(trend: Trend) -> str:
    slope = "no slope" if trend.slope == "none" else f"a {trend.slope} slope"
    level = "a level" if trend.level == "fixed" and trend.slope != "none" else f"a {trend.level} level"
    return f"{level} with {slope}" + f", and a {trend.returning} part that returns to its mean" * (
        trend.returning != "none"
    )
