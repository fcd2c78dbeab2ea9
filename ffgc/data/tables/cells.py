"""What cells say: numbers under either decimal mark, units, missing values and undeclared markers for them.

A cell such as 1,234 does not show its decimal mark, so a `NumberReader` looks to the other cells: those of
the whole table in a batch, and those of the rows so far in a stream.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from ffgc.arrays import Array
from ffgc.data.tables.grid import Grid, StoredNumber, quote
from ffgc.errors import FFGError

Markers = Sequence[float | str]
"""What a `missing` clause lists."""
MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", ".", "..", "...", "--", "---"]
    + ["*" * length for length in range(1, 21)]
)
_SPACES = " \u00a0\u2009\u202f'\u2019"
_MINUS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\uff0d", "-"))
_UNIT = re.compile("[%$¢£¥\u20a0-\u20bf]")
_TO_FLOAT = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}
_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}]*") for mark in ".,"}
_SIMPLE = re.compile(r"[-+]?\d{1,30}(\.\d*)?", re.ASCII)
_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(3, 10) for part in range(5)]
# Hardly ever measured: runs of nines, the ends of integer types, and netCDF's and others' fill values.
_RARE = [-value for value in _NINES] + [value for value in _NINES if value > 999]
_RARE += [-32767, -32768, -2147483647, -2147483648, 1e20, -1e20, 1e30, -1e30, 9.96921e36, -9.96921e36]
# Used as markers, but ordinary values too.
_COMMON = [-8888, -888, -200, -99, -99.9, -99.99, -9, -9.99, 99, 99.9, 99.99, 888, 999, 8888]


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


def fold(name: str) -> str:
    """A column name without the differences that do not matter: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", bare(name)).casefold().split())


def number(text: str, mark: str) -> float | None:
    """The value of `text` where `mark` is the decimal mark, or None if it is then no number."""
    if not text.isascii():
        text = text.translate(_MINUS)
    return float(text.translate(_TO_FLOAT[mark])) if _NUMBER[mark].fullmatch(text) else None


def lone_number(cell: str) -> float:
    """The value of a number with no column around it: a comma is its decimal mark, unless it cannot be."""
    text = without_unit(bare(cell))[0]
    value = number(text, proven_mark(text) or ("," if "," in text else "."))
    return math.nan if value is None else value


def without_unit(text: str) -> tuple[str, str]:
    """The text without its currency or percent sign, and that sign."""
    if not (sign := _UNIT.search(text)):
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


def _is_ambiguous(text: str) -> bool:
    """Whether `text` is one number with a decimal point and another with a decimal comma."""
    point, comma = number(text, "."), number(text, ",")
    return point is not None and comma is not None and point != comma


def is_marker(cell: str, markers: Markers) -> bool:
    """Whether a name or a date is one that the model declares missing."""
    return any(fold(cell) == (fold(m) if isinstance(m, str) else f"{m:.15g}") for m in markers)


def marker_values(markers: Markers) -> list[float]:
    """The numbers that the model declares missing, whether it writes them in quotes or not."""
    values = (number(bare(marker), ".") if isinstance(marker, str) else marker for marker in markers)
    return [value for value in values if value is not None]


def read_name(cell: str, markers: Markers) -> str:
    """The name in a cell of a `names` column, or "" for none."""
    return "" if is_marker(cell, markers) else " ".join(unicodedata.normalize("NFC", bare(cell)).split())


