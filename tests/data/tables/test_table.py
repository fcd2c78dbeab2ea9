import subprocess
import sys
from math import nan
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from ffgc.data.tables.table import parse_table, read_file
from ffgc.errors import FFGError
from tests.data.tables.columns import read_column


def column(text, name="y", missing=()):
    return read_column(parse_table(text.encode(), "f.csv", [name], missing), name, missing)


SAME_AS_CLEAN = {
    "clean": "t,y\n1,1.5\n2,\n3,-20\n",
    "mark and CR": "\ufeffy,t\r1.5,1\r,2\r-20,3",
    "semicolons": "t;y\n1;1,5\n2;\n3;-20\n",
    "tabs": "t\ty\n1\t1,5\n2\t\n3\t-20\n",
    "declared": "sep=;\nt, s;y\n1;1,5\n2;\n3;-20\n",
    "quoted decimal comma": 't,y\n1,"1,5"\n2,""\n3,-20\n',
    "spaces": "t y\n1 1.5\n2 NA\n3 -20\n",
    "a gap between single spaces": "t y z\n1 1.5 7\n2  7\n3 -20 7\n",
    "right-aligned": "  t     y   z\n  1   1.5   7\n  2         7\n  3   -20   7\n",
    "left-aligned": "y     t\n1.5   1\n      2\n-20   3\n",
    "aligned, spaces in cells": "the place  y\nNew York   1.5\nOslo\nSan Remo   -20\n",
    "a printed DataFrame": "      y  z\n0   1.5  7\n1   NaN  7\n2 -20.0  7\n",
    "title": "Flow, by year, 1871 to 1970\n\nt,y\n1,1.5\n2,***\n3,-20\n",
    "a title with delimiters": "Y,,\n,,\nt,y,\n1,1.5,\n2,null,\n3,-20,\n,,\n",
    "metadata": "station,12\nt,y,z\n1,1.5,0\n2,N/A,0\n3,-20,0\n",
    "comments": '# a,"b\n# y, in metres\nt,y\n1,1.5\n2,\n3,-20\n# end\n',
    "500 comments": "# note\n" * 500 + "t,y\n1,1.5\n2,\n3,-20\n",
    "savetxt": "# t y\n1 1.5e+00\n2 nan\n3 -2e+01\n",
    "number sign column": "#,y\n1,1.5\n2,\n3,-20\n",
    "padded": ' t , "y" \n 1 ,\t"1.5" \n 2 ,  \n 3 , −20\n',
    "write.csv": '"","y"\n"1",1.5\n"2",NA\n"3",-20\n',
    "write.table": '"x" "y"\n"a b" 1 1.5\n"c" 1 NA\n"d" 1 -20\n',
    "write.table, one column": '"y"\n"1",1.5\n"2",NA\n"3",-20\n',
    "other case": "T,Y\n1,+1.5\n2,NaN\n3,-.2e2\n",
    "empty columns": ",t,,y,,\n,1,,1.5,,\n,2,,,,\n,3,,-20,,\n",
    "trailing delimiter": "t,y\n1,1.5,\n2,,\n3,-20,\n",
    "spacer rows": "t,y\n\n1,1.5\n,\n2,\n\n3,-20\n,\n\n",
    "emptied row": "t,y\n1,1.5\n,\n3,-20\n",
    "a cell of two lines": 'note,y\n"a\nb",1.5\nc,\nd,-20\n',
    "one column": "y\n1.5\nNA\n-20\n\n\n",
    "one column, decimal comma": "y\n1,5\nNA\n-20,0\n",
    "one column, title": "Yearly flow\ny\n1.5\nNA\n-20\n",
    "one column from pandas": 'y\n1.5\n""\n-20\n',
    "one column with delimiters": "y,,\n1.5,,\n,,\n-20,,\n,,\n",
}


