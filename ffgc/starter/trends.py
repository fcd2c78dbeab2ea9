"""Choosing what moves beside the seasons: a level, a slope, and a part that returns to its mean.

Each form is fitted by ffgc itself to the series with its seasons taken out, and scored by its log evidence
less 1 for each unknown constant. The level is the only flat variable in every form, so the evidences compare.
"""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.fitting import fit_model
from ffgc.driver.loading import load_source
from ffgc.errors import FFGError
from ffgc.frontend.parsing.source import Source
from ffgc.starter.least_squares import thinned
from ffgc.starter.rendering import render
from ffgc.starter.survey import Request

_MOST_ROWS = 400
_WIDEST = 2.0  # A forecast's sd, as a multiple of how far the series has been seen to move in that time.


class Trend(NamedTuple):
    level: str  # "fixed" or "drifting"
    slope: str  # "none", "fixed" or "drifting"
    returning: str  # "none", "rough" or "smooth"

    @property
    def size(self) -> int:
        return (
            (self.level == "drifting")
            + ("none", "fixed", "drifting").index(self.slope)
            + 2 * (self.returning != "none")
        )

    def distance(self, other: "Trend") -> int:
        """The choices in which they differ. To trade a drifting level for a returning part is one."""
        pair = {(trend.level, trend.returning != "none") for trend in (self, other)}
        traded = pair == {("drifting", False), ("fixed", True)}
        return sum(a != b for a, b in zip(self, other, strict=True)) - traded

    def spread(self, params: Mapping[str, float], steps: float) -> float:
        """The variance that this form adds to a forecast, so many steps on."""
        level, slope = params.get("level_var", 0.0), params.get("slope_var", 0.0)
        lasts = params.get("phi", 0.0) ** steps
        returning = params.get("departure_var", 0.0) * (1 - lasts**2)
        return float(steps * level + steps**3 / 3 * slope + returning)


class Trial(NamedTuple):
    trend: Trend
    score: float
    too_wide: bool  # A form that suits the next step can still be absurd a season later.


def rank_trends(times: Array, values: Array, horizon: float, even: bool, request: Request) -> list[Trial]:
    """The forms that a stepwise search tried, with the best first. Times and the horizon are in steps."""
    moves = np.diff(values)
    smooth = even and moves[1:] @ moves[:-1] > 0.1 * moves @ moves
    allowed = [
        Trend(*choices)
        for choices in itertools.product(
            [request.level] if request.level else ["drifting", "fixed"],
            [request.slope] if request.slope else ["none", "fixed", "drifting"],
            [request.returning] if request.returning else ["none", "rough", *["smooth"] * bool(smooth)],
        )
    ]
    # A short series would be fitted perfectly by a large form, and forecast with false certainty.
    largest = max((len(times) - 4) // 2, min(trend.size for trend in allowed))
    allowed = [trend for trend in allowed if trend.size <= largest]
    if len(allowed) == 1:
        return [Trial(allowed[0], 0.0, False)]
    later = np.minimum(times.searchsorted(times + horizon), len(times) - 1)
    pairs = max(int(times.searchsorted(times[-1] - horizon, "right")), 1)
    moved = float(np.mean((values[later] - values)[:pairs] ** 2))
    rows = thinned(len(times), _MOST_ROWS)
    data = {"y": values[rows], "time": times[rows]}
    steepest = float((np.ptp(values) or 1.0) / np.ptp(times))
    # A variance that is all but 0 is slow to fit, and gives the same evidence as these do.
    least = {
        "quietest": float(1e-3 * np.mean(moves**2)) + 1e-18,
        "straightest": 1e-3 * steepest**2 / len(times),
    }

    def attempt(trend: Trend) -> Trial:
        text = render("trial", {"trend": trend, "steepest": steepest, **least})
        try:
            fit = fit_model(load_source(Source(text, "<trial>"), Path(), data)).fit
        except FFGError:  # There are too few readings for this form.
            return Trial(trend, -math.inf, True)
        assert fit is not None
        spread = trend.spread({name: found.value for name, found in fit.parameters.items()}, horizon)
        return Trial(trend, fit.log_evidence - trend.size, spread > _WIDEST**2 * moved + 1e-20)

    tried: dict[Trend, Trial] = {}
    best = allowed[0]
    while fresh := [trend for trend in allowed if trend not in tried and trend.distance(best) <= 1]:
        trend = min(
            fresh, key=lambda trend: trend.size
        )  # Small forms are quick, and may spare the large ones.
        tried[trend] = attempt(trend)
        ranked = sorted(tried.values(), key=lambda trial: (trial.too_wide, -trial.score))
        best = ranked[0].trend
    return ranked
