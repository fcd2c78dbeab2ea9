"""One suite of tables, each read by `ffgc run` and by `ffgc stream`. Both must give the stated rows."""

import json
from math import nan

import pytest
from numpy.testing import assert_allclose

import ffgc
from tests.data.tables.test_table import SAME_AS_CLEAN

# The answers show each cell: the mean of x[t] is y[t] / 2, and its variance stays 1e8 if y[t] is missing.
ECHO = """
for t in range(T) {
    x[t] ~ N(0, 1e8)
    y[t] ~ N(x[t], 1e8)
    filter x[t]
}
"""


@pytest.fixture
def command(cli, tmp_path, monkeypatch):
    """Run a command on a table. A stream may also have it as the model's own file, as a batch does."""
    monkeypatch.chdir(tmp_path)

    def run(way, statements, table, *options, model=ECHO):
        (tmp_path / "model.ffg").write_text(statements + model, encoding="utf-8")
        (tmp_path / "f.csv").write_text(table, encoding="utf-8", newline="")
        name, *rows = WAYS[way]
        return cli(name, "model.ffg", *rows, "--backend", "exact", "--format", "json", *options)

    return run


WAYS = {
    "batch": ("run", "--data", "f.csv"),
    "stream": ("stream", "f.csv"),
    "stream with a file": ("stream", "f.csv", "--data", "f.csv"),
}
every_way = pytest.mark.parametrize("way", WAYS)


def answers(done):
    assert done.status == 0, done.err
    records = [done.out] if done.out.startswith("{\n") else done.out.splitlines()
    return [belief for record in records for belief in json.loads(record)["marginals"].values()]


def values(done):
    return [nan if belief["variance"] > 9e7 else 2 * belief["mean"] for belief in answers(done)]


def labels(done):
    return [belief.get("label") for belief in answers(done)]


def series(times):
    return "t;y\n" + "".join(f"{time};{k + 1}\n" for k, time in enumerate(times.split("|")))


def assert_same(found, expected):
    assert len(found) == len(expected)
    assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


# A stream judges each line alone, so it cannot read these as a file is read. It refuses each, or warns.
NEED_THE_WHOLE_FILE = {"aligned, spaces in cells"}


@every_way
@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_layouts(command, way, name):
    done = command(way, "data y[T]", SAME_AS_CLEAN[name])
    if way != "batch" and name in NEED_THE_WHOLE_FILE:
        assert "error: " in done.err or "warning: " in done.err
    else:
        assert_same(values(done), [1.5, nan, -20])


@every_way
@pytest.mark.parametrize(
    ("clauses", "table", "expected"),
    [
        ("", "t;y\n1;0,5\n2;1,234\n3;1.234,5\n4;2.000\n", [0.5, 1.234, 1234.5, 2000]),
        ("", 't,y\n1,"1,234.5"\n2,"2,000"\n3,1.234\n', [1234.5, 2000, 1.234]),
        ("", "x;y\n0,5;1,234\n", [1.234]),
        ("", "t,y\n1,$5\n2,6\n3,-$1.5\n", [5, 6, -1.5]),
        ("", "t,y\n1,0\n2,1.5%\n3,0\n4,2 %\n", [0, 1.5, 0, 2]),
        ('missing -200, "MM", "-999.99"', "t;y\n1;1,5\n2;-200,0\n3;mm\n4;-999,99\n", [1.5, nan, nan, nan]),
        ('missing "1900-01-01"', "y\n2020-02-28\n1900-01-01\nNA\n2020-03-01\n", [0, nan, nan, 2]),
        ('missing "01-JAN-1900"', "y\n28-Feb-2020\n01-Jan-1900\n01-Mar-2020\n", [0, nan, 2]),
        ("", "y\n13/01/2020\n01/02/2020\n", [0, 19]),
        ('where "k" = "b"', "k,y\nA,1\nB,2\nC,3\n B ,4\n", [2, 4]),
        ('where "k" = 1', "k;y\n1;1\n2;2\n1,0;3\n01;4\n", [1, 3, 4]),
        ('where "k" = "1"', "k,y\n1.0,1\n2,2\n1,3\n", [1, 3]),
        ('where "k" = "01"', "k,y\n1,1\n01,2\n1,3\n", [2]),
        ('column "t" by "t"', series("0,5|1|1,5"), [0.5, 1, 1.5]),
        ('column "t" by "t"', series("2018/19|2019/20"), [2018, 2019]),
        ('column "t" by "t"', series("2010-11|2010-12|2011-01"), [0, 30, 61]),
        ('column "t" by "t"', series("20240131|20240201|20240202"), [0, 1, 2]),
        ('column "d + h" by "d + h"', "d,h\n2024-01-01,18:00\n2024-01-02,06:00\n", [0, 0.5]),
    ],
)
def test_cells(command, way, clauses, table, expected):
    assert_same(values(command(way, f"data y[T] {clauses}", table)), expected)


