"""The filter: running the stages in order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from ffgc.arrays import Array, integers
from ffgc.inference.kalman import digits
from ffgc.inference.kalman.batch import Batch
from ffgc.inference.kalman.matrices import Builder, Matrices
from ffgc.inference.kalman.pattern import Pattern
from ffgc.inference.kalman.stages import Stages
from ffgc.inference.kalman.state import MOST_NARROWING, DeclinedError, State
from ffgc.inference.kalman.unusual import PoolError, unusual_stage
from ffgc.inference.kalman.update import updater


@dataclass
class Filtered:
    batches: list[Batch]
    log_evidence: float  # With density 1 for what is flat.
    exact: bool  # Whether any constraint has no noise.
    finest: float  # The smallest deviation of any noise, other than 0.
    resolved: bool  # Whether no direction is left flat.

    @cached_property
    def narrowing(self) -> float:
        """How many times rounding errors may have been magnified."""
        with np.errstate(all="ignore"):
            worst = digits.narrowing(self.batches, self.finest if self.exact else None)
            return math.inf if worst < math.inf and digits.may_grow_back(self.batches) else worst

    @cached_property
    def rotated(self) -> bool:
        """Whether any constraint was taken in by a rotation, and not by a pool."""
        return any(batch.constraints for batch in self.batches)

    def vouch(self) -> "Filtered":
        if not (self.resolved and math.isfinite(self.log_evidence) and self.narrowing <= MOST_NARROWING):
            raise DeclinedError("too few digits are left, or a direction is still flat")
        return self


def run_filter(plan: Stages, numbers: list[Matrices], builder: Builder, smooth: bool) -> Filtered:
    """`smooth` also records what the smoother needs."""
    blanks = [_blank_arrays(*pair, smooth) for pair in zip(plan.patterns, numbers, strict=True)]
    feeds = [_feed(*parts) for parts in zip(plan.patterns, numbers, blanks, strict=True)]
    entering: list[dict[int, Array]] = [{} for _ in feeds]  # The root before each ordinary stage.
    batches: list[Batch] = []
    mean, root, flat, flat_size = State.empty()
    resolved = True
    for kind in plan.sequence:
        member, update, gain, array, corner, means, head = next(feeds[kind])
        if update and flat is None:
            entering[kind][member] = root
            corner[...] = gain.dot(root)
            head += gain.dot(mean)
            mean, root = update(array, means)
            continue
        pattern = plan.patterns[kind]
        done = unusual_stage(pattern, numbers[kind], member, State(mean, root, flat, flat_size), smooth)
        if not done.narrowing <= MOST_NARROWING:
            raise PoolError
        stacked = done.rows.array[None], done.rows.means[None]
        batches.append(
            Batch(pattern, numbers[kind], np.array([member]), [root], done.constraints, *stacked, done)
        )
        mean, root, flat, flat_size = state = done.state.without_lost_directions()
        resolved &= state.flats == done.state.flats
    for pattern, matrices, blank, roots in zip(plan.patterns, numbers, blanks, entering, strict=True):
        if roots:
            members = integers(list(roots))
            used = blank if len(roots) == len(pattern.stages) else (blank[0][members], blank[1][members])
            batches.append(
                Batch(pattern, matrices, members, list(roots.values()), pattern.constraints, *used)
            )
    evidence = sum(batch.log_evidence for batch in batches) + 0.0
    return Filtered(batches, evidence, builder.exact, builder.finest, resolved and flat is None)


def _blank_arrays(pattern: Pattern, matrices: Matrices, smooth: bool) -> tuple[Array, Array]:
    """The array and the means of each stage, but for what the state adds."""
    before, rows = pattern.before, pattern.rows
    count, width = len(matrices.offset), before + matrices.noise.shape[2]
    if pattern.outline.pooled or pattern.flats:
        return np.zeros((count, 0, 0)), np.zeros((count, 0))
    arrays = np.zeros((count, rows + before * smooth, max(width, pattern.constraints + pattern.after)))
    arrays[:, :rows, before:width] = matrices.noise
    if not smooth:
        return arrays, matrices.offset.copy()
    arrays[:, range(rows, rows + before), range(before)] = 1
    return arrays, np.concatenate([matrices.offset, np.zeros((count, before))], axis=1)


def _feed(pattern: Pattern, matrices: Matrices, blank: tuple[Array, Array]) -> Iterator[tuple[Any, ...]]:
    arrays, means = blank
    update = None
    if not (pattern.outline.pooled or pattern.flats):
        update = updater(arrays.shape[1:], pattern.constraints, pattern.after, matrices.exact)
    gains = matrices.gain if len(matrices.gain) > 1 else repeat(matrices.gain[0])
    corners, heads = arrays[:, : pattern.rows, : pattern.before], means[:, : pattern.rows]
    return zip(range(len(arrays)), repeat(update), gains, arrays, corners, means, heads, strict=False)
