"""The filter: running the stages in order, and checking that they kept their digits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ffgc.kalman.flat import Elimination
from ffgc.kalman.matrices import Matrices, build_matrices
from ffgc.kalman.stages import Pattern, Stages
from ffgc.kalman.state import MOST_NARROWING, DeclinedError, State
from ffgc.kalman.triangles import lower, norms
from ffgc.kalman.unusual import PoolError, Regression, Unusual, unusual_stage
from ffgc.kalman.update import updater
from ffgc.language.factors import Array, Factor

LOG_2PI = math.log(2 * math.pi)


@dataclass
class Batch:
    """Stages of one pattern after their updates, stacked along the first axis."""

    pattern: Pattern
    matrices: Matrices
    members: list[int]  # Among the pattern's stages.
    constraints: int
    arrays: Array
    means: Array
    sizes: Array  # The largest terms behind each row, before the update.
    unusual: Unusual | None = None

    def __post_init__(self) -> None:
        self.arrays *= lower(*self.arrays.shape[1:])
        self.stages = [self.pattern.stages[member] for member in self.members]
        self.pivots = self.arrays.diagonal(axis1=1, axis2=2)[:, : self.constraints]
        self.innovations = self.means[:, : self.constraints] / self.pivots

    def own(self, part: Array) -> Array:
        """The entries of one of the `matrices` that belong to these stages."""
        return part if len(part) in (1, len(self.members)) else part[self.members]


class Filtered(NamedTuple):
    batches: list[Batch]
    log_evidence: float  # With density 1 for what is flat.
    exact: bool  # Whether any constraint has no noise.
    narrowing: float  # How many times rounding errors may have been magnified.
    resolved: bool  # Whether no direction is left flat.

    def vouch(self) -> "Filtered":
        if not (self.resolved and self.narrowing <= MOST_NARROWING and math.isfinite(self.log_evidence)):
            raise DeclinedError("too few digits are left, or a direction is still flat")
        return self


def run_filter(plan: Stages, factors: Sequence[Factor], smooth: bool) -> Filtered:
    """`smooth` also records what the smoother needs."""
    numbers = [build_matrices(pattern, factors) for pattern in plan.patterns]
    blanks = [blank_arrays(*pair, smooth) for pair in zip(plan.patterns, numbers, strict=True)]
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
        if done.narrowing > MOST_NARROWING:
            raise PoolError
        stacked = (done.rows.array[None], done.rows.means[None], done.rows.size[None])
        batches.append(Batch(pattern, numbers[kind], [member], done.constraints, *stacked, done))
        mean, root, flat, flat_size = state = done.state.without_lost_directions()
        resolved &= state.flats == done.state.flats
    for pattern, matrices, (arrays, means), roots in zip(
        plan.patterns, numbers, blanks, entering, strict=True
    ):
        if roots:
            batches.append(_ordinary_batch(pattern, matrices, arrays, means, roots))
    exact = not all(matrices.floor.all() for matrices in numbers)
    finest = min([matrices.finest for matrices in numbers], default=math.inf)
    narrowing = _narrowing(batches, len(plan.sequence), finest if exact else None)
    return Filtered(batches, sum(map(_log_evidence, batches)) + 0.0, exact, narrowing, resolved)


def batch_sequence(batches: list[Batch]) -> list[int]:
    """The batch of each stage."""
    sequence = np.empty(sum(len(batch.stages) for batch in batches), dtype=int)
    for kind, batch in enumerate(batches):
        sequence[batch.stages] = kind
    return list(sequence.tolist())


def blank_arrays(pattern: Pattern, matrices: Matrices, smooth: bool) -> tuple[Array, Array]:
    """The array and the means of each stage, but for what the state adds."""
    before, rows = pattern.before, pattern.rows
    count, width = len(matrices.offset), before + pattern.noises
    if pattern.outline.pooled or pattern.flats:
        return np.zeros((count, 0, 0)), np.zeros((count, 0))
    arrays = np.zeros((count, rows + before * smooth, max(width, pattern.constraints + pattern.after)))
    arrays[:, :rows, before:width] = matrices.noise
    if smooth:
        arrays[:, rows:, :before] = np.eye(before)
    means = np.zeros(arrays.shape[:2])
    means[:, :rows] = matrices.offset
    return arrays, means


def _feed(pattern: Pattern, matrices: Matrices, blank: tuple[Array, Array]) -> Iterator[tuple[Any, ...]]:
    arrays, means = blank
    update = None
    if not (pattern.outline.pooled or pattern.flats):
        update = updater(arrays.shape[1:], pattern.constraints, pattern.after, not matrices.floor.all())
    gains = matrices.gain if len(matrices.gain) > 1 else repeat(matrices.gain[0])
    corners, heads = arrays[:, : pattern.rows, : pattern.before], means[:, : pattern.rows]
    return zip(range(len(arrays)), repeat(update), gains, arrays, corners, means, heads, strict=False)


def _ordinary_batch(
    pattern: Pattern, matrices: Matrices, arrays: Array, means: Array, roots: dict[int, Array]
) -> Batch:
    members = list(roots)
    if len(members) < len(arrays):
        arrays, means = arrays[members], means[members]
    batch = Batch(pattern, matrices, members, pattern.constraints, arrays, means, means)
    spreads = norms(np.array(list(roots.values())))[:, :, None]
    batch.sizes = (np.abs(batch.own(matrices.gain)) @ spreads)[:, :, 0] + norms(batch.own(matrices.noise))
    return batch


def _log_evidence(batch: Batch) -> float:
    errors = batch.innovations.ravel()
    own = -0.5 * (errors @ errors + errors.size * LOG_2PI) - np.log(np.abs(batch.pivots)).sum()
    return float(own) + (batch.unusual.log_scale if batch.unusual else 0)


def _narrowing(batches: list[Batch], stages: int, finest: float | None) -> float:
    """The worst ratio of a constraint's terms to its noise. `finest` is given if any is exact.

    What an exact constraint has fixed is left as rounding errors, which look like a small variance.
    So in such a model the terms are taken to be as large as the state has ever been.
    """
    peaks = np.zeros(stages + 1)
    if finest is not None:
        for batch in batches:
            state = batch.sizes[:, batch.constraints : batch.constraints + batch.pattern.after]
            peaks[1:][batch.stages] = state.max(axis=1, initial=0)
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
    return float(np.nan_to_num(np.max(worst), nan=math.inf, posinf=math.inf))
