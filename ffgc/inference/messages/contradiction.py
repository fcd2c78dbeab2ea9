"""Exact values that contradict each other: tracing them back to the model's numbers, and saying which."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ffgc.arrays import Index
from ffgc.errors import FFGError, Span
from ffgc.ir.factors import Factor, Unrolled, indexed

_LINES_NAMED, _VALUES_NAMED = 6, 3
_CANCELLED = 1e-9  # A sum that is this small a share of its terms is rounding error.


class Origin(NamedTuple):
    """A number of a factor: a row of its observation or of its offset, or with no row, a bare zero."""

    factor: int
    row: int | None = None
    observed: bool = False


@dataclass(slots=True, eq=False, repr=False)
class PointMass:
    """An exact value. It remembers how it was formed, which only an error reads."""

    mean: float
    size: float  # The size of the terms that formed it, to tell rounding from contradiction.
    origin: Origin | None = None
    terms: "tuple[tuple[float, PointMass], ...]" = ()  # Else it is this weighted sum.
    latest: int = -1  # The last factor whose observation or offset is in it.
    variance: ClassVar[float] = 0.0


class Entry(NamedTuple):
    """A number of the data, or a component of a variable."""

    name: str  # Empty for a left side that is no datum.
    indices: Index
    component: int | None
    value: float | None = None  # Of an observation.
    is_plain: bool = True  # Unlike log(y[t]), whose value is not the datum's.

    def shown(self, where: list[str]) -> str:
        label = indexed(self.name, self.indices + (() if self.component is None else (self.component,)))
        if self.value is not None and not self.is_plain:
            side = "the left side" if self.component is None else f"entry {self.component} of the left side"
            where = [f"from {indexed(self.name, self.indices)}", *where] if self.name else where
            label = side
        label += "" if self.value is None else f" = {self.value:.10g}"
        return f"{label} ({', '.join(where)})" if where else label


class Contradiction(NamedTuple):
    lines: list[int]
    span: Span
    step: int | None
    gap: float  # The entry at fault, less the value that would agree with the rest.
    entries: list[Entry]  # That at fault comes first, and then the other observations that have a part.
    remedy: str

    def error(self, where: Callable[[Entry], list[str]] = lambda _: []) -> "ContradictionError":
        """`where` says what else is known of a datum's place, such as its column."""
        *others, last = map(str, self.lines[-_LINES_NAMED:])
        lines = f"lines {', '.join(others)} and {last}" if others else f"line {last}"
        step = "" if self.step is None else f" at step {self.step}"
        message = f"the exact values on {lines} contradict each other{step}, by {abs(self.gap):.6g}"
        if self.entries and (step or any(e.indices or e.component is not None for e in self.entries)):
            message += f": {self._detail(where)}"
        error = ContradictionError(message, self.span, self.remedy)
        error.found = self
        return error

    def _detail(self, where: Callable[[Entry], list[str]]) -> str:
        entry, *others = self.entries
        if entry.value is None:
            return f"{entry.shown([])} would have two values"
        needed = entry.value - self.gap
        needed = 0.0 if abs(needed) < _CANCELLED * abs(self.gap) else needed
        named = [other.shown([]) for other in others[:_VALUES_NAMED][::-1]]
        more = f" and {len(others) - len(named):,} more" * (len(others) > len(named))
        given = f", given {', '.join(named)}{more}" if others else ""
        return f"{entry.shown(where(entry))}, but it can only be {needed:.10g}{given}"


class ContradictionError(FFGError):
    """A caller that knows more about the data can word `found` again."""

    found: Contradiction


def trace(model: Unrolled, first: PointMass, second: PointMass) -> Contradiction:
    """Why two values that must be equal are not. The last observation that has a part is blamed."""
    weights, factors = _weights(PointMass(0.0, 0.0, None, ((1.0, first), (-1.0, second)))), model.factors
    involved = [factors[number] for number in sorted({origin.factor for origin in weights})]
    lines, last = sorted({factor.span.line for factor in involved}), involved[-1]
    numbers = sorted((o for o in weights if o.row is not None and weights[o]), reverse=True)
    blamed = [origin for origin in numbers if origin.observed] or numbers[:1]
    gap, remedy = first.mean - second.mean, "correct one of them, or allow for noise with ~ N(…, variance)"
    if not blamed:  # All the numbers came from the earlier rows of a stream.
        return Contradiction(lines, last.span, last.step, gap, [], remedy)
    own, entries = factors[blamed[0].factor], [_entry(model, origin) for origin in blamed]
    if own.observed is not None and own.variance is not None:
        remedy = _remedy(own, blamed[0].row or 0, entries[0].component)
    at = last if own.step is None else own
    return Contradiction(lines, at.span, at.step, gap / weights[blamed[0]], entries, remedy)


def _weights(total: PointMass) -> dict[Origin, float]:
    """The gain of each of the model's numbers in `total`, by reverse accumulation. 0 if it cancels."""
    users, pending = defaultdict[PointMass, int](int), [total]
    while pending:
        for _, term in pending.pop().terms:
            users[term] += 1
            pending += [term] * (users[term] == 1)
    shares: dict[PointMass | Origin, list[float]] = defaultdict(list, {total: [1.0]})
    pending = [total]
    while pending:
        weight = _sum(shares.pop(point := pending.pop()))
        if point.origin:
            shares[point.origin].append(weight)
        for gain, term in point.terms:
            shares[term].append(weight * gain)
            users[term] -= 1
            pending += [term] * (not users[term])
    return {origin: _sum(own) for origin, own in shares.items() if isinstance(origin, Origin)}


def _sum(terms: list[float]) -> float:
    total = sum(terms)
    return total if _CANCELLED * sum(map(abs, terms)) < abs(total) < math.inf else 0.0


def _entry(model: Unrolled, origin: Origin) -> Entry:
    factor, row = model.factors[origin.factor], origin.row or 0
    component = factor.kept[row] if factor.kept else row if factor.size > 1 else None
    if factor.observed is None:
        variable = model.variables[factor.target]
        return Entry(
            variable.name, variable.index, component if factor.component is None else factor.component
        )
    name, index = factor.observed_as or factor.worked_from or ("", ())
    return Entry(name, index, component, float(np.ravel(factor.observed)[row]), bool(factor.observed_as))


def _remedy(factor: Factor, row: int, component: int | None) -> str:
    """For an observation that was written with noise, and yet has none."""
    variance = np.asarray(factor.variance)
    if variance.ndim and variance[row, row]:
        why = "the covariance is singular, so some components must repeat others exactly"
        return f"{why}; add a little to its diagonal, or leave one of those components out"
    if component is None or not variance.ndim:
        return "its variance is 0; give it one above 0, or correct the value"
    return (
        f"component {component} has a variance of 0; give it one above 0, leave it out, or correct the value"
    )
