"""Finding the observations in a grid: the header among titles, and the data among units, gaps and notes."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from itertools import pairwise, takewhile
from statistics import median

from ffgc.arrays import Array
from ffgc.data.tables.cells import (
    Markers,
    bare,
    fold,
    is_marker,
    is_number,
    is_text,
    is_total,
    lone_number,
    number,
)
from ffgc.data.tables.dates import is_date
from ffgc.data.tables.grid import Grid, check_size, filled, quote
from ffgc.errors import FFGError

SEARCHED_ROWS = 200
_NOTE = re.compile(r"[^\W\d_]{3}|```")
SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
SHORT_ROW = "the row has fewer cells than the header; its last columns are read as missing"
_SAMPLE_ROWS = 50
UNIT_ROWS = 3
# Months and years differ in length by less than this part of a step.
_STEP_TOLERANCE = 0.15


def matches(row: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of the wanted names the row holds."""
    return len(set(map(fold, wanted)) & set(map(fold, row)) - {""}) if wanted else 0


def has_number(row: Sequence[str]) -> bool:
    return any(map(is_number, row))


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int | None:
    """The index of the row that names the columns.

    It is the row with the most wanted names. Among equals it is the fullest and then the last
    before the numbers begin, so that a title loses to the header below it.
    """
    widths = Counter(filled(row) for row in rows if has_number(row))
    width = widths.most_common(1)[0][0] if widths else 0
    counts = [matches(row, wanted) for row in rows]
    # Below a full row of names, a row with numbers is data, even if one of its cells is a wanted name.
    named = (i for i, row in enumerate(rows) if not has_number(row) and sum(map(is_text, row)) >= width > 1)
    for index in range(next(named, len(rows)), len(rows)):
        if counts[index] and has_number(rows[index]) and not _counts_years(rows[index]):
            counts[index] = 0
    most = max(counts, default=0)
    best: int | None = None
    best_rank = (0, False)
    for index, row in enumerate(rows):
        numeric = has_number(row)
        # A header may be one name short of its rows, but then it has no numbers of its own.
        if numeric and best is not None and (most or sum(best_rank) >= width):
            break
        if counts[index] == most and (most or any(map(is_text, row)) or _has_corner(row, rows[index + 1 :])):
            size = filled(row) + _has_corner(row, rows[index + 1 :])
            rank = (min(size, width), all(is_text(cell) for cell in row if cell.strip()))
            if best is None or rank >= best_rank:
                best, best_rank = index, rank
            if not width:
                break
        elif numeric and not most and filled(row) >= width:
            break
    return best


def _counts_years(row: Sequence[str]) -> bool:
    """Whether the numbers in a row rise or fall as the years in a header do."""
    cells = [bare(cell) for cell in row if is_number(cell)]
    if len(cells) < 2 or not all(len(cell) == 4 and cell.isdecimal() for cell in cells):
        return False
    return len({int(b) - int(a) for a, b in pairwise(cells)} - {0}) == 1


