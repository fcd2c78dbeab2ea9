"""Checking, after a filter's pass, how much of floating point's precision and range it used up."""

import math

import numpy as np

from ffgc.inference.kalman.batch import Batch
from ffgc.inference.kalman.flat import Elimination
from ffgc.inference.kalman.unusual import Regression

TINY = 1e-140  # A deviation whose square is about to underflow.
_MOST_GROWTH = math.log(1e100)


def narrowing(batches: list[Batch], finest: float | None) -> float:
    """The worst ratio of a constraint's terms to its noise. `finest` is the least noise, if any is exact.

    What an exact constraint has fixed is left as rounding errors, which look like a small variance.
    So in such a model the terms are taken to be as large as the state has ever been.
    """
    peaks = np.zeros(sum(len(batch.stages) for batch in batches) + 1)
    if finest is not None:
        for batch in batches:
            peaks[batch.stages + 1] = batch.state_sizes.max(axis=1, initial=0)
        np.maximum.accumulate(peaks, out=peaks)
    worst = [1.0]
    for batch in batches:
        solved = batch.unusual.solved if batch.unusual else None
        if isinstance(solved, Regression) or not batch.pattern.constraints:
            continue
        floor, sizes = batch.own(batch.matrices.floor), batch.sizes[:, : batch.constraints]
        history = np.zeros_like(floor)
        if finest is not None:
            floor = np.where(floor > 0, floor, finest)
            reach = np.abs(batch.own(batch.matrices.gain)[:, : batch.pattern.constraints]).sum(axis=2)
            history = reach * peaks[batch.stages][:, None]
        if isinstance(solved, Elimination):
            worst.append((solved.spent_size / floor[:, solved.spent]).max(initial=0))
            floor, history = (np.delete(part, solved.spent, axis=1) for part in (floor, history))
        worst.append(((sizes + history) / np.minimum(floor, np.abs(batch.pivots))).max(initial=0))
    return math.inf if any(map(math.isnan, worst)) else float(max(worst))


def may_grow_back(batches: list[Batch]) -> bool:
    """Whether a deviation may have underflowed, and then been multiplied by enough to matter."""
    if not any(((batch.state_sizes > 0) & (batch.state_sizes < TINY)).any() for batch in batches):
        return False
    growth = 0.0
    for batch in batches:
        first, pattern = batch.pattern.constraints, batch.pattern
        rows, columns = batch.state_sizes < TINY, batch.spreads < TINY
        gains = batch.own(batch.matrices.gain)[:, first : first + pattern.after]
        if len(gains) == 1:
            rows, columns = rows.max(axis=0, keepdims=True), columns.max(axis=0, keepdims=True)
        among = gains * rows[:, :, None] * columns[:, None, :]
        rates = (
            np.abs(np.linalg.eigvals(among)) if pattern.after == pattern.before else np.abs(among).sum(axis=2)
        )
        growth += np.log(rates.max(axis=1, initial=1)).mean() * len(batch.stages)
    return growth > _MOST_GROWTH
