"""Choosing a series' seasons, how many waves draw each, and whether to work on logarithms.

It is a stepwise regression on sines and cosines. A set of seasons is scored by its deviance, plus a price for
each coefficient as in Akaike's criterion, plus a price for each season as in Schwarz's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ffgc.arrays import Array, Ints
from ffgc.starter.least_squares import Errors, Series, thinned
from ffgc.starter.period import Clock, suggested_periods

CLEAR = 6.0
"""The gain in deviance that counts as clear evidence: odds of 20 to 1."""
_MOST_ROWS = 5000
_MOST_WAVES = 60
_MOST_WORK = (
    1.5e6  # Rows times the square of the unknown heights, to which the time of a run is proportional.
)
_FREE_WAVES = 3  # Of a drifting season whose other heights are fixed beforehand.
_LEAST_SHARE = 0.002  # Of the unexplained variance, that a coefficient must explain however long the series.
_FEWEST_REPEATS_TO_DRIFT = 4
_FEWEST_TO_SEARCH = 8  # Any fewer readings fit some period by chance.
_INDEPENDENT = Errors(-2.0, 0.0, 0.0)


class Days(NamedTuple):
    """A stretch of each week, such as the weekend. Its start is counted from the first row."""

    start: float
    length: float
    week: float

    def hold(self, times: Array) -> Array:
        return ((times - self.start) % self.week < self.length).astype(np.float64)


@dataclass(frozen=True)
class Season:
    """Waves that fit 1, 2, … times into a period. With `days`, they and a shift apply on those days only."""

    period: float
    waves: int
    days: Days | None = None
    bends: int = 0
    """How many slow cosines it takes to follow the change of its shape. With none, the shape is fixed."""
    price: float = 0.0
    """What the search for its period or days adds to the score."""
    heights: tuple[float, ...] = ()
    """The weight of each column, if the model is to take them as known."""

    @property
    def length(self) -> float:
        return self.days.week if self.days else self.period

    def columns(self, times: Array) -> Array:
        angles = np.outer(times % self.period, np.arange(1, self.waves + 1)) * (2 * np.pi / self.period)
        columns = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), -1)
        columns[np.abs(columns) < 1e-9] = 0
        if self.days:
            columns = np.column_stack([np.ones(len(times)), columns]) * self.days.hold(times)[:, None]
        bends = np.cos(np.pi * np.outer(times / times[-1], np.arange(self.bends + 1)))
        return np.hstack([columns * bend[:, None] for bend in bends.T])


class Choice(NamedTuple):
    seasons: tuple[Season, ...]
    errors: Errors
    score: float


class SeasonSearch:
    """The search on one scale: the values themselves, or their logarithms. `waves` is the user's number."""

    def __init__(self, clock: Clock, values: Array, waves: int | None) -> None:
        seen = np.flatnonzero(np.isfinite(values))
        self.rows: Ints = seen[thinned(len(seen), _MOST_ROWS)]
        centred = values[self.rows] - np.median(values[self.rows])
        self.unit = float(np.abs(centred).max()) or 1.0
        self.series = Series(clock.times[self.rows] - clock.times[0], centred / self.unit)
        self._clock, self._waves, self._count = clock, waves, len(self.rows)
        self._thrift = max(1.0, _LEAST_SHARE * self._count - 2)
        along = np.interp(self.series.times, self.series.times[[0, -1]], [-1, 1])
        self._trend = np.vander(along, 2 if self._count < 40 else 3, increasing=True)
        self.plain = self._scored((), Errors(2.0, 0.0, 0.0))

    def choose(self, periods: Sequence[float]) -> Choice:
        """The best seasons, which include any of the given `periods`. There may be none."""
        choice = self._extend(self.plain, periods or list(self._clock.cycles.values()), periods)
        if not choice.seasons and self._count >= _FEWEST_TO_SEARCH:
            choice = self._search_periods(self._search_periods(choice))
        if not choice.seasons and self._clock.cycles:
            tried = [self._add(choice, Season(period, 1)) for period in self._clock.cycles.values()]
            choice = min(tried, key=_score)
        return self._recount(choice, periods)

    def let_drift(self, choice: Choice, always: bool) -> Choice:
        """Give bends to each season whose shape changes over the series, or `always` to every one."""
        seasons = list(choice.seasons)
        for k, season in enumerate(seasons):
            repeats = np.ptp(self.series.times) / season.length + 0.5
            if (repeats < _FEWEST_REPEATS_TO_DRIFT and not always) or not season.waves:
                continue
            others, gains = self._design(seasons), {}
            # The first wave is tried alone too, since a change in it would be lost among many that stay.
            for waves in {1, season.waves}:
                bent = replace(season, waves=waves, bends=int(np.clip(repeats / 3, 1, 6)))
                width = 2 * waves + bool(season.days)
                design = np.hstack([others, bent.columns(self.series.times)[:, width:]])
                scores = self._scores(design, choice.errors, 0.0)[others.shape[1] - 1 :: width]
                gains[float(scores[0] - scores[1:].min())] = int(scores[1:].argmin()) + 1
            if always or max(gains) > max(CLEAR / 2, _LEAST_SHARE * 10 * self._count):
                seasons[k] = replace(season, bends=gains[max(gains)])
        return choice._replace(seasons=tuple(seasons))

    def affordable(self, choice: Choice) -> tuple[Season, ...]:
        """The seasons, with their heights as least squares finds them if a run could not find so many."""
        if len(self._clock.times) * sum(2 * season.waves for season in choice.seasons) ** 2 <= _MOST_WORK:
            return choice.seasons
        fixed = [replace(season, bends=0) for season in choice.seasons]
        weights = self.unit * self.series.regress(self._design(fixed), choice.errors).weights
        ends = np.cumsum([self._trend.shape[1], *(2 * season.waves + bool(season.days) for season in fixed)])
        known = [
            replace(s, heights=tuple(w)) for s, w in zip(fixed, np.split(weights, ends)[1:], strict=False)
        ]
        drifting = [season for season in choice.seasons if season.bends and not season.days]
        return (*known, *(replace(season, waves=min(season.waves, _FREE_WAVES)) for season in drifting[:1]))

    def pattern(self, choice: Choice) -> Array:
        """The sum of the seasons at each reading of `series`."""
        design, first = self._design(choice.seasons), self._trend.shape[1]
        return np.asarray(design[:, first:] @ self.series.regress(design, choice.errors).weights[first:])

    def _design(self, seasons: Sequence[Season]) -> Array:
        return np.hstack([self._trend, *(season.columns(self.series.times) for season in seasons)])

    def _scores(self, design: Array, errors: Errors, thrift: float) -> Array:
        """Of the first 1, 2, … columns. The price of a coefficient rises as the readings run out."""
        deviances, ranks, _ = self.series.regress(design, errors)
        spare = np.maximum(self._count - ranks, 1e-3)
        return np.asarray(deviances + ranks * (2 * self._count / spare + thrift))

    def _scored(self, seasons: Sequence[Season], errors: Errors) -> Choice:
        design = self._design(seasons)
        errors = self.series.fit_errors(design, errors)
        prices = sum(season.price + 2 * np.log(self._count) - 4 for season in seasons)
        return Choice(tuple(seasons), errors, float(self._scores(design, errors, self._thrift)[-1] + prices))

    def _counted(self, others: Sequence[Season], season: Season, errors: Errors) -> Season:
        """The season with the number of waves that best suits it, beside the others."""
        most = max(int(season.period / 2 / (1 if self._clock.even else self.series.step / 4)), 1)
        if self._waves is not None:
            return replace(season, waves=min(self._waves, most))
        most, fewest = min(most, _MOST_WAVES), 0 if season.days else 1
        scores = self._scores(self._design([*others, replace(season, waves=most)]), errors, self._thrift)
        scores = scores[-1 - 2 * (most - fewest) :: 2]
        return replace(
            season, waves=fewest + int((scores < scores.min() + 0.1).argmax())
        )  # Of equals, the fewest.

    def _add(self, choice: Choice, season: Season) -> Choice:
        """The errors change once the season is explained, and with them the best number of waves."""
        added = None
        for _ in range(3):
            errors = (added or choice).errors
            season = self._counted(choice.seasons, season, errors)
            if added and added.seasons[-1] == season:
                break
            added = self._scored([*choice.seasons, season], errors)
        assert added is not None
        return added

    def _extend(self, choice: Choice, periods: Sequence[float], kept: Sequence[float] = ()) -> Choice:
        """Add each period that helps or is to be `kept`, from the shortest up."""
        pair = next(filter(None, map(self._clock.day_and_week, sorted(periods, reverse=True))), None)
        if pair and kept and pair[1] not in kept:
            pair = None
        for period in sorted({*periods, *(pair or ())}):
            tried = [self._add(choice, Season(period, 1))]
            if (
                period % 1 and period > 50 and self._clock.even and not kept
            ):  # A year of 52 weeks, or 365 days.
                tried.append(self._add(choice, Season(round(period), 1, price=CLEAR)))
            choice = min(tried + [choice] * (period not in kept), key=_score)
            if pair and period == pair[0]:
                # Wandering errors look at the edges of the days, and independent ones at their middles.
                runs = [self._days_apart(choice, *pair, errors) for errors in (choice.errors, _INDEPENDENT)]
                choice = min(choice, *(self._add(choice, run) for run in dict.fromkeys(runs)), key=_score)
        return choice

    def _days_apart(self, choice: Choice, day: float, week: float, errors: Errors) -> Season:
        """The run of days whose shape differs most from that of the others."""
        others = self._design(choice.seasons)
        rest = Series(self.series.times, self.series.residuals(others, choice.errors))
        shape = Season(day, 2).columns(self.series.times)

        def score(season: Season) -> float:
            design = np.hstack([self._trend, shape, season.columns(self.series.times)])
            return float(rest.regress(design, errors).deviances[-1]) + season.price

        def run(start: float, length: float, price: float) -> Season:
            start = round(start % week, 0 if self._clock.even else 6) % week
            return Season(day, 2, Days(start, length, week), price=price)

        first = self._clock.start
        midnight = -day * (first.hour + first.minute / 60 + first.second / 3600) / 24 if first else 0.0
        runs = []
        for length in (day, 2 * day, 3 * day):
            start = min(
                np.arange(midnight, midnight + week, day).tolist(), key=lambda at: score(run(at, length, 0.0))
            )
            # The days need not begin at midnight, as when the times are those of another zone.
            runs += [
                run(start + hours * day / 24, length, CLEAR * (1 + bool(hours))) for hours in range(-12, 13)
            ]
        return min(runs, key=score)

    def _search_periods(self, choice: Choice) -> Choice:
        """Add a season whose period is read from the values, if one stands out from all that might have."""
        series, known = self.series, [season.period for season in choice.seasons]
        residuals = series.residuals(self._design(choice.seasons), choice.errors)
        white = series.whiten(residuals[:, None], choice.errors)[0][:, 0]
        price, best = 2 * float(np.log(self._count / 2)), choice
        for period in suggested_periods(series.times, white, series.step, self._clock.even):
            if all(abs(np.log(period / other)) > 0.3 for other in known):
                # Any multiple of a period fits too, so a longer one has to fit better.
                own = 2 * float(np.log(period / series.step)) + CLEAR * bool(period % 1)
                added = self._add(choice, Season(period, 1, price=price + own))
                if period % 1:
                    added = self._add(choice, self._tuned(added))
                best = min(best, added, key=_score)
        if best is not choice and self._clock.day_and_week(period := best.seasons[-1].period):
            return min(best, self._extend(choice, [period]), key=_score)
        return best

    def _tuned(self, choice: Choice) -> Season:
        """The last season, with the period nearby that fits best."""
        *others, season = choice.seasons
        width = season.period**2 / np.ptp(self.series.times) / 4  # That moves the end by a quarter of a turn.

        def moved(by: float) -> Season:
            return replace(
                season, period=max(float(f"{season.period + by * width:.7g}"), 2 * self.series.step)
            )

        def deviance(by: float) -> float:
            return float(self.series.regress(self._design([*others, moved(by)]), choice.errors).deviances[-1])

        return moved(minimize_scalar(deviance, bounds=(-1, 1), options={"xatol": 1e-4}).x)

    def _recount(self, choice: Choice, kept: Sequence[float]) -> Choice:
        """Look at each season again beside all the others, which may have made some or all of it needless."""
        for season in choice.seasons if len(choice.seasons) > 1 else ():
            others = [other for other in choice.seasons if other is not season]
            tried = [self._scored([*others, self._counted(others, season, choice.errors)], choice.errors)]
            if others and set(kept) <= {other.length for other in others}:
                tried.append(self._scored(others, choice.errors))
            choice = min(tried, key=_score)
        return choice._replace(seasons=tuple(sorted(choice.seasons, key=lambda s: (s.period, s.length))))


def _score(choice: Choice) -> float:
    return choice.score
