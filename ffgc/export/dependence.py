"""Which data can change without a new network, and how the statements' known values follow from them.

Data that are only observed or added are found by unrolling the model again with each of their cells as
a symbol. Data that set a gain, a variance, an index or a range shape the network, and stay fixed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ffgc.errors import FFGError, Span
from ffgc.language import distributions, syntax
from ffgc.language.expressions import Thunk, prepare
from ffgc.language.factors import Index, Unrolled, as_matrix
from ffgc.language.linear import Linear, Value, check_length, stack
from ffgc.language.relations import Action, Relations, Right
from ffgc.language.scope import Scope
from ffgc.language.syntax import Expression
from ffgc.language.unroll import Unroller
from ffgc.pipeline.loading import Loaded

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
    free = set(model.unrolled.data) - set(_structural_names(model.syntax))
    while True:
        unroller = Unroller(model.bindings, model.overrides)
        tracer = unroller.relations = _Tracer(unroller.model, unroller.scope, free, exact_values_fixed)
        try:
            unroller.run(model.syntax, model.source.span(0))
        except _NotLinearError:
            continue  # With fewer names free.
        return free, tracer.found


def _structural_names(program: tuple[syntax.Statement, ...]) -> Iterator[str]:
    for statement in syntax.statements(program):
        if isinstance(statement, syntax.Draw) and statement.distribution.name != "Flat":
            yield from _names(distributions.read_gaussian(statement).spread)
        elif not isinstance(statement, syntax.Define):
            yield from _names(*syntax.expressions(statement))
        if isinstance(statement, syntax.Draw | syntax.Define):
            yield from _names(*syntax.parts(statement.left) * isinstance(statement.left, syntax.Reference))


def _names(*expressions: Expression) -> Iterator[str]:
    """The names whose values are used: len(y) needs the shape alone."""
    for expression in expressions:
        if isinstance(expression, syntax.Reference):
            yield expression.name
        match expression:
            case syntax.Apply(function="len", operands=(syntax.Reference(indices=indices),)):
                yield from _names(*indices)
            case _:
                yield from _names(*syntax.parts(expression))


class _Symbols(Scope):
    """A view of a scope in which each cell of the free data is a variable with a negative number."""

    def __init__(self, scope: Scope, free: set[str]) -> None:
        super().__init__(scope.variables)
        self._scope, self._free = scope, free
        self.cells: list[Cell] = []

    def read(self, name: str, index: Index, span: Span, gaps: bool) -> Value:
        value = self._scope.read(name, index, span, gaps)
        if name not in self._free or isinstance(value, Linear):
            return value
        check_length(np.size(value), span)
        shape = np.shape(self._scope.values[name])
        first = sum(position * math.prod(shape[axis + 1 :]) for axis, position in enumerate(index))
        return self._symbols(name, first, np.shape(value), span)

    def _symbols(self, name: str, first: int, shape: tuple[int, ...], span: Span) -> Value:
        if shape:
            return stack([self._symbols(name, first + k, shape[1:], span) for k in range(shape[0])], span)
        self.cells.append((name, first))
        return Linear({-len(self.cells): 1.0})


class _Tracer(Relations):
    def __init__(self, model: Unrolled, scope: Scope, free: set[str], exact_values_fixed: bool) -> None:
        super().__init__(model, scope)
        self.found: list[Dependence] = []
        self._symbols, self._free, self._exact_values_fixed = _Symbols(scope, free), free, exact_values_fixed

    def relate(self, left: Expression, mean: Expression, right: Right) -> Action:
        action, factors = super().relate(left, mean, right), self.model.factors
        seen = prepare(left, self.scope, gaps=True)
        sides = [(side, prepare(side, self._symbols, gaps=True)) for side in (left, mean)]
        sides = [(side, symbolic) for side, symbolic in sides if self._free.intersection(_names(side))]

        def run() -> None:
            count = len(factors)
            action()
            for side, symbolic in sides if len(factors) > count else ():
                kept = range(factors[-1].size) if factors[-1].observed is None else _present(seen())
                self._trace(side, symbolic, side is left, list(kept))

        return run

    def _trace(self, side: Expression, symbolic: Thunk, observed: bool, kept: list[int]) -> None:
        factor = self.model.factors[-1]
        value, names = _attempt(symbolic), sorted(self._free.intersection(_names(side)))
        noise = np.atleast_2d(0.0 if factor.variance is None else factor.variance)
        fixed = self._exact_values_fixed and np.linalg.matrix_rank(noise) < len(noise)
        if names and (fixed or value is None):
            self._free.difference_update(names)
            for name in () if fixed else names:  # Those that are only added stay free.
                self._free.add(name)
                if _attempt(symbolic) is None:
                    self._free.remove(name)
            raise _NotLinearError
        if not isinstance(value, Linear):
            return
        rows = value.length or 1
        gains = [
            (self._symbols.cells[~v], as_matrix(gain, rows)[:, 0]) for v, gain in value.terms.items() if v < 0
        ]
        constants = np.zeros(rows) if value.offset is None else np.ravel(value.offset)
        for component, row in enumerate(kept):
            by_cell: dict[Cell, float] = {}
            for cell, column in gains:
                if column[row]:
                    by_cell[cell] = by_cell.get(cell, 0.0) + float(column[row])
            number = len(self.model.factors) - 1
            self.found.append(Dependence(number, observed, component, float(constants[row]), by_cell))


def _attempt(symbolic: Thunk) -> Value | None:
    """None if the expression is not linear in the free data."""
    try:
        return symbolic()
    except FFGError:
        return None


def _present(seen: Value) -> list[int]:
    return [row for row, value in enumerate(np.ravel(np.asarray(seen))) if not math.isnan(value)]
