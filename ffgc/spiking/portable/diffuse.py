"""Flat and very wide starts, by the exact initial Kalman filter of Koopman (1997).

No register could hold such a start's variance beside the answers'. So the error of the belief is split in
two: an ordinary part, whose covariance P the neurons hold, and wide directions B·δ, which only the compiler
knows. A reading h that sees a wide direction b *pins* it, with a gain k that follows from the model:

    mean += k · innovation        P += -k·hP - (k·hP)ᵀ + k·kᵀ·s + b′·b′ᵀ

Here s is the reading's ordinary variance, and b′ is what is left of b, which is 0 for a flat one. This is
Joseph's form. It is linear in P and s, so synapses compute it. It needs that reading to be there.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.gaussian import matrices
from ffgc.gaussian.lu import multiply
from ffgc.spiking.portable.description import (
    Filter,
    Need,
    Observation,
    Report,
    Sum,
    quantities_of,
    typical_rows,
)
from ffgc.spiking.portable.stretch import Stretch

_WIDE = 16  # A prior is wide if it gives some early reading this many times its other variance.

Place = tuple[int, int]  # A row, and an event.


class Pin(NamedTuple):
    """Each is a vector over the sources."""

    gain: Array
    rest: Array  # b′.
    shift: Array  # What the start's own mean still adds to the mean.


class Unpinned(NamedTuple):
    """What the wide directions add to a report."""

    means: Array
    root: Array  # Of the covariance.
    flat: list[int]  # The components that are unconstrained.


@dataclass
class Opening:
    """What the first rows do about the wide directions."""

    pins: dict[Place, Pin] = field(default_factory=dict)
    reports: dict[Place, Unpinned] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        """How many must have their readings."""
        return max((row + 1 for row, _ in self.pins), default=0)

    @property
    def wide_rows(self) -> int:
        """How many may report a wide direction."""
        return max((row + 1 for row, _ in self.reports), default=0)


def with_diffuse_start(first: Stretch, describe: Callable[[Stretch], Filter], sample: Array) -> Filter:
    """The filter with its flat and wide priors as wide directions. `first` is the stretch that has them."""
    roots = first.prior_roots()
    probe = describe(first.widened(roots, np.ones(roots.shape[1], bool)))
    rows, size = typical_rows(probe, sample, horizon(probe)), len(probe.handed_on)
    strength = np.zeros(roots.shape[1])
    for (row, _), _, variance, effects in _unconditioned(probe, rows):
        if row <= probe.opening_rows + size:
            strength = np.maximum(strength, effects[: len(strength)] ** 2 - _WIDE * variance)
    first = first.widened(roots, strength > 0)
    described = describe(first)
    # The neurons' means start where the readings are, however far from there the prior's mean is.
    pins = plan_opening(described, rows).pins
    seen = [(mean, effects) for place, mean, _, effects in _unconditioned(described, rows) if place in pins]
    if not seen:
        return described
    means, effects = map(np.array, zip(*seen, strict=True))
    units = np.where(effects.any(axis=0), np.abs(effects).max(axis=0), 1)
    lengths = np.linalg.norm(effects / units, axis=1)
    centre = np.linalg.lstsq(effects / units / lengths[:, None], -means / lengths, rcond=None)[0] / units
    described, needs = describe(first.centred(centre)), list[Need]()
    for row, number in pins:
        event = described.events[number]
        assert isinstance(event, Observation)
        cells = [*event.cells, *(need.cell for need in described.needs if need.event == number)]
        needs += [Need(cell, None, None if described.restarts else row) for cell in cells]
    return replace(described, first_readings=list(dict.fromkeys(needs)))


def plan_opening(described: Filter, rows: Array) -> Opening:
    """The gains are exact for the variances and the gaps of `rows`, which no reading's value changes."""
    opening, size = Opening(), len(described.handed_on)
    wide, flat, means = described.wide[:, :0], described.flat[:, :0], np.zeros(0)
    covariance, handed = np.zeros((len(wide),) * 2), _handed(described)
    count = horizon(described)
    for row in range(count if described.is_diffuse else 0):
        if row == described.first_row:
            wide, flat, means = described.wide, described.flat, described.wide_means
        covariance = covariance + _noise(described, rows, row)
        for number, event in enumerate(described.events):
            if row < described.first_row or row in event.skipped:
                continue
            if isinstance(event, Report):
                gains = np.array([quantity.gains for quantity in event.quantities])
                root, unknown = multiply(gains, wide), multiply(gains, flat).any(axis=1)
                if root.any() or unknown.any():
                    opening.reports[row, number] = Unpinned(
                        root @ means, root, np.flatnonzero(unknown).tolist()
                    )
                continue
            gains = event.quantity.gains[None]
            link, on_wide, on_flat = covariance @ gains[0], multiply(gains, wide), multiply(gains, flat)
            variance, rest, mean = float(gains[0] @ link), 0 * link, 0.0
            if on_flat.any():
                lead, flat, _ = _turned(flat, on_flat)
                gain = lead / (gains[0] @ lead)
                wide = multiply(np.column_stack([wide, gain]), np.vstack([np.eye(wide.shape[1]), -on_wide]))
            elif on_wide.any():
                lead, wide, turn = _turned(wide, on_wide)
                effect, (mean, *others) = gains[0] @ lead, turn @ means
                total, means = variance + effect**2, np.array(others)
                gain, rest = (link + lead * effect) / total, (lead * variance - link * effect) / total
            elif variance > 0 and not _in_gap(event, rows, row):
                gain = link / variance
            else:
                continue
            if on_flat.any() or on_wide.any():
                opening.pins[row, number] = Pin(gain, rest, rest * mean)
            change = np.outer(gain, gain * variance / 2 - link)
            covariance = covariance + change + change.T + np.outer(rest, rest)
        covariance, wide, flat = (
            handed @ covariance @ handed.T,
            multiply(handed, wide),
            multiply(handed, flat),
        )
        if row >= described.first_row and not wide.any() and not flat.any():
            return opening
    for row, number in (place for place in opening.reports if size and place[0] >= count - size - 1):
        quantity = quantities_of([described.events[number]])[0]
        why = f"the readings never pin down the start of {quantity.name}, which is still open in row {row}"
        hint = "give the part that no reading reveals a narrow prior, or use --preset tuned"
        raise FFGError(f"{why}, so the portable preset cannot hold it", quantity.span, hint)
    return opening


