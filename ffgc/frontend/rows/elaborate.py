"""Elaborating one row of a stream, with only the variables and the rows that are still needed in scope."""

import contextlib
from collections.abc import Mapping

import numpy as np

from ffgc import limits
from ffgc.data.bindings import Bindings
from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.elaborate import Elaborator, check_body
from ffgc.frontend.lanes import Lanes
from ffgc.frontend.relations import WHOLE
from ffgc.frontend.rows.lookback import Lookback
from ffgc.frontend.rows.outline import Outline
from ffgc.frontend.rows.refusals import cannot_stream
from ffgc.frontend.scope import Family, Gap
from ffgc.ir.expressions import FIRST_ROWS, ROW, Expr, input_of, row_slope
from ffgc.ir.model import IR, STRIDE
from ffgc.ir.rows import Carried, Cells, Cursor, Form


class _Column:
    """Stands in for the array of a column, of which a stream has only the first and the latest rows."""

    def __init__(
        self, elaborator: "RowElaborator", position: int, statement: syntax.InlineData | syntax.TableData
    ) -> None:
        self._elaborator, self._position, self._statement = elaborator, position, statement

    def rows(self, index: Expr, span: Span) -> Expr:
        """The input's settings are the column, and the row of each lane. The latest row is -1."""
        cursor, cells, scope = self._elaborator.cursor, self._elaborator.cells, self._elaborator.scope
        window, head, wanted = (*cursor.recent, cells), (*cursor.head, cells), index.value.astype(int)
        lags = cursor.row - wanted
        latest = (lags >= 0) & (lags < len(window)) & (row_slope(index) != 0)
        for row in wanted[~latest & ((wanted < 0) | (wanted >= len(cursor.head)) & (lags != 0))][:1]:
            why = f"row {cursor.row} needs row {row} of this column"
            raise cannot_stream(why, self._statement.span, "look back a fixed distance, as in y[t-1]")
        scope.decide(index, span, 1 if latest.all() else latest.astype(float))
        places = tuple(np.where(latest, -1 - lags, wanted).tolist())
        value = np.array([(window if place < 0 else head)[place][self._position] for place in places], float)
        name = self._statement.name
        return input_of(name, value, name if latest.any() else FIRST_ROWS, self._position, places)


