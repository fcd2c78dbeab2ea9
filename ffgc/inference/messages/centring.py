"""Iterative refinement: solving again for the deviations from a first answer.

Elimination drops an entry that it takes for rounding. Times a mean of 1e9, such an entry can still be many
standard deviations. Times a deviation, it is nothing.
"""

import dataclasses

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian.jacobian_factor import JacobianFactor, Moments
from ffgc.inference.messages.contradiction import PointMass
from ffgc.inference.messages.floats import FloatMessage, Gaussian, Normal
from ffgc.ir.factors import Factor, Unrolled, as_matrix
from ffgc.tolerances import FAR_FROM_ZERO


def is_far_from_zero(beliefs: list[Moments]) -> bool:
    means = np.concatenate([np.zeros(1), *(np.ravel(mean) for mean, _ in beliefs)])
    variances = np.concatenate(
        [np.zeros(1), *(np.atleast_2d(variance).diagonal() for _, variance in beliefs)]
    )
    finest = np.sqrt(variances.min(initial=np.inf, where=variances > 0))
    return bool(np.nanmax(np.abs(means)) > FAR_FROM_ZERO * finest)


def centre(model: Unrolled, beliefs: list[Moments]) -> tuple[Unrolled, list[Array]]:
    """The model of the deviations from a point, and that point. There is a belief for each variable."""
    point = [np.nan_to_num(np.ravel(mean)) for mean, _ in beliefs]
    groups, changed = [factor.variables() for factor in model.factors if factor.equal], True
    while changed:  # An `equal` has no offset, so its variables must move alike.
        changed = False
        for group in groups:
            least = np.minimum.reduce([point[variable] for variable in group])
            for variable in group:
                changed |= not np.array_equal(point[variable], least)
                point[variable] = least

    def centred(factor: Factor) -> Factor:
        if factor.equal or factor.boundary:
            return factor
        offset = np.zeros(factor.size) + (0 if factor.offset is None else factor.offset)
        offset += sum(as_matrix(gain, factor.size) @ point[variable] for variable, gain in factor.terms)
        if factor.target >= 0:
            offset -= point[factor.target][factor.component or 0 :][: factor.size]
        return dataclasses.replace(factor, offset=offset if factor.size > 1 else offset.item())

    return dataclasses.replace(model, factors=list(map(centred, model.factors))), point


def moved(belief: Moments, shift: Array) -> Moments:
    mean, variance = belief
    if isinstance(mean, float) and isinstance(variance, float):
        return mean + shift.item(), variance
    return np.asarray(mean + shift), np.asarray(variance)


def shifted(message: FloatMessage, shift: Array) -> FloatMessage:
    """The message on x + shift, from that on x."""
    if not isinstance(message, JacobianFactor):
        return message and _plus(message, shift.item(), abs(shift.item()))
    moves, sizes = message.rows @ shift, np.abs(message.rows) @ np.abs(shift)
    return dataclasses.replace(message, rhs=list(map(_plus, message.rhs, moves.tolist(), sizes.tolist())))


def _plus(side: Gaussian, move: float, size: float) -> Gaussian:
    if isinstance(side, PointMass):
        return dataclasses.replace(side, mean=side.mean + move, size=side.size + size)
    return Normal(side.mean + move, side.variance)
