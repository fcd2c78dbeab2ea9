"""Cutting the ordered factors into stages, each of which is one orthogonal transformation.

A stage is a few definitions and then a few constraints: a Kalman filter's predict and update. Stages that
differ only in their numbers share a `Pattern`, so what a loop repeats is worked out once.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ffgc.arrays import Ints, integers, runs
from ffgc.inference.kalman.cuts import Cutting, cut_stages
from ffgc.inference.kalman.mentions import WHOLE, Mentions
from ffgc.inference.kalman.order import order_factors
from ffgc.inference.kalman.pattern import Outline, Pattern, Relation
from ffgc.inference.kalman.state import DeclinedError
from ffgc.ir.factors import Unrolled

_WIDTH = 256
_ENTRIES = 150_000_000


class Stages(NamedTuple):
    patterns: list[Pattern]
    sequence: list[int]  # The pattern of each stage.


class _Ragged(NamedTuple):
    """Rows of a table, sorted by stage. Stage k has those from edges[k] to edges[k + 1]."""

    table: Ints
    edges: Ints

    @classmethod
    def of(cls, stages: Ints, count: int, *columns: ArrayLike) -> "_Ragged":
        return cls(np.column_stack(columns), np.searchsorted(stages, np.arange(count + 1)))

    def keys(self) -> list[bytes]:
        whole, edges = self.table.tobytes(), self.edges * self.table.shape[1] * self.table.itemsize
        return [whole[start:end] for start, end in itertools.pairwise(edges.tolist())]

    def rows(self, stage: int) -> list[list[int]]:
        return list(self.table[self.edges[stage] : self.edges[stage + 1]].tolist())

    def places(self, stages: Ints) -> Ints:
        """Of the rows of stages that have equally many."""
        count = self.edges[stages[0] + 1] - self.edges[stages[0]]
        return np.asarray(np.add.outer(self.edges[stages], np.arange(count)))


def plan_stages(model: Unrolled, cutting: Cutting) -> Stages:
    table = Mentions(model)
    order = order_factors(model, table)
    ordered = order.factors
    begins, pooled = cut_stages(model.factors, table, order, cutting)
    count, stage_at = len(begins), runs(np.diff(begins, append=len(ordered)))[0]
    mentioners, within = runs(table.counts[ordered])
    mentioned = table.variables[table.starts[ordered][mentioners] + within]

    # The slots of a stage are the variables that are alive in it, oldest first.
    by_age = mentioned[np.sort(np.unique(mentioned, return_index=True)[1])]
    ages = np.zeros_like(table.sizes)
    ages[by_age] = np.arange(len(by_age))
    born, dies = stage_at[order.first[by_age]], stage_at[order.last[by_age]]
    carried = np.cumsum(
        np.bincount(born, table.sizes[by_age], count) - np.bincount(dies, table.sizes[by_age], count)
    )
    if carried.max(initial=0) > max(_WIDTH, 3 * table.sizes.max()) or carried @ carried > _ENTRIES:
        raise DeclinedError("too many variables are alive at once")
    owners, later = runs(dies - born + 1)
    codes = np.sort((born[owners] + later) * len(ages) + owners)
    stages, owners = np.divmod(codes, len(ages))
    slots = _Ragged.of(
        stages, count, table.sizes[by_age[owners]], born[owners] < stages, dies[owners] > stages
    )

    if not model.queries and count > 1:  # Nothing is lost by ending as the stage before did.
        before, last = np.split(slots.table[slots.edges[-3] :], [slots.edges[-2] - slots.edges[-3]])
        if np.array_equal(before[:, :2], last[:, :2]):
            last[:] = before

    def slot_of(variables: Ints, stages: Ints) -> Ints:
        return np.searchsorted(codes, stages * len(ages) + ages[variables]) - slots.edges[stages]

    shapes = (
        part[ordered] for part in (table.rows, table.noisy, table.targets >= 0, table.parts, table.counts)
    )
    factors = _Ragged.of(stage_at, count, *shapes, pooled[stage_at])
    mentions = _Ragged.of(stage_at[mentioners], count, slot_of(mentioned, stage_at[mentioners]))
    numbers = np.flatnonzero(order.after >= 0)
    numbers = numbers[np.argsort(2 * stage_at[order.after[numbers]] - order.filtered[numbers], kind="stable")]
    stages = stage_at[order.after[numbers]]
    queries = _Ragged.of(stages, count, slot_of(order.asked[numbers], stages), order.filtered[numbers])

    parts = (slots, factors, mentions, queries)
    kinds: dict[tuple[bytes, ...], int] = {}
    sequence = [
        kinds.setdefault(key, len(kinds)) for key in zip(*(part.keys() for part in parts), strict=True)
    ]
    alike = np.split(
        np.argsort(integers(sequence), kind="stable"), np.cumsum(np.bincount(integers(sequence)))
    )[:-1]
    patterns = [
        Pattern(
            _outline(*(part.rows(own[0]) for part in parts)),
            own,
            ordered[factors.places(own)],
            numbers[queries.places(own)],
        )
        for own in alike
    ]
    if sum(pattern.entries * len(pattern.stages) for pattern in patterns) > _ENTRIES:
        raise DeclinedError("the stages need too much memory")
    return Stages(patterns, sequence)


def _outline(
    slots: list[list[int]], factors: list[list[int]], mentions: list[list[int]], queries: list[list[int]]
) -> Outline:
    carried = known = sum(old for _, old, _ in slots)
    mentioned, start = [slot for (slot,) in mentions], 0
    relations: list[Relation] = []
    for size, noisy, targeted, part, count, _ in factors:
        terms = tuple(mentioned[start : start + count - targeted])
        known, start = max(known, max(terms, default=-1) + 1), start + count
        target = mentioned[start - 1] if targeted else -1
        defines, known = target == known and part == WHOLE, max(known, target + 1)
        relations.append(Relation(defines, size, bool(noisy), target, part, terms))
    return Outline(
        carried,
        tuple(size for size, _, _ in slots),
        tuple(relations),
        tuple(slot for slot, (_, _, kept) in enumerate(slots) if kept),
        tuple(slot for slot, filtered in queries if filtered),
        tuple(slot for slot, filtered in queries if not filtered),
        bool(factors[0][-1]),
    )
