"""A filter as plain data: what every row observes, reports and hands on.

Everything in a row is linear in its *sources*: first the state that the row before handed on, then
the row's own noises. Offsets and the noises' covariances are weighted sums of the row's cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import Span
from ffgc.ir.combinations import LinearCombination, combine
from ffgc.ir.rows import Label

_INDEPENDENT = 1e-9  # What must be left of a unit vector, for it to add a direction.


class Column(NamedTuple):
    """One number of each row."""

    header: str  # Its name in a table.
    span: Span
    markers: tuple[float | str, ...] = ()  # Values that mean missing.


class Pool(NamedTuple):
    """Columns that are not in the data: readings = weights @ cells. All are there, or all are missing."""

    cells: list[int]
    readings: list[int]
    weights: Array
    deviations: Array  # Of each cell's noise.


class Cell(NamedTuple):
    column: int
    lag: int = 0  # That many rows ago. For a held cell, -1 is row 0, -2 is row 1, and so on.
    power: int = 1

    @property
    def held_row(self) -> int:
        return -1 - self.lag


class Term(NamedTuple):
    """A cell, or the number 1. With a `row`, it counts in that row alone."""

    cell: Cell | None = None
    row: int | None = None
    state: int | None = None  # In place of a cell: a component of the state that is known exactly.


Sum = LinearCombination[Term]
Covariance = dict[tuple[int, int], Sum]  # Between sources, in both orders. What is absent is 0.


@dataclass
class Quantity:
    """gains @ sources + offset"""

    gains: Array
    offset: Sum
    span: Span
    name: str


@dataclass
class Observation:
    """The quantity is found to be 0, unless one of `cells` is missing."""

    quantity: Quantity
    cells: list[Cell]
    skipped: tuple[int, ...] = ()  # The opening rows that do not have it.


@dataclass
class Report:
    """The belief in a scalar, or in the components of a vector."""

    quantities: list[Quantity]
    label: Label
    components: list[int | None]
    skipped: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return self.label.series


class Need(NamedTuple):
    """A cell that cannot be missing: ever, or when that event is observed, or in that row."""

    cell: Cell
    event: int | None = None
    row: int | None = None


@dataclass
class Filter:
    columns: list[Column]
    events: list[Observation | Report]
    handed_on: list[Quantity]  # The next row's state. In row 0 the state is 0, but for `noise`.
    noise: Covariance
    needs: list[Need]
    span: Span
    priors: list[tuple[float, Span]]  # The variance of each noise of the first row, and its statement.
    # The start also has wide @ δ and flat @ δ′, where δ is standard normal about `wide_means` and δ′ is flat.
    wide: Array
    wide_means: Array
    flat: Array
    first_row: int = 0  # Earlier rows observe nothing. The start enters in this one.
    first_answer: int = 0  # Earlier rows report nothing.
    opening_rows: int = 1  # Later rows are all alike.
    first_readings: Sequence[Need] = ()  # Those that pin a diffuse start.
    restarts: bool = False  # Whether every row is like the first, and has the start anew.
    held: Sequence[Cell] = ()  # Those of the first rows that the state keeps for all later ones.
    pools: Sequence[Pool] = ()
    unpooled: str = ""  # Why a long observation has no pool.

    @property
    def is_diffuse(self) -> bool:
        return bool(self.wide.any() or self.flat.any())

    def pool_of(self, reading: int) -> Pool | None:
        return next((pool for pool in self.pools if reading in pool.readings), None)

    @property
    def reports(self) -> list[Report]:
        return [event for event in self.events if isinstance(event, Report)]

    def variance_columns(self) -> dict[int, int]:
        """The columns that set variances, each with its power: 2 for a standard deviation."""
        cells = [term.cell for entry in self.noise.values() for term in entry if term.cell]
        return {cell.column: cell.power for cell in sorted(cells)}

    def lagged_variance_columns(self) -> set[int]:
        """Those that set variances by their rise from row to row, as times do."""
        return {
            term.cell.column
            for entry in self.noise.values()
            for term, weight in entry.items()
            if term.cell and term.cell.lag and term.row is None and weight < 0
        }


def filled(sample: Array) -> Array:
    """With each missing cell replaced by the nearest one above it, or else below it, or else 0."""
    rows = sample.copy()
    for cells in rows.T:
        there = np.flatnonzero(~np.isnan(cells))
        nearest = np.maximum(np.searchsorted(there, np.arange(len(cells)), "right") - 1, 0)
        cells[:] = cells[there[nearest]] if len(there) else 0
    return rows


def typical_rows(described: Filter, sample: Array, count: int) -> Array:
    """Complete rows, each with the sample's medians. Times rise by their median step."""
    complete = filled(sample)
    rows = np.tile(np.median(complete, axis=0), (count, 1))
    for column in described.lagged_variance_columns() if len(sample) > 1 else ():
        rows[:, column] += np.median(np.diff(complete[:, column])) * np.arange(count)
    return rows


