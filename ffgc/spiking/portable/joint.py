"""Writing the variables of a row in terms of its sources: the state handed in, and the row's noises."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span
from ffgc.ir.rows import Label
from ffgc.ir.factors import Factor, Query, Unrolled, as_matrix, indexed
from ffgc.spiking.portable.description import Covariance, Need, Observation, Quantity, Report, Sum, Term
from ffgc.ir.polynomial import combine, minus
from ffgc.spiking.portable.probing import Relation


class Joint:
    """`width` is the number of sources, of which the first `state` are handed in."""

    def __init__(self, state: int, width: int, span: Span) -> None:
        self.events: list[Observation | Report] = []
        self.noise: Covariance = {}
        self.needs: list[Need] = []
        self.priors: list[tuple[float, Span]] = []
        self._axes = np.eye(width)
        self._fresh = iter(range(state, width))
        self.handed_on: list[Quantity | None] = [Quantity(axis, {}, span, "") for axis in self._axes[:state]]
        self._scalars: dict[tuple[int, int], Quantity] = {}  # By variable and component.
        self._model = Unrolled()
        self._kept: list[tuple[int, int]] = []

    def add_row(
        self, model: Unrolled, relations: list[Relation], labels: list[Label], carried: int, kept: list[int]
    ) -> None:
        """The first `carried` variables are those that the row before has `kept`."""
        self._model = model
        handed = zip(self._places(range(carried)), self.handed_on, strict=True)
        self._scalars = {place: quantity for place, quantity in handed if quantity}
        asked = sorted(zip(model.queries, labels, strict=True), key=lambda pair: pair[0].time)
        for time in range(len(relations) + 1):
            while asked and asked[0][0].time <= time:
                self._report(*asked.pop(0))
            if time < len(relations):
                self._relate(relations[time])
        self._kept = list(self._places(kept))
        self.handed_on = [self._scalars.get(place) for place in self._kept]

    def state(self) -> list[Quantity]:
        return [self._named(*place) for place in self._kept]

    def _places(self, variables: range | list[int]) -> Iterator[tuple[int, int]]:
        return ((v, k) for v in variables for k in range(self._model.variables[v].size))

    def _named(self, number: int, component: int) -> Quantity:
        variable = self._model.variables[number]
        if (number, component) not in self._scalars:
            raise FFGError(
                f"{variable.label} starts flat, which is too wide a start for the portable preset to hold",
                variable.span,
                "give it a prior near the first readings, with N(mean, variance); or use --preset tuned",
            )
        return replace(self._scalars[number, component], name=variable.name, span=variable.span)

    def _report(self, query: Query, label: Label) -> None:
        length = self._model.variables[query.variable].length
        whole = bool(length) and query.component is None
        components = list(range(length)) if whole else [query.component or 0]
        quantities = [replace(self._named(query.variable, k), span=query.span) for k in components]
        self.events.append(Report(quantities, label, [*components] if whole else [None]))

    def _relate(self, relation: Relation) -> None:
        factor = relation.factor
        if factor.equal:
            for (other, _), k in itertools.product(factor.terms, range(factor.size)):
                a, b = (other, factor.target) if (other, k) not in self._scalars else (factor.target, other)
                self._tie(a, k, self._named(b, k), factor)
            return
        noises = [next(self._fresh) for _ in range(factor.size)] if factor.variance is not None else []
        for (i, j), entry in zip(itertools.product(noises, noises), relation.variance, strict=False):
            if entry:
                self.noise[i, j] = entry
                self.priors += [(entry.get(Term(), 0.0), factor.span)] * (i == j)
        for k in range(factor.size):
            right = self._right(relation, k, self._axes[noises[k]] if noises else 0 * self._axes[0])
            used = [relation.offset[k], *relation.variance[k * factor.size : (k + 1) * factor.size]]
            event = None
            if factor.observed is None:
                self._tie(factor.target, factor.component or k, right, factor)
            else:
                cells = sorted({term.cell._replace(power=1) for term in relation.observed[k] if term.cell})
                name, index = factor.observed_as or ("the reading" if cells else "a known value", ())
                name = indexed(name, (k,) * (factor.size > 1)) if cells else indexed(name, index)
                offset, event = minus(right.offset, relation.observed[k]), len(self.events)
                self.events.append(Observation(Quantity(right.gains, offset, factor.span, name), cells))
            self.needs += [Need(t.cell._replace(power=1), event) for total in used for t in total if t.cell]

    def _right(self, relation: Relation, row: int, noise: Array) -> Quantity:
        factor, gains = relation.factor, noise.copy()
        offsets: list[tuple[float, Sum]] = [(1.0, relation.offset[row])]
        for variable, gain in factor.terms:
            weights = as_matrix(gain, factor.size).reshape(factor.size, -1)[row]
            for k in np.flatnonzero(weights).tolist():
                quantity = self._named(variable, k)
                gains = _sum(gains, weights[k] * quantity.gains)
                offsets.append((weights[k], quantity.offset))
        return Quantity(gains, combine(offsets), factor.span, "")

    def _tie(self, variable: int, component: int, right: Quantity, factor: Factor) -> None:
        """A second factor on a variable is an observation that its two sides agree."""
        left = self._scalars.setdefault((variable, component), right)
        if left is not right:
            gains, offset = _sum(right.gains, -left.gains), minus(right.offset, left.offset)
            name = self._model.variables[variable].name
            self.events.append(Observation(Quantity(gains, offset, factor.span, name), []))


def count_noises(relations: list[Relation]) -> int:
    return sum(relation.factor.size for relation in relations if relation.factor.variance is not None)


def _sum(first: Array, second: Array) -> Array:
    return np.where(np.abs(first + second) > 1e-13 * np.abs(first), first + second, 0.0)
