"""A vector message, as rows: each says that one linear combination of components has a scalar message.

An exact row's right side is a point mass, and a noisy row's has unit variance. The sides are independent,
and directions that no row covers are flat. So one form holds every rank-deficient Gaussian, and the rows
are the square root of the precision, whose condition number is never squared. GTSAM has the same form.

A row's weight, its largest entry, may grow or shrink without end along a chain. At the edge of floating
point the row is held: its weight stays at the edge, and the logarithm of the rest is kept as its excess.
A held row acts on others as an exact or a flat one would, but it never becomes either. So the range of
floating point cannot change a rank, call an answer unconstrained or lose a factor of the evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian.lu import Indices
from ffgc.gaussian.matrices import solve
from ffgc.gaussian.scalars import M

# The heaviest row over the lightest must itself be a normal number, with room for one more gain.
HEAVIEST = 2.0**480
SOME_EXCESS = 1e-9  # Less is what a rotation leaks from a held row into an ordinary one.


@dataclass(slots=True)
class JacobianFactor(Generic[M]):
    rows: Array
    sides: list[M]
    exact: int  # The exact rows come first.
    excess: Array | None = None  # For each row, if any is held: positive if too heavy, negative if too light.
    pivots: list[int] | None = None  # The columns in which the rows are triangular, if they are.
    slack: float = 1.0  # How many times the usual rounding error its entries may have inherited.

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    def over(self, rows: Array) -> "JacobianFactor[M]":
        return JacobianFactor(rows, self.sides, self.exact, self.excess, None, self.slack)

    def part(self, start: int, stop: int | None = None) -> "JacobianFactor[M]":
        sides, excess = self.sides[start:stop], None if self.excess is None else self.excess[start:stop]
        return JacobianFactor(
            self.rows[start:stop], sides, min(max(self.exact - start, 0), len(sides)), excess
        )

    def noisy_rows(self, chosen: Indices) -> "JacobianFactor[M]":
        excess = None if self.excess is None else self.excess[chosen]
        return JacobianFactor(self.rows[chosen], [self.sides[row] for row in chosen.tolist()], 0, excess)

    def solved(self) -> tuple[Array, Array]:
        """The matrix from the sides to the components, and 1 for each component that is not flat."""
        inverse, fixed = solve(self.rows, self.exact, self.pivots, self.slack)
        if self.excess is not None:  # A side that is too heavy has shrunk already.
            inverse = np.where(inverse == 0, 0, inverse * np.exp(np.maximum(-self.excess, 0)))
        return inverse, fixed


def stack(factors: Sequence[JacobianFactor[M]]) -> JacobianFactor[M]:
    exact, slack = sum([factor.exact for factor in factors]), max([factor.slack for factor in factors])
    if exact > factors[0].exact:
        factors = [f.part(0, f.exact) for f in factors] + [f.part(f.exact) for f in factors]
    excess = None
    if any(factor.excess is not None for factor in factors):
        excess = np.concatenate([np.zeros(len(f.sides)) if f.excess is None else f.excess for f in factors])
    sides = [side for factor in factors for side in factor.sides]
    return JacobianFactor(
        np.concatenate([factor.rows for factor in factors]), sides, exact, excess, None, slack
    )


def weights(rows: Array) -> Array:
    found: Array = np.abs(rows).max(axis=1, initial=0)
    return found
