"""Turning an expression into a function of the scope, once, so that a loop can call it cheaply."""

import contextlib
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from ffgc.errors import FFGError, overflow
from ffgc.frontend import conditions, linear, references, shortcuts, syntax, vectors
from ffgc.frontend.comprehensions import Passes, counter_in_scope, passes_of, range_of
from ffgc.frontend.functions import find_function
from ffgc.frontend.scope import MissingValueError, Scope
from ffgc.frontend.shortcuts import HAS_VARIABLES, NUMBERS_VARY, Slot, Term, variation
from ffgc.frontend.syntax import Apply, Chain, Comprehension, Expression, Number, Numbers, Reference
from ffgc.frontend.values import Linear, Thunk, Value, has_gaps, known, shape
from ffgc.ir.factors import Index, Known

_ON_FLOATS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_MOST_SLOTS = 64  # Finding the pattern takes time quadratic in their number.


def prepare(expression: Expression, scope: Scope, gaps: bool = False) -> Thunk:
    """With `gaps`, missing values flow through as NaN; without, they are an error."""
    return _Preparer(scope, gaps, True)(expression)


def prepare_known(expression: Expression, scope: Scope, what: str, gaps: bool = False) -> Callable[[], Known]:
    value = _Preparer(scope, gaps)(expression)
    if not variation(expression, scope):
        return cast(Callable[[], Known], value)
    return lambda: known(value(), what, expression.span)


def prepare_index(
    indices: tuple[Expression, ...], scope: Scope, what: str = "an index"
) -> Callable[[], Index]:
    return references.index_of(indices, _Preparer(scope), scope, what)


def prepare_range(bounds: tuple[Expression, ...], scope: Scope) -> Callable[[], range]:
    return range_of(bounds, _Preparer(scope), scope)


def prepare_condition(condition: Expression, scope: Scope) -> Callable[[], bool]:
    value = _Preparer(scope)(condition)
    return lambda: bool(conditions.scalar(value(), condition.span))


