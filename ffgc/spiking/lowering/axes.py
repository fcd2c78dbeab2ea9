"""Lowering vector messages to scalar circuits, along axes that depend on gains and variances only.

Rows have unit variance, so any orthogonal mix of them is again a set of independent messages. Both
multiplying two sets of rows and integrating a variable out give new rows M₁·a + M₂·b with orthonormal
[M₁ M₂]. Its cosine-sine decomposition turns that into independent axes, each of which takes one scalar
message from each side: one equality or addition circuit, or none where a side has no share.
"""

import numpy as np

from ffgc.algebra import elimination
from ffgc.language.factors import Array
from ffgc.spiking.lowering.program import Circuit, Signal
from ffgc.spiking.lowering.registers import Registers

Rows = tuple[Array, list[Signal]]
_NO_SHARE = 1e-16  # Of an axis's variance or precision: too little to change a double.


class Axes:
    def __init__(self, registers: Registers, port: int) -> None:
        self.registers = registers
        self.port = port

    def fold(self, rows: Array, sides: list[Signal], drop: int, split: int | None) -> Rows:
        if split is None:
            rows, sides = self._independent(rows, sides)
        elif 0 < split < len(sides):
            rows, sides = self._product((rows[:split], sides[:split]), (rows[split:], sides[split:]))
        while drop and sides:
            # At most half at a time, or a bridge would have to sum variances that belong in a circuit.
            count = min(drop, max(1, len(sides) // 2))
            rows, sides = self._integrate(rows, sides, count)
            drop -= count
        return rows[:, drop:], sides

    def _independent(self, rows: Array, sides: list[Signal]) -> Rows:
        count, width = rows.shape
        if count < 2:
            return (rows, sides) if rows.any() else (rows[:0], [])
        if count <= width and len(elimination.rotate(rows, rows[:, :0], (width,)).pivots) == count:
            return rows, sides
        half = count // 2
        return self._product(
            self._independent(rows[:half], sides[:half]), self._independent(rows[half:], sides[half:])
        )

    def _product(self, first: Rows, second: Rows) -> Rows:
        rows, sides = np.concatenate([first[0], second[0]]), first[1] + second[1]
        matrix, mixing, pivots, _ = elimination.rotate(rows, np.eye(len(sides)), (rows.shape[1],))
        if len(pivots) == len(sides):
            return rows, sides
        kept = [pivot.row for pivot in pivots]
        return matrix[kept], self._pair(Circuit.EQUALITY, mixing[kept], sides, len(first[1]))

    def _integrate(self, rows: Array, sides: list[Signal], count: int) -> Rows:
        matrix, mixing, pivots, _ = elimination.rotate(rows, np.eye(len(sides)), (count,))
        used = [pivot.row for pivot in pivots]
        kept = [row for row in range(len(sides)) if row not in used]
        if not used or not kept:
            return rows[kept, count:], [sides[row] for row in kept]
        mixing, sides = mixing[np.ix_(kept, kept + used)], [sides[row] for row in kept + used]
        return matrix[kept, count:], self._pair(Circuit.ADDITION, mixing, sides, len(kept))

    def _pair(self, kind: Circuit, mixing: Array, sides: list[Signal], split: int) -> list[Signal]:
        """The messages mixing @ sides, with what the two groups of sides share computed by circuits."""
        basis = _common_basis(mixing[:, :split], mixing[:, split:])
        mixing = basis.T @ mixing
        first = np.arange(len(sides)) < split
        shares = np.column_stack([mixing**2 @ first, mixing**2 @ ~first])
        paired = shares.min(axis=1) > _NO_SHARE
        divisors = shares[paired] if kind is Circuit.EQUALITY else np.ones_like(shares[paired])
        firsts = self._mix(mixing[paired] * first / divisors[:, :1], sides)
        seconds = self._mix(mixing[paired] * ~first / divisors[:, 1:], sides)
        computed = [
            self.registers.circuit(kind, a, b, 1.0, self.port) for a, b in zip(firsts, seconds, strict=True)
        ]
        passed = self._narrowed(self._mix(mixing[~paired], sides))
        return self._mix(np.hstack([basis[:, paired], basis[:, ~paired]]), computed + passed)

    def _narrowed(self, axes: list[Signal]) -> list[Signal]:
        """Store axes that pass circuit after circuit by, before they come to read every earlier register."""
        registers = self.registers
        if len({r for axis in axes for r in axis if registers.variances[r]}) <= 2 * len(axes) + 4:
            return axes
        axes = [registers.compact(axis) for axis in axes]
        return [
            axis if len(axis) < 2 else registers.circuit(Circuit.RELAY, axis, {}, 1.0, self.port)
            for axis in axes
        ]

    def _mix(self, matrix: Array, sides: list[Signal]) -> list[Signal]:
        if not len(matrix):
            return []
        columns = list({register: None for side in sides for register in side})
        gains = np.array([[side.get(register, 0.0) for register in columns] for side in sides])
        mixed = matrix @ gains
        forms = [{r: gain for r, gain in zip(columns, row, strict=True) if gain} for row in mixed.tolist()]
        return [self.registers.compact(form, points_only=True) for form in forms]


def _common_basis(first: Array, second: Array) -> Array:
    """Columns in which both first·firstᵀ and second·secondᵀ, which sum to the identity, are diagonal.

    An SVD resolves small singular values but not those near 1, so each side gives the axes where it is small.
    """
    basis, sizes, _ = np.linalg.svd(first)
    large = int(np.count_nonzero(sizes > np.sqrt(0.5)))
    if large > 1:
        basis[:, :large] = basis[:, :large] @ np.linalg.svd(basis[:, :large].T @ second)[0]
    return np.asarray(basis, dtype=float)