class NumberReader:
    """Reads the columns of one table as numbers. The rows may come all at once, or a few at a time."""

    def __init__(self) -> None:
        self.marks: dict[str, str] = {}  # The decimal mark of each column that has shown one, by its header.
        self._units: dict[int, str] = {}  # A cell of each column that shows its unit, or that it has none.

    def read(self, grid: Grid, column: int, markers: Markers) -> tuple[Array, list[str]]:
        """The column's values, with NaN for each missing one, and warnings about how they were read."""
        words = {bare(str(marker)).lower() for marker in markers}
        absent = MISSING | words
        cells = ["" if text.lower() in absent else text for text in grid.cells(column)]
        texts, warnings = self._without_units(grid, column, cells)
        mark, notes = _decimal_mark(grid, column, texts, self.marks)
        warnings += notes
        values = _plain_values(texts, mark)
        if values is None:
            values = np.array([_value(grid, i, column, text, mark, absent) for i, text in enumerate(texts)])
        for marker in marker_values(markers):
            values[values == marker] = np.nan
        for index in np.flatnonzero(np.isinf(values))[:1]:
            raise _not_a_number(grid, int(index), column, texts[index], mark)
        if "#n/a" not in words and np.isnan(values).any() and "#N/A" in (raw := grid.cells(column)):
            warnings.append(
                f"{grid.place(raw.index('#N/A'), column)}: the spreadsheet error #N/A is read as missing; "
                'add `missing "#N/A"` to the data statement if that is meant'
            )
        for index in np.flatnonzero(values == values)[-1:]:  # Only a value that was read binds later rows.
            if "." in texts[index] or "," in texts[index]:
                self.marks.setdefault(grid.header[column], mark)
            if _UNIT.search(cells[index]) or (values[index] and column not in self._units):
                self._units[column] = cells[index]
        return values, warnings

    def foresee(self, header: str, cells: Iterable[str]) -> None:
        """Take a column's decimal mark from the first of its coming cells that proves one."""
        if mark := next(filter(None, (proven_mark(without_unit(cell)[0]) for cell in cells)), None):
            self.marks.setdefault(header, mark)

    def simple(self, text: str, header: str, column: int) -> float | None:
        """The value of a cell such as -1.5 if `read` would learn nothing from it, without making arrays."""
        if not (form := _SIMPLE.fullmatch(text)) or (form[1] and self.marks.get(header) != "."):
            return None
        value, unit = float(text), self._units.get(column)
        return value if not value or (unit and "%" not in unit) else None

    def _without_units(self, grid: Grid, column: int, cells: list[str]) -> tuple[list[str], list[str]]:
        """The cells without the currency or percent sign that they share, and a warning if there was one."""
        texts = [self._units.get(column, ""), *cells]
        if not _UNIT.search("".join(texts)):
            return cells, []
        parts = [without_unit(bare(t)) if _UNIT.search(t) and is_number(t) else (t, "") for t in texts]
        first = next((i for i, (_, sign) in enumerate(parts) if sign), None)
        if first is None:
            return cells, []
        plain, unit = parts[first]
        for index, (text, sign) in enumerate(parts):
            # Beside 50%, a bare 0.5 may be either a half or half a percent.
            if sign != unit and (sign or (unit == "%" and is_number(text) and text.strip("0.,"))):
                odd, usual = (index, first) if index else (first, index)  # An earlier row is past blaming.
                cause = f"{quote(texts[odd])} is not in the unit of {quote(texts[usual])}"
                raise grid.fault(odd - 1, column, cause, "use one unit throughout the column")
        meaning = "a unit, so the values stay in percent" if unit == "%" else "a currency, and left out"
        reading = f"{quote(texts[first])} is read as {plain}; the {unit} is taken for {meaning}"
        warnings = [f"{grid.place(first - 1, column)}: {reading}"] if first else []
        return [text for text, _ in parts[1:]], warnings


def _plain_values(texts: list[str], mark: str) -> Array | None:
    """The quick way for a column of nothing but digits, signs, exponents and the decimal mark."""
    if not _PLAIN[mark].fullmatch("".join(texts)):
        return None
    try:
        return np.array([float(text.replace(",", ".")) if text else math.nan for text in texts])
    except ValueError:
        return None


def _value(grid: Grid, index: int, column: int, cell: str, mark: str, absent: frozenset[str]) -> float:
    if isinstance(cell, StoredNumber):
        return float(cell)
    text = bare(cell)
    value = math.nan if text.lower() in absent else number(text, mark)
    if value is None:
        raise _not_a_number(grid, index, column, text, mark)
    return value


def _not_a_number(grid: Grid, index: int, column: int, text: str, mark: str) -> FFGError:
    cause = "is not a number"
    hint = f"correct the cell, or add `missing {quote(text)}` to the data statement if it means no value"
    if re.search(r"\d", text):
        hint = "write a plain number, such as -1234.5, with no unit or other sign"
    if re.fullmatch(r"[-+−]?(inf|infinity|∞)", text, re.IGNORECASE):
        cause = "is infinite"
    elif number(text, mark) is not None:
        cause = "is too large, and would be infinite"
    elif is_number(text):
        cause = f"does not use the decimal {_MARK_NAMES[mark]} that other cells of the column use"
        hint = "use one decimal mark throughout"
    elif text.startswith("=") and not grid.source:
        cause = "is a formula with no stored value"
        hint = "open the workbook in a spreadsheet program, recalculate it and save it"
    elif re.fullmatch(r"#[A-Z/0]+[!?]", text):
        cause = "is a spreadsheet error, not a number"
        hint = "correct the formula, or empty the cell if it has no value"
    return grid.fault(index, column, f"{quote(text)} {cause}", hint)


