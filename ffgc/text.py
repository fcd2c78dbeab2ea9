"""Counts and tables as plain text."""

import itertools


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def aligned(rows: list[list[str]], words: int = 1) -> str:
    """The first `words` columns to the left, and the others to the right."""
    widths = [max(map(_width, column)) for column in itertools.zip_longest(*rows, fillvalue="")]

    def line(row: list[str]) -> str:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=False)]
        cells = [*map(str.__add__, row[:words], gaps), *map(str.__add__, gaps[words:], row[words:])]
        return "  ".join(cells).rstrip()

    return "\n".join(map(line, rows))


def _width(text: str) -> int:
    if text.replace("…", "").isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
