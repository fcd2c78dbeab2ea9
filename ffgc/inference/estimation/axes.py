"""The scale on which each param is searched for, and where the search starts."""

import math
from dataclasses import dataclass

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array, Ints, widen
from ffgc.ir.model import IR, Parameter

_POWERS = {"variance": 2.0, "sd": 1.0, "precision": -2.0}
_FARTHEST = 700.0
_GRID = 100


@dataclass
class SearchAxis:
    """Maps the whole line onto a param's range: by exp from one bound, or the logistic between two."""

    name: str
    low: float
    high: float
    power: float = 0.0  # For a spread, its power of the data's unit: 2 for a variance.
    guess: float | None = None  # From the data.
    step: float = 1.0  # A first step, on the line.
    grid: tuple[float, ...] = ()  # Places to try first, where the evidence may have several maxima.

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def value(self, place: float) -> float:
        if not self.bounded:
            return place
        size = math.exp(min(place, _FARTHEST))
        if math.isinf(self.high):
            return self.low + size
        if math.isinf(self.low):
            return self.high - size
        share = (self.high - self.low) / (1 + math.exp(min(abs(place), _FARTHEST))) * math.isfinite(place)
        return self.low + share if place < 0 else self.high - share

    def place(self, value: float) -> float:
        if not self.bounded:
            return value
        gaps = [abs(value - bound) for bound in (self.low, self.high) if math.isfinite(bound)]
        return math.log(gaps[0]) - (math.log(gaps[1]) if len(gaps) > 1 else 0)

    def slope(self, place: float) -> float:
        """|d value / d place|, which turns a standard error on the axis into one of the param."""
        if not self.bounded:
            return 1.0
        if math.isinf(self.high - self.low):
            return math.exp(place)
        size = math.exp(-abs(place))
        return (self.high - self.low) * size / (1 + size) ** 2


def evidence_ceiling(model: IR) -> float:
    """The log evidence of a fit that is perfect but for rounding. Beyond that it would rise without end."""
    sizes = np.abs(np.concatenate([values.ravel() for _, values in _observed(model)]))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    flats = model.variables.sizes[~model.variables.has_prior].sum()
    if len(sizes) <= flats:
        return math.inf
    return float(-np.mean(np.log(tolerances.PERFECT_FIT * sizes)) * (len(sizes) - flats))


def make_axes(model: IR) -> list[SearchAxis]:
    centre, spread = _data_scale(model)
    free = {name: parameter for name, parameter in model.parameters.items() if not parameter.pinned}
    return [_axis(name, parameter, centre, spread) for name, parameter in free.items()]


def _axis(name: str, parameter: Parameter, centre: float, spread: float) -> SearchAxis:
    axis, roles = SearchAxis(name, parameter.low, parameter.high), parameter.roles
    guess = None
    if len(roles) == 1 and (power := _POWERS.get(min(roles))) and parameter.low >= 0:
        axis.power, guess = power, spread**power
    elif roles == {"offset"}:
        guess = centre
    if not axis.bounded and roles & {"gain", "offset"}:
        axis.step = spread if roles == {"offset"} else 0.25 * max(1, abs(parameter.value))
    # Such a param may be a period or a frequency. One that stays within ±1 is a coefficient.
    wide = math.isfinite(axis.high - axis.low) and max(-axis.low, axis.high) > 1
    if wide and parameter.start is None and roles & {"gain", "offset"}:
        axis.grid = tuple(map(axis.place, np.linspace(axis.low, axis.high, _GRID + 2)[1:-1].tolist()))
    if parameter.start is not None:
        axis.step /= 4
    elif guess is not None and axis.low < guess < axis.high:
        axis.guess = guess
    return axis


def _observed(model: IR) -> list[tuple[Ints, Array]]:
    """For each block of observations: its positions, and a row of values for each."""
    return [(b.positions, widen(b.observed.by_lane(), len(b))) for b in model.blocks if b.observed]


def _data_scale(model: IR) -> tuple[float, float]:
    """The mean of what is observed, and about the deviation of its noise, from successive differences."""
    positions, values = (
        np.concatenate(part) for part in zip(*((p, v[:, 0]) for p, v in _observed(model)), strict=True)
    )
    values = values[np.argsort(positions, kind="stable")]
    size = float(np.abs(values).max()) or 1.0
    steps = np.diff(values / size)
    spread = math.sqrt(steps @ steps / (2 * len(steps))) if steps.any() else 1.0
    return size * float(np.mean(values / size)), min(max(size * spread, 1e-150), 1e150)
