"""From a model's IR to the description of its filter, and from its data to a table of cells."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping

import numpy as np

from ffgc import limits
from ffgc.arrays import Array
from ffgc.data.bindings import Bindings
from ffgc.data.declaration import Declaration
from ffgc.errors import FFGError, Span
from ffgc.frontend.rows.model import RowModel
from ffgc.ir.expressions import FIRST_ROWS, ROW, Expr, rows_until_steady
from ffgc.ir.factors import Known, indexed
from ffgc.ir.model import IR, plain
from ffgc.ir.polynomial import Symbolic, symbols
from ffgc.ir.rows import Cells, Form, Row
from ffgc.spiking.portable.description import Cell, Column, Filter, filled, quantities_of
from ffgc.spiking.portable.diffuse import with_diffuse_start
from ffgc.spiking.portable.fixedpoint.recursion import refuse_large_state
from ffgc.spiking.portable.loop_peeling import same_rows, unlike_rows, with_opening
from ffgc.spiking.portable.pooling import FEW_CELLS, Pooler
from ffgc.spiking.portable.stretch import Stretch, expand, held_cells

_MOST_OPENING_ROWS = 24
_MOST_NUMBERS = 200  # Cells of a row, or components of its variables.


class Reading:
    """A model as filters: one whose neurons hold the whole start, and one with a diffuse start."""

    def __init__(
        self, first: Stretch, describe: Callable[[Stretch], Filter], pooler: Pooler, cells: Array
    ) -> None:
        self._first, self._describe, self._pooler = first, describe, pooler
        # A row for each row, and a column for each of the filter's.
        self.sample = np.hstack([cells, *(cells[:, pool.cells] @ pool.weights.T for pool in pooler.pools)])
        self._plain = self._filter(first)
        _refuse_large(len(quantities_of(self._plain.events)), self._plain.span, pooler.apart)

    def plain(self) -> Filter | None:
        return None if self._plain.is_diffuse else self._plain

    def diffuse(self) -> Filter | None:
        described = with_diffuse_start(self._first, self._filter, self.sample)
        return described if described.is_diffuse else None

    def _filter(self, first: Stretch) -> Filter:
        return dataclasses.replace(
            self._describe(first), pools=self._pooler.pools, unpooled=self._pooler.apart
        )


def flatten(cells: Cells) -> Array:
    return np.concatenate([np.zeros(0), *map(np.ravel, cells)])


def require_linear(model: IR) -> None:
    model.require_linear("the portable preset", "use --preset tuned, which takes any model of this kind")


def read_rows(rows: RowModel) -> Reading:
    for asked in rows.filtered_columns:
        why = "the portable preset gives the same answers in every row, so it cannot answer only in the gaps"
        raise FFGError(why, asked, "filter the variable that the readings observe, or use --preset tuned")
    span, given = rows.span, rows.sample()
    if not given:
        hint = "give the model a file of typical rows, with from or --data"
        raise FFGError("the portable preset needs a sample of the data, to size its ranges", span, hint)
    declared = zip(rows.declarations, given[0], strict=True)
    columns = [column for data, cell in declared for column in _columns(data, cell)]
    sample = np.array([flatten(cells) for cells in given])
    complete = sample[~np.isnan(sample).any(axis=1)]
    base = (complete if len(complete) else filled(sample))[: 2 * _MOST_OPENING_ROWS]
    padded = np.pad(base, ((0, 2 * _MOST_OPENING_ROWS), (0, 0)), "edge")
    table = [_shaped(numbers, given[0]) for numbers in padded]
    forms = _until_steady(rows, table, len(columns))
    first = next((row for row, form in enumerate(forms) if form.observations or form.labels), len(forms) - 2)
    starts = [0, *itertools.accumulate(np.size(cell) for cell in given[0])]

    def read(row: int, node: Expr) -> Symbolic:
        column, places = node.settings
        cells = [cell(row, place, k) for place in places for k in range(starts[column], starts[column + 1])]
        return symbols(cells, node.value.shape)

    def cell(row: int, place: int, column: int) -> Cell:
        if place < 0:
            return Cell(column, max(first - row, 0) - 1 - place)
        return Cell(column, first - place if row <= first else -1 - place)

    table, symbolic = table[: len(forms)], {*rows.columns, FIRST_ROWS}
    known = [expand(row.form, symbolic, functools.partial(read, row.number)) for row in rows.replay(table)]
    held = sorted({cell for row in known for factor in row for cell in held_cells(factor)})
    # The rows up to the first that observes or reports are one stretch, and each later row is another.
    pooler = Pooler(columns, sample)
    stretches = [Stretch(forms[: first + 1], span, pooler, starts=True)]
    stateless = not (first or held or any(form.kept for form in forms))
    stretches += [Stretch([form], span, pooler, held, stateless) for form in forms[first + 1 :]]
    for number, form, _ in rows.replay(table):
        stretches[max(number - first, 0)].add_row(form, known[number])
    for stretch, kept in itertools.product(stretches, held):
        stretch.hold(kept, first, columns[kept.column])
    opening, *between, steady = stretches
    while between and same_rows(between[-1], steady):
        between.pop()

    if stateless and not between and same_rows(opening, steady):
        return Reading(opening, functools.partial(_restarting, columns, span), pooler, sample)
    if stateless and any(stretch.flat.size for stretch in stretches[1:]):
        raise unlike_rows(0, span)
    opening.keep_priors(steady)

    def describe(start: Stretch) -> Filter:
        return dataclasses.replace(with_opening(steady, [start, *between], first, columns, span), held=held)

    return Reading(opening, describe, pooler, sample)


def read_single_row(model: IR, bindings: Bindings, elaborate: Callable[[Mapping[str, Known]], IR]) -> Reading:
    """A model with no loop over rows, whose data are one row. `elaborate` gives its IR for other data.

    Arrays from files are constants, unless they are observed.
    """
    span, declarations = model.variables.spans[0], bindings.declarations
    observed = {name for block in model.blocks if block.observed for name in block.observed.depends}
    unobserved = (name for name, own in declarations.items() if not own.inline and name not in observed)
    matrices = set(filter(bindings.reads_array, unobserved))
    data = {name: value for name, value in model.data.items() if name not in matrices}
    columns = [c for name, value in data.items() for c in _columns(declarations[name], value, False)]
    _refuse_large(_numbers(model, len(columns)), span)
    complete = elaborate({name: np.nan_to_num(value, nan=1.0) for name, value in data.items()})
    written = {declaration.span for declaration in declarations.values()}  # Each is an input of its own.
    complete = dataclasses.replace(complete, guards=[g for g in complete.guards if g.span not in written])
    starts = dict(zip(data, itertools.accumulate(map(np.size, data.values()), initial=0), strict=False))

    def read(node: Expr) -> Symbolic:
        return symbols((Cell(starts[node.name] + k) for k in range(node.value.size)), node.value.shape)

    form = Form(complete, 0, frozenset(data), {}, 0, [], ())
    pooler = Pooler(columns, sample := flatten(tuple(data.values()))[None])
    stretch = Stretch([form], span, pooler, starts=True)
    stretch.add_row(form, expand(form, form.changing, read))
    return Reading(stretch, functools.partial(_restarting, columns, span), pooler, sample)


def _restarting(columns: list[Column], span: Span, row: Stretch) -> Filter:
    needs, start = list(dict.fromkeys(row.needs)), (row.wide, row.wide_means, row.flat)
    return Filter(columns, row.events, [], row.noise, needs, span, row.priors, *start, restarts=True)


def _until_steady(rows: RowModel, table: list[Cells], cells: int) -> list[Form]:
    """The form of each row, up to one that all later rows share."""
    forms, steady, back = list[Form](), float(rows.usual_row), rows.lookback.back
    for row in rows.replay(table):
        require_linear(row.form.model)
        forms.append(form := row.form)
        kept = form.model.variables.sizes[form.kept].sum()
        refuse_large_state(int(kept), form.model.variables.spans[form.kept[-1]] if form.kept else rows.span)
        _refuse_large(_numbers(form.model, cells), rows.span)
        # The guards of a form that is used again may still hold the values of the row that made it.
        wait, span = _longest_wait(row) if row.number == form.row >= rows.usual_row else (0, None)
        steady = max(steady, row.number + wait) if wait else steady
        if rows.lookback.step > 1 or steady + back > _MOST_OPENING_ROWS:
            raise FFGError(
                "the portable preset has one circuit for all rows, but here the rows differ with their "
                f"number, or are alike only after more than {_MOST_OPENING_ROWS}",
                span or rows.span,
                "put what changes in a column, as an offset or a variance; or use --preset tuned",
            )
        if row.number > steady + back:
            break
    return forms


def _longest_wait(row: Row) -> tuple[float, Span | None]:
    """For how many more rows the row's number changes anything, and where it does."""
    form = row.form
    waits = [(form.wait_of(guard), guard.span) for guard in form.open_guards().values()]
    for block in form.model.blocks:
        waits += [(rows_until_steady(part, {ROW}), block.span) for part in block.expressions()]
    return max(waits, key=lambda wait: wait[0], default=(0, None))


