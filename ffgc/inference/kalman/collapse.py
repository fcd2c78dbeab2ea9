"""Stages with many more constraints than things to constrain, such as the bins of a neural recording.

The filter takes only the few combinations that `gaussian.reduction` finds, so the cost of a stage does not
grow with the square of its constraints. The other combinations are noise, which the evidence still counts.
"""

from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian.reduction import Reduction, find_reduction
from ffgc.inference.kalman.stages import Pattern, check_memory
from ffgc.ir.step import Matrices


class Collapse(NamedTuple):
    reduction: Reduction
    spare: Array  # For each stage: the standardised innovations that no state could explain.


def collapsed(pattern: Pattern, matrices: Matrices) -> tuple[Pattern, Matrices, Collapse | None]:
    """The same stages with fewer constraints, if the pattern allows that."""
    if not pattern.collapses:
        return pattern, matrices, None
    count, (gain,), (noise,) = pattern.constraints, matrices.gain, matrices.noise
    is_own = np.isin(matrices.sources, pattern.constraining)
    loadings, own = np.hstack([gain, noise[:, ~is_own]]), noise[:count, is_own]
    reduction = find_reduction(loadings[:count], own @ own.T)
    if reduction is None or reduction.exact:
        check_memory(pattern.entries(False) * len(pattern.stages))
        return pattern, matrices, None
    kept, offset = len(reduction.matrix), matrices.offset
    loadings = np.vstack([reduction.matrix @ loadings[:count], loadings[count:]])
    shorter = Matrices(
        loadings[None, :, : pattern.before],
        np.zeros((1, len(loadings), 0)),
        np.hstack([loadings[:, pattern.before :], np.eye(len(loadings), kept)])[None],
        np.hstack([offset[:, :count] @ reduction.matrix.T, offset[:, count:]]),
        np.ones((len(offset), kept)),
        False,
        matrices.sources[~is_own],
    )
    collapse = Collapse(reduction, offset[:, :count] @ reduction.rest.T)
    return pattern.with_constraints(kept, pattern.stages), shorter, collapse
