import datetime
import io
import zipfile
from math import nan
from pathlib import Path

import openpyxl
import pytest
from numpy.testing import assert_array_equal

import ffgc
from ffgc import limits
from ffgc.data.tables.table import parse_table
from ffgc.errors import FFGError
from tests.data.tables.columns import read_column

TABLES = Path(__file__).parent


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def edited(raw, old, new):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(stream, "w") as target:
        parts = {name: source.read(name) for name in source.namelist()}
        assert any(old in part for part in parts.values())
        for name, part in parts.items():
            target.writestr(name, part.replace(old, new))
    return stream.getvalue()


def column(raw):
    return read_column(parse_table(raw, "f.xlsx", ["y"]), "y")


def test_values_and_rows():
    rows = [
        ["Title"],
        [],
        [None, "t", "Y"],
        [None, 1, 1.234],
        [None, 2],
        [],
        [None, 3, " 2,5 "],
        [None, 4, "NA"],
    ]
    result = column(workbook([["Notes"]], rows))
    assert_array_equal(result.values, [1.234, nan, 2.5, nan])
    assert (list(result.rows), result.warnings) == ([4, 5, 7, 8], [])


def test_a_gap_in_one_column():
    assert_array_equal(column(workbook([["y"], [1], [], [3]])).values, [1, nan, 3])


def test_two_sheets_that_fit():
    result = column(workbook([["y"], [1]], [["y"], [2]]))
    assert result.values.tolist() == [1] and "fits as well" in result.warnings[0]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("=1+1", "formula with no stored value"),
        ("#DIV/0!", "spreadsheet error"),
        (datetime.date(2020, 1, 2), '"2020-01-02" is not a number'),
        (True, "not a number"),
    ],
)
def test_cells_that_are_not_numbers(cell, cause):
    with pytest.raises(FFGError, match=f'f.xlsx, row 3, column "y".*{cause}') as caught:
        column(workbook([["t", "y"], [1, 1], [2, cell]]))
    assert caught.value.span[:3] == ("f.xlsx", 3, 2)


def test_stored_results_of_formulas():
    raw = edited(workbook([["y"], [2]]), b"<v>2</v>", b"<f>1+1</f><v>2</v>")
    assert column(raw).values.tolist() == [2]
    with pytest.raises(FFGError, match="no stored value"):
        column(edited(raw, b"<v>2</v>", b"<v>0</v>"))


def test_a_stated_size_that_is_too_small():
    raw = edited(workbook([["y"], [1], [2]]), b'"A1:A3"', b'"A1:A2"')
    assert column(raw).values.tolist() == [1, 2]


def test_limits(monkeypatch):
    raw = workbook([["y"], [1]])
    with pytest.raises(FFGError, match="1,048,576 rows"):
        column(edited(raw, b'<row r="2"', b'<row r="2000000000"'))
    monkeypatch.setattr(limits, "DATA_BYTES", len(raw))
    with pytest.raises(FFGError, match="unpacks to more than"):
        column(raw)


def test_damage():
    raw = workbook([["y"], [1]])
    for damaged in (raw[:-100], raw[:300] + bytes(900) + raw[1200:], edited(raw, b"</sheetData>", b"<")):
        with pytest.raises(FFGError, match="damaged"):
            column(damaged)
    with pytest.raises(FFGError, match=r"\.xls or password"):
        column(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1")


@pytest.mark.parametrize("name", ["strict", "fontfam", "emptyfill"])
def test_workbooks_from_other_programs(name):
    result = column((TABLES / f"{name}.xlsx").read_bytes())
    assert result.values.tolist() == [10.5, 11.5, 12.5, 13.5, 14.5] and result.warnings == []


def test_merged_cells_are_named():
    raw = (TABLES / "merged.xlsx").read_bytes()
    assert "B2:B4 are merged" in column(raw).warnings[0]
    assert read_column(parse_table(raw, "f.xlsx", ["t"]), "t").warnings == []


def test_a_far_cell_is_refused_before_room_is_set_aside():
    with pytest.raises(FFGError, match="limit of 20,000,000 cells"):
        column(edited(workbook([["y"], [1]]), b'<c r="A2"', b'<c r="XFD1000000"'))


def test_hidden_sheets_are_passed_over():
    raw = edited(
        workbook([["y"], [1]], [["y"], [2]]), b'sheetId="2" state="visible"', b'sheetId="2" state="hidden"'
    )
    assert column(raw).values.tolist() == [2]


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
@pytest.mark.parametrize(
    "dates",
    [
        [datetime.date(year, 1, 1) for year in range(1898, 1902)],
        [datetime.date(year, 12, 31) for year in range(1897, 1906)],
        [datetime.date(1899, 12, 27) + datetime.timedelta(day) for day in range(70)],
        [datetime.date(1900, 1, 2) - datetime.timedelta(day) for day in range(7)],
        [datetime.datetime(1659, 3, 4, hour, 10) for hour in range(24)],
    ],
)
def test_dates_before_1900(epoch, dates):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch
    for row in [["when", "at", "y"], *([date, datetime.time(6), -1.5] for date in dates)]:
        book.active.append(row)
    book.save(stream)
    rows = parse_table(stream.getvalue(), "f.xlsx", ["y"]).grid.rows
    assert rows == [[str(date), "06:00:00", "-1.5"] for date in dates]


def test_a_workbook_with_early_dates_gives_a_yearly_calendar():
    text = 'data y[T] by "when"\nfor t in range(T) {\nx[t] ~ N(y[t], 1)\n}'
    result = ffgc.compile(ffgc.parse(text, TABLES / "before_1900.xlsx"), backend="exact").run()
    assert [result[f"x[{k}]"].label for k in range(4)] == [f"{year}-01-01" for year in range(1898, 1902)]