def _decimal_mark(grid: Grid, column: int, cells: list[str], known: dict[str, str]) -> tuple[str, list[str]]:
    """The column's decimal mark: as `known` from earlier rows, or as its cells or other columns prove."""
    joined = "".join(cells)
    if "," not in joined and "." not in joined:
        return ".", []
    mark = known.get(grid.header[column]) or next(filter(None, map(proven_mark, _typed(cells))), None)
    if mark and _OTHER[mark] not in joined:
        return mark, []
    doubts = [i for i, text in enumerate(cells) if any(map(_is_ambiguous, _typed([text])))]
    if not doubts:
        return mark or ".", []
    if "," in joined or grid.delimiter != ",":
        mark = mark or _file_mark(grid, known.values())
    if mark is None:
        return ".", _unsettled(grid, column, cells, doubts)
    grouped = [i for i in doubts if mark not in cells[i]]
    group = _OTHER[mark]
    if not grouped or any(group in text and proven_mark(text) == mark for text in _typed(cells)):
        return mark, []
    text = bare(cells[grouped[0]])
    return mark, [
        f"{grid.place(grouped[0], column)}: {quote(text)} is read as {text.replace(group, '')}, "
        f"because other cells have a decimal {_MARK_NAMES[mark]}"
    ]


def _typed(cells: Iterable[str]) -> Iterable[str]:
    """The cells that someone wrote as text: only these follow a convention."""
    return (bare(cell) for cell in cells if not isinstance(cell, StoredNumber))


def _file_mark(grid: Grid, known: Iterable[str]) -> str | None:
    # "3." is as likely to be an ordinal as a number.
    texts = _typed(cell for row in grid.context or grid.rows for cell in row)
    texts = (without_unit(text)[0] for text in texts)
    marks = {proven_mark(text) for text in texts if not text.endswith((".", ","))}.union(known) - {None}
    return marks.pop() if len(marks) == 1 else None


def _unsettled(grid: Grid, column: int, cells: list[str], doubts: list[int]) -> list[str]:
    """Refuse a 1,234 that nothing settles. A 1.234 is in doubt between semicolons, or beside a 963."""
    commas = [i for i in doubts if "," in cells[i]]
    hundreds = any(re.fullmatch(r"-?\d{3}", cell) for cell in _typed(cells))
    if not commas and not hundreds and grid.delimiter != ";":
        return []
    index = (commas or doubts)[0]
    text = bare(cells[index])
    decimal, whole = text.replace(",", "."), re.sub("[.,]", "", text)
    if commas or (hundreds and grid.delimiter == ";"):
        raise grid.fault(
            index,
            column,
            f"{quote(text)} is ambiguous: it may be {decimal} or {whole}, and nothing in the file settles it",
            f"remove the thousands separators ({whole}), or give one value a fourth decimal ({text}0)",
        )
    return [f"{grid.place(index, column)}: {quote(text)} is read with a decimal point, not as {whole}"]


def suspected_markers(values: Array) -> list[float]:
    """The customary markers among `values` that stand well apart from the rest."""
    known = values[~np.isnan(values)]
    customary = np.isin(known, _RARE + _COMMON)
    rest = known[~customary]
    found, counts = np.unique(known[customary], return_counts=True)
    return [v for v, count in zip(found.tolist(), counts, strict=True) if _stands_apart(v, count, rest)]


def marker_warning(place: str, marker: float, remark: str = "") -> str:
    return (
        f"{place}: {marker:.15g} {remark}looks like a marker for a missing value; "
        f"if it is, add `missing {marker:.15g}` to the data statement"
    )


def is_total(values: Array, fewest: int) -> bool:
    """Whether the last value is the sum of at least `fewest` others, too plainly for chance."""
    last, rest = float(values[-1]), values[:-1][~np.isnan(values[:-1])]
    if np.count_nonzero(rest) < fewest or not last or np.isnan(last):
        return False
    with np.errstate(all="ignore"):
        miss, largest = abs(float(rest.sum()) / last - 1), float(np.abs(rest).max())
    if abs(last) > largest:
        return miss < (1e-3 if abs(last) > 2 * largest else 1e-9)  # The parts may have been rounded.
    # Small whole numbers of either sign often add up by chance.
    telling = fewest < 3 or largest > 1000 or last % 1 != 0
    return miss < 1e-9 and telling and len(rest) < 1000 and last not in rest


def _stands_apart(value: float, count: int, rest: Array) -> bool:
    if not rest.size:
        return value in _RARE and value < 0
    low, high = float(rest.min()), float(rest.max())
    gap = max(low - value, value - high)
    if gap < abs(value) / 2:
        return False
    only_negative = value < 0 <= low
    if value in _RARE:
        return only_negative or gap > high - low
    if rest.size < 3:
        return False
    return gap > 5 * (high - low) or (only_negative and (count > 1 or rest.size >= 20))
