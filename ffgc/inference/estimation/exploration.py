"""Looking for the highest of several tops.

After one local search, three kinds of point are tried as further starts:

- the peaks of a *ladder*, which walks from a top along one axis, from one end of its range to the other;
- the best of a few points on each bound, from which the other params climb first;
- the peaks of an even sample of all the params together, where a peak is higher than its nearest neighbours
  (the topographical method of Törn and Viitanen).

A climb is given up once it nears a known top, or has no hope of matching the best. Each new top that comes
near the best gets ladders and bounds of its own. Ranges come from the evidence, so units do not matter.
Random slopes bring tops of their own, from `effects.py`.
"""

import bisect
import math

import numpy as np

from ffgc.arrays import Array
from ffgc.inference.estimation.axes import SearchAxis
from ffgc.inference.estimation.effects import RandomSlopes
from ffgc.inference.estimation.objective import Objective, Point
from ffgc.inference.estimation.search import Search, climb

NEARLY_AS_HIGH = 2.0
_RUNG = 1.4  # Of a ladder, in the logarithm of a variance.
_MOST_RUNGS = 40
_STEEP = 8.0  # This far below its top, a ladder takes longer strides.
_LEVEL = 0.05  # A change of height that matters little.
_ROUGH = 0.01  # The slope at which a trial climb ends.
_NEAR = 0.3  # In rungs.
_BROAD = 0.45  # A standard error, on a logarithmic axis.
_MOST_EXAMINED = 6
_PEAKS = 5  # That are climbed, of one ladder or scan.
_SAMPLE, _ON_A_BOUND = 8, 6
_LARGEST_SAMPLE = (64, 160)  # Around a sharp top, and around a broad one.
_FINE_GRID = 100  # An axis with more points in its grid has tops too narrow for a sample to meet.


