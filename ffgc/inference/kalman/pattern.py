"""The structure that stages share when they differ only in their numbers.

A *slot* numbers a variable within a stage, and a *place* numbers a component. The places of the
constraints follow those of the variables.
"""

import copy
import itertools
from typing import NamedTuple

from ffgc.arrays import Array, Ints
from ffgc.inference.kalman.mentions import EQUAL
from ffgc.ir.factors import Known


class Relation(NamedTuple):
    """A factor without its numbers."""

    defines: bool
    size: int
    noisy: bool
    target: int  # A slot, or -1.
    part: int  # As in Mentions.parts.
    terms: tuple[int, ...]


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

    def __init__(self, outline: Outline, stages: Ints, factors: Ints, queries: Ints) -> None:
        self.outline = outline
        self.stages = stages  # Their numbers in the plan.
        self.factors = factors  # A row for each stage.
        self.queries = queries  # Likewise: the filtered, then the smoothed.
        carried, sizes, relations, kept, filtered, smoothed, _ = outline
        starts = [0, *itertools.accumulate(sizes)]
        self.places = [slice(*ends) for ends in itertools.pairwise(starts)]  # By slot.
        self.before, self.total = starts[carried], starts[-1]
        self.after = sum(sizes[slot] for slot in kept)
        self.homes: list[slice] = []  # By relation: where its offset and noise enter.
        # The places that a gain leads to and from, its relation, and its term, or -1 for minus the target.
        self.links: list[tuple[slice, slice, int, int]] = []
        self.constraints = 0
        self.remembered: tuple[list[Known], Array] | None = None  # The last gains, and their paths.
        for member, relation in enumerate(relations):
            self._link(member, relation)
        self.noises = sum(relation.size for relation in relations if relation.noisy)
        undefined = set(range(carried, len(sizes))) - {r.target for r in relations if r.defines}
        self.flats = [k for slot in sorted(undefined) for k in range(starts[slot], starts[slot + 1])]
        self.outputs: list[int] = []  # The place of each row that follows the constraints.
        self.rows_of: dict[int, slice] = {}  # Where a slot lies in `outputs`.
        for slot in dict.fromkeys(kept + filtered + smoothed):
            self.rows_of[slot] = slice(len(self.outputs), len(self.outputs) + sizes[slot])
            self.outputs += range(starts[slot], starts[slot + 1])
        self.rows = self.constraints + len(self.outputs)

    def _link(self, member: int, relation: Relation) -> None:
        defines, size, _, target, part, terms = relation
        numbered = list(enumerate(terms))
        for k, group in enumerate([[term] for term in numbered] if part == EQUAL else [numbered]):
            first = self.total + self.constraints
            rows = self.places[target] if defines else slice(first, first + size)
            self.constraints += 0 if defines else size
            self.homes += [rows] * (k == 0)
            if not self.outline.pooled:
                self.links += [(rows, self.places[slot], member, term) for term, slot in group]
            if target >= 0 and not defines:
                start = self.places[target].start + max(part, 0)
                self.links.append((rows, slice(start, start + size), member, -1))

    def repeated(self, times: int, stages: Ints) -> "Pattern":
        """The shape of that many stages taken as one. It is fit to be run, but not to be built or read."""
        fused = copy.copy(self)
        fused.stages, fused.constraints = stages, times * self.constraints
        fused.rows = fused.constraints + len(self.outputs)
        return fused

    @property
    def entries(self) -> int:
        """About how many numbers each of its stages holds."""
        if self.outline.pooled:
            return self.rows * self.total
        return (self.rows + self.before) * (max(self.before, self.after) + self.noises + self.constraints)
