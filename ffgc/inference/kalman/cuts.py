"""Where stages begin, in an order of the factors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Ints, runs
from ffgc.inference.kalman.mentions import Mentions
from ffgc.inference.kalman.order import Order
from ffgc.ir.factors import Factor

_ROWS = 16  # Of noise, or of constraints, after which a stage ends. More observations in a row are pooled.
_NOISELESS = 0.25  # What a definition with no noise counts for.
_OPENING_ROWS = 4000
_POOL_ROWS = 20_000
_JOINED, _JOINED_ROWS = 4, 48
_FEW_STAGES = 150
_PATTERN_COST = 12  # Of preparing a pattern, for each step in it, against running one stage.

Flags = NDArray[np.bool_]


class Cutting(NamedTuple):
    pool: bool = True
    opening: int = 0  # How many constraints to take together, from where a flat variable enters.


def cut_stages(factors: list[Factor], table: Mentions, order: Order, cutting: Cutting) -> tuple[Ints, Ints]:
    """The position of each stage's first factor, and whether the stage is a pool."""
    ordered = order.factors
    forced = np.zeros(len(ordered) + 1, dtype=bool)
    forced[0] = forced[-1] = forced[order.after[order.filtered > 0] + 1] = True
    pooled = np.zeros_like(forced)
    for start, end in list(_pools(factors, table, ordered, forced)) if cutting.pool else ():
        forced[start:end:_POOL_ROWS] = forced[end] = pooled[start:end] = True
    forced, pooled, defines = forced[:-1], pooled[:-1], table.defines[ordered]
    turns = np.diff(defines, prepend=False)
    # Definitions and constraints are counted apart.
    rows = (table.rows * np.where(table.defines & (table.noisy == 0), _NOISELESS, 1))[ordered]
    before = np.cumsum(rows) - rows
    filled = (before - np.maximum.accumulate(before * (forced | turns))) // _ROWS
    full = (np.diff(filled, prepend=0) > 0) & ~pooled
    begins = np.flatnonzero(forced | full | turns & defines)
    begins = _join(begins, forced | full & (~defines | (rows > _ROWS)), table, ordered)
    if cutting.opening:
        begins = begins[(forced | ~_openings(table, order, cutting.opening))[begins]]
    return begins, pooled[begins].astype(np.intp)


def _openings(table: Mentions, order: Order, length: int) -> Flags:
    """The positions that lie inside an opening."""
    ordered, flat = order.factors, order.first >= 0
    flat[table.targets[table.defines]] = False
    constraints, rows = np.cumsum((table.rows * ~table.defines)[ordered]), np.cumsum(table.rows[ordered])
    inside, end = np.zeros(len(ordered), dtype=bool), 0
    for start in np.unique(order.first[flat]).tolist():
        if start >= end:
            ends = (constraints, constraints[start] + length), (rows, rows[start] + _OPENING_ROWS)
            end = min(int(np.searchsorted(*pair)) for pair in ends)
            inside[start + 1 : end] = True
    return inside


def _join(begins: Ints, forced: Flags, table: Mentions, ordered: Ints) -> Ints:
    """Run a few small steps as one stage, unless that makes too many more patterns to prepare."""
    if len(begins) < _FEW_STAGES:
        return begins
    defines, rows = table.defines[ordered], table.rows[ordered]
    each = int(np.median(np.add.reduceat(defines, begins, dtype=np.intp)))  # Definitions in a usual step.
    most = min(_JOINED, _JOINED_ROWS // int(np.median(np.add.reduceat(rows, begins))))
    heads = np.flatnonzero(forced | defines)
    counts = np.arange(len(heads))
    ranks = counts - np.maximum.accumulate(counts * forced[heads])
    shapes = np.sqrt(rows + np.pi * table.counts[ordered])

    def cost(cuts: Ints) -> float:
        prints = np.add.reduceat(shapes * np.sqrt(runs(np.diff(cuts, append=len(rows)))[1] + 2), cuts)
        return len(cuts) + _PATTERN_COST * (1 + len(begins) / len(cuts)) * len(np.unique(prints))

    joined = [heads[ranks % (steps * each) == 0] for steps in range(2, most + 1) if each]
    return min([begins, *joined], key=cost)


def _pools(factors: list[Factor], table: Mentions, ordered: Ints, forced: Flags) -> Iterator[tuple[int, int]]:
    """The start and end of each long run of noisy scalar observations."""
    fits = ((table.targets < 0) & (table.rows == 1) & (table.noisy > 0))[ordered]
    breaks = forced.copy()
    breaks[1:-1] |= ~(fits[1:] & fits[:-1])
    edges = np.flatnonzero(breaks)
    for run in np.flatnonzero(np.diff(edges) > _ROWS).tolist():
        if all(factors[number].variance for number in ordered[edges[run] : edges[run + 1]].tolist()):
            yield edges[run], edges[run + 1]
