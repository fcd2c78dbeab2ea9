"""Cutting the ordered factors into stages, each of which is one orthogonal transformation.

A stage is a few definitions and then a few constraints: a Kalman filter's predict and update. Stages that
differ only in their numbers share a `Pattern`, so what a loop repeats is worked out once.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ffgc.kalman.order import Order, order_factors
from ffgc.kalman.state import DeclinedError
from ffgc.language.factors import Factor, Unrolled

_ROWS = 16  # Of noise, or of constraints, after which a stage ends. More observations in a row are pooled.
_FACTORS = 64
_POOL_ROWS = 20_000
_WIDTH = 256
_ENTRIES = 150_000_000

# Whether it defines its target, its size, whether it has noise, its target's slot or -1, the target's
# component, whether it is an `equal`, and its terms' slots. A slot numbers a variable within a stage.
Relation = tuple[bool, int, bool, int, int | None, bool, tuple[int, ...]]


class Outline(NamedTuple):
    carried: int  # The first slots hold the variables that were alive before.
    sizes: tuple[int, ...]
    relations: tuple[Relation, ...]
    kept: tuple[int, ...]
    filtered: tuple[int, ...]
    smoothed: tuple[int, ...]
    pooled: bool


class Pattern:
    """A stage's rows are its constraints, then the variables that it keeps, then others that it reports."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.stages: list[int] = []  # Its places in the plan.
        self.factors: list[list[int]] = []  # Of each stage.
        self.queries: list[list[int]] = []  # Of each stage: the filtered, then the smoothed.
        carried, sizes, relations, kept, filtered, smoothed, _ = outline
        starts = [0, *itertools.accumulate(sizes)]
        self.places = [slice(*ends) for ends in itertools.pairwise(starts)]  # Among all its variables.
        self.before, self.total = starts[carried], starts[-1]
        self.after = sum(sizes[slot] for slot in kept)
        counts = [
            0 if defines else size * (len(terms) if equal else 1)
            for defines, size, _, _, _, equal, terms in relations
        ]
        self.constraint_rows = [
            range(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(counts)])
        ]
        self.constraints = sum(counts)
        self.noises = sum(relation[1] for relation in relations if relation[2])
        defined = {relation[3] for relation in relations if relation[0]}
        self.flats = [
            k
            for slot in range(carried, len(sizes))
            if slot not in defined
            for k in range(starts[slot], starts[slot + 1])
        ]
        self.outputs: list[int] = []  # The place of each row that follows the constraints.
        self.rows_of: dict[int, slice] = {}  # Where a slot lies in `outputs`.
        for slot in dict.fromkeys(kept + filtered + smoothed):
            self.rows_of[slot] = slice(len(self.outputs), len(self.outputs) + sizes[slot])
            self.outputs += range(starts[slot], starts[slot + 1])
        self.rows = self.constraints + len(self.outputs)

    @property
    def entries(self) -> int:
        """About how many numbers each of its stages holds."""
        if self.outline.pooled:
            return self.rows * self.total
        return (self.rows + self.before) * (max(self.before, self.after) + self.noises + self.constraints)


class Stages(NamedTuple):
    patterns: list[Pattern]
    sequence: list[int]  # The pattern of each stage.


def relate(factors: Sequence[Factor], slots: dict[int, int]) -> tuple[Relation, ...]:
    """Adds the variables that are new to `slots`."""
    relations = []
    for factor in factors:
        terms = tuple([slots.setdefault(variable, len(slots)) for variable, _ in factor.terms])
        target, defines = factor.target, False
        if target >= 0:
            defines = target not in slots and factor.component is None and not factor.equal
            target = slots.setdefault(target, len(slots))
        noisy = factor.variance is not None
        relations.append((defines, factor.size, noisy, target, factor.component, factor.equal, terms))
    return tuple(relations)


def plan_stages(model: Unrolled, pool: bool = True) -> Stages:
    order = order_factors(model)
    factors, queries, last, finals = model.factors, model.queries, order.last, order.finals
    sizes = [variable.length or 1 for variable in model.variables]
    widest = max(_WIDTH, 3 * max(sizes, default=0))
    numbers: dict[tuple[object, ...], int] = {}
    plan = Stages([], [])
    live: list[int] = []
    for start, end, pooled in _cuts(factors, order, pool):
        members = order.factors[start:end]
        slots = {variable: slot for slot, variable in enumerate(live)}
        relations = relate([factors[number] for number in members], slots)
        asked = order.filters.get(end - 1, [])
        filtered = tuple([slots[queries[number].variable] for number in asked]) if asked else ()
        carried, live = len(live), []
        kept, smoothed = [], []
        for variable, slot in slots.items():
            if last[variable] >= end:
                live.append(variable)
                kept.append(slot)
            if slot >= carried and variable in finals:
                asked = asked + finals[variable]
                smoothed += [slot] * len(finals[variable])
        lengths = tuple([sizes[variable] for variable in slots])
        outline = (carried, lengths, relations, tuple(kept), filtered, tuple(smoothed), pooled)
        number = numbers.setdefault(outline, len(numbers))
        if number == len(plan.patterns):
            plan.patterns.append(Pattern(Outline(*outline)))
            if plan.patterns[-1].after > widest:
                raise DeclinedError("too many variables are alive at once")
        pattern = plan.patterns[number]
        pattern.stages.append(len(plan.sequence))
        pattern.factors.append(members)
        pattern.queries.append(asked)
        plan.sequence.append(number)
    if sum(pattern.entries * len(pattern.stages) for pattern in plan.patterns) > _ENTRIES:
        raise DeclinedError("the stages need too much memory")
    return plan


def _cuts(factors: list[Factor], order: Order, pool: bool) -> Iterator[tuple[int, int, bool]]:
    """Where each stage starts and ends in the order, and whether it is a pool."""
    pools = _pools(factors, order) if pool else {}
    defines, filters = order.defines, order.filters
    start = constraints = noises = 0
    for position, number in enumerate(order.factors):
        if position < start:
            continue
        if defines[number]:
            full = constraints or noises >= _ROWS or position - start >= _FACTORS
        else:
            full = constraints >= _ROWS or position in pools
        if full and start < position:
            yield start, position, False
            start, constraints, noises = position, 0, 0
        if position in pools:
            start = pools[position]
            yield position, start, True
        elif position in filters:
            yield start, position + 1, False
            start, constraints, noises = position + 1, 0, 0
        elif not defines[number]:
            constraints += factors[number].size
        elif factors[number].variance is not None:
            noises += factors[number].size
    if start < len(factors):
        yield start, len(factors), False


def _pools(factors: list[Factor], order: Order) -> dict[int, int]:
    """The start and end of each long run of noisy scalar observations."""
    fits = np.array([f.target < 0 and f.size == 1 and bool(f.variance) for f in factors], dtype=bool)
    fits = fits[order.factors]
    breaks = np.ones(len(fits) + 1, dtype=bool)
    breaks[1:-1] = ~(fits[1:] & fits[:-1])
    breaks[[position + 1 for position in order.filters]] = True
    edges = np.flatnonzero(breaks).tolist()
    return {
        first: min(first + _POOL_ROWS, edges[run + 1])
        for run in np.flatnonzero(np.diff(edges) > _ROWS).tolist()
        for first in range(edges[run], edges[run + 1], _POOL_ROWS)
    }