def _columns(data: Declaration, value: Known, in_rows: bool = True) -> list[Column]:
    headers = [indexed(data.name, index) for index in np.ndindex(np.shape(value))]
    is_table = in_rows and not data.inline
    if is_table and len(named := data.columns or [data.column or data.name]) == len(headers):
        headers = list(named)
    return [Column(header, data.span, data.markers if is_table else ()) for header in headers]


def _shaped(numbers: Array, like: Cells) -> Cells:
    parts = np.split(numbers, np.cumsum([np.size(cell) for cell in like], dtype=int))
    return tuple(plain(part.reshape(np.shape(cell))) for part, cell in zip(parts, like, strict=False))


def _numbers(model: IR, cells: int) -> int:
    """A row's cells or the components of its variables, less those that pooling may spare."""
    long = [block for block in model.blocks if block.observed and block.size > FEW_CELLS]
    spared = min(sum(len(block) * (block.size - 1) for block in long), limits.VECTOR_SIZE)
    return max(int(model.variables.sizes.sum()), cells) - spared


def _refuse_large(count: int, span: Span, unpooled: str = "") -> None:
    if count > _MOST_NUMBERS:
        why = f"one row has {count:,} numbers, and the portable preset's limit is {_MOST_NUMBERS}"
        hint = "write the model as a filter, with one loop over rows; or use --preset tuned"
        raise FFGError(
            f"{why}; {unpooled}" if unpooled else why, span, "use --preset tuned" if unpooled else hint
        )
