"""From an .xlsx workbook to the grid of the sheet that has the wanted columns."""

import datetime
import io
import re
import shutil
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import openpyxl

from ffgc import limits
from ffgc.data.cells import bare
from ffgc.data.grid import Grid, StoredNumber, check_size, quote
from ffgc.data.header import SEARCHED_ROWS, find_header, matches, no_header
from ffgc.errors import FFGError, printable

_ROWS = 1_048_576
"""As many as a spreadsheet program allows."""
_CHUNK_BYTES = 1 << 20
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_SAVE_AGAIN = "save the sheet again, as .xlsx or CSV"


def read_workbook(raw: bytes, file: str, wanted: Sequence[str]) -> Grid:
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which do not bear on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = dict(_sheets(_unpacked(raw, file), file))
    except FFGError:
        raise
    except (
        Exception
    ) as error:  # A damaged file can raise anything from zipfile, zlib, the XML parser or openpyxl.
        raise FFGError(f"{file} is damaged or is not an .xlsx workbook", hint=_SAVE_AGAIN) from error
    grids = {title: grid for title, rows in sheets.items() if (grid := _grid(rows, file, wanted))}
    if not grids:
        raise no_header(file, empty=not any(any(row) for rows in sheets.values() for row in rows))
    most = max(matches(grid.header, wanted) for grid in grids.values())
    first, *others = [title for title, grid in grids.items() if matches(grid.header, wanted) == most]
    if others:
        grids[first].warnings.append(
            printable(
                f"{file}: the sheet {quote(first)} is read, and not {quote(others[0])}, which fits as well"
            )
        )
    return grids[first]


def _unpacked(raw: bytes, file: str) -> bytes:
    """The archive with nothing compressed, made in pieces so that no stated size need be trusted."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, zipfile.ZipFile(copy, "w") as plain:
        if sum(member.file_size for member in archive.infolist()) > limits.DATA_BYTES:
            raise FFGError(f"{file} unpacks to more than the limit of {limits.DATA_BYTES:,} bytes")
        for name in set(archive.namelist()):
            if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("a workbook uses no other compression")
            with archive.open(name) as source, plain.open(name, "w") as target:
                shutil.copyfileobj(source, target, _CHUNK_BYTES)
    return copy.getvalue()


def _sheets(raw: bytes, file: str) -> Iterator[tuple[str, list[list[str]]]]:
    """The title and cells of each visible sheet."""
    stored = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
    written = _FORMULA.search(raw) and openpyxl.load_workbook(
        io.BytesIO(raw), read_only=True, keep_links=False
    )
    # Programs that write formulas without working them out store 0 and ask for a recalculation.
    placeholder = 0 if _NEVER_CALCULATED.search(raw) else None
    count = 0
    for sheet in stored.worksheets:
        if sheet.sheet_state != "visible":
            continue
        formulas = _rows(written[sheet.title]) if written else None
        rows: list[list[str]] = []
        for cells in _rows(sheet):
            count += len(cells)
            check_size(file, count)
            if len(rows) == _ROWS:
                raise FFGError(f"{file} has a sheet with more than the limit of {_ROWS:,} rows")
            row = [_text(cell.value) for cell in cells]
            for i, formula in enumerate(next(formulas) if formulas else ()):
                if (
                    formula.data_type == "f"
                    and cells[i].data_type == "n"
                    and cells[i].value in (None, placeholder)
                ):
                    row[i] = formula.value if isinstance(formula.value, str) else "=…"
            rows.append(row)
        yield sheet.title, rows


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    # Some programs state a size that is too small, which would cut off rows.
    sheet.reset_dimensions()
    yield from sheet.iter_rows()


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return StoredNumber(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()


def _grid(rows: list[list[str]], file: str, wanted: Sequence[str]) -> Grid | None:
    candidates = list(islice((i for i, row in enumerate(rows) if any(row)), SEARCHED_ROWS))
    found = find_header([rows[i] for i in candidates], wanted)
    if found is None:
        return None
    start = candidates[found]
    width = max(i + 1 for i, cell in enumerate(rows[start]) if cell)
    check_size(file, width * len(rows))
    header, *body = (row[:width] + [""] * (width - len(row)) for row in rows[start:])
    return Grid(file, list(map(bare, header)), body, range(start + 2, len(rows) + 1))
