"""The stages that are run one at a time: those with flat (diffuse) directions, and pools of observations.

Each constraint that involves a flat direction is spent on solving for it. A pool is one least-squares fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array, Mask
from ffgc.gaussian.scalars import LOG_2PI
from ffgc.inference.kalman.update import DeclinedError, norms, updater
from ffgc.ir.step import Matrices, Step
from ffgc.tolerances import LEAST_ON_FLAT, REAL_ON_FLAT, ZERO_ON_FLAT

_PRODUCTS = 20_000_000


class FlatError(DeclinedError):
    """A dependence on a flat direction is too close to rounding to be called either real or 0."""


class PoolError(DeclinedError):
    """A pool cannot settle the flat directions that it involves. Smaller stages may."""


class State(NamedTuple):
    """x = mean + root @ ε + flat @ δ, where ε is standard normal and nothing is known of δ."""

    mean: Array
    root: Array  # Square.
    flat: Array | None = None
    flat_size: Array | None = None  # The largest term behind each entry of `flat`, which bounds its rounding.

    @classmethod
    def empty(cls) -> "State":
        return cls(np.zeros(0), np.zeros((0, 0)))

    @property
    def flats(self) -> int:
        return 0 if self.flat is None else self.flat.shape[1]

    def without_lost_directions(self) -> "State":
        """Without the δ that no longer move any variable, and so can never be learnt."""
        if self.flat is None or self.flat_size is None:
            return self
        alive = self.flat.any(axis=0)
        if not alive.any():
            return State(self.mean, self.root)
        return State(self.mean, self.root, self.flat[:, alive], self.flat_size[:, alive])


class Rows(NamedTuple):
    """rows = means + array @ ε + flat @ δ. For the smoother, the last rows are the earlier ε, and every δ."""

    means: Array
    array: Array
    flat: Array
    flat_size: Array
    size: Array  # The largest terms behind each row of `array`.


class Elimination(NamedTuple):
    rows: Rows
    spent: list[int]  # The constraints that were removed.
    spent_size: Array
    log_scale: float
    mixing: Array  # The derivative of the means by the former means of the constraints.


class Regression(NamedTuple):
    """A pool's least squares: design @ unknowns = target, whose last rows are the prior of ε."""

    design: Array
    inverse: Array  # Of the design's triangular factor.
    loadings: Array  # Of the rows after the constraints on the unknowns.
    misfit: Array


class Diffuse(NamedTuple):
    state: State
    rows: Rows  # After the update.
    constraints: int  # Those that are left among the rows.
    log_scale: float  # The evidence that those do not account for.
    narrowing: float  # Of a pool.
    solved: Elimination | Regression
    entered: State  # Before the stage.


def diffuse_stage(step: Step, matrices: Matrices, member: int, state: State, smooth: bool) -> Diffuse:
    gain, new, noise, offset, floor = (part[member % len(part)] for part in matrices[:5])
    before, constraints, count = step.before, step.constraints, step.rows
    extra, entered = before * smooth, state
    flat, flat_size = _flat_columns(state, gain, new, extra, smooth)
    width = before + noise.shape[1]
    array = np.zeros((len(flat), width if step.pooled else max(width, constraints + step.after)))
    array[:count, :before], array[:count, before:width] = gain @ state.root, noise
    array[count : count + extra, :extra] = np.eye(extra)
    means, size = np.zeros((2, len(flat)))
    means[:count] = gain @ state.mean + offset
    size[:count] = np.abs(gain) @ norms(state.root) + norms(noise)
    rows = Rows(means, array, flat, flat_size, size)
    solved: Elimination | Regression
    if step.pooled:
        rows, solved, log_scale, narrowing = _regress(rows, floor, step.after)
        constraints = 0
    else:
        solved = _eliminate(rows, constraints)
        rows, log_scale, narrowing = solved.rows, solved.log_scale, 1.0
        constraints -= len(solved.spent)
    _check_clear(rows)
    update = updater(rows.array.shape, constraints, step.after, constraints > 0 and not floor.all())
    state = State(*update(rows.array, rows.means))
    kept = slice(constraints, constraints + step.after)
    if rows.flat.shape[1]:
        state = state._replace(flat=rows.flat[kept], flat_size=rows.flat_size[kept])
    return Diffuse(state, rows, constraints, log_scale, narrowing, solved, entered)


