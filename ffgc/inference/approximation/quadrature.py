"""The moments of a Gaussian message times a likelihood, which is called the *tilted* density.

The trapezoid rule answers most lanes together, on a grid whose spacing grows away from its middle so that it
holds heavy tails. A lane with an edge, several peaks or very different scales gets an adaptive mesh instead.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array, Ints, Mask
from ffgc.gaussian.scalars import LOG_2PI
from ffgc.ir.likelihoods import LEAST_LOG

LogLikelihood = Callable[[Array, Ints | None], Array]  # Of a row of values for each of those lanes, or all.

_STEPS = np.linspace(-4.8, 4.8, 65)
_GRID, _WIDTHS = np.sinh(_STEPS), np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0])
_HALF_SQUARES = _GRID * _GRID / 2
_SIGNS, _ENDS = np.resize([1.0, -1.0], len(_GRID)), 1.0 * (np.abs(_STEPS) > 4.6)
# The mass and two moments; how the even points differ from the odd ones; and the second moment at the ends.
_SUMS = _WIDTHS[:, None] * np.column_stack(
    [_GRID**0, _GRID, _GRID**2, _SIGNS, _SIGNS * _GRID, _SIGNS * _GRID**2, _ENDS * _GRID**2]
)
_RESOLVED = 3e-4  # The error of half the points. That of all is about its square.
_NEW_GRIDS = 6
_LADDER = 2.0 ** np.arange(-4, 62, 0.5)
_ROUNDS, _MOST_NODES, _PARTS = 60, 4000, np.arange(1, 4) / 4
_NEGLIGIBLE = 30.0  # Below the highest log density.
_FAR = 1e12  # In widths. A density with much of its second moment further out has no variance.
_VALLEY, _LESSER_PEAK = math.log(2), 0.05  # Two peaks have a dip this deep, and the lesser has this share.


class Tilted(NamedTuple):
    """A mean of NaN says that the likelihood is 0 everywhere, and an infinite variance that there is none."""

    mean: Array  # In standard deviations from the message's mean,
    variance: Array  # and likewise.
    log_mass: Array  # The integral of the product.
    two_peaks: Mask


def tilt(
    log_likelihood: LogLikelihood,
    mean: Array,
    sd: Array,
    proper: Array,
    guess: Callable[[int], tuple[float, float]],
) -> Tilted:
    """Where `proper` is 0 the message is flat, with density 1, and its mean and sd only guide the search.

    `guess` gives the centre and the width of a lane's likelihood. Call it with NumPy's warnings off.
    """
    mean, sd, proper = mean[:, None], sd[:, None], proper[:, None]
    found, peaks, resolved, single = _on_a_grid(
        log_likelihood(mean + sd * _GRID, None) - proper * _HALF_SQUARES
    )
    hard = list[int]()
    lanes, centre, width = np.arange(len(mean)), np.zeros(len(mean)), np.ones(len(mean))
    for turn in range(_NEW_GRIDS + 1):
        if resolved.all():
            break
        # One peak gets a new grid on itself. Of several, that would lose the others.
        again = ~resolved & single & (turn < _NEW_GRIDS)
        hard += lanes[~resolved & ~again].tolist()
        if not len(lanes := lanes[again]):
            break
        least = _WIDTHS[len(_GRID) // 2] * np.hypot(width[again], found[0, lanes] - centre[again]) / 4
        centre, width = found[0, lanes], np.fmax(np.sqrt(found[1, lanes]), least)
        x = centre[:, None] + width[:, None] * _GRID
        logs = log_likelihood(mean[lanes] + sd[lanes] * x, lanes) - proper[lanes] * x * x / 2
        own, peaks[lanes], resolved, single = _on_a_grid(logs)
        found[:, lanes] = centre + width * own[0], width * width * own[1], own[2] + np.log(width)
    mean, sd, proper = mean[:, 0], sd[:, 0], proper[:, 0]
    for lane in hard:
        of_lane = functools.partial(_of_one, log_likelihood, np.array([lane]))
        *found[:, lane], peaks[lane] = _on_a_mesh(of_lane, mean[lane], sd[lane], proper[lane], *guess(lane))
    found[2] += np.where(proper > 0, -0.5 * LOG_2PI, np.log(sd))
    return Tilted(found[0], found[1], found[2], peaks)


def _on_a_grid(logs: Array) -> tuple[Array, Mask, Mask, Mask]:
    """The mean, variance and log mass; and which lanes have two peaks, are resolved, and have one top."""
    logs = np.fmax(logs, LEAST_LOG)
    top = logs.max(axis=1)
    sums = np.exp(logs - top[:, None]).dot(_SUMS).T
    found = sums[1:4] / sums[0]
    found[1] -= found[0] * found[0]
    found[2] = top + np.log(sums[0])
    resolved = (np.abs(sums[3:]).sum(axis=0) < _RESOLVED * sums[0] * np.minimum(found[1], 1)) & (top > -1e200)
    rises = logs[:, 1:] - logs[:, :-1]
    single = ~(np.logical_or.accumulate(rises < 0, axis=1) & (rises > 0)).any(axis=1)
    peaks = ~single
    if peaks.any():
        several = logs[peaks]
        resolved[peaks] &= _is_smooth(several)
        peaks[peaks.copy()] = _has_two_peaks(several, _WIDTHS)
    return found, peaks, resolved, single


def _of_one(log_likelihood: LogLikelihood, lanes: Ints, values: Array) -> Array:
    return log_likelihood(values[None], lanes).ravel()


def _tops(logs: Array) -> tuple[Mask, Array]:
    """Which inner points are above both neighbours and could matter, and how steeply each falls away."""
    middle, lower = logs[..., 1:-1], np.minimum(logs[..., :-2], logs[..., 2:])
    is_top = (middle > lower) & (middle >= np.maximum(logs[..., :-2], logs[..., 2:]))
    fall = middle - lower
    return is_top & (middle + 4 * fall > logs.max(axis=-1, keepdims=True) - _NEGLIGIBLE), fall


def _is_smooth(logs: Array) -> Mask:
    """Whether no peak could hide between two points."""
    tops, fall = _tops(logs)
    return np.asarray(
        ~(tops & (fall > 2) & (logs[:, 1:-1] + fall > logs.max(axis=1, keepdims=True) - 20)).any(axis=1)
    )


def _has_two_peaks(logs: Array, widths: Array) -> Mask:
    left, right = np.maximum.accumulate(logs, axis=1), np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1]
    shares = np.cumsum(np.exp(logs - left[:, -1:]) * widths, axis=1)
    shares /= shares[:, -1:]
    parted = (np.minimum(left, right) - logs > _VALLEY) & (np.minimum(shares, 1 - shares) > _LESSER_PEAK)
    return np.asarray(parted.any(axis=1))


def _on_a_mesh(
    log_likelihood: Callable[[Array], Array],
    mean: float,
    sd: float,
    proper: float,
    centre: float,
    width: float,
) -> tuple[float, float, float, bool]:
    """Split each cell that holds a steep part or borders a sharp peak. Then use Gauss-Legendre on all."""

    def log_density(values: Array) -> Array:
        return np.fmax(log_likelihood(values) - 0.5 * proper * ((values - mean) / sd) ** 2, LEAST_LOG)

    ladder = np.concatenate([-_LADDER, [0], _LADDER])
    nodes = np.unique(
        np.concatenate([mean + sd * np.linspace(-8, 8, 33), mean + sd * ladder, centre + width * ladder])
    )
    logs = log_density(nodes)
    if len(nodes) < 2 or not logs.max() > LEAST_LOG / 1e10:
        return math.nan, math.nan, -math.inf, False
    for _ in range(_ROUNDS):
        cells = np.diff(nodes)
        masses = cells * np.exp(np.maximum(logs[1:], logs[:-1]) - logs.max())
        split = (np.abs(np.diff(logs)) > 3) & (masses > 1e-9 * masses.sum())
        tops, fall = _tops(logs)
        tops &= fall > 0.3
        split[:-1] |= tops
        split[1:] |= tops
        split &= cells > 1e-14 * np.abs(nodes[1:])
        if not split.any() or len(nodes) > _MOST_NODES:
            break
        new = (nodes[:-1][split, None] + cells[split, None] * _PARTS).ravel()
        order = np.argsort(nodes := np.append(nodes, new))
        nodes, logs = nodes[order], np.append(logs, log_density(new))[order]
    origin, used = nodes[logs.argmax()], np.maximum(logs[1:], logs[:-1]) >= logs.max() - 8 * _NEGLIGIBLE
    places, weights = _legendre()
    cells = np.diff(nodes)[used, None]
    gaps, widths = ((nodes[:-1][used, None] - origin) + cells * places).ravel(), (cells * weights).ravel()
    logs = log_density(origin + gaps)
    shares = np.exp(logs - logs.max()) * widths
    mass = shares.sum()
    middle = shares.dot(gaps) / mass
    squares = shares * ((gaps - middle) / sd) ** 2 / mass
    if not proper and squares[np.abs(origin + gaps - centre) > _FAR * width].sum() > 1e-3 * squares.sum():
        return 0.0, math.inf, math.inf, False
    two_peaks = bool(_has_two_peaks(logs[None], widths)[0])
    return (origin - mean + middle) / sd, squares.sum(), logs.max() + math.log(mass / sd), two_peaks


@functools.cache
def _legendre() -> tuple[Array, Array]:
    """On the interval from 0 to 1."""
    places, weights = np.polynomial.legendre.leggauss(6)
    return (places + 1) / 2, weights / 2
