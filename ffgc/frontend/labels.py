"""Which variables follow a labelled column, as the indices in the model's statements show.

In `y[t] ~ N(level[t], 1)` one counter indexes both names, so `level` takes the labels of `y`. From there
they spread to whatever shares a counter with `level`. In `theta[batch[i]]`, `theta` takes the names in
`batch`. Only the text is searched, so a long loop costs no more than a short one.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ffgc.data.bindings import Labelled
from ffgc.data.time.axis import Axis
from ffgc.frontend import syntax
from ffgc.frontend.syntax import Apply, Chain, Expression, Number, Reference, Statement
from ffgc.ir.factors import Known
from ffgc.ir.model import IR

Place = tuple[str, int]  # A name, and which of its indices.
_Local = dict[str, Expression | str | float]  # What a loop's names stand for; a text is a counter.
_SUBSTITUTIONS = 8


class _Use(NamedTuple):
    """An index of the form `counter + offset`. The counter is a loop's, or the name of a column of names."""

    place: Place
    counter: str
    offset: float
    side: str  # "left", "right", "variance", or "window" for a later term of a sum.


class _Relation(NamedTuple):
    line: int
    uses: list[_Use]


def attach_labels(
    model: IR, program: tuple[Statement, ...], labelled: Labelled, counts: Mapping[str, float]
) -> list[str]:
    """Fill in the model's labels. Returns the warnings about its chains."""
    reader = _Reader({**model.constants, **model.data, **counts}, labelled)
    relations = list(reader.relations(program, {}))
    # Index k at a place has the label of row k + shift.
    follows = {(name, 0): (axis, 0) for name, axis in labelled.rows.items()}
    for use in (use for relation in relations for use in relation.uses):
        if axis := labelled.names.get(use.counter) or labelled.counts.get(use.counter):
            follows.setdefault(use.place, (axis, -int(use.offset)))
    for relation in relations:
        if any(use.side == "left" and use.place[0] in model.data for use in relation.uses):
            _spread(relation, follows, reader.known, observed=True)
    while sum(_spread(relation, follows, reader.known, observed=False) for relation in relations):
        pass
    for name, axis in labelled.rows.items():
        if axis.labels:
            model.row_labels[name], model.label_columns[name] = axis.labels, axis.header
    _label_variables(model, {place: found for place, found in follows.items() if found[0].labels})
    return _chain_warnings(relations, follows, labelled.timed)


class _Reader:
    def __init__(self, known: Mapping[str, Known], labelled: Labelled) -> None:
        self.known, self._labelled = known, labelled

    def relations(self, block: tuple[Statement, ...], local: _Local) -> Iterator[_Relation]:
        for statement in block:
            match statement:
                case syntax.Loop(name=name, bounds=bounds):
                    end = bounds[min(len(bounds), 2) - 1]
                    named = isinstance(end, Reference) and end.name in self._labelled.counts and end.name
                    yield from self.relations(statement.body, {**local, name: named or name})
                case syntax.If():
                    yield from self.relations(statement.body, local)
                    yield from self.relations(statement.otherwise, local)
                case syntax.Const() if local:
                    local[statement.name] = statement.value
                case syntax.Draw() | syntax.Define() | syntax.Equal():
                    sides = zip(("left", "right", "variance"), syntax.expressions(statement), strict=False)
                    uses = [use for side, written in sides for use in self._uses(written, side, local)]
                    yield _Relation(statement.span.line, uses)

    def _uses(self, expression: Expression, side: str, local: _Local) -> Iterator[_Use]:
        pending, seen = [(expression, side, local)], set()
        for part, side, local in pending:
            if isinstance(part, syntax.Comprehension):
                # Its first term dates a sum over a window of rows. The second shows that rows are tied.
                start = self._linear(part.bounds[0], local)[1] if len(part.bounds) > 1 else 0.0
                pending.append((part.element, side, {**local, part.name: start}))
                if side != "window":
                    pending.append((part.element, "window", {**local, part.name: start + 1}))
                continue
            pending += [(inner, side, local) for inner in syntax.parts(part)]
            if not isinstance(part, Reference):
                continue
            if part.name not in seen and not isinstance(meaning := local.get(part.name, ""), str | float):
                seen.add(part.name)
                pending.append((meaning, side, local))
            for position, index in enumerate(part.indices):
                counter, offset = self._linear(index, local)
                if counter and offset % 1 == 0:
                    yield _Use((part.name, position), counter, offset, side)

    def _linear(self, index: Expression, local: _Local, depth: int = _SUBSTITUTIONS) -> tuple[str, float]:
        """The counter, if any, and the constant added to it; NaN if the index has another form."""
        match index:
            case Number():
                return "", index.value
            case Reference(name=name) if name in self._labelled.names:
                return name, 0.0
            case Reference(name=name, indices=()) if depth:
                meaning = local.get(name, self.known.get(name))
                if isinstance(meaning, str | float):
                    return (meaning, 0.0) if isinstance(meaning, str) else ("", meaning)
                if isinstance(meaning, Reference | Number | Chain):
                    return self._linear(meaning, local, depth - 1)
            case Apply(function="len", operands=(Reference(name=name, indices=()),)):
                return "", next(iter(np.shape(self.known.get(name, 0.0))), np.nan)
            case Chain() if len(summands := syntax.summands(index)) > 1:
                terms = [(sign, *self._linear(term, local, depth)) for sign, term in summands]
                counters = [(sign, counter) for sign, counter, _ in terms if counter] or [(1, "")]
                if len(counters) == 1 and counters[0][0] == 1:
                    return counters[0][1], sum(sign * offset for sign, _, offset in terms)
        return "", np.nan


