"""A `~` or `=` with known values on its left, some or all of which may be missing."""

import contextlib
import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.frontend import linear, syntax
from ffgc.frontend.gaps import residual_rows
from ffgc.frontend.refresh import EVERYTHING, Fitted
from ffgc.frontend.scope import MissingValueError
from ffgc.frontend.sides import RightSide, check_sides, length_of, make_factor, plain
from ffgc.frontend.syntax import Expression
from ffgc.frontend.values import Linear, Thunk, Value, has_gaps, shape
from ffgc.ir.factors import Index, Known, as_matrix

if TYPE_CHECKING:
    from ffgc.frontend.relations import Relations


class Observation:
    def __init__(
        self, relations: "Relations", left: Expression, seen: Thunk, right: RightSide, fitted: Fitted | None
    ) -> None:
        self._relations, self._left, self._seen, self._right, self._fitted = (
            relations,
            left,
            seen,
            right,
            fitted,
        )

    def run(self, name: tuple[str, Index] | None) -> None:
        seen, span, right, kept = self._seen(), self._left.span, self._right, None
        if type(seen) is float and seen == seen:
            value, variance = right.evaluate()
            if type(value) is not Linear or value.length:
                check_sides((), length_of(value, span), span)
            factor = self._relations.add(span, right, value, variance, self._fitted, None, self._seen)
            factor.observed, factor.observed_as = seen, name
            return
        if isinstance(seen, Linear):
            hint = "put one variable, or known values only, on the left; equal(a, b) takes any two sides"
            raise FFGError("the left side is an expression of variables", span, hint)
        if has_gaps(seen):
            kept = tuple([k for k, cell in enumerate(np.ravel(seen).tolist()) if not math.isnan(cell)])
            if not kept:
                self._skip(seen)
                return
        value, variance = right.evaluate(kept)
        check_sides(shape(seen), length_of(value, span), span)
        if kept:
            value, variance = right.restrict(value, variance, kept)
            seen = np.asarray(seen).take(kept)
        factor = self._relations.add(span, right, value, variance, self._fitted, kept, self._seen)
        factor.observed, factor.observed_as, factor.kept = plain(seen), name, kept
        if kept and self._may_be_used():
            self._defer(kept)

    def _may_be_used(self) -> bool:
        return not self._names.isdisjoint(self._relations.gaps.used)

    def _skip(self, seen: Known) -> None:
        try:
            value, _ = self._right.evaluate(symbols=False)
            check_sides(shape(seen), length_of(value, self._left.span), self._left.span)
        except MissingValueError:
            pass  # A row with no observation needs no gain or variance either.
        if self._may_be_used():
            self._defer(())

    def _defer(self, kept: Index) -> None:
        """Make the factor for what is missing, in case a later statement uses that as a variable."""
        relations, span = self._relations, self._left.span
        gaps, symbols = relations.gaps, []
        try:
            left = self._symbolic_left()
            symbols = list(left.terms) if isinstance(left, Linear) else []
            mean, variance, rows, target = self._relation(kept, None)
        except MissingValueError as error:
            gaps.wait(error, symbols or self._symbols())
            return
        factor = make_factor(span, relations.step, mean, variance, self._fitted is not None)
        if target == -1:
            factor.observed = plain(np.zeros(factor.size))
        factor.target = target
        if self._fitted:
            relations.refresher.record(
                factor, mean, EVERYTHING, None, lambda: (*self._relation(kept, target)[:2], None)
            )
        relations.deferred(factor, rows)
        gaps.wait(factor, symbols)

    def _relation(self, kept: Index, target: int | None) -> tuple[Value, Known | None, Array | None, int]:
        """target = rows @ (right - left) + target + noise, where a target of -1 stands for zero.

        The kept components have a factor already, so this one gives the others conditional on them.
        """
        span = self._left.span
        left = self._symbolic_left()
        mean, variance = self._right.evaluate()
        check_sides(shape(left), size := length_of(mean, span), span)
        own = (
            [s for s in left.terms if s not in getattr(mean, "terms", ())] if isinstance(left, Linear) else []
        )
        mean, rows = linear.subtract(mean, left, span), None
        if kept:
            rows = residual_rows(variance, kept, size)
            mean = linear.matmul(rows, mean, span)
            if variance is not None:
                variance = _semidefinite(rows @ variance @ rows.T, np.delete(np.diag(variance), kept))
        if not isinstance(mean, Linear):
            return mean, variance, rows, -1
        if target is None:
            eye, movable = np.eye(mean.length or 1), not (self._fitted and self._fitted.left)
            alone = [s for s in own if np.array_equal(as_matrix(mean.terms[s], len(eye)), -eye)]
            target = alone[0] if alone and (movable or self._only_shifted) else -1
        mean.terms.pop(target, None)
        return mean, variance, rows, target

    def _symbols(self) -> list[int]:
        """The gaps of a left side that is not linear in them."""
        symbols: list[int] = []
        for part in self._parts:
            with contextlib.suppress(FFGError):
                symbols += getattr(part(), "terms", ())
        return symbols

    @functools.cached_property
    def _names(self) -> set[str]:
        return {
            r.name for r in syntax.needed(self._left, indices=False) if r.name in self._relations.model.data
        }

    @functools.cached_property
    def _parts(self) -> list[Thunk]:
        return [
            self._relations.gaps.prepare(reference) for reference in syntax.needed(self._left, indices=False)
        ]

    @functools.cached_property
    def _symbolic_left(self) -> Thunk:
        return self._relations.gaps.prepare(self._left)

    @functools.cached_property
    def _only_shifted(self) -> bool:
        """Whether no term of the left side could give a missing value a gain that is 1 by chance."""
        return all(isinstance(term, syntax.Reference) for _, term in syntax.summands(self._left))


def _semidefinite(covariance: Array, before: Array) -> Array:
    """A conditional covariance, without what rounding leaves where the kept components tell everything."""
    scale = np.sqrt(np.where(before > 0, before, 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.where(values > 1e-13, values, 0))
    return np.asarray(root @ root.T)
