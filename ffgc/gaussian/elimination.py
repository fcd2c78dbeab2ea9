"""The two operations on stacked rows: making them independent, and integrating columns out.

Both eliminate by the exact rows first, and then rotate the noisy ones. The matrices come from gains and
variances alone; the back end applies them to the sides, as arithmetic or as circuits.
"""

from typing import Generic

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.gaussian import matrices
from ffgc.gaussian.jacobian_factor import HEAVIEST, SOME_EXCESS, JacobianFactor, stack, weights
from ffgc.gaussian.matrices import Rotation, Substitution
from ffgc.gaussian.scalars import M, Mask, Meeting, NoDensity, Scalars

STIFF = 1e6  # The ratio of weights past which a light row must not be mixed with a heavy one.
_ROWS_AT_ONCE = 128  # A rotation is square, so taller stacks are halved.
# Integrating over wide rows leaves more rounding error, which later steps must not take for information.
_NARROW, _MOST_SLACK = 6, 30
_IN_SIGHT = 2.0**400  # A held row that comes back inside this weight would show in the answers.


class Eliminator(Generic[M]):
    def __init__(self, scalars: Scalars[M]) -> None:
        self.scalars = scalars
        self._slack = 1.0  # Of the rows in hand.

    def reduce(self, factor: JacobianFactor[M], split: int | None = None) -> JacobianFactor[M]:
        """The same message in independent, triangular rows.

        If `split` is given, that many noisy rows come from one message, and the rest from another.
        """
        self._slack = factor.slack
        if not factor.exact:
            return self._finished(self._reduce_noisy(factor, split, split is not None))
        found = matrices.substitute(factor.rows, factor.exact, factor.width, self._slack)
        factor, rank = self._substituted(factor, found), len(found.pivots)
        for side in factor.sides[rank : factor.exact]:
            self.scalars.require_zero(side)  # A repeated constraint, which has to agree.
        noisy = self._reduce_noisy(factor.part(factor.exact), split, False)
        reduced = stack([factor.part(0, rank), noisy])
        reduced.pivots = found.pivots + (noisy.pivots or [])
        return self._finished(reduced)

    def marginalize(
        self, factor: JacobianFactor[M], drop: int, split: int | None = None
    ) -> JacobianFactor[M]:
        """Integrate the leading `drop` columns out of independent rows. `split` is as for `reduce`."""
        first = None if split is None else np.arange(len(factor.sides) - factor.exact) < split
        done: list[JacobianFactor[M]] = []
        flat, self._slack = drop, factor.slack
        if factor.exact:
            found = matrices.substitute(factor.rows, factor.exact, drop, self._slack)
            noisy = factor.part(factor.exact)
            # Rows that the exact ones would swamp meet each other first.
            light = weights(found.rows[factor.exact :]) > STIFF * weights(noisy.rows)
            if np.count_nonzero(light) > 1 and noisy.rows[light, drop:].any():
                marks = None if first is None else first[light]
                left, _ = self._triangulate(noisy.noisy_rows(np.flatnonzero(light)), drop, marks, done, True)
                factor = stack([factor.part(0, factor.exact), left, noisy.noisy_rows(np.flatnonzero(~light))])
                first = None
                found = matrices.substitute(factor.rows, factor.exact, drop, self._slack)
            factor, rank = self._substituted(factor, found), len(found.pivots)
            self._integrated(found.rows, found.pivots)
            done.append(factor.part(rank, factor.exact))
            factor, flat = factor.part(factor.exact), flat - rank
        left, pivots = self._triangulate(factor, drop, first, done, False)
        self._integrated(left.rows, pivots)
        if left.excess is not None:
            self.scalars.add_log_scale(-float(left.excess.sum()))
        if len(pivots) < flat:
            self.scalars.lose_density(NoDensity.FLAT)
        kept = done[0] if len(done) == 1 else stack(done)
        self._slack = max(self._slack, min(factor.width - _NARROW, _MOST_SLACK))
        return self._finished(kept.over(kept.rows[:, drop:]))

    def _finished(self, factor: JacobianFactor[M]) -> JacobianFactor[M]:
        factor = self.hold(factor)
        factor.slack = self._slack
        return factor

    def hold(self, factor: JacobianFactor[M]) -> JacobianFactor[M]:
        """Keep the rows' weights within floating point; see `jacobian`."""
        sizes = weights(factor.rows[factor.exact :]).tolist()
        if factor.excess is None and (not sizes or (min(sizes) >= 1 / HEAVIEST and max(sizes) <= HEAVIEST)):
            return factor
        weight = np.array([1.0] * factor.exact + [size or 1.0 for size in sizes])
        if not np.isfinite(weight).all():
            return factor  # An overflow, which is reported from the results.
        excess = np.zeros(len(weight)) if factor.excess is None else factor.excess
        excess = np.where(np.abs(excess) > SOME_EXCESS, excess, 0)
        if ((excess > 0) & (weight < _IN_SIGHT) | (excess < 0) & (weight > 1 / _IN_SIGHT)).any():
            raise FFGError(
                "a variance left the range of floating point and comes back here, which cannot be followed",
                self.scalars.graph.span(self.scalars.port),
                "give the state a little noise, or shorten the stretch in which it only shrinks or grows",
            )
        scales = np.clip(weight, 1 / HEAVIEST, HEAVIEST) / weight
        sides = [
            self.scalars.scale(side, scale) if scale < 1 else side
            for side, scale in zip(factor.sides, scales.tolist(), strict=True)
        ]
        excess = excess - np.log(scales)
        rows = factor.rows * scales[:, None]
        return JacobianFactor(rows, sides, factor.exact, excess if excess.any() else None, factor.pivots)

    def _substituted(self, factor: JacobianFactor[M], found: Substitution) -> JacobianFactor[M]:
        self._note(found)
        self.scalars.add_log_scale(found.log_determinant)
        sides = self.scalars.relabel(found.operations, factor.sides)
        return JacobianFactor(found.rows, sides, factor.exact, factor.excess)

    def _reduce_noisy(self, factor: JacobianFactor[M], split: int | None, sound: bool) -> JacobianFactor[M]:
        """`sound` says that the rows on each side of `split` are already independent."""
        scalars, (count, width) = self.scalars, factor.rows.shape
        if not count:
            return factor
        together = sound or count == 1 or (not scalars.pairwise and count <= _ROWS_AT_ONCE)
        rotation = matrices.rotate(factor.rows, width, self._slack) if together or count <= width else None
        if rotation is None or not (together or len(rotation.pivots) == count):
            half = split if split and split < count else count // 2
            halves = [
                self._reduce_noisy(part, None, False) for part in (factor.part(0, half), factor.part(half))
            ]
            return self._reduce_noisy(stack(halves), len(halves[0].sides), True)
        self._note(rotation)
        rank, excess = len(rotation.pivots), _rotated_excess(factor, rotation)
        rows, mixing = rotation.rows[:rank], rotation.mixing[:rank]
        if rank == count:
            sides = scalars.relabel(mixing, factor.sides)
        else:
            sides = scalars.meet(Meeting.PRODUCT, mixing, factor.sides, np.arange(count) < (split or 0), rows)
            scalars.add_residuals(rotation.mixing[rank:], factor.sides)
            if excess is not None and excess[rank:].max() > SOME_EXCESS:
                scalars.lose_density(NoDensity.RANGE)
        return JacobianFactor(rows, sides, 0, None if excess is None else excess[:rank], rotation.pivots)

    def _triangulate(
        self,
        factor: JacobianFactor[M],
        drop: int,
        first: Mask | None,
        done: list[JacobianFactor[M]],
        more: bool,
    ) -> tuple[JacobianFactor[M], list[int]]:
        """Rotate noisy rows so that as few as can be involve the leading `drop` columns. Return those, with
        their pivots, and append the others to `done`. Those returned have sides only if `more` is to come.

        Light rows go first. Mixed with a heavy one, what they say of each other would be lost to rounding.
        """
        if not (involved := factor.rows[:, :drop].any(axis=1)).all():
            done.append(factor.noisy_rows(np.flatnonzero(~involved)))
            factor, first = (
                factor.noisy_rows(np.flatnonzero(involved)),
                None if first is None else first[involved],
            )
        if not factor.sides:
            done.append(factor)
            return factor, []
        weight = weights(factor.rows[:, drop:])
        cut = weight.max() / STIFF
        if weight[weight < cut].any():
            light, heavy = np.flatnonzero(weight < cut), np.flatnonzero(weight >= cut)
            marks = None if first is None else first[light]
            left, _ = self._triangulate(factor.noisy_rows(light), drop, marks, done, True)
            factor = stack([left, factor.noisy_rows(heavy)])
            first = np.arange(len(factor.sides)) < len(left.sides)
        return self._rotate_out(factor, drop, first, done, more)

    def _rotate_out(
        self,
        factor: JacobianFactor[M],
        drop: int,
        first: Mask | None,
        done: list[JacobianFactor[M]],
        more: bool,
    ) -> tuple[JacobianFactor[M], list[int]]:
        rotation, count = matrices.rotate(factor.rows, drop, self._slack), len(factor.sides)
        self._note(rotation)
        rank, excess = len(rotation.pivots), _rotated_excess(factor, rotation)

        def rotated(start: int, stop: int, with_sides: bool) -> JacobianFactor[M]:
            rows, mixing = rotation.rows[start:stop], rotation.mixing[start:stop]
            if not with_sides or start == stop:
                sides = []
            elif rank == count:
                sides = self.scalars.relabel(mixing, factor.sides)
            else:
                sides = self._sum(mixing, factor.sides, first, rows)
            return JacobianFactor(rows, sides, 0, None if excess is None else excess[start:stop])

        done.append(rotated(rank, count, True))
        return rotated(0, rank, more), rotation.pivots

    def _sum(self, mixing: Array, sides: list[M], first: Mask | None, rows: Array) -> list[M]:
        """The sides of `rows`. Where they do not come from two messages, they meet in two groups even so:
        the sides that make up most of them, and the others."""
        scalars, count = self.scalars, len(mixing)
        if not scalars.pairwise:
            return scalars.relabel(mixing, sides)
        if first is not None and first.any() and not first.all():
            return scalars.meet(Meeting.SUM, mixing, sides, first, rows)
        order = np.argsort(-(mixing**2).sum(axis=0), kind="stable")
        main, others = order[:count], order[count:]
        if len(others) > count and mixing[:, others].any():
            # The others are summed down to as many, or a bridge would add variances that belong in a circuit.
            inner = matrices.rotate(mixing[:, others].T, count)
            axes = inner.mixing[: len(inner.pivots)]
            summed = self._sum(axes, [sides[k] for k in others], None, np.ones((len(axes), 1)))
            mixing = np.hstack([mixing[:, main], inner.rows[: len(axes)].T])
            sides, main = [sides[k] for k in main] + summed, np.arange(count)
        return scalars.meet(Meeting.SUM, mixing, sides, np.isin(np.arange(len(sides)), main), rows)

    def _integrated(self, rows: Array, pivots: list[int]) -> None:
        if self.scalars.keeps_scale:
            self.scalars.add_log_scale(-float(np.log(np.abs(rows[range(len(pivots)), pivots])).sum()))

    def _note(self, found: Rotation | Substitution) -> None:
        if found.near_tie:
            self.scalars.near_ties.append(self.scalars.port)


def _rotated_excess(factor: JacobianFactor[M], rotation: Rotation) -> Array | None:
    """Each new row takes its share. The total stays, as does the determinant."""
    return None if factor.excess is None else rotation.mixing**2 @ factor.excess