@every_way
@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("1871|1872|1874", "1871|1872|1873|1874"),
        ("1990|2000|2020", "1990|2000|2010|2020"),
        ("0.10|0.20|0.40", "0.10|0.20|0.30|0.40"),
        ("0,50|1,00|2,00", "0,50|1,00|1,50|2,00"),
        ("0.5|1|2", "0.5|1|1.5|2"),
        ("007|008|010", "007|008|009|010"),
        ("-3|-2|0", "-3|-2|-1|0"),
        ("2018/19|2019/20|2021/22", "2018/19|2019/20|2020/21|2021/22"),
        ("2009-10|2010-11|2012-13", "2009-10|2010-11|2011-12|2012-13"),
        ("1997/1998|1998/1999|2000/2001", "1997/1998|1998/1999|1999/2000|2000/2001"),
        ("2010/09|2010/10|2010/11|2011/01", "2010-09|2010-10|2010-11|2010-12|2011-01"),
        ("189999|190000|190001|190003", "189999|190000|190001|190002|190003"),
        ("202311|202312|202402", "2023-11|2023-12|2024-01|2024-02"),
        ("20240130|20240131|20240202", "2024-01-30|2024-01-31|2024-02-01|2024-02-02"),
        ("2023-11-30|2023-12-31|2024-03-31", "2023-11-30|2023-12-31|2024-01-31|2024-02-29|2024-03-31"),
        ("2023Q3|Q4 2023|2024-Q2", "2023-Q3|2023-Q4|2024-Q1|2024-Q2"),
        ("2020-W51|2020-W52|2021-W01", "2020-W51|2020-W52|2020-W53|2021-W01"),
        ("1/30/2024|1/31/2024|2/2/2024|2/3/2024", "2024-01-30|2024-01-31|2024-02-01|2024-02-02|2024-02-03"),
        ("30-Dec-68|31-Dec-68|2-Jan-69", "1968-12-30|1968-12-31|1969-01-01|1969-01-02"),
        ("11:00 AM|12:00 PM|2:00 PM", "11:00:00|12:00:00|13:00:00|14:00:00"),
        (
            "1/31/2024 11:00 PM|2/1/2024 12:00 AM|2/1/2024 2:00 AM",
            "2024-01-31T23:00:00|2024-02-01T00:00:00|2024-02-01T01:00:00|2024-02-01T02:00:00",
        ),
        (
            "2024-01-01T12:00Z|2024-01-02T00:00Z|2024-01-03T00:00Z",
            "|".join(f"2024-01-0{time}:00:00+00:00" for time in ("1T12", "2T00", "2T12", "3T00")),
        ),
    ],
)
def test_a_calendar_labels_the_rows_and_fills_the_gap(command, way, times, expected):
    done = command(way, 'data y[T] by "t"', series(times))
    assert labels(done) == expected.split("|") and "warning" not in done.err
    assert_same([value for value in values(done) if value == value], range(1, times.count("|") + 2))


@every_way
def test_a_counter_that_passes_through_numbers_like_dates(command, way):
    counts = [str(count) for count in range(189_999, 190_115)]
    done = command(way, 'data y[T] by "t"', series("|".join(counts)))
    assert labels(done) == counts and "warning" not in done.err


@every_way
def test_a_counter_that_starts_like_a_date(command, way):
    done = command(way, 'data y[T] by "t"', series("190011|190012|190013|190015"))
    assert_same(values(done), [1, 2, 3, nan, 4])
    first = ["1900-11", "1900-12"] if way == "stream" else ["190011", "190012"]
    assert labels(done) == [*first, "190013", "190014", "190015"]
    assert ("from 190013 on they are numbers" in done.err) == (way == "stream")


