"""Unrolling one pass at a time, with only the variables and the rows that are still needed in scope."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ffgc import limits
from ffgc.data.bindings import Bindings
from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.gaps import Gap
from ffgc.frontend.relations import Action
from ffgc.frontend.rows.outline import Outline
from ffgc.frontend.rows.refusals import cannot_stream
from ffgc.frontend.rows.row import Carried, Cells, Cursor
from ffgc.frontend.syntax import Statement
from ffgc.frontend.unroll import Unroller
from ffgc.ir.factors import Known, Unrolled, Variable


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
    """Every param must be among the `overrides`."""

    def __init__(self, outline: Outline, bindings: Bindings, overrides: Mapping[str, object]) -> None:
        super().__init__(bindings, overrides)
        self.outline = outline
        self.cursor = Cursor()
        self.cells: Cells = ()
        self._columns = {column.name: position for position, column in enumerate(outline.columns)}
        self._run_pass: Callable[[int], None] | None = None
        self._spans = {
            reference.name: reference.span
            for statement in reversed(list(syntax.statements(outline.program)))
            if isinstance(statement, syntax.Draw | syntax.Define)
            for reference in syntax.references(statement.left)
        }
        self.survey(outline.program)
        self.relations.gaps.eager = True  # A later row may use a missing value, and cannot come back for it.

    def run_opening(self) -> None:
        """Run the prologue until it needs a row, then whichever of its declarations need none."""
        waiting = False
        for statement in self.outline.prologue:
            written = [e for s in syntax.statements((statement,)) for e in syntax.expressions(s)]
            if any(reference.name in self._columns for reference in syntax.references(*written)):
                waiting = True
            elif not waiting or isinstance(statement, syntax.Param | syntax.TableData):
                self.run_prologue((statement,))
            elif isinstance(statement, syntax.Const | syntax.InlineData):
                with contextlib.suppress(FFGError):  # It may follow from a constant that had to wait.
                    self.run_prologue((statement,))
        for name in self._columns:
            self.scope.values.pop(name, None)

    @np.errstate(all="ignore")
    def run_prologue(self, part: tuple[Statement, ...] | None = None) -> None:
        self.scope.terms_left = limits.TERMS
        self.run_block(self.outline.prologue if part is None else part)

    @np.errstate(all="ignore")
    def run_pass(self, counter: int) -> None:
        if self._run_pass is None:
            loop = self.outline.loop
            self._run_pass = self.prepare_pass(loop)
            self.scope.declare(loop.name, 0.0, loop.span)
        self.relations.step, self.scope.terms_left = counter, limits.TERMS
        self._run_pass(counter)

    def restart(self, carried: list[Carried]) -> None:
        """Forget every factor and variable but those `carried`, whose places here are their true indices."""
        scope, model, relations, gaps = self.scope, self.model, self.relations, self.relations.gaps
        for table in (model.factors, model.variables, scope.families, self.queries.asked):
            table.clear()
        for ledger in (relations._covered, relations._defined, gaps.cells, gaps.by_symbol):
            ledger.clear()
        self.queries.count = 0
        for number, (name, index, length, defined, cells) in enumerate(carried):
            span = self._spans.get(name) or self.outline.loop.span
            model.variables.append(Variable(name, index, length, span, True))
            if cells:
                symbol = next(gaps._symbols)
                whole = bool(length) and np.size(scope.read(name, index, span, True)) == length  # type: ignore[arg-type]
                gaps.by_symbol[symbol] = Gap(name, index, list(cells), whole, span, number, len(cells))
                gaps.cells |= {(name, cell): (symbol, component) for component, cell in enumerate(cells)}
                continue
            scope.families.setdefault(name, {})[index] = number
            scope.depths[name] = len(index)
            scope.declared.setdefault(name, span)
            for component in defined:
                relations._defined[number, component] = span

    def unrolled(self) -> Unrolled:
        """A copy of what has run since the last restart."""
        model = self.model
        return Unrolled(list(model.variables), list(model.factors), list(self.queries.asked.values()))

    def carried(self, numbers: list[int]) -> list[Carried]:
        """What `restart` needs to know of these variables."""
        defined: dict[int, tuple[int | None, ...]] = {}
        for number, component in self.relations._defined:
            defined[number] = (*defined.get(number, ()), component)
        cells = {gap.variable: tuple(gap.cells) for gap in self.relations.gaps.by_symbol.values()}
        variables = [(number, self.model.variables[number]) for number in numbers]
        return [
            Carried(v.name, v.index, v.length, defined.get(k, ()), cells.get(k, ())) for k, v in variables
        ]

    def _prepare(self, statement: Statement, outermost: bool) -> Action:
        if isinstance(statement, syntax.Infer):
            return lambda: None
        return super()._prepare(statement, outermost)

    def _data(self, statement: syntax.InlineData | syntax.TableData) -> None:
        if statement.name in self._columns:
            window: Any = Window(self, self._columns[statement.name], statement.span)
            self.scope.declare(statement.name, window, statement.span)
            self.model.data[statement.name] = window
        elif statement.name not in self.outline.unread:
            super()._data(statement)
            return
        if isinstance(statement, syntax.TableData) and statement.names:
            try:
                self._bindings.column(statement.name)
            except FFGError as error:
                hint = "a stream takes its list of names from the model's own data file"
                raise FFGError(error.message, error.span or statement.span, hint) from None
            self._count(statement.names, self._bindings.name_count(statement.names.name))
