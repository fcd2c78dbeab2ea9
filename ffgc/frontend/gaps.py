"""Missing values that become variables.

A missing value becomes a variable only once a factor or a query uses it. Until then it is a symbol with
a negative number, and the statements that would have observed it wait. So a model that never uses its
missing values has no trace of them.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span
from ffgc.frontend.expressions import prepare
from ffgc.frontend.scope import Scope
from ffgc.frontend.syntax import Expression
from ffgc.frontend.values import Linear, NotLinearError, Thunk, Value, check_length, has_gaps, shape
from ffgc.ir.factors import Factor, Index, Known, Unrolled, Variable, indexed


@dataclass
class Gap:
    """The missing cells of one name that were first read together. They make one variable."""

    name: str
    index: Index  # What was read.
    cells: list[Index]
    whole: bool  # Whether the cells are all of a vector that was read.
    span: Span
    variable: int = -1
    rows: int = 0  # Of the factors that have it alone on their left.
    waiting: list[Factor | FFGError] = field(default_factory=list)  # An error, if no factor can be made.


class Gaps:
    def __init__(self, model: Unrolled, scope: Scope) -> None:
        self.used: set[str] = set()  # Names that stand on a right side or in a query.
        self.eager = False  # Whether their gaps become variables as soon as they stand on a left side.
        self.by_symbol: dict[int, Gap] = {}
        self.cells: dict[tuple[str, Index], tuple[int, int]] = {}  # The symbol and component of each.
        self._model, self._scope = model, scope
        self._symbols = itertools.count(-2, -1)  # A factor with no target has -1 there.
        self._latest: tuple[str, Index, Span] | None = None
        self._view = _View(scope, self)

    def prepare(self, expression: Expression) -> Thunk:
        """To evaluate with symbols for missing data. A use that is not linear is a MissingValueError."""
        thunk = prepare(expression, self._view)

        def evaluate() -> Value:
            self._latest = None
            try:
                return thunk()
            except NotLinearError:
                if self._latest is None:
                    raise
                raise self._scope.missing(*self._latest) from None

        return evaluate

    def read(self, name: str, index: Index, span: Span) -> Value:
        value = self._scope.read(name, index, span, name in self._model.data)
        if isinstance(value, Linear) or not has_gaps(value):
            return value
        absent = self.absent(name, index, span)
        self._latest = name, index or absent[0][:1], span
        if len(shape(value)) > 1:
            raise self._scope.missing(*self._latest)
        length = sum(shape(value))
        check_length(length or 1, span)
        if new := [cell for cell in absent if (name, cell) not in self.cells]:
            symbol = next(self._symbols)
            self.by_symbol[symbol] = Gap(name, index, new, len(new) == length, span)
            self.cells |= {(name, cell): (symbol, component) for component, cell in enumerate(new)}
        gains: dict[int, Array] = {}
        for cell in absent:
            symbol, component = self.cells[name, cell]
            gain = gains.setdefault(symbol, np.zeros((length or 1, len(self.by_symbol[symbol].cells))))
            gain[cell[-1] if length else 0, component] = 1
        terms: dict[int, Known] = {s: 1.0 if _is_identity(gain) else gain for s, gain in gains.items()}
        return Linear(terms, np.nan_to_num(value) if len(absent) < length else None, length)

    def absent(self, name: str, index: Index, span: Span) -> list[Index]:
        """The missing cells of `name[index]`."""
        value = np.asarray(self._scope.read(name, index, span, True))
        if not value.ndim:
            return [index] if np.isnan(value) else []
        return [(*index, *cell) for cell in np.argwhere(np.isnan(value)).tolist()]

    def wait(self, factor: Factor | FFGError, symbols: list[int]) -> None:
        """Hold back a statement until one of the gaps on its left is a variable."""
        gaps = [self.by_symbol[symbol] for symbol in symbols]
        if len(gaps) == 1 and isinstance(factor, Factor):
            gaps[0].rows += factor.size
        for gap in gaps:
            gap.waiting.append(factor)
        eager = self.eager and isinstance(factor, Factor)
        self.realise(
            [symbol for symbol, gap in zip(symbols, gaps, strict=True) if eager or gap.variable >= 0]
        )

    def substitute(self, factor: Factor) -> None:
        """Put variables in place of the symbols among a new factor's terms."""
        self.realise([symbol for symbol, _ in factor.terms if symbol < 0])
        self._renumber(factor)

    def realise(self, symbols: list[int]) -> None:
        """Make these gaps variables, with the factors that wait for them and the gaps that those use."""
        pending, found, factors = list(symbols), {}, {}
        while pending:
            symbol = pending.pop()
            if symbol in found:
                continue
            gap = found[symbol] = self.by_symbol[symbol]
            for factor in reversed(gap.waiting):
                if isinstance(factor, FFGError):
                    raise factor
                factors[id(factor)] = factor
                pending += [other for other in (factor.target, *dict(factor.terms)) if other < -1]
        variables = self._model.variables
        for gap in reversed(found.values()):
            gap.waiting = []
            if gap.variable < 0:
                gap.variable, several = len(variables), gap.whole or len(gap.cells) > 1
                index, length = (gap.index, len(gap.cells)) if several else (gap.cells[0], 0)
                variables.append(Variable(gap.name, index, length, gap.span, False))
            variables[gap.variable].has_prior = gap.rows >= len(gap.cells)
        for factor in reversed(factors.values()):
            self._renumber(factor)
            self._model.factors.append(factor)

    def warnings(self, fitted: bool) -> list[str]:
        """About the gaps that are variables though no statement says what they might be."""
        flat = [gap for gap in self.by_symbol.values() if gap.variable >= 0 and gap.rows < len(gap.cells)]
        if not flat:
            return []
        first, others = flat[0], sum(len(gap.cells) for gap in flat) - 1
        label = indexed(first.name, first.cells[0])
        more = f", as {'is' if others == 1 else 'are'} {others:,} more" if others else ""
        effect = "That can bias the fitted params. " if fitted else ""
        return [
            f"{first.span}: {label} is missing and has no ~ of its own, so it is taken as Flat(){more}. "
            f"{effect}Give it a prior with {label} ~ N(…), or skip the statement with if not ismissing(…)"
        ]

    def _renumber(self, factor: Factor) -> None:
        factor.terms = [(v if v >= 0 else self.by_symbol[v].variable, gain) for v, gain in factor.terms]
        if factor.target < -1:
            factor.target = self.by_symbol[factor.target].variable


