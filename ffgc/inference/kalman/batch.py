"""What the filter leaves behind: its stages, stacked by pattern so that NumPy can treat them together."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.inference.kalman.matrices import Matrices
from ffgc.inference.kalman.pattern import Pattern
from ffgc.inference.kalman.triangles import lower, norms
from ffgc.inference.kalman.unusual import Unusual

_LOG_2PI = math.log(2 * math.pi)


@dataclass
class Batch:
    """Stages of one pattern after their updates, along the first axis."""

    pattern: Pattern
    matrices: Matrices
    members: Ints  # Among the pattern's stages.
    roots: list[Array]  # Of the state before each.
    constraints: int
    rotated: Array  # Still with LAPACK's workings above the diagonal.
    means: Array
    unusual: Unusual | None = None

    def __post_init__(self) -> None:
        self.stages = self.pattern.stages[self.members]
        self.pivots = self.rotated.diagonal(axis1=1, axis2=2)[:, : self.constraints]
        self.innovations = self.means[:, : self.constraints]

    def own(self, part: Array) -> Array:
        """The entries of one of the `matrices` that belong to these stages."""
        return part if len(part) in (1, len(self.members)) else part[self.members]

    @cached_property
    def arrays(self) -> Array:
        self.rotated *= lower(*self.rotated.shape[1:])
        return self.rotated

    @cached_property
    def spreads(self) -> Array:
        """The deviations of the state before each stage."""
        return norms(np.array(self.roots))

    @cached_property
    def sizes(self) -> Array:
        """The largest terms behind each row, before the update."""
        if self.unusual:
            return self.unusual.rows.size[None]
        gains, noises = self.own(self.matrices.gain), self.own(self.matrices.noise)
        return np.asarray((np.abs(gains) @ self.spreads[:, :, None])[:, :, 0] + norms(noises))

    @property
    def state_sizes(self) -> Array:
        return self.sizes[:, self.constraints : self.constraints + self.pattern.after]

    @property
    def log_evidence(self) -> float:
        errors = self.innovations.ravel()
        own = -0.5 * (errors @ errors + errors.size * _LOG_2PI) - np.log(np.abs(self.pivots)).sum()
        return float(own) + (self.unusual.log_scale if self.unusual else 0)


def batch_sequence(batches: list[Batch]) -> list[int]:
    """The batch of each stage."""
    sequence = np.empty(sum(len(batch.stages) for batch in batches), dtype=int)
    for kind, batch in enumerate(batches):
        sequence[batch.stages] = kind
    return list(sequence.tolist())
