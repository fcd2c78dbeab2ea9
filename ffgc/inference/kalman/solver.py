"""Planning a model once, and running the plan on its numbers."""

import contextlib

import numpy as np

from ffgc.arrays import Array, Ints, integers, runs
from ffgc.inference.kalman.diffuse import FlatError, PoolError
from ffgc.inference.kalman.filter import Filtered, run_filter
from ffgc.inference.kalman.gradient import stage_slopes
from ffgc.inference.kalman.ordering import order_factors
from ffgc.inference.kalman.stages import Cutting, Pattern, Stages, plan_stages
from ffgc.inference.kalman.update import DeclinedError
from ffgc.ir.coefficients import Coefficients, CoefficientSlopes
from ffgc.ir.incidence import Incidence
from ffgc.ir.step import Matrices, Slopes

_OPENINGS = (32, 128, 512)
_COMFORTABLE = 1e5  # A narrowing beyond which it is worth trying a longer opening.
_FUSED_ROWS = 12  # Of constraints in a fused stage.
_WIDEST_FUSED = 24


class Kalman:
    """Each method may raise DeclinedError. Between calls, the coefficients may change."""

    def __init__(self, coefficients: Coefficients, table: Incidence, asked: Ints, times: Ints) -> None:
        """Each query asks for a variable, given that many of the table's factors."""
        self._model = coefficients, table, order_factors(table, asked, times)
        self._cutting = Cutting()
        self.plan = plan_stages(*self._model, self._cutting)
        self._tuned = False
        self._fused: tuple[Stages, _Fused] | None = None

    @np.errstate(all="ignore")
    def filter(self, smooth: bool = False) -> Filtered:
        """`smooth` also records what the smoother needs. The conditioning is not yet checked."""
        if self._tuned:
            return self._run(smooth)
        self._tuned, found = True, []
        # The first few observations may barely tell flat directions apart, as with a trend and slow waves.
        # A longer opening stage lets the elimination choose among more of them.
        for opening in (0, *_OPENINGS):
            with contextlib.suppress(DeclinedError if opening else FlatError):
                if opening:
                    self._cutting = self._cutting._replace(opening=opening)
                    self.plan = plan_stages(*self._model, self._cutting)
                filtered = self._run(smooth)
                found.append((filtered, self.plan, self._cutting))
                if filtered.narrowing <= _COMFORTABLE or not any(p.flats for p in self.plan.patterns):
                    break
                if len(found) > 1 and filtered.narrowing > found[-2][0].narrowing / 10:
                    break
            if opening > len(self._model[1]):
                break
        if not found:
            raise FlatError
        filtered, self.plan, self._cutting = min(found, key=lambda attempt: attempt[0].narrowing)
        return filtered

    def _run(self, smooth: bool) -> Filtered:
        try:
            return run_filter(self.plan, [pattern.matrices() for pattern in self.plan.patterns], smooth)
        except PoolError:
            if not self._cutting.pool:
                raise
            self._cutting = self._cutting._replace(pool=False)
            self.plan = plan_stages(*self._model, self._cutting)
            return self._run(smooth)

    @np.errstate(all="ignore")
    def likelihood(self, for_slopes: bool = False) -> Filtered:
        """A quicker `filter`, good only for the evidence, once a model that asks nothing has had one."""
        if self._fused is None or self._fused[0] is not self.plan:
            self._fused = self.plan, _Fused(self.plan)
        fused = self._fused[1]
        return run_filter(fused.plan, fused.matrices(), for_slopes and self._model[0].gains_change)

    @np.errstate(all="ignore")
    def add_slopes(self, filtered: Filtered, found: CoefficientSlopes) -> None:
        """Add the gradient of the log evidence. `filtered` is the latest pass of a model that asks nothing.

        If any gain changes, that pass must have recorded what the smoother needs.
        """
        gains = self._model[0].gains_change
        if self._fused and filtered.batches[0].pattern in self._fused[1].plan.patterns:
            slopes = self._fused[1].unfused(stage_slopes(filtered, self._fused[1].plan.patterns, gains))
        else:
            slopes = stage_slopes(filtered, self.plan.patterns, gains)
        for pattern, own in zip(self.plan.patterns, slopes, strict=True):
            pattern.add_slopes(own, found)


