"""From an .xlsx workbook to the grid of the sheet that has the wanted columns."""

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from itertools import islice
from typing import Any

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ffgc import limits
from ffgc.data.tables.cells import Markers, bare
from ffgc.data.tables.grid import Grid, StoredNumber, check_size, quote
from ffgc.data.tables.layout import SEARCHED_ROWS, find_header, holds_only_numbers, matches, no_header
from ffgc.errors import FFGError, printable

_ROWS = 1_048_576
"""As many as a spreadsheet program allows."""
_PLACE = re.compile(rb"""<(?:\w+:)?(?:c|row)\s(?:[^<>]*?\s)?r\s*=\s*["']([A-Za-z]*)(\d+)""")
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s(?:[^<>]*?\s)?t=["'])e(?=["'])""")
_FORMULA = re.compile(
    rb"<((?:\w+:)?)c( [^<>]*)>\s*<\1f(?: [^<>]*)?(?:/>|>([^<]*)</\1f>)\s*"
    rb"(?:<\1v\s*/>|<\1v>([^<]*)</\1v>)?\s*</\1c>"
)
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_NEGATIVE = re.compile(rb"v>\s*-")
_FROM_1904 = re.compile(rb"""date1904=["'](?:1|true)""")
_SAVE_AGAIN = "save the sheet again, as .xlsx or CSV"


def read_workbook(raw: bytes, file: str, wanted: Sequence[str]) -> Grid:
    sheets, cells = _visible_sheets(raw, file)
    grids = [(s, grid) for s, rows in zip(sheets, cells, strict=True) if (grid := _grid(rows, file, wanted))]
    if not grids:
        raise no_header(file, empty=not any(any(row) for rows in cells for row in rows))
    most = max(matches(grid.header, wanted) for _, grid in grids)
    (sheet, grid), *others = [pair for pair in grids if matches(pair[1].header, wanted) == most]
    if others:
        names = f"{quote(sheet.name)} is read, and not {quote(others[0][0].name)}"
        grid.warnings.append(printable(f"{file}: the sheet {names}, which fits as well"))
    _warn_of_merged_cells(sheet, grid, wanted)
    return grid


def read_headerless_workbook(raw: bytes, file: str, markers: Markers) -> Grid | None:
    """The first sheet that holds anything, if its first row is numbers."""
    sheets = zip(*_visible_sheets(raw, file), strict=True)
    used = [(sheet, rows) for sheet, rows in sheets if any(map(any, rows))]
    if not used or not holds_only_numbers(next(filter(any, used[0][1])), markers):
        return None
    (sheet, rows), *others = used
    grid = Grid(file, [""] * len(rows[0]), rows, range(1, len(rows) + 1), has_header=False)
    if others:
        names = f"{quote(sheet.name)} is read, and not {quote(others[0][0].name)}"
        grid.warnings.append(printable(f"{file}: the sheet {names}"))
    _warn_of_merged_cells(sheet, grid, ())
    return grid


def _visible_sheets(raw: bytes, file: str) -> tuple[list[CalamineSheet], list[list[list[str]]]]:
    """The sheets, and the cells of each."""
    try:
        parts = _prepared(raw, file)
        book = _open(parts)
        sheets = [
            book.get_sheet_by_name(sheet.name, load_merged_cells=True)
            for sheet in book.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
        ]
        cells = [[list(map(_text, row)) for row in _values(sheet, parts)] for sheet in sheets]
    except (FFGError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # From zipfile, zlib or calamine, whose panics are no Exception.
        raise FFGError(f"{file} is damaged or is not an .xlsx workbook", hint=_SAVE_AGAIN) from error
    return sheets, cells


def _prepared(raw: bytes, file: str) -> dict[str, bytes]:
    """The parts of the archive, made safe to hand to calamine.

    It would take an error or a formula with no result for an empty cell, so those are made text. It also
    sets aside room for the whole rectangle that a sheet's cells span, so that is measured first.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > limits.DATA_BYTES:
            raise FFGError(f"{file} unpacks to more than the limit of {limits.DATA_BYTES:,} bytes")
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            raise ValueError("a workbook uses no other compression")
        parts = {member.filename: archive.open(member).read(member.file_size) for member in members}
    [workbook] = [part for name, part in parts.items() if name.lower().endswith("/workbook.xml")]
    # Programs that write formulas without working them out store 0 and ask for a recalculation.
    blanks = (None, b"", b"0") if _NEVER_CALCULATED.search(workbook) else (None, b"")

    def spelled_out(cell: re.Match[bytes]) -> bytes:
        prefix, attributes, formula, value = cell.groups()
        attributes = attributes.replace(b' t="n"', b"")
        if value not in blanks or b" t=" in attributes:
            return cell[0]
        text = b"<%bv>=%b</%bv>" % (prefix, formula or b"", prefix)
        return b'<%bc%b t="str">%b</%bc>' % (prefix, attributes, text, prefix)

    count = 0
    for name, part in parts.items():
        if b"sheetData" in part:
            count += _extent(part, file)
            check_size(file, count)
            part = _FORMULA.sub(spelled_out, _ERROR_TYPE.sub(rb"\1str", part))
        parts[name] = part.replace(b"uniqueCount=", b"statedCount=", 1)
    return parts


def _open(parts: dict[str, bytes]) -> CalamineWorkbook:
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as plain:
        for name, part in parts.items():
            plain.writestr(name, part)
    copy.seek(0)
    return CalamineWorkbook.from_filelike(copy)


def _values(sheet: CalamineSheet, parts: dict[str, bytes]) -> list[list[Any]]:
    """A sheet's cells. Of a date before 1900, calamine keeps only the time of day, so those are put right.

    Such a date is stored as a negative count of days, which the workbook shows once its styles are gone.
    """
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    timed = {c for row in rows for c, value in enumerate(row) if type(value) is datetime.time}
    if not timed or not any(_NEGATIVE.search(part) for part in parts.values() if b"sheetData" in part):
        return rows
    unstyled = _open({name: part for name, part in parts.items() if not name.lower().endswith("styles.xml")})
    plain = unstyled.get_sheet_by_name(sheet.name, load_merged_cells=False)
    counts: list[list[Any]] = plain.to_python(skip_empty_area=False)
    from_1904 = any(_FROM_1904.search(part) for name, part in parts.items() if "workbook" in name.lower())
    epoch = datetime.datetime(1904, 1, 1) if from_1904 else datetime.datetime(1899, 12, 30)
    for column in timed:
        dated = [r for r, row in enumerate(rows) if isinstance(row[column], datetime.time | datetime.date)]
        days = [(r, counts[r][column]) for r in dated if isinstance(counts[r][column], int | float)]
        if not days or min(count for _, count in days) > -1:
            continue
        days = days if days[0][1] <= days[-1][1] else days[::-1]
        # Day 0 is 31 December 1899, but a writer that needs the 30th too gives both of them that count.
        last = {count: r for r, count in days}
        for r, count in days:
            if count < 1:
                late = count >= 0 and not from_1904 and last[count] == r
                try:
                    rows[r][column] = epoch + datetime.timedelta(milliseconds=round((count + late) * 864e5))
                except OverflowError:
                    rows[r][column] = "a date before the year 1"
    return rows


def _extent(sheet: bytes, file: str) -> int:
    """How many cells there are up to the last row and column that hold anything."""
    rows, columns = 0, {b"A"}
    for place in _PLACE.finditer(sheet):
        if sheet[sheet.find(b">", place.end()) - 1] != ord("/"):
            rows = max(rows, int(place[2]))
            columns.add(place[1].upper())
    if rows > _ROWS:
        raise FFGError(f"{file} has a sheet with more than the limit of {_ROWS:,} rows")
    last = max(columns, key=lambda letters: (len(letters), letters))
    return rows * sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(last[:-9:-1]))


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return StoredNumber(str(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        # A sheet keeps a time as a fraction of a day, which is a little off a whole second.
        near = value + datetime.timedelta(milliseconds=2)
        moment = near.replace(microsecond=0) if near.microsecond <= 4000 else value
        return str(moment).removesuffix(" 00:00:00")
    return str(value).strip()


def _grid(rows: list[list[str]], file: str, wanted: Sequence[str]) -> Grid | None:
    candidates = list(islice((i for i, row in enumerate(rows) if any(row)), SEARCHED_ROWS))
    found = find_header([rows[i] for i in candidates], wanted)
    if found is None:
        return None
    start = candidates[found]
    width = max(i + 1 for i, cell in enumerate(rows[start]) if cell)
    header, *body = (row[:width] for row in rows[start:])
    return Grid(file, list(map(bare, header)), body, range(start + 2, len(rows) + 1))


def _warn_of_merged_cells(sheet: CalamineSheet, grid: Grid, wanted: Sequence[str]) -> None:
    used = [c for c, name in enumerate(grid.header) if matches([name], wanted)] or range(len(grid.header))
    merged = [
        f"{_letters(left)}{top + 1}:{_letters(right)}{bottom + 1}"
        for (top, left), (bottom, right) in sorted(sheet.merged_cell_ranges or ())
        if grid.lines
        and grid.lines[0] <= bottom + 1
        and top < grid.lines[-1]
        and any(left + (top == bottom) <= column <= right for column in used)
    ]
    if merged:
        more = f" and {len(merged) - 3:,} more" if len(merged) > 3 else ""
        grid.warnings.append(
            f"{grid.file}: the cells {', '.join(merged[:3])}{more} are merged, so the first holds the value "
            "and the others are read as missing; unmerge them and fill each in"
        )


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
