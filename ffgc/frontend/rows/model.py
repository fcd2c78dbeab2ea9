"""A model as a stream sees it: each row's cells give that row's IR, in constant time and memory.

Most rows are not elaborated. They take the form of an earlier row that had the same gaps and whose guards
they pass, and only its expressions are worked out again.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ffgc.arrays import Array
from ffgc.data.bindings import Bindings
from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.rows.elaborate import RowElaborator
from ffgc.frontend.rows.lookback import Lookback
from ffgc.frontend.rows.outline import Outline
from ffgc.ir.expressions import Expr, Tape
from ffgc.ir.factors import Known
from ffgc.ir.model import Guard, plain
from ffgc.ir.rows import Cells, Cursor, Form, Row

_MOST_TYPICAL, _STEADY_TYPICAL = 400, 3  # Rows.
_FEW_FORMS = 32  # So many are remembered however large they are,
_MOST_SIZE = 2_000_000  # and more if they hold no more numbers than this.
_LEAST_SIZE = 4_000  # What a form counts as, for its objects.


@dataclass
class _Fork:
    """A guard, and what follows from each value that it has had: a form, or a further guard."""

    place: int  # Among the guards of each form that lies beyond.
    guard: Guard
    tape: Tape
    branches: "dict[Hashable, _Fork | Form]" = field(default_factory=dict)


class RowModel:
    """A model that streams. Making one raises an FFGError for any other."""

    def __init__(self, outline: Outline, bindings: Bindings, overrides: Mapping[str, object]) -> None:
        self._outline, self.span = outline, outline.loop.span
        self._bindings, self._overrides = bindings, overrides
        self._opening = RowElaborator(self._outline, bindings, overrides)
        self._opening.run_opening()
        self.lookback = lookback = Lookback(self._outline, self._opening.scope, self._opening.overrides)
        self.columns = lookback.columns
        self.declarations = [bindings.streamed(name)[0] for name in self.columns]
        self.unread = [data for name, data in bindings.declarations.items() if name in outline.unread]
        self.observed = [name in lookback.observed for name in self.columns]
        self.first_row = max(lookback.head - 1, 0)  # The prologue waits for the rows that it names.
        # From this row on, the first rows are never among the latest, and the loop has begun.
        self.usual_row = max(
            self.first_row + 1, lookback.head + lookback.back, lookback.start - lookback.ahead
        )
        self._elaborator: RowElaborator | None = None
        self._head: tuple[Cells, ...] = ()
        self._forms: dict[Hashable, _Fork | Form] = {}
        self._sizes: list[int] = []

    @property
    def constants(self) -> dict[str, Known]:
        """The consts, params and data that are known before any row."""
        return {name: plain(known.value[0]) for name, known in self._opening.scope.values.items()}

    @property
    def filtered_columns(self) -> list[Span]:
        """Where a filter statement asks for the missing values of a column."""
        filters = [s for s in syntax.statements(self._outline.program) if isinstance(s, syntax.Filter)]
        return [target.span for s in filters for target, _ in s.targets if target.name in self.columns]

    def sample(self) -> list[Cells]:
        """The rows of the data that are bound to the model, as a batch run reads them."""
        columns = [
            np.atleast_1d(
                self._opening.read_data(column)
                if isinstance(column, syntax.InlineData)
                else self._bindings.column(column.name)[0]
            )
            for column in self._outline.columns
        ]
        return list(zip(*(list(c) if c.ndim > 1 else c.tolist() for c in columns), strict=False))

    def typical(self, cells: Cells) -> list[Cells]:
        """Made-up rows like `cells`, until the forms stop changing, and then one with gaps.

        They show what a stream will need before its rows arrive: the columns to print, or the circuits.
        """
        best: list[Cells] = []
        for filling, rise in ((1.0, 0.0), (1.0, 1.0), (0.0, 0.0)):  # A time step may need its column to rise.
            found, cursor, steady = list[Cells](), Cursor(), self.usual_row - 1 + self.lookback.step
            with contextlib.suppress(FFGError), np.errstate(all="ignore"):
                while cursor.row <= (last := min(steady, _MOST_TYPICAL) + _STEADY_TYPICAL):
                    shifts = [
                        np.where(cursor.row < last, 0, np.nan) if seen else rise * cursor.row
                        for seen in self.observed
                    ]
                    made = tuple(
                        plain(np.nan_to_num(c, nan=filling) + shift)
                        for c, shift in zip(cells, shifts, strict=True)
                    )
                    (number, form, _), cursor = self.advance(cursor, made)
                    waits = [form.wait_of(guard) for guard in form.open_guards().values()]
                    steady = max(
                        [steady, *(number + int(wait) for wait in waits if 0 < wait < _MOST_TYPICAL)]
                    )
                    found.append(made)
                return found
            best = max(best, found, key=len)
        return best

    def replay(self, table: Iterable[Cells]) -> Iterator[Row]:
        """The rows of a stream that starts with these cells."""
        cursor = Cursor()
        for cells in table:
            with np.errstate(all="ignore"):
                row, cursor = self.advance(cursor, cells)
            yield row

    def advance(self, cursor: Cursor, cells: Cells) -> tuple[Row, Cursor]:
        """The next row, and the cursor after it. No cursor changes, so a failed row can be tried again.

        Call it with NumPy's warnings off.
        """
        number, head, lookback = cursor.row, cursor.head, self.lookback
        window = (*cursor.recent, cells)
        if head is not self._head:
            self._head, self._elaborator, self._forms, self._sizes = head, None, {}, []

        def read(node: Expr) -> Array:
            if len(node.settings) == 1:
                return np.array([float(number + node.settings[0])])
            column, places = node.settings
            return np.array([(window if place < 0 else head)[place][column] for place in places])

        if number >= self.usual_row and lookback.only_shifts:
            key = (cursor.carried, number % lookback.step, *[_gaps(cell) for row in window for cell in row])
            form = self._recall(key, number, read) or self._remember(key, self._elaborate(cursor, cells))
        else:
            form = self._elaborate(cursor, cells)
        after = (*head, cells) if number < lookback.head else head
        return Row(number, form, cells), Cursor(
            number + 1, after, window[len(window) > lookback.back :], form.handed_on
        )

    def _elaborate(self, cursor: Cursor, cells: Cells) -> Form:
        if cursor.row < self.first_row:
            return Form.empty()
        elaborator, first = self._elaborator, cursor.row == self.first_row
        if elaborator is None or first:
            elaborator = RowElaborator(self._outline, self._bindings, self._overrides)
            elaborator.run_prologue(cursor, cells)
            self._elaborator = elaborator
        return elaborator.run_row(cursor, cells, self.lookback, first)

    def _recall(self, key: Hashable, row: int, read: Callable[[Expr], Array]) -> Form | None:
        found = self._forms.get(key)
        try:
            while type(found) is _Fork:
                found.tape.run(read)
                found = found.branches.get(_outcome(found.guard, row))
            if isinstance(found, Form) and row >= found.row:
                found.refresh(read)
                return found
        except FFGError:  # Elaborating the row will meet the same fault, and can say more about it.
            pass
        return None

    def _remember(self, key: Hashable, form: Form) -> Form:
        if len(self._sizes) >= _FEW_FORMS and sum(self._sizes) > _MOST_SIZE:
            self._forms, self._sizes = {}, []
        branches = self._forms
        for place, guard in form.open_guards().items():
            fork = branches.get(key)
            if not isinstance(fork, _Fork) or fork.place != place:
                fork = branches[key] = _Fork(place, guard, Tape([guard.expression], form.changing))
            branches, key = fork.branches, _outcome(guard, form.row)
        branches[key] = form
        self._sizes.append(
            _LEAST_SIZE * (1 + len(form.model.blocks) // 4) + int(form.model.variables.sizes.sum()) ** 2
        )
        return form


def _outcome(guard: Guard, row: int) -> bytes:
    return (guard.expression.value - guard.slope * row).tobytes()


def _gaps(cell: Known) -> Hashable:
    return cell != cell if isinstance(cell, float) else (cell.shape, np.isnan(cell).tobytes())
