"""Finding the header among titles and notes, and matching the names in it."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from ffgc.data.cells import bare, is_number, is_text
from ffgc.data.grid import filled
from ffgc.errors import FFGError

SEARCHED_ROWS = 200


def fold(name: str) -> str:
    """A column name without the differences that do not matter: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", bare(name)).casefold().split())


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
