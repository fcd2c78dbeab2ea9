"""From delimited text to a grid in which every cell stands under its own header.

`detect` finds the delimiter and the header line by trying each delimiter on the first rows. `read_text` then
splits all the rows, and mends or refuses those that do not fit the header.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from ffgc import limits
from ffgc.data.tables import layout
from ffgc.data.tables.cells import Markers, bare, is_number, is_text
from ffgc.data.tables.grid import Grid, check_size, filled, quote
from ffgc.errors import FFGError, Span

SPACES = " "
WIDE_SPACES = "  "
"""Two spaces or more, so that a cell may hold single ones."""
ONE_COLUMN = "\0"
"""Decoded text has no NUL, so nothing is split."""

CELL = {
    SPACES: re.compile(r'"(?:[^"]|"")*"|[^ \t]+'),
    WIDE_SPACES: re.compile(r'"(?:[^"]|"")*"|[^ \t]+(?: [^ \t]+)*'),
}
# A spreadsheet's error value at the start of a line is a cell.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
# Of delimiters that fit equally well, the first wins: a comma or a space is the likeliest inside a cell.
_DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES, ONE_COLUMN)
TAGGED = "this is read as data although it starts with #; a comment has a space after the #"
_COMMENTED_ROWS = 3
_DECLARATION = re.compile(r'"?sep=([^\w"])"?[,;\t ]*', re.IGNORECASE)
_SPLIT_NUMBER = re.compile(r"(?:^|,)\s*[-+−]?\d+,\d+\s*(?:,|$)")


def is_comment(line: str) -> bool:
    return "#" in line and _COMMENT.match(line) is not None


def records(
    file: str, source: Sequence[str], start: int, delimiter: str
) -> Iterator[tuple[int, int, list[str]]]:
    """The first line, last line and cells of each row after the first `start` lines.

    A blank line has no cells, and a `#` line is one cell, so that a quote in it opens nothing.
    """
    first = last = start
    opening: list[str] = []

    def feed() -> Iterator[str]:
        """The line that opens a row, then as many more as a quoted cell needs."""
        nonlocal last
        while opening or last < len(source):
            if not opening:
                last += 1
            yield (opening.pop() if opening else source[last - 1]) + "\n"
        raise csv.Error("a quote is never closed")

    reader = csv.reader(feed(), delimiter=delimiter[0], skipinitialspace=delimiter not in CELL)
    while last < len(source):
        line = source[last]
        first = last = last + 1
        if not line.strip() and (delimiter in CELL or delimiter not in line):
            cells = []
        elif is_comment(line):
            cells = [line]
        elif delimiter in CELL:
            cells = CELL[delimiter].findall(line)
        elif '"' not in line:
            cells = line.split(delimiter)
        else:
            opening.append(line)
            try:
                cells = next(reader)
            except csv.Error:
                raise FFGError(
                    f"{file}, row {first}: a quoted cell is never closed, or is too long",
                    Span(file, first, line.rfind('"') + 1, line),
                    "close the quote or remove it",
                ) from None
        yield first, last, cells


class Dialect(NamedTuple):
    delimiter: str
    header: list[str]
    header_line: int
    """The last line of the header, from 1."""
    score: tuple[bool, int, float]


def detect(file: str, source: Sequence[str], wanted: Sequence[str]) -> Dialect:
    declared = _DECLARATION.fullmatch(source[0]) if source else None
    start = 1 if declared else 0
    text, perfect = "".join(source), (True, layout.matches(wanted, wanted), 1.0)
    found = []
    for each in declared[1] if declared else _DELIMITERS:
        possible = declared or each in text or each in (*CELL, ONE_COLUMN)
        if possible and (trial := _try(file, source, start, each, wanted)):
            if trial.score == perfect:
                return trial
            found.append(trial)
    if not found:
        for _ in records(file, source[: layout.SEARCHED_ROWS], start, ","):
            pass  # An open quote is the likelier cause, and raises its own error here.
        raise layout.no_header(
            file, all(is_comment(line) or not line.strip(" \t,;") for line in source[start:])
        )
    return max(found, key=lambda trial: trial.score)


def _try(
    file: str, source: Sequence[str], start: int, delimiter: str, wanted: Sequence[str]
) -> Dialect | None:
    """The header that this delimiter gives, and how well the first rows fit it; None if it gives none."""
    lines: list[int] = []
    rows: list[list[str]] = []
    comments: list[int] = []
    with suppress(FFGError):
        for first, last, cells in records(file, source, start, delimiter):
            if is_comment(source[first - 1]):
                if not rows and source[first - 1].strip("#-= \t"):
                    comments.append(first)
            elif filled(cells):
                lines.append(last)
                rows.append(cells)
                if len(rows) == layout.SEARCHED_ROWS:
                    break
    # numpy.savetxt and others put the header in the last # line, or above a # line of units.
    if comments and rows and (layout.has_number(rows[0]) or not any(map(is_text, rows[0]))):
        headers = {}
        for line in comments[-_COMMENTED_ROWS:]:
            with suppress(FFGError):
                cells = _commented_header(source[line - 1], delimiter, wanted)
                if line == comments[-1] or len(cells) == len(rows[0]):
                    headers[line] = cells
        if headers:
            line = max(headers, key=lambda line: (layout.matches(headers[line], wanted), line))
            rows.insert(0, headers[line])
            lines.insert(0, line)
    index = layout.find_header(rows, wanted)
    if index is None:
        return None
    header, body = rows[index], rows[index + 1 :]
    if delimiter != ONE_COLUMN and all(len(row) == 1 for row in rows[index:]) and not start:
        return None
    return Dialect(delimiter, list(map(bare, header)), lines[index], _score(header, body, delimiter, wanted))


def _commented_header(line: str, delimiter: str, wanted: Sequence[str]) -> list[str]:
    cells = next(records("", [line.lstrip("# \t")], 0, delimiter))[2]
    if (
        cells
        and layout.matches(["#" + cells[0], "# " + cells[0]], wanted)
        and not layout.matches(cells[:1], wanted)
    ):
        cells[0] = line[: line.find(cells[0]) + len(cells[0])] if cells[0] else "#"
    return cells


def _score(
    header: list[str], body: list[list[str]], delimiter: str, wanted: Sequence[str]
) -> tuple[bool, int, float]:
    """Whether most rows fit the header, how many wanted names it has, and how well the rows fit."""
    width = len(header)
    short = 0.5 if delimiter not in CELL or any(len(row) >= width for row in body) else 0.0
    total = 0.0
    for row in body:
        if delimiter == WIDE_SPACES and any(map(_is_two_numbers, row)):
            continue
        if not all(map(is_text, row)):
            # One cell over may be a row name.
            over = filled(row[width:]) and len(row) - width
            total += short if len(row) < width else {0: 1.0, 1: 0.9}.get(over, 0.0)
        elif len(row) == width > 1 and delimiter not in CELL:
            total += 1.0  # Words that fall into the header's columns fit as well as numbers do.
    fit = total / len(body) if body else float(width > 1 or delimiter == ONE_COLUMN)
    return fit >= 0.45, layout.matches(header, wanted), fit


def _is_two_numbers(cell: str) -> bool:
    return is_text(cell) and not any(map(is_text, cell.split()))


def read_text(text: str, file: str, wanted: Sequence[str], markers: Markers = ()) -> Grid:
    source = _lines(text, file)
    delimiter, header, header_line, _ = detect(file, source, wanted)
    body = source[header_line:]
    grid = Grid(file, header, [], range(header_line + 1, len(source) + 1), source, delimiter)
    joined = "".join(body)
    if delimiter in CELL or '"' in joined or "#" in joined:
        _split_quoted(grid, header_line)
    else:
        grid.rows = [line.split(delimiter) if delimiter in line or line.strip() else [] for line in body]
    if max(header, key=len) in joined:
        _drop_repeated_headers(grid)
    layout.drop_unit_rows(grid, markers)
    if delimiter == ONE_COLUMN:
        _check_one_column(grid)
    elif set(map(len, grid.rows)) - {0, len(header)}:
        check_size(file, len(header) * len(grid.rows))
        _add_row_names(grid, indented=source[header_line - 1].startswith(" "))
        if delimiter in CELL:
            place_short_rows(grid, source[header_line - 1])
        check_widths(grid)
    return grid


def read_headerless(text: str, file: str, markers: Markers = ()) -> Grid | None:
    """The rows, by the first delimiter that makes numbers of the first row. None if there is none."""
    source = _lines(text, file)
    declared = _DECLARATION.fullmatch(source[0])
    start = 1 if declared else 0
    for delimiter in declared[1] if declared else _DELIMITERS:
        rows = (row for row in records(file, source, start, delimiter) if not is_comment(source[row[0] - 1]))
        with suppress(FFGError):
            first = next((cells for _, _, cells in rows if filled(cells)), [])
            may_be_whole = len(first) > 1 or declared or delimiter == ONE_COLUMN
            if may_be_whole and layout.holds_only_numbers(first, markers):
                break
    else:
        return None
    grid = Grid(file, [], [], [], source, delimiter, has_header=False)
    _split_quoted(grid, start)
    return grid


def _lines(text: str, file: str) -> list[str]:
    if text.count("\n") > limits.NODES:
        raise FFGError(f"{file} has more than the limit of {limits.NODES:,} lines")
    return text.removesuffix("\n").split("\n")


def _drop_repeated_headers(grid: Grid) -> None:
    name = max(grid.header, key=len)
    likely = (i for i, row in enumerate(grid.rows) if name in "".join(row))
    if again := [i for i in likely if layout.repeats_header(grid.rows[i], grid.header)]:
        grid.warn(again, "the header comes again, and is left out")
        grid.keep(sorted(set(range(len(grid.rows))) - set(again)))


def _split_quoted(grid: Grid, start: int) -> None:
    """Fill in the rows of a file that has quotes or `#` lines."""
    lines, comments, tagged, merged = [], set(), [], []
    width = len(grid.header)
    for index, (first, last, cells) in enumerate(records(grid.file, grid.source, start, grid.delimiter)):
        line = grid.source[first - 1]
        if is_comment(line):
            if cells := tagged_row(grid, line):
                tagged.append(index)
            else:
                comments.add(index)
        elif last > first and looks_like_rows(grid.source[first - 1 : last], grid.delimiter, width):
            merged.append(index)
        grid.rows.append(cells)
        lines.append(first)
    grid.lines = lines
    grid.warn(tagged, TAGGED)
    grid.warn(merged, "a quoted cell runs on over lines that look like rows; check for a stray quote")
    if comments:
        kept = [i for i in range(len(lines)) if i not in comments]
        end = max((i for i in kept if grid.rows[i]), default=0)
        start = min((i for i in kept if grid.rows[i]), default=0)
        grid.warn(sorted(i for i in comments if start < i < end), "a # line among the values is left out")
        grid.keep(kept)


def looks_like_rows(lines: Sequence[str], delimiter: str, width: int) -> bool:
    return all(line.count(delimiter) >= width - 1 for line in lines)


def tagged_row(grid: Grid, line: str) -> list[str]:
    """The cells of "#12,3.5", whose label starts with #. There are none in "# 12,3.5", a row taken out."""
    rest = line.lstrip()[1:]
    if not rest[:1].isalnum() or rest.count('"') % 2:
        return []
    cells = next(records(grid.file, [rest], 0, grid.delimiter))[2]
    is_row = len(cells) == len(grid.header) and any(map(is_number, cells[1:]))
    return ["#" + cells[0], *cells[1:]] if is_row else []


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


def check_widths(grid: Grid) -> None:
    """Refuse a row that has a value beyond the last column."""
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


def place_short_rows(grid: Grid, header_line: str) -> None:
    """Put each cell of a short row under its own header, or refuse the row."""
    width = len(grid.header)
    texts = [grid.source[line - 1] for line in grid.lines]
    full = [text for text, row in zip(texts, grid.rows, strict=True) if len(row) == width]
    single_spaced = all(len(text.split(" ")) == width for text in [header_line, *full])
    extents = _extents(grid, [header_line.replace("#", " ", 1), *full])
    last = max((i for i, row in enumerate(grid.rows) if not all(map(is_text, row))), default=-1)
    for index, (text, row) in enumerate(zip(texts, grid.rows, strict=True)):
        if not 0 < len(row) < width or (index > last and layout.is_note(row[0])):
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
