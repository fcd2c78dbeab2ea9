"""The forward pass: running the stages in order, and checking how many digits that lost."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from ffgc.arrays import Array, Ints, integers
from ffgc.gaussian.scalars import LOG_2PI
from ffgc.inference.kalman.collapse import Collapse, collapsed
from ffgc.inference.kalman.diffuse import Diffuse, Elimination, PoolError, Regression, State, diffuse_stage
from ffgc.inference.kalman.stages import Pattern, Stages, check_memory
from ffgc.inference.kalman.update import DeclinedError, lower, norms, updater
from ffgc.ir.step import Matrices
from ffgc.tolerances import MOST_NARROWING, NEAR_UNDERFLOW

_MOST_GROWTH = math.log(1e100)


@dataclass
class Batch:
    """Stages of one pattern after their updates, along the first axis."""

    pattern: Pattern
    matrices: Matrices
    members: Ints  # Among the pattern's stages.
    roots: list[Array]  # Of the state before each.
    constraints: int
    rotated: Array  # Still with LAPACK's workings above the diagonal.
    means: Array
    diffuse: Diffuse | None = None
    collapse: Collapse | None = None

    def __post_init__(self) -> None:
        self.stages = self.pattern.stages[self.members]
        self.pivots = self.rotated.diagonal(axis1=1, axis2=2)[:, : self.constraints]
        self.innovations = self.means[:, : self.constraints]

    def own(self, part: Array) -> Array:
        """The entries of one of the `matrices` that belong to these stages."""
        return part if len(part) in (1, len(self.members)) else part[self.members]

    @cached_property
    def arrays(self) -> Array:
        self.rotated *= lower(*self.rotated.shape[1:])
        return self.rotated

    @cached_property
    def link(self) -> Array:
        """The gains of the rows after the constraints on the next ε and δ."""
        first = self.constraints
        link = self.arrays[:, first:, first : first + self.pattern.after]
        return np.concatenate([link, self.diffuse.rows.flat[None, first:]], axis=2) if self.diffuse else link

    @property
    def earlier(self) -> slice:
        """Among the rows after the constraints, those that stand for the earlier ε and δ."""
        return slice(len(self.pattern.outputs), -len(self.pattern.flats) or None)

    @cached_property
    def spreads(self) -> Array:
        """The deviations of the state before each stage."""
        return norms(np.array(self.roots))

    @cached_property
    def sizes(self) -> Array:
        """The largest terms behind each row, before the update."""
        if self.diffuse:
            return self.diffuse.rows.size[None]
        gains, noises = self.own(self.matrices.gain), self.own(self.matrices.noise)
        return np.asarray((np.abs(gains) @ self.spreads[:, :, None])[:, :, 0] + norms(noises))

    @property
    def state_sizes(self) -> Array:
        return self.sizes[:, self.constraints : self.constraints + self.pattern.after]

    @property
    def spare(self) -> Array:
        """The standardised innovations that a collapse left out."""
        return self.own(self.collapse.spare) if self.collapse else np.zeros(0)

    @property
    def log_evidence(self) -> float:
        errors = np.append(self.innovations, self.spare)
        own = -0.5 * (errors @ errors + errors.size * LOG_2PI) - np.log(np.abs(self.pivots)).sum()
        if self.collapse:
            own += len(self.members) * self.collapse.reduction.log_determinant
        return float(own) + (self.diffuse.log_scale if self.diffuse else 0)


def batch_sequence(batches: list[Batch]) -> list[int]:
    """The batch of each stage."""
    sequence = np.empty(sum(len(batch.stages) for batch in batches), dtype=int)
    for kind, batch in enumerate(batches):
        sequence[batch.stages] = kind
    return list(sequence.tolist())


@dataclass
class Filtered:
    batches: list[Batch]
    log_evidence: float  # With density 1 for what is flat.
    finest: float | None  # If any constraint has no noise: the smallest deviation of a noise, other than 0.
    resolved: bool  # Whether no direction is left flat.

    @property
    def exact(self) -> bool:
        """Whether any constraint has no noise."""
        return self.finest is not None

    @property
    def squares(self) -> float:
        """The sum of the squared standardised innovations. The log evidence holds minus half of it."""
        solutions = [batch.diffuse.solved for batch in self.batches if batch.diffuse]
        pooled = [solved.misfit for solved in solutions if isinstance(solved, Regression)]
        parts = [*pooled, *(part for batch in self.batches for part in (batch.innovations, batch.spare))]
        return sum(float(np.vdot(part, part)) for part in parts)

    @cached_property
    def narrowing(self) -> float:
        """How many times rounding errors may have been magnified."""
        with np.errstate(all="ignore"):
            worst = _narrowing(self.batches, self.finest)
            return math.inf if worst < math.inf and _may_grow_back(self.batches) else worst

    @cached_property
    def rotated(self) -> bool:
        """Whether any constraint was taken in by a rotation, and not by a pool."""
        return any(batch.constraints for batch in self.batches)

    def check_conditioning(self, most: float = MOST_NARROWING) -> "Filtered":
        if not (self.resolved and math.isfinite(self.log_evidence) and self.narrowing <= most):
            raise DeclinedError("too few digits are left, or a direction is still flat")
        return self


def run_filter(plan: Stages, numbers: list[Matrices], smooth: bool) -> Filtered:
    """`smooth` also records what the smoother needs."""
    ordinary = [collapsed(*pair) for pair in zip(plan.patterns, numbers, strict=True)]
    blanks = [_blank_arrays(*own[:2], smooth) for own in ordinary]
    feeds = [_feed(*own[:2], blank) for own, blank in zip(ordinary, blanks, strict=True)]
    entering: list[dict[int, Array]] = [{} for _ in feeds]  # The root before each ordinary stage.
    batches: list[Batch] = []
    mean, root, flat, flat_size = State.empty()
    resolved, held = True, 0
    for kind in plan.sequence:
        member, update, gain, array, corner, means, head = next(feeds[kind])
        if update and flat is None:
            entering[kind][member] = root
            corner[...] = gain.dot(root)
            head += gain.dot(mean)
            mean, root = update(array, means)
            continue
        pattern = plan.patterns[kind]
        check_memory(held := held + pattern.entries(False))  # A stage with flat directions does not collapse.
        done = diffuse_stage(pattern, numbers[kind], member, State(mean, root, flat, flat_size), smooth)
        if not done.narrowing <= MOST_NARROWING:
            raise PoolError
        stacked = done.rows.array[None], done.rows.means[None]
        batches.append(
            Batch(pattern, numbers[kind], np.array([member]), [root], done.constraints, *stacked, done)
        )
        mean, root, flat, flat_size = state = done.state.without_lost_directions()
        resolved &= state.flats == done.state.flats
    for (pattern, matrices, collapse), blank, roots in zip(ordinary, blanks, entering, strict=True):
        if roots:
            members = integers(list(roots))
            used = blank if len(roots) == len(pattern.stages) else (blank[0][members], blank[1][members])
            own = members, list(roots.values()), pattern.constraints
            batches.append(Batch(pattern, matrices, *own, *used, collapse=collapse))
    evidence = sum(batch.log_evidence for batch in batches) + 0.0
    exact = any(matrices.exact for matrices in numbers)
    finest = min(pattern.finest() for pattern in plan.patterns) if exact else None
    return Filtered(batches, evidence, finest, resolved and flat is None)


def _blank_arrays(pattern: Pattern, matrices: Matrices, smooth: bool) -> tuple[Array, Array]:
    """The array and the means of each stage, but for what the state adds."""
    before, rows = pattern.before, pattern.rows
    count, width = len(matrices.offset), before + matrices.noise.shape[2]
    if pattern.pooled or pattern.flats:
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
    if not (pattern.pooled or pattern.flats):
        update = updater(arrays.shape[1:], pattern.constraints, pattern.after, matrices.exact)
    gains = matrices.gain if len(matrices.gain) > 1 else repeat(matrices.gain[0])
    corners, heads = arrays[:, : pattern.rows, : pattern.before], means[:, : pattern.rows]
    return zip(range(len(arrays)), repeat(update), gains, arrays, corners, means, heads, strict=False)


def _narrowing(batches: list[Batch], finest: float | None) -> float:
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
        solved = batch.diffuse.solved if batch.diffuse else None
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


def _may_grow_back(batches: list[Batch]) -> bool:
    """Whether a deviation may have underflowed, and then been multiplied by enough to matter."""
    if not any(((batch.state_sizes > 0) & (batch.state_sizes < NEAR_UNDERFLOW)).any() for batch in batches):
        return False
    growth = 0.0
    for batch in batches:
        first, pattern = batch.pattern.constraints, batch.pattern
        rows, columns = batch.state_sizes < NEAR_UNDERFLOW, batch.spreads < NEAR_UNDERFLOW
        gains = batch.own(batch.matrices.gain)[:, first : first + pattern.after]
        if len(gains) == 1:
            rows, columns = rows.max(axis=0, keepdims=True), columns.max(axis=0, keepdims=True)
        among = gains * rows[:, :, None] * columns[:, None, :]
        rates = (
            np.abs(np.linalg.eigvals(among)) if pattern.after == pattern.before else np.abs(among).sum(axis=2)
        )
        growth += np.log(rates.max(axis=1, initial=1)).mean() * len(batch.stages)
    return growth > _MOST_GROWTH
