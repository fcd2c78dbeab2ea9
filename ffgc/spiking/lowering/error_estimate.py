"""Estimating an answer's error from the run itself.

Each decoder stores how uncertain its own fit is. Those errors are carried to the beliefs to first
order, through the decoded messages, in a few dozen random sign patterns at once: that keeps the
correlation between paths that share a circuit. The exact answers play no part.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from ffgc.language.factors import Array
from ffgc.spiking.lowering.program import Circuit, Ints, Program, Readout

_PATTERNS = 64


def estimate_errors(
    program: Program, means: Array, variances: Array, noise: Array, causes: Ints, bias: float = 0.0
) -> list[Array]:
    """For each belief, a row for each component: the standard error of its mean, in standard deviations,
    and the relative one of its variance.

    `noise` holds the same two for each circuit alone. Circuits with one entry in `causes` err alike,
    and `bias` is a relative error in the variance that all circuits share.
    """
    count = len(program)
    signs = np.random.default_rng(0).integers(
        0, 2, (int(causes.max(initial=0)) + 1, 2, _PATTERNS), dtype=np.int8
    )
    errors = np.zeros((count + 2, 2, _PATTERNS), dtype=np.float32)  # The last row stands for every leaf.
    errors[1:-1] = (2 * signs[causes] - 1) * noise.astype(np.float32)[:, :, None]
    errors[1:-1, 1] += (bias * (program.kinds != Circuit.RELAY))[:, None] * np.resize([1, -1], _PATTERNS)
    if count:
        effects, sources = _effects(program, means, variances), np.minimum(program.sources, count + 1)
        firsts = program.bounds[::2]
        for start, stop in itertools.pairwise(program.levels):
            taps = slice(firsts[start], firsts[stop])
            carried = effects[taps] @ errors[sources[taps]]
            errors[start + 1 : stop + 1] += np.add.reduceat(carried, firsts[start:stop] - taps.start)
    return [_of_belief(readout, variances, errors) for readout in program.readouts]


def _effects(program: Program, means: Array, variances: Array) -> Array:
    """For each tap, the 2×2 derivative of its circuit's errors by its source's."""
    circuit, side = np.divmod(program.tap_inputs, 2)
    mean, variance = (column[circuit] for column in program.inputs(means, variances))
    taps, kind = np.arange(len(side)), program.kinds[circuit]
    own, other = variance[taps, side], variance[taps, 1 - side]
    spread, deviation = program.gains * np.sqrt(variances[program.sources]), np.sqrt(variances[circuit + 1])
    share = spread * spread / np.where(own > 0, own, 1)
    equality, weight = kind == Circuit.EQUALITY, other / (own + other)
    pull = equality * weight * (1 - weight) * (mean[taps, 1 - side] - mean[taps, side])
    effects = np.zeros((len(side), 2, 2))
    effects[:, 0, 0] = np.where(equality, weight, 1) * spread / deviation
    effects[:, 0, 1] = pull * share / deviation
    effects[:, 1, 1] = np.select([equality, kind == Circuit.ADDITION], [weight, 1 - weight], 1 - side) * share
    return effects


def _of_belief(readout: Readout, variances: Array, errors: NDArray[np.float32]) -> Array:
    axes = np.zeros((len(readout.axes), 2, _PATTERNS))
    widths = np.zeros(len(readout.axes))
    for row, axis in enumerate(readout.axes):
        for register, gain in axis.items():
            spread = gain * np.sqrt(variances[register])
            axes[row] += errors[min(register, len(errors) - 1)] * [[spread], [spread * spread]]
            widths[row] += spread * spread
    squares = readout.inverse**2
    variance = np.maximum(squares @ widths, 1e-300)[:, None]
    relative = np.stack(
        [readout.inverse @ axes[:, 0] / np.sqrt(variance), squares @ axes[:, 1] / variance], axis=1
    )
    return np.asarray(np.sqrt(np.mean(relative**2, axis=2)))
