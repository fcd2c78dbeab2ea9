"""Vector messages, as rows: each says that one linear combination of components has a scalar message.

An exact row's message is a point mass; a noisy row's has unit variance. Rows are independent, and
directions that no row covers are flat. So one form holds every rank-deficient Gaussian, and the rows
are the square root of the precision, whose condition number is never squared.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from ffgc.algebra import elimination
from ffgc.algebra.scalars import M, Scalars
from ffgc.graph.tree import Joint
from ffgc.language.factors import Array, Factor, Known, as_matrix


@dataclass(slots=True)
class Block(Generic[M]):
    rows: Array
    sides: list[M]
    exact: int  # The exact rows come first.

    def over(self, rows: Array) -> "Block[M]":
        return Block(rows, self.sides, self.exact)


def stack(blocks: Sequence[Block[M]]) -> Block[M]:
    rows = [b.rows[: b.exact] for b in blocks] + [b.rows[b.exact :] for b in blocks]
    sides = [s for b in blocks for s in b.sides[: b.exact]] + [s for b in blocks for s in b.sides[b.exact :]]
    return Block(np.concatenate(rows), sides, sum(b.exact for b in blocks))


class Blocks(Generic[M]):
    """Operations on vector messages, built from a back end's scalar ones. None is the flat message."""

    def __init__(self, scalars: Scalars[M]) -> None:
        self.scalars = scalars

    def lift(self, message: "M | Block[M] | None", size: int) -> Block[M]:
        if isinstance(message, Block):
            return message
        if message is None:
            return Block(np.zeros((0, size)), [], 0)
        variance = self.scalars.variance(message)
        weight = 1 / math.sqrt(variance) if variance else 1.0
        self.scalars.tally(math.log(weight))
        return Block(np.array([[weight]]), [self.scalars.scale(message, weight)], int(not variance))

    def settle(self, block: Block[M]) -> "M | Block[M] | None":
        """The plainest form of a message with independent rows."""
        if not block.sides:
            return None
        return (
            block
            if block.rows.shape[1] > 1
            else self.scalars.unscale(block.sides[0], float(block.rows[0, 0]))
        )

    def reduce(self, block: Block[M], drop: int = 0, split: int | None = None) -> Block[M]:
        """Integrate out the leading `drop` columns and make the rows independent; see `Scalars.fold`."""
        scalars, rows, sides, exact = self.scalars, block.rows, block.sides, block.exact
        kept: list[int] = []
        open_columns = list(range(rows.shape[1]))
        if exact:
            rows, multiples, pivots, doubtful = elimination.substitute(rows, exact, drop)
            scalars.doubts += [scalars.port] * doubtful
            sides = list(sides)
            for row, position in zip(*np.nonzero(multiples), strict=True):
                shift = scalars.scale(block.sides[pivots[position].row], -float(multiples[row, position]))
                sides[row] = scalars.add(sides[row], shift)
            for row in sorted(set(range(exact)) - {pivot.row for pivot in pivots}):
                scalars.unscale(sides[row], 0.0)  # A repeated constraint, which has to agree.
            for row, column, value in pivots:
                if column < drop:
                    scalars.tally(-math.log(abs(value)))
                    open_columns.remove(column)
                else:
                    kept.append(row)
            split = None
        left = len(open_columns) - (rows.shape[1] - drop)
        noisy, noisy_sides = scalars.fold(rows[exact:, open_columns], sides[exact:], left, split)
        return Block(
            np.concatenate([rows[kept, drop:], noisy]), [sides[row] for row in kept] + noisy_sides, len(kept)
        )

    def product(self, first: Block[M], second: Block[M]) -> Block[M]:
        return self.reduce(stack([first, second]), split=len(first.sides))

    def add(self, first: Block[M], second: Block[M], sign: float) -> Block[M]:
        """The message on z = x + sign · y, from rows on (x, z)."""
        on_x = first.over(np.hstack([first.rows, np.zeros_like(first.rows)]))
        on_y = second.over(sign * np.hstack([-second.rows, second.rows]))
        joint = stack([on_x, on_y])
        return self.reduce(joint, first.rows.shape[1], len(joint.sides))

    def forward(self, block: Block[M], matrix: Array) -> Block[M]:
        outputs, inputs = matrix.shape
        zeros = [self.scalars.point(0.0)] * outputs
        relation = Block(np.hstack([-matrix, np.eye(outputs)]), zeros, outputs)
        on_input = block.over(np.hstack([block.rows, np.zeros((len(block.sides), outputs))]))
        return self.reduce(stack([relation, on_input]), inputs)

    def backward(self, block: Block[M], matrix: Array) -> Block[M]:
        return self.reduce(block.over(elimination.multiply(block.rows, matrix)))

    def project(self, block: Block[M], kept: list[int], size: int, places: list[int]) -> Block[M]:
        """Keep the components `kept`, and put them at `places` in a vector of `size`."""
        dropped = sorted(set(range(block.rows.shape[1])) - set(kept))
        if dropped:
            block = self.reduce(block.over(block.rows[:, dropped + kept]), len(dropped), len(block.sides))
        else:
            block = block.over(block.rows[:, kept])
        rows = np.zeros((len(block.sides), size))
        rows[:, places] = block.rows
        return block.over(rows)

    def gaussian(self, rows: Array, means: list[M], covariance: Known | None) -> Block[M]:
        """rows · x ~ N(means, covariance), for point masses `means`."""
        scalars = self.scalars
        if covariance is None:
            return Block(rows, means, len(means))
        if isinstance(covariance, float):
            variances = [covariance] * len(means)
        else:
            transform, diagonal = elimination.decorrelate(covariance)
            rows, variances = elimination.multiply(transform, rows), diagonal.tolist()
            means = [self._combine(weights, means) for weights in transform]
        order = sorted(range(len(means)), key=lambda row: variances[row] > 0)
        weights = [1 / math.sqrt(variances[row]) if variances[row] else 1.0 for row in order]
        scalars.tally(sum(map(math.log, weights)))
        sides = [
            scalars.add_noise(scalars.scale(means[row], weight), 1.0) if variances[row] else means[row]
            for row, weight in zip(order, weights, strict=True)
        ]
        return Block(rows[order] * np.array(weights)[:, None], sides, variances.count(0))

    def joint(self, joint: Joint, size: int) -> Block[M]:
        factors = self.scalars.graph.model.factors
        return self.reduce(stack([self._factor(n, factors[n], joint, size) for n in joint.factors]))

    def _factor(self, number: int, factor: Factor, joint: Joint, size: int) -> Block[M]:
        """Σ gain · variable - target ~ N(observed - offset, variance)"""
        scalars, count = self.scalars, factor.size
        groups = [[term] for term in factor.terms] if factor.equal else [factor.terms]
        rows = np.zeros((len(groups), count, size))
        for group, terms in zip(rows, groups, strict=True):
            for variable, gain in terms:
                place = joint.columns[variable]
                group[:, place.start : place.stop] = as_matrix(gain, count)
            if factor.target >= 0:
                group[range(count), joint.columns[factor.target][factor.component or 0 :][:count]] -= 1
        means = [scalars.point(0.0, number)] * (len(groups) * count)
        if factor.observed is not None:
            means = scalars.known(number, True)
        if factor.offset is not None:
            offsets = scalars.known(number, False)
            means = [scalars.add(m, scalars.scale(o, -1.0)) for m, o in zip(means, offsets, strict=True)]
        return self.gaussian(rows.reshape(-1, size), means, factor.variance)

    def _combine(self, weights: Array, points: list[M]) -> M:
        first, *others = [self.scalars.scale(points[k], float(weights[k])) for k in np.flatnonzero(weights)]
        for other in others:
            first = self.scalars.add(first, other)
        return first