class RowElaborator(Elaborator):
    """Every param must be among the `overrides`."""

    def __init__(self, outline: Outline, bindings: Bindings, overrides: Mapping[str, object]) -> None:
        super().__init__(outline.program, bindings, overrides)
        self.outline = outline
        self.cursor = Cursor()
        self.cells: Cells = ()
        self._columns = {column.name: position for position, column in enumerate(outline.columns)}
        self._spans = {
            reference.name: reference.span
            for statement in reversed(self._written)
            if isinstance(statement, syntax.Draw | syntax.Define)
            for reference in syntax.references(statement.left)
        }

    def declare_data(self, statement: syntax.InlineData | syntax.TableData) -> None:
        name, scope = statement.name, self.scope
        if name in self._columns:
            scope.check_new(name, statement.span, Lanes())
            scope.columns[name], scope.declared[name] = (
                _Column(self, self._columns[name], statement),
                statement.span,
            )
            scope.data.add(name)
        elif name not in self.outline.unread:
            super().declare_data(statement)
            return
        if isinstance(statement, syntax.TableData) and statement.names:
            try:
                self.bindings.column(name)
            except FFGError as error:
                hint = "a stream takes its list of names from the model's own data file"
                raise FFGError(error.message, error.span or statement.span, hint) from None
            self.declare_count(statement)

    @np.errstate(all="ignore")
    def run_opening(self) -> None:
        """Run the prologue until it needs a row, then whichever of its declarations need none."""
        waiting = False
        for statement in self.outline.prologue:
            written = [e for s in syntax.statements((statement,)) for e in syntax.expressions(s)]
            if any(reference.name in self._columns for reference in syntax.references(*written)):
                waiting = True
            elif not waiting or isinstance(statement, syntax.Param | syntax.TableData):
                self.run_block((statement,), Lanes())
            elif isinstance(statement, syntax.Const | syntax.InlineData):
                with contextlib.suppress(FFGError):  # It may follow from a constant that had to wait.
                    self.run_block((statement,), Lanes())

    @np.errstate(all="ignore")
    def run_prologue(self, cursor: Cursor, cells: Cells) -> None:
        self.cursor, self.cells = cursor, cells
        self.run_block(self.outline.prologue, Lanes())
        check_body(self.outline.loop)
        self.scope.check_new(self.outline.loop.name, self.outline.loop.span, Lanes())

    @np.errstate(all="ignore")
    def run_row(self, cursor: Cursor, cells: Cells, lookback: Lookback, first: bool) -> Form:
        """The `first` row follows straight on from the prologue, and makes up for any earlier passes."""
        self.cursor, self.cells, self.scope.moving = cursor, cells, lookback.moving
        row, loop = cursor.row, self.outline.loop
        if not first:
            self._take_over([carried.shifted(lookback.moving, row) for carried in cursor.carried])
        last = row + lookback.ahead
        for counter in range(lookback.start if first else max(last, lookback.start), last + 1):
            if (counter - lookback.start) % lookback.step == 0:
                value = input_of(loop.name, np.array([float(counter)]), ROW, counter - row)
                self.scope.terms = 0
                self.run_pass(
                    loop, Lanes().bind(loop.name, value, loop.span).changed(steps=np.array([counter]))
                )
        found, pruned = self.finish(carried=len(cursor.carried))
        model = IR(found.variables, found.blocks, found.queries, found.guards, found.checks)
        kept = _needed(model, lookback, row)
        own = np.flatnonzero(pruned.numbers >= 0)[kept].tolist()
        handed_on = [carried.shifted(lookback.moving, -row - 1) for carried in self._describe(own)]
        changing = frozenset([ROW, *self._columns])
        return Form(model, row, changing, lookback.moving, len(cursor.carried), kept, tuple(handed_on))

    def _take_over(self, carried: list[Carried]) -> None:
        """Forget everything but the variables `carried`, whose places here are their true indices."""
        scope = self.scope
        for table in (scope.variables, scope.families, scope.gaps, scope.gap_ids, scope.guards):
            table.clear()
        self.restart()
        for name, index, length, defined, cells in carried:
            span = self._spans.get(name) or self.outline.loop.span
            if cells:
                column = self._columns.get(name)
                shape = scope.values[name].shape if column is None else (0, *np.shape(self.cells[column]))
                scope.add_gap(Gap(name, index, list(cells), shape[len(index) :] == (length,)), span)
                continue
            number = scope.add_variables([(name, index, span)], length, -1)
            scope.families.setdefault(name, Family(len(index), span)).members[index] = number
            self.relations.defined |= {STRIDE * number + (WHOLE if k is None else k): span for k in defined}

    def _describe(self, variables: list[int]) -> list[Carried]:
        scope, defined = self.scope, dict[int, tuple[int | None, ...]]()
        for number, component in (divmod(key, STRIDE) for key in self.relations.defined):
            defined[number] = (*defined.get(number, ()), None if component == WHOLE else component)
        cells = {number: tuple(gap.cells) for number, gap in scope.gaps.items()}
        return [
            Carried(*scope.variables[k][:2], scope.lengths.item(k), defined.get(k, ()), cells.get(k, ()))
            for k in variables
        ]


def _needed(model: IR, lookback: Lookback, row: int) -> list[int]:
    """The variables that a later row could use."""
    following, variables = max(row + 1 + lookback.ahead, lookback.start), model.variables
    places = enumerate(zip(variables.names, variables.indices, strict=True))
    kept = [k for k, (name, index) in places if lookback.is_needed(name, index, following)]
    if (width := int(variables.sizes[kept].sum())) > limits.VECTOR_SIZE:
        why = f"row {row} would hand {width:,} unknowns on, and the limit is {limits.VECTOR_SIZE:,}"
        raise cannot_stream(
            why, variables.spans[kept[-1]], "look back less far, or keep fewer fixed unknowns"
        )
    return kept
