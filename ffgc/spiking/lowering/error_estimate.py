"""Estimating an answer's error from the run itself.

Each decoder stores how uncertain its own fit is. Those errors are carried to the beliefs to first
order, through the decoded messages, in a few dozen random sign patterns at once: that keeps the
correlation between paths that share a circuit. The exact answers play no part.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array, Ints
from ffgc.spiking.lowering.program import Circuit, Program, Readout, flatten

_PATTERNS = 64
_AT_ONCE = 4096  # Entries of covariances that are worked on together.


def estimate_errors(
    program: Program, means: Array, variances: Array, noise: Array, causes: Ints, bias: float = 0.0
) -> list[Array]:
    """For each belief, a row for each component: the standard error of its mean, in standard deviations,
    and the relative one of its variance.

    `noise` holds the same two for each circuit alone. Circuits with one entry in `causes` err alike,
    and `bias` is a relative error in the variance that all circuits share.
    """
    count = len(program)
    signs = sign_patterns(int(causes.max(initial=0)) + 1)
    errors = np.zeros((count + 2, 2, _PATTERNS), dtype=np.float32)  # The last row stands for every leaf.
    errors[1:-1] = (2 * signs[causes] - 1) * noise.astype(np.float32)[:, :, None]
    errors[1:-1, 1] += (bias * (program.kinds != Circuit.RELAY))[:, None] * np.resize([1, -1], _PATTERNS)
    if count:
        effects, sources = tap_effects(program, means, variances), np.minimum(program.sources, count + 1)
        if len(own := program.likelihoods):  # Such a message hardly depends on the one that reaches it.
            effects[np.isin(program.tap_inputs // 2, own)] = 0
            errors[own + 1, 0] += program.levers(means, variances)[:, None] * errors[own + 1, 1]
        firsts = program.bounds[::2]
        for start, stop in itertools.pairwise(program.levels):
            taps = slice(firsts[start], firsts[stop])
            carried = effects[taps] @ errors[sources[taps]]
            errors[start + 1 : stop + 1] += np.add.reduceat(carried, firsts[start:stop] - taps.start)
    by_shape: dict[tuple[int, ...], list[int]] = {}
    for number, readout in enumerate(program.readouts):
        by_shape.setdefault(readout.inverse.shape, []).append(number)
    found: dict[int, Array] = {}
    for (size, _), numbers in by_shape.items():
        step = max(1, _AT_ONCE // size**2)
        for some in (numbers[start : start + step] for start in range(0, len(numbers), step)):
            readouts = [program.readouts[number] for number in some]
            found.update(zip(some, _of_beliefs(readouts, variances, errors), strict=True))
    return [found[number] for number in range(len(found))]


def sign_patterns(causes: int) -> NDArray[np.int8]:
    """Zeros and ones for the mean and the variance of each cause. They are the same in every run."""
    return np.random.default_rng(0).integers(0, 2, (causes, 2, _PATTERNS), dtype=np.int8)


def tap_effects(program: Program, means: Array, variances: Array) -> Array:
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


def _of_beliefs(readouts: list[Readout], variances: Array, errors: NDArray[np.float32]) -> Array:
    """For beliefs of one shape."""
    inverse = np.array([readout.inverse for readout in readouts])
    count, _, width = inverse.shape
    bounds, sources, gains = flatten([axis or {0: 0.0} for readout in readouts for axis in readout.axes])
    spreads = gains * np.sqrt(variances[sources])
    carried = errors[np.minimum(sources, len(errors) - 1)] * np.array([spreads, spreads**2]).T[:, :, None]
    axes = np.add.reduceat(carried, bounds[:-1]).reshape(count, width, 2, _PATTERNS)
    squares = inverse**2
    variance = np.maximum(squares @ np.add.reduceat(spreads**2, bounds[:-1]).reshape(count, width, 1), 1e-300)
    relative = np.stack(
        [inverse @ axes[:, :, 0] / np.sqrt(variance), squares @ axes[:, :, 1] / variance], axis=2
    )
    return np.asarray(np.sqrt(np.mean(relative**2, axis=3)))