def _spread(
    relation: _Relation, follows: dict[Place, tuple[Axis, int]], known: Mapping[str, Known], observed: bool
) -> int:
    """Pass labels on to the variables of one statement. Returns how many places gained them."""
    before = len(follows)
    uses = [use for use in relation.uses if use.side != "window"]
    latest = sorted(uses, key=lambda use: (observed and use.side != "left", -use.offset))
    for use in latest:
        sources = [other for other in latest if other.counter == use.counter and other.place in follows]
        if use.place in follows or use.place[0] in known or not sources:
            continue
        axis, shift = follows[sources[0].place]
        ahead = int(sources[0].offset - use.offset)
        # A variable is dated by the row that observes it. Any other lag, as in `slope[t-1]`, moves nothing.
        moved = observed or (use.side == "left" and ahead > 0)
        follows[use.place] = axis, shift + ahead * moved
    return len(follows) - before


def _label_variables(model: IR, follows: dict[Place, tuple[Axis, int]]) -> None:
    places: dict[str, list[tuple[int, Axis, int]]] = {}
    for (name, position), (axis, shift) in sorted(follows.items(), key=lambda item: item[0]):
        places.setdefault(name, []).append((position, axis, shift))
    labels, used = model.labels, set()
    for number, variable in enumerate(model.variables):
        index = variable.index
        for position, axis, shift in places.get(variable.name, ()):
            if position < len(index):
                if label := axis.label(index[position] + shift):
                    labels[number] = f"{labels[number]}, {label}" if number in labels else label
                    used.add(variable.name)
            elif position == len(index) and variable.length:
                model.component_labels[number] = [axis.label(k + shift) for k in range(variable.length)]
                used.add(variable.name)
    for name in sorted(used):
        model.label_columns[name] = ", ".join(axis.header for _, axis, _ in places[name])


def _chain_warnings(
    relations: list[_Relation], follows: dict[Place, tuple[Axis, int]], timed: set[Axis]
) -> list[str]:
    """A chain is a statement that ties different rows together."""
    warnings: dict[str, int] = {}
    for line, uses in relations:
        dated = [(use, *follows[use.place]) for use in uses if use.place in follows]
        for axis in dict.fromkeys(axis for _, axis, _ in dated):
            along = [(use, shift) for use, other, shift in dated if other is axis]
            steps = {(use.counter, use.offset + shift) for use, shift in along}
            if len(steps) > len({counter for counter, _ in steps}):
                scaled = axis in timed or any(use.side == "variance" for use in uses)
                for text in [axis.disorder] if axis.disorder else [] if scaled else axis.uneven:
                    warnings.setdefault(text, line)
    return [text.replace("{chain}", f"the chain on line {line}") for text, line in warnings.items()]
