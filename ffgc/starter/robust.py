"""What a model with heavy-tailed noise needs from the data: a prior for its start, and starting values.

Its fit climbs once, and each step is slow, so it has to start near the top. The starting values come from its
Gaussian twin, fitted to the readings that are not outliers. The start is not flat, since a filter would then
believe its first reading however wild, and take all the others for outliers.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ffgc.arrays import Array, Mask
from ffgc.driver.fitting import fit_model
from ffgc.driver.loading import load_source
from ffgc.errors import FFGError
from ffgc.frontend.parsing.source import Source
from ffgc.starter.remarks import rounded
from ffgc.starter.rendering import render

_WINDOW = 7  # Its median passes over three outliers in a row.
_FAR = 5.0  # From that median, in typical steps. With Gaussian noise, a typical step is about one sd.
_VERY_FAR = 30.0  # From the median of all, in spans of the middle 80%. It finds longer runs of outliers.
_ALIKE = 3.0  # The ratio within which two peaks may be the same peak of a season.
_MOST_READINGS = 600  # That the twin is fitted to.
_SCALE_PER_SD = 0.83  # Of the StudentT(4) that best fits a Gaussian.
_QUIETEST = 1e-3  # The least scale of the noise, in typical steps. StudentT has no scale of 0.


def outliers(times: Array, values: Array, periods: Sequence[float] | None = None) -> Mask:
    """Hampel's filter, on one series with gaps. Given `periods`, even none, it spares peaks that recur."""
    found, seen = np.zeros(len(values), bool), np.flatnonzero(np.isfinite(values))
    if len(seen) < 3:
        return found
    times, values = times[seen] - times[seen[0]], values[seen]
    half = len(values) // 2
    slope = np.median((values[half:] - values[:-half]) / (times[half:] - times[:-half]))
    level = values - slope * times
    if len(level) >= _WINDOW:
        departures = level - median_filter(level, _WINDOW, mode="mirror")
        usual = max(
            _typical_step(level), 1e-3 * _typical_step(values)
        )  # A straight line leaves only rounding.
    else:  # One outlier would spoil half the steps.
        departures = values - np.median(values)
        usual = 2 * float(np.median(np.abs(departures)))
    far = np.abs(departures) > _FAR * usual
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    far |= (np.abs(values - middle) > _VERY_FAR * (high - low)) & (high > low)
    if periods is not None:
        far &= ~_recurring(times, departures, far, periods)
    found[seen] = far if (~far).sum() >= 3 else False
    return found


def _typical_step(values: Array) -> float:
    """The median size of a step; or, if most are 0, the least of the others."""
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    moves = steps[steps > 0]
    return float(np.median(steps) or (moves.min() if len(moves) > 2 else 0.0)) if len(moves) else 0.0


def _recurring(times: Array, departures: Array, far: Mask, periods: Sequence[float]) -> Mask:
    """The departures with a like one a period away. A spacing that most of `far` keep is a period too."""
    spacings, counts = np.unique(np.diff(times[far & (departures != 0)]), return_counts=True)
    found, step = np.zeros(len(times), bool), np.median(np.diff(times))
    for period in [*periods, *spacings[(counts > max(counts.sum() / 2, 1)) & (spacings > step)]]:
        for shift in (-period - step / 2, -period + step / 2, period - step / 2, period + step / 2):
            rows = np.minimum(times.searchsorted(times + shift - step / 4), len(times) - 1)
            other = departures[rows] * np.sign(departures) * (np.abs(times[rows] - times - shift) < step)
            found |= (np.abs(departures) < _ALIKE * other) & (other < _ALIKE * np.abs(departures))
    return found


class _Start(NamedTuple):
    """The prior of one coordinate and of its slope, as a model writes them."""

    mean: str
    sd: str
    slope_sd: str


def robust_fields(
    kind: str, fields: Mapping[str, Any], times: Array, values: Array, wild: Mask
) -> dict[str, Any]:
    """What the templates need beside `fields`. `wild` marks the outliers among `values`."""
    scaled = (np.log(values) if fields.get("logs") else values).reshape(len(values), -1)
    prior, steps = [], []
    for column, own in zip(scaled.T, wild.reshape(scaled.shape).T, strict=True):
        kept = np.isfinite(column) & ~own
        known, when = (column[kept], times[kept]) if kept.sum() > 1 else (np.zeros(2), times[:2])
        step = _typical_step(known) or float(np.ptp(known)) or 1e-3 * abs(known[0]) or 1.0
        # A stream may start anywhere in the table's range, but an outlier that opens it must stay outside.
        mean, sd = float(np.median(known[:3])), max(float(np.ptp(known)), _FAR * step)
        if (opening := own & (times < when[0])).any():
            least = max(2 * step, float(fields.get("swing", 0)))  # The first readings include the season.
            sd = float(np.clip(np.abs(column[opening] - mean).min() / (2 * _FAR), least, sd))
        slope_sd = max(np.abs(np.diff(known)).max(), step) / np.median(np.diff(when))
        mean = round(mean, 1 - int(np.floor(np.log10(sd)))) + 0.0
        prior.append(_Start(f"{mean:.15g}", rounded(sd), rounded(slope_sd)))
        steps.append(step)
    return {
        "prior": prior,
        "quietest": rounded(_QUIETEST * min(steps)),
        "starts": _starts(kind, fields, times, np.where(wild, np.nan, values), min(steps)),
    }


def _starts(kind: str, fields: Mapping[str, Any], times: Array, values: Array, step: float) -> dict[str, str]:
    seen = np.flatnonzero(np.isfinite(values).reshape(len(values), -1).any(axis=1))
    end = seen[:_MOST_READINGS][-1] + 1
    data = {"y": values[:end]} | ({"time": times[:end]} if fields["time"] else {})
    plain = {"y": "", "time": fields["time"] and " ", "readings": "T", "ahead": 0, "filter": False}
    twin = load_source(Source(render(kind, {**fields, **plain, "robust": False}), "<twin>"), Path(), data)
    try:
        fit = fit_model(twin).fit
        assert fit is not None
        found = {name: estimate.value for name, estimate in fit.parameters.items()}
    except FFGError:  # These readings are too few for a flat start, which the model itself does not have.
        found = {name: 0.5 if name == "phi" else step**2 for name in twin.ir.parameters}
    # A search on logarithms cannot start at 0. These variances add a tenth of a step over the whole series.
    span = float(np.ptp(times[:end]))
    least = {"slope_var": span**-3, "push_var": span**-3, "departure_var": 1.0, "noise_var": 1.0}
    starts = {
        name: f"{np.clip(value, 0.02, 0.99):.2f}"
        if name == "phi"
        else rounded(max(value, (step / 10) ** 2 * least.get(name, 1 / span)))
        for name, value in found.items()
    }
    starts["noise_scale"] = rounded(_SCALE_PER_SD * float(starts.pop("noise_var")) ** 0.5)
    return starts
