"""Stages with flat directions: each constraint that involves one is spent on solving for it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array
from ffgc.inference.kalman.state import DeclinedError, State
from ffgc.inference.kalman.triangles import norms

# A sum that is smaller than its terms by the first is rounding, and by less than the second is real.
_ROUNDING, _REAL = 1e-13, 1e-7
_TINY = 1e-100
_PRODUCTS = 20_000_000


class FlatError(DeclinedError):
    """A dependence on a flat direction is too close to rounding to be called either real or 0."""


class Rows(NamedTuple):
    """rows = means + array @ ε + flat @ δ. The last rows stand for the earlier δ."""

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


def flat_columns(state: State, gain: Array, new: Array, extra: int) -> tuple[Array, Array]:
    """How a stage's rows, `extra` more, and the earlier δ depend on every δ; and the sizes behind that."""
    old = state.flats
    flat = np.zeros((len(gain) + extra + old, old + new.shape[1]))
    flat[: len(gain), old:] = new
    flat[len(gain) + extra :, :old] = np.eye(old)
    size = np.abs(flat)
    if state.flat is not None and state.flat_size is not None:
        if gain.size * old > _PRODUCTS:
            raise DeclinedError("too many directions are flat")
        flat[: len(gain), :old] = gain @ state.flat
        size[: len(gain), :old] = (np.abs(gain)[:, :, None] * state.flat_size).max(axis=1)
        _clear_rounding(flat, size)
    return flat, size


def eliminate(rows: Rows, constraints: int) -> Elimination:
    """Gaussian elimination, in place, by the constraint that says most about a flat direction first."""
    means, array, flat, flat_size, size = rows
    mixing = np.eye(len(means), constraints)
    spent: list[int] = []
    solved: list[int] = []
    sizes, log_scale = np.zeros(constraints), 0.0
    while flat[:constraints].any():
        strength = np.abs(flat[:constraints]) * _is_real(flat[:constraints], flat_size[:constraints])
        strength /= np.maximum(norms(array[:constraints]), _TINY)[:, None]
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
    rounding = np.abs(flat) <= _ROUNDING * size
    flat[rounding] = size[rounding] = 0


def _is_real(flat: Array, size: Array) -> NDArray[np.bool_]:
    return np.abs(flat) > np.maximum(_REAL * size, _TINY)


def check_clear(rows: Rows) -> None:
    if rows.flat.size and not (_is_real(rows.flat, rows.flat_size) | (rows.flat == 0)).all():
        raise FlatError
