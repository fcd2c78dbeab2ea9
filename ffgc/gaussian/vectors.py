"""The sum-product rules for vector messages. Each stacks the rows of its inputs and eliminates columns."""

import math
from typing import Generic, TypeAlias

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian import matrices
from ffgc.gaussian.elimination import Eliminator
from ffgc.gaussian.jacobian_factor import JacobianFactor, stack
from ffgc.gaussian.lu import multiply, triangles
from ffgc.gaussian.scalars import M, Scalars
from ffgc.graph.junction_tree import Columns, JointFactor
from ffgc.ir.factors import Factor, Known, as_matrix

Message: TypeAlias = M | JacobianFactor[M] | None  # None is the flat message.


class VectorRules(Generic[M]):
    def __init__(self, scalars: Scalars[M]) -> None:
        self.scalars = scalars
        self.eliminator = Eliminator(scalars)

    def as_factor(self, message: Message[M], size: int = 1) -> JacobianFactor[M]:
        if isinstance(message, JacobianFactor):
            return message
        if message is None:
            return JacobianFactor(np.zeros((0, size)), [], 0)
        variance = self.scalars.variance(message)
        weight = 1 / math.sqrt(variance) if variance else 1.0
        self.scalars.add_log_scale(math.log(weight))
        entry = self.scalars.scale(message, weight)
        return self.eliminator.clamp_weights(JacobianFactor(np.array([[weight]]), [entry], int(not variance)))

    def canonicalize(self, factor: JacobianFactor[M]) -> Message[M]:
        """The simplest form of independent rows: None, a scalar or the factor. A clamped row stays a row."""
        if not factor.rhs or not factor.rows.any():
            return None
        if factor.width > 1 or factor.log_scale is not None:
            return factor
        gain = float(factor.rows[0, 0])
        self.scalars.add_log_scale(-math.log(abs(gain)))
        return self.scalars.scale(factor.rhs[0], 1 / gain)

    def points(self, rhs: list[M]) -> JacobianFactor[M]:
        size = len(rhs)
        return JacobianFactor(_identity(size), rhs, size, None, list(range(size)))

    @staticmethod
    def is_points(factor: JacobianFactor[M]) -> bool:
        return factor.exact == factor.width and factor.rows is _identity(factor.width)

    def null_space(self, rows: Array) -> JacobianFactor[M]:
        """rows · x = 0, exactly."""
        return JacobianFactor(rows, [self.scalars.point(0.0)] * len(rows), len(rows))

    def product(self, first: JacobianFactor[M], second: JacobianFactor[M]) -> JacobianFactor[M]:
        return self.eliminator.reduce(stack([first, second]), len(first.rhs) - first.exact)

    def add(self, first: JacobianFactor[M], second: JacobianFactor[M], sign: float) -> JacobianFactor[M]:
        """The message on z = x + sign · y, from rows on (x, z)."""
        on_x = first.with_rows(np.hstack([first.rows, np.zeros_like(first.rows)]))
        on_y = second.with_rows(sign * np.hstack([-second.rows, second.rows]))
        return self.eliminator.marginalize(stack([on_x, on_y]), first.width, len(first.rhs) - first.exact)

    def add_noise(self, factor: JacobianFactor[M], covariance: Known) -> JacobianFactor[M]:
        """The message on z = x + root @ e for standard normal e, from rows on (e, z)."""
        size = factor.width
        if self.is_points(factor):
            return self.gaussian(None, factor.rhs, covariance)
        root = matrices.square_root(as_matrix(covariance, size)).root
        if not (rank := root.shape[1]):
            return factor
        rhs = [self.scalars.add_noise(self.scalars.point(0.0), 1.0) for _ in range(rank)]
        noise = JacobianFactor(triangles(rank, rank + size)[1], rhs, 0)
        on_x = factor.with_rows(np.concatenate([multiply(factor.rows, -root), factor.rows], axis=1))
        return self.eliminator.marginalize(stack([on_x, noise]), rank, len(factor.rhs) - factor.exact)

    def forward(self, factor: JacobianFactor[M], matrix: Array) -> JacobianFactor[M]:
        if inverted := matrices.safe_inverse(matrix):
            self.scalars.add_log_scale(inverted[1])
            return self.backward(factor, inverted[0])
        outputs, inputs = matrix.shape
        relation = self.null_space(np.hstack([-matrix, np.eye(outputs)]))
        on_input = factor.with_rows(np.hstack([factor.rows, np.zeros((len(factor.rhs), outputs))]))
        return self.eliminator.reduce(self.eliminator.marginalize(stack([relation, on_input]), inputs))

    def backward(self, factor: JacobianFactor[M], matrix: Array) -> JacobianFactor[M]:
        return self.eliminator.reduce(factor.with_rows(multiply(factor.rows, matrix)))

    def project(
        self, factor: JacobianFactor[M], kept: list[int], size: int, places: list[int]
    ) -> JacobianFactor[M]:
        """Keep the components `kept`, and put them at `places` in a vector of `size`."""
        dropped = sorted(set(range(factor.width)) - set(kept))
        factor = factor.with_rows(factor.rows[:, dropped + kept])
        if dropped:
            factor = self.eliminator.marginalize(factor, len(dropped))
        rows = np.zeros((len(factor.rhs), size))
        rows[:, places] = factor.rows
        return factor.with_rows(rows)

    def gaussian(self, rows: Array | None, means: list[M], covariance: Known | None) -> JacobianFactor[M]:
        """rows · x ~ N(means, covariance), for point masses `means`. `rows` of None is the identity."""
        scalars, count = self.scalars, len(means)
        if covariance is None or (isinstance(covariance, float) and not covariance):
            return self.points(means) if rows is None else JacobianFactor(rows, means, count)
        if isinstance(covariance, float):
            weight, exact = 1 / math.sqrt(covariance), 0
            scalars.add_log_scale(count * math.log(weight))
            rows = weight * (_identity(count) if rows is None else rows)
            rhs = [scalars.scale(mean, weight) for mean in means]
        else:
            root, whitening, log_determinant = matrices.square_root(covariance)
            scalars.add_log_scale(log_determinant)
            rows, exact = whitening if rows is None else multiply(whitening, rows), count - root.shape[1]
            rhs = scalars.linear_map(whitening, means)
        rhs[exact:] = [scalars.add_noise(entry, 1.0) for entry in rhs[exact:]]
        return self.eliminator.clamp_weights(JacobianFactor(rows, rhs, exact))

    def reduced(self, number: int, rows: Array | None, means: list[M]) -> JacobianFactor[M] | None:
        """`gaussian` for that factor in fewer rows, or None. Floating point keeps all, for the evidence."""
        return None

    def joint(self, joint: JointFactor, size: int) -> JacobianFactor[M]:
        """The product over its factors of Σ gain · variable - target ~ N(observed - offset, variance)."""
        factors, parts = self.scalars.graph.model.factors, []
        for number in joint.factors:
            rows, means = self.equations(number, factors[number], joint.columns, size)
            reduced = self.reduced(number, rows, means)
            parts.append(reduced or self.gaussian(rows, means, factors[number].variance))
        return self.eliminator.reduce(stack(parts))

    def equations(self, number: int, factor: Factor, columns: Columns, size: int) -> tuple[Array, list[M]]:
        """Its rows over a vector of `size`, and the means of their right sides."""
        scalars, count = self.scalars, factor.size
        groups = [[term] for term in factor.terms] if factor.equal else [factor.terms]
        rows = np.zeros((len(groups), count, size))
        for group, terms in zip(rows, groups, strict=True):
            for variable, gain in terms:
                place = columns[variable]
                group[:, place.start : place.stop] = as_matrix(gain, count)
            if factor.target >= 0:
                group[range(count), columns[factor.target][factor.component or 0 :][:count]] -= 1
        means = [scalars.point(0.0, number)] * (len(groups) * count)
        if factor.observed is not None:
            means = scalars.known(number, True)
        if factor.offset is not None:
            offsets = scalars.known(number, False)
            means = [scalars.add(m, scalars.scale(o, -1.0)) for m, o in zip(means, offsets, strict=True)]
        return rows.reshape(len(means), size), means


def _identity(size: int) -> Array:
    return triangles(size, size)[1]
