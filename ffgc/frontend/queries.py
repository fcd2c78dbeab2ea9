"""The answers that `infer` and `filter` ask for."""

import itertools
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ffgc import limits
from ffgc.arrays import Index, Ints, columns, integers, widen
from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.expressions import Missing, Translator, check_slice
from ffgc.frontend.lanes import END, Lanes
from ffgc.frontend.scope import Scope, as_tuples
from ffgc.frontend.syntax import Reference
from ffgc.frontend.values import Linear
from ffgc.ir.expressions import ROW, Expr, input_of
from ffgc.ir.factors import indexed
from ffgc.ir.model import STRIDE, Queries, clashing_answers

Key = tuple[str, Index]  # The name and the indices of an answer.
Member = tuple[Index, int, int]  # The further indices, the variable, and the component or -1.


class Asked(NamedTuple):
    """Answers that have been asked for, with an entry in each field for each."""

    keys: list[Key]
    spans: list[Span]
    # The variable, its component or -1, the position up to which it sees factors, and that of the asking.
    numbers: Ints


class Target(NamedTuple):
    """A name that is asked for, with a row of `indices` and an entry of `positions` for each time it is."""

    name: str
    span: Span
    indices: Ints
    positions: Ints
    shown: tuple[str, Ints] | None = None  # The name and the indices after `as`.


