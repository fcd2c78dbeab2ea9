"""Choosing and ordering rows together for the data statements that share a table and a length."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ffgc.data.axis import Axis, guess_axis, put_in_order
from ffgc.data.cells import is_number
from ffgc.data.dates import ORDERS, is_date
from ffgc.data.declaration import Declaration
from ffgc.data.grid import quote
from ffgc.data.header import fold
from ffgc.data.keys import Key, key_columns
from ffgc.data.selection import Conditions, along_row, rows_where
from ffgc.data.sources import Sources
from ffgc.data.table import Table
from ffgc.errors import FFGError

TIME = -1
"""In place of a column: the time that `by` gives each row, which may be spread over several."""
_ONE_LENGTH = "give one of them another length name"


@dataclass(eq=False)
class Rows:
    """The rows of a table that a statement reads."""

    table: Table
    rows: Sequence[int]
    order: str | None
    """Of day, month and year."""
    stated: Axis | None = None
    """The axis that `by` or `row` asked for."""
    slots: NDArray[np.int64] | None = None
    """The index in the model of each row, if they are put in order."""
    key: Key | None = None

    @cached_property
    def axis(self) -> Axis | None:
        return self.stated or guess_axis(self.table, self.rows, self.order)

    def is_key(self, name: str, by: str | None) -> bool:
        """Whether the column `name` is the one that orders the rows."""
        if self.key is None or by is None:
            return False
        return self.key.columns == [self.table.find(name)] if self.table.has(name) else fold(name) == fold(by)

    def arrange(self, values: NDArray[np.float64], gap: float = np.nan) -> NDArray[np.float64]:
        """The values of these rows, each at its index in the model."""
        if self.slots is None or self.stated is None:
            return values
        arranged = np.full((len(self.stated.labels), *values.shape[1:]), gap)
        arranged[self.slots] = values
        return arranged


@contextlib.contextmanager
def blamed_on(statement: Declaration) -> Iterator[None]:
    try:
        yield
    except FFGError as error:
        raise FFGError(error.message, error.span or statement.span, error.hint) from None


def arrange(
    group: Sequence[Declaration], sources: Sources, warnings: list[str]
) -> dict[Declaration, tuple[Rows, list[int]]]:
    """The rows and columns of each statement. A clause on one of them holds for all."""
    by, order = _shared(group, "by"), _shared(group, "dates")
    distinct: dict[tuple[Table, str | None, Conditions], Rows] = {}
    found = {}
    for statement in group:
        with blamed_on(statement):
            if statement.dates is not None and fold(statement.dates) not in ORDERS:
                hint = "write " + " or ".join(f'dates "{order}"' for order in ORDERS)
                raise FFGError(f"{quote(statement.dates)} is not an order of day and month", hint=hint)
            table, names = sources.table(statement)
            conditions, bare = _conditions(statement, group), sources.is_bare(table)
            if bare and not any(table.has(column) for column, _ in conditions):
                conditions = ()
            choice = (table, None if bare else statement.row, conditions)
            if choice not in distinct:
                distinct[choice] = _choose(*choice, by, order and fold(order), bare)
            rows = distinct[choice]
            if choice[1] is not None:
                found[statement] = rows, [1]
            else:
                found[statement] = (
                    rows,
                    [
                        TIME if rows.is_key(name, by) and not statement.names else table.find(name)
                        for name in names
                    ],
                )
    if keyed := [(rows, rows.key) for rows in distinct.values() if rows.key]:
        with blamed_on(next((s for s in group if s.by), group[0])):
            axis, keys, places = put_in_order([key for _, key in keyed], keyed[0][0].order, warnings)
        for (rows, _), key, slots in zip(keyed, keys, places, strict=True):
            rows.rows, rows.stated, rows.slots = key.rows, axis, slots
    return found


def _choose(
    table: Table, row: str | None, conditions: Conditions, by: str | None, order: str | None, bare: bool
) -> Rows:
    if not bare:
        table.check_rows()
    chosen = Rows(table, rows_where(table, conditions), order)
    if row is not None:
        table = along_row(table, chosen.rows, row)
        chosen = Rows(table, range(len(table)), order)
        heads, table.header[0] = table.texts(0, chosen.rows), by or ""
        if all(is_number(head) or is_date(head) for head in heads):
            chosen.key = Key(table, [0], chosen.rows)
        else:
            chosen.stated = Axis(by or "", heads)
    elif by is not None and len(table):
        columns = key_columns(table, by) or (None if bare else [table.find(by)])
        chosen.key = Key(table, columns, chosen.rows) if columns else None
    return chosen


def _shared(group: Sequence[Declaration], clause: str) -> str | None:
    written = [(s, value) for s in group if (value := getattr(s, clause)) is not None]
    for statement, value in written:
        if fold(value) != fold(written[0][1]):
            first = written[0][0]
            message = (
                f"'{statement.name}' has `{clause} {quote(value)}`, but shares its rows with '{first.name}' "
                f"(line {first.span.line}), which has `{clause} {quote(written[0][1])}`"
            )
            raise FFGError(message, statement.span, f"use the same for both, or {_ONE_LENGTH}")
    return written[0][1] if written else None


def _conditions(statement: Declaration, group: Sequence[Declaration]) -> Conditions:
    """Its own `where`, and that of the others on any column of which it says nothing."""
    own = {fold(column) for column, _ in statement.where}
    borrowed: dict[str, tuple[str, str | float]] = {}
    for column, value in (pair for other in group for pair in other.where if fold(pair[0]) not in own):
        if borrowed.setdefault(fold(column), (column, value))[1] != value:
            message = f"'{statement.name}' shares its length with data that differ in {quote(column)}"
            raise FFGError(message, hint="give it a `where` of its own")
    return (*statement.where, *borrowed.values())
