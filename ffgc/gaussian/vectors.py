"""The rules for vector messages, as rows to stack and eliminate. None is the flat message."""

import math
from typing import Generic, TypeAlias

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian import matrices
from ffgc.gaussian.elimination import Eliminator
from ffgc.gaussian.jacobian_factor import JacobianFactor, stack
from ffgc.gaussian.lu import multiply, triangles
from ffgc.gaussian.scalars import M, Scalars
from ffgc.graph.tree import Joint
from ffgc.ir.factors import Factor, Known, as_matrix

Message: TypeAlias = M | JacobianFactor[M] | None


class VectorRules(Generic[M]):
    def __init__(self, scalars: Scalars[M]) -> None:
        self.scalars = scalars
        self.eliminator = Eliminator(scalars)

    def lift(self, message: Message[M], size: int = 1) -> JacobianFactor[M]:
        if isinstance(message, JacobianFactor):
            return message
        if message is None:
            return JacobianFactor(np.zeros((0, size)), [], 0)
        variance = self.scalars.variance(message)
        weight = 1 / math.sqrt(variance) if variance else 1.0
        self.scalars.add_log_scale(math.log(weight))
        side = self.scalars.scale(message, weight)
        return self.eliminator.hold(JacobianFactor(np.array([[weight]]), [side], int(not variance)))

    def settle(self, factor: JacobianFactor[M]) -> Message[M]:
        """The plainest form of a message with independent rows. A held scalar stays a row."""
        if not factor.sides:
            return None
        if factor.width > 1 or factor.excess is not None:
            return factor
        gain = float(factor.rows[0, 0])
        self.scalars.add_log_scale(-math.log(abs(gain)))
        return self.scalars.scale(factor.sides[0], 1 / gain)

    def points(self, sides: list[M]) -> JacobianFactor[M]:
        size = len(sides)
        return JacobianFactor(_identity(size), sides, size, None, list(range(size)))

    def product(self, first: JacobianFactor[M], second: JacobianFactor[M]) -> JacobianFactor[M]:
        return self.eliminator.reduce(stack([first, second]), len(first.sides) - first.exact)

    def add(self, first: JacobianFactor[M], second: JacobianFactor[M], sign: float) -> JacobianFactor[M]:
        """The message on z = x + sign · y, from rows on (x, z)."""
        on_x = first.over(np.hstack([first.rows, np.zeros_like(first.rows)]))
        on_y = second.over(sign * np.hstack([-second.rows, second.rows]))
        return self.eliminator.marginalize(stack([on_x, on_y]), first.width, len(first.sides) - first.exact)

    def add_noise(self, factor: JacobianFactor[M], covariance: Known) -> JacobianFactor[M]:
        """The message on z = x + root @ e for standard normal e, from rows on (e, z)."""
        size = factor.width
        if factor.rows is _identity(size) and factor.exact == size:
            return self.gaussian(None, factor.sides, covariance)
        root = matrices.square_root(as_matrix(covariance, size)).root
        if not (rank := root.shape[1]):
            return factor
        sides = [self.scalars.add_noise(self.scalars.point(0.0), 1.0) for _ in range(rank)]
        noise = JacobianFactor(triangles(rank, rank + size)[1], sides, 0)
        on_x = factor.over(np.concatenate([multiply(factor.rows, -root), factor.rows], axis=1))
        return self.eliminator.marginalize(stack([on_x, noise]), rank, len(factor.sides) - factor.exact)

    def forward(self, factor: JacobianFactor[M], matrix: Array) -> JacobianFactor[M]:
        if inverted := matrices.safe_inverse(matrix):
            self.scalars.add_log_scale(inverted[1])
            return self.backward(factor, inverted[0])
        outputs, inputs = matrix.shape
        zeros = [self.scalars.point(0.0)] * outputs
        relation = JacobianFactor(np.hstack([-matrix, np.eye(outputs)]), zeros, outputs)
        on_input = factor.over(np.hstack([factor.rows, np.zeros((len(factor.sides), outputs))]))
        return self.eliminator.reduce(self.eliminator.marginalize(stack([relation, on_input]), inputs))

    def backward(self, factor: JacobianFactor[M], matrix: Array) -> JacobianFactor[M]:
        return self.eliminator.reduce(factor.over(multiply(factor.rows, matrix)))

    def project(
        self, factor: JacobianFactor[M], kept: list[int], size: int, places: list[int]
    ) -> JacobianFactor[M]:
        """Keep the components `kept`, and put them at `places` in a vector of `size`."""
        dropped = sorted(set(range(factor.width)) - set(kept))
        factor = factor.over(factor.rows[:, dropped + kept])
        if dropped:
            factor = self.eliminator.marginalize(factor, len(dropped))
        rows = np.zeros((len(factor.sides), size))
        rows[:, places] = factor.rows
        return factor.over(rows)

    def gaussian(self, rows: Array | None, means: list[M], covariance: Known | None) -> JacobianFactor[M]:
        """rows · x ~ N(means, covariance), for point masses `means`. No rows stand for x itself."""
        scalars, count = self.scalars, len(means)
        if covariance is None or (isinstance(covariance, float) and not covariance):
            return self.points(means) if rows is None else JacobianFactor(rows, means, count)
        if isinstance(covariance, float):
            weight, exact = 1 / math.sqrt(covariance), 0
            scalars.add_log_scale(count * math.log(weight))
            rows = weight * (_identity(count) if rows is None else rows)
            sides = [scalars.scale(mean, weight) for mean in means]
        else:
            root, whitening, log_determinant = matrices.square_root(covariance)
            scalars.add_log_scale(log_determinant)
            rows, exact = whitening if rows is None else multiply(whitening, rows), count - root.shape[1]
            sides = scalars.relabel(whitening, means)
        sides[exact:] = [scalars.add_noise(side, 1.0) for side in sides[exact:]]
        return self.eliminator.hold(JacobianFactor(rows, sides, exact))

    def joint(self, joint: Joint, size: int) -> JacobianFactor[M]:
        factors = self.scalars.graph.model.factors
        return self.eliminator.reduce(
            stack([self._factor(n, factors[n], joint, size) for n in joint.factors])
        )

    def _factor(self, number: int, factor: Factor, joint: Joint, size: int) -> JacobianFactor[M]:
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


def _identity(size: int) -> Array:
    return triangles(size, size)[1]