@pytest.mark.parametrize("text", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
@pytest.mark.parametrize("wanted", [["y"], []])
def test_same_as_a_clean_file(text, wanted):
    result = read_column(parse_table(text.encode(), "f.csv", wanted), "y")
    assert_array_equal(result.values, [1.5, nan, -20])
    assert result.warnings == []


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ("y\n1,234\n0,5\n", [1.234, 0.5]),
        ("y\n1.234\n567\n0.5\n", [1.234, 567, 0.5]),
        ("d,y\n2020-01-01,.\n2020-01-02,1.88\n2020-01-03,..\n", [nan, 1.88, nan]),
        ("#YY  MM mm    y\n#yr  mo mn degC\n2026 09 50 26.5\n2026 09 MM 26.4\n", [26.5, 26.4]),
        ("t,y\n1,1\n2,2\n3,3\n4,6\n", [1, 2, 3, 6]),
        ("y\n1\n-2\n3\n1\n-1\n2\n", [1, -2, 3, 1, -1, 2]),
        ("x;y\n0,5;1,234\n", [1.234]),
        ("x;y\n0.5;1.234\n", [1.234]),
        ("x;y\n1;1.234,5\n2;2.000\n", [1234.5, 2000]),
        ('x,y\n1,"1,234.5"\n2,"2,000"\n', [1234.5, 2000]),
        ('x,y\n"1,5",1.234\n', [1.234]),
        ("x;y\n1;1\u202f234,5\n", [1234.5]),
        ('y\n1\n""\n', [1, nan]),
        ("Y,y\n1,2\n", [2]),
        ("x,x,y\na,b,2\n", [2]),
        ("name,y\ny,\nz,2\n", [nan, 2]),
        ("d,y\n2020-01-01,1\n2020-02-01,2\n2020-03-01,3\n,\n2020-05-01,5\n", [1, 2, 3, nan, 5]),
        ("city,y\nOslo,1\nParis,\n", [1, nan]),
    ],
)
def test_settled_by_the_file(text, values):
    result = column(text)
    assert_array_equal(result.values, values)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("text", "values", "warning"),
    [
        ("y\n1\n\n3\n", [1, nan, 3], "row 3: a blank line is read as a missing value"),
        ("y\n\n2,5\n", [nan, 2.5], "row 2: a blank line"),
        ("x,y\n.3,1\n,\n.9,3\n", [1, nan, 3], "row 3: an empty row is read as missing"),
        ("x,y\n.3,1\n\n.9,7\n", [1, 7], "row 3: an empty row is left out"),
        ("x,y\n.3,1\n.9,7\n,\n", [1, 7], "row 4: an empty row is left out"),
        ("x,y\na,1\n,\nb,7\n", [1, 7], "has no label"),
        ("x,y\n1,1\n2\n3,3\n", [1, nan, 3], "row 3: the row has fewer cells"),
        ("x,y\n1,1\n# 2,2\n3,3\n", [1, 3], "row 3: a # line"),
        ("x,y\n#1,1\n#2,2\n", [1, 2], "read as data"),
        ("x,y\n1,1\n2,2\n\nSource: a survey\n", [1, 2], "row 5: the text below"),
        ("x,y\n1,1\n2,2\nTotal,3\n", [1, 2, 3], '"Total" row'),
        ('x,y\na,1\n",2\n",3\n', [1, 3], "stray quote"),
        ("x y\n1 5 6\n2 7 8\n", [6, 8], "row name"),
        ("y\n1,5\n2,5\n3,5\n", [1.5, 2.5, 3.5], "row numbers"),
        ("x;y\n0,5;1.234\n", [1234], "read as 1234"),
        ("x;y\n1;1.234\n", [1.234], "not as 1234"),
        ("y\n1.234\n567\n", [1.234, 567], "not as 1234"),
        ("Jahr\ty\n1871\t1.120\n1873\t963\n", [1.12, 963], "not as 1120"),
        ("Monat;y\nJan;10\nFeb;12\nMär;11\nSumme;33\n", [10, 12, 11, 33], "row 5: the last row"),
        ("month,y\nJan,10\nFeb,12\n,22\n", [10, 12, 22], "sum of the others"),
        ("year,y\n2000,-1.5\n2001,4\n合計,2.5\n", [-1.5, 4, 2.5], "sum of the others"),
        ("y\n33.3\n33.3\n33.3\n99.95\n", [33.3] * 3 + [99.95], "sum of the others"),
        ("y\n1.2\n99.0\n1.1\n1.4\n", [1.2, 99, 1.1, 1.4], "`missing 99`"),
        ("A station\n year  mm     y  rain\n            degC  mm\n 1948   1   8.9   ---\n", [8.9], "units"),
        ("site,y,z\nname,m,kg\n,(mean),(sum)\nOslo,1,2\n", [1], "row 2 and 1 more: the row below"),
        ("t,y\ns,m\n1,2\n", [2], "units"),
        ("d,y\n01/05/2024,$181.18\n01/04/2024,-$1.5\n", [181.18, -1.5], "the $ is taken for a currency"),
        ("t;y\n1;1.234,50 €\n2;3\n", [1234.5, 3], "the € is taken for a currency"),
        ("t,y\n1,1.5%\n2,2.5 %\n", [1.5, 2.5], "stay in percent"),
        ("y\n#N/A\n2\n", [nan, 2], "#N/A is read as missing"),
        ("x,y\n1,\n2,\n", [nan, nan], "every value"),
    ],
)
def test_a_judgement_comes_with_a_warning(text, values, warning):
    result = column(text)
    assert_array_equal(result.values, values)
    [message] = result.warnings
    assert message.startswith("f.csv") and warning in message


