"""The statements that make blocks: `~`, `=` and `equal`, once the variables on their left exist.

A missing value on the left is skipped, unless some statement or query could use it as a variable. Then it
gets a *tentative* block, which is dropped at the end if nothing did.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Index, Ints, Mask, integers, widen
from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax, values
from ffgc.frontend.builtins import Gaussian, to_variance
from ffgc.frontend.curves import as_curve
from ffgc.frontend.expressions import Missing, Translator
from ffgc.frontend.lanes import EntangledError, Lanes, same
from ffgc.frontend.scope import UNKNOWN, MissingValueError, Scope
from ffgc.frontend.syntax import Equal, Expression, Reference
from ffgc.frontend.values import Linear, Value, as_linear
from ffgc.ir.expressions import ONE, Expr, apply, constant
from ffgc.ir.factors import indexed
from ffgc.ir.model import ABSENT, STRIDE, Block, Term
from ffgc.ir.operations import describe

WHOLE = STRIDE - 1  # In place of a component, for all of a variable.


class VaryingSpreadError(FFGError):
    """The variance follows a variable. An observation is then a likelihood, and no relation."""


class Tentative(NamedTuple):
    """A statement about missing values. If it cannot make a block, `fail` raises the error of one lane."""

    gaps: Ints  # For each lane, the variables on its left, with -1 for none.
    block: Block | None
    fail: Callable[[int], object]


@dataclass
class Relations:
    scope: Scope
    translate: Translator
    usable: set[str]  # The names that stand on a right side or in a query.
    blocks: list[Block] = field(default_factory=list)
    tentative: list[Tentative] = field(default_factory=list)
    checks: list[Expr] = field(default_factory=list)
    defined: dict[int, Span] = field(default_factory=dict)  # The `=` that defines each id, or WHOLE variable.

    def targets(self, left: Reference, index: Ints, length: int, lanes: Lanes) -> Ints:
        """The first id of what stands on the left, checked against the `length` of the right side."""
        scope, family = self.scope, self.scope.families[left.name]
        variables = family.numbers(index[:, : family.depth])
        born = variables[(scope.births[variables] == lanes.positions) & (variables >= 0)]
        if len(born) and scope.lengths[born[0]] == UNKNOWN:  # The guess for the rest of the family, too.
            members = integers(list(family.members.values()))
            scope.lengths[members[scope.lengths[members] == UNKNOWN]] = length
        if (scope.lengths[born] != length).any():
            raise EntangledError
        if len(born) == lanes.count:
            return STRIDE * variables
        if index.shape[1] != family.depth and (variables.min() < 0 or not scope.lengths_of(variables).all()):
            raise scope.wrong_depth(left.name, tuple(index[0].tolist()), left.span)
        value = self.translate.value(left, lanes.changed(positions=lanes.positions + 1))
        assert isinstance(value, Linear)
        _check_sides(value.shape, length, left.span)
        return widen(value.terms[0].ids[:, 0], lanes.count)

    def relate(
        self, left: Reference, index: Ints, targets: Ints, mean: Linear, variance: Expr | None, lanes: Lanes
    ) -> None:
        """A variable on the left."""
        block = _block(left.span, lanes, mean, variance)
        block.targets, block.is_component = targets, index.shape[1] > self.scope.families[left.name].depth
        if variance is None:
            keys = (targets + (0 if block.is_component else WHOLE)).tolist()
            if len(set(keys)) < len(keys):
                raise EntangledError
            for key in self.defined.keys() & keys:
                label, line = indexed(left.name, tuple(index[0].tolist())), self.defined[key].line
                hint = f"'=' does not reassign; to add a second exact relation, write equal({label}, …)"
                raise FFGError(f"{label} is already defined by '=' on line {line}", left.span, hint)
            self.defined |= dict.fromkeys(keys, left.span)
        self.blocks.append(block)

    def equal(self, equal: Equal, lanes: Lanes) -> None:
        span = equal.span
        sides = [self.translate.value(operand, lanes) for operand in equal.operands]
        for side, written in zip(sides, equal.operands, strict=True):
            if side.shape != sides[0].shape:
                raise values.mismatch("equate", sides[0], side, written.span, "they need one shape")
        linears = [as_linear(side, span) for side in sides]
        size, whole = linears[0].rows, [self._whole_variables(side, span) for side in linears]
        found = [widen(variables, lanes.count) for variables in whole if variables is not None]
        if len(found) < len(whole):
            for first, second in itertools.pairwise(linears):
                copy = Linear(list(first.terms), first.offset, first.length)
                block = _block(span, lanes, as_linear(values.subtract(copy, second, span), span), None)
                block.observed = constant(np.zeros(size))
                self.blocks.append(block)
            return
        distinct: list[Ints] = []
        for variables in found:
            if not sum(same(variables == other) for other in distinct):
                distinct.append(variables)
        if terms := [Term(STRIDE * others[:, None] + np.arange(size), ONE) for others in distinct[1:]]:
            block = _block(span, lanes, Linear(terms, None, size), None)
            block.kind, block.targets = "equal", STRIDE * distinct[0]
            self.blocks.append(block)

    def _whole_variables(self, value: Linear, span: Span) -> Ints | None:
        """The variable that the value is in each lane, if it is just one."""
        if value.offset or len(value.terms) != 1:
            return None
        ids, gain = value.terms[0]
        if gain.shape or not self.scope.free.isdisjoint(gain.depends):
            return None
        is_whole = self._is_whole(ids) & (self.scope.decide(gain, span) == 1)
        return ids[:, 0] // STRIDE if same(is_whole) else None

    def _is_whole(self, ids: Ints) -> Mask:
        """For each lane, whether the ids are all of one variable, in order."""
        variables, size = ids[:, 0] // STRIDE, ids.shape[1]
        in_order = (ids == STRIDE * variables[:, None] + np.arange(size)).all(axis=1)
        return np.asarray(in_order & (np.maximum(self.scope.lengths[variables], 1) == size))

    # Observations.

    def observe(self, left: Expression, right: Gaussian, lanes: Lanes) -> None:
        """Known values on the left, of which some or all may be missing."""
        span, seen = left.span, self.translate.value(left, lanes, Missing.NAN)
        if isinstance(seen, Linear):
            hint = "put one variable, or known values only, on the left; equal(a, b) takes any two sides"
            raise FFGError("the left side is an expression of variables", span, hint)
        self._refuse_scaling(left, seen, lanes)
        gaps = same(self.translate.gaps_in(seen, span)).ravel()
        kept = tuple(np.flatnonzero(~gaps).tolist()) if gaps.any() else None
        block = None
        if kept == ():
            self._check_skipped(seen, right, lanes, span)
        else:
            mean, variance = self.right_side(right, lanes, kept)
            _check_sides(seen.shape, mean.length, span)
            if kept:
                mean, seen = values.restrict(mean, kept), apply("choose", None, seen, settings=(kept, 1))
                variance = variance and apply("choose", None, variance, settings=(kept, 2))
            block = _block(span, lanes, mean, variance)
            block.observed, block.kept = seen, kept
            if isinstance(left, Reference) and not any(map(syntax.is_slice, left.indices)):
                block.observed_as = left.name, self.translate.written_index(left, lanes)
            elif datum := self.only_datum(left):
                block.worked_from = datum.name, self.translate.written_index(datum, lanes)
        if kept is not None and self.may_be_used(left):
            self.tentative.append(self._tentative(left, right, kept, lanes))
        self.blocks += [block] if block else []

    def may_be_used(self, left: Expression) -> bool:
        """Whether a missing value there could be wanted as a variable."""
        names = {reference.name for reference in syntax.needed(left, indices=False)}
        return bool(names & self.usable & self.scope.data)

    def only_datum(self, left: Expression) -> Reference | None:
        """The row of data that a left side is worked out from, if there is just one."""
        data = [used for used in syntax.needed(left, indices=False) if used.name in self.scope.data]
        is_plain = not any(
            isinstance(p, syntax.Comprehension) or syntax.is_slice(p) for p in syntax.walk(left)
        )
        return data[0] if is_plain and len(data) == 1 and data[0].indices else None

    def _refuse_scaling(self, left: Expression, seen: Expr, lanes: Lanes) -> None:
        """The evidence is the density of the left side, so a param there may only shift the data."""
        if self.scope.free.isdisjoint(seen.depends):
            return
        terms = [term for _, term in syntax.summands(left)]
        known = [(self.translate.known(term, lanes, "", Missing.NAN), term) for term in terms]
        observed = [(value, term) for value, term in known if value.depends & self.scope.data]
        if observed and all(value.depends & self.scope.free for value, _ in observed):
            hint = "the fit would rescale the data to suit itself; move the param to the right side"
            self.translate.refuse_params(*observed[0], lanes, "the scale of an observation", hint)

    def _check_skipped(self, seen: Expr, right: Gaussian, lanes: Lanes, span: Span) -> None:
        try:
            mean = as_linear(self.translate.value(right.mean, lanes), right.mean.span)
            variance = self._variance(right, lanes, mean.length, None)
        except MissingValueError:
            return  # A row with no observation needs no gain or variance either.
        _check_sides(seen.shape, mean.length, span)
        if self.scope.columns:  # Later rows of a stream are checked as this one was.
            self.checks += _block(span, lanes, mean, variance).expressions()

    def right_side(
        self, right: Gaussian, lanes: Lanes, kept: Index | None = None
    ) -> tuple[Linear, Expr | None]:
        """The mean and the variance. Outside the components in `kept`, their numbers may be missing."""
        span = right.mean.span
        if kept:
            mean = as_linear(self.translate.value(right.mean, lanes, Missing.NAN), span)
            if mean.length > kept[-1] and not self._has_gaps(values.restrict(mean, kept), span):
                return mean, self._variance(right, lanes, mean.length, kept)
        mean = as_linear(self.translate.with_gap_variables(right.mean, lanes), span)
        # Lanes in which every cell is missing are split off, so that they get no offset of 0.
        if self.scope.gaps and mean.terms:
            same(functools.reduce(np.logical_and, [(ids != ABSENT).all(axis=1) for ids, _ in mean.terms]))
        return mean, self._variance(right, lanes, mean.length, kept)

    def _has_gaps(self, value: Linear, span: Span) -> bool:
        if values.is_curved(value):
            return True  # Its value is NaN in any case.
        parts = [part for part in (value.offset, *(gain for _, gain in value.terms)) if part]
        gaps = [self.translate.gaps_in(part, span) for part in parts]
        return bool(sum(same(np.asarray(found.reshape(len(found), -1).any(axis=1))) for found in gaps))

    def _variance(self, right: Gaussian, lanes: Lanes, length: int, kept: Index | None) -> Expr | None:
        if right.spread is None:
            return None
        try:
            spread = self.translate.value(right.spread, lanes)
        except MissingValueError:
            if not kept or (patched := self._spread_despite_gaps(right, lanes, length, kept)) is None:
                raise
            spread = patched
        if isinstance(spread, Linear):
            why = "a variance can follow a variable only where the left side is data"
            hint = "use a const or a param for it; q = 2 makes a variable, and const q = 2 a constant"
            raise VaryingSpreadError(why, right.spread.span, hint)
        return to_variance(spread, right.keyword, length, right.spread.span)

    def _spread_despite_gaps(self, right: Gaussian, lanes: Lanes, length: int, kept: Index) -> Expr | None:
        """With the missing entries replaced, if they belong to the components that are left out."""
        assert right.spread is not None
        span, spread = right.spread.span, self.translate.known(right.spread, lanes, "a variance", Missing.NAN)
        if spread.shape != (length, length) or length <= kept[-1]:
            return None
        patched = apply("identity outside", span, spread, settings=(kept,))
        unusable = self.translate.gaps_in(patched, span).any(axis=(1, 2))
        # The precision of a part depends on the rest, unless they are independent.
        if right.keyword != "var":
            rows = apply("choose", span, spread, settings=(kept, 1))
            zeros = self.scope.decide(apply("not", span, rows), span)
            unusable = unusable | (np.delete(zeros, kept, axis=2) != 1).any(axis=(1, 2))
        patched.may_be_missing = False
        return None if same(np.asarray(unusable)) else patched

    def _tentative(self, left: Expression, right: Gaussian, kept: Index, lanes: Lanes) -> Tentative:
        def attempt(some: Lanes) -> tuple[Value, Block]:
            seen = self.translate.with_gap_variables(left, some)
            return seen, self._of_missing(as_linear(seen, left.span), right, kept, some, left.span)

        try:
            seen, block = attempt(lanes)
        except MissingValueError:
            gaps, block = self.gaps_under(left, lanes), None
        else:
            gaps = _variables_of([seen], lanes)
        return Tentative(gaps, block, lambda lane: attempt(lanes.take(np.array([lane]))))

    def gaps_under(self, left: Expression, lanes: Lanes) -> Ints:
        """For each lane, the variables of the missing values that a left side reads, with -1 for none."""
        parts = []
        for reference in syntax.needed(left, indices=False):
            with contextlib.suppress(FFGError):
                parts.append(self.translate.with_gap_variables(reference, lanes))
        return _variables_of(parts, lanes)

    def _of_missing(self, left: Linear, right: Gaussian, kept: Index, lanes: Lanes, span: Span) -> Block:
        """0 = right - left + noise, solved for a missing value if one stands alone on the left.

        The `kept` components have a block already, so this one gives the others conditional on them.
        """
        mean, variance = self.right_side(right, lanes)
        _check_sides(left.shape, mean.length, span)
        absent = [row for row in range(mean.rows) if row not in kept]
        terms, targets = list(left.terms), None
        for place, term in enumerate(terms):
            others = [*mean.terms, *terms[:place], *terms[place + 1 :]]
            if (targets := self._alone(term, absent, others, span)) is not None:
                del terms[place]
                break
        rest = values.subtract(mean, Linear(terms, left.offset, left.length), span)
        if kept:
            rows = constant(np.eye(mean.rows)[absent])
            if variance:
                rows = apply("regression residuals", span, variance, settings=(kept,))
                variance = apply("conditional covariance", span, rows, variance, settings=(kept,))
            rest = values.matmul(rows, rest, span)
        block = _block(span, lanes, as_linear(rest, span), variance)
        if targets is None:
            block.observed = constant(np.zeros(block.size))
        else:
            block.targets = widen(targets, lanes.count)
        return block

    def _alone(self, term: Term, absent: list[int], others: list[Term], span: Span) -> Ints | None:
        """The first id of the variable that the term is in the rows `absent`, if no other term has it."""
        live = same(term.ids != ABSENT)
        gain = values.as_matrix(term, span)
        if live.sum() != len(absent) or not gain.depends.isdisjoint(self.scope.free | self.scope.data):
            return None
        ids, on_absent = term.ids[:, live], self.scope.decide(gain, span)[:, absent][:, :, live]
        alone = self._is_whole(ids) & (on_absent == np.eye(len(absent))).all(axis=(1, 2))
        for other in others:
            alone = alone & (other.ids // STRIDE != ids[:, :1] // STRIDE).all(axis=1)
        return ids[:, 0] if same(alone) else None


def _variables_of(parts: list[Value], lanes: Lanes) -> Ints:
    ids = [widen(term.ids, lanes.count) for part in parts if isinstance(part, Linear) for term in part.terms]
    return np.asarray(np.concatenate([np.full((lanes.count, 1), ABSENT), *ids], axis=1) // STRIDE)


def _block(span: Span, lanes: Lanes, mean: Linear, variance: Expr | None) -> Block:
    """Its left side is still to be filled in."""
    block = Block(
        "relation", span, lanes.positions, lanes.steps, mean.rows, mean.terms, mean.offset, variance
    )
    if mean.offset and values.is_curved(mean):
        block.kind, block.offset, block.curve = "function", None, as_curve(mean.offset, span)
    return block


def _check_sides(left: tuple[int, ...], length: int, span: Span) -> None:
    if (left or (1,)) != (length or 1,):
        right = describe((length,) if length else ())
        hint = "both sides need one shape; to observe a column row by row, use a loop"
        raise FFGError(f"the left side is {describe(left)}, but the right is {right}", span, hint)
