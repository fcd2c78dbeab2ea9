"""Rows with gaps in a table separated by spaces, where only position tells which cell is absent."""

from itertools import pairwise

from ffgc.data.cells import is_text
from ffgc.data.grid import Grid
from ffgc.data.records import CELL
from ffgc.data.rows import is_note


def place_short_rows(grid: Grid, header_line: str) -> None:
    """Put each cell of a short row under its own header, or refuse the row."""
    width = len(grid.header)
    texts = [grid.source[line - 1] for line in grid.lines]
    full = [text for text, row in zip(texts, grid.rows, strict=True) if len(row) == width]
    single_spaced = all(len(text.split(" ")) == width for text in [header_line, *full])
    extents = _extents(grid, [header_line.replace("#", " ", 1), *full])
    last = max((i for i, row in enumerate(grid.rows) if not all(map(is_text, row))), default=-1)
    for index, (text, row) in enumerate(zip(texts, grid.rows, strict=True)):
        if not 0 < len(row) < width or (index > last and is_note(row[0])):
            continue
        if single_spaced and len(text.split(" ")) == width and '"' not in text:
            grid.rows[index] = text.split(" ")
            continue
        placed = [""] * width
        for cell, (start, end) in zip(row, _spans(grid, text), strict=True):
            under = [i for i, (left, right) in enumerate(extents) if start < right and end > left]
            if len(under) != 1 or placed[under[0]] or not {start, end} & set(extents[under[0]]):
                raise grid.fault(
                    index,
                    len(row),
                    f"the row has {len(row)} of {width} cells, and its spacing does not show the gap",
                    "write NA in each gap",
                )
            placed[under[0]] = cell
        grid.rows[index] = placed


def _spans(grid: Grid, line: str) -> list[tuple[int, int]]:
    return [match.span() for match in CELL[grid.delimiter].finditer(line.expandtabs())]


def _extents(grid: Grid, lines: list[str]) -> list[tuple[int, int]]:
    """Where each column starts and ends in these lines; nowhere if the columns run into each other."""
    complete = [spans for line in lines if len(spans := _spans(grid, line)) == len(grid.header)]
    extents = [
        (min(start for start, _ in column), max(end for _, end in column))
        for column in zip(*complete, strict=True)
    ]
    return extents if all(a[1] < b[0] for a, b in pairwise(extents)) else []
