"""From a model to the description of its filter, and from its data to a table of cells."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.data.bindings import Bindings
from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.rows.outline import Data
from ffgc.ir.rows import Cells, Cursor, Label, Row
from ffgc.frontend.rows.model import RowModel
from ffgc.frontend.syntax import Statement
from ffgc.frontend.unroll import Unroller
from ffgc.ir.factors import Factor, Known, Unrolled, indexed
from ffgc.spiking.portable.description import Cell, Column, Filter
from ffgc.spiking.portable.fixedpoint.recursion import refuse_large_state
from ffgc.spiking.portable.fixedpoint.trials import filled
from ffgc.spiking.portable.joint import Joint, count_noises
from ffgc.spiking.portable.loop_peeling import same_rows, unlike_rows, with_opening
from ffgc.spiking.portable.probing import probe, refuse_jumps

_MOST_OPENING_ROWS = 24
_MOST_NUMBERS = 200  # Cells of a row, or components of its variables.


class Reading(NamedTuple):
    filter: Filter
    sample: Array  # A row for each row, and a column for each of the filter's.


def flatten(cells: Cells) -> Array:
    return np.concatenate([np.zeros(0), *map(np.ravel, cells)])


def read_rows(rows: RowModel) -> Reading:
    loop, lookback, given = rows.outline.loop, rows.lookback, rows.sample()
    if not given:
        hint = "give the model a file of typical rows, with from or --data"
        raise FFGError("the portable preset needs a sample of the data, to size its ranges", loop.span, hint)
    columns = [
        c for data, cell in zip(rows.outline.columns, given[0], strict=True) for c in _columns(data, cell)
    ]
    _refuse_changing(rows)
    refuse_jumps(syntax.statements((*rows.outline.prologue, *loop.body)), set(rows.columns))
    sample = np.array([flatten(cells) for cells in given])
    complete = sample[~np.isnan(sample).any(axis=1)]
    last = int(rows.settled_row) + lookback.back + 2
    base = np.pad((complete if len(complete) else filled(sample))[:last], ((0, last), (0, 0)), "edge")

    def advance(start: int, end: int, cells: Mapping[Cell, float]) -> list[Row]:
        table, found = base[: end + 1].copy(), []
        for cell, value in cells.items():
            table[end - cell.lag, cell.column] = value
        shaped = [_shaped(numbers, given[0]) for numbers in table]
        cursor = cursors[start]._replace(recent=tuple(shaped[start - len(cursors[start].recent) : start]))
        for number in range(start, end + 1):
            row, cursor = rows.advance(cursor, shaped[number])
            found.append(row)
        return found

    def joint(start: int, end: int) -> Joint:
        def unroll(cells: dict[Cell, float]) -> list[Factor]:
            return [factor for row in advance(start, end, cells) for factor in row.unrolled().factors]

        lags = range(min(end, end - start + lookback.back) + 1)
        relations = probe(
            unroll, {Cell(c, lag): base[end - lag, c] for lag in lags for c in range(len(columns))}
        )
        state = sum(v.size for v in plain[start].form.model.variables[: plain[start].form.carried])
        made = Joint(state, max(state + count_noises(relations), 1), loop.span)
        for _, form, *_ in plain[start : end + 1]:
            own, relations = relations[: len(form.model.factors)], relations[len(form.model.factors) :]
            made.add_row(form.model, own, form.labels, form.carried, form.kept)
        return made

    cursors, plain = [Cursor()], []
    for numbers in base[:last]:
        row, cursor = rows.advance(cursors[-1], _shaped(numbers, given[0]))
        kept = [row.form.model.variables[number] for number in row.form.kept]
        refuse_large_state(sum(variable.size for variable in kept), kept[-1].span if kept else loop.span)
        _refuse_large(row.form.model, columns, loop.span)
        cursors.append(cursor)
        plain.append(row)
    first = next((row.number for row in plain if row.observed or row.form.labels), last - 2)
    opening, steady = joint(0, first), joint(last - 1, last - 1)
    for number in range(first + 1, last - 1):
        if not same_rows(joint(number, number), steady):
            raise unlike_rows(number, loop.span)
    return Reading(with_opening(steady, opening, first, columns, loop.span), sample)


def read_single_row(
    program: tuple[Statement, ...], bindings: Bindings, overrides: Mapping[str, object], model: Unrolled
) -> Reading:
    """A model with no loop over rows: all its data are one row, and nothing is handed on."""
    statements = [s for s in program if isinstance(s, Data)]
    given, span = tuple(model.data[s.name] for s in statements), model.variables[0].span
    columns = [c for s, value in zip(statements, given, strict=True) for c in _columns(s, value, False)]
    _refuse_large(model, columns, span)
    refuse_jumps(syntax.statements(program), set(model.data))
    sample = flatten(given)[None]

    def unroll(cells: Mapping[Cell, float]) -> Unrolled:
        values = _shaped(np.array(list(cells.values())), given)
        data = {s.name: value for s, value in zip(statements, values, strict=True)}
        return _WithData(bindings, overrides, data).run(program, span)

    base = {Cell(column): value for column, value in enumerate(np.nan_to_num(sample[0], nan=1.0).tolist())}
    relations, complete = probe(lambda cells: unroll(cells).factors, base), unroll(base)
    joint = Joint(0, max(count_noises(relations), 1), span)
    joint.add_row(complete, relations, [Label(query.label, None, "") for query in complete.queries], 0, [])
    needs = list(dict.fromkeys(joint.needs))
    return Reading(Filter(columns, joint.events, [], joint.noise, needs, span, joint.priors), sample)


class _WithData(Unroller):
    def __init__(self, bindings: Bindings, overrides: Mapping[str, object], data: dict[str, Known]) -> None:
        super().__init__(bindings, overrides)
        self._given = data

    def _inline(self, statement: syntax.InlineData) -> Known:
        return self._given[statement.name]

    def _column(self, statement: syntax.TableData) -> Known:
        super()._column(statement)  # It declares the length.
        return self._given[statement.name]


def _columns(data: Data, value: Known, in_rows: bool = True) -> list[Column]:
    table = data if isinstance(data, syntax.TableData) and in_rows else None
    headers = [indexed(data.name, index) for index in np.ndindex(np.shape(value))]
    if table and len(named := table.columns or [table.column or data.name]) == len(headers):
        headers = list(named)
    return [Column(header, data.span, table.markers if table else ()) for header in headers]


def _shaped(numbers: Array, like: Cells) -> Cells:
    parts = np.split(numbers, np.cumsum([np.size(cell) for cell in like], dtype=int))
    return tuple(
        p.reshape(np.shape(c)) if np.ndim(c) else float(p[0]) for p, c in zip(parts, like, strict=False)
    )


def _refuse_changing(rows: RowModel) -> None:
    loop, uses = rows.outline.loop, rows.lookback.uses
    for use in uses:
        if use.reference.name in rows.columns and not use.indices[0].slope:
            why = (
                "the portable preset keeps only the latest rows, so the loop cannot name a row by its number"
            )
            raise FFGError(why, use.reference.span, "make that value a const, or use --preset tuned")
    if rows.lookback.step > 1 or rows.settled_row + rows.lookback.back > _MOST_OPENING_ROWS:
        in_indices = {id(r) for use in uses for r in syntax.references(*use.reference.indices)}
        bare = [
            u.reference for u in uses if u.reference.name == loop.name and id(u.reference) not in in_indices
        ]
        raise FFGError(
            "the portable preset has one circuit for all rows, but here the rows differ with their number, "
            f"or are alike only after more than {_MOST_OPENING_ROWS}",
            bare[-1].span if bare else loop.span,
            "put what changes in a column, as an offset or a variance; or use --preset tuned",
        )


def _refuse_large(model: Unrolled, columns: list[Column], span: Span) -> None:
    if (count := max(sum(variable.size for variable in model.variables), len(columns))) > _MOST_NUMBERS:
        why = f"one row has {count:,} numbers, and the portable preset's limit is {_MOST_NUMBERS}"
        raise FFGError(
            why, span, "write the model as a filter, with one loop over rows; or use --preset tuned"
        )
