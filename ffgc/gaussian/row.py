"""One row of a stream: a message on the variables that are still needed meets each factor in turn."""

import math
from collections.abc import Callable
from typing import Any, Generic

import numpy as np

from ffgc.arrays import Array
from ffgc.frontend.rows.row import Form
from ffgc.gaussian.jacobian_factor import JacobianFactor, stack
from ffgc.gaussian.scalars import M
from ffgc.gaussian.vectors import Message, VectorRules
from ffgc.graph.forney import Graph, Kind, Node
from ffgc.ir.factors import Factor, Unrolled, as_matrix

PLAIN = 1e100  # Variances and gains within this factor of 1 need no care for the range of floating point.


def row_graph(model: Unrolled) -> Graph:
    """One node for each factor, so that an error can name its line."""
    return Graph(model, [Node(Kind.JOINT, k, factor.size) for k, factor in enumerate(model.factors)])


class RowRules(Generic[M]):
    def __init__(self, vectors: VectorRules[M], form: Form) -> None:
        self.scalars, self.vectors, self._form = vectors.scalars, vectors, form
        self._sizes = [variable.size for variable in form.model.variables]
        self._live = list(range(form.carried))  # The variables that `_belief` speaks of, in order.
        self._belief: Message[M] = None
        self.stayed_scalar = True  # Whether no step has needed rows.
        # When each variable is last needed. Factor k is at 2k + 1, and the queries before it at 2k.
        self._last = {v: 2 * k + 1.0 for k, f in enumerate(form.model.factors) for v in f.variables()}
        for query in form.model.queries:
            self._last[query.variable] = max(self._last.get(query.variable, 0.0), 2.0 * query.time)
        self._last |= dict.fromkeys(form.kept, math.inf)

    def run(
        self,
        belief: Message[M],
        observed: list[M],
        predict: Callable[[Factor, Message[M], list[M]], None] | None = None,
    ) -> tuple[list[Message[M]], Message[M]]:
        """The answer to each query, and the message to hand on.

        `predict` is told of each factor that tests the belief: the mean expected, and the values seen.
        """
        model, scalars, self._belief = self._form.model, self.scalars, belief
        values, queries = iter(observed), list(reversed(model.queries))
        answers = []
        for number in range(len(model.factors) + 1):
            while queries and queries[-1].time == number:
                answers.append(self._marginal([queries.pop().variable]))
            if number < len(model.factors):
                factor, scalars.port = model.factors[number], 3 * number
                seen = [next(values) for _ in range(factor.size)] if factor.observed is not None else []
                self._forget(2 * number)
                self._meet(factor, number, seen, predict)
                self._forget(2 * number + 1)
        return answers, self._marginal(self._form.kept)

    def _meet(
        self,
        factor: Factor,
        number: int,
        seen: list[M],
        predict: Callable[[Factor, Message[M], list[M]], None] | None,
    ) -> None:
        scalars, vectors = self.scalars, self.vectors
        count = factor.size * (len(factor.terms) if factor.equal else 1)
        sides = seen or [scalars.point(0.0)] * count
        if factor.offset is not None:
            offsets = np.ravel(factor.offset).tolist()
            sides = [scalars.add(side, scalars.point(-o)) for side, o in zip(sides, offsets, strict=True)]
        if predict is None and self._meet_scalar(factor, number, sides[0]):
            return
        defines = factor.target >= 0 and factor.component is None and not factor.equal
        defines &= factor.target not in self._live and factor.variables().count(factor.target) == 1
        live = list(dict.fromkeys([*self._live, *factor.variables()]))
        belief, rows = self._over(live), self._rows(factor, live)
        if predict and not defines:
            tested = Factor(factor.span, None, count, [], None, factor.variance, observed=factor.observed)
            predict(tested, vectors.canonicalize(vectors.forward(belief, rows)), sides)
        relation = vectors.gaussian(rows, sides, factor.variance)
        if defines:  # Its rows are independent of the belief's.
            joint = stack([belief, relation])
        else:
            joint = vectors.product(belief, vectors.eliminator.reduce(relation))
        self._live, self._belief = live, vectors.canonicalize(joint)

    def _meet_scalar(self, factor: Factor, number: int, side: M) -> bool:
        """The two steps of a scalar chain, which need no rows. `side` is the left side less the offset."""
        scalars, belief = self.scalars, self._belief
        if belief is None or isinstance(belief, JacobianFactor) or len(factor.terms) != 1 or factor.equal:
            return False
        ((variable, gain),), noise = factor.terms, factor.variance or 0.0 if factor.size == 1 else None
        if [variable] != self._live or not isinstance(gain, float) or not isinstance(noise, float):
            return False
        if not all(
            1 / PLAIN < size < PLAIN for size in (gain * gain, noise or 1, scalars.variance(belief) or 1)
        ):
            return False
        if factor.observed is not None:
            likelihood = scalars.add_noise(scalars.scale(side, 1 / gain), noise / gain / gain)
            self._belief = scalars.multiply(belief, likelihood)
            return True
        if (
            factor.target == variable
            or self._sizes[factor.target] > 1
            or self._last[variable] > 2 * number + 1
        ):
            return False
        moved = scalars.add(scalars.scale(belief, gain), scalars.scale(side, -1.0))
        self._live, self._belief = [factor.target], scalars.add_noise(moved, noise)
        return True

    def _rows(self, factor: Factor, live: list[int]) -> Array:
        """Σ gain · variable - target"""
        columns, count = self._columns(live), factor.size
        groups = [[term] for term in factor.terms] if factor.equal else [factor.terms]
        rows = np.zeros((len(groups), count, self._width(live)))
        for group, terms in zip(rows, groups, strict=True):
            for variable, gain in terms:
                group[:, columns[variable]] = as_matrix(gain, count)
            if factor.target >= 0:
                group[range(count), columns[factor.target][factor.component or 0 :][:count]] -= 1
        return rows.reshape(len(groups) * count, -1)

    def _forget(self, time: int) -> None:
        needed = [variable for variable in self._live if self._last.get(variable, -1) > time]
        self._belief, self._live = self._marginal(needed), needed

    def _marginal(self, variables: list[int]) -> Message[M]:
        if variables == self._live:
            return self._belief
        if self._belief is None or not set(variables) & set(self._live):
            return None
        return self.vectors.canonicalize(self._over(variables))

    def _over(self, variables: list[int]) -> JacobianFactor[M]:
        """The belief in other variables: those left out are integrated, and new ones are flat."""
        self.stayed_scalar = False
        old, new = self._columns(self._live), self._columns(variables)
        shared = [variable for variable in variables if variable in old]
        kept, places = ([k for variable in shared for k in side[variable]] for side in (old, new))
        belief = self.vectors.as_factor(self._belief, self._width(self._live))
        return self.vectors.project(belief, kept, self._width(variables), places)

    def _columns(self, variables: list[int]) -> dict[int, list[int]]:
        columns, start = {}, 0
        for variable in variables:
            columns[variable] = list(range(start, start + self._sizes[variable]))
            start += self._sizes[variable]
        return columns

    def _width(self, variables: list[int]) -> int:
        return sum(self._sizes[variable] for variable in variables)


def axes_to_dict(message: Message[Any]) -> dict[str, Any] | None:
    """All of a vector message but its sides, for JSON. A scalar has none."""
    if not isinstance(message, JacobianFactor):
        return None
    excess = None if message.log_scale is None else message.log_scale.tolist()
    return {"rows": message.rows.tolist(), "exact": message.exact, "excess": excess, "slack": message.slack}


def axes_from_dict(axes: dict[str, Any] | None, sides: list[M]) -> Message[M]:
    if axes is None:
        return sides[0] if sides else None
    excess = None if axes["excess"] is None else np.array(axes["excess"], dtype=float)
    return JacobianFactor(
        np.array(axes["rows"], dtype=float), sides, axes["exact"], excess, None, axes["slack"]
    )
