"""What each name means while a model is elaborated, and the variables that have been made so far."""

import bisect
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from ffgc import limits
from ffgc.arrays import Array, Index, Ints, groups, widen
from ffgc.data.bindings import Origin
from ffgc.errors import FFGError, Span, nearest
from ffgc.frontend.lanes import EntangledError, Lanes, RaggedError
from ffgc.ir.expressions import Expr
from ffgc.ir.factors import indexed
from ffgc.ir.model import STRIDE, Guard

T = TypeVar("T")

UNKNOWN = -1  # The length of a variable whose right side has not been read yet.


class MissingValueError(FFGError):
    """A missing value was used where a known one is needed."""


class StreamColumn(Protocol):
    """Data that arrive row by row."""

    def rows(self, index: Expr, span: Span) -> Expr: ...


@dataclass
class Family:
    """The variables of one name."""

    depth: int  # How many indices they take.
    span: Span
    members: dict[Index, int] = field(default_factory=dict)

    def numbers(self, index: Ints) -> Ints:
        """The variable that each row of `index` names, or -1."""
        return np.fromiter(map(self.members.get, _tuples(index), itertools.repeat(-1)), np.intp, len(index))


@dataclass
class Gap:
    """The missing cells of one name that were first read together. They make one variable."""

    name: str
    index: Index  # What was read.
    cells: list[Index]
    whole: bool  # Whether the cells are all of a vector that was read.


