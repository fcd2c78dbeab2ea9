"""Which factor mentions which variable, as flat arrays, since a long model has millions."""

import dataclasses
from collections.abc import Set
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ffgc.arrays import Ints, Mask, integers, joined, runs, widen
from ffgc.ir.model import IR, STRIDE, live_ids


@dataclass(eq=False)
class Incidence:
    """Some of a model's factors, in order. Each mentions the variables of its terms, and then its target.

    A factor *defines* its target if that is all of a variable, and the variable's first mention. Any other
    factor is a *constraint*.
    """

    sizes: Ints  # By variable.
    numbers: Ints  # By factor: its number in the model,
    blocks: Ints  # its block,
    rows: Ints  # its number of equations,
    noisy: Mask
    targets: Ints  # the variable on its left or -1,
    whole: Mask  # whether it is a relation for all of that variable,
    counts: Ints  # and its number of mentions.
    variables: Ints  # By mention.
    known: int = 0  # That many variables exist before the first factor, as in the row of a stream.

    @classmethod
    def of(cls, model: IR, changing: Set[str] | None = None, known: int = 0) -> "Incidence":
        """A term whose gain is 0 is left out, unless the gain depends on a free param, or on `changing`."""
        blocks, targets, counts, mentioned = model.blocks, [], [], []
        for block in blocks:
            count = len(block)
            targets.append(np.full(count, -1) if block.targets is None else block.targets // STRIDE)
            named = [widen(_variables(live_ids(term, changing or model.free)), count) for term in block.reads]
            if len(named) > 1:
                named = [_variables(STRIDE * np.sort(np.concatenate(named, axis=1), axis=1))]
            table = np.concatenate([*named, targets[-1][:, None]], axis=1)
            counts.append((table >= 0).sum(axis=1))
            mentioned.append(table[table >= 0])
        owners = np.repeat(np.arange(len(blocks)), integers([len(block) for block in blocks]))
        rows = integers([block.equations for block in blocks])[owners]
        noisy = np.array([block.variance is not None for block in blocks], bool)[owners]
        whole = np.array([block.sets_whole for block in blocks], bool)[owners]
        numbers = joined(model.numbers)
        by_factor = numbers, owners, rows, noisy, joined(targets), whole, joined(counts)
        return cls(model.variables.sizes, *by_factor, joined(mentioned), known).select(np.argsort(numbers))

    def __len__(self) -> int:
        return len(self.numbers)

    def select(self, chosen: Ints) -> "Incidence":
        names = ("numbers", "blocks", "rows", "noisy", "targets", "whole", "counts")
        fields = {name: getattr(self, name)[chosen] for name in names}
        return dataclasses.replace(self, variables=self.mentions(chosen)[1], **fields)

    def mentions(self, chosen: Ints) -> tuple[Ints, Ints]:
        """For each mention by the factors `chosen`: its factor's place among those, and its variable."""
        owners, within = runs(self.counts[chosen])
        return owners, self.variables[self.starts[chosen][owners] + within]

    @cached_property
    def starts(self) -> Ints:
        """By factor: its first mention."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def factors(self) -> Ints:
        """By mention."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def _first_mentions(self) -> Ints:
        firsts = np.full(len(self.sizes) + 1, len(self.variables))
        np.minimum.at(firsts, self.variables, np.arange(len(self.variables)))
        return firsts

    @cached_property
    def first(self) -> Ints:
        """By variable: the first factor that mentions it, or the number of factors if none does."""
        return np.append(self.factors, len(self))[self._first_mentions[:-1]]

    @cached_property
    def defines(self) -> Mask:
        own = self._first_mentions[self.targets] == self.starts + self.counts - 1
        return np.asarray((self.targets >= self.known) & self.whole & own)

    @cached_property
    def flat(self) -> Mask:
        """By variable: whether some factor mentions it, but none defines it."""
        flat = self.first < len(self)
        flat[self.targets[self.defines]] = False
        return flat

    def lives(self, order: Ints) -> tuple[Ints, Ints]:
        """The first and last position of each variable in an order of the factors; -1 if it has none."""
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        first, last = np.full(len(self.sizes), len(order)), np.full(len(self.sizes), -1)
        np.minimum.at(first, self.variables, positions[self.factors])
        np.maximum.at(last, self.variables, positions[self.factors])
        return np.minimum(first, last), last

    def as_lists(self) -> list[list[int]]:
        """By factor: the variables that it mentions."""
        variables, starts = self.variables.tolist(), self.starts.tolist()
        return [variables[a:b] for a, b in zip(starts, [*starts[1:], len(variables)], strict=False)]


def _variables(ids: Ints) -> Ints:
    """The variables of each lane's ids, with -1 where one repeats the column before."""
    variables = ids // STRIDE
    if variables.shape[1] > 1:
        variables[:, 1:][variables[:, 1:] == variables[:, :-1]] = -1
        variables = variables[:, (variables >= 0).any(axis=0)]
    return variables


def connected_parts(table: Incidence) -> Ints:
    """For each factor, the number of its connected part. Parts count from 0, in the order of their starts."""
    # Each factor points to an earlier one of its part. Every round hooks trees together and flattens them.
    leaders, ours, theirs = np.arange(len(table)), table.factors, table.first[table.variables]
    while (apart := leaders[ours] != leaders[theirs]).any():
        ours, theirs = ours[apart], theirs[apart]
        a, b = leaders[ours], leaders[theirs]
        np.minimum.at(leaders, np.maximum(a, b), np.minimum(a, b))
        while not np.array_equal(flatter := leaders[leaders], leaders):
            leaders = flatter
    return np.unique(leaders, return_inverse=True)[1]
