"""Which data can change without a new network, and how the statements' known values follow from them.

Data that are only observed or added are found by unrolling the model again with each of their cells as
a symbol. Data that set a gain, a variance, an index or a range shape the network, and stay fixed.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.loading import Loaded
from ffgc.errors import FFGError, Span
from ffgc.frontend import distributions, syntax
from ffgc.frontend.expressions import prepare
from ffgc.frontend.linear import matmul, subtract
from ffgc.frontend.overrides import Overrides
from ffgc.frontend.relations import Action, Relations
from ffgc.frontend.scope import Scope
from ffgc.frontend.sides import RightSide
from ffgc.frontend.syntax import Expression
from ffgc.frontend.unroll import Unroller
from ffgc.frontend.values import Linear, Thunk, Value, check_length, has_gaps
from ffgc.frontend.vectors import stack
from ffgc.ir.factors import Factor, Index, Unrolled, as_matrix

Cell = tuple[str, int]  # A data name, and a place in its flattened values.


@dataclass
class Dependence:
    """One component of a factor's observation or offset, as constant + Σ gain · cell."""

    factor: int
    observed: bool
    component: int
    constant: float
    gains: dict[Cell, float]


class _NotLinearError(Exception):
    pass


def trace_data(model: Loaded, exact_values_fixed: bool) -> tuple[set[str], list[Dependence]]:
    """The data that may change, and what depends on them.

    An exported program cannot check that repeated exact values agree, so `exact_values_fixed` fixes
    the data of statements with no noise in some direction.
    """
    free = set(model.unrolled.data) - set(_structural_names(model))
    values = {name: parameter.value for name, parameter in model.unrolled.parameters.items()}

    class Tracing(Unroller):
        def _make_relations(self) -> Relations:
            self.tracer = _Tracer(self.model, self.scope, free, exact_values_fixed)
            return self.tracer

    while True:
        unroller = Tracing(model.bindings, model.overrides, values)
        try:
            unrolled = unroller.run(model.syntax, model.source.span(0))
        except _NotLinearError:
            continue  # With fewer names free.
        found = unroller.tracer.found
        return free, [
            Dependence(number, *rest)
            for number, factor in enumerate(unrolled.factors)
            for rest in found[id(factor)]
        ]


def _structural_names(model: Loaded) -> Iterator[str]:
    overrides = Overrides(model.overrides)
    for statement in syntax.statements(model.syntax):
        if isinstance(statement, syntax.Draw) and statement.distribution.name != "Flat":
            yield from _names(distributions.read_gaussian(statement).spread)
        elif isinstance(statement, syntax.Const):
            yield from _names(overrides.value_of(statement))
        elif isinstance(statement, syntax.Infer | syntax.Filter):
            yield from _names(*(i for target in syntax.expressions(statement) for i in syntax.parts(target)))
        elif not isinstance(statement, syntax.Define | syntax.Param):
            yield from _names(*syntax.expressions(statement))
        if isinstance(statement, syntax.Draw | syntax.Define):
            yield from _names(*syntax.parts(statement.left) * isinstance(statement.left, syntax.Reference))


def _names(*expressions: Expression) -> set[str]:
    return {reference.name for reference in syntax.needed(*expressions)}


