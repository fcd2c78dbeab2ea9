"""Pooling the cells of a long vector observation into as few readings as it has things to observe.

Each reading is a fixed weighted sum of the cells, as `gaussian.reduction` gives it, so a layer of synapses
computes it. The compiler treats it as one more column of the data.

The proved bounds hold for the whole sum. A simulator that adds the cells one by one could round a partial
sum, but only when several cells are far outside the sample's range at once.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian.reduction import Reducer
from ffgc.ir.combinations import combine
from ffgc.ir.factors import Factor, as_matrix
from ffgc.spiking.portable.description import Cell, Column, Pool, Sum, Term

FEW_CELLS = 4  # So many stay apart, which costs little and lets each have gaps of its own.
# If the sample has such gaps, so many stay apart too: with correlated noise, and with independent noise.
_MOST_CORRELATED, _MOST_INDEPENDENT = 40, 200


class Pooled(NamedTuple):
    """matrix @ the observation. Its first `exact` readings have no noise, and each other has `variance`."""

    matrix: Array
    exact: int
    variance: Sum
    cells: list[Cell]  # Of the readings.


class Pooler:
    """Adds a column to `columns` for each new reading."""

    def __init__(self, columns: list[Column], sample: Array) -> None:
        self.columns, self.pools, self._gaps = columns, list[Pool](), np.isnan(sample)
        self.apart = ""  # Why some long observation was not pooled, if one was not.

    def pooled(self, factors: list[Factor], observed: list[Sum], variances: list[Sum]) -> Pooled | None:
        """The last of `factors`, with its values and its covariance in terms of cells."""
        factor = factors[-1]
        cells = sorted({term.cell for total in observed for term in total if term.cell})
        if factor.variance is None or factor.size <= FEW_CELLS or len(cells) != factor.size:
            return None
        name, columns = (factor.observed_as or ("the reading",))[0], [cell.column for cell in cells]
        alike = all(cell[1:] == (cells[0].lag, 1) for cell in cells) and cells[0].lag >= 0
        if not alike or (noise := _scaled_matrix(variances, factor.size)) is None:
            self.apart = f"the cells of {name} are not pooled, because they have variances of their own"
            return None
        shape, variance = noise
        reducer = Reducer([*factors[:-1], dataclasses.replace(factor, variance=shape)])
        if (reduction := reducer.of(len(factors) - 1)) is None:
            return None
        gaps = self._gaps[:, columns]
        independent = np.count_nonzero(shape) <= len(shape)
        if len(cells) <= (_MOST_INDEPENDENT if independent else _MOST_CORRELATED):
            for row in np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1))[:1]:
                self.apart = f"the cells of {name} are not pooled, because row {row} lacks only some of them"
                return None
        places, gains = {cell: k for k, cell in enumerate(cells)}, np.zeros((factor.size, len(cells)))
        for row, total in zip(gains, observed, strict=True):
            for term, weight in total.items():
                if term.cell:
                    row[places[term.cell]] = weight
        noises = np.sqrt(as_matrix(factor.variance, factor.size).diagonal())
        deviations = noises[np.abs(gains).argmax(axis=0)] / np.abs(gains).max(axis=0)
        pool = self._pool(name, columns, reduction.matrix @ gains, deviations)
        readings = [Cell(column, cells[0].lag) for column in pool.readings]
        return Pooled(reduction.matrix, reduction.exact, variance, readings)

    def _pool(self, name: str, cells: list[int], weights: Array, deviations: Array) -> Pool:
        for pool in self.pools:
            if pool.cells == cells and np.array_equal(pool.weights, weights):
                return pool
        readings = list(range(len(self.columns), len(self.columns) + len(weights)))
        self.columns += [Column(name, self.columns[cells[0]].span)] * len(readings)
        self.pools.append(Pool(cells, readings, weights, deviations))
        return self.pools[-1]


def with_readings(pooled: Pooled, observed: list[Sum], offsets: list[Sum]) -> list[Sum]:
    """matrix @ offsets, in which the cells of `observed` have given way to the readings."""
    rests = [
        combine([(1.0, offset), (1.0, {term: w for term, w in own.items() if term.cell})])
        for offset, own in zip(offsets, observed, strict=True)
    ]
    return [
        combine(zip(row, rests, strict=True)) | {Term(cell): -1.0}
        for row, cell in zip(pooled.matrix.tolist(), pooled.cells, strict=True)
    ]


def _scaled_matrix(variances: list[Sum], size: int) -> tuple[Array, Sum] | None:
    """A covariance as a fixed matrix times one sum of cells, if it is one."""
    terms = dict.fromkeys(term for entry in variances for term in entry)
    matrices = [np.reshape([entry.get(term, 0.0) for entry in variances], (size, size)) for term in terms]
    if not matrices or not (trace := np.trace(matrices[0])):
        return None
    shape, scales = matrices[0] * np.sign(trace), [np.trace(matrix) / abs(trace) for matrix in matrices]
    if not all(np.allclose(m, k * shape, rtol=1e-12, atol=0) for m, k in zip(matrices, scales, strict=True)):
        return None
    return shape, dict(zip(terms, map(float, scales), strict=True))
