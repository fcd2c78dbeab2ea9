"""The statements that make variables and factors: `~`, `=` and `equal`."""

import itertools
from collections.abc import Callable

import numpy as np

from ffgc.errors import FFGError, Span
from ffgc.language import distributions, linear
from ffgc.language.expressions import prepare, prepare_index, prepare_known
from ffgc.language.factors import Factor, Index, Known, Unrolled, Variable, indexed
from ffgc.language.linear import Linear, Value, describe, shape
from ffgc.language.scope import MissingValueError, Scope
from ffgc.language.syntax import Define, Draw, Equal, Expression, Reference

Action = Callable[[], None]
Right = Callable[[], tuple[Value, Known | None]]  # The mean, and the variance if there is noise.


class Relations:
    def __init__(self, model: Unrolled, scope: Scope) -> None:
        self.model = model
        self.scope = scope
        self.step: int | None = None
        self._defined: dict[tuple[int, int | None], Span] = {}
        self._covered: dict[int, set[int]] = {}  # Components that have stood on the left.

    def draw(self, draw: Draw) -> Action:
        if draw.distribution.name == "Flat":
            return self._flat(draw)
        gaussian = distributions.read_gaussian(draw)
        mean = prepare(gaussian.mean, self.scope)
        spread = prepare_known(gaussian.spread, self.scope, "a variance")
        keyword, span = gaussian.keyword, gaussian.spread.span

        def right() -> tuple[Value, Known]:
            value = mean()
            length = _length(value, gaussian.mean.span)
            given = spread()
            if type(given) is float and keyword == "var" and given >= 0 and not length:
                return value, given
            return value, distributions.to_variance(given, keyword, length, span)

        return self.relate(draw.left, gaussian.mean, right)

    def define(self, define: Define) -> Action:
        value = prepare(define.right, self.scope)
        return self.relate(define.left, define.right, lambda: (value(), None))

    def equal(self, equal: Equal) -> Action:
        operands = [prepare(operand, self.scope) for operand in equal.operands]

        def run() -> None:
            values = [operand() for operand in operands]
            for value, written in zip(values, equal.operands, strict=True):
                if shape(value) != shape(values[0]):
                    raise linear.mismatch("equate", values[0], value, written.span, "they need one shape")
            size = _length(values[0], equal.span) or 1
            variables = [self._whole_variable(value) for value in values]
            if -1 in variables:
                for first, second in itertools.pairwise(operands):
                    factor = self._factor(equal.span, linear.subtract(first(), second(), equal.span), None)
                    factor.observed = np.zeros(size) if size > 1 else 0.0
                    self.model.factors.append(factor)
            elif len(distinct := list(dict.fromkeys(variables))) > 1:
                terms: list[tuple[int, Known]] = [(variable, 1.0) for variable in distinct[1:]]
                factor = Factor(equal.span, self.step, size, terms, None, None, distinct[0], equal=True)
                self.model.factors.append(factor)

        return run

    def relate(self, left: Expression, mean: Expression, right: Right) -> Action:
        """Tie `left`, a variable or an observation, to what `right` gives for the expression `mean`."""
        span, values = left.span, self.scope.values
        observed = prepare(left, self.scope, gaps=True)
        if not isinstance(left, Reference):
            return lambda: self._observe(observed(), None, right, span)
        name, index, read = left.name, prepare_index(left.indices, self.scope), self.scope.read

        def run() -> None:
            where = index()
            if name in values:
                self._observe(read(name, where, span, True), (name, where), right, span)
                return
            value, variance = right()
            factor = self._factor(span, value, variance)
            factor.target, factor.component = self._variable(name, where, _length(value, span), span)
            variable = self.model.variables[factor.target]
            if factor.component is None:
                variable.has_prior = True
            else:
                covered = self._covered.setdefault(factor.target, set())
                covered.add(factor.component)
                variable.has_prior |= len(covered) == variable.length
            if variance is None:
                self._define_once(factor, name, where)
            self.model.factors.append(factor)

        return run

    def _flat(self, draw: Draw) -> Action:
        left, written = draw.left, distributions.read_flat(draw)
        lengths = prepare_index((written,) if written else (), self.scope, "the length of Flat")
        index = prepare_index(left.indices if isinstance(left, Reference) else (), self.scope)

        def run() -> None:
            if not isinstance(left, Reference) or left.name in self.scope.values:
                raise FFGError("a known value cannot be Flat", left.span, "Flat declares a variable")
            for length in lengths():
                linear.check_length(length, draw.distribution.span)
            self._variable(left.name, index(), sum(lengths()), left.span)

        return run

    def _variable(self, name: str, index: Index, length: int, span: Span) -> tuple[int, int | None]:
        """The variable and component that a left side names, made if it is new."""
        scope, variables = self.scope, self.model.variables
        family = scope.families.get(name)
        if family is None:
            family = scope.families[name] = {}
            scope.depths[name], scope.declared[name] = len(index), span
        depth = scope.depths[name]
        found = family.get(index[:depth])
        if len(index) != depth and (found is None or not variables[found].length):
            raise scope.wrong_depth(name, index, span)
        if found is None:
            if index and min(index) < 0:
                raise FFGError(f"the index of {indexed(name, index)} is negative", span, "indices start at 0")
            family[index] = len(variables)
            variables.append(Variable(name, index, length, span, False))
            return len(variables) - 1, None
        _check_sides(shape(scope.read(name, index, span, False)), length, span)
        return found, index[depth] if len(index) > depth else None

    def _observe(self, seen: Value, name: tuple[str, Index] | None, right: Right, span: Span) -> None:
        if isinstance(seen, Linear):
            hint = "put one variable, or known values only, on the left; equal(a, b) takes any two sides"
            raise FFGError("the left side is an expression of variables", span, hint)
        absent = seen != seen if isinstance(seen, float) else bool(np.isnan(seen).all())
        try:
            value, variance = right()
        except MissingValueError:
            if absent:  # A row with no observation needs no gain or variance either.
                return
            raise
        _check_sides(shape(seen), _length(value, span), span)
        if absent:
            return
        rows = None
        if not isinstance(seen, float) and np.isnan(seen).any():
            kept = ~np.isnan(seen)
            rows = tuple(np.flatnonzero(kept).tolist())
            value, seen = linear.matmul(np.eye(len(seen))[kept], value, span), seen[kept]
            variance = None if variance is None else np.asarray(variance)[np.ix_(kept, kept)]
        factor = self._factor(span, value, variance)
        factor.observed, factor.observed_as, factor.kept = _plain(seen), name, rows
        self.model.factors.append(factor)

    def _factor(self, span: Span, mean: Value, variance: Known | None) -> Factor:
        size = _length(mean, span) or 1
        variance = None if variance is None else _plain(variance)
        if not isinstance(mean, Linear):
            return Factor(span, self.step, size, [], _plain(mean), variance)
        terms = [
            (variable, _plain(gain))
            for variable, gain in mean.terms.items()
            if (gain if isinstance(gain, float) else gain.any())  # A zero gain must not close a loop.
        ]
        offset = mean.offset if terms or mean.offset is not None else np.zeros(size)
        return Factor(span, self.step, size, terms, None if offset is None else _plain(offset), variance)

    def _define_once(self, factor: Factor, name: str, index: Index) -> None:
        earlier = self._defined.get((factor.target, factor.component))
        if earlier:
            label = indexed(name, index)
            hint = f"'=' does not reassign; to add a second exact relation, write equal({label}, …)"
            raise FFGError(f"{label} is already defined by '=' on line {earlier.line}", factor.span, hint)
        self._defined[factor.target, factor.component] = factor.span

    @staticmethod
    def _whole_variable(value: Value) -> int:
        """The variable that `value` is, or -1."""
        if isinstance(value, Linear) and value.offset is None and len(value.terms) == 1:
            ((variable, gain),) = value.terms.items()
            if isinstance(gain, float) and gain == 1:
                return variable
        return -1


def _plain(value: Known) -> Known:
    return value if isinstance(value, float) or value.size > 1 else float(value.item())


def _length(value: Value, span: Span) -> int:
    if isinstance(value, Linear):
        return value.length
    if isinstance(value, float):
        return 0
    if value.ndim > 1:
        raise FFGError(f"this is {describe(value.shape)}", span, "a variable is a scalar or a vector")
    linear.check_length(len(value), span)
    return len(value)


def _check_sides(left: tuple[int, ...], length: int, span: Span) -> None:
    if (left or (1,)) != (length or 1,):
        message = (
            f"the left side is {describe(left)}, but the right is {describe((length,) if length else ())}"
        )
        raise FFGError(message, span, "both sides need one shape; to observe a column row by row, use a loop")
