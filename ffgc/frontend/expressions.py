"""Translating an expression of the syntax tree into a value of the IR, for many lanes at once.

A slice or a comprehension repeats each lane once for each of its entries, translates the entry for all those
inner lanes together, and folds them back.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ffgc.arrays import Array, Ints, Mask, classify, groups, integers, joined, runs, widen
from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax, values
from ffgc.frontend.builtins import find_function, missing_entries
from ffgc.frontend.lanes import Lanes, RaggedError, same
from ffgc.frontend.scope import Gap, MissingValueError, Scope, as_tuples
from ffgc.frontend.syntax import Apply, Chain, Comprehension, Expression, Number, Numbers, Reference
from ffgc.frontend.values import Linear, NotLinearError, Value, known
from ffgc.ir.expressions import ONE, ZERO, Expr, apply, constant
from ffgc.ir.factors import indexed
from ffgc.ir.formulas import arguments_of
from ffgc.ir.model import ABSENT, STRIDE, Term
from ffgc.ir.operations import COMPARISONS, describe, out_of_range

_SHAPE_HINT = "the graph must have the same shape for every value of a param; use a const here"
_LARGEST_INDEX = 2.0**62
_CELLS_IN_A_TERM = 30  # A cell of a known array costs far less than a term with a variable.


class Missing(enum.Enum):
    """What becomes of a missing value that an expression reads."""

    ERROR = enum.auto()
    NAN = enum.auto()
    VARIABLE = enum.auto()  # If it is a cell of data. A use that is not linear is an error.


class Range(NamedTuple):
    start: Expr
    step: Expr
    lengths: Array  # For each lane. They may be too large to be integers.

    def unfold(self, lanes: Lanes) -> tuple[Lanes, Ints, Expr]:
        """A lane for each value of the range, the lane that each comes from, and the values."""
        owners, within = runs(self.lengths.astype(np.intp))
        passes = Expr(within.astype(float))
        if self.step is not ONE:
            passes = apply("*", None, self.step.in_lanes(owners), passes)
        counter = passes if self.start is ZERO else apply("+", None, self.start.in_lanes(owners), passes)
        return lanes.take(owners), owners, counter


class Translator:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self._refuse_latest_gap: Callable[[], NoReturn] | None = None

    def value(self, expression: Expression, lanes: Lanes, missing: Missing = Missing.ERROR) -> Value:
        match expression:
            case Number() | Numbers():
                literal = constant(expression.value if isinstance(expression, Number) else expression.values)
                if literal.may_be_missing and missing is not Missing.NAN:
                    hint = "only data may be missing"
                    raise MissingValueError("'missing' cannot stand here", expression.span, hint)
                return literal
            case Reference():
                return self._reference(expression, [], lanes, missing)
            case Chain() if expression.operators[0][0] in (*COMPARISONS, "and", "or"):
                return self._logic(expression, lanes, missing)
            case Chain():
                first, *others = expression.operands
                total = self.value(first, lanes, missing)
                for (symbol, span), operand in zip(expression.operators, others, strict=True):
                    value = self.value(operand, lanes, missing)
                    if symbol == "@" and self.scope.unoriented:
                        total, value = values.oriented(total, value, self.scope.unoriented)
                    total = values.OPERATORS[symbol](total, value, span)
                return total
            case Apply():
                return self._apply(expression, lanes, missing)
            case Comprehension():
                raise FFGError("a 'for' cannot stand here", expression.span, "put it in sum( ) or in [ ]")

    def with_gap_variables(self, expression: Expression, lanes: Lanes) -> Value:
        """With a variable for each missing cell. A use that is not linear is a MissingValueError."""
        self._refuse_latest_gap = None
        try:
            found = self.value(expression, lanes, Missing.VARIABLE)
            if self._refuse_latest_gap and isinstance(found, Linear) and found.offset:
                leaves = [leaf.settings[0] for leaf in arguments_of(found.offset)]
                if any(
                    np.isin(t.ids // STRIDE, list(self.scope.gaps)).any() for v in leaves for t in v.terms
                ):
                    self._refuse_latest_gap()
            return found
        except NotLinearError:
            if self._refuse_latest_gap:
                self._refuse_latest_gap()
            raise

    def known(
        self, expression: Expression, lanes: Lanes, what: str, missing: Missing = Missing.ERROR
    ) -> Expr:
        return known(self.value(expression, lanes, missing), what, expression.span)

    # Values that shape the model.

    def refuse_params(
        self, value: Expr, expression: Expression, lanes: Lanes, place: str, hint: str = _SHAPE_HINT
    ) -> None:
        if self.scope.free.isdisjoint(value.depends):
            return
        for reference in syntax.needed(expression):
            name = reference.name
            meaning = lanes[name] if name in lanes.spans else self.scope.values.get(name, ZERO)
            for param in sorted(meaning.depends & self.scope.free):
                through = "" if param.partition("[")[0] == name else f", as it does through '{name}'"
                raise FFGError(f"{place} cannot depend on the param '{param}'{through}", reference.span, hint)

    def whole(self, expression: Expression, lanes: Lanes, what: str, place: str = "an index") -> Expr:
        value = self.known(expression, lanes, what)
        self.refuse_params(value, expression, lanes, place)
        if value.shape:
            message = f"{what} must be a whole number, not {describe(value.shape)}"
            raise FFGError(message, expression.span, "indices count 0, 1, 2, …")
        return apply("whole", expression.span, value, settings=(what,))

    def size(self, expression: Expression, lanes: Lanes, what: str) -> int:
        return int(same(self.scope.decide(self.whole(expression, lanes, what, "a length"), expression.span)))

    def index(self, name: str, indices: Sequence[Expr], span: Span) -> Ints:
        """The indices of `name` as integers, with a row for each lane."""
        found = np.empty((max([len(index.value) for index in indices], default=1), len(indices)))
        for axis, index in enumerate(indices):
            found[:, axis] = self.scope.decide(index, span, int(self.scope.moving.get(name) == axis))
        if np.abs(found).max(initial=0) > _LARGEST_INDEX:
            raise FFGError(f"this index of {name} is out of range", span, "indices count 0, 1, 2, …")
        return found.astype(np.intp)

    def written_index(self, reference: Reference, lanes: Lanes) -> Ints:
        indices = [self.whole(index, lanes, "an index") for index in reference.indices]
        return self.index(reference.name, indices, reference.span)

    def condition(self, expression: Expression, lanes: Lanes) -> Mask:
        def decided(some: Lanes) -> Array:
            value = _truth(self.value(expression, some), expression.span)
            self.refuse_params(value, expression, some, "the condition of an if")
            return self.scope.decide(value, expression.span)

        found = np.empty(lanes.count, bool)
        for chosen, value in self.scope.split(decided, lanes):
            found[chosen] = value != 0
        return found

    def range(self, bounds: tuple[Expression, ...], lanes: Lanes) -> Range:
        given = [self.whole(bound, lanes, "a bound of a range", "a range") for bound in bounds]
        start, stop, step = (ZERO, given[0], ONE) if len(given) == 1 else (*given, ONE)[:3]
        if not self.scope.decide(step, bounds[-1].span).all():
            raise FFGError("the step of a range cannot be zero", bounds[2].span, "use 1, 2, -1, …")
        distance = self.scope.decide(apply("-", bounds[0].span, stop, start), bounds[0].span)
        return Range(start, step, widen(np.maximum(np.ceil(distance / step.value), 0), lanes.count))

    def slice(self, cut: Apply, lanes: Lanes, extent: Callable[[], Expr]) -> Range:
        """`extent` gives the end, for a slice that has none."""
        start, *end = (self.whole(part, lanes, "the end of a slice") for part in cut.operands)
        stop = end[0] if end else extent()
        lengths = self.scope.decide(apply("-", cut.span, stop, start), cut.span)
        return Range(start, ONE, widen(lengths, lanes.count))

    # Names, indices and slices.

    def _reference(self, reference: Reference, done: list[Expr], lanes: Lanes, missing: Missing) -> Value:
        """`done` has the values of its first indices."""
        name, span, scope, rest = reference.name, reference.span, self.scope, reference.indices[len(done) :]
        while rest and not syntax.is_slice(rest[0]):
            done, rest = [*done, self.whole(rest[0], lanes, "an index")], rest[1:]
        if not rest:
            return self.read(name, done, lanes, missing, span)
        assert isinstance(rest[0], Apply)
        covered = self.slice(rest[0], lanes, lambda: self.extent(name, done, lanes, span))
        check_slice(covered, span)
        count, array = int(same(covered.lengths)), None if name in lanes.spans else scope.values.get(name)
        if array and array.shape and not (done or rest[1:]) and count <= array.shape[0]:
            part = apply("slice", span, array, covered.start, settings=(count, name))
            if missing is Missing.NAN or not self.gaps_in(part, span).any():
                return part
        scope.spend(count * lanes.count / (_CELLS_IN_A_TERM if scope.is_known(name, lanes) else 1), span)

        def entry(inner: Lanes) -> Value:
            return self._reference(reference, [inner[f"#{k}"] for k in range(len(done) + 1)], inner, missing)

        for k, index in enumerate(done):
            lanes = lanes.bind(f"#{k}", index, span)
        inner, _, counter = covered.unfold(_outermost(lanes))
        return self._list(entry, inner.bind(f"#{len(done)}", counter, span), count, span)

    def extent(self, name: str, indices: list[Expr], lanes: Lanes, span: Span) -> Expr:
        """Where a slice of `name[indices]` ends if it gives no end."""
        family = None if self.scope.is_known(name, lanes) else self.scope.families.get(name)
        if family and len(indices) < family.depth:
            found = self.scope.members(name, self.index(name, indices, span), lanes, span)
            return Expr(np.array([members[-1][0][len(indices)] + 1.0 for members in found]))
        return constant((self.read(name, indices, lanes, Missing.NAN, span).shape or (1,))[0])

    def read(self, name: str, indices: list[Expr], lanes: Lanes, missing: Missing, span: Span) -> Value:
        scope = self.scope
        if name in lanes.spans or name in scope.values:
            whole = lanes[name] if name in lanes.spans else scope.values[name]
            found = self._select(whole, indices, name, span)
        elif name in scope.columns:
            found = self._select(scope.columns[name].rows(indices[0], span), indices[1:], name, span)
        elif name == "pi" and name not in scope.families:
            return self._select(constant(math.pi), indices, name, span)
        else:
            return self._variable(name, indices, lanes, span)
        assert isinstance(found, Expr)
        if missing is Missing.NAN or not (gaps := self.gaps_in(found, span)).any():
            return found
        index = self.index(name, indices, span)
        gaps = widen(gaps, max(len(gaps), len(index)))
        refuse = functools.partial(self._refuse_gap, name, widen(index, len(gaps)), gaps, span)
        if missing is Missing.ERROR or name in lanes.spans or name not in scope.data:
            refuse(None)
        self._refuse_latest_gap = functools.partial(refuse, lanes.origins)
        if len(found.shape) > 1:
            raise values.matrix_of_variables(span)
        ids = self.gap_ids(name, widen(index, len(gaps)), gaps, span)
        offset = None if gaps.all() else apply("zero if missing", span, found)
        return Linear([Term(ids, ONE)], offset, sum(found.shape), True)

    def gaps_in(self, value: Expr, span: Span) -> Mask:
        """Which entries are missing, in each lane."""
        if not value.may_be_missing:
            return np.zeros((1, *value.shape), bool)
        return self.scope.decide(missing_entries(value), span) > 0

    def gap_ids(self, name: str, index: Ints, gaps: Mask, span: Span) -> Ints:
        """The id of each missing cell of a scalar or a vector of data, and ABSENT for the others."""
        scope, rows = self.scope, gaps.reshape(len(gaps), -1)
        ids, spoilt = np.full(rows.shape, ABSENT), np.flatnonzero(rows.any(axis=1))
        values.check_length(rows.shape[1], span)
        for lane, place in zip(spoilt.tolist(), as_tuples(index[spoilt]), strict=True):
            row = rows[lane].tolist()
            cells = [(*place, k) for k, absent in enumerate(row) if absent] if gaps.ndim > 1 else [place]
            if new := [cell for cell in cells if (name, cell) not in scope.gap_ids]:
                scope.add_gap(Gap(name, place, new, gaps.ndim > 1 and len(new) == len(row)), span)
            ids[lane, row] = [scope.gap_ids[name, cell] for cell in cells]
        return ids

    def _refuse_gap(self, name: str, index: Ints, gaps: Mask, span: Span, origins: Ints | None) -> NoReturn:
        """The error is only for the lanes that have a gap, so any others are split off first."""
        spoilt = np.asarray(gaps.reshape(len(gaps), -1).any(axis=1))
        same(spoilt if origins is None or len(spoilt) == 1 else np.bincount(origins, spoilt) > 0)
        lane = int(spoilt.argmax())
        place = as_tuples(index)[lane] or tuple(np.argwhere(gaps[lane])[0][:1].tolist())
        raise self.scope.missing(name, place, span) from None

    def _variable(self, name: str, indices: list[Expr], lanes: Lanes, span: Span) -> Value:
        scope, depth = self.scope, self.scope.family(name, span, lanes).depth
        index = self.index(name, indices[:depth], span)
        if len(indices) < depth:
            return self._gather(name, index, lanes, span)
        variables = scope.find(name, index, lanes, span)
        length = int(same(scope.lengths_of(variables)))
        value = Linear([Term(STRIDE * variables[:, None] + np.arange(length or 1), ONE)], None, length)
        return self._select(value, indices[depth:], indexed(name, tuple(index[0].tolist())), span)

    def _gather(self, name: str, index: Ints, lanes: Lanes, span: Span) -> Linear:
        """The scalars b[0], b[1], … as the vector b."""
        scope, prefix = self.scope, tuple(index[0].tolist())
        if index.shape[1] + 1 < scope.families[name].depth:
            raise scope.wrong_depth(name, prefix, span)
        found = scope.members(name, index, lanes, span)
        count = int(same(integers([len(members) for members in found])))
        found = found[:1] if all(members is found[0] for members in found) else found
        variables = np.array([[variable for _, variable in members] for members in found])
        if scope.lengths_of(variables).any():
            raise scope.wrong_depth(name, prefix, span)
        places = np.array([[key[-1] for key, _ in members] for members in found])
        count = int(same((places == np.arange(count)).sum(axis=1)))
        if not count or (not prefix and count < places.shape[1]):
            raise scope.undefined(name, (*prefix, count), span)
        return Linear([Term(STRIDE * variables[:, :count], ONE)], None, count)

    def _select(self, value: Value, indices: list[Expr], name: str, span: Span) -> Value:
        """value[i][j]…"""
        usable = indices[: len(value.shape)]
        if usable and isinstance(value, Expr):
            value = apply("take", span, value, *usable, settings=(name,))
        elif usable and isinstance(value, Linear):
            places = self.scope.decide(usable[0], span)
            for place in places[(places < 0) | (places >= value.length)][:1]:
                raise out_of_range(place, name, value.shape, span)
            value = values.component(value, usable[0])
        if len(usable) < len(indices):
            raise FFGError(f"{name} has too many indices: a scalar takes none", span, "remove the last index")
        return value

    def _subscript(self, value: Value, picks: tuple[Expression, ...], lanes: Lanes, span: Span) -> Value:
        """Indices and slices of something that is not a name, as in (A @ x)[0:2]."""
        if not picks:
            return value
        if not syntax.is_slice(picks[0]):
            part = self._select(value, [self.whole(picks[0], lanes, "an index")], "this value", span)
            return self._subscript(part, picks[1:], lanes, span)
        covered = self.slice(picks[0], lanes, lambda: constant((value.shape or (1,))[0]))
        check_slice(covered, span)
        places = (apply("+", span, covered.start, constant(k)) for k in range(int(same(covered.lengths))))
        parts = (self._select(value, [place], "this value", span) for place in places)
        entries = [values.as_entries(self._subscript(part, picks[1:], lanes, span)) for part in parts]
        return values.join(entries, span)

    # Operators and functions.

    def _logic(self, chain: Chain, lanes: Lanes, missing: Missing) -> Expr:
        """As in Python, `a < b < c` tests both pairs, and an operand is evaluated only if it is needed."""

        def operand(place: int) -> Expr:
            return _truth(self.value(chain.operands[place], lanes, missing), chain.operands[place].span)

        left, comparing = operand(0), chain.operators[0][0] in COMPARISONS
        total = None if comparing else left
        for place, (symbol, span) in enumerate(chain.operators, 1):
            joint = "and" if comparing else symbol
            if total and self.scope.free.isdisjoint(total.depends):
                so_far = self.scope.decide(apply("not", span, total), span)
                if same(so_far != (joint == "or")):
                    return apply(joint, span, total, total)
            right = operand(place)
            test, left = apply(symbol, span, left, right) if comparing else right, right
            total = apply(joint, span, total, test) if total else test
        assert total is not None
        return total

    def _apply(self, call: Apply, lanes: Lanes, missing: Missing) -> Value:
        span, name, operands = call.span, call.function, call.operands
        if name == ":":
            raise FFGError("a slice cannot stand here", span, "use a loop, or name one index")
        if name == ".[]":
            return self._subscript(self.value(operands[0], lanes, missing), operands[1:], lanes, span)
        if name == "[]":
            return self._array(call, lanes, missing)
        if name in ("-", "not") and len(operands) == 1:
            value = self.value(operands[0], lanes, missing)
            return values.negate(value) if name == "-" else apply("not", span, _truth(value, span))
        function = find_function(name, len(operands), span)
        if function.sizes:
            sizes = [self.size(operand, lanes, function.sizes) for operand in operands]
            for size in sizes:
                values.check_length(size, span)
            return function.apply(*sizes, span=span)
        missing = Missing.NAN if name in ("len", "ismissing") else missing
        match operands:
            case (Comprehension() as each,) if name == "sum":
                return self._comprehension(each, lanes, missing, self._sum, each.span)
            case (Comprehension(),):
                return function.apply(self._array(call, lanes, missing), span=span)
        return function.apply(*[self.value(operand, lanes, missing) for operand in operands], span=span)

    def _array(self, array: Apply, lanes: Lanes, missing: Missing) -> Value:
        written = array.operands
        if len(written) == 1 and isinstance(written[0], Comprehension):
            value = self._comprehension(written[0], lanes, missing, self._list, array.span)
            written = (written[0].element,)
        else:
            parts = [(self.value(part, lanes, missing), isinstance(part, Numbers)) for part in written]
            value = values.join([part if run else values.as_entries(part) for part, run in parts], array.span)
        if isinstance(value, Linear) and all(isinstance(w, Apply) and w.function == "[]" for w in written):
            raise values.matrix_of_variables(array.span)
        return value

    def _comprehension(
        self, each: Comprehension, lanes: Lanes, missing: Missing, fold: Callable[..., Value], span: Span
    ) -> Value:
        """As in Python, the counter hides any other use of its name meanwhile."""
        names = {reference.name for reference in syntax.references(each)}
        if names.isdisjoint(lanes.spans) and names.isdisjoint(self.scope.families):
            lanes = Lanes()  # It is the same in every lane.
        passes = self.range(each.bounds, lanes)
        self.scope.spend(passes.lengths.sum(), each.span)
        inner, owners, counter = passes.unfold(_outermost(lanes))
        inner = inner.bind(each.name, counter, each.span)
        if each.condition and inner.count:
            chosen = np.flatnonzero(self.condition(each.condition, inner))
            inner, owners = inner.take(chosen), owners[chosen]
        count = int(same(np.bincount(owners, minlength=lanes.count)))
        return fold(lambda some: self.value(each.element, some, missing), inner, count, span)

    def _entries(self, entry: Callable[[Lanes], Value], inner: Lanes, count: int) -> list[tuple[Ints, Value]]:
        """The entries in groups that are alike, each with its places among the `count` of an outer lane."""
        found, pending = [], [np.arange(count)] if count else []
        while pending:
            places, terms = pending.pop(), self.scope.terms
            chosen = (np.arange(0, inner.count, count)[:, None] + places).ravel()
            try:
                found.append((places, entry(inner if len(places) == count else inner.take(chosen))))
            except RaggedError as ragged:
                self.scope.terms = terms  # They will be counted again.
                alike = same(classify(ragged.keys).reshape(-1, len(places)))
                pending += [places[group] for group in reversed(groups(alike))]
        return found

    def _sum(self, entry: Callable[[Lanes], Value], inner: Lanes, count: int, span: Span) -> Value:
        found = self._entries(entry, inner, count)
        if any(values.is_curved(value) for _, value in found):
            sums = _singles(entry, inner, count, span)
        else:
            sums = [values.fold_sum(value, len(places), span) for places, value in found]
        return functools.reduce(functools.partial(values.add, span=span), sums) if sums else ZERO

    def _list(self, entry: Callable[[Lanes], Value], inner: Lanes, count: int, span: Span) -> Value:
        found = self._entries(entry, inner, count)
        if len(found) == 1 and not values.is_curved(found[0][1]):
            return values.fold_list(found[0][1], count, span)
        if any(isinstance(value, Linear) for _, value in found):
            return values.join(list(map(values.as_entries, _singles(entry, inner, count, span))), span)
        grouped = values.join([values.fold_list(value, len(places), span) for places, value in found], span)
        order = np.argsort(joined(places for places, _ in found))
        return apply("choose", span, known(grouped, "", span), settings=(order, 1))


def _singles(entry: Callable[[Lanes], Value], inner: Lanes, count: int, span: Span) -> list[Value]:
    """The entries one by one, where they cannot be folded together."""
    values.check_length(count, span)
    return [entry(inner.take(np.arange(place, inner.count, count))) for place in range(count)]


def check_slice(covered: Range, span: Span) -> None:
    starts = widen(covered.start.value, len(covered.lengths))
    for lane in np.flatnonzero((starts < 0) | (covered.lengths <= 0))[:1]:
        start, end = int(starts[lane]), int(starts[lane] + covered.lengths[lane])
        problem = "is empty" if min(start, end) >= 0 else "has a negative end"
        hint = "a slice runs from its start up to, but not including, its end; both count from 0"
        raise FFGError(f"the slice {start}:{end} {problem}", span, hint)


def _outermost(lanes: Lanes) -> Lanes:
    return lanes if lanes.origins is not None else lanes.changed(origins=np.arange(lanes.count))


def _truth(value: Value, span: Span) -> Expr:
    value = known(value, "a condition", span)
    if value.shape:
        hint = "compare one component at a time, or use min, max or sum"
        raise FFGError(f"a condition takes scalars, not {describe(value.shape)}", span, hint)
    return value