class Exploration:
    def __init__(
        self, objective: Objective, axes: list[SearchAxis], slopes: RandomSlopes, ceiling: float
    ) -> None:
        self._objective, self._axes, self._slopes, self._ceiling = objective, axes, slopes, ceiling
        self._tops: list[Point] = []  # Highest first.
        self._visited: list[Point] = []  # Where climbs have ended, on a top or not.
        self._rungs = np.array([_RUNG * (abs(axis.power) / 2 or 0.7) for axis in axes])
        self._strides = self._rungs.copy()  # The first steps of a climb.
        self._origins = np.zeros(len(axes))  # The first top, but short of any bound.
        self._low, self._high = np.full((2, len(axes)), [[-np.inf], [np.inf]])  # All is level beyond these.
        self._box = np.full((2, len(axes)), [[np.inf], [-np.inf]])  # The range that is worth sampling.
        self._margin = 0.0  # A start that is this far below the best is not worth a climb.
        self._is_broad = False  # Whether the data say little at the first top, which calls for more starts.
        self._random = np.random.default_rng(0)

    def run(self, start: Point, thorough: bool = True) -> tuple[Search, list[Point]]:
        """The search that ended on the highest top, and the other tops that are nearly as high.

        Unless it is `thorough`, it only scans the axes that have grids, and climbs once.
        """
        objective = self._objective
        start, starts = self._scanned(start)
        best = self._search(start.place)
        for k, way in best.poles()[:1]:  # There may be a true top on the far side of where it started.
            other = self._search(
                np.where(np.arange(len(self._axes)) == k, start.place - 3 * way, start.place)
            )
            best = best if other.poles() else other
        if best.point.height >= self._ceiling or best.poles() or not thorough:
            return best, []
        self._prepare(best)
        for top in self._slopes.tops(objective, start.place, self._origins, self._strides):
            self._add_top(top)
        examined: list[Point] = []
        while len(examined) < _MOST_EXAMINED and self._best < self._ceiling:
            waiting = [
                top for top in self._rivals() if all(abs(top.height - e.height) > 2e-3 for e in examined)
            ]
            if not waiting:
                break
            examined.append(waiting[0])
            objective.hasty = True
            self._examine(waiting[0], starts if len(examined) == 1 else None)
            objective.hasty = False
        tops = [first := best.point]
        for top in (top for top in self._rivals() if top is not first):
            rise = top.height - best.point.height  # A rough top may be a little short of the true one.
            if rise > 1e-4 or (-_LEVEL < rise < -1e-4 and len(tops) < _PEAKS):
                other = self._search(np.where(np.isinf(top.place), self._ends(top), top.place))
                top, best = other.point, other if other.point.height > best.point.height + 1e-6 else best
            tops.append(top)
        tops = [
            top for top in tops if top.height > best.point.height - NEARLY_AS_HIGH and top is not best.point
        ]
        return best, sorted(tops, key=lambda top: -top.height)

    @property
    def _best(self) -> float:
        return self._tops[0].height

    def _rivals(self) -> list[Point]:
        return [top for top in self._tops if top.height > self._best - NEARLY_AS_HIGH]

    def _search(self, place: Array) -> Search:
        """Its long strides could reach a pole, so along a grid it is kept to the peak where it starts."""
        objective = self._objective
        for k, axis in enumerate(self._axes):
            if axis.has_poles and axis.grid and axis.grid[0] <= place[k] <= axis.grid[-1]:
                objective.fences[k] = place[k] - self._spacing(k, place), place[k] + self._spacing(k, place)
        search = Search(objective, self._axes, Point(place, objective(place)))
        search.run()
        objective.fences = {}
        return search

    def _spacing(self, k: int, place: Array) -> float:
        """Of an axis's grid, near a place."""
        grid = self._axes[k].grid
        after = min(max(bisect.bisect(grid, place[k]), 1), len(grid) - 1)
        return 1.5 * (grid[after] - grid[after - 1]) or 1.0

    def _scanned(self, start: Point) -> tuple[Point, list[Point]]:
        """The start, moved to the best place in each grid, and the other peaks there."""
        objective, peaks = self._objective, list[Point]()
        objective.learn_scaling(start.place)
        if scanned := [k for k, axis in enumerate(self._axes) if axis.grid]:
            objective.hasty, start = True, objective.rescaled(start.place)
            for k in scanned:
                peaks += (own := self._scan(k, start))
                start = next((peak for peak in own if not self._is_pole(peak, k)), start)
            objective.hasty = False
        return start, peaks

    def _is_pole(self, peak: Point, k: int) -> bool:
        """Whether a peak of a scan is only where two like params coincide, as two frequencies may."""
        near = [at for j, at in enumerate(peak.place) if j != k and self._axes[j].grid == self._axes[k].grid]
        return self._axes[k].has_poles and any(
            abs(at - peak.place[k]) < self._spacing(k, peak.place) for at in near
        )

    def _prepare(self, first: Search) -> None:
        self._tops, self._visited = [first.point], [first.point]
        self._origins = np.array([first.origin(k) for k in range(len(self._axes))])
        for k, (axis, error) in enumerate(zip(self._axes, first.errors.tolist(), strict=True)):
            if not axis.bounded:
                self._rungs[k] = 3 * error or axis.step
            elif len(axis.grid) > _FINE_GRID:
                self._rungs[k] = min(3 * error or math.inf, self._rungs[k])
            self._strides[k] = min(error or math.inf, self._rungs[k])
        errors = first.errors[[axis.bounded for axis in self._axes]]
        self._is_broad = bool(((errors > _BROAD) | (errors == 0)).any())
        self._margin = 10 + 0.15 * self._objective.learn_scaling(first.point.place)

    def _examine(self, top: Point, starts: list[Point] | None) -> None:
        """`starts` are given for the first top, which also gets the sample."""
        axes, objective, scaled = self._axes, self._objective, self._objective.scaled
        # With the scale concentrated out, one spread needs no ladder, and two have the same one.
        spare = sorted(scaled, key=lambda k: math.isfinite(top.place[k]))[-1:] if len(scaled) < 3 else []
        walked, peaks = [k for k, axis in enumerate(axes) if not axis.linear and k not in spare], starts or []
        for k in walked:
            if axes[k].grid and top is self._tops[0] and len(axes) > 1 + len(spare):
                peaks += self._scan(k, top)
            peaks += _peaks(self._ladder(k, top), top)
            if not axes[k].bounded:  # The sign of a gain may hardly matter.
                mirrored = self._at(top, k, -top.place[k])
                peaks += [mirrored] * (mirrored.height > top.height - _STEEP)
        for point in sorted(peaks, key=lambda point: -point.height):
            self._try(point)
        sampled = [k for k in walked if len(axes[k].grid) <= _FINE_GRID]
        if len(walked) < 2 or not sampled:
            return
        # Where a single rung along any variance falls steeply, the ladders have seen all that a sample would.
        if all(axes[k].power and np.ptp(self._box[:, k]) < 2.1 * self._rungs[k] for k in sampled):
            sampled = []
        for k in sampled + spare * (len(spare) < len(scaled)):
            for start in self._on_bounds(k, top, sampled):
                self._try(start, k)
        # A variance of 0 may be worth raising only together with other params, as with a correlation of ±1.
        for k in [k for k in sampled if axes[k].power and self._inward(k, top)] if len(walked) > 3 else ():
            place = self._lifted(top)
            place[k] -= self._inward(k, top) * self._rungs[k]
            place[[axis.is_interval and not (axis.power or axis.grid) for axis in axes]] = 0
            self._try(objective.rescaled(place), k)
        if starts is not None:
            for point in self._sample_peaks(top, sampled):
                self._try(point)

    # Along one axis.

    def _at(self, base: Point, k: int, place: float) -> Point:
        moved = base.place.copy()
        moved[k] = place
        return self._objective.rescaled(moved)

    def _scan(self, k: int, base: Point) -> list[Point]:
        points = [self._at(base, k, place) for place in self._axes[k].grid]
        return _peaks(points, None, math.inf if self._axes[k].has_poles else -math.inf)

    def _ladder(self, k: int, base: Point) -> list[Point]:
        place, way = float(base.place[k]), self._inward(k, base)
        if not way:
            below, above = (self._walk(k, base, place, base.height, way) for way in (-1, 1))
            return [*below[::-1], base, *above]
        knee = self._knee(k, base, place if math.isfinite(place) else self._origins[k], way)
        if knee is None:
            self._widen(k, self._origins[k])
            return [base]
        self._level_from(k, knee - way * self._rungs[k], -way)
        first = self._at(base, k, knee)
        return [base, first, *self._walk(k, base, knee, first.height, way)]

    def _inward(self, k: int, point: Point) -> int:
        """The way back from a level end of an axis, or 0 if the point is on none."""
        place = point.place[k]
        return 1 if place <= self._low[k] else -1 if place >= self._high[k] else 0

    def _level_from(self, k: int, place: float, way: int) -> None:
        ends = self._high if way > 0 else self._low
        ends[k] = ends[k] if math.isfinite(ends[k]) else place

    def _knee(self, k: int, base: Point, place: float, way: int) -> float | None:
        """Where the evidence begins to differ from that on a level end. `way` leads away from that end."""

        def differs(at: float) -> bool:
            return not abs(self._at(base, k, at).height - base.height) < _LEVEL

        inside = differs(place)
        stride = self._rungs[k] * (-way if inside else way)
        while differs(place + stride) == inside:
            place, stride = place + stride, 2 * stride
            if abs(stride) > (40 if self._axes[k].is_interval else 700):
                return None
        while abs(stride) > 1.1 * self._rungs[k]:
            stride /= 2
            place += stride * (differs(place + stride) == inside)
        return float(place if inside else place + stride)

    def _walk(self, k: int, base: Point, place: float, height: float, way: int) -> list[Point]:
        """Until the evidence levels off, or has fallen steeply and does not recover."""
        axis, objective, points = self._axes[k], self._objective, list[Point]()
        change, leaps = 0.0, 0
        self._widen(k, place)
        for count in range(_MOST_RUNGS if axis.bounded else 3):
            place += way * self._rungs[k] * (1 + 2 * leaps if axis.bounded else 2**count)
            points.append(point := self._at(base, k, place))
            before, change, rose = change, abs(point.height - height), point.height > height
            if height > base.height - _STEEP:
                self._widen(k, place)
            height = point.height
            if (
                axis.bounded
                and change < _LEVEL
                and (change < before / 2 or (count and max(change, before) < 1e-3))
            ):
                self._level_from(k, place, way)
                break
            if rose or height > base.height - _STEEP:
                leaps = 0
            elif (
                way * axis.power > 0
                and not objective.scaled
                and height + objective.squares() / 2 > base.height
            ):
                leaps = 1  # A larger variance may yet explain the innovations, and repay its determinant.
            elif (leaps := leaps + 1) > (1 if objective.scaled and leaps == count + 1 else 2):
                break
        return points

    def _widen(self, k: int, place: float) -> None:
        self._box[:, k] = min(self._box[0, k], place), max(self._box[1, k], place)

    # In all directions.

    def _ends(self, top: Point) -> Array:
        """For each axis: a place on the level end that the top lies toward."""
        ends = np.where(top.place < self._origins, self._low - self._rungs, self._high + self._rungs)
        return np.where(np.isfinite(ends), ends, self._origins)

    def _lifted(self, top: Point) -> Array:
        """The top's place, with whatever is on a level end moved to where it begins to matter."""
        ways = np.array([self._inward(k, top) for k in range(len(self._axes))])
        places = np.where(ways > 0, self._low, self._high) + 3 * ways * self._rungs
        return np.where(ways == 0, top.place, np.where(np.isfinite(places), places, self._origins))

    def _spread(self, top: Point, chosen: list[int], count: int) -> Array:
        """A Latin hypercube along the chosen axes."""
        ranks = self._random.permuted(np.tile(np.arange(count), (len(chosen), 1)), axis=1)
        places = np.tile(self._lifted(top), (count, 1))
        for k, shares in zip(chosen, (ranks + 0.5) / count, strict=True):
            if self._axes[k].is_interval and not self._axes[k].power:
                places[:, k] = 2 * np.log(np.tan(shares * math.pi / 2))  # The arcsine law favours the ends.
            else:
                places[:, k] = self._box[0, k] + shares * (self._box[1, k] - self._box[0, k])
        return places

    def _on_bounds(self, k: int, top: Point, sampled: list[int]) -> list[Point]:
        """A start near each bound of an axis that the evidence may reach, unless the top is on it."""
        axis, found = self._axes[k], []
        for way, level in ((-1, self._low[k]), (1, self._high[k])):
            if way * axis.power < 0:  # No noise at all, whose end another top may hide.
                level = level if math.isfinite(level) else self._origins[k] + way * 5 * self._rungs[k]
            elif axis.power or not axis.is_interval or axis.grid:
                continue
            elif self._is_broad:
                level = level if math.isfinite(level) else way * 4 * self._rungs[k]
            if math.isfinite(level) and self._inward(k, top) != -way:
                places = np.vstack(
                    [self._lifted(top), self._spread(top, sampled, _ON_A_BOUND << self._is_broad)]
                )
                places[:, k] = level + 2 * way * self._rungs[k]
                found.append(max(map(self._objective.rescaled, places), key=lambda point: point.height))
        return found

    def _sample_peaks(self, top: Point, chosen: list[int]) -> list[Point]:
        if (dimensions := len(chosen) - (len(self._objective.scaled) > 2)) < 2:
            return []
        places = self._spread(
            top, chosen, min(_SAMPLE * 2 ** min(dimensions, 9), _LARGEST_SAMPLE[self._is_broad])
        )
        points = [point for point in map(self._objective.rescaled, places) if point.height > -math.inf]
        if not points:
            return []
        known, heights = [*points, *self._visited], np.array([p.height for p in (*points, *self._visited)])
        spots = np.clip([point.place for point in known], self._low, self._high)[:, chosen]
        spots = np.clip(spots, spots[: len(points)].min(axis=0), spots[: len(points)].max(axis=0))
        spots /= spots.std(axis=0) + np.finfo(float).tiny
        nearest = np.argsort(np.square(spots[:, None] - spots).sum(axis=2), axis=1)[:, : dimensions + 3]
        peaks = [
            k for k in np.argsort(-heights) if k < len(points) and heights[k] >= heights[nearest[k]].max()
        ]
        return [points[k] for k in peaks[: min(dimensions, _PEAKS) << self._is_broad]]

    # Climbing from a start.

    def _is_known(self, point: Point) -> bool:
        """Whether it lies just below a point that was visited. Level stretches count as no distance."""
        higher = [visited.place for visited in self._visited if point.height < visited.height + 1e-3]
        own, *others = np.clip([point.place, *higher], self._low, self._high)
        near = np.array([axis.linear for axis in self._axes])
        return any(
            (near | (own == other) | (np.abs(own - other) < _NEAR * self._rungs)).all() for other in others
        )

    def _try(self, start: Point, held: int | None = None, again: int = 3) -> None:
        """Climb with the axis `held` kept still. Where a level end leads upward again, go on from there."""
        if not start.height > self._best - self._margin or self._is_known(start):
            return
        free = [k for k, place in enumerate(start.place) if math.isfinite(place) and k != held]
        heights = [start.height]

        def stop(point: Point) -> bool:
            heights.append(point.height)
            recent = point.height - heights[-5] if len(heights) > 4 else math.inf
            return self._is_known(point) or point.height + 5 * recent < self._best - NEARLY_AS_HIGH

        point = Point(start.place, self._objective(start.place, True))
        point = climb(self._objective, point, np.diag(self._strides)[:, free], _ROUGH, stop)
        if self._is_known(point) or point.height < self._best - _STEEP:
            return
        self._visited.append(point)
        slopes = self._objective.with_slopes(point.place, np.diag(self._strides))[1]
        for k, slope in enumerate(slopes.tolist()):
            way = self._inward(k, point) * self._axes[k].bounded
            if (way and slope * way >= 0) or (k == held and not way):
                higher = max(self._ladder(k, point), key=lambda rung: rung.height)
                if higher.height > point.height + 1e-3:
                    return self._try(higher, None, again - 1) if again else None
        if point.height > self._best - NEARLY_AS_HIGH and self._diverges(point):
            return
        self._add_top(point)

    def _diverges(self, point: Point) -> bool:
        """Whether the evidence rises from there to a pole. A climb then ends only where the filter does."""
        if not (poles := [k for k, axis in enumerate(self._axes) if axis.has_poles]):
            return False
        lengths, limit = self._strides.copy(), point.height + _STEEP
        for k in poles:
            lengths[k] = self._spacing(k, point.place) / 4 if self._axes[k].grid else lengths[k]
        basis = np.diag(lengths)[:, poles]
        end = climb(self._objective, point, basis, _ROUGH / 10, lambda end: end.height > limit)
        return (
            end.height > limit or not np.abs(self._objective.with_slopes(end.place, basis)[1]).max() < _LEVEL
        )

    def _add_top(self, point: Point) -> None:
        self._tops.insert(sum(top.height > point.height - 1e-6 for top in self._tops), point)


def _peaks(points: list[Point], but: Point | None, beyond: float = -math.inf) -> list[Point]:
    """The highest few of those above their neighbours. `beyond` is the height wherever there is none."""
    heights = [beyond, *(point.height if point.height > -math.inf else beyond for point in points), beyond]
    found = [
        p for p, a, b in zip(points, heights, heights[2:], strict=False) if a < p.height >= b and p is not but
    ]
    return sorted(found, key=lambda point: -point.height)[:_PEAKS]
