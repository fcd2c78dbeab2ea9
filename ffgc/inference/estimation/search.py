"""Climbing to the nearest top of the log evidence, and reading errors and statuses from its curvature.

The search keeps a basis of directions that are each about one standard error long, so its steps and
tolerances mean the same at any scale of data. Each round runs L-BFGS in that basis, takes a Newton step, and
renews the basis from the Hessian. A nearly level direction is judged by its profile likelihood, and a param
whose best value is on a bound is pinned there, as in an active-set method.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ffgc.arrays import Array, Mask
from ffgc.inference.estimation.axes import SearchAxis
from ffgc.inference.estimation.objective import Objective, Point

_ROUNDS = 20
_CLOSE = 0.04  # Within this many standard errors of the maximum, one Newton step is enough.
_CLOSER = 0.002  # The curvature is measured this near it, since along a variance that changes quickly.
_SAME = 1e-6  # Heights that differ by less are equal.
_WEAK = 0.01  # Below this curvature, in a basis that should make it 1, a direction is nearly level.
_STRIDE = 8.0  # The longest step on a bounded axis, which is logarithmic.
_BROADEST = 30.0  # The longest standard error on such an axis.
_RUNG, _RUNGS = math.log(10), 50
_EDGE = 20.0  # From this place on, a param between two bounds is as good as on one.


class Search:
    def __init__(self, height: Objective, axes: list[SearchAxis], start: Point) -> None:
        self._height, self._axes, self.point = height, axes, start
        self._bounded = np.array([axis.bounded for axis in axes])
        self._basis = np.zeros((len(axes), 0))
        self._pins: dict[int, tuple[float, int]] = {}  # By axis: where it was before, and the way it went.
        self._released: set[int] = set()
        self.unidentified: set[int] = set()
        self.converged = self._was_close = False

    @property
    def on_bound(self) -> set[int]:
        return self._pins.keys() - self.unidentified

    @property
    def basis(self) -> Array:
        """Columns that are independent errors of the place."""
        return self._basis

    def origin(self, axis: int) -> float:
        """The place on an axis, or if it is pinned, where it was before."""
        return self._pins[axis][0] if axis in self._pins else float(self.point.place[axis])

    @property
    def errors(self) -> Array:
        """The standard error along each axis."""
        return np.asarray(np.hypot.reduce(self._basis, axis=1, initial=0))

    def run(self) -> None:
        powers = np.array([axis.power / 2 for axis in self._axes])
        if self._height.scaled:
            self._visit(self._height.rescaled(self.point.place).place)
        elif np.count_nonzero(powers) > 1:  # The unit of the data moves all spreads together.
            self.point, _ = _line_search(self._height, self.point, powers, _STRIDE)
        self._restart()
        for _ in range(_ROUNDS):
            self.point = climb(self._height, self.point, self._basis, _CLOSER)
            settled = self._newton_step()
            if settled is None or (settled and self._release()):
                self._restart()
            elif settled:
                self.converged = True
                return

    def _restart(self) -> None:
        """Search along each free axis by itself, offsets first."""
        self.unidentified = set()
        free = [k for k in range(len(self._axes)) if k not in self._pins]
        self._basis = np.eye(len(self._axes))[:, free]
        # Spreads set the scale of all the others, but cannot be judged while an offset is far out.
        offsets = [k for k in free if not self._axes[k].bounded]
        spreads = [k for k in free if self._axes[k].power]
        for k in [*offsets, *(k for k in free if k not in offsets + spreads), *spreads, *offsets]:
            axis, unit = self._axes[k], np.eye(len(self._axes))[k]
            longest = _STRIDE / axis.step if axis.bounded else 1e30
            self.point, length = _line_search(self._height, self.point, axis.step * unit, longest)
            self._basis[k, free.index(k)] = min(length * axis.step, 1 if axis.bounded else math.inf)
        self._units = self.errors

    def _newton_step(self) -> bool | None:
        """Step and renew the basis. True at the maximum, False to go on, and None to start afresh."""
        slopes, curvature = _derivatives(self._height, self.point, self._basis, self._bounded)
        if not np.isfinite(curvature).all():
            self._basis = self._basis / 10
            return None if self._pin(self._bounded) else False
        bends, turn = np.linalg.eigh(curvature)
        weak, directions = bends < _WEAK, self._basis @ turn
        self._basis = directions / np.sqrt(np.maximum(bends, _WEAK))
        shift = (slopes @ turn)[~weak] / np.sqrt(bends[~weak])
        distance = float(np.abs(shift).max(initial=0))
        step = self._basis[:, ~weak] @ shift
        if distance > 1e-5:
            self._visit(self.point.place + step)
        if self._pin(self._bounded & ((self.errors > 1) | (distance > 1) | weak.any())):
            return None
        if weak.any():
            self._basis[:, 0] = directions[:, 0]
            return self._profile(bool(weak[1:].any()))
        short = (np.abs(step[self._bounded]) < _CLOSE).all()
        # The curvature was measured before the step, so a step of some length calls for one more round.
        enough = self._was_close or max([distance, *np.abs(step[self._bounded])]) < _CLOSER
        self._was_close = bool(distance < _CLOSE and short and (bends < 1 / _WEAK).all())
        return bool(self._was_close and enough)

    def _profile(self, more: bool) -> bool | None:
        """Profile the evidence along the first direction, which is nearly level, over all the others.

        That tells a broad maximum from a ridge. `more` says that other directions are nearly level too.
        """
        direction, others = self._basis[:, 0].copy(), self._basis[:, 1:]
        top = self.point = climb(self._height, self.point, others, 1e-4)
        longest = 1 / max(float(np.abs(direction[self._bounded]).max(initial=0)), 1e-7)
        last = 0.0
        for length in longest / 4.0 ** np.arange(max(1, math.ceil(math.log(longest, 4))), -1, -1):
            places = (top.place + sign * length * direction for sign in (1, -1))
            ends = [climb(self._height, Point(place, self._height(place)), others, 1e-4) for place in places]
            if (better := _higher(*ends)).height > top.height + _SAME:
                self._extrapolate(top, better, longest / length)
                return False
            fall = min(top.height - (ends[0].height + ends[1].height) / 2, 50)
            if fall > 1e-3 or (length == longest and fall > _SAME):
                # A true top falls off as a square. A sudden fall means that the climb lost a curved ridge.
                if last and fall > 50 * last:
                    break
                self._basis[:, 0] = direction * min(length / math.sqrt(2 * fall), _BROADEST * longest)
                return not more and length / math.sqrt(2 * fall) > _BROADEST * longest
            last = max(fall, 1e-12)
        return self._drop_ridge(direction, others)

    def _extrapolate(self, top: Point, better: Point, strides: float) -> None:
        """Go on up a gentle slope, with heights magnified so that its one step counts for much."""
        scale = max(1.0, 1 / (better.height - top.height))
        step = np.where(better.place == top.place, 0, better.place - top.place)  # A pinned place is infinite.
        start = Point(better.place, scale * better.height)
        found, length = _line_search(lambda place: scale * self._height(place), start, step, strides)
        self.point = Point(found.place, self._height(found.place))
        self._basis[:, 0] = step * min(length * math.sqrt(scale), 4 * strides)

    def _drop_ridge(self, ridge: Array, others: Array) -> bool | None:
        """Stop searching along a ridge, unless it is only the level foot of a hill."""
        top, stride = self.point, _RUNG * ridge / np.abs(ridge).max()
        for sign in (1, -1):
            for rung in range(1, _RUNGS):
                if self._visit(top.place + sign * rung * stride, 1e-4) < top.height - 10:
                    break
        if self.point is not top:
            return None
        self._basis = others
        shares = np.abs(ridge) / np.where(self._units > 0, self._units, 1)
        self.unidentified |= set(np.flatnonzero(shares > 0.02 * shares.max()).tolist())
        return False

    def _pin(self, doubtful: Array) -> bool:
        """Hold a param at an end of its range, if the evidence is no lower there."""
        for k in set(np.flatnonzero(doubtful).tolist()) - self._pins.keys() - self.unidentified:
            axis, place = self._axes[k], self.point.place[k]
            slack = -_SAME if k in self._released else _SAME
            for way in (-1, 1):
                finite = way < 0 or math.isfinite(axis.high - axis.low)
                height = self._height(end := self._moved(k, way * math.inf)) if finite else -math.inf
                if height == -math.inf and not self._is_pole(
                    k, way
                ):  # The end has no evidence, so go near it.
                    end, height = self._approach(k, way)
                if height >= self.point.height - slack:
                    self.point, self._pins[k] = Point(end, height), (place, way)
                if k in self._pins or self.point.place[k] != place:
                    return True
        return False

    def poles(self) -> list[tuple[int, int]]:
        """Each axis along which the search has run into a pole, with the way that it went."""
        ways = [
            (k, 1 if at > 0 else -1)
            for k, at in enumerate(self.point.place)
            if _EDGE / 2 < abs(at) < math.inf
        ]
        return [(k, way) for k, way in ways if self._is_pole(k, way)]

    def _is_pole(self, k: int, way: int) -> bool:
        """Whether the evidence rises without end toward that end of an axis."""
        if not (self._axes[k].has_poles and self._axes[k].bounded):
            return False
        near, nearer = (self._height(self._moved(k, way * place)) for place in (_EDGE / 2 - 2, _EDGE / 2))
        return nearer > near + 1

    def _approach(self, axis: int, way: int) -> Point:
        """Stride toward an end while the evidence rises, and give the first point where it does not."""
        while True:
            before = self.point
            height = self._visit(self._moved(axis, before.place[axis] + way * _STRIDE), _SAME)
            if self.point is before:
                return Point(before.place, height)

    def _release(self) -> bool:
        """Free a pinned param if it does better at some power of ten from its bound."""
        for k, (place, way) in self._pins.items():
            top, falls, axis = self.point, list[float](), self._axes[k]
            nearest, farthest = -1, math.ceil((_EDGE + way * place) / _RUNG) if axis.is_interval else _RUNGS
            while nearest > -_RUNGS:  # Start from where the param makes no difference yet.
                height = self._height(self._moved(k, place - way * nearest * _RUNG))
                if not 1e-4 < abs(height - top.height) < math.inf:
                    break
                nearest -= 2
            for rung in range(nearest, farthest):
                height = self._visit(self._moved(k, place - way * rung * _RUNG), _SAME)
                falls += [top.height - height] if height > -math.inf else []
                if max(falls, default=0) > 10:
                    break
            if self.point is not top:
                del self._pins[k]
                self._released.add(k)
                return True
            if falls and max(falls) < 1e-4:
                self.unidentified.add(k)
                self.point = Point(middle := self._moved(k, place), self._height(middle))
        return False

    def _moved(self, axis: int, place: float) -> Array:
        moved = self.point.place.copy()
        moved[axis] = place
        return moved

    def _visit(self, place: Array, margin: float = 0.0) -> float:
        height = self._height(place)
        if height > self.point.height + margin:
            self.point = Point(place, height)
        return height


_ITERATIONS = 60
_FALL = 1e6  # The drop in height that stands for a point where the function is undefined.


def _line_search(
    height: Callable[[Array], float], start: Point, step: Array, longest: float
) -> tuple[Point, float]:
    """Bracket the maximum along a line, at any distance. Gives it roughly, with its standard error.

    Lengths are multiples of `step`, and no stride is over `longest`.
    """
    point, length, shrunk = start, 1.0, False
    left: Point | None = None  # Where the last stride came from, if it was as long as the next.
    for _ in range(40):
        ahead, behind = _visit(height, point.place + length * step), left
        if ahead.height <= point.height + 0.5 and not behind:
            behind = _visit(height, point.place - length * step)
            if behind.height > point.height + 0.5:
                step, ahead, behind = -step, behind, ahead
        if not behind or ahead.height > point.height + 0.5:
            longer = min(3 * length, longest) if left and not shrunk else length
            point, left, length = ahead, point if longer == length else None, longer
            continue
        left = None
        bend = 2 * point.height - ahead.height - behind.height
        if bend > 200:
            length, shrunk = length * min(max(math.sqrt(20 / bend), 0.05), 0.5), True
        elif abs(bend) < 0.01 and length < longest and not shrunk:
            length = min(8 * length, longest)
        else:
            shift = (ahead.height - behind.height) / (2 * bend) if bend > 0.5 else 0.0
            if shift * shift * bend > 0.2:
                point = _higher(point, _visit(height, point.place + shift * length * step))
            return point, length / math.sqrt(max(bend, 0.01))
    return point, length


class Surface(Protocol):
    def with_slopes(self, place: Array, basis: Array) -> tuple[float, Array]: ...


def climb(
    height: Surface,
    start: Point,
    basis: Array,
    tolerance: float,
    stop: Callable[[Point], bool] | None = None,
) -> Point:
    """L-BFGS along columns of `basis` that are each about a standard error long.

    `stop` sees the point after each iteration, and may end the climb there.
    """
    from scipy.optimize import minimize  # Here, since only a fit needs it and it is slow to import.

    best = start

    def depth(shift: Array) -> tuple[float, Array]:
        nonlocal best
        place = start.place + basis @ shift
        found, slopes = height.with_slopes(place, basis)
        if not start.height - found < _FALL:
            return _FALL, _FALL * shift / max(float(shift @ shift), 1e-300)
        best = _higher(best, Point(place, found))
        return start.height - found, -np.where(np.isfinite(slopes), slopes, 0)

    def check(_: Array) -> None:
        if stop and stop(best):
            raise StopIteration

    if basis.size:
        options = {"gtol": tolerance, "ftol": 1e-12, "maxiter": _ITERATIONS, "maxls": 8, "maxcor": 20}
        minimize(
            depth, np.zeros(basis.shape[1]), jac=True, method="L-BFGS-B", options=options, callback=check
        )
    return best


def _derivatives(height: Objective, point: Point, basis: Array, bounded: Mask) -> tuple[Array, Array]:
    """The gradient along the columns of `basis`, and minus the Hessian, from differences of the gradient."""
    slopes = height.with_slopes(point.place, basis)[1]
    # Shorter where a standard error is long on a logarithmic axis.
    steps = height.step / np.clip(2 * np.abs(basis[bounded]).max(axis=0, initial=0), 1, 20)

    def bends(steps: Array) -> Array:
        beside = [height.with_slopes(point.place + shift, basis)[1] for shift in (basis * steps).T]
        found = (slopes - np.reshape(beside, (len(slopes),) * 2)) / steps[:, None]
        return np.asarray((found + found.T) / 2)

    curvature = bends(steps)
    # One side is accurate to about the step, which will do unless some direction is nearly level.
    if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature).min(initial=1) < 0.2:
        curvature = (curvature + bends(-steps)) / 2
    return slopes, curvature


def _higher(first: Point, second: Point) -> Point:
    return second if second.height > first.height else first


def _visit(height: Callable[[Array], float], place: Array) -> Point:
    return Point(place, height(place))
