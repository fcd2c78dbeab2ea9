"""Ways to climb a function that is a log likelihood, and so changes by about 1 over a standard error."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array

Height = Callable[[Array], float]

_SLOPE_STEP, _CURVE_STEP = 1e-4, 6e-3  # In standard errors.
_ITERATIONS = 60
_FALL = 1e6  # Stands for a point where the function is undefined.


class Point(NamedTuple):
    place: Array
    height: float


def bracket(height: Height, start: Point, step: Array, longest: float) -> tuple[Point, float]:
    """Roughly the top along a line, at any distance, and the length of a standard error there.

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
                point = higher(point, _visit(height, point.place + shift * length * step))
            return point, length / math.sqrt(max(bend, 0.01))
    return point, length


def ascend(height: Height, start: Point, basis: Array, tolerance: float) -> Point:
    """By L-BFGS, along columns of `basis` that are each about a standard error long."""
    from scipy.optimize import minimize  # Here, since only a fit needs it and it is slow to import.

    best = start

    def depth(shift: Array) -> tuple[float, Array]:
        nonlocal best
        here = _visit(height, start.place + basis @ shift) if shift.any() else start
        if start.height - here.height > _FALL:
            return _FALL, _FALL * shift / max(float(shift @ shift), 1e-300)
        best = higher(best, here)
        slopes = np.array([here.height - height(here.place + _SLOPE_STEP * axis) for axis in basis.T])
        return start.height - here.height, np.where(np.isfinite(slopes), slopes, 0) / _SLOPE_STEP

    if basis.size:
        options = {"gtol": tolerance, "ftol": 1e-12, "maxiter": _ITERATIONS, "maxls": 8, "maxcor": 20}
        end = minimize(depth, np.zeros(basis.shape[1]), jac=True, method="L-BFGS-B", options=options)
        # Its next step costs one value and no gradient.
        best = higher(best, _visit(height, start.place + basis @ (end.x - end.hess_inv @ end.jac)))
    return best


def derivatives(height: Height, point: Point, basis: Array) -> tuple[Array, Array]:
    """The gradient and minus the Hessian along the columns of `basis`, by finite differences."""
    steps = _CURVE_STEP * basis.T
    ahead, behind = (
        np.array([height(point.place + sign * step) for step in steps]) - point.height for sign in (1, -1)
    )

    def bends(sign: int, rises: Array) -> Array:
        found: Array = np.diag(ahead + behind)
        for i, j in itertools.combinations(range(len(steps)), 2):
            both = height(point.place + sign * (steps[i] + steps[j])) - point.height
            found[i, j] = found[j, i] = both - rises[i] - rises[j]
        return -found / _CURVE_STEP**2

    curvature = bends(1, ahead)
    # One side is accurate to about the step, which will do unless some direction is nearly level.
    if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature).min(initial=1) < 0.2:
        curvature = (curvature + bends(-1, behind)) / 2
    return (ahead - behind) / (2 * _CURVE_STEP), curvature


def higher(first: Point, second: Point) -> Point:
    return second if second.height > first.height else first


def _visit(height: Height, place: Array) -> Point:
    return Point(place, height(place))