@pytest.mark.parametrize(
    ("text", "line", "offset", "message"),
    [
        ('x,y\n1,7\n2,"1,234"\n', 3, 4, 'column "y": "1,234" is ambiguous'),
        ("y\n1,234\n", 2, 1, "may be 1.234 or 1234"),
        ("x;y\n1;1.120\n2;963\n", 2, 3, "is ambiguous"),
        ("x;y\n1;1,5\n2;2.5\n", 3, 3, "does not use the decimal comma"),
        ("# c\nx,y\n1,2\n2,abc\n", 4, 3, 'column "y": "abc" is not a number'),
        ("y\nabc\n1\n", 2, 1, "is not a number"),
        ("x,y\n1,1_000\n", 2, 3, "is not a number"),
        ("d\tp\ty\n2024-01-01\tAswan\tabout 12.5\n2024-01-02\tCairo\t11\n", 2, 18, '"about 12.5" is not'),
        ("site,y\nOslo,abc\nRome,1\n", 2, 6, "is not a number"),
        ("x,y\n1,$5\n2,€6\n", 3, 3, "not in the unit"),
        ("x,y\n1,50%\n2,0.5\n", 3, 3, "not in the unit"),
        ("x,y\n1,1$5\n", 2, 3, "is not a number"),
        ("x,y\n1,-inf\n", 2, 3, "is infinite"),
        ("x,y\n1,1e999\n", 2, 3, "too large"),
        ("y\n1\n#DIV/0!\n", 3, 1, "spreadsheet error"),
        ("x,y\n1,2\n2,3,5\n", 3, 5, "column 3: too many cells"),
        ("x,y\n1,2,5\n2,3,5\n", 2, 5, "too many cells"),
        ("x,y\n2020-01-01,2,5\n2020-01-02,3,5\n", 2, 14, "too many cells"),
        ("t y z\n10 200 3\n11 4\n12 100 5\n", 3, 4, "does not show the gap"),
        ('x,y\n1,2\n"a,3\n4,5\n', 3, 1, "never closed"),
    ],
)
def test_a_fault_names_its_place(text, line, offset, message):
    with pytest.raises(FFGError) as caught:
        column(text)
    error = caught.value
    assert error.message.startswith(f"f.csv, row {line}") and message in error.message
    assert error.span == ("f.csv", line, offset, text.split("\n")[line - 1])
    assert error.hint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no data"),
        ("1,2\n3,4\n", "has no header"),
        ("1\n2\n", "has no header"),
        ("x,y\n", "no rows"),
        ("x,y\n,\n", "no rows"),
        ("y,y\n1,2\n", "matches columns 1"),
        ("Y,x, Y\n1,2,3\n", "is ambiguous"),
        ("A title\nx,yy\n1,2\n", 'its columns are "x", "yy"\nhint: did you mean "yy"'),
    ],
)
def test_a_fault_with_no_place(text, message):
    with pytest.raises(FFGError, match=message) as caught:
        column(text)
    assert caught.value.span is None


