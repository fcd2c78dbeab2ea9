"""Cutting the ordered factors into stages, each of which is one orthogonal transformation.

A stage is a few definitions and then a few constraints: a Kalman filter's predict and update. Stages that
differ only in their numbers share a `Pattern`, so what a loop repeats is worked out once.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ffgc.arrays import Ints, Mask, groups, runs
from ffgc.inference.kalman.ordering import Order
from ffgc.inference.kalman.update import DeclinedError
from ffgc.ir.coefficients import Coefficients
from ffgc.ir.incidence import Incidence
from ffgc.ir.step import Step

_WIDTH = 256  # Components alive at once, beyond which messages are usually quicker.
_DENSE_WIDTH = 2048  # A wider state is still allowed while the whole filter takes fewer operations than
_DENSE_WORK = 1e11  # this, since a model that is dense anyway gains nothing from messages.
_ENTRIES = 150_000_000
_ROWS = 16  # Of noise, or of constraints, after which a stage ends. More observations in a row are pooled.
_REPEATS = 4  # Of a long observation, from which it is worth collapsing.
_NOISELESS = 0.25  # What a definition with no noise counts for.
_OPENING_ROWS = 4000
_POOL_ROWS = 20_000
_JOINED, _JOINED_ROWS = 4, 48
_FEW_STAGES = 150
_PATTERN_COST = 12  # Of preparing a pattern, for each step in it, against running one stage.


class Pattern(Step):
    """The stages that are copies of one step."""

    stages: Ints  # Their numbers in the plan.
    queries: Ints  # A row for each stage: the filtered queries, then the smoothed.
    filtered: list[int]  # The slots that those ask for.
    smoothed: list[int]

    def with_constraints(self, count: int, stages: Ints) -> "Pattern":
        """The shape of fused or collapsed stages. It is fit to be run, but not to be built."""
        other = copy.copy(self)
        other.stages, other.constraints, other.rows = stages, count, count + len(self.outputs)
        return other

    @cached_property
    def collapses(self) -> bool:
        """Whether its constraints are many, and one matrix would shorten those of every stage."""
        if self.pooled or self.flats or len(self.stages) < _REPEATS or not self.coefficients.are_fixed:
            return False
        return self.constraints > max(_ROWS, 2 * self._sources) and self.is_shared()

    @property
    def _sources(self) -> int:
        """How many things the constraints may depend on, beside their own noises."""
        return self.before + len(np.setdiff1d(self.noisy, self.constraining))

    def entries(self, collapsed: bool) -> int:
        """About how many numbers each of its stages holds."""
        if self.pooled:
            return self.rows * self.total
        count = self._sources if collapsed else self.constraints
        shorter = self.constraints - count
        noises = len(self.noisy) - shorter
        array = (self.rows - shorter + self.before) * (max(self.before, self.after) + noises + count)
        return array + shorter * count


class Stages(NamedTuple):
    patterns: list[Pattern]
    sequence: list[int]  # The pattern of each stage.


class Cutting(NamedTuple):
    pool: bool = True
    opening: int = 0  # How many constraints to take together, from where a flat variable enters.


class _Ragged(NamedTuple):
    """Rows of a table, sorted by stage. Stage k has those from edges[k] to edges[k + 1]."""

    table: Ints
    edges: Ints

    @classmethod
    def of(cls, stages: Ints, count: int, *columns: ArrayLike) -> "_Ragged":
        return cls(np.column_stack(columns), np.searchsorted(stages, np.arange(count + 1)))

    def places(self, stages: Ints) -> Ints:
        """Of the rows of stages that have equally many."""
        count = self.edges[stages[0] + 1] - self.edges[stages[0]]
        return np.asarray(np.add.outer(self.edges[stages], np.arange(count)))


def plan_stages(coefficients: Coefficients, table: Incidence, order: Order, cutting: Cutting) -> Stages:
    ordered = order.factors
    begins, pooled = _cut(coefficients, table, order, cutting)
    count, stage_at = len(begins), runs(np.diff(begins, append=len(ordered)))[0]
    mentioners, mentioned = table.mentions(ordered)

    # The slots of a stage are the variables that are alive in it, oldest first.
    ages = np.full(len(table.sizes), len(mentioned))
    np.minimum.at(ages, mentioned, np.arange(len(mentioned)))
    by_age = mentioned[ages[mentioned] == np.arange(len(mentioned))]
    ages[by_age] = np.arange(len(by_age))
    sizes, born, dies = table.sizes[by_age], stage_at[order.first[by_age]], stage_at[order.last[by_age]]
    carried = np.cumsum(np.bincount(born, sizes, count) - np.bincount(dies, sizes, count))
    has_loops = len(mentioned) >= len(ordered) + len(by_age)  # Messages cross a tree of any width quickly.
    widest = _DENSE_WIDTH if has_loops and 4 * (carried**3).sum() < _DENSE_WORK else _WIDTH
    if carried.max(initial=0) > max(widest, 3 * sizes.max(initial=0)) or carried @ carried > _ENTRIES:
        raise DeclinedError("too many variables are alive at once")
    owners, later = runs(dies - born + 1)
    codes = np.sort((born[owners] + later) * len(ages) + owners)
    stages, owners = np.divmod(codes, len(ages))
    slots = _Ragged.of(stages, count, sizes[owners], born[owners] < stages, dies[owners] > stages)

    if not len(order.asked) and count > 1:  # Nothing is lost by ending as the stage before did.
        before, last = np.split(slots.table[slots.edges[-3] :], [slots.edges[-2] - slots.edges[-3]])
        if np.array_equal(before[:, :2], last[:, :2]):
            last[:] = before

    def slot_of(variables: Ints, stages: Ints) -> Ints:
        return np.asarray(np.searchsorted(codes, stages * len(ages) + ages[variables]) - slots.edges[stages])

    blocks = np.where(_long_observations(coefficients, table, order), table.blocks, -1)  # Gaps part these.
    shapes = (coefficients.kinds[table.numbers], blocks, table.noisy, table.defines, table.counts)
    factors = _Ragged.of(stage_at, count, *(part[ordered] for part in shapes))
    mentions = _Ragged.of(stage_at[mentioners], count, slot_of(mentioned, stage_at[mentioners]))
    numbers = np.flatnonzero(order.after >= 0)
    numbers = numbers[np.argsort(2 * stage_at[order.after[numbers]] - order.filtered[numbers], kind="stable")]
    stages = stage_at[order.after[numbers]]
    queries = _Ragged.of(stages, count, slot_of(order.asked[numbers], stages), order.filtered[numbers])

    patterns, sequence = list[Pattern](), np.zeros(count, np.intp)
    for own in _alike([slots, factors, mentions, queries], pooled):
        _, old, kept = slots.table[slots.places(own[:1])[0]].T
        asked, filtered = queries.table[queries.places(own[:1])[0]].T
        members, variables = ordered[factors.places(own)], by_age[owners[slots.places(own)]]
        outputs = np.flatnonzero(kept).tolist(), asked.tolist()
        pattern = Pattern(coefficients, table, members, variables, old.sum(), *outputs, bool(pooled[own[0]]))
        pattern.stages, pattern.queries = own, numbers[queries.places(own)]
        pattern.filtered, pattern.smoothed = asked[filtered > 0].tolist(), asked[filtered == 0].tolist()
        sequence[own] = len(patterns)
        patterns.append(pattern)
    check_memory(sum(pattern.entries(pattern.collapses) * len(pattern.stages) for pattern in patterns))
    return Stages(patterns, sequence.tolist())


def check_memory(entries: int) -> None:
    if entries > _ENTRIES:
        raise DeclinedError("the stages need too much memory")


def _long_observations(coefficients: Coefficients, table: Incidence, order: Order) -> Mask:
    """By factor. Each gets a stage of its own, so that it collapses whatever changes in the other factors."""
    repeats = np.bincount(table.blocks)[table.blocks] >= _REPEATS
    return ~table.defines & repeats & (table.rows > max(_ROWS, 2 * order.width)) & coefficients.are_fixed


def _alike(parts: list[_Ragged], pooled: Mask) -> Iterator[Ints]:
    """Each set of stages that have the same rows in every part."""
    for stages in groups(np.column_stack([pooled, *(np.diff(part.edges) for part in parts)])):
        if len(stages) == 1:
            yield stages
        else:
            keys = [part.table[part.places(stages)].reshape(len(stages), -1) for part in parts]
            yield from (stages[chosen] for chosen in groups(np.hstack(keys)))


def _cut(coefficients: Coefficients, table: Incidence, order: Order, cutting: Cutting) -> tuple[Ints, Mask]:
    """The position of each stage's first factor, and whether the stage is a pool."""
    ordered = order.factors
    forced = np.zeros(len(ordered) + 1, dtype=bool)
    forced[0] = forced[-1] = forced[order.after[order.filtered] + 1] = True
    pooled = np.zeros_like(forced)
    for start, end in list(_pools(coefficients, table, ordered, forced)) if cutting.pool else ():
        forced[start:end:_POOL_ROWS] = forced[end] = pooled[start:end] = True
    forced, pooled, defines = forced[:-1], pooled[:-1], table.defines[ordered]
    turns = np.diff(defines, prepend=False)
    # Definitions and constraints are counted apart.
    rows = (table.rows * np.where(table.defines & ~table.noisy, _NOISELESS, 1))[ordered]
    before = np.cumsum(rows) - rows
    # A stage costs the cube of the state's width, so a wide state takes more rows in each.
    most = max(_ROWS, order.width // 2)
    filled = (before - np.maximum.accumulate(before * (forced | turns))) // most
    full = (np.diff(filled, prepend=0) > 0) & ~pooled
    begins = np.flatnonzero(forced | full | turns & defines)
    if most > _ROWS:
        earlier = (np.cumsum(table.rows[ordered]) - table.rows[ordered])[begins]
        begins = begins[forced[begins] | (np.diff(earlier // most, prepend=-1) > 0)]
    begins = _join(begins, forced | full & (~defines | (rows > _ROWS)), table, ordered)
    long = np.flatnonzero(_long_observations(coefficients, table, order)[ordered])
    begins = np.union1d(begins, np.append(long, long[long + 1 < len(ordered)] + 1))
    if cutting.opening:
        begins = begins[(forced | ~_openings(table, order, cutting.opening))[begins]]
    return begins, pooled[begins]


def _openings(table: Incidence, order: Order, length: int) -> Mask:
    """The positions that lie inside an opening."""
    ordered = order.factors
    constraints, rows = np.cumsum((table.rows * ~table.defines)[ordered]), np.cumsum(table.rows[ordered])
    inside, end = np.zeros(len(ordered), dtype=bool), 0
    for start in np.unique(order.first[table.flat]).tolist():
        if start >= end:
            ends = (constraints, constraints[start] + length), (rows, rows[start] + _OPENING_ROWS)
            end = min(int(np.searchsorted(*pair)) for pair in ends)
            inside[start + 1 : end] = True
    return inside


def _join(begins: Ints, forced: Mask, table: Incidence, ordered: Ints) -> Ints:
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


def _pools(
    coefficients: Coefficients, table: Incidence, ordered: Ints, forced: Mask
) -> Iterator[tuple[int, int]]:
    """The start and end of each long run of noisy scalar observations."""
    noisy = coefficients.floors[coefficients.starts[table.numbers]] > 0
    fits = ((table.targets < 0) & (table.rows == 1) & noisy)[ordered]
    breaks = forced.copy()
    breaks[1:-1] |= ~(fits[1:] & fits[:-1])
    edges = np.flatnonzero(breaks)
    for run in np.flatnonzero(np.diff(edges) > _ROWS).tolist():
        yield edges[run], edges[run + 1]
