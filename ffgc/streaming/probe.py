"""Made-up rows, which show what later rows will look like before they arrive."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ffgc.errors import FFGError
from ffgc.frontend.rows.row import Cells, Cursor, Row
from ffgc.frontend.rows.unroller import RowUnroller
from ffgc.ir.factors import Known

_MOST_ROWS = 400


def typical_rows(rows: RowUnroller, cells: Cells, extra: int = 3) -> list[Row]:
    """The start of a stream whose rows are all like `cells`, with nothing missing but in its last row."""
    lookback = rows.lookback
    settled = max(rows.first_row, lookback.start - lookback.ahead) + lookback.back + lookback.step
    count = min(max(settled, rows.settled_row if rows.settled_row < _MOST_ROWS else 0), _MOST_ROWS) + extra
    best: list[Row] = []
    for filling, rise in ((1.0, 0.0), (1.0, 1.0), (0.0, 0.0)):  # A time step may need its column to rise.
        found: list[Row] = []
        with contextlib.suppress(FFGError):
            found.extend(_rows(rows, cells, filling, rise, int(count)))
        best = max(best, found, key=len)
        if len(best) >= count:
            break
    return best


def _rows(rows: RowUnroller, cells: Cells, filling: float, rise: float, count: int) -> Iterator[Row]:
    cursor = Cursor()
    for number in range(count + 1):
        made = []
        for cell, observed in zip(cells, rows.observed, strict=True):
            shift = (np.nan if number == count else 0.0) if observed else rise * number
            made.append(_plain(np.nan_to_num(cell, nan=filling) + shift))
        row, cursor = rows.advance(cursor, tuple(made))
        yield row


def _plain(value: Known) -> Known:
    return value if np.ndim(value) else float(value)
