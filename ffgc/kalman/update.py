"""One stage of the filter: the array form of the square-root Kalman update.

A stage's array has a row for each constraint, kept variable and reported variable, and a column for each
standard normal ε. Rotating the columns until it is lower triangular leaves the constraints depending on the
first few ε alone. That fixes those at the standardised innovations, and the rest describe the posterior.
Further rows for the earlier ε record the rotation, which is all that the smoother needs.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ffgc.kalman.triangles import lower, triangulator
from ffgc.language.factors import Array

_ROUNDING = 1e-14

Update = Callable[[Array, Array], tuple[Array, Array]]


def is_rounding(deviations: Array, sizes: Array) -> NDArray[np.bool_]:
    """Whether each deviation is so much smaller than the terms behind it that it stands for 0."""
    return deviations < 100 * _ROUNDING * sizes


def updater(shape: tuple[int, ...], constraints: int, kept: int, exact: bool) -> Update:
    """A function of a stage's array and its rows' means, which gives the next mean and root.

    It works in place, and leaves each constraint's innovation in place of its mean.
    """
    triangulate, mask = triangulator(*shape), lower(kept, kept)
    state = slice(constraints, constraints + kept)
    sweeps = [(k, slice(k + 1, None), (slice(k + 1, None), k)) for k in range(constraints)]

    def update(array: Array, means: Array) -> tuple[Array, Array]:
        triangulate(array)
        for k, below, column in sweeps:
            rest = means[below]
            rest -= array[column] * (means[k] / array[k, k])
        root = array[state, state] * mask
        if exact:  # What is now known exactly must not keep a variance of rounding errors, which could grow.
            removed = np.abs(array[state, :constraints])
            if constraints > 1:
                removed = removed.max(axis=1, keepdims=True)
            root[np.abs(root) < _ROUNDING * removed] = 0
        return means[state], root

    return update
