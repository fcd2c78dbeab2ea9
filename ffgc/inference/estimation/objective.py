"""The log evidence over the search space. A point's *height* is its log evidence."""

import math
import time
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.inference.estimation.approximate import ApproximateEvidence
from ffgc.inference.estimation.axes import SearchAxis, Space
from ffgc.inference.estimation.evidence import Evidence
from ffgc.options import Progress

_QUIET_SECONDS = 1.0
_SCALING_SLACK, _MOST_SQUARES = 0.03, 1e10


class Point(NamedTuple):
    place: Array
    height: float


class Objective:
    """Call it with a place, for the height there. No height is above `ceiling`."""

    def __init__(
        self,
        space: Space,
        evidence: Evidence | ApproximateEvidence,
        ceiling: float,
        progress: Progress | None,
    ) -> None:
        self._space, self._evidence, self._ceiling, self._progress = space, evidence, ceiling, progress
        self.evaluations, self.step = 0, evidence.step
        self.fences: dict[
            int, tuple[float, float]
        ] = {}  # By axis: the places beyond which no height is given.
        self.hasty = False  # See `Evidence`.
        self.scaled: list[int] = []  # The axes that together set the scale of every variance, if any do.
        self._freedom = 0.0  # How many numbers have that scale.
        self._best, self._due = -math.inf, time.monotonic() + _QUIET_SECONDS
        self._latest = b"", False, 0.0  # The place, whether it was for slopes, and the height.
        self._sloped: tuple[bytes, float, Array] | None = None

    def __call__(self, place: Array, for_slopes: bool = False) -> float:
        if not all(low < place[k] < high for k, (low, high) in self.fences.items()):
            return -math.inf
        if self._latest[:2] in ((key := place.tobytes(), True), (key, for_slopes)):
            return self._latest[2]
        found = self._evidence(self._space.values(place), for_slopes, self.hasty)
        self._latest = key if found > -math.inf else b"", for_slopes, min(found, self._ceiling)
        self.evaluations, self._best = self.evaluations + 1, max(self._best, found)
        if self._progress and time.monotonic() > self._due:
            self._due = time.monotonic() + _QUIET_SECONDS
            self._progress(
                f"Fitting: log evidence {self._best:.3f} after {self.evaluations:,} evaluations", None
            )
        return min(found, self._ceiling)

    def with_slopes(self, place: Array, basis: Array) -> tuple[float, Array]:
        """The height, and its slope along each column of `basis`. Messages need differences for that."""
        if self._sloped and self._sloped[0] == place.tobytes():
            return self._sloped[1], self._sloped[2] @ basis
        height = self(place, True)
        if height in (-math.inf, self._ceiling):
            return height, np.full(basis.shape[1], math.nan if height < 0 and math.isinf(height) else 0.0)
        slopes = self._evidence.slopes()
        if slopes is not None and np.isfinite(gradient := self._space.gradient(place, slopes)).all():
            self._sloped = place.tobytes(), height, gradient
            return height, gradient @ basis
        rises = [self(place + step) - self(place - step) for step in self.step * basis.T]
        return height, np.array(rises) / (2 * self.step)

    def squares(self) -> float:
        """The sum of the squared innovations at the latest place, or NaN."""
        return self._evidence.squares()

    def learn_scaling(self, place: Array) -> float:
        """Find whether some spreads scale all variances together, so that `rescaled` can do its work.

        Gives the sum of the squared innovations there, or 0 if that is unknown.
        """
        axes = self._space.axes
        spreads = [k for k, axis in enumerate(axes) if axis.power and not axis.low]
        height, squares = self(place), self.squares()
        for chosen in dict.fromkeys([tuple(spreads), tuple(k for k in spreads if not axes[k].is_interval)]):
            self.scaled = list(chosen)
            if (
                chosen
                and len(axes) > 1
                and squares > 0
                and (moved := self._stretched(place, -1.0)) is not None
            ):
                other, more = self(moved), self.squares()
                self._freedom = 2 * (other - height) + more - squares
                if (
                    abs(more / squares / math.e - 1) < _SCALING_SLACK
                    and self._freedom > 0.5
                    and more < _MOST_SQUARES
                ):
                    return squares
        self.scaled = []
        return squares if squares > 0 else 0.0

    def rescaled(self, place: Array) -> Point:
        """The best point whose spreads have the same ratios, with the height that it should have.

        This is the likelihood with its scale *concentrated* out, and costs one evaluation.
        """
        height = self(place)
        if self.scaled and height > -math.inf and 0 < (squares := self.squares()) < math.inf:
            stretch = math.log(squares / self._freedom)
            if (moved := self._stretched(place, stretch)) is not None:
                if squares > _MOST_SQUARES:  # The difference below would have lost its digits.
                    return Point(moved, self(moved))
                return Point(moved, height + (squares - self._freedom * (1 + stretch)) / 2)
        return Point(place, height)

    def _stretched(self, place: Array, stretch: float) -> Array | None:
        """With every variance e^stretch times as large. None if a bound forbids it."""
        moved = place.copy()
        for k in self.scaled:
            axis: SearchAxis = self._space.axes[k]
            shift = stretch * axis.power / 2
            if not axis.is_interval:
                moved[k] += shift
            elif (value := axis.value(place[k]) * math.exp(shift)) >= axis.high:
                return None
            elif value > 0:
                moved[k] = axis.place(value)
        return moved