@dataclass
class Questions:
    scope: Scope
    translate: Translator
    filtered: list[Asked] = field(default_factory=list)
    taken: dict[Key, tuple[list[int], Span]] = field(default_factory=dict)  # The first answer of each name.
    inferred: list[Target] = field(default_factory=list)  # They are looked up once the whole model is there.
    exponentiated: dict[str, bool] = field(default_factory=dict)  # By the name of the answers.
    complete: dict[str, Span] = field(default_factory=dict)  # Data that were asked for where they are known.

    def infer(self, statement: syntax.Infer, lanes: Lanes) -> None:
        pairs = itertools.zip_longest(statement.targets, statement.aliases)
        self.inferred += [self._named(*pair, statement.exponentiated, lanes) for pair in pairs]

    def filter(self, statement: syntax.Filter, lanes: Lanes, latest_factor: Callable[[], int]) -> None:
        """One answer may be asked for twice, if no factor has come between."""
        found = [
            self._answers(self._named(*pair, statement.exponentiated, lanes)) for pair in statement.targets
        ]
        for keys, spans, numbers in found:
            for key, span, own in zip(keys, spans, numbers.tolist(), strict=True):
                earlier, where = self.taken.setdefault(key, (own, span))
                if earlier is not own and (earlier[:2] != own[:2] or earlier[2] < latest_factor()):
                    raise clashing_answers(indexed(*key), where, span)
        self.filtered += found
        _check_count(len(self.taken), statement.span)

    def everything(self) -> None:
        """For a model with no `infer` and no `filter`."""
        self.inferred = [_single(name, (), family.span) for name, family in self.scope.families.items()]

    def gaps(self, variables: Iterable[int]) -> None:
        """Ask for these missing values too."""
        for variable in sorted(variables, key=lambda v: (self.scope.gaps[v].name, self.scope.gaps[v].cells)):
            gap, span = self.scope.gaps[variable], self.scope.variables[variable][2]
            indices = [gap.index] if gap.whole else gap.cells
            self.inferred += [_single(gap.name, index, span) for index in indices]

    def unanswered(self, written: Container[str]) -> list[str]:
        """Warnings about data that are asked for, but have no missing value there.

        Another table may have some. Data that are `written` in the model never will, so that is an error.
        """
        answered = {gap.name for gap in self.scope.gaps.values()}
        found = {name: span for name, span in self.complete.items() if name not in answered}
        for name in found:
            if name in written:
                raise _known(name, (), found[name])
        return [
            f"{span}: no value of {name} is missing, so it has no answers" for name, span in found.items()
        ]

    def answers(self) -> Asked:
        """Those of `infer` come first, and each kind is in the order of the asking."""
        parts = [self._answers(target, END) for target in self.inferred]
        parts += self.filtered
        numbers = np.concatenate([np.zeros((0, 4), np.intp), *(part.numbers for part in parts)])
        order = np.lexsort((numbers[:, 3], numbers[:, 2] != END))
        keys, spans = (list(itertools.chain.from_iterable(column)) for column in columns(parts, 2))
        if (np.diff(order) < 0).any():
            keys, spans = [keys[k] for k in order.tolist()], [spans[k] for k in order.tolist()]
        return Asked(keys, spans, numbers[order])

    def _named(
        self, written: Reference, alias: Reference | None, exponentiated: tuple[str, ...], lanes: Lanes
    ) -> Target:
        if alias and any(map(syntax.is_slice, written.indices)):
            hint = "name it first, as in part[t] = x[t][0:2], and ask for that name"
            raise FFGError("a slice cannot take another name here", written.span, hint)
        name, target = (alias or written).name, self._target(written, lanes)
        if self.exponentiated.setdefault(name, name in exponentiated) != (name in exponentiated):
            raise syntax.mixed_scales(name, written.span)
        if alias is None:
            return target
        return target._replace(shown=(name, widen(self.translate.written_index(alias, lanes), lanes.count)))

    def _target(self, target: Reference, lanes: Lanes) -> Target:
        """A slice asks for each index that it covers."""
        name, span, translate = target.name, target.span, self.translate
        if name in lanes.spans:
            raise _known(name, (), span)
        indices: list[Expr] = []
        for written in target.indices:
            if not syntax.is_slice(written):
                indices.append(translate.whole(written, lanes, "an index"))
                continue
            covered = translate.slice(written, lanes, lambda: translate.extent(name, indices, lanes, span))  # noqa: B023
            check_slice(covered, span)
            _check_count(covered.lengths.sum() + sum(len(other.indices) for other in self.inferred), span)
            lanes, owners, counter = covered.unfold(lanes)
            indices = [*(index.in_lanes(owners) for index in indices), counter]
        index = widen(translate.index(name, indices, span), lanes.count)
        return Target(name, span, index, widen(lanes.positions, lanes.count))

    def _answers(self, target: Target, time: int | None = None) -> Asked:
        """They are given the factors before their own positions, or before `time`."""
        name, shown = target.shown or (target.name, target.indices)
        members = self._members(target._replace(positions=np.array([time])) if time else target)
        rows = zip(as_tuples(shown), members, strict=True)
        keys = [(name, index + own[0]) for index, some in rows for own in some]
        _, variables, components = columns(list(itertools.chain.from_iterable(members)), 3)
        positions = target.positions.repeat(list(map(len, members)))
        times = np.full_like(positions, time) if time else positions
        numbers = np.column_stack([integers(variables), integers(components), times, positions])
        return Asked(keys, [target.span] * len(keys), numbers)

    def _members(self, target: Target) -> list[list[Member]]:
        """For each row of the target's index, what it covers."""
        scope, (name, span, index, positions, _) = self.scope, target
        lanes = Lanes(len(index)).changed(positions=positions)
        if name in scope.declared:
            return [self._missing_cells(name, place, span) for place in as_tuples(index)]
        if index.shape[1] < (depth := scope.family(name, span, lanes).depth):
            found = scope.members(name, index, lanes, span)
            _check_count(sum(map(len, found)), span)
            start = index.shape[1]
            return [[(key[start:], variable, -1) for key, variable in members] for members in found]
        for axis, column in enumerate(index.T):
            lanes = lanes.bind(str(axis), Expr(column.astype(float)), span)

        def read(some: Lanes) -> Ints:
            with scope.unguarded():  # The indices have their guards.
                indices = [some[str(axis)] for axis in range(index.shape[1])]
                value = self.translate.read(name, indices, some, Missing.ERROR, span)
            assert isinstance(value, Linear)
            return value.terms[0].ids[:, 0]

        ids = np.empty(len(index), np.intp)
        for chosen, first in scope.split(read, lanes):
            ids[chosen] = first
        components = (ids % STRIDE).tolist() if index.shape[1] > depth else [-1] * len(ids)
        return [[((), *pair)] for pair in zip((ids // STRIDE).tolist(), components, strict=True)]

    def _missing_cells(self, name: str, index: Index, span: Span) -> list[Member]:
        scope, indices = self.scope, [Expr(np.array([float(k)])) for k in index]
        if name in scope.columns:  # A stream looks for this row among its latest, and then among its first.
            indices[0] = input_of(name, indices[0].value, ROW)
        with scope.unguarded():
            value = self.translate.read(name, indices, Lanes(), Missing.NAN, span)
        assert isinstance(value, Expr)
        cells = [(*index, *cell) for cell in np.argwhere(np.isnan(value.value[0])).tolist()]
        if name not in scope.data:
            raise _known(name, index, span)
        if not cells:
            self.complete.setdefault(name, span)
            return []
        ids = self.translate.gap_ids(name, np.array(cells, np.intp), np.ones(len(cells), bool), span)
        members: dict[Index, Member] = {}
        for cell, first in zip(cells, ids[:, 0].tolist(), strict=True):
            variable, component = divmod(first, STRIDE)
            gap = scope.gaps[variable]
            if gap.whole and len(index) <= len(gap.index):
                members[gap.index] = gap.index[len(index) :], variable, -1
            else:
                members[cell] = cell[len(index) :], variable, component if scope.lengths[variable] else -1
        return list(members.values())


def as_queries(answers: Asked, factors: Ints, lengths: Ints, exponentiated: frozenset[str]) -> Queries:
    """`factors` has the positions of all factors, in order. An answer that is asked for twice counts once."""
    keys, spans, (variables, components, positions, _) = *answers[:2], answers.numbers.T
    times = np.searchsorted(factors, positions)
    if len(set(keys)) < len(keys):
        first = dict(zip(reversed(keys), range(len(keys) - 1, -1, -1), strict=True))
        firsts = integers([first[key] for key in keys])
        table = np.stack([variables, components, times], axis=1)
        for k in np.flatnonzero((table != table[firsts]).any(axis=1))[:1]:
            raise clashing_answers(indexed(*keys[k]), spans[firsts[k]], spans[k])
        kept = np.unique(firsts)
        keys, spans = [keys[k] for k in kept], [spans[k] for k in kept]
        (variables, components, times), positions = table[kept].T, positions[kept]
    counts = np.cumsum(np.where(components < 0, np.maximum(lengths[variables], 1), 1))
    for k in np.flatnonzero(counts > limits.STATEMENTS)[:1]:
        _check_count(counts[k], spans[k])
    return Queries(
        keys, spans, variables, components, times, exponentiated, int(np.count_nonzero(positions == END))
    )


def _known(name: str, index: Index, span: Span) -> FFGError:
    hint = "only variables and missing data have beliefs"
    return FFGError(f"'{indexed(name, index)}' is known, so there is nothing to infer", span, hint)


def _single(name: str, index: Index, span: Span) -> Target:
    return Target(name, span, np.array([index], np.intp), np.array([END]))


def _check_count(count: float, span: Span) -> None:
    if count > limits.STATEMENTS:
        message = f"the model asks for more than the limit of {limits.STATEMENTS:,} answers"
        hint = "a bare name covers all its indices, and each component counts; name fewer, as in infer x[0]"
        raise FFGError(message, span, hint)