class _Symbols(Scope):
    """A view of a scope in which each cell of the free data is a variable with a negative number.

    A missing cell of any data is a variable too, as in the model, and so adds nothing to an offset.
    """

    def __init__(self, scope: Scope, data: Container[str], free: set[str]) -> None:
        super().__init__(scope.variables)
        self.repeating, self._scope, self._data, self._free = False, scope, data, free
        self.cells: list[Cell | None] = []
        self.with_gaps = False  # Else a missing cell of fixed data can only be in a row that is left out.

    def read(self, name: str, index: Index, span: Span, gaps: bool) -> Value:
        if name in self.values:
            return super().read(name, index, span, gaps)
        value = self._scope.read(name, index, span, True)
        if gaps or isinstance(value, Linear) or name not in self._data:
            return value
        if name not in self._free and not (self.with_gaps and has_gaps(value)):
            return value
        check_length(np.size(value), span)
        shape = np.shape(self._scope.values[name])
        first = sum(position * math.prod(shape[axis + 1 :]) for axis, position in enumerate(index))
        return self._symbols(name, first, np.asarray(value), span)

    def extent(self, name: str, index: Index, span: Span) -> int:
        return self._scope.extent(name, index, span)

    def _symbols(self, name: str, first: int, value: Array, span: Span) -> Value:
        if value.ndim:
            return stack([self._symbols(name, first + k, part, span) for k, part in enumerate(value)], span)
        if name not in self._free and not math.isnan(value):
            return float(value)
        self.cells.append(None if math.isnan(value) else (name, first))
        return Linear({-len(self.cells): 1.0})


class _Tracer(Relations):
    def __init__(self, model: Unrolled, scope: Scope, free: set[str], exact_values_fixed: bool) -> None:
        super().__init__(model, scope)
        self.found: dict[int, list[tuple[bool, int, float, dict[Cell, float]]]] = defaultdict(list)  # By id.
        self._symbols, self._free = _Symbols(scope, model.data, free), free
        self._exact_values_fixed, self.copies = exact_values_fixed, False
        self._made: list[tuple[Factor, bool, Array | None]] = []  # Whether deferred, and then its rows.

    def add(self, *arguments: Any, **keywords: Any) -> Factor:
        self._made.append((factor := super().add(*arguments, **keywords), False, None))
        return factor

    def deferred(self, factor: Factor, rows: Array | None) -> None:
        self._made.append((factor, True, rows))

    def relate(self, left: Expression, right: RightSide) -> Action:
        action, span = super().relate(left, right), left.span
        seen, mean = (prepare(side, self._symbols) for side in (left, right.mean))
        on_left, in_mean = _names(left), _names(right.mean)

        def run() -> None:
            first = len(self._made)  # The list keeps every factor alive, and so its id taken.
            action()
            for factor, deferred, rows in self._made[first:]:
                self._symbols.with_gaps = deferred or right.uses_gaps
                if deferred:
                    self._trace(
                        factor, on_left | in_mean, lambda: subtract(mean(), seen(), span), False, rows
                    )
                    continue
                if factor.observed is not None:
                    self._trace(factor, on_left, seen, True, None)
                self._trace(factor, in_mean, mean, False, None)

        return run

    def _trace(
        self, factor: Factor, used: set[str], symbolic: Thunk, observed: bool, rows: Array | None
    ) -> None:
        names = sorted(self._free & used)
        if not names:
            return
        value = _attempt(symbolic)
        noise = np.atleast_2d(0.0 if factor.variance is None else factor.variance)
        fixed = self._exact_values_fixed and np.linalg.matrix_rank(noise) < len(noise)
        if fixed or value is None:
            self._free.difference_update(names)
            for name in () if fixed else names:  # Those that are only added stay free.
                self._free.add(name)
                if _attempt(symbolic) is None:
                    self._free.remove(name)
            raise _NotLinearError
        if rows is not None:
            value = matmul(rows, value, factor.span)
        if not isinstance(value, Linear):
            return
        size = value.length or 1
        gains = [
            (self._symbols.cells[~v], as_matrix(gain, size)[:, 0]) for v, gain in value.terms.items() if v < 0
        ]
        constants = np.zeros(size) if value.offset is None else np.ravel(value.offset)
        for component, row in enumerate(factor.kept or range(factor.size)):
            by_cell: dict[Cell, float] = {}
            for cell, column in gains:
                if cell and column[row]:
                    by_cell[cell] = by_cell.get(cell, 0.0) + float(column[row])
            if observed or factor.offset is not None:
                self.found[id(factor)].append((observed, component, float(constants[row]), by_cell))


def _attempt(symbolic: Thunk) -> Value | None:
    """None if the expression is not linear in the free data."""
    try:
        return symbolic()
    except FFGError:
        return None
