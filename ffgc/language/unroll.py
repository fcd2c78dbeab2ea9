"""Running a model's statements in order, which unrolls it into factors and queries."""

from collections.abc import Mapping

import numpy as np

from ffgc import limits
from ffgc.data.arrays import from_python
from ffgc.errors import FFGError, Span, nearest
from ffgc.language import syntax
from ffgc.language.bindings import Bindings
from ffgc.language.expressions import prepare, prepare_index, prepare_known
from ffgc.language.factors import Index, Known, Query, Unrolled, indexed
from ffgc.language.functions import whole
from ffgc.language.linear import mismatch, shape
from ffgc.language.parser import parse_source
from ffgc.language.relations import Action, Relations
from ffgc.language.scope import Scope
from ffgc.language.size import Size, check_loop, prepare_range
from ffgc.language.source import Source
from ffgc.language.syntax import Reference, Statement


class Unroller:
    def __init__(self, bindings: Bindings, overrides: Mapping[str, object]) -> None:
        self.model = Unrolled()
        self.scope = Scope(self.model.variables)
        self.relations = Relations(self.model, self.scope)
        self._bindings = bindings
        self._overrides = overrides
        self._size = Size()
        self._counts: set[str] = set()
        self._inferred: list[tuple[Reference, Index]] = []
        self._queries: dict[str, Query] = {}

    def run(self, program: tuple[Statement, ...], start: Span) -> Unrolled:
        written = list(syntax.statements(program))
        self._check_overrides({s.name for s in written if isinstance(s, syntax.Const)})
        with np.errstate(all="ignore"):  # Every operator checks its own result.
            for statement in program:
                if isinstance(statement, syntax.Loop):
                    self._size = check_loop(statement, self.scope, self._size)
                self._prepare(statement, outermost=True)()
        if not self.model.variables:
            raise FFGError("the model has no variables", start, "start with one, such as x ~ N(0, 1)")
        if not any(isinstance(s, syntax.Infer | syntax.Filter) for s in written):
            self._inferred = [
                (Reference(self.scope.declared[name], name), ()) for name in self.scope.families
            ]
        filtered, self._queries = self._queries, {}
        for target, index in self._inferred:
            self._ask(target, index, indexed(target.name, index))
        for query in filtered.values():
            self._add_query(query)
        if not self._queries:
            raise FFGError("the model reports nothing", start, "its infer and filter statements never run")
        self.model.queries = list(self._queries.values())
        if hasattr(self._bindings, "finish"):
            self._bindings.finish(self.model, program)
        self.model.warnings = list(dict.fromkeys(self._bindings.warnings))
        return self.model

    def _prepare(self, statement: Statement, outermost: bool) -> Action:
        match statement:
            case syntax.Draw():
                return self.relations.draw(statement)
            case syntax.Define():
                return self.relations.define(statement)
            case syntax.Equal():
                return self.relations.equal(statement)
            case syntax.Const():
                return self._const(statement, outermost)
            case syntax.Loop():
                return self._loop(statement, outermost)
            case syntax.Infer():
                indices = [
                    (target, prepare_index(target.indices, self.scope)) for target in statement.targets
                ]
                return lambda: self._inferred.extend((target, index()) for target, index in indices)
            case syntax.Filter():
                return self._filter(statement)
        if not outermost:
            raise FFGError("data cannot be declared inside a loop", statement.span, "move it above the loop")
        return lambda: self._data(statement)

    def _const(self, const: syntax.Const, outermost: bool) -> Action:
        evaluate = prepare_known(const.value, self.scope, "a constant", gaps=True)

        def run() -> None:
            value = self._override(const) if const.name in self._overrides else evaluate()
            self.scope.declare(const.name, value, const.span)
            if outermost:
                self.model.constants[const.name] = value

        return run

    def _override(self, const: syntax.Const) -> Known:
        given = self._overrides[const.name]
        if not isinstance(given, str):
            value = from_python(given, const.name)
            return value if value.ndim else float(value)
        match parse_source(Source(f"{const.name} = {given}", "--set")):
            case (syntax.Define(right=expression),):
                return prepare_known(expression, self.scope, "a constant")()
        raise FFGError(f"the value set for '{const.name}' is not one expression", hint="write NAME=1.5")

    def _check_overrides(self, constants: set[str]) -> None:
        for name in sorted(self._overrides.keys() - constants):
            guess = nearest(name, constants)
            hint = f"did you mean '{guess}'?" if guess else f"declare it: const {name} = …"
            raise FFGError(f"the model has no const named '{name}' to set", hint=hint)

    def _data(self, statement: syntax.InlineData | syntax.TableData) -> None:
        try:
            value = (
                self._inline(statement)
                if isinstance(statement, syntax.InlineData)
                else self._column(statement)
            )
        except FFGError as error:
            raise FFGError(error.message, error.span or statement.span, error.hint) from None
        self.scope.declare(statement.name, value, statement.span)
        self.model.data[statement.name] = value

    def _inline(self, statement: syntax.InlineData) -> Known:
        written = prepare_known(statement.value, self.scope, "data", gaps=True)()
        given = self._bindings.inline(statement)
        if given is not None and len(shape(given)) != len(shape(written)):
            raise mismatch("exchange", written, given, statement.span, "pass data of the kind written here")
        value = written if given is None else given
        if not np.size(value):
            raise FFGError(f"the data '{statement.name}' is empty", hint="give it at least one value")
        return value

    def _column(self, statement: syntax.TableData) -> Known:
        values, origin = self._bindings.column(statement)
        if origin:
            self.scope.origins[statement.name] = origin
        if statement.names and hasattr(self._bindings, "name_count"):
            self._count(statement.names, self._bindings.name_count(statement.names.name))
        length = statement.length
        if isinstance(length, Reference) and not length.indices and length.name not in self.scope.declared:
            self.scope.declare(length.name, float(len(values)), length.span)
        expected = whole(prepare(length, self.scope)(), "a length", length.span)
        if expected != len(values):
            named = isinstance(length, Reference) and length.name
            says = f"{named} is {expected} (line {self.scope.declared[named].line})" if named else None
            message = f"'{statement.name}' has {len(values)} rows, but {says or f'{expected} are declared'}"
            raise FFGError(message, length.span, "make the lengths agree, or give this one a name of its own")
        return values

    def _count(self, name: Reference, count: int) -> None:
        """Columns that share a `names J` declare J once."""
        if name.name not in self._counts:
            self._counts.add(name.name)
            self.scope.declare(name.name, float(count), name.span)

    def _loop(self, loop: syntax.Loop, outermost: bool) -> Action:
        passes = prepare_range(loop, self.scope)
        body = [self._prepare(statement, outermost=False) for statement in loop.body]
        local = [statement.name for statement in loop.body if isinstance(statement, syntax.Const)]
        scope, relations = self.scope, self.relations

        def run() -> None:
            values = passes()
            scope.declare(loop.name, 0.0, loop.span)
            for value in values:
                scope.values[loop.name] = float(value)
                if outermost:
                    relations.step = value
                try:
                    for action in body:
                        action()
                except FFGError as error:
                    raise FFGError(
                        f"{error.message} (at {loop.name} = {value})", error.span, error.hint
                    ) from None
                for name in local:
                    scope.forget(name)
            scope.forget(loop.name)
            if outermost:
                relations.step = None

        return run

    def _filter(self, statement: syntax.Filter) -> Action:
        targets = [
            (
                target,
                prepare_index(target.indices, self.scope),
                shown.name,
                prepare_index(shown.indices, self.scope),
            )
            for target, alias in statement.targets
            for shown in [alias or target]
        ]

        def run() -> None:
            for target, index, name, shown_index in targets:
                self._ask(target, index(), indexed(name, shown_index()))

        return run

    def _ask(self, target: Reference, index: Index, label: str) -> None:
        time = len(self.model.factors)
        for further, variable, component in self.scope.members(target.name, index, target.span):
            self._add_query(Query(indexed(label, further), variable, component, time, target.span))
        if len(self._queries) > limits.STATEMENTS:
            message = f"the model asks for more than the limit of {limits.STATEMENTS:,} answers"
            raise FFGError(message, target.span, "a bare name covers all its indices; name one")

    def _add_query(self, query: Query) -> None:
        earlier = self._queries.setdefault(query.label, query)
        if (earlier.variable, earlier.component, earlier.time) != (
            query.variable,
            query.component,
            query.time,
        ):
            raise clashing_answers(query.label, earlier, query)


def clashing_answers(label: str, first: Query, second: Query) -> FFGError:
    message = (
        f"two different answers would be called {label} (lines {first.span.line} and {second.span.line})"
    )
    return FFGError(message, second.span, "name each filtered answer: filter x[t] as filtered[t]")