class _View(Scope):
    def __init__(self, scope: Scope, gaps: Gaps) -> None:
        super().__init__(scope.variables)
        self.repeating, self._scope, self._gaps = False, scope, gaps

    def read(self, name: str, index: Index, span: Span, gaps: bool) -> Value:
        if name in self.values:
            return super().read(name, index, span, gaps)
        return self._scope.read(name, index, span, True) if gaps else self._gaps.read(name, index, span)

    def extent(self, name: str, index: Index, span: Span) -> int:
        return self._scope.extent(name, index, span)


def residual_rows(variance: Known | None, kept: Index, size: int) -> Array:
    """The rows that give the noise of the missing components, less what the kept ones tell of it."""
    absent = [row for row in range(size) if row not in kept]
    rows = np.eye(size)[absent]
    if variance is not None:
        covariance = np.asarray(variance)
        scale = np.sqrt(covariance.diagonal().take(kept))
        scale[scale == 0] = 1
        inverse = np.linalg.pinv(covariance[np.ix_(kept, kept)] / np.outer(scale, scale), 1e-12, True)
        rows[:, kept] = -(covariance[np.ix_(absent, kept)] / scale) @ inverse / scale
    return rows


def _is_identity(gain: Array) -> bool:
    return gain.size == 1 or np.array_equal(gain, np.eye(len(gain)))