@dataclass(slots=True)
class _Preparer:
    scope: Scope
    gaps: bool = False
    linear: bool = False  # Whether to look for the shortcuts for expressions of variables.

    def __call__(self, expression: Expression) -> Thunk:
        scope = self.scope
        if not scope.repeating or isinstance(expression, Number):
            return self._general(expression)
        flags = variation(expression, scope)
        if not flags:
            scope.repeating = False
            try:
                return shortcuts.once(expression, self._general(expression), scope)
            finally:
                scope.repeating = True
        if self.linear and flags == HAS_VARIABLES:
            named = list(shortcuts.variables_in(expression, scope))
            if len(named) <= _MOST_SLOTS:
                general = _Preparer(scope, self.gaps)._general(expression)
                return shortcuts.same_gains(expression, list(map(self._slot, named)), general, scope)
        elif self.linear and flags & HAS_VARIABLES:
            terms = self._terms(expression)
            if any(term.coefficient and term.slot for term in terms):
                return shortcuts.scalar_sum(terms, None, self._general(expression), scope)
        return self._general(expression)

    def _slot(self, reference: Reference) -> Slot:
        return reference.name, prepare_index(reference.indices, self.scope)

    def _terms(self, expression: Expression) -> list[Term]:
        """Empty unless each term is a product of known values and at most one variable."""
        terms, prepare = [], _Preparer(self.scope, self.gaps)
        for sign, term in syntax.summands(expression):
            product = isinstance(term, Chain) and all(symbol == "*" for symbol, _ in term.operators)
            factors = list(syntax.parts(term) if product else [term])
            unknown = [factor for factor in factors if variation(factor, self.scope) & HAS_VARIABLES]
            match unknown:
                case []:
                    terms.append(Term(sign, prepare(term), None))
                case [Reference() as variable] if variation(
                    variable, self.scope
                ) == HAS_VARIABLES and not self.scope.is_known(variable.name):
                    rest = tuple(factor for factor in factors if factor is not variable)
                    if len(rest) > 1 and isinstance(term, Chain):
                        rest = (Chain(term.span, rest, term.operators[1:]),)
                    terms.append(Term(sign, prepare(rest[0]) if rest else None, self._slot(variable)))
                case _:
                    return []
        return terms

    def _general(self, expression: Expression) -> Thunk:
        match expression:
            case Number() | Numbers():
                return self._literal(expression)
            case Reference():
                return references.prepare_reference(expression, _Preparer(self.scope), self.scope, self.gaps)
            case Chain() if expression.operators[0][0] in conditions.LOGICAL:
                return conditions.prepare_logic(expression, list(map(self, expression.operands)))
            case Chain():
                return self._chain(self._with_steady_start(expression))
            case Apply():
                return self._apply(expression)
            case Comprehension():
                raise FFGError("a 'for' cannot stand here", expression.span, "put it in sum( ) or in [ ]")

    def _literal(self, literal: Number | Numbers) -> Thunk:
        def refuse() -> Value:
            raise MissingValueError("'missing' cannot stand here", literal.span, "only data may be missing")

        value = literal.value if isinstance(literal, Number) else literal.values
        return refuse if not self.gaps and has_gaps(value) else lambda: value

    def _with_steady_start(self, chain: Chain) -> Chain:
        """`dt * A @ x[t] / r[t]` as `(dt * A @ x[t]) / r[t]`, so that the start is worked out once."""
        count = 0
        for operand in chain.operands if self.scope.repeating else ():
            if variation(operand, self.scope) & (NUMBERS_VARY if self.linear else ~0):
                break
            count += 1
        if not 1 < count < len(chain.operands):
            return chain
        start = Chain(chain.span, chain.operands[:count], chain.operators[: count - 1])
        return Chain(chain.span, (start, *chain.operands[count:]), chain.operators[count - 1 :])

    def _chain(self, chain: Chain) -> Thunk:
        first, *others = map(self, chain.operands)
        steps = [
            (_ON_FLOATS.get(symbol), linear.OPERATORS[symbol], span, operand)
            for (symbol, span), operand in zip(chain.operators, others, strict=True)
        ]

        def evaluate() -> Value:
            total = first()
            for quick, general, span, operand in steps:
                value = operand()
                if quick and type(total) is float and type(value) is float:
                    if math.isinf(total := quick(total, value)):
                        raise overflow(span)
                else:
                    total = general(total, value, span)
            return total

        return evaluate

    def _apply(self, call: Apply) -> Thunk:
        span, name = call.span, call.function
        if name == ":":
            raise FFGError("a slice cannot stand here", span, "use a loop, or name one index")
        if name == ".[]":
            value, picks = (
                self(call.operands[0]),
                references.picks_of(call.operands[1:], _Preparer(self.scope)),
            )
            return lambda: references.pick_from(value(), picks(), span)
        if name == "[]":
            return self._array(call)
        if name in ("-", "not") and len(call.operands) == 1:
            value = self(call.operands[0])
            if name == "not":
                return lambda: conditions.negate(value(), span)
            return lambda: linear.multiply(-1.0, value(), span)
        function = find_function(name, len(call.operands), span)
        inner = _Preparer(self.scope, self.gaps or name in ("len", "ismissing"), self.linear)
        match call.operands:
            case (Comprehension() as each,) if name == "sum":
                return self._sum(each)
            case (Comprehension(),):
                operands = [inner._array(call)]
            case _:
                operands = list(map(inner, call.operands))
        return lambda: function(*[operand() for operand in operands], span=span)

    def _each(self, each: Comprehension) -> tuple[Passes, Thunk]:
        passes = passes_of(each, _Preparer(self.scope), self.scope)
        with counter_in_scope(each.name, self.scope):
            return passes, self(each.element)

    def _sum(self, each: Comprehension) -> Thunk:
        passes, element = self._each(each)

        def general() -> Value:
            total = None
            with contextlib.closing(passes()) as running:
                for _ in running:
                    total = element() if total is None else linear.add(total, element(), each.span)
            return 0.0 if total is None else total

        with counter_in_scope(each.name, self.scope):
            terms = (
                self._terms(each.element)
                if self.linear and variation(each.element, self.scope) & HAS_VARIABLES
                else []
            )
        return shortcuts.scalar_sum(terms, passes, general, self.scope) if terms else general

    def _array(self, array: Apply) -> Thunk:
        match array.operands:
            case (Numbers() as numbers,):
                return self._literal(numbers)
            case (Comprehension() as each,):
                passes, element = self._each(each)
                rows = isinstance(each.element, Apply) and each.element.function == "[]"

                def entries() -> list[Value]:
                    with contextlib.closing(passes()) as running:
                        return vectors.limited((element() for _ in running), array.span)

            case _:
                parts = [(self(operand), isinstance(operand, Numbers)) for operand in array.operands]
                rows = all(
                    isinstance(operand, Apply) and operand.function == "[]" for operand in array.operands
                )

                def entries() -> list[Value]:
                    return [
                        entry for part, run in parts for entry in (_entries(part()) if run else (part(),))
                    ]

        def evaluate() -> Value:
            value = vectors.stack(entries(), array.span)
            if rows and isinstance(value, Linear):
                raise vectors.matrix_of_variables(array.span)
            return value

        return evaluate


def _entries(numbers: Value) -> list[Value]:
    array = np.asarray(numbers)
    return list(array.tolist() if len(shape(numbers)) == 1 else array)
