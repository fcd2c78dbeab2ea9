"""The host's last relabelling: from decoded registers to beliefs about the user's variables."""

from collections import defaultdict

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.spiking.lowering.program import Readout, flatten


def read_beliefs(readouts: list[Readout], means: Array, variances: Array) -> list[Moments]:
    """Vectors of one size are worked out together, since a long series has thousands."""
    by_shape: dict[tuple[int, ...], list[int]] = defaultdict(list)
    beliefs: dict[int, Moments] = {}
    for number, readout in enumerate(readouts):
        if readout.inverse.shape == (1, 1) and readout.fixed.item():
            beliefs[number] = _scalar(readout, means, variances)
        else:
            by_shape[readout.inverse.shape].append(number)
    for numbers in by_shape.values():
        with np.errstate(all="ignore"):
            alike = _alike([readouts[k] for k in numbers], means, variances)
        beliefs.update(zip(numbers, alike, strict=True))
    return [beliefs[number] for number in range(len(readouts))]


def _scalar(readout: Readout, means: Array, variances: Array) -> Moments:
    """In plain floats, because setting up arrays would be much of the time for a stream's row."""
    mean, variance, scale = 0.0, 0.0, readout.inverse.item()
    for register, gain in readout.axes[0].items():
        mean += gain * means.item(register)
        variance += gain * (gain * variances.item(register))
    return float(scale * mean), float(scale * variance * scale)


def _alike(readouts: list[Readout], means: Array, variances: Array) -> list[Moments]:
    """mean = inverse · m and covariance = inverse · diag(v) · inverseᵀ, for independent axes N(m, v)."""
    axes = [axis for readout in readouts for axis in readout.axes]
    bounds, sources, gains = flatten(axes)
    owners = np.repeat(np.arange(len(axes)), bounds[1:] - bounds[:-1])
    inverse = np.array([readout.inverse for readout in readouts])
    count, size, width = inverse.shape
    axis_means = np.bincount(owners, gains * means[sources], len(axes)).reshape(count, width, 1)
    axis_variances = np.bincount(owners, gains * (gains * variances[sources]), len(axes))
    mask = np.where([readout.fixed for readout in readouts], 1.0, np.nan)
    mean = (inverse @ axis_means)[:, :, 0] * mask
    covariance = (inverse * axis_variances.reshape(count, 1, width)) @ inverse.mT
    covariance = (covariance + covariance.mT) / 2 * mask[:, :, None] * mask[:, None, :]
    if size == 1:
        return list(zip(mean.ravel().tolist(), covariance.ravel().tolist(), strict=True))
    return list(zip(mean, covariance, strict=True))