class Scope:
    def __init__(self) -> None:
        self.values: dict[str, Expr] = {}  # The constants, params and data outside loops.
        self.columns: dict[str, StreamColumn] = {}
        self.data: set[str] = set()  # The names of both kinds of data.
        self.free: set[str] = set()  # The params that are not pinned.
        self.origins: dict[str, Origin] = {}
        self.unoriented: set[str] = set()  # Data whose file cannot tell a vector from a row or a column.
        self.declared: dict[str, Span] = {}  # Of the known values.
        self.families: dict[str, Family] = {}
        self.variables: list[tuple[str, Index, Span]] = []
        self.lengths = self.births = np.zeros(0, np.intp)  # By variable, with room to spare.
        self.gaps: dict[int, Gap] = {}  # By variable.
        self.gap_ids: dict[tuple[str, Index], int] = {}  # Of each missing cell that has been read.
        self.guards: list[Guard] = []
        self.moving: Mapping[str, int] = {}  # In a stream: for each name, the index that follows the rows.
        self.growing: set[str] = set()  # Families whose members so far are not yet known.
        self.terms = 0  # That comprehensions and slices have made.

    def is_known(self, name: str, lanes: Lanes) -> bool:
        return name in self.declared or name in lanes.spans

    def check_new(self, name: str, span: Span, lanes: Lanes) -> None:
        family = self.families.get(name)
        if earlier := lanes.spans.get(name) or self.declared.get(name) or (family and family.span):
            hint = "give one of them another name"
            raise FFGError(f"'{name}' is already defined on line {earlier.line}", span, hint)

    def declare(self, name: str, value: Expr, span: Span) -> None:
        self.check_new(name, span, Lanes())
        self.values[name], self.declared[name] = value, span

    def decide(self, expression: Expr, span: Span, slope: Array | int = 0) -> Array:
        """The value of an expression, which is about to shape the model."""
        if expression.depends or np.any(slope):
            self.guards.append(Guard(expression, span, slope))
        return expression.value

    def spend(self, terms: float, span: Span) -> None:
        """Count the terms that a comprehension or a slice is about to make."""
        if self.terms + terms > limits.TERMS:
            message = f"the model's sums, lists and slices run past the limit of {limits.TERMS:,} terms"
            raise FFGError(message, span, "check this range; a running sum can be a variable of its own")
        self.terms += int(terms)

    def split(self, work: Callable[[Lanes], T], lanes: Lanes) -> Iterator[tuple[Ints, T]]:
        """The result of `work` on groups of lanes, as large as it accepts, each with its lanes' places."""
        pending = [np.arange(lanes.count)]
        while pending:
            chosen, terms = pending.pop(), self.terms
            try:
                result = work(lanes if len(chosen) == lanes.count else lanes.take(chosen))
            except RaggedError as ragged:
                self.terms = terms  # They will be counted again.
                pending += [chosen[group] for group in reversed(groups(ragged.keys))]
            else:
                yield chosen, result

    @contextlib.contextmanager
    def unguarded(self) -> Iterator[None]:
        count = len(self.guards)
        yield
        del self.guards[count:]

    def checkpoint(self, *others: list[Any] | dict[Any, Any]) -> Callable[[], None]:
        """A function that undoes whatever has been added since, here and to `others`."""
        tables = [self.variables, self.gaps, self.gap_ids, self.guards, self.families, *others]
        tables += [family.members for family in self.families.values()]
        sizes, terms = [len(table) for table in tables], self.terms

        def undo() -> None:
            self.terms = terms
            for table, size in zip(tables, sizes, strict=True):
                if isinstance(table, list):
                    del table[size:]
                while isinstance(table, dict) and len(table) > size:
                    table.popitem()

        return undo

    def add_variables(
        self, new: list[tuple[str, Index, Span]], lengths: Ints | int, births: Ints | int
    ) -> int:
        """Gives the number of the first."""
        first, end = len(self.variables), len(self.variables) + len(new)
        if end > len(self.lengths):
            room = np.zeros(end, np.intp)
            self.lengths, self.births = np.append(self.lengths, room), np.append(self.births, room)
        self.variables += new
        self.lengths[first:end], self.births[first:end] = lengths, births
        return first

    def add_gap(self, gap: Gap, span: Span) -> None:
        """Missing cells become a variable. It is dropped at the end if nothing has used it."""
        several = gap.whole or len(gap.cells) > 1
        name = gap.name, gap.index if several else gap.cells[0], span
        variable = self.add_variables([name], len(gap.cells) * several, -1)
        self.gaps[variable] = gap
        self.gap_ids |= {(gap.name, cell): STRIDE * variable + k for k, cell in enumerate(gap.cells)}

    def family(self, name: str, span: Span, lanes: Lanes) -> Family:
        if name in self.families:
            return self.families[name]
        guess = nearest(name, [*self.declared, *lanes.spans, *self.families, "pi"])
        hint = "define it above this line, with ~, =, const or data"
        if name.lower() in ("na", "nan", "none", "null"):
            guess = "missing"
        if name == "inf":
            guess, hint = None, "inf stands only in the bounds of a param; for no prior at all, use Flat()"
        hint = f"did you mean '{guess}'? If not, {hint}" if guess else hint
        raise FFGError(f"unknown name '{name}'", span, hint)

    def find(self, name: str, index: Ints, lanes: Lanes, span: Span) -> Ints:
        """The variable that each row of `index` names. It must be born before its lane runs."""
        found = self.families[name].numbers(index)
        undefined = (found < 0) | (self.births[found] >= lanes.positions)
        if undefined.any():
            raise self.undefined(name, as_tuples(widen(index, len(undefined)))[undefined.argmax()], span)
        return found

    def lengths_of(self, variables: Ints) -> Ints:
        lengths = self.lengths[variables]
        if lengths.min() == UNKNOWN:
            raise EntangledError
        return lengths

    def members(self, name: str, index: Ints, lanes: Lanes, span: Span) -> list[list[tuple[Index, int]]]:
        """For each lane, the variables so far whose indices start with its `index`, in their order."""
        if name in self.growing:
            raise EntangledError
        ordered, count = sorted(self.families[name].members.items()), max(len(index), len(lanes.positions))

        @functools.cache
        def starting_with(prefix: Index) -> tuple[list[tuple[Index, int]], Ints, int]:
            cuts = bisect.bisect_left, bisect.bisect_right
            start, end = (cut(ordered, prefix, key=lambda member: member[0][: len(prefix)]) for cut in cuts)
            births = self.births[[variable for _, variable in ordered[start:end]]]
            return ordered[start:end], births, births.max(initial=-1)

        found, positions = [], widen(lanes.positions, count).tolist()
        for prefix, position in zip(as_tuples(widen(index, count)), positions, strict=True):
            members, births, latest = starting_with(prefix)
            if latest >= position:
                members = list(itertools.compress(members, births < position))
            if not members:
                raise self.undefined(name, prefix, span)
            found.append(members)
        return found

    def undefined(self, name: str, index: Index, span: Span) -> FFGError:
        first, last = (indexed(name, pick(self.families[name].members)) for pick in (min, max))
        there = f"there is only {first}" if first == last else f"they run from {first} to {last}"
        hint = f"so far {there}; a variable comes into being on the left of ~ or ="
        return FFGError(f"{indexed(name, index)} is not defined: its index is out of range", span, hint)

    def wrong_depth(self, name: str, index: Index, span: Span) -> FFGError:
        family = self.families[name]
        example = indexed(name, next(iter(family.members)))
        message = f"{indexed(name, index)} does not match {example} on line {family.span.line}"
        return FFGError(message, span, "use the same number of indices each time")

    def row_of(self, name: str, index: Index) -> str:
        """Where a cell of data came from, to follow its name in an error."""
        if origin := self.origins.get(name):
            row = origin.rows[index[0]]
            return f" (row {row} of {origin.file})" if row else f" (a row that {origin.file} lacks)"
        return f" (row {index[0]} of {name}, counting from 0)" if index else ""

    def missing(self, name: str, index: Index, span: Span) -> MissingValueError:
        row = self.row_of(name, index)
        hint = "a gain, variance or index must be known; fill it in, or skip the row with if not ismissing(…)"
        return MissingValueError(f"{indexed(name, index)} is missing{row}, but is needed here", span, hint)


def as_tuples(index: Ints) -> list[Index]:
    return list(_tuples(index))


def _tuples(index: Ints) -> Iterable[Index]:
    return zip(*index.T.tolist(), strict=True) if index.shape[1] else [()] * len(index)
