"""From the text of a table to a grid in which every cell stands under its own header."""

import re
from collections.abc import Sequence

from ffgc import limits
from ffgc.data.aligned import place_short_rows
from ffgc.data.cells import bare, is_number
from ffgc.data.dialect import detect
from ffgc.data.grid import Grid, check_size, filled, quote
from ffgc.data.records import CELL, ONE_COLUMN, is_comment, records
from ffgc.data.rows import drop_unit_rows
from ffgc.errors import FFGError

_SPLIT_NUMBER = re.compile(r"(?:^|,)\s*[-+−]?\d+,\d+\s*(?:,|$)")


def read_text(text: str, file: str, wanted: Sequence[str], markers: Sequence[float | str] = ()) -> Grid:
    if text.count("\n") > limits.NODES:
        raise FFGError(f"{file} has more than the limit of {limits.NODES:,} lines")
    source = text.removesuffix("\n").split("\n")
    delimiter, header, header_line, _ = detect(file, source, wanted)
    body = source[header_line:]
    grid = Grid(file, header, [], range(header_line + 1, len(source) + 1), source, delimiter)
    joined = "".join(body)
    if delimiter in CELL or '"' in joined or "#" in joined:
        _read_with_care(grid, header_line)
    else:
        grid.rows = [line.split(delimiter) if delimiter in line or line.strip() else [] for line in body]
    drop_unit_rows(grid, markers)
    if delimiter == ONE_COLUMN:
        _check_one_column(grid)
    elif set(map(len, grid.rows)) - {0, len(header)}:
        check_size(file, len(header) * len(grid.rows))
        _add_row_names(grid, indented=source[header_line - 1].startswith(" "))
        if delimiter in CELL:
            place_short_rows(grid, source[header_line - 1])
        _check_widths(grid)
    return grid


def _read_with_care(grid: Grid, start: int) -> None:
    """Fill in the rows of a file that has quotes or `#` lines."""
    lines, comments, tagged, merged = [], set(), [], []
    width = len(grid.header)
    for index, (first, last, cells) in enumerate(records(grid.file, grid.source, start, grid.delimiter)):
        line = grid.source[first - 1]
        if is_comment(line):
            # "#12,3.5" is a row whose label starts with #; "# 12,3.5" is a row taken out.
            cells = _cells_if_row(grid, line)
            if len(cells) == width > 1:
                tagged.append(index)
            else:
                comments.add(index)
        elif last > first and all(
            part.count(grid.delimiter) >= width - 1 for part in grid.source[first - 1 : last]
        ):
            merged.append(index)
        grid.rows.append(cells)
        lines.append(first)
    grid.lines = lines
    grid.warn(tagged, "this is read as data although it starts with #; a comment has a space after the #")
    grid.warn(merged, "a quoted cell runs on over lines that look like rows; check for a stray quote")
    if comments:
        kept = [i for i in range(len(lines)) if i not in comments]
        end = max((i for i in kept if grid.rows[i]), default=0)
        start = min((i for i in kept if grid.rows[i]), default=0)
        grid.warn(sorted(i for i in comments if start < i < end), "a # line among the values is left out")
        grid.keep(kept)


def _cells_if_row(grid: Grid, line: str) -> list[str]:
    rest = line.lstrip()[1:]
    if not rest[:1].isalnum() or rest.count('"') % 2:
        return []
    cells = next(records(grid.file, [rest], 0, grid.delimiter))[2]
    return ["#" + cells[0], *cells[1:]] if any(map(is_number, cells[1:])) else []


def _check_one_column(grid: Grid) -> None:
    cells = [row[0].strip() for row in grid.rows if row]
    if len(cells) > 2 and all(cell.startswith((f"{n},", f"{n} ")) for n, cell in enumerate(cells, 1)):
        grid.warn(
            [next(i for i, row in enumerate(grid.rows) if row)],
            f"{quote(cells[0])} is read as one number, but the rows begin 1, 2, 3; "
            "if those are row numbers, give their column a name",
        )


def _add_row_names(grid: Grid, indented: bool) -> None:
    """Give the first column an empty name if the header is one short, as R's write.table leaves it."""
    indices = [i for i, row in enumerate(grid.rows) if filled(row)]
    rows = [grid.rows[i] for i in indices]
    if any(len(row) != len(grid.header) + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return
    names = [bare(row[0]) for row in rows]
    if len(set(names)) < len(names):
        return
    texts = [grid.source[grid.lines[i] - 1].lstrip() for i in indices]
    if not (all(text.startswith('"') for text in texts) or (indented and grid.delimiter in CELL)):
        counted = any(names == [str(i + first) for i in range(len(names))] for first in (0, 1))
        if not counted and any(map(is_number, names)):
            return
        # With commas, the extra cell may as well be the second half of 3,5.
        if grid.delimiter == "," and all(map(_SPLIT_NUMBER.search, texts)):
            return
        grid.warn(indices[:1], "each row has one cell more than the header; the first is read as a row name")
    grid.header = ["", *grid.header]


def _check_widths(grid: Grid) -> None:
    width = len(grid.header)
    named = max((i + 1 for i, name in enumerate(grid.header) if name), default=0)
    for index, row in enumerate(grid.rows):
        if len(row) > width and filled(row[named:]):
            hint = "name every column, and put quotes round a cell that holds the delimiter"
            if grid.delimiter == ",":
                hint += ", such as a number with a decimal comma"
            column = next(i for i in range(named, len(row)) if row[i].strip())
            raise grid.fault(
                index, column, f"too many cells: the row has {len(row)} and the header has {width}", hint
            )
