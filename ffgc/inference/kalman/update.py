"""One stage of the filter: the array form of the square-root Kalman update.

A stage's array has a row for each constraint, kept variable and reported variable, and a column for each
standard normal ε. Rotating the columns until it is lower triangular leaves the constraints depending on the
first few ε alone. That fixes those at the standardised innovations, and the rest describe the posterior.
Further rows for the earlier ε record the rotation, which is all that the smoother needs.
"""

from collections.abc import Callable
from math import nan
from operator import mul

import numpy as np

from ffgc.arrays import Array
from ffgc.inference.kalman.triangles import lower, triangulator

_ROUNDING = 1e-14

Update = Callable[[Array, Array], tuple[Array, Array]]


def updater(shape: tuple[int, ...], constraints: int, kept: int, exact: bool) -> Update:
    """A function of a stage's array and its rows' means, which gives the next mean and root.

    It works in place, and leaves each constraint's standardised innovation in place of its mean.
    """
    triangulate, mask = triangulator(*shape), lower(kept, kept)
    state = slice(constraints, constraints + kept)
    head = slice(constraints)

    rounding = np.full((constraints, 1), _ROUNDING) if exact else None

    def update(array: Array, means: Array) -> tuple[Array, Array]:
        triangulate(array)
        if constraints:
            fixed = array[:, head]
            innovations: list[float] = []  # By forward substitution: too few numbers to be worth a call.
            gaps = means[head].tolist()
            for k, row in enumerate(fixed[head].tolist()):
                innovations.append((gaps[k] - sum(map(mul, row, innovations))) / (row[k] or nan))
            means -= fixed.dot(innovations)
            means[head] = innovations
        root = array[state, state] * mask
        if rounding is not None:
            # What is now known exactly must not keep a variance of rounding errors, which could grow.
            root[np.abs(root) < np.abs(array[state, head]).dot(rounding)] = 0
        return means[state], root

    return update
