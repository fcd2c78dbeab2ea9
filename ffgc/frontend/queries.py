"""The answers that `infer` and `filter` ask for."""

from collections.abc import Callable

from ffgc import limits
from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.expressions import prepare, prepare_index
from ffgc.frontend.gaps import Gaps
from ffgc.frontend.references import covered, picks_of
from ffgc.frontend.scope import Scope
from ffgc.frontend.syntax import Reference
from ffgc.ir.factors import Index, Query, Unrolled, indexed

Member = tuple[Index, int, int | None]  # The further indices, the variable and the component.


class Queries:
    def __init__(self, model: Unrolled, scope: Scope, gaps: Gaps) -> None:
        self.asked: dict[str, Query] = {}
        self.inferred: list[tuple[Reference, Index]] = []  # Answered once the whole model is there.
        self.count = 0  # Of the scalar answers in `asked`.
        self._model, self._scope, self._gaps = model, scope, gaps

    def infer(self, statement: syntax.Infer) -> Callable[[], None]:
        targets = [(target, self._indices(target)) for target in statement.targets]
        return lambda: self.inferred.extend((target, at) for target, indices in targets for at in indices())

    def filter(self, statement: syntax.Filter) -> Callable[[], None]:
        for target, alias in statement.targets:
            if alias and any(map(syntax.is_slice, target.indices)):
                hint = "name it first, as in part[t] = x[t][0:2], and filter that name"
                raise FFGError("a slice cannot take another name here", target.span, hint)
        targets = [
            (target, self._indices(target), alias, prepare_index(alias.indices if alias else (), self._scope))
            for target, alias in statement.targets
        ]

        def run() -> None:
            for target, indices, alias, shown in targets:
                for index in indices():
                    label = indexed(alias.name, shown()) if alias else indexed(target.name, index)
                    self._ask(label, self._members(target, index), target.span)

        return run

    def everything(self) -> None:
        """For a model with no `infer` and no `filter`."""
        scope = self._scope
        self.inferred = [(Reference(scope.declared[name], name), ()) for name in scope.families]
        for gap in sorted(self._gaps.by_symbol.values(), key=lambda gap: (gap.name, gap.cells)):
            if gap.variable >= 0:
                target = Reference(gap.span, gap.name)
                self.inferred += [(target, index) for index in ([gap.index] if gap.whole else gap.cells)]

    def finish(self) -> list[Query]:
        """Those of `infer` first."""
        filtered, self.asked, self.count = self.asked, {}, 0
        found = [self._members(target, index) for target, index in self.inferred]  # This may add factors.
        for (target, index), members in zip(self.inferred, found, strict=True):
            self._ask(indexed(target.name, index), members, target.span)
        for query in filtered.values():
            self._add(query)
        return list(self.asked.values())

    def _indices(self, target: Reference) -> Callable[[], list[Index]]:
        """A slice asks for each index that it covers."""
        scope, name, span = self._scope, target.name, target.span
        if not any(map(syntax.is_slice, target.indices)):
            index = prepare_index(target.indices, scope)
            return lambda: [index()]
        picks = picks_of(target.indices, lambda expression: prepare(expression, scope))

        def positions(pick: int | slice, at: Index) -> range:
            if isinstance(pick, int):
                return range(pick, pick + 1)
            chosen = covered(pick, scope.extent(name, at, span) if pick.stop is None else pick.stop, span)
            self._check_count(chosen.stop - chosen.start, span)
            return chosen

        def evaluate() -> list[Index]:
            found: list[Index] = [()]
            for pick in picks():
                found, shorter = [], found
                for at in shorter:
                    found += [(*at, position) for position in positions(pick, at)]
                    self._check_count(len(found) + len(self.inferred), span)
            return found

        return evaluate

    def _members(self, target: Reference, index: Index) -> list[Member]:
        name, span, gaps = target.name, target.span, self._gaps
        cells = gaps.absent(name, index, span) if name in self._model.data else []
        if not cells:
            return self._scope.members(name, index, span)
        members: dict[Index, Member] = {}
        for cell in cells:
            gaps.read(name, cell, span)
            symbol, component = gaps.cells[name, cell]
            gaps.realise([symbol])
            gap = gaps.by_symbol[symbol]
            if gap.whole and len(index) <= len(gap.index):
                members[gap.index] = gap.index[len(index) :], gap.variable, None
            else:
                vector = self._model.variables[gap.variable].length
                members[cell] = cell[len(index) :], gap.variable, component if vector else None
        return list(members.values())

    def _ask(self, label: str, members: list[Member], span: Span) -> None:
        time = len(self._model.factors)
        for further, variable, component in members:
            self._add(Query(indexed(label, further) if further else label, variable, component, time, span))

    def _add(self, query: Query) -> None:
        earlier = self.asked.setdefault(query.label, query)
        if earlier is query:
            self.count += (query.component is None and self._model.variables[query.variable].length) or 1
            if self.count > limits.STATEMENTS:
                self._check_count(self.count, query.span)
        elif (earlier.variable, earlier.component, earlier.time) != (
            query.variable,
            query.component,
            query.time,
        ):
            raise clashing_answers(query.label, earlier, query)

    @staticmethod
    def _check_count(count: int, span: Span) -> None:
        if count > limits.STATEMENTS:
            message = f"the model asks for more than the limit of {limits.STATEMENTS:,} answers"
            hint = (
                "a bare name covers all its indices, and each component counts; name fewer, as in infer x[0]"
            )
            raise FFGError(message, span, hint)


def clashing_answers(label: str, first: Query, second: Query) -> FFGError:
    message = (
        f"two different answers would be called {label} (lines {first.span.line} and {second.span.line})"
    )
    return FFGError(message, second.span, "name each filtered answer: filter x[t] as filtered[t]")
