"""The statements that give a name a known value: `const`, `param` and `data`."""

from collections.abc import Mapping

import numpy as np

from ffgc.data.bindings import Bindings
from ffgc.errors import FFGError, Span
from ffgc.frontend import parameters, syntax
from ffgc.frontend.expressions import prepare, prepare_known
from ffgc.frontend.overrides import Overrides
from ffgc.frontend.relations import Action, Relations
from ffgc.frontend.scope import Scope
from ffgc.frontend.shortcuts import is_fitted
from ffgc.frontend.syntax import Reference
from ffgc.frontend.values import mismatch, shape, whole
from ffgc.ir.factors import Known, Unrolled


class Declarations:
    def __init__(
        self, bindings: Bindings, overrides: Mapping[str, object], values: Mapping[str, float]
    ) -> None:
        self._bindings, self._overrides, self._values = bindings, Overrides(overrides), values
        self._attempt = 0  # At provisional values for the params.
        self._roles: dict[str, set[str]] = {}
        self._start()

    def _start(self) -> None:
        self.model = Unrolled()
        self.scope = Scope(self.model.variables)
        self.relations = self._make_relations()
        self._counts: set[str] = set()

    def _make_relations(self) -> Relations:
        return Relations(self.model, self.scope)

    def _declare(self, name: str, value: Known, span: Span) -> None:
        self.scope.declare(name, value, span)
        self.scope.fixed.add(name)

    def _param(self, param: syntax.Param) -> None:
        name, parameter = param.name, parameters.read_parameter(param, self.scope, self._attempt)
        pinned = self._overrides.given(name, param.span)
        value = (
            prepare_known(pinned, self.scope, "a param")()
            if pinned
            else float(self._values.get(name, parameter.value))
        )
        if is_fitted(pinned, self.scope):
            raise FFGError(f"'{name}' cannot be pinned to another param", param.span, "make it a const")
        parameter.value = parameters.check_value(name, value, parameter)
        parameter.pinned, parameter.roles = pinned is not None, self._roles.get(name, set())
        self._declare(name, parameter.value, param.span)
        self.model.parameters[name], self.model.constants[name] = parameter, parameter.value
        if not pinned:
            self.scope.fitted.add(name)

    def _const(self, const: syntax.Const, outermost: bool) -> Action:
        name, scope, refresher = const.name, self.scope, self.relations.refresher
        written = self._overrides.value_of(const)
        evaluate = prepare_known(written, scope, "a constant", gaps=True)
        recipe = evaluate if is_fitted(written, scope) else None
        if recipe:
            scope.fitted.add(name)
        if not outermost:
            scope.local.add(name)

        def inner() -> None:
            scope.declare(name, evaluate(), const.span)
            refresher.local_constants[name] = recipe

        def outer() -> None:
            self._declare(name, evaluate(), const.span)
            self.model.constants[name] = scope.values[name]
            if recipe:
                refresher.constants[name] = recipe

        return outer if outermost else inner

    def _data(self, statement: syntax.InlineData | syntax.TableData) -> None:
        try:
            value = (
                self._inline(statement)
                if isinstance(statement, syntax.InlineData)
                else self._column(statement)
            )
        except FFGError as error:
            raise FFGError(error.message, error.span or statement.span, error.hint) from None
        self._declare(statement.name, value, statement.span)
        self.model.data[statement.name] = value

    def _inline(self, statement: syntax.InlineData) -> Known:
        written = prepare_known(statement.value, self.scope, "data", gaps=True)()
        given = self._bindings.inline(statement.name)
        if given is not None and len(shape(given)) != len(shape(written)):
            raise mismatch("exchange", written, given, statement.span, "pass data of the kind written here")
        value = written if given is None else given
        if not np.size(value):
            raise FFGError(f"the data '{statement.name}' is empty", hint="give it at least one value")
        return value

    def _column(self, statement: syntax.TableData) -> Known:
        values, origin = self._bindings.column(statement.name)
        if origin:
            self.scope.origins[statement.name] = origin
        if statement.names:
            self._count(statement.names, self._bindings.name_count(statement.names.name))
        length = statement.length
        if isinstance(length, Reference) and not length.indices and length.name not in self.scope.declared:
            self._declare(length.name, float(len(values)), length.span)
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
            self._declare(name.name, float(count), name.span)