class _Fused:
    """A plan for a model that asks nothing, which takes a run of like stages several at a time."""

    def __init__(self, plan: Stages) -> None:
        self._original = plan.patterns
        sequence = integers(plan.sequence)
        lengths = np.diff(np.flatnonzero(np.diff(sequence, prepend=-1, append=-1)))
        owners, ranks = runs(lengths)
        most = integers([_group_size(pattern) for pattern in plan.patterns])[sequence]
        sizes = np.where(ranks < lengths[owners] // most * most, most, 1)  # Of the group that each is in.
        heads = ranks % sizes == 0
        numbers, kinds = np.cumsum(heads) - 1, np.zeros(heads.sum(), dtype=np.intp)
        self._sources: list[tuple[int, Ints, int]] = []  # The pattern, its members, and how many make one.
        patterns: list[Pattern] = []
        for kind, pattern in enumerate(plan.patterns):
            for size in np.unique(sizes[pattern.stages]).tolist():
                members = np.flatnonzero(sizes[pattern.stages] == size)
                stages = numbers[pattern.stages[members[::size]]]
                kinds[stages] = len(patterns)
                patterns.append(pattern.with_constraints(size * pattern.constraints, stages))
                self._sources.append((kind, members, size))
        self.plan = Stages(patterns, kinds.tolist())
        self._levels: list[list[Matrices]] = []  # For each pattern: of single stages, of pairs, and so on.

    def matrices(self) -> list[Matrices]:
        built, self._levels = [pattern.matrices() for pattern in self._original], []
        for kind, members, size in self._sources:
            matrices = built[kind]
            if len(members) < len(matrices.offset):
                gain, flat, noise, offset, floor = (p if len(p) == 1 else p[members] for p in matrices[:5])
                matrices = Matrices(gain, flat, noise, offset, floor, matrices.exact, matrices.sources)
            self._levels.append(levels := [matrices])
            for _ in range(size.bit_length() - 1):
                levels.append(_in_pairs(levels[-1]))
        return [levels[-1] for levels in self._levels]

    def unfused(self, slopes: list[Slopes]) -> list[Slopes]:
        """From the slopes by the latest `matrices` to those by the original patterns' matrices."""
        found: list[list[tuple[Ints, Slopes]]] = [[] for _ in self._original]
        for (kind, members, _), levels, own in zip(self._sources, self._levels, slopes, strict=True):
            for matrices in levels[-2::-1]:
                own = _out_of_pairs(matrices, own)
            found[kind].append((members, own))
        return list(map(Slopes.joined, found))


def _group_size(pattern: Pattern) -> int:
    if pattern.flats or pattern.pooled or not pattern.before == pattern.after <= _WIDEST_FUSED:
        return 1
    return 1 << max((_FUSED_ROWS // max(pattern.constraints, 1)).bit_length() - 1, 0)


def _in_pairs(matrices: Matrices) -> Matrices:
    """Each even stage and the next as one, by putting the first's new state into the second's rows."""
    gain, _, noise, offset, floor = matrices[:5]
    constraints, (_, rows, noises) = floor.shape[1], noise.shape
    (early, late), (early_noise, late_noise) = (
        (part, part) if len(part) == 1 else (part[::2], part[1::2]) for part in (gain, noise)
    )
    gain = np.concatenate([early[:, :constraints], late @ early[:, constraints:]], axis=1)
    noise = np.zeros((max(len(late), len(late_noise)), constraints + rows, 2 * noises))
    noise[:, :constraints, :noises] = early_noise[:, :constraints]
    noise[:, constraints:, :noises] = late @ early_noise[:, constraints:]
    noise[:, constraints:, noises:] = late_noise
    onward = offset[1::2] + (late @ offset[::2, constraints:, None])[:, :, 0]
    offset = np.concatenate([offset[::2, :constraints], onward], axis=1)
    flat, floor = np.zeros((1, constraints + rows, 0)), floor.reshape(len(offset), 2 * constraints)
    return Matrices(gain, flat, noise, offset, floor, matrices.exact, matrices.sources[:0])


def _out_of_pairs(matrices: Matrices, slopes: Slopes) -> Slopes:
    """The chain rule through `_in_pairs(matrices)`."""
    constraints, rows = matrices.floor.shape[1], matrices.gain.shape[1]
    early, late = (
        (matrices.gain,) * 2 if len(matrices.gain) == 1 else (matrices.gain[::2], matrices.gain[1::2])
    )
    passing = np.zeros((len(late), constraints + rows, rows))  # From the first stage's rows to the pair's.
    passing[:, :constraints, :constraints], passing[:, constraints:, constraints:] = np.eye(constraints), late
    back, passed = passing.swapaxes(1, 2), slopes.covariance @ passing
    second = slopes.offset[:, constraints:]
    offset = _interleaved((back @ slopes.offset[:, :, None])[:, :, 0], second)
    covariance = _interleaved(back @ passed, slopes.covariance[:, constraints:, constraints:])
    if slopes.gain is None:
        return Slopes(offset, covariance, None)
    noise = matrices.noise if len(matrices.noise) == 1 else matrices.noise[::2]
    by_late = slopes.gain[:, constraints:] @ early[:, constraints:].swapaxes(1, 2)
    by_late += 2 * passed[:, constraints:] @ (noise @ noise[:, constraints:].swapaxes(1, 2))
    by_late += second[:, :, None] * matrices.offset[::2, None, constraints:]
    return Slopes(offset, covariance, _interleaved(back @ slopes.gain, by_late))


def _interleaved(even: Array, odd: Array) -> Array:
    both = np.empty((2 * len(even), *even.shape[1:]))
    both[::2], both[1::2] = even, odd
    return both
