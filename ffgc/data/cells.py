"""What one cell says: a number under either decimal mark, a missing value, or text."""

import re

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", ".", "..", "...", "--", "---"]
    + ["*" * length for length in range(1, 21)]
)
_SPACES = " \u00a0\u2009\u202f'\u2019"
_MINUS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\uff0d", "-"))
UNIT = re.compile("[%$¢£¥\u20a0-\u20bf]")
_TO_FLOAT = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def bare(cell: str) -> str:
    """The cell without padding, or quotes that the padding hid from the CSV reader."""
    cell = cell.strip()
    if len(cell) > 1 and cell[0] + cell[-1] in ('""', "''", "“”"):
        return cell[1:-1].strip()
    return cell


def number(text: str, mark: str) -> float | None:
    """The value of `text` where `mark` is the decimal mark, or None if it is then no number."""
    if not text.isascii():
        text = text.translate(_MINUS)
    return float(text.translate(_TO_FLOAT[mark])) if _NUMBER[mark].fullmatch(text) else None


def without_unit(text: str) -> tuple[str, str]:
    """The text without its currency or percent sign, and that sign."""
    if not (sign := UNIT.search(text)):
        return text, ""
    before, after = text[: sign.start()].strip(), text[sign.end() :].strip()
    at_an_end = not after or (before in ("", "-", "+", "−") and sign[0] != "%")
    return (before + after, sign[0]) if at_an_end and (before or after) else (text, "")


def is_number(cell: str) -> bool:
    if _NUMBER["."].fullmatch(cell):
        return True
    text = without_unit(bare(cell))[0]
    return number(text, ".") is not None or number(text, ",") is not None


def is_text(cell: str) -> bool:
    """Whether the cell is neither a number nor missing."""
    return bare(cell).lower() not in MISSING and not is_number(cell)


def proven_mark(text: str) -> str | None:
    """The one decimal mark under which `text` is a number, if there is just one."""
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark in ".," if number(text, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def is_ambiguous(text: str) -> bool:
    """Whether `text` is one number with a decimal point and another with a decimal comma."""
    point, comma = number(text, "."), number(text, ",")
    return point is not None and comma is not None and point != comma
