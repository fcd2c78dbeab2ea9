"""Telling a row that is late from one that has some other invalid value."""

import contextlib

from ffgc.errors import FFGError
from ffgc.frontend.rows.model import RowModel
from ffgc.ir.rows import Cells, Cursor

REMEDY = (
    "sort the rows by time; or give each row the time of its arrival, with a column that says how many rows "
    "earlier its reading was taken, and bound that delay: "
    "y[t] ~ N(x[max(t - min(max(delay[t], 0), 3), 0)], 2)"
)


def late_row(rows: RowModel, cursor: Cursor, cells: Cells, error: FFGError) -> FFGError | None:
    """The error to give instead, if the row failed only because a time went backwards.

    That is so if a column has fallen, and the row is valid once the column's earlier cells are lower still.
    """
    for k, (name, now) in enumerate(zip(rows.columns, cells, strict=True)):
        then = cursor.recent[-1][k] if cursor.recent else None
        if rows.observed[k] or not (isinstance(now, float) and isinstance(then, float) and now < then):
            continue
        earlier = tuple((*row[:k], row[k] - 2 * (then - now), *row[k + 1 :]) for row in cursor.recent)
        with contextlib.suppress(FFGError):
            rows.advance(cursor._replace(recent=earlier), cells)
            message = f"the row is late: its {name} is {then - now:.15g} less than that of the row before"
            return FFGError(f"{message}, so {error.message}", error.span, REMEDY)
    return None