def _flat_columns(state: State, gain: Array, new: Array, extra: int, smooth: bool) -> tuple[Array, Array]:
    """How a stage's rows, `extra` more, and those for δ depend on every δ; and the sizes behind that."""
    old = state.flats
    followed = old + smooth * new.shape[1]
    flat = np.zeros((len(gain) + extra + followed, old + new.shape[1]))
    flat[: len(gain), old:] = new
    flat[len(gain) + extra :, :followed] = np.eye(followed)
    size = np.abs(flat)
    if state.flat is not None and state.flat_size is not None:
        if gain.size * old > _PRODUCTS:
            raise DeclinedError("too many directions are flat")
        flat[: len(gain), :old] = gain @ state.flat
        size[: len(gain), :old] = (np.abs(gain)[:, :, None] * state.flat_size).max(axis=1)
        _clear_rounding(flat, size)
    return flat, size


def _eliminate(rows: Rows, constraints: int) -> Elimination:
    """Gaussian elimination, in place, by the constraint that says most about a flat direction first."""
    means, array, flat, flat_size, size = rows
    mixing = np.eye(len(means), constraints)
    spent: list[int] = []
    solved: list[int] = []
    sizes, log_scale = np.zeros(constraints), 0.0
    while flat[:constraints].any():
        strength = np.abs(flat[:constraints]) * _is_real(flat[:constraints], flat_size[:constraints])
        strength /= np.maximum(norms(array[:constraints]), LEAST_ON_FLAT)[:, None]
        if not strength.max() > 0:  # Also if a row has overflowed.
            raise FlatError
        row, column = divmod(int(strength.argmax()), flat.shape[1])
        pivot, sizes[row] = flat[row, column], size[row]
        shares = flat[:, column] / pivot
        flat_size[:] = np.maximum(
            np.maximum(flat_size, np.outer(np.abs(shares), flat_size[row])),
            np.outer(flat_size[:, column], np.abs(flat[row] / pivot)),
        )
        means -= shares * means[row]
        size += np.abs(shares) * size[row]
        for part in (array, flat, mixing):
            part -= np.outer(shares, part[row])
        flat[row] = flat[:, column] = 0
        _clear_rounding(flat, flat_size)
        spent.append(row)
        solved.append(column)
        log_scale -= math.log(abs(pivot))
    left, free = np.ones(len(means), dtype=bool), np.ones(flat.shape[1], dtype=bool)
    left[spent] = free[solved] = False
    rows = Rows(means[left], array[left], flat[left][:, free], flat_size[left][:, free], size[left])
    return Elimination(rows, spent, sizes[spent], log_scale, mixing[left])


def _clear_rounding(flat: Array, size: Array) -> None:
    rounding = np.abs(flat) <= ZERO_ON_FLAT * size
    flat[rounding] = size[rounding] = 0


def _is_real(flat: Array, size: Array) -> Mask:
    return np.abs(flat) > np.maximum(REAL_ON_FLAT * size, LEAST_ON_FLAT)


def _check_clear(rows: Rows) -> None:
    if rows.flat.size and not (_is_real(rows.flat, rows.flat_size) | (rows.flat == 0)).all():
        raise FlatError


def _regress(rows: Rows, deviations: Array, kept: int) -> tuple[Rows, Regression, float, float]:
    """Update by one QR in information form, which keeps its digits under any prior, however wide."""
    count, normals = len(deviations), rows.array.shape[1]
    involved = rows.flat[:count].any(axis=0)
    loadings = np.hstack([rows.flat[:, involved], rows.array])
    unknowns, flats = loadings.shape[1], int(involved.sum())
    if flats > count or not deviations.all():
        raise PoolError
    system = np.zeros((count + normals, unknowns + 1))
    system[:count] = np.column_stack([loadings[:count], -rows.means[:count]]) / deviations[:, None]
    system[count:, flats:-1] = np.eye(normals)
    triangle = np.asarray(np.linalg.qr(system, "r"))[:unknowns]
    pivots = np.abs(triangle.diagonal())
    if not (np.isfinite(triangle).all() and pivots.all()):
        raise PoolError
    solution = np.linalg.solve(triangle[:, :-1], np.column_stack([np.eye(unknowns), triangle[:, -1]]))
    inverse, estimate, design = solution[:, :-1], solution[:, -1], system[:, :-1]
    scales = norms(design.T)
    scales[:flats] = norms(rows.flat_size[:count, involved].T / deviations)
    narrowing = float((scales * norms(inverse)).max(initial=1))
    misfit = design @ estimate - system[:, -1]
    log_scale = -0.5 * (misfit @ misfit + (count - flats) * LOG_2PI)
    log_scale -= np.log(pivots).sum() + np.log(deviations).sum()
    loadings = loadings[count:]
    array = np.zeros((len(loadings), max(unknowns, kept)))
    array[:, :unknowns] = loadings @ inverse
    flat, flat_size = rows.flat[count:, ~involved], rows.flat_size[count:, ~involved]
    after = Rows(rows.means[count:] + loadings @ estimate, array, flat, flat_size, norms(array))
    return after, Regression(design, inverse, loadings, misfit), float(log_scale), narrowing
