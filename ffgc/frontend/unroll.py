"""Running a model's statements in order, which unrolls it into factors and queries."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ffgc import limits
from ffgc.data.bindings import Bindings
from ffgc.errors import FFGError, InvalidValueError, Span, printable
from ffgc.frontend import parameters, syntax
from ffgc.frontend.comprehensions import counter_in_scope
from ffgc.frontend.declarations import Declarations
from ffgc.frontend.expressions import prepare_condition, prepare_range
from ffgc.frontend.labels import attach_labels
from ffgc.frontend.queries import Queries
from ffgc.frontend.queries import clashing_answers as clashing_answers
from ffgc.frontend.relations import Action
from ffgc.frontend.roles import Roles
from ffgc.frontend.shortcuts import is_fitted, variation
from ffgc.frontend.size import Size, check_loop
from ffgc.frontend.syntax import Reference, Statement
from ffgc.ir.factors import Unrolled


class Unroller(Declarations):
    def __init__(
        self, bindings: Bindings, overrides: Mapping[str, object], values: Mapping[str, float] | None = None
    ) -> None:
        """`overrides` replace constants and pin params. `values` are for params that stay free."""
        super().__init__(bindings, overrides, values or {})
        self._fitted_lines: set[int] = set()

    def _start(self) -> None:
        super()._start()
        self.queries = Queries(self.model, self.scope, self.relations.gaps)
        self._size = Size()

    def run(self, program: tuple[Statement, ...], start: Span) -> Unrolled:
        """If the provisional values of params make the model invalid, others are tried."""
        first = None
        while True:
            try:
                return self._run(program, start)
            except InvalidValueError as error:
                free = {name: p for name, p in self.model.parameters.items() if not p.pinned}
                if error.span is None or error.span.line not in self._fitted_lines:
                    raise
                shown = ", ".join(f"{name} = {parameter.value:g}" for name, parameter in free.items())
                hint = "give the params valid bounds or starting values, as in param a in (0, 1) = 0.5"
                first = first or FFGError(f"{error.message}, with {shown}", error.span, hint)
                self._attempt += 1
                chosen = all(p.start is not None or name in self._values for name, p in free.items())
                if chosen or self._attempt == parameters.ATTEMPTS:
                    raise first from None
                self._start()

    def _run(self, program: tuple[Statement, ...], start: Span) -> Unrolled:
        model, written = self.model, list(syntax.statements(program))
        self.survey(program)
        self.scope.terms_left = limits.TERMS
        with np.errstate(all="ignore"):  # Every operator checks its own result.
            self.run_block(program)
            if not any(isinstance(s, syntax.Infer | syntax.Filter) for s in written):
                self.queries.everything()
            model.queries = self.queries.finish()
        self.scope.terms_left = math.inf
        if not model.variables:
            raise FFGError("the model has no variables", start, "start with one, such as x ~ N(0, 1)")
        if not model.queries:
            raise FFGError("the model reports nothing", start, "its infer and filter statements never run")
        if self.scope.fitted:
            self.relations.refresher.finish()
        labelled, counts = self._bindings.labelled()
        chains = attach_labels(model, program, labelled, counts) if labelled.rows or labelled.names else []
        model.warnings = list(dict.fromkeys([*self._bindings.warnings, *map(printable, chains)]))
        model.warnings += self.relations.gaps.warnings(bool(self.scope.fitted))
        return model

    def survey(self, program: tuple[Statement, ...]) -> None:
        """Learn what must be known of the whole program before any of it runs."""
        written = list(syntax.statements(program))
        self._overrides.check(written)
        has_params = any(isinstance(statement, syntax.Param) for statement in written)
        self._roles = Roles(program, self._overrides.value_of).found if has_params else {}
        self.relations.gaps.used = {r.name for s in written for r in syntax.needed(*_uses(s), indices=False)}
        if "pi" not in {getattr(getattr(s, "left", s), "name", None) for s in written} | _counts(written):
            self.scope.fixed.add("pi")

    def run_block(self, block: tuple[Statement, ...], conditional: bool = False) -> None:
        """Run statements that are outside any loop."""
        for statement in block:
            self.scope.repeating = False
            if isinstance(statement, syntax.If):
                chosen = prepare_condition(statement.condition, self.scope)()
                self.run_block(statement.body if chosen else statement.otherwise, True)
            elif isinstance(statement, syntax.Param) and not conditional:
                self._param(statement)
            elif isinstance(statement, syntax.InlineData | syntax.TableData) and not conditional:
                self._data(statement)
            else:
                if isinstance(statement, syntax.Loop):
                    self._size = check_loop(statement, self.scope, self._size, self._overrides.value_of)
                self._prepare(statement, outermost=True)()

    def _prepare(self, statement: Statement, outermost: bool) -> Action:
        if self.scope.fitted:
            self._note_fitted(statement)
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
            case syntax.If():
                return self._branch(statement)
            case syntax.Infer():
                return self.queries.infer(statement)
            case syntax.Filter():
                return self.queries.filter(statement)
        what = "a param" if isinstance(statement, syntax.Param) else "data"
        where = "an if" if outermost else "a loop"
        raise FFGError(
            f"{what} cannot be declared inside {where}",
            statement.span,
            f"move it above the {where.split()[1]}",
        )

    def _note_fitted(self, statement: Statement) -> None:
        const = isinstance(statement, syntax.Const) and statement
        pending = [self._overrides.value_of(const)] if const else syntax.expressions(statement)
        while pending := [expression for expression in pending if is_fitted(expression, self.scope)]:
            self._fitted_lines.update(expression.span.line for expression in pending)
            pending = [part for expression in pending for part in syntax.parts(expression)]

    def _branch(self, branch: syntax.If) -> Action:
        condition = prepare_condition(branch.condition, self.scope)
        body, otherwise = (
            [self._prepare(s, outermost=False) for s in b] for b in (branch.body, branch.otherwise)
        )

        def run() -> None:
            for action in body if condition() else otherwise:
                action()

        return run

    def prepare_pass(self, loop: syntax.Loop) -> Callable[[int], None]:
        """One pass of a loop's body, for a value of its counter, which the caller has declared."""
        scope, body = self.scope, []
        with counter_in_scope(loop.name, scope):
            for statement in loop.body:
                body.append(self._prepare(statement, outermost=False))
                if isinstance(statement, syntax.Const) and not variation(
                    self._overrides.value_of(statement), scope
                ):
                    scope.fixed.add(statement.name)
        name, values, constants = loop.name, scope.values, self.relations.refresher.local_constants

        def run(value: int) -> None:
            values[name] = float(value)
            before = len(values)
            try:
                for action in body:
                    action()
            except FFGError as error:
                raise type(error)(f"{error.message} (at {name} = {value})", error.span, error.hint) from None
            finally:
                while len(values) > before:
                    constants.pop(latest := next(reversed(values)), None)
                    scope.forget(latest)

        return run

    def _loop(self, loop: syntax.Loop, outermost: bool) -> Action:
        passes, run_pass = prepare_range(loop.bounds, self.scope), self.prepare_pass(loop)
        scope, relations = self.scope, self.relations

        def run() -> None:
            values = passes()
            scope.declare(loop.name, 0.0, loop.span)
            for value in values:
                if outermost:
                    relations.step = value
                run_pass(value)
            scope.forget(loop.name)
            if outermost:
                relations.step = None

        return run


def _uses(statement: Statement) -> list[syntax.Expression]:
    """The expressions in which a missing value could become a variable."""
    match statement:
        case syntax.Draw() if statement.distribution.name != "Flat":
            return [
                value
                for place, (key, value) in enumerate(statement.arguments)
                if key == "mean" or not (key or place)
            ]
        case syntax.Define():
            return [statement.right]
        case syntax.Infer() | syntax.Filter():
            return syntax.expressions(statement)
    return []


def _counts(written: list[Statement]) -> set[str]:
    """The names that data statements give to lengths and counts."""
    named = [part for s in written if isinstance(s, syntax.TableData) for part in (s.length, s.names)]
    return {part.name for part in named if isinstance(part, Reference)}
