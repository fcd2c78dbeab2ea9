"""The right side of `~` or `=`, and the numbers that it gives a factor."""

import functools
import math

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span
from ffgc.frontend.distributions import Gaussian, to_variance
from ffgc.frontend.expressions import prepare, prepare_known
from ffgc.frontend.gaps import Gaps
from ffgc.frontend.scope import MissingValueError, Scope
from ffgc.frontend.syntax import Expression
from ffgc.frontend.values import Linear, Thunk, Value, check_length, describe, has_gaps, known
from ffgc.ir.factors import Factor, Index, Known, as_matrix

Numbers = tuple[Value, Known | None]  # A mean, and its variance if there is noise.
_REMEMBERED = 256


class RightSide:
    def __init__(self, mean: Expression, noise: Gaussian | None, scope: Scope, gaps: Gaps) -> None:
        self.mean, self.noise = mean, noise
        self.uses_gaps = False  # Whether a missing value has yet stood in the mean as a variable.
        self._scope, self._gaps = scope, gaps
        self._mean = prepare(mean, scope)
        self._spread = prepare_known(noise.spread, scope, "a variance") if noise else None
        self._given: Known | None = None  # The latest spread, with the length and variance it had.
        self._length = 0
        self._variance: Known | None = None
        self._parts: dict[tuple[int, Index, bool], tuple[Array, Array]] = {}

    def evaluate(self, kept: Index | None = None, symbols: bool = True) -> Numbers:
        """Outside the components in `kept`, the numbers may be missing.

        With `symbols`, a missing value that is used linearly stands as a variable, with a negative number.
        """
        try:
            value = self._mean()
        except MissingValueError:
            if not symbols:
                raise
            value = self._mean_despite_gaps(kept)
        if self._spread is None or self.noise is None:
            return value, None
        length = value.length if isinstance(value, Linear) else length_of(value, self.mean.span)
        try:
            given = self._spread()
        except MissingValueError:
            if kept is None or (found := self._spread_despite_gaps(self.noise, kept, length)) is None:
                raise
            given = found
        if given is not self._given or length != self._length:
            self._variance = to_variance(given, self.noise.keyword, length, self.noise.spread.span)
            self._given, self._length = given, length
        return value, self._variance

    def again(self, kept: Index | None, seen: Thunk | None) -> tuple[Value, Known | None, Known | None]:
        """The mean, the variance and the observation of a factor that has been made before."""
        value, variance = self.evaluate(kept)
        observed = None if seen is None else known(seen(), "an observation", self.mean.span)
        if kept is None:
            return value, variance, observed
        return *self.restrict(value, variance, kept), None if observed is None else np.take(observed, kept)

    def restrict(self, value: Value, variance: Known | None, kept: Index) -> Numbers:
        """The components in `kept` alone."""
        if variance is not None:
            variance = self._part(np.asarray(variance), kept, True)
        if not isinstance(value, Linear):
            return np.asarray(value).take(kept), variance
        terms: dict[int, Known] = {
            variable: self._part(
                _scaled_identity(gain, value.length) if isinstance(gain, float) else gain, kept, False
            )
            for variable, gain in value.terms.items()
        }
        offset = None if value.offset is None else np.asarray(value.offset).take(kept)
        return Linear(terms, offset, len(kept)), variance

    def _part(self, matrix: Array, kept: Index, square: bool) -> Array:
        """Remembered, so that the steps with the same gaps share their arrays."""
        key = id(matrix), kept, square
        if key not in self._parts:
            if len(self._parts) >= _REMEMBERED:
                self._parts.clear()
            rows = matrix.take(kept, axis=0)
            self._parts[key] = rows.take(kept, axis=1) if square else rows, matrix  # Its id stays taken.
        return self._parts[key][0]

    def _mean_despite_gaps(self, kept: Index | None) -> Value:
        if kept is not None:
            value = self._lenient_mean()
            if length_of(value, self.mean.span) > kept[-1] and not has_gaps(
                self.restrict(value, None, kept)[0]
            ):
                return value
        self.uses_gaps = True
        return self._symbolic_mean()

    def _spread_despite_gaps(self, noise: Gaussian, kept: Index, length: int) -> Known | None:
        """With the missing entries replaced, if they belong to the components that are left out."""
        given = self._lenient_spread()
        if not isinstance(given, np.ndarray) or given.shape != (length, length) or length <= kept[-1]:
            return None
        patched, block = np.eye(length), np.ix_(kept, kept)
        patched[block] = given[block]
        # The precision of a part depends on the rest, unless the two are independent.
        coupled = noise.keyword != "var" and np.delete(given.take(kept, axis=0), kept, axis=1).any()
        return None if coupled or math.isnan(patched.sum()) else patched

    @functools.cached_property
    def _symbolic_mean(self) -> Thunk:
        return self._gaps.prepare(self.mean)

    @functools.cached_property
    def _lenient_mean(self) -> Thunk:
        return prepare(self.mean, self._scope, gaps=True)

    @functools.cached_property
    def _lenient_spread(self) -> Thunk:
        return prepare(self.noise.spread if self.noise else self.mean, self._scope, gaps=True)


@functools.lru_cache(maxsize=16)
def _scaled_identity(gain: float, length: int) -> Array:
    return as_matrix(gain, length)


def make_factor(
    span: Span, step: int | None, mean: Value, variance: Known | None, zeros: bool = False
) -> Factor:
    """A gain of zero is dropped, so that it closes no loop, unless `zeros` keeps it."""
    if variance is not None and not isinstance(variance, float):
        variance = plain(variance)
    if not isinstance(mean, Linear):
        return Factor(span, step, length_of(mean, span) or 1, [], plain(mean), variance)
    terms: list[tuple[int, Known]] = []
    for term in mean.terms.items():
        gain = term[1]
        if isinstance(gain, float):
            if gain or zeros:
                terms.append(term)
        elif gain.item(0) or zeros or np.count_nonzero(gain):
            terms.append(term if gain.size > 1 else (term[0], gain.item(0)))
    offset = mean.offset if terms or mean.offset is not None else np.zeros(mean.length or 1)
    return Factor(span, step, mean.length or 1, terms, None if offset is None else plain(offset), variance)


def plain(value: Known) -> Known:
    return value if isinstance(value, float) or value.size > 1 else float(value.item())


def length_of(value: Value, span: Span) -> int:
    if isinstance(value, Linear):
        return value.length
    if isinstance(value, float):
        return 0
    if value.ndim > 1:
        raise FFGError(f"this is {describe(value.shape)}", span, "a variable is a scalar or a vector")
    check_length(len(value), span)
    return len(value)


def check_sides(left: tuple[int, ...], length: int, span: Span) -> None:
    if (left or (1,)) != (length or 1,):
        message = (
            f"the left side is {describe(left)}, but the right is {describe((length,) if length else ())}"
        )
        raise FFGError(message, span, "both sides need one shape; to observe a column row by row, use a loop")
