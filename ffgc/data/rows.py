"""Deciding which rows are observations: empty rows, short rows, and notes below the table."""

import re
from datetime import date
from itertools import pairwise, takewhile
from statistics import median

from ffgc.data.cells import bare, is_text, number
from ffgc.data.grid import Grid, filled, quote

_WORD = re.compile(r"[^\W\d_]{3}")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
# Months and years differ in length by less than this part of a step.
_STEP_TOLERANCE = 0.15


def is_note(cell: str) -> bool:
    return _WORD.search(cell) is not None and is_text(cell)


def settle_rows(grid: Grid) -> None:
    """Leave one row for each observation, each at least as long as the header."""
    width = len(grid.header)
    used = [i for i in range(width) if grid.header[i] or any(filled(row[i : i + 1]) for row in grid.rows)]
    if len(used) > 1:
        _drop_notes(grid, used[0])
        _settle_many_columns(grid, used)
    else:
        _settle_one_column(grid)
    if min(map(len, grid.rows), default=width) < width:
        short = [i for i, row in enumerate(grid.rows) if len(row) <= used[-1] and filled(row)]
        grid.warn(short, "the row has fewer cells than the header; its last columns are read as missing")
        grid.rows = [row + [""] * (width - len(row)) for row in grid.rows]
    if grid.rows and len(used) > 1 and _SUMMARY.fullmatch(label := bare(grid.rows[-1][used[0]])):
        grid.warn([len(grid.rows) - 1], f"the {quote(label)} row is read as data; delete it if it is not")


def _settle_one_column(grid: Grid) -> None:
    """An empty row is a missing value unless it comes after the last value."""
    end = len(grid.rows)
    # pandas writes a missing value in a lone column as "", which is one cell; a blank line has none.
    while end and not filled(grid.rows[end - 1]) and not (grid.source and len(grid.rows[end - 1]) == 1):
        end -= 1
    grid.rows, grid.lines = grid.rows[:end], grid.lines[:end]
    if end and not grid.rows[0]:
        grid.warn([0], "the empty row below the header is read as a missing value; delete it or write NA")
    elif end > 3 and not any(grid.rows[1::2]):
        grid.warn([1], "every second row is empty and is read as a missing value; delete them or write NA")


def _drop_notes(grid: Grid, first: int) -> None:
    """Leave out the last rows if each holds only words, where the rows above hold something else."""
    end = len(grid.rows)
    notes = []
    while end and filled(row := grid.rows[end - 1]) == sum(map(is_note, row)):
        if filled(row[first + 1 :]) and len(row) >= len(grid.header):
            break
        end -= 1
        if filled(row):
            notes.append(end)
    labels = [cell for row in grid.rows[:end] for cell in row[first : first + 1]] if notes else []
    if any(map(is_note, labels)):
        # Here "Paris," is a row with a missing value, so a note must lack the delimiters too.
        notes = list(takewhile(lambda i: len(grid.rows[i]) < len(grid.header), notes))
    if notes and end:
        grid.warn(notes[::-1], "the text below the table is left out")
        grid.keep(range(notes[-1]))


def _settle_many_columns(grid: Grid, used: list[int]) -> None:
    """A blank line is no row. A row of empty cells is a gap or a spacer, as the other rows suggest."""
    if not all(grid.rows):
        grid.keep([i for i, row in enumerate(grid.rows) if row])
    empty = [i for i, row in enumerate(grid.rows) if not row[0].strip() and not "".join(row).strip()]
    if not empty:
        return
    full = sorted(set(range(len(grid.rows))) - set(empty))
    if not full:
        grid.keep([])
        return
    columns = [[bare("".join(grid.rows[i][c : c + 1])) for i in full] for c in used]
    steps = next(filter(None, (_steps(cells, full) for cells in columns)), None)
    trailing = [i for i in empty if i > full[-1]]
    if steps:
        gaps = [
            i for (a, b), step in zip(pairwise(full), steps, strict=True) if step > 1 for i in range(a + 1, b)
        ]
    elif any(all(map(is_text, cells)) for cells in columns):
        gaps = []
        inner = [i for i in empty if full[0] < i < full[-1]]
        grid.warn(inner, "an empty row is left out, as it has no label; write NA in it if it is a gap")
    else:
        gaps = [i for i in empty if i < full[-1]]
        grid.warn(gaps, "an empty row is read as missing values; delete it if it is only a spacer")
        grid.warn(trailing, "an empty row at the end is left out; write NA in it if it is a gap")
    grid.keep(sorted(full + gaps))


def _steps(cells: list[str], rows: list[int]) -> list[int] | None:
    """If the cells count evenly, as years or dates do, the steps from each of these rows to the next.

    Across empty rows the count must either run straight on or leave room for exactly those rows.
    """
    positions = []
    for cell in cells:
        try:
            value = number(cell, ".")
            positions.append(date.fromisoformat(cell).toordinal() if value is None else value)
        except ValueError:
            return None
    moves = [(b - a, j - i) for (a, i), (b, j) in pairwise(zip(positions, rows, strict=True))]
    adjacent = [move for move, distance in moves if distance == 1]
    unit = median(adjacent) if len(adjacent) > 1 else 1.0
    if not unit or len(cells) < 2:
        return None
    steps = []
    for move, distance in moves:
        fitting = [n for n in (1, distance) if abs(move / unit - n) <= _STEP_TOLERANCE]
        if not fitting:
            return None
        steps.append(fitting[0])
    return steps
