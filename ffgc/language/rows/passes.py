"""Unrolling one pass at a time, with only the variables and the rows that are still needed in scope."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ffgc.errors import FFGError, Span
from ffgc.language import syntax
from ffgc.language.bindings import Bindings
from ffgc.language.factors import Index, Known, Unrolled, Variable
from ffgc.language.relations import Action
from ffgc.language.rows.outline import Outline
from ffgc.language.rows.refusals import cannot_stream
from ffgc.language.rows.row import Cells, Cursor
from ffgc.language.syntax import Statement
from ffgc.language.unroll import Unroller

Definitions = dict[int, tuple[int | None, ...]]  # For a variable, the components that `=` has defined.


class Window:
    """Stands in for the array of a column, and holds only its first and its latest rows."""

    def __init__(self, passes: "Passes", position: int, span: Span) -> None:
        self._passes, self._position, self._span = passes, position, span

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._passes.cursor.row + 1, *getattr(self._passes.cells[self._position], "shape", ()))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self._passes.cursor.row + 1

    def __getitem__(self, row: int) -> Known:
        cursor = self._passes.cursor
        if row == cursor.row:
            return self._passes.cells[self._position]
        if 0 < cursor.row - row <= len(cursor.recent):
            return cursor.recent[row - cursor.row][self._position]
        if not 0 <= row < len(cursor.head):
            why = f"row {cursor.row} needs row {row} of this column"
            raise cannot_stream(why, self._span, "look back a fixed distance, as in y[t-1]")
        return cursor.head[row][self._position]


class Passes(Unroller):
    def __init__(self, outline: Outline, bindings: Bindings, overrides: Mapping[str, object]) -> None:
        super().__init__(bindings, overrides)
        self.outline = outline
        self.cursor = Cursor()
        self.cells: Cells = ()
        self._columns = {column.name: position for position, column in enumerate(outline.columns)}
        self._body: list[Action] | None = None
        self._done = 0
        written = list(syntax.statements((*outline.prologue, outline.loop)))
        self._local = [s.name for s in syntax.statements(outline.loop.body) if isinstance(s, syntax.Const)]
        self._spans = {
            reference.name: reference.span
            for statement in reversed(written)
            for reference in syntax.references(*syntax.expressions(statement)[:1])
            if isinstance(statement, syntax.Draw | syntax.Define)
        }
        self._check_overrides({s.name for s in written if isinstance(s, syntax.Const | syntax.Param)})

    def run_opening(self) -> None:
        """Run the prologue as far as it needs no row, and take the columns out of scope again."""
        for statement in self.outline.prologue:
            written = [e for s in syntax.statements((statement,)) for e in syntax.expressions(s)]
            if any(reference.name in self._columns for reference in syntax.references(*written)):
                break
            self.run_prologue(self._done + 1)
        for name in self._columns:
            self.scope.values.pop(name, None)

    def run_prologue(self, end: int | None = None) -> None:
        with np.errstate(all="ignore"):
            for statement in self.outline.prologue[self._done : end]:
                self._prepare(statement, outermost=True)()
                self._done += 1

    def run_pass(self, counter: int) -> None:
        loop, scope = self.outline.loop, self.scope
        if self._body is None:
            scope.declare(loop.name, 0.0, loop.span)
            self._body = [self._prepare(statement, outermost=False) for statement in loop.body]
        scope.values[loop.name], self.relations.step = float(counter), counter
        try:
            with np.errstate(all="ignore"):
                for action in self._body:
                    action()
        finally:
            for name in self._local:
                scope.forget(name)

    def restart(self, carried: list[tuple[str, Index, int]], defined: Definitions) -> None:
        """Forget every factor and variable but those `carried`: a name, an index and a length each."""
        scope, model = self.scope, self.model
        model.factors.clear()
        model.variables.clear()
        scope.families.clear()
        self._queries.clear()
        self.relations._covered.clear()
        self.relations._defined.clear()
        for number, (name, index, length) in enumerate(carried):
            span = self._spans.get(name) or self.outline.loop.span
            model.variables.append(Variable(name, index, length, span, True))
            scope.families.setdefault(name, {})[index] = number
            scope.depths[name] = len(index)
            scope.declared.setdefault(name, span)
            for component in defined.get(number, ()):
                self.relations._defined[number, component] = span

    def unrolled(self) -> tuple[Unrolled, Definitions]:
        """A copy of what has run since the last restart."""
        defined: Definitions = {}
        for variable, component in self.relations._defined:
            defined[variable] = (*defined.get(variable, ()), component)
        model = self.model
        return Unrolled(list(model.variables), list(model.factors), list(self._queries.values())), defined

    def _prepare(self, statement: Statement, outermost: bool) -> Action:
        if isinstance(statement, syntax.Infer):
            return lambda: None
        return super()._prepare(statement, outermost)

    def _data(self, statement: syntax.InlineData | syntax.TableData) -> None:
        if statement.name in self._columns:
            window: Any = Window(self, self._columns[statement.name], statement.span)
            self.scope.declare(statement.name, window, statement.span)
        elif statement.name not in self.outline.unread:
            super()._data(statement)
            return
        if isinstance(statement, syntax.TableData) and statement.names:
            try:
                self._bindings.column(statement)
            except FFGError as error:
                hint = "a stream takes its list of names from the model's own data file"
                raise FFGError(error.message, error.span or statement.span, hint) from None
            self._count(statement.names, self._bindings.name_count(statement.names.name))
