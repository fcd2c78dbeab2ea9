"""Carrying the estimate of the spiking error from row to row.

Each carried side has an error in its mean and one in its variance. Their joint covariance is kept as a square
root, with a column for each independent cause. A row moves those columns through its circuits, to first
order, and adds one for each decoder. The first few columns are for causes that recur in every row.
"""

import itertools
import math

import numpy as np

from ffgc.arrays import Array
from ffgc.spiking.lowering.program import Circuit, Program

RECURRING = 2 * len(Circuit)
_SPARE = 24  # Columns that may gather before they are merged.
_SUM = [[1.0, 0.0, 1.0, 0.0], [0.0, 1.0, 0.0, 1.0]]
_RELAY = [[1.0, 0.0, 1.0, 0.0], [0.0, 1.0, 0.0, 0.0]]


def no_errors() -> Array:
    return np.zeros((0, RECURRING))


class ErrorMap:
    """A program's relabellings as matrices, in which row 2r stands for a mean and 2r + 1 for its variance.

    `leaves` gives each register's gain on the carried sides. The last readout lists the sides to hand on.
    """

    def __init__(self, program: Program, leaves: Array) -> None:
        registers, bounds = len(program.means), program.bounds.tolist()
        taps = list(zip(program.sources.tolist(), program.gains.tolist(), strict=True))
        axes = [axis for readout in program.readouts for axis in readout.axes]
        signals = [*(taps[a:b] for a, b in itertools.pairwise(bounds)), *(a.items() for a in axes)]
        gains = np.zeros((len(signals), registers))
        for row, signal in enumerate(signals):
            for register, gain in signal:
                gains[row, register] = gain
        self._kinds, self._sizes = program.kinds.tolist(), [len(r.inverse) for r in program.readouts]
        inverse, row, column = np.zeros((sum(self._sizes), len(axes))), 0, 0
        for readout in program.readouts:
            height, width = readout.inverse.shape
            inverse[row : row + height, column : column + width] = readout.inverse
            row, column = row + height, column + width
        moments, inputs = _on_moments(gains), 4 * len(program)
        self._inputs, self._answers = moments[:inputs], _on_moments(inverse).dot(moments[inputs:])
        self._leaves, self._program = _on_moments(leaves), program

    def carry(
        self, carried: Array, means: Array, variances: Array, noise: Array, recurring: Array | None
    ) -> tuple[list[Array], Array]:
        """The standard errors of each answer, as in a batch, and the columns to hand on.

        `noise` holds each decoder's two standard errors, and `recurring` any that are alike in every row.
        """
        count, causes = len(self._kinds), carried.shape[1]
        decoded = np.empty(2 * len(means))
        decoded[::2], decoded[1::2] = means, variances
        errors = np.zeros((len(decoded), causes + 2 * count))
        errors[:, :causes] = self._leaves.dot(carried)
        if count:
            own, entering = slice(2, 2 * count + 2), self._inputs.dot(decoded).tolist()
            slopes = np.array(
                [_slopes(kind, *entering[4 * c : 4 * c + 4]) for c, kind in enumerate(self._kinds)]
            )
            slopes[self._program.likelihoods] = 0  # Such a message hardly depends on the one that reaches it.
            effects = (slopes @ self._inputs.reshape(count, 4, -1)).reshape(2 * count, -1)
            fresh = effects.dot(errors)
            for c, (variance, sizes) in enumerate(zip(variances.tolist()[1:], noise.tolist(), strict=False)):
                for moment, unit in enumerate((math.sqrt(variance), variance)):
                    fresh[2 * c + moment, causes + 2 * c + moment] = unit * sizes[moment]
                    if recurring is not None:
                        fresh[2 * c + moment, 2 * self._kinds[c] + moment] += unit * recurring[c, moment]
            if len(sites := self._program.likelihoods):
                levers = self._program.levers(means, variances) / np.sqrt(variances[sites + 1])
                fresh[2 * sites] += levers[:, None] * fresh[2 * sites + 1]
            errors[own] = _forward(effects[:, own], fresh)
        errors, end = self._answers.dot(errors), 2 * sum(self._sizes[:-1])
        answered = self._answers[1:end:2].dot(decoded).tolist()
        norms = [math.hypot(*row) for row in errors[:end].tolist()]
        relative = [
            [on_mean / math.sqrt(variance), on_variance / variance] if variance > 0 else [0.0, 0.0]
            for on_mean, on_variance, variance in zip(norms[::2], norms[1::2], answered, strict=True)
        ]
        ends = list(itertools.accumulate(self._sizes[:-1], initial=0))
        return [np.array(relative[a:b]) for a, b in itertools.pairwise(ends)], _merged(errors[end:])


def _on_moments(gains: Array) -> Array:
    matrix = np.zeros((2 * gains.shape[0], 2 * gains.shape[1]))
    matrix[::2, ::2], matrix[1::2, 1::2] = gains, gains * gains
    return matrix


def _slopes(kind: int, first: float, spread: float, second: float, other: float) -> list[list[float]]:
    """Of a circuit's mean and variance, by the mean and variance of its first input and of its second."""
    if kind != Circuit.EQUALITY:
        return _SUM if kind == Circuit.ADDITION else _RELAY
    weight, pull = other / (spread + other), (second - first) / (spread + other)
    rest = spread / (spread + other)
    return [[weight, pull * weight, rest, -pull * rest], [0.0, weight * weight, 0.0, rest * rest]]


def _forward(effects: Array, errors: Array) -> Array:
    """Add to each circuit's errors those that it inherits. It reads only circuits before it."""
    for row in range(2, len(errors), 2):
        errors[row : row + 2] += effects[row : row + 2, :row].dot(errors[:row])
    return errors


def _merged(errors: Array) -> Array:
    """The same covariance with fewer columns, if there are many."""
    if errors.shape[1] <= RECURRING + len(errors) + _SPARE:
        return errors
    if not len(errors):
        return no_errors()
    return np.concatenate([errors[:, :RECURRING], np.linalg.qr(errors[:, RECURRING:].T).R.T], axis=1)
