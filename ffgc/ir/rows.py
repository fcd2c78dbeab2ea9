"""One row of a stream in the IR, and the place that a stream has reached, as plain data."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array, Index, Ints
from ffgc.errors import Span
from ffgc.ir.coefficients import Coefficients
from ffgc.ir.expressions import ROW, Expr, Tape, input_of, row_slope, rows_until_steady
from ffgc.ir.factors import BOUNDARY, Factor, Known, Query, Unrolled, indexed
from ffgc.ir.incidence import Incidence
from ffgc.ir.model import IR, Block, Guard, Queries, Variables
from ffgc.ir.step import Step
from ffgc.ir.unroll import unroll

Cells = tuple[Known, ...]  # A number or a vector for each column, with NaN for what is missing.
_ROW_NUMBER = input_of("", np.zeros(1), ROW, 0)


class Carried(NamedTuple):
    """A variable that one row hands to the next."""

    name: str
    place: Index  # Its indices. The one that follows the counter is counted from the next row.
    length: int
    defined: tuple[int | None, ...]  # The components that `=` has defined; None stands for the whole.
    cells: tuple[Index, ...] = ()  # The missing values that it stands for, if any, counted like `place`.

    def shifted(self, moving: Mapping[str, int], rows: int) -> "Carried":
        axis = moving.get(self.name, len(self.place))
        if axis >= len(self.place):
            return self
        place, *cells = [(*i[:axis], i[axis] + rows, *i[axis + 1 :]) for i in (self.place, *self.cells)]
        return self._replace(place=place, cells=tuple(cells))


class Cursor(NamedTuple):
    """All that must be remembered of the rows so far, apart from the belief in what is carried."""

    row: int = 0  # The next one.
    head: tuple[Cells, ...] = ()  # The first rows, where the model names them by number.
    recent: tuple[Cells, ...] = ()
    carried: tuple[Carried, ...] = ()


class Label(NamedTuple):
    """The name of an answer: `before`, then the row plus `offset` if there is one, then `after`."""

    before: str
    offset: int | None
    after: str

    def at(self, row: int) -> str:
        return self.before if self.offset is None else f"{self.before}{row + self.offset}{self.after}"

    def of_component(self, component: int) -> "Label":
        if self.offset is None:
            return Label(f"{self.before}[{component}]", None, "")
        return Label(self.before, self.offset, f"{self.after}[{component}]")

    @property
    def series(self) -> str:
        """The name without the index that follows the row."""
        return self.before if self.offset is None else self.before[:-1] + self.after[1:]


@dataclass(eq=False)
class Form:
    """What a row adds to the model. Rows share a form if they differ only in the values of its expressions.

    Those hold the numbers of the latest such row, so read them before the stream advances again.
    """

    model: IR
    row: int  # The one that was elaborated. The indices in `model` are that row's.
    changing: frozenset[str]  # The inputs that each row sets.
    moving: Mapping[str, int]  # For each name that has one, the index that follows the rows.
    carried: int  # That many variables come from the row before, in the order of its `kept`.
    kept: list[int]  # The variables that go on to the next row,
    handed_on: tuple[Carried, ...]  # and what it needs to know of them.
    prepared: dict[Any, Any] = field(default_factory=dict)  # Whatever an engine works out from the form.
    rows_since: int = 0  # From `row` to the latest row that took this form.

    @classmethod
    def empty(cls) -> "Form":
        nothing = np.zeros(0, np.intp)
        model = IR(Variables(), [], Queries([], [], nothing, nothing, nothing))
        return cls(model, 0, frozenset(), {}, 0, [], ())

    def refresh(self, read: Callable[[Expr], Array]) -> None:
        """Take the numbers of another row. `read` gives each input its value."""
        self._tape.run(read)
        self.rows_since = int(read(_ROW_NUMBER)[0]) - self.row
        if "step" in vars(self):
            self.step.coefficients.refresh()

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self.model.expressions(), self.changing)

    def open_guards(self) -> dict[int, Guard]:
        """Those that a later row with the same gaps could fail, by their places among all."""
        return {
            place: guard
            for place, guard in enumerate(self.model.guards)
            if not np.all(guard.slope == row_slope(guard.expression))
            and (np.any(guard.slope) or rows_until_steady(guard.expression, self.changing))
        }

    def wait_of(self, guard: Guard) -> float:
        """For how many more rows an open guard changes with the row's number. 0 if it follows the cells."""
        if not guard.expression.depends & self.changing <= {ROW}:
            return 0
        return math.inf if np.any(guard.slope) else rows_until_steady(guard.expression, self.changing)

    @cached_property
    def table(self) -> Incidence:
        return Incidence.of(self.model, self.changing, self.carried)

    @cached_property
    def step(self) -> Step:
        model = self.model
        factors, variables = np.arange(model.factor_count)[None], np.arange(len(model.variables))[None]
        coefficients, asked = Coefficients(model, self.changing), model.queries.variables.tolist()
        return Step(coefficients, self.table, factors, variables, self.carried, self.kept, asked)

    def gains_and_variances(self) -> bytes:
        """Those that change. Rows that agree in these can share a schedule, and circuits."""
        return b"".join([expression.value.tobytes() for expression in self._shaping])

    @cached_property
    def _shaping(self) -> list[Expr]:
        gains = [term.gain for block in self.model.blocks for term in block.terms]
        parts = [*gains, *(block.variance for block in self.model.blocks)]
        return [part for part in parts if part and not part.depends.isdisjoint(self.changing)]

    @cached_property
    def labels(self) -> list[Label]:
        """Of each query."""
        return [self._label(*key) for key in self.model.queries.keys]

    @cached_property
    def observations(self) -> list[Label]:
        """Of each observed component."""
        found: dict[int, list[Label]] = {}
        for block, numbers in zip(self.model.blocks, self.model.numbers, strict=True):
            parts = [(k,) for k in block.kept or range(block.size)] if block.kept or block.size > 1 else [()]
            name, indices = block.observed_as or (f"line {block.span.line}", np.zeros((1, 0), int))
            for lane, number in enumerate(numbers.tolist() if block.observed else ()):
                index = indices[lane % len(indices)].tolist()
                found[number] = [self._label(name, (*index, *part)) for part in parts]
        return [label for number in sorted(found) for label in found[number]]

    @cached_property
    def observed_places(self) -> dict[Block, Ints]:
        """For each block that observes, where each of its lanes starts among the `observations`."""
        pairs = [pair for pair in zip(self.model.blocks, self.model.numbers, strict=True) if pair[0].observed]
        sizes = np.zeros(self.model.factor_count, np.intp)
        for block, numbers in pairs:
            sizes[numbers] = block.size
        return {block: (np.cumsum(sizes) - sizes)[numbers] for block, numbers in pairs}

    def latest_index(self, name: str, index: Index) -> Index:
        """What an index in `model` stands for in the latest row."""
        return tuple(k + self.rows_since * (axis == self.moving.get(name)) for axis, k in enumerate(index))

    def _label(self, name: str, index: Index) -> Label:
        axis = self.moving.get(name, len(index))
        if axis >= len(index):
            return Label(indexed(name, index), None, "")
        before, after = indexed(name, index[:axis]) + "[", indexed("]", index[axis + 1 :])
        return Label(before, index[axis] - self.row, after)

    def unrolled(self, predicting: bool = False) -> Unrolled:
        """The row's factors between two boundaries: one for what is carried, and one for what is kept.

        After the row's own queries comes one for the belief to hand on. With `predicting`, there is then
        one for the variables of each factor, just before it, unless that factor only defines a variable.
        """
        own, factors = unroll(self.model, self.prepared.setdefault("gains", {})), list[Factor]()
        times, predictions, met = [1], list[Query](), set(range(self.carried))

        def boundary(variables: list[int], span: Span) -> Query:
            size, terms = sum(own.variables[v].size for v in variables), [(v, 1.0) for v in variables]
            factors.append(Factor(span, None, size, list(terms), None, None, boundary=True))
            return Query("", BOUNDARY, None, len(factors), span)

        spans = [part.span for part in own.factors or own.variables] or [Span("", 0, 0)]
        boundary(list(range(self.carried)), spans[0])
        # A definition changes no other belief. So a query is asked as early as it can be: after the last
        # factor that is no definition, or else after the one that defines its variable. More then coincide.
        tested, defined = [1], dict[int, int]()
        for factor in own.factors:
            met.update(variable for variable, _ in factor.terms)
            is_new = factor.target >= 0 and factor.target not in met
            defines = is_new and factor.component is None and not factor.equal
            if predicting and not defines:
                predictions.append(boundary(list(dict.fromkeys(factor.variables())), factor.span))
            met.add(factor.target)
            factors.append(factor)
            times.append(len(factors))
            tested.append(tested[-1] if defines else len(factors))
            defined |= {factor.target: len(factors)} if defines else {}
        for query in own.queries:
            query.time = max(tested[query.time], min(defined.get(query.variable, 0), times[query.time]))
        return Unrolled(own.variables, factors, [*own.queries, boundary(self.kept, spans[-1]), *predictions])


class Row(NamedTuple):
    number: int
    form: Form
    cells: Cells
