"""Short cuts for regular vector messages: those with no exact, flat or nearly exact or flat direction.

Most steps of most chains meet only these. There is no rank to find and no heavy row to keep apart, so one
singular value decomposition gives the axes and the new rows together. The circuits are the same as those
that `axes` finds for any message.
"""

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian import matrices
from ffgc.gaussian.elimination import STIFF
from ffgc.gaussian.jacobian_factor import JacobianFactor
from ffgc.gaussian.lu import lapack, multiply
from ffgc.gaussian.scalars import Scalars
from ffgc.gaussian.vectors import VectorRules
from ffgc.ir.factors import Known
from ffgc.spiking.lowering.axes import NO_SHARE, narrowed, relabel
from ffgc.spiking.lowering.program import Circuit, Signal
from ffgc.spiking.lowering.registers import Registers

Factor = JacobianFactor[Signal]


class RegularRules(VectorRules[Signal]):
    def __init__(self, scalars: Scalars[Signal], registers: Registers) -> None:
        super().__init__(scalars)
        self.registers = registers

    def backward(self, factor: Factor, matrix: Array) -> Factor:
        if not factor.exact and factor.excess is None and 0 < len(factor.sides) <= matrix.shape[1]:
            moved = factor.over(multiply(factor.rows, matrix))
            if matrices.well_conditioned(moved.rows, STIFF):
                return moved
        return super().backward(factor, matrix)

    def add_noise(self, factor: Factor, covariance: Known) -> Factor:
        """With rows · root = U S Vᵀ, axis k of Uᵀ · sides gains noise of variance S[k]²."""
        if isinstance(covariance, float) or not _regular(factor):
            return super().add_noise(factor, covariance)
        if not (root := matrices.square_root(covariance).root).size:
            return factor
        basis, sizes, _, _ = lapack().dgesvd(factor.rows @ root)
        if not sizes[0] < STIFF:
            return super().add_noise(factor, covariance)
        registers, port = self.registers, self.scalars.port
        noises = [size * size for size in sizes.tolist() if size * size > NO_SHARE]
        axes = basis.T
        axes[: len(noises)] /= np.sqrt(1 + np.array(noises))[:, None]
        sides = relabel(registers, axes, factor.sides)
        for axis, noise in enumerate(noises):
            leaf = {registers.new(0.0, noise / (1 + noise)): 1.0}
            sides[axis] = registers.circuit(Circuit.ADDITION, sides[axis], leaf, 1.0, port)
        return self._finished(axes @ factor.rows, sides, len(noises), factor.slack)

    def product(self, first: Factor, second: Factor) -> Factor:
        """With other's rows = U S Vᵀ · full's, Vᵀ · full and S⁻¹ Uᵀ · other speak of the same axes."""
        full, other = (first, second) if len(first.sides) >= len(second.sides) else (second, first)
        if other.exact or other.excess is not None or not other.sides or not _regular(full):
            return super().product(first, second)
        basis, sizes, others, _ = lapack().dgesvd(lapack().dgesv(full.rows.T, other.rows.T)[2])
        if not sizes[0] < STIFF:
            return super().product(first, second)
        registers, port = self.registers, self.scalars.port
        sizes = sizes[sizes * sizes > NO_SHARE]
        count, weights, axes = len(sizes), np.sqrt(1 + sizes * sizes), basis.T
        axes[:count] *= weights[:, None]
        sides = relabel(registers, axes, full.sides)
        for axis, side in enumerate(
            relabel(registers, others[:count] * (weights / sizes)[:, None], other.sides)
        ):
            sides[axis] = registers.circuit(Circuit.EQUALITY, sides[axis], side, 1.0, port)
        return self._finished(axes @ full.rows, sides, count, max(first.slack, second.slack))

    def _finished(self, rows: Array, sides: list[Signal], computed: int, slack: float) -> Factor:
        if computed < len(sides):
            sides[computed:] = narrowed(self.registers, sides[computed:], self.scalars.port)
        return JacobianFactor(rows, sides, 0, None, None, slack)


def _regular(factor: Factor) -> bool:
    square = not factor.exact and factor.excess is None and len(factor.sides) == factor.width
    return square and matrices.well_conditioned(factor.rows, STIFF)