def test_declared_markers():
    result = column("x;y\n1;-200,0\n2;?\n3;-999,99\n4;5\n", missing=[-200.0, "?", "-999.99"])
    assert_array_equal(result.values, [nan, nan, nan, 5])
    assert result.warnings == []


def test_undeclared_marker():
    [warning] = column("y\n333.1\n-999.99\n334.2\n").warnings
    assert "row 3" in warning and "`missing -999.99`" in warning


def test_names_and_rows(tmp_path):
    path = tmp_path / "f.csv"
    path.write_text('Title\n"",n,CO(GT),,1 year ago\n"a",1,2,,3\n\n"b",2,5,,6\n')
    table = parse_table(read_file(path), str(path))
    result = read_column(table, "co(gt)")
    assert table.names == ["n", "CO(GT)", "1 year ago"]
    assert (result.name, result.file, list(result.rows)) == ("CO(GT)", str(path), [3, 5])


def test_a_header_of_years():
    assert column("Output\nland,1990,1991\nPeru,1,2\nMali,3,4\n", "1991").values.tolist() == [2, 4]


@pytest.mark.parametrize("name", ["2020", "Peru"])
def test_a_row_of_data_is_not_taken_for_the_header(name):
    with pytest.raises(FFGError, match='its columns are "country", "year", "value"'):
        column("country,year,value\nPeru,2019,1.5\nPeru,2020,2.5\nPeru,2021,3.5\n", name)


@pytest.mark.parametrize("title", ["", "Output, by land, in tons\n"])
@pytest.mark.parametrize("corner", ["", "land"])
def test_years_are_a_header_under_any_title(title, corner):
    assert column(f"{title}{corner},1990,1991\nPeru,1,2\nMali,3,4\n", "1991").values.tolist() == [2, 4]
    assert parse_table(f"{corner},1990,1991\nPeru,1,2\n".encode(), "f").header == [corner, "1990", "1991"]


def test_a_declared_marker_is_not_a_unit():
    assert_array_equal(column("x,y\nMM,MM\n1,2\n", missing=["MM"]).values, [nan, 2])


@pytest.mark.parametrize(
    ("name", "encoding"), [("температура", "cp1251"), ("ciśnienie", "cp1250"), ("気温", "shift_jis")]
)
def test_the_wanted_name_tells_the_code_page(name, encoding):
    raw = f"t;{name}\n1;1,5\n2;2,5\n".encode(encoding)
    assert read_column(parse_table(raw, "f", [name]), name).values.tolist() == [1.5, 2.5]
    with pytest.raises(FFGError, match="Windows-1252"):
        read_column(parse_table(raw, "f", ["y"]), "y")


def test_text_needs_neither_pandas_nor_calamine():
    code = (
        "import sys; from ffgc.data.tables import arrays, table; arrays.from_python([1, None], 'y');"
        "table.parse_table(b'y\\n1', 'f').numbers(0, [0]); "
        "assert not {'pandas', 'python_calamine'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[3])
