"""Carrying the estimate of the spiking error from row to row.

Each carried side has an error in its mean and one in its variance. Their joint covariance is kept as a square
root, with a column for each independent cause. A row moves those columns through its circuits, to first
order, and adds one for each decoder. The first few columns are for causes that recur in every row.
"""

import itertools

import numpy as np

from ffgc.language.factors import Array
from ffgc.spiking.lowering.error_estimate import _effects
from ffgc.spiking.lowering.program import Circuit, Readout
from ffgc.spiking.lowering.rows import LoweredRow

RECURRING = 2 * len(Circuit)
_SPARE = 24  # Columns that may gather before they are merged.


def no_errors() -> Array:
    return np.zeros((0, 2, RECURRING))


def carry_errors(
    row: LoweredRow, carried: Array, means: Array, variances: Array, noise: Array, recurring: Array | None
) -> tuple[list[Array], Array]:
    """The standard errors of each answer, as in a batch, and the columns to hand on.

    `noise` holds each decoder's two standard errors, and `recurring` any that it makes in every row alike.
    """
    program, (sides, _, causes) = row.program, carried.shape
    count, leaves = len(program), row.leaves[:, :sides]
    circuits = np.arange(count)
    errors = np.zeros((len(variances), 2, causes + 2 * count))  # In standard deviations, and relatively.
    units = np.stack([np.sqrt(variances), variances], axis=1)[:, :, None]
    errors[:, 0, :causes], errors[:, 1, :causes] = leaves @ carried[:, 0], leaves**2 @ carried[:, 1]
    errors /= np.where(units > 0, units, np.inf)
    for moment in (0, 1):
        errors[circuits + 1, moment, causes + 2 * circuits + moment] = noise[:, moment]
        if recurring is not None:
            errors[circuits + 1, moment, 2 * program.kinds + moment] = recurring[:, moment]
    if count:
        effects, firsts = _effects(program, means, variances), program.bounds[::2]
        for start, stop in itertools.pairwise(program.levels):
            taps = slice(firsts[start], firsts[stop])
            moved = effects[taps] @ errors[program.sources[taps]]
            errors[start + 1 : stop + 1] += np.add.reduceat(moved, firsts[start:stop] - taps.start)
    errors *= units
    found = []
    for readout in program.readouts:
        gains = _gains(readout, len(variances))
        on_mean, on_variance = readout.inverse @ gains, readout.inverse**2 @ gains**2
        found.append(
            (np.stack([on_mean @ errors[:, 0], on_variance @ errors[:, 1]], 1), on_variance @ variances)
        )
    return [_relative(*pair) for pair in found[:-1]], _merged(found[-1][0])


def _gains(readout: Readout, registers: int) -> Array:
    gains = np.zeros((len(readout.axes), registers))
    for row, axis in enumerate(readout.axes):
        gains[row, list(axis)] = list(axis.values())
    return gains


def _relative(errors: Array, variances: Array) -> Array:
    variances = np.maximum(variances, 1e-300)
    scaled = errors / np.stack([np.sqrt(variances), variances], axis=1)[:, :, None]
    found: Array = np.sqrt((scaled * scaled).sum(axis=2))
    return found


def _merged(errors: Array) -> Array:
    """The same covariance with fewer columns, if there are many."""
    sides, _, causes = errors.shape
    if causes <= RECURRING + 2 * sides + _SPARE:
        return errors
    if not sides:
        return no_errors()
    root = np.linalg.qr(errors[:, :, RECURRING:].reshape(2 * sides, -1).T).R
    return np.concatenate([errors[:, :, :RECURRING], root.T.reshape(sides, 2, -1)], axis=2)