@pytest.mark.parametrize("way", ["batch", "stream with a file"])
@pytest.mark.parametrize(
    ("times", "gap", "label", "time"),
    [
        ("|".join(f"{1990 + k / 12:.2f}" for k in range(30) if k != 18), 18, "1991.50", 1991.5),
        ("2010/11|2012/13|2013/14", 1, "2011/12", 2011),
        ("2018/19|2020/21|2021/22", 1, "2019/20", 2019),
        ("2024-01-10|2024-02-07|2024-03-06|2024-05-01", 3, "2024-04-03", 84),
        ("2024-01-01 00:00|2024-01-01 06:00|2024-01-01 18:00", 2, "2024-01-01T12:00:00", 0.5),
    ],
)
def test_the_models_own_file_gives_the_calendar(command, way, times, gap, label, time):
    done = command(way, 'data y[T] column "t" by "t"', series(times))
    assert len(labels(done)) == times.count("|") + 2 and "warning" not in done.err
    assert labels(done)[gap] == label and values(done)[gap] == pytest.approx(time, abs=0.005)


@every_way
@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("2009/10|2010/11|2011/12|2012/13", "2009/10|2010/11|2011/12|2012/13"),
        ("2010/10|2010/11|2010/12", "2010-10|2010-11|2010-12"),
        ("31/1/2024|1/2/2024|2/2/2024|3/2/2024", "2024-01-31|2024-02-01|2024-02-02|2024-02-03"),
    ],
)
def test_labels_without_by(command, way, times, expected):
    assert labels(command(way, "data y[T]", series(times))) == expected.split("|")


@pytest.mark.parametrize("way", ["batch", "stream with a file"])
def test_names(command, way):
    table = "y,k\n7,1\n Caf\u00e9  Roma ,1\nnan,1\nCafe\u0301 Roma,1\n,1\nNONE,1\n1,1\n7,1\n"
    done = command(way, 'data y[T] names J missing "none", 1', table)
    assert_same(values(done), [0, 1, 2, 1, nan, nan, nan, 0])


@every_way
@pytest.mark.parametrize(
    ("clauses", "table", "message"),
    [
        ("", "t;y\n1;1,5\n2;2.5\n", '"2.5" does not use the decimal comma'),
        ("", "y\n1,234\n", '"1,234" is ambiguous'),
        ("", "t,y\n1,$5\n2,€6\n", '"€6" is not in the unit of "$5"'),
        ("", "t,y\n1,50%\n2,1\n", '"1" is not in the unit of "50%"'),
        ("", "t,y\n1,1\n2,50%\n", "is not in the unit of"),
        ("", "t,y\n1,1\n2,1e999\n", "too large"),
        ("", "t,y\n1,2\n2,3,5\n", "column 3: too many cells"),
        ('by "t"', series("1|x"), '"x" is neither a number nor a date'),
        ('by "t"', series("2024-01-01|2024-02-30"), '"2024-02-30" is no date in the calendar'),
        ('by "t"', series("13/01/2024|01/14/2024"), "no date in the calendar with the day first"),
        ('by "t"', series("2024-01-01|2024-02"), "another kind of date"),
        ('by "t"', series("2024-01-01 10:00|2024-01-01 11:00Z"), "has a time zone"),
        ('by "t"', series("01/02/2024|02/03/2024"), 'add `dates "day first"` or `dates "month first"`'),
    ],
)
def test_faults(command, way, clauses, table, message):
    done = command(way, f"data y[T] {clauses}", table)
    assert done.status == 1 and message in done.err


@pytest.mark.parametrize(
    "times",
    [
        "2018/19|2019/20|2021/22",
        "190100|190101|190102|190104",
        "190012|190013|190015",
        "202311|202312|202402",
    ],
)
def test_a_stream_that_is_resumed_at_every_row_reads_the_same_labels(command, times):
    statement, table = 'data y[T] by "t"', series(times)
    lines = table.splitlines(keepends=True)
    parts = [command("stream", statement, "".join(lines[: k + 1]), "--state", "s") for k in range(len(lines))]
    assert "".join(part.out for part in parts) == command("stream", statement, table).out != ""


@pytest.mark.parametrize(
    ("first", "second", "third"),
    [("2018/19", "2019/20", "2020/21"), (190_000, 190_001, "190002"), ("2010-09", "2010-11", "2011-01")],
)
def test_a_row_from_python_with_no_label_takes_the_next(first, second, third):
    stream = ffgc.stream(text='data y[T] by "t"' + ECHO, backend="exact")
    for label in first, second:
        stream.update(t=label, y=1)
    assert stream.update(y=1).label == third


def test_a_marker_in_quotes_holds_for_values_from_python():
    text = 'data y[T] missing "-200"' + ECHO
    batch = ffgc.compile(ffgc.parse(text, {"y": [-200]}), backend="exact").run()
    row = ffgc.stream(text=text, backend="exact").update(y=-200)
    assert [batch["x[0]"].variance, row["x[0]"].variance] == pytest.approx([1e8, 1e8])