def _has_corner(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether the row is years with an empty first cell, above the names of the rows."""
    return not row[0].strip() and _counts_years(row) and bool(below) and is_text(below[0][0])


def no_header(file: str, empty: bool) -> FFGError:
    if empty:
        return FFGError(f"{file} holds no data", hint="it needs a line of column names and then the values")
    return FFGError(f"{file} has no header", hint="add a line above the values that names the columns")


def is_note(cell: str) -> bool:
    return _NOTE.search(cell) is not None and is_text(cell)


def holds_only_notes(row: Sequence[str]) -> bool:
    """An empty row does too."""
    return all(is_note(cell) for cell in row if cell.strip())


def repeats_header(row: Sequence[str], header: Sequence[str]) -> bool:
    """Whether a row is the header again, as where two files were joined or a logger restarted."""
    if not row or has_number(row):
        return False
    names = [[name for cell in cells if (name := fold(cell.lstrip("\ufeff")))] for cells in (row, header)]
    return bool(names[0]) and names[0] == names[1] and (len(row) == len(header) or not header[0])


def settle_rows(grid: Grid) -> None:
    """Leave one row for each observation, each at least as long as the header."""
    width = len(grid.header)
    rows = list(filter(None, grid.rows))
    used = [i for i in range(width) if grid.header[i] or any(filled(row[i : i + 1]) for row in rows)]
    if len(used) > 1:
        _drop_notes(grid, used[0])
        _settle_many_columns(grid, used)
    else:
        _settle_one_column(grid)
    if min(map(len, grid.rows), default=width) < width:
        check_size(grid.file, width * len(grid.rows))
        short = [i for i, row in enumerate(grid.rows) if len(row) <= used[-1] and filled(row)]
        grid.warn(short, SHORT_ROW)
        grid.rows = [row + [""] * (width - len(row)) for row in grid.rows]


def holds_only_numbers(row: Sequence[str], markers: Markers) -> bool:
    """Whether a row could be the first of a table with no header. Some of its values may be missing."""
    return filled(row) > 0 and not any(is_text(cell) and not is_marker(cell, markers) for cell in row)


def settle_headerless(grid: Grid) -> None:
    """As `settle_rows`, where only the first row shows how wide the table is. Its columns get numbers."""
    first = next(i for i, row in enumerate(grid.rows) if filled(row))
    grid.keep(range(first, len(grid.rows)))
    top, rows = grid.rows[0], [(i, row) for i, row in enumerate(grid.rows) if filled(row)]
    check_size(grid.file, len(top) * len(grid.rows))
    for index, row in rows:
        if (len(row) < len(top) and not holds_only_notes(row)) or filled(row[len(top) :]):
            cause = f"the first row has {len(top)} cells, but this one has {len(row)}"
            hint = "give every row the same length, with NA for a missing value"
            raise grid.fault(index, min(len(row), len(top)), cause, hint)
    used = [c for c in range(len(top)) if any(filled(row[c : c + 1]) for _, row in rows)]
    if len(used) < len(top):
        grid.rows = [[row[c] for c in used if c < len(row)] for row in grid.rows]
        if inner := sorted(set(range(used[0], used[-1])) - set(used)):
            grid.warn([0], f"column {inner[0] + 1} is empty, and is left out; write NA in it if it is not")
    grid.header = [str(number) for number in range(1, len(used) + 1)]
    if _resembles_header(grid.rows[0], [row for _, row in rows[1:_SAMPLE_ROWS]]):
        remedy = "delete it if it is one, or else write one of its numbers with a decimal point"
        grid.warn([0], f"the first row is read as data, although it counts as a header might; {remedy}")
    settle_rows(grid)


def _resembles_header(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row numbers the columns, as pandas does, or holds years."""
    cells = list(map(bare, row))
    numbered = cells[1:] if len(cells) > 1 and not cells[0] else cells
    if len(cells) == 1:  # A series of counts may well start with 0.
        return cells == ["0"] and bool(below) and not any(bare(other[0]).isdecimal() for other in below)
    counts = any(numbered == [str(k + start) for k in range(len(numbered))] for start in (0, 1))
    return bool(below) and (counts or _counts_years(row))


def resembles_data(header: Sequence[str]) -> bool:
    """Whether a header is numbers in no order, which years, wavelengths and the like never are."""
    if not all(map(is_number, header)):
        return False
    signs = {(b > a) - (b < a) for a, b in pairwise(map(lone_number, header))}
    return len(signs) > 1 or signs == {0}


def summary_warnings(grid: Grid, column: int, rows: Sequence[int], values: Array) -> list[str]:
    """A warning if the last of these rows is called a total or a mean, or is the sum of the others."""
    first = next((c for c, cell in enumerate(grid.rows[rows[0]]) if cell.strip()), column)
    usual, label = (bare(grid.rows[row][first]) if first != column else "" for row in (rows[0], rows[-1]))
    # The odder the row's label, the less it takes to suspect it.
    odd = bool(usual) and (not label or (is_value(usual) and not is_value(label)))
    if SUMMARY.fullmatch(label):
        what = f"the {quote(label)} row"
    elif is_total(values, 2 if odd else 3 if is_note(usual) or not usual else 4):
        what = f"the last row, whose {quote(grid.header[column])} is the sum of the others like a total,"
    else:
        return []
    return [f"{grid.file}, row {grid.lines[rows[-1]]}: {what} is read as data; delete it if it is not"]


def drop_unit_rows(grid: Grid, markers: Markers) -> None:
    """Leave out rows of words between the header and the first numbers, such as units."""
    top = [i for i, row in enumerate(grid.rows[:_SAMPLE_ROWS]) if filled(row)]
    start = next((i for i in top if any(map(is_value, grid.rows[i]))), 0)
    above, width = [i for i in top if i < start], len(grid.header)
    if not 0 < len(above) <= UNIT_ROWS or sum(map(bool, grid.header)) < 2:
        return
    below = [row for row in grid.rows[start:_SAMPLE_ROWS] if len(row) >= width]
    numeric = {c for c in range(width) if any(is_value(row[c]) for row in below)}
    # A word that recurs below, or that the model declares, stands for a missing value.
    gaps = {bare(row[c]) for row in below for c in numeric} | set(markers)
    for row in (grid.rows[i] for i in above):
        words = {c: bare(cell) for c, cell in enumerate(row) if is_text(cell)}
        shifted = len(row) < width and grid.delimiter.startswith(" ")
        units = [word for c, word in words.items() if c in numeric or shifted]
        labelled = len(units) < len(words)
        if not units or any(unit in gaps or not may_be_unit(unit) for unit in units):
            return
        if labelled and len(set(units)) < 2 and units[0][0] not in "([°":
            return
    grid.warn(above, "the row below the header holds no numbers, so it is taken for units and left out")
    grid.keep([i for i in range(len(grid.rows)) if i not in above])


def may_be_unit(word: str) -> bool:
    """A spreadsheet's error, a formula or a number with a remark is a spoilt value instead."""
    return not re.match(r"#|=|\D*\d+[.,]?\d", word)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(bare(cell))


def _settle_one_column(grid: Grid) -> None:
    """An empty row is a missing value unless it comes after the last value."""
    end = len(grid.rows)
    # pandas writes a missing value in a lone column as "", which is one cell; a blank line has none.
    while end and not filled(grid.rows[end - 1]) and not (grid.source and len(grid.rows[end - 1]) == 1):
        end -= 1
    grid.rows, grid.lines = grid.rows[:end], grid.lines[:end]
    blank = [i for i, row in enumerate(grid.rows) if not row]
    grid.warn(blank, "a blank line is read as a missing value; write NA if it is one, or else delete it")


def _drop_notes(grid: Grid, first: int) -> None:
    """Leave out the last rows if each holds only words, where the rows above hold something else."""
    end = len(grid.rows)
    notes = []
    while end and holds_only_notes(row := grid.rows[end - 1]):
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
    """Keep each empty row as a gap or leave it out as a spacer, as the other rows suggest."""
    rows = grid.rows
    end = len(rows)
    while end and not rows[end - 1]:
        end -= 1
    empty = [i for i, row in enumerate(rows[:end]) if not (row and (row[0].strip() or filled(row)))]
    if not empty:
        grid.rows, grid.lines = rows[:end], grid.lines[:end]
        return
    full = sorted(set(range(end)) - set(empty))
    columns = [[bare("".join(rows[i][c : c + 1])) for i in full] for c in used]
    inner = [i for i in empty if full and full[0] < i < full[-1]]
    # A few measurements may step evenly by chance, so in a short table only the first column can count.
    candidates = columns if len(full) > 5 else columns[:1]
    gaps = []
    if steps := next(filter(None, (_steps(cells, full) for cells in candidates)), None):
        gaps = [i for (a, b), n in zip(pairwise(full), steps, strict=True) for i in range(a + 1, a + n)]
    elif any(all(map(is_text, cells)) for cells in columns):
        grid.warn(inner, "an empty row is left out, as it has no label; write NA in it if it is a gap")
    else:
        gaps = [i for i in empty if rows[i] and i < full[-1]]
        left_out = [i for i in inner if not rows[i]] + [i for i in empty if rows[i] and i > full[-1]]
        grid.warn(gaps, "an empty row is read as missing values; delete it if it is only a spacer")
        grid.warn(left_out, "an empty row is left out; write NA in it if it is a gap")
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
    steps = [1 if abs(move / unit - 1) <= _STEP_TOLERANCE else distance for move, distance in moves]
    even = all(abs(move / unit - n) <= _STEP_TOLERANCE for (move, _), n in zip(moves, steps, strict=True))
    return steps if even else None
