"""The statements that make variables and factors: `~`, `=` and `equal`."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span
from ffgc.frontend import distributions, linear, syntax
from ffgc.frontend.expressions import prepare, prepare_index
from ffgc.frontend.gaps import Gaps
from ffgc.frontend.observations import Observation
from ffgc.frontend.refresh import EVERYTHING, Fitted, Refresher, fitted_parts
from ffgc.frontend.scope import Scope
from ffgc.frontend.shortcuts import is_fitted
from ffgc.frontend.sides import RightSide, check_sides, length_of, make_factor
from ffgc.frontend.syntax import Define, Draw, Equal, Expression, Reference
from ffgc.frontend.templates import with_templates
from ffgc.frontend.values import Linear, Thunk, Value, check_length, mismatch, shape
from ffgc.ir.factors import Factor, Index, Known, Unrolled, Variable, indexed

Action = Callable[[], None]


class Relations:
    def __init__(self, model: Unrolled, scope: Scope) -> None:
        self.model = model
        self.scope = scope
        self.step: int | None = None
        self.copies = True  # Whether a pass may copy an earlier factor, and so go round `add`.
        self.gaps = Gaps(model, scope)
        self.refresher = Refresher(model, scope)
        self._defined: dict[tuple[int, int | None], Span] = {}
        self._covered: dict[int, set[int]] = {}  # Components that have stood on the left.

    def draw(self, draw: Draw) -> Action:
        if draw.distribution.name == "Flat":
            return self._flat(draw)
        gaussian = distributions.read_gaussian(draw)
        return self.relate(draw.left, RightSide(gaussian.mean, gaussian, self.scope, self.gaps))

    def define(self, define: Define) -> Action:
        return self.relate(define.left, RightSide(define.right, None, self.scope, self.gaps))

    def equal(self, equal: Equal) -> Action:
        operands = [prepare(operand, self.scope) for operand in equal.operands]
        fitted, span = any(is_fitted(operand, self.scope) for operand in equal.operands), equal.span

        def tie(first: Thunk, second: Thunk) -> None:
            difference = linear.subtract(first(), second(), span)
            factor = make_factor(span, self.step, difference, None, fitted)
            factor.observed = np.zeros(factor.size) if factor.size > 1 else 0.0
            if fitted:
                self.refresher.record(
                    factor,
                    difference,
                    EVERYTHING,
                    None,
                    lambda: (linear.subtract(first(), second(), span), None, None),
                )
            self.model.factors.append(factor)

        def run() -> None:
            values = [operand() for operand in operands]
            for value, written in zip(values, equal.operands, strict=True):
                if shape(value) != shape(values[0]):
                    raise mismatch("equate", values[0], value, written.span, "they need one shape")
            size = length_of(values[0], span) or 1
            variables = [self._whole_variable(value) for value in values]
            if fitted or -1 in variables:
                for first, second in itertools.pairwise(operands):
                    tie(first, second)
            elif len(distinct := list(dict.fromkeys(variables))) > 1:
                terms: list[tuple[int, Known]] = [(variable, 1.0) for variable in distinct[1:]]
                self.model.factors.append(
                    Factor(span, self.step, size, terms, None, None, distinct[0], equal=True)
                )

        return run

    def relate(self, left: Expression, right: RightSide) -> Action:
        """Tie `left`, a variable or an observation, to `right`."""
        span, scope = left.span, self.scope
        fitted = fitted_parts(left, right.mean, right.noise.spread if right.noise else None, scope)
        observation = Observation(self, left, prepare(left, scope, gaps=True), right, fitted)
        sliced = isinstance(left, Reference) and any(map(syntax.is_slice, left.indices))
        if isinstance(left, Reference) and sliced and not scope.is_known(left.name):
            hint = f"name the slice first, as in part = {left.name}[0:2], and put that name on the left"
            raise FFGError("a slice on the left must be of data", span, hint)
        if not isinstance(left, Reference) or sliced:
            return lambda: observation.run(None)
        name, index, values = left.name, prepare_index(left.indices, scope), scope.values

        def run() -> None:
            where = index()
            if name in values:
                observation.run((name, where))
                return
            value, variance = right.evaluate()
            length = value.length if isinstance(value, Linear) else length_of(value, span)
            factor = self.add(span, right, value, variance, fitted)
            factor.target, factor.component = self._variable(name, where, length, span)
            variable = self.model.variables[factor.target]
            if factor.component is None:
                variable.has_prior = True
            else:
                covered = self._covered.setdefault(factor.target, set())
                covered.add(factor.component)
                variable.has_prior |= len(covered) == variable.length
            if variance is None:
                self.define_once(factor, name, where)

        return with_templates(run, left, right, fitted, self) if self.copies else run

    def add(
        self,
        span: Span,
        right: RightSide,
        value: Value,
        variance: Known | None,
        fitted: Fitted | None,
        kept: Index | None = None,
        seen: Thunk | None = None,
    ) -> Factor:
        """Add the factor for what `right` just gave. Its left side is still to be filled in."""
        if fitted and fitted.mean and right.uses_gaps:
            fitted = fitted._replace(gains=True, alike=False)
        factor = make_factor(span, self.step, value, variance, fitted is not None and fitted.gains)
        if fitted:
            recipe = functools.partial(right.again, kept, seen if fitted.left else None)
            self.refresher.record(factor, value, fitted, (right, kept), recipe)
        if right.uses_gaps:
            self.gaps.substitute(factor)
        self.model.factors.append(factor)
        return factor

    def deferred(self, factor: Factor, rows: Array | None) -> None:
        """For subclasses: a factor for missing values was made, whose offset is rows @ (right - left)."""

    def _flat(self, draw: Draw) -> Action:
        left, written = draw.left, distributions.read_flat(draw)
        lengths = prepare_index((written,) if written else (), self.scope, "the length of Flat")
        index = prepare_index(left.indices if isinstance(left, Reference) else (), self.scope)

        def run() -> None:
            if not isinstance(left, Reference) or left.name in self.scope.values:
                raise FFGError("a known value cannot be Flat", left.span, "Flat declares a variable")
            for length in lengths():
                check_length(length, draw.distribution.span)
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
        found = family.get(index if len(index) == depth else index[:depth])
        if len(index) != depth and (found is None or not variables[found].length):
            raise scope.wrong_depth(name, index, span)
        if found is None:
            if index and min(index) < 0:
                raise FFGError(f"the index of {indexed(name, index)} is negative", span, "indices start at 0")
            family[index] = len(variables)
            variables.append(Variable(name, index, length, span, False))
            return len(variables) - 1, None
        check_sides(shape(scope.read(name, index, span, False)), length, span)
        return found, index[depth] if len(index) > depth else None

    def define_once(self, factor: Factor, name: str, index: Index) -> None:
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