def horizon(described: Filter) -> int:
    """A direction that no reading has seen for as many rows as the state has numbers is never seen."""
    return 1 if described.restarts else described.opening_rows + 2 * len(described.handed_on) + 2


def _turned(directions: Array, effects: Array) -> tuple[Array, Array, Array]:
    """The one direction that a reading sees, the others, and the rotation that gave them."""
    turn = matrices.rotate(effects.T, 1).mixing
    turned = multiply(directions, turn.T)
    return turned[:, 0], turned[:, 1:], turn


def _unconditioned(described: Filter, rows: Array) -> Iterator[tuple[Place, float, float, Array]]:
    """For each reading, with none observed: its innovation, its ordinary variance, and the wide effects."""
    handed, directions = _handed(described), np.hstack([described.wide, described.flat])
    means, covariance = np.zeros(len(handed)), np.zeros_like(handed)
    for row in range(len(rows)):
        covariance = covariance + _noise(described, rows, row)
        for number, event in enumerate(described.events if row >= described.first_row else ()):
            if isinstance(event, Observation) and row not in event.skipped:
                gains = event.quantity.gains
                mean = float(gains @ means) + _value(event.quantity.offset, rows, row, means)
                yield (
                    (row, number),
                    mean,
                    float(gains @ covariance @ gains),
                    multiply(gains[None], directions)[0],
                )
        offsets = [_value(quantity.offset, rows, row, means) for quantity in described.handed_on]
        means, covariance = handed @ means, handed @ covariance @ handed.T
        means[: len(offsets)] += offsets
        directions = multiply(handed, directions) if row >= described.first_row else directions


def _handed(described: Filter) -> Array:
    """From the sources of one row to those of the next."""
    matrix = np.zeros((len(described.wide),) * 2)
    for row, quantity in zip(matrix, described.handed_on, strict=False):
        row[:] = quantity.gains
    return matrix


def _noise(described: Filter, rows: Array, row: int) -> Array:
    matrix = np.zeros((len(described.wide),) * 2)
    for pair, entry in described.noise.items():
        matrix[pair] = _value(entry, rows, row, np.zeros(0))
    return matrix


def _value(total: Sum, rows: Array, row: int, state: Array) -> float:
    """A missing cell counts as 0. Only a reading in a gap can have one."""
    found = 0.0
    for (cell, only, certain), weight in total.items():
        if only in (None, row):
            value = 1.0 if certain is None else state[certain]
            found += weight * (np.nan_to_num(_cell(rows, row, *cell[:2])) ** cell.power if cell else value)
    return found


def _in_gap(event: Observation, rows: Array, row: int) -> bool:
    return any(np.isnan(_cell(rows, row, *cell[:2])) for cell in event.cells)


def _cell(rows: Array, row: int, column: int, lag: int) -> float:
    return float(rows[min(max(row - lag, 0), len(rows) - 1), column])