def separate_certain(described: Filter) -> None:
    """Move the parts of the state that no noise ever reaches from the gains to the offsets."""
    state = described.handed_on
    noisy = {i for i, _ in described.noise}
    noisy.update(np.nonzero(np.hstack([described.wide, described.flat]))[0].tolist())
    while more := {i for i, q in enumerate(state) if i not in noisy and q.gains[list(noisy)].any()}:
        noisy |= more
    certain = [i for i in range(len(state)) if i not in noisy]
    for quantity in [*quantities_of(described.events), *state]:
        known = {Term(state=i): float(quantity.gains[i]) for i in certain if quantity.gains[i]}
        quantity.offset = quantity.offset | known
        quantity.gains = np.where(np.isin(np.arange(len(quantity.gains)), certain), 0, quantity.gains)


def quantities_of(events: list[Observation | Report]) -> list[Quantity]:
    return [q for e in events for q in (e.quantities if isinstance(e, Report) else [e.quantity])]


def between(first: Array, second: Array, covariance: Covariance) -> Sum:
    """The covariance of two weighted sums of sources."""
    rows, columns = np.flatnonzero(first).tolist(), np.flatnonzero(second).tolist()
    return combine(
        (first[i] * second[j], covariance[i, j]) for i in rows for j in columns if (i, j) in covariance
    )


def independent(vectors: Array) -> list[int]:
    """The rows that add a direction to those above them."""
    sizes = np.abs(vectors).max(axis=0, initial=0)
    vectors = vectors / np.where(sizes > 0, sizes, 1)  # So that the sources' units do not matter.
    chosen, axes = [], np.zeros((0, vectors.shape[1]))
    for number, vector in enumerate(vectors):
        rest = vector / (np.linalg.norm(vector) or 1)
        for _ in range(2):
            rest = rest - (axes @ rest) @ axes
        if (left := np.linalg.norm(rest)) > _INDEPENDENT:
            chosen.append(number)
            axes = np.vstack([axes, rest / left])
    return chosen


def express(vector: Array, basis: Array) -> Array | None:
    """The weights that make `vector` from the independent rows of `basis`, if there are any."""
    if not len(basis):
        return None if vector.any() else np.zeros(0)
    sizes = np.abs(np.vstack([basis, vector])).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    vector, basis = vector / sizes, basis / sizes
    lengths, length = np.linalg.norm(basis, axis=1), np.linalg.norm(vector)
    basis = basis / lengths[:, None]
    weights = np.linalg.lstsq(basis.T, vector, rcond=None)[0]
    if np.linalg.norm(weights @ basis - vector) > 100 * _INDEPENDENT * length:
        return None
    weights = np.where(np.abs(weights) > 1e-13 * length, weights, 0) / lengths
    return np.array([float(f"{weight:.13g}") for weight in weights])  # So that 1 is exactly 1.
