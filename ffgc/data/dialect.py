"""Choosing a text file's delimiter and header line by trying each delimiter on its first rows."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ffgc.data.cells import bare, is_text
from ffgc.data.grid import filled
from ffgc.data.header import SEARCHED_ROWS, find_header, has_number, matches, no_header
from ffgc.data.records import CELL, ONE_COLUMN, SPACES, WIDE_SPACES, is_comment, records
from ffgc.errors import FFGError

# Of delimiters that fit equally well, the first wins: a comma or a space is the likeliest inside a cell.
_DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES, ONE_COLUMN)
_COMMENTED_ROWS = 3
_DECLARATION = re.compile(r'"?sep=([^\w"])"?[,;\t ]*', re.IGNORECASE)


class Dialect(NamedTuple):
    delimiter: str
    header: list[str]
    header_line: int
    """The last line of the header, from 1."""
    score: tuple[bool, int, float]


def detect(file: str, source: Sequence[str], wanted: Sequence[str]) -> Dialect:
    declared = _DECLARATION.fullmatch(source[0]) if source else None
    start = 1 if declared else 0
    text, perfect = "".join(source), (True, matches(wanted, wanted), 1.0)
    found = []
    for each in declared[1] if declared else _DELIMITERS:
        possible = declared or each in text or each in (*CELL, ONE_COLUMN)
        if possible and (trial := _try(file, source, start, each, wanted)):
            if trial.score == perfect:
                return trial
            found.append(trial)
    if not found:
        for _ in records(file, source[:SEARCHED_ROWS], start, ","):
            pass  # An open quote is the likelier cause, and raises its own error here.
        raise no_header(file, all(is_comment(line) or not line.strip(" \t,;") for line in source[start:]))
    return max(found, key=lambda trial: trial.score)


def _try(
    file: str, source: Sequence[str], start: int, delimiter: str, wanted: Sequence[str]
) -> Dialect | None:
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
                if len(rows) == SEARCHED_ROWS:
                    break
    # numpy.savetxt and others put the header in the last # line, or above a # line of units.
    if comments and rows and (has_number(rows[0]) or not any(map(is_text, rows[0]))):
        headers = {}
        for line in comments[-_COMMENTED_ROWS:]:
            with suppress(FFGError):
                cells = _commented_header(source[line - 1], delimiter, wanted)
                if line == comments[-1] or len(cells) == len(rows[0]):
                    headers[line] = cells
        if headers:
            line = max(headers, key=lambda line: (matches(headers[line], wanted), line))
            rows.insert(0, headers[line])
            lines.insert(0, line)
    index = find_header(rows, wanted)
    if index is None:
        return None
    header, body = rows[index], rows[index + 1 :]
    if delimiter != ONE_COLUMN and all(len(row) == 1 for row in rows[index:]) and not start:
        return None
    return Dialect(delimiter, list(map(bare, header)), lines[index], _score(header, body, delimiter, wanted))


def _commented_header(line: str, delimiter: str, wanted: Sequence[str]) -> list[str]:
    cells = next(records("", [line.lstrip("# \t")], 0, delimiter))[2]
    if cells and matches(["#" + cells[0], "# " + cells[0]], wanted) and not matches(cells[:1], wanted):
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
    return fit >= 0.45, matches(header, wanted), fit


def _is_two_numbers(cell: str) -> bool:
    return is_text(cell) and not any(map(is_text, cell.split()))
