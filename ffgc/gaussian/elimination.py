"""Elimination on the rows A·x = b of a JacobianFactor: making them independent, and integrating columns out.

Both do Gaussian elimination by the exact rows first, and then a QR rotation of the noisy ones. The row
operations depend only on gains and variances. The back end applies them to b, as arithmetic or as circuits.
"""

from typing import Generic

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array, Mask
from ffgc.errors import FFGError
from ffgc.gaussian import matrices
from ffgc.gaussian.jacobian_factor import HEAVIEST, JacobianFactor, stack, weights
from ffgc.gaussian.matrices import Rotation, Substitution
from ffgc.gaussian.scalars import Combination, M, NoDensity, Scalars

_ROWS_AT_ONCE = 128  # A rotation of n rows is an n by n matrix, so taller stacks are reduced in halves.
# Integrating over wide rows leaves more rounding error, which later steps must not take for information.
_NARROW, _MOST_SLACK = 6, 30
_VISIBLE_WEIGHT = 2.0**400  # A clamped row that comes back within this weight would show in the answers.


class Eliminator(Generic[M]):
    def __init__(self, scalars: Scalars[M]) -> None:
        self.scalars = scalars
        self._slack = 1.0  # The JacobianFactor.slack of the rows being eliminated.

    def reduce(self, factor: JacobianFactor[M], split: int | None = None) -> JacobianFactor[M]:
        """The same message in independent, triangular rows.

        If `split` is given, that many noisy rows come from one message, and the rest from another.
        """
        self._slack = factor.slack
        if not factor.exact:
            return self._finished(self._reduce_noisy(factor, split, split is not None))
        found = matrices.substitute(factor.rows, factor.exact, factor.width, self._slack)
        factor, rank = self._substituted(factor, found), len(found.pivots)
        for entry in factor.rhs[rank : factor.exact]:
            self.scalars.require_zero(entry)  # A repeated constraint, which has to agree.
        noisy = self._reduce_noisy(factor.part(factor.exact), split)
        reduced = stack([factor.part(0, rank), noisy])
        reduced.pivots = found.pivots + (noisy.pivots or [])
        return self._finished(reduced)

    def marginalize(
        self, factor: JacobianFactor[M], drop: int, split: int | None = None
    ) -> JacobianFactor[M]:
        """Integrate the leading `drop` columns out of independent rows. `split` is as for `reduce`."""
        first = None if split is None else np.arange(len(factor.rhs) - factor.exact) < split
        done: list[JacobianFactor[M]] = []
        flat, self._slack = drop, factor.slack
        if factor.exact:
            found = matrices.substitute(factor.rows, factor.exact, drop, self._slack)
            noisy = factor.part(factor.exact)
            # Substitution would swamp these rows with much larger entries, so combine them first.
            light = weights(found.rows[factor.exact :]) > tolerances.STIFF_WEIGHTS * weights(noisy.rows)
            if np.count_nonzero(light) > 1 and noisy.rows[light, drop:].any():
                marks = None if first is None else first[light]
                left, _ = self._triangulate(noisy.noisy_rows(np.flatnonzero(light)), drop, marks, done, True)
                factor = stack([factor.part(0, factor.exact), left, noisy.noisy_rows(np.flatnonzero(~light))])
                first = None
                found = matrices.substitute(factor.rows, factor.exact, drop, self._slack)
            factor, rank = self._substituted(factor, found), len(found.pivots)
            self._add_log_determinant(found.rows, found.pivots)
            done.append(factor.part(rank, factor.exact))
            factor, flat = factor.part(factor.exact), flat - rank
        left, pivots = self._triangulate(factor, drop, first, done, False)
        self._add_log_determinant(left.rows, pivots)
        if left.log_scale is not None:
            self.scalars.add_log_scale(-float(left.log_scale.sum()))
        if len(pivots) < flat:
            self.scalars.lose_density(NoDensity.FLAT)
        kept = done[0] if len(done) == 1 else stack(done)
        self._slack = max(self._slack, min(factor.width - _NARROW, _MOST_SLACK))
        return self._finished(kept.with_rows(kept.rows[:, drop:]))

    def _finished(self, factor: JacobianFactor[M]) -> JacobianFactor[M]:
        factor = self.clamp_weights(factor)
        factor.slack = self._slack
        return factor

    def clamp_weights(self, factor: JacobianFactor[M]) -> JacobianFactor[M]:
        """Keep the rows' weights within floating point, and move the rest into `log_scale`."""
        sizes = weights(factor.rows[factor.exact :]).tolist()
        in_range = not sizes or (min(sizes) >= 1 / HEAVIEST and max(sizes) <= HEAVIEST)
        if factor.log_scale is None and in_range:
            return factor
        weight = np.array([1.0] * factor.exact + [size or 1.0 for size in sizes])
        if not np.isfinite(weight).all():
            return factor  # An overflow, which is reported from the results.
        log_scale = np.zeros(len(weight)) if factor.log_scale is None else factor.log_scale
        log_scale = np.where(np.abs(log_scale) > tolerances.ZERO_LOG_SCALE, log_scale, 0)
        is_visible = np.where(log_scale > 0, weight < _VISIBLE_WEIGHT, weight > 1 / _VISIBLE_WEIGHT)
        if is_visible[log_scale != 0].any():
            why = "a variance left the range of floating point and comes back here, which cannot be followed"
            hint = "give the state a little noise, or shorten the stretch in which it only shrinks or grows"
            raise FFGError(why, self.scalars.graph.span(self.scalars.port), hint)
        scales = np.clip(weight, 1 / HEAVIEST, HEAVIEST) / weight
        rhs = [
            self.scalars.scale(entry, scale) if scale < 1 else entry
            for entry, scale in zip(factor.rhs, scales.tolist(), strict=True)
        ]
        log_scale = log_scale - np.log(scales)
        rows = factor.rows * scales[:, None]
        return JacobianFactor(rows, rhs, factor.exact, log_scale if log_scale.any() else None, factor.pivots)

    def _substituted(self, factor: JacobianFactor[M], found: Substitution) -> JacobianFactor[M]:
        self._note_near_tie(found)
        self.scalars.add_log_scale(found.log_determinant)
        rhs = self.scalars.linear_map(found.operations, factor.rhs)
        return JacobianFactor(found.rows, rhs, factor.exact, factor.log_scale)

    def _reduce_noisy(
        self, factor: JacobianFactor[M], split: int | None = None, independent: bool = False
    ) -> JacobianFactor[M]:
        """QR of noisy rows. `independent` says that those on each side of `split` already are so."""
        scalars, (count, width) = self.scalars, factor.rows.shape
        if not count:
            return factor
        together = independent or count == 1 or (not scalars.pairwise and count <= _ROWS_AT_ONCE)
        rotation = matrices.rotate(factor.rows, width, self._slack) if together or count <= width else None
        if rotation is None or not (together or len(rotation.pivots) == count):
            half = split if split and split < count else count // 2
            upper, lower = self._reduce_noisy(factor.part(0, half)), self._reduce_noisy(factor.part(half))
            return self._reduce_noisy(stack([upper, lower]), len(upper.rhs), True)
        self._note_near_tie(rotation)
        rank, log_scale = len(rotation.pivots), _rotated_log_scale(factor, rotation)
        rows, mixing = rotation.rows[:rank], rotation.mixing[:rank]
        if rank == count:
            rhs = scalars.linear_map(mixing, factor.rhs)
        else:
            first = np.arange(count) < (split or 0)
            rhs = scalars.combine(Combination.PRODUCT, mixing, factor.rhs, first, rows)
            scalars.add_residuals(rotation.mixing[rank:], factor.rhs)
            if log_scale is not None and log_scale[rank:].max() > tolerances.ZERO_LOG_SCALE:
                scalars.lose_density(NoDensity.RANGE)
        return JacobianFactor(rows, rhs, 0, None if log_scale is None else log_scale[:rank], rotation.pivots)

    def _triangulate(
        self,
        factor: JacobianFactor[M],
        drop: int,
        first: Mask | None,
        done: list[JacobianFactor[M]],
        more: bool,
    ) -> tuple[JacobianFactor[M], list[int]]:
        """Rotate noisy rows so that as few as possible involve the leading `drop` columns.

        Returns those rows and their pivots, and appends the others to `done`. The returned rows have an `rhs`
        only if `more` rotations are to come. `first` marks the rows that come from the first of two messages.
        Light rows go first: mixed with a heavy row, what they say of each other would be lost to rounding.
        """
        if not (involved := factor.rows[:, :drop].any(axis=1)).all():
            done.append(factor.noisy_rows(np.flatnonzero(~involved)))
            factor = factor.noisy_rows(np.flatnonzero(involved))
            first = None if first is None else first[involved]
        if not factor.rhs:
            done.append(factor)
            return factor, []
        weight = weights(factor.rows[:, drop:])
        cut = weight.max() / tolerances.STIFF_WEIGHTS
        if weight[weight < cut].any():
            light, heavy = np.flatnonzero(weight < cut), np.flatnonzero(weight >= cut)
            marks = None if first is None else first[light]
            left, _ = self._triangulate(factor.noisy_rows(light), drop, marks, done, True)
            factor = stack([left, factor.noisy_rows(heavy)])
            first = np.arange(len(factor.rhs)) < len(left.rhs)
        rotation, count = matrices.rotate(factor.rows, drop, self._slack), len(factor.rhs)
        self._note_near_tie(rotation)
        rank, log_scale = len(rotation.pivots), _rotated_log_scale(factor, rotation)

        def rotated(start: int, stop: int, with_rhs: bool) -> JacobianFactor[M]:
            rows, mixing = rotation.rows[start:stop], rotation.mixing[start:stop]
            if not with_rhs or start == stop:
                rhs = []
            elif rank == count:
                rhs = self.scalars.linear_map(mixing, factor.rhs)
            else:
                rhs = self._sum(mixing, factor.rhs, first, rows)
            return JacobianFactor(rows, rhs, 0, None if log_scale is None else log_scale[start:stop])

        done.append(rotated(rank, count, True))
        return rotated(0, rank, more), rotation.pivots

    def _sum(self, mixing: Array, rhs: list[M], first: Mask | None, rows: Array) -> list[M]:
        """mixing @ rhs, the right-hand side of `rows`. Circuits add two groups at a time. The groups are the
        two messages if `first` marks one, and otherwise the entries that contribute most and the rest.
        """
        scalars, count = self.scalars, len(mixing)
        if not scalars.pairwise:
            return scalars.linear_map(mixing, rhs)
        if first is not None and first.any() and not first.all():
            return scalars.combine(Combination.SUM, mixing, rhs, first, rows)
        order = np.argsort(-(mixing**2).sum(axis=0), kind="stable")
        main, others = order[:count], order[count:]
        if len(others) > count and mixing[:, others].any():
            # Sum the others down to `count` first, or variances would be added outside the circuits.
            inner = matrices.rotate(mixing[:, others].T, count)
            axes = inner.mixing[: len(inner.pivots)]
            summed = self._sum(axes, [rhs[k] for k in others], None, np.ones((len(axes), 1)))
            mixing = np.hstack([mixing[:, main], inner.rows[: len(axes)].T])
            rhs, main = [rhs[k] for k in main] + summed, np.arange(count)
        return scalars.combine(Combination.SUM, mixing, rhs, np.isin(np.arange(len(rhs)), main), rows)

    def _add_log_determinant(self, rows: Array, pivots: list[int]) -> None:
        if self.scalars.keeps_scale:
            self.scalars.add_log_scale(-float(np.log(np.abs(rows[range(len(pivots)), pivots])).sum()))

    def _note_near_tie(self, found: Rotation | Substitution) -> None:
        if found.near_tie:
            self.scalars.near_ties.append(self.scalars.port)


def _rotated_log_scale(factor: JacobianFactor[M], rotation: Rotation) -> Array | None:
    """Share the log scales among the rotated rows. Their sum is preserved, as is the determinant."""
    return None if factor.log_scale is None else rotation.mixing**2 @ factor.log_scale
