"""Short cuts for regular vector messages: those with no exact, flat or nearly exact or flat direction.

Most steps of most chains meet only these. There is no rank to find and no heavy row to keep apart, so one
singular value decomposition gives the axes and the new rows together. The circuits are the same as those
that `axes` finds for any message.
"""

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array
from ffgc.gaussian import matrices
from ffgc.gaussian.jacobian_factor import JacobianFactor
from ffgc.gaussian.lu import lapack, multiply
from ffgc.gaussian.scalars import Scalars
from ffgc.gaussian.vectors import VectorRules
from ffgc.ir.factors import Known
from ffgc.spiking.lowering.axes import linear_map, narrowed
from ffgc.spiking.lowering.program import Circuit, Signal
from ffgc.spiking.lowering.registers import Registers

Factor = JacobianFactor[Signal]


class RegularRules(VectorRules[Signal]):
    def __init__(self, scalars: Scalars[Signal], registers: Registers) -> None:
        super().__init__(scalars)
        self.registers = registers

    def backward(self, factor: Factor, matrix: Array) -> Factor:
        if not factor.exact and factor.log_scale is None and 0 < len(factor.rhs) <= matrix.shape[1]:
            moved = factor.with_rows(multiply(factor.rows, matrix))
            if matrices.well_conditioned(moved.rows, tolerances.STIFF_WEIGHTS):
                return moved
        return super().backward(factor, matrix)

    def add_noise(self, factor: Factor, covariance: Known) -> Factor:
        """With rows · root = U S Vᵀ, axis k of Uᵀ · sides gains noise of variance S[k]²."""
        if isinstance(covariance, float) or not _regular(factor):
            return super().add_noise(factor, covariance)
        if not (root := matrices.square_root(covariance).root).size:
            return factor
        basis, sizes, _, _ = lapack().dgesvd(factor.rows @ root)
        if not sizes[0] < tolerances.STIFF_WEIGHTS:
            return super().add_noise(factor, covariance)
        registers, port = self.registers, self.scalars.port
        noises = [size * size for size in sizes.tolist() if size * size > tolerances.NO_SHARE]
        axes = basis.T
        axes[: len(noises)] /= np.sqrt(1 + np.array(noises))[:, None]
        rhs = linear_map(registers, axes, factor.rhs)
        for axis, noise in enumerate(noises):
            leaf = {registers.new(0.0, noise / (1 + noise)): 1.0}
            rhs[axis] = registers.circuit(Circuit.ADDITION, rhs[axis], leaf, 1.0, port)
        return self._finished(axes @ factor.rows, rhs, len(noises), factor.slack)

    def product(self, first: Factor, second: Factor) -> Factor:
        """With other's rows = U S Vᵀ · full's, Vᵀ · full and S⁻¹ Uᵀ · other speak of the same axes."""
        full, other = (first, second) if len(first.rhs) >= len(second.rhs) else (second, first)
        if other.exact or other.log_scale is not None or not other.rhs or not _regular(full):
            return super().product(first, second)
        basis, sizes, others, _ = lapack().dgesvd(lapack().dgesv(full.rows.T, other.rows.T)[2])
        if not sizes[0] < tolerances.STIFF_WEIGHTS:
            return super().product(first, second)
        registers, port = self.registers, self.scalars.port
        sizes = sizes[sizes * sizes > tolerances.NO_SHARE]
        count, weights, axes = len(sizes), np.sqrt(1 + sizes * sizes), basis.T
        axes[:count] *= weights[:, None]
        rhs = linear_map(registers, axes, full.rhs)
        for axis, side in enumerate(
            linear_map(registers, others[:count] * (weights / sizes)[:, None], other.rhs)
        ):
            rhs[axis] = registers.circuit(Circuit.EQUALITY, rhs[axis], side, 1.0, port)
        return self._finished(axes @ full.rows, rhs, count, max(first.slack, second.slack))

    def _finished(self, rows: Array, rhs: list[Signal], computed: int, slack: float) -> Factor:
        if computed < len(rhs):
            rhs[computed:] = narrowed(self.registers, rhs[computed:], self.scalars.port)
        return JacobianFactor(rows, rhs, 0, None, None, slack)


def _regular(factor: Factor) -> bool:
    square = not factor.exact and factor.log_scale is None and len(factor.rhs) == factor.width
    return square and matrices.well_conditioned(factor.rows, tolerances.STIFF_WEIGHTS)
