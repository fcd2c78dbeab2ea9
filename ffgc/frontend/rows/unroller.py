"""Turning each row's cells into that row's factors and queries, in constant time and memory."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from ffgc import limits
from ffgc.data.bindings import Bindings
from ffgc.frontend.overrides import Overrides
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.rows.lookback import Lookback
from ffgc.frontend.rows.outline import outline
from ffgc.frontend.rows.passes import Passes
from ffgc.frontend.rows.refusals import cannot_stream
from ffgc.frontend.rows.repeats import is_left, only_observed, settles_at
from ffgc.frontend.rows.row import Carried, Cells, Cursor, Form, Label, Row
from ffgc.frontend.syntax import InlineData, Statement
from ffgc.frontend.unroll import Unroller
from ffgc.ir.factors import Index, Unrolled, indexed

_REMEMBERED_FORMS = 32


class _Repeat(NamedTuple):
    form: Form
    carried: tuple[Carried, ...]
    # For each observed component: its value, or the row (-1 is the present), column and index that hold it.
    sources: list[float | tuple[int, int, Index]]


class RowUnroller:
    """A model that streams. Making one raises an FFGError for any other."""

    def __init__(
        self,
        program: tuple[Statement, ...],
        source: Source,
        bindings: Bindings,
        overrides: Mapping[str, object],
    ) -> None:
        self.outline = outline(program, source)
        self._bindings, self._overrides = bindings, overrides
        self.opening = self._new_passes()  # Its scope has the constants that need no row.
        self.opening.run_opening()
        self.lookback = Lookback(self.outline, self.opening.scope, Overrides(overrides))
        self.columns = self.lookback.columns
        self.first_row = max(self.lookback.head - 1, 0)  # The prologue waits for the rows that it names.
        observed = only_observed(self.lookback)
        self._only_observed = [name in observed for name in self.columns]
        lefts = [use.reference.name for use in self.lookback.uses if is_left(use)]
        self.observed = [name in lefts for name in self.columns]  # Whether it ever stands on the left.
        steady = max(self.first_row + 1, self.lookback.head + self.lookback.back)
        self.settled_row = max(steady, settles_at(self.lookback) - self.lookback.ahead)
        self._passes: Passes | None = None
        self._head: tuple[Cells, ...] = ()
        self._repeats: dict[Hashable, _Repeat] = {}

    def advance(self, cursor: Cursor, cells: Cells) -> tuple[Row, Cursor]:
        """The next row, and the cursor after it. No cursor changes, so a failed row can be tried again."""
        number, head, lookback = cursor.row, cursor.head, self.lookback
        rows = (*cursor.recent, cells)
        if head is not self._head:
            self._head, self._passes = head, None
            self._repeats.clear()
        key = self._key(cursor, rows) if number >= self.settled_row else None
        repeat = self._repeats.get(key)
        if repeat is None:
            repeat = self._unroll(cursor, cells, key is not None)
            if key is not None:
                if len(self._repeats) >= _REMEMBERED_FORMS:
                    del self._repeats[next(iter(self._repeats))]
                self._repeats[key] = repeat
        observed = [s if isinstance(s, float) else _cell(rows, *s) for s in repeat.sources]
        head = (*head, cells) if number < lookback.head else head
        after = Cursor(number + 1, head, rows[len(rows) > lookback.back :], repeat.carried)
        return Row(number, repeat.form, observed, cells), after

    def sample(self) -> list[Cells]:
        """The rows of the data that are bound to the model, as a batch run reads them."""
        batch = Unroller(self._bindings, self._overrides)
        batch.scope.repeating = False
        batch.scope.values.update(self.opening.scope.values)
        read = [
            batch._inline(column) if isinstance(column, InlineData) else self._bindings.column(column.name)[0]
            for column in self.outline.columns
        ]
        columns = [np.atleast_1d(values) for values in read]
        return list(zip(*(list(c) if c.ndim > 1 else c.tolist() for c in columns), strict=False))

    def _key(self, cursor: Cursor, rows: tuple[Cells, ...]) -> Hashable:
        key: list[Hashable] = [cursor.carried, cursor.row % self.lookback.step]
        for cells in rows:
            for cell, only in zip(cells, self._only_observed, strict=True):
                if isinstance(cell, float):
                    key.append(None if cell != cell else only or cell.hex())
                else:
                    key.append((cell.shape, (np.isnan(cell) if only else cell).tobytes()))
        return tuple(key)

    def _new_passes(self) -> Passes:
        return Passes(self.outline, self._bindings, self._overrides)

    def _unroll(self, cursor: Cursor, cells: Cells, repeats: bool) -> _Repeat:
        number, lookback = cursor.row, self.lookback
        if number < self.first_row:
            return _Repeat(Form(Unrolled(), 0, [], [], []), (), [])
        passes, first = self._passes, number == self.first_row
        if passes is None or first:
            passes = self._new_passes()
            passes.cursor, passes.cells = cursor, cells
            passes.run_prologue()
            self._passes = passes
        passes.cursor, passes.cells = cursor, cells
        if not first:
            passes.restart([self._shifted(carried, number) for carried in cursor.carried])
        counter = number + lookback.ahead
        for value in range(lookback.start if first else max(counter, lookback.start), counter + 1):
            if (value - lookback.start) % lookback.step == 0:
                passes.run_pass(value)
        model = passes.unrolled()
        kept = self._kept(model, number)
        carried_on = tuple([self._shifted(carried, -number - 1) for carried in passes.carried(kept)])
        labels = [self._label(query.label, number) for query in model.queries]
        form = Form(model, len(cursor.carried), kept, labels, self._observations(model, number))
        return _Repeat(form, carried_on, self._sources(model, number, repeats))

    def _kept(self, model: Unrolled, row: int) -> list[int]:
        lookback = self.lookback
        following = max(row + 1 + lookback.ahead, lookback.start)
        kept = {k: v for k, v in enumerate(model.variables) if lookback.is_needed(v.name, v.index, following)}
        if (width := sum(variable.size for variable in kept.values())) > limits.VECTOR_SIZE:
            why = f"row {row} would hand {width:,} unknowns on, and the limit is {limits.VECTOR_SIZE:,}"
            raise cannot_stream(why, kept[max(kept)].span, "look back less far, or keep fewer fixed unknowns")
        return list(kept)

    def _shifted(self, carried: Carried, shift: int) -> Carried:
        name, place, length, defined, cells = carried
        position = self.lookback.moving.get(name, len(place))
        if position >= len(place):
            return carried
        place, *others = [(*i[:position], i[position] + shift, *i[position + 1 :]) for i in (place, *cells)]
        return Carried(name, place, length, defined, tuple(others))

    def _label(self, label: str, row: int) -> Label:
        parts = label.split("[")
        place = self.lookback.moving.get(parts[0], len(parts)) + 1
        if place >= len(parts):
            return Label(label, None, "")
        return Label(
            "[".join(parts[:place]) + "[", int(parts[place][:-1]) - row, "[".join(["]", *parts[place + 1 :]])
        )

    def _observations(self, model: Unrolled, row: int) -> list[Label]:
        found = []
        for factor in model.factors:
            if factor.observed is not None:
                name = indexed(*factor.observed_as) if factor.observed_as else f"line {factor.span.line}"
                parts = [f"[{k}]" for k in factor.kept or range(factor.size)]
                found += [self._label(name + p, row) for p in (parts if factor.kept or parts[1:] else [""])]
        return found

    def _sources(self, model: Unrolled, row: int, repeats: bool) -> list[float | tuple[int, int, Index]]:
        sources: list[float | tuple[int, int, Index]] = []
        for factor in model.factors:
            if factor.observed is None:
                continue
            name, index = factor.observed_as or ("", ())
            if not (repeats and name in self.columns and self._only_observed[self.columns.index(name)]):
                sources += np.ravel(factor.observed).tolist()
                continue
            components = [(k,) for k in factor.kept or range(factor.size)]
            sources += [(index[0] - row - 1, self.columns.index(name), (*index[1:], *k)) for k in components]
        return sources


def _cell(rows: tuple[Cells, ...], row: int, column: int, index: Index) -> float:
    cell = rows[row][column]
    return cell if isinstance(cell, float) else cell.item(index[: cell.ndim])
