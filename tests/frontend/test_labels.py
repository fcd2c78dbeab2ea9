import datetime
from math import nan

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ffgc
from ffgc.errors import FFGError

CHAIN = """
x[0] ~ N(0, 10)
for t in range(1, T + 2) {
    x[t] ~ N(x[t-1], 1)
}
for t in range(T) {
    y[t] ~ N(x[t], 1)
}
"""
GROUPS = """
for j in range(J) {
    theta[j] ~ N(0, 4)
}
for i in range(n) {
    y[i] ~ N(theta[g[i]], 1)
}
"""
COUNTRIES = "Entity,Year,y\nChad,2000,1\nChad,2001,2\nChad,2002,3\nJapan,2001,5\nJapan,2002,6\nJapan,2003,7\n"
WIDE = (
    '"Source","Indicators",\n\n"Updated","2024-06-28",\n\n"Name","Code","Indicator","1960","1961","1962",\n'
    '"Aruba","ABW","Population, total","54608","55811","56682",\n'
    '"Angola","AGO","Population, total","","5441333","5521400",\n'
)


@pytest.fixture
def load(tmp_path):
    """The model's IR, on a file with this text or on Python's data."""

    def run(text, data):
        if isinstance(data, str):
            (tmp_path / "f.csv").write_text(data, encoding="utf-8")
            data = tmp_path / "f.csv"
        return ffgc.parse(text, data)._loaded.ir

    return run


def labels(model, name="x"):
    return [model.labels.get(k) for k, variable in enumerate(model.variables) if variable.name == name]


def series(times):
    return "t;y\n" + "".join(f"{time};{k}\n" for k, time in enumerate(times.split("|")))


@pytest.mark.parametrize(
    ("times", "values", "expected"),
    [
        ("1872|1871|1874", [1, 0, nan, 2], "1871|1872|1873|1874|1875|1876"),
        ("1990|2000|2020", [0, 1, nan, 2], "1990|2000|2010|2020|2030|2040"),
        ("0.10|0.20|0.40", [0, 1, nan, 2], "0.10|0.20|0.30|0.40|0.50|0.60"),
        ("0,5|1|2", [0, 1, nan, 2], "0,5|1|1,5|2|2,5|3"),
        ("2010-11|2009-10", [1, 0], "2009-10|2010-11|2011-12|2012-13"),
        ("1998/1999|1999/2000", [0, 1], "1998/1999|1999/2000|2000/2001|2001/2002"),
        ("008|009", [0, 1], "008|009|010|011"),
        ("-2|-1", [0, 1], "-2|-1|0|1"),
        ("10|9|100.5", [1, 0, 2], "9|10|100.5||"),
        ("7", [0], "7||"),
        (
            "2024-02-28|2024-03-01|2024-02-27",
            [2, 0, nan, 1],
            "2024-02-27|2024-02-28|2024-02-29|2024-03-01|2024-03-02|2024-03-03",
        ),
        ("2024-01-06|2024-01-13", [0, 1], "2024-01-06|2024-01-13|2024-01-20|2024-01-27"),
        ("2023-11-30|2023-12-31", [0, 1], "2023-11-30|2023-12-31|2024-01-31|2024-02-29"),
        ("2023-07-01|2023-10-01", [0, 1], "2023-07-01|2023-10-01|2024-01-01|2024-04-01"),
        ("2023-11|2023-12", [0, 1], "2023-11|2023-12|2024-01|2024-02"),
        ("Dec 2023|Nov 2023", [1, 0], "2023-11|2023-12|2024-01|2024-02"),
        ("202312|202401", [0, 1], "2023-12|2024-01|2024-02|2024-03"),
        ("2023Q3|Q4 2023", [0, 1], "2023-Q3|2023-Q4|2024-Q1|2024-Q2"),
        ("2020-W52|2020-W53", [0, 1], "2020-W52|2020-W53|2021-W01|2021-W02"),
        ("20240131|20240201", [0, 1], "2024-01-31|2024-02-01|2024-02-02|2024-02-03"),
        ("1/13/24|1/12/24", [1, 0], "2024-01-12|2024-01-13|2024-01-14|2024-01-15"),
        ("12/01/2024|13/01/2024", [0, 1], "2024-01-12|2024-01-13|2024-01-14|2024-01-15"),
        ("01.02.2024|02.02.2024", [0, 1], "2024-02-01|2024-02-02|2024-02-03|2024-02-04"),
        ("31-Dec-68|1-Jan-69", [0, 1], "1968-12-31|1969-01-01|1969-01-02|1969-01-03"),
        ("Monday, March 4, 2024|5. März 2024", [0, 1], "2024-03-04|2024-03-05|2024-03-06|2024-03-07"),
        ("11:00 AM|12:00 PM", [0, 1], "11:00:00|12:00:00|13:00:00|14:00:00"),
        (
            "2024-03-31T01:00+01:00|2024-03-31T03:00+02:00",
            [0, 1],
            "2024-03-31T01:00:00+01:00|2024-03-31T03:00:00+02:00|2024-03-31T04:00:00+02:00|2024-03-31T05:00:00+02:00",
        ),
        ("9999-12-30|9999-12-31", [0, 1], "9999-12-30|9999-12-31||"),
    ],
)
def test_by_orders_fills_and_continues(load, times, values, expected):
    model = load('data y[T] by "t"' + CHAIN, series(times))
    assert_array_equal(model.data["y"], values)
    assert [label or "" for label in labels(model)] == expected.split("|")
    assert model.row_labels["y"] == expected.split("|")[:-2] and model.label_columns["x"] == "t"


def test_rounded_twelfths_are_a_calendar(load):
    times = "|".join(f"{1990 + k / 12:.2f}" for k in range(30) if k != 20)
    model = load('data y[T] by "t"' + CHAIN, series(times))
    assert np.flatnonzero(np.isnan(model.data["y"])).tolist() == [20] and labels(model)[30] == "1992.50"


def test_a_date_spread_over_columns(load):
    model = load('data y[T] by "year + month"' + CHAIN, "year,month,y\n2000,2,3\n1999,12,1\n1999,11,0\n")
    assert_array_equal(model.data["y"], [0, 1, nan, 3])
    assert labels(model)[2:5] == ["2000-01", "2000-02", "2000-03"]


@pytest.mark.parametrize(("order", "first"), [("day first", "2024-02-01"), ("Month First", "2024-01-02")])
def test_day_and_month_must_be_settled(load, order, first):
    table = series("01/02/2024|02/02/2024|03/02/2024")
    with pytest.raises(FFGError, match=r'may be 2024-02-01 or 2024-01-02(.|\n)*`dates "day first"`'):
        load('data y[T] by "t"' + CHAIN, table)
    assert labels(load(f'data y[T] by "t" dates "{order}"' + CHAIN, table))[0] == first
    assert not load("data y[T]" + CHAIN, table).labels


def test_years_of_months_settle_the_order_with_a_warning(load):
    model = load(
        'data y[T] by "t"' + CHAIN, series("|".join(f"1/{k % 12 + 1}/{2000 + k // 12}" for k in range(24)))
    )
    assert labels(model)[24] == "2002-01-01" and '`dates "day first"`' in model.warnings[0]


@pytest.mark.parametrize(
    ("statement", "table", "message"),
    [
        ('by "Year"', COUNTRIES, r'row 5.*2001 is repeated from row 3(.|\n)*where "Entity" = "Chad"'),
        ('by "Entity"', COUNTRIES, '"Chad" is neither a number nor a date'),
        ('by "Yaer"', COUNTRIES, 'did you mean "Year"'),
        ('where "Entity" = "Chat"', COUNTRIES, 'did you mean "Chad"'),
        ('where "Entity" = "Chad" and "Year" = 2003', COUNTRIES, "that the other conditions leave"),
        ('by "t"', series("1||3"), "row 3.*has no label"),
        ('by "t"', series("2024-01-01|2024-02-30"), "row 3.*no date in the calendar"),
        ('by "t"', series("13/01/2024|01/14/2024"), "row 3.*no date in the calendar with the day first"),
        ('by "t"', series("2024-01-01|2024-02"), "another kind of date"),
        ('by "t"', series("2024-01-01 10:00|2024-01-01 11:00Z"), "has a time zone"),
        ('by "t"', series("24/01/05|24/01/06"), '`dates "year first"`'),
        ('by "t" dates "US"', series("1|2"), "not an order of day and month"),
        ('by "year"', "year,month,y\n2000,1,1\n2000,2,1\n", r'by "year \+ month"'),
        ('row "Angora"', WIDE, 'did you mean "Angola"'),
        ('row "Population, total"', WIDE, "names 2 rows"),
        ('row "a"', "n,1990,1991\na,1,x\n", 'row 2, column "1991": "x" is not a number'),
        ('by "Year"\ndata z[T] column "y" by "y"', COUNTRIES, "shares its rows with 'y'"),
    ],
)
def test_faults(load, statement, table, message):
    with pytest.raises(FFGError, match=message):
        load(f"data y[T] {statement}" + CHAIN, table)


def test_a_clause_holds_for_every_column_of_that_length(load):
    table = "k,t,y,z\na,4,1,10\nb,1,oops,0\na,1,2,20\na,2,3,30\n"
    model = load(
        'data z[T]\ndata t2[T] column "t" where "k" = "A"\ndata y[T] by "t"\ndata all[n] column "z"' + CHAIN,
        table,
    )
    assert_array_equal(
        [model.data[name] for name in ("y", "z", "t2")], [[2, 3, nan, 1], [20, 30, nan, 10], [1, 2, 3, 4]]
    )
    assert model.data["all"].tolist() == [10, 0, 20, 30]


def test_two_series_of_one_table_share_a_calendar(load):
    text = 'data y[T] where "Entity" = "Chad" by "Year"\ndata z[T] column "y" where "Entity" = "Japan"'
    model = load(text + CHAIN, COUNTRIES)
    assert_array_equal([model.data["y"], model.data["z"]], [[1, 2, 3, nan], [nan, 5, 6, 7]])
    assert (
        "z[0] is for 2001, but y[0] is for 2000"
        in load(text.replace(' by "Year"', "") + CHAIN, COUNTRIES).warnings[0]
    )


def test_two_files_must_agree_on_their_labels(load, tmp_path):
    for name, times in ("y", "1|2"), ("z", "2|3"):
        (tmp_path / name).write_text(series(times))
    with pytest.raises(FFGError, match=r"z\[0\] is for 2, but y\[0\] is for 1"):
        load('data y[T] by "t"\ndata z[T] column "y" by "t"' + CHAIN, {n: tmp_path / n for n in "yz"})


@pytest.mark.parametrize(
    ("table", "row", "values", "expected"),
    [
        (WIDE, "Angola", [nan, 5441333, 5521400], ["1960", "1961", "1962", "1963", "1964"]),
        (WIDE, "abw", [54608, 55811, 56682], ["1960", "1961", "1962", "1963", "1964"]),
        ("n,X2001,X2000\na,1,2\n", "a", [2, 1], ["2000", "2001", "2002", "2003"]),
        ("Year,Jan,Feb\n1880,1,2\n1881,3,4\n", "1881", [3, 4], ["Jan", "Feb", None, None]),
    ],
)
def test_row(load, table, row, values, expected):
    model = load(f'data y[T] row "{row}"' + CHAIN, table)
    assert_array_equal(model.data["y"], values)
    assert labels(model) == expected and model.warnings == []


@pytest.mark.parametrize(
    ("table", "expected", "words"),
    [
        ("year,y\n2000,1\n2001,2\n", ["2000", "2001", "2002", "2003"], None),
        ("year,y\n2000,1\n2001,5\n,\n2003,2\n", [str(year) for year in range(2000, 2006)], None),
        ("t,y\n3,1\n1,2\n", [None] * 4, None),
        (
            "Date,y\n2024-01-05,15\n2024-01-04,14\n",
            ["2024-01-05", "2024-01-04", None, None],
            ("backwards", '`by "Date"`'),
        ),
        ("Date,y\n01/05/2024,15\n01/04/2024,14\n", [None] * 4, ("backwards", '`by "Date"`')),
        (COUNTRIES, [None] * 8, ("row 5", "years restart", '`where "Entity" = "Chad"`')),
        (
            "year,y\n2000,1\n2001,2\n2020,4\n",
            ["2000", "2001", "2020", "2021", "2022"],
            ("skip", '`by "year"`'),
        ),
        (
            "YY,MM,DD,hh,mm,y\n2026,9,1,0,50,1\n2026,9,1,0,40,2\n",
            None,
            ("backwards", "YY + MM + DD + hh + mm"),
        ),
    ],
)
def test_a_chain_without_by_keeps_its_rows(load, table, expected, words):
    model = load("data y[T]" + CHAIN, table)
    assert_array_equal(model.data["y"], [float(line.split(",")[-1] or nan) for line in table.split()[1:]])
    assert expected is None or labels(model) == expected
    assert len(model.warnings) == bool(words)
    assert all(word in model.warnings[0] for word in (*words, "chain on line 4")) if words else True
    assert not load("data y[T]\nm ~ Flat()\nfor t in range(T) {\ny[t] ~ N(m, 1)\n}", table).warnings


def test_uneven_steps_warn_unless_the_chain_measures_them(load):
    table = series("2024-01-01|2024-01-04|2024-01-09|2024-01-11")
    assert "uneven" in load('data y[T] by "t"' + CHAIN, table).warnings[0]
    model = load('data day[T] column "t"\ndata y[T] by "t"' + CHAIN, table)
    assert model.data["day"].tolist() == [0, 3, 8, 10] and model.warnings == []


def test_dates_are_days_since_the_first_row(tmp_path):
    (tmp_path / "f.csv").write_text("day,y\n2024-01-01,1\n2024-01-02,2\n2024-01-05,3\n")
    text = CHAIN.replace("T + 2", "T").replace("x[t-1], 1", "x[t-1], day[t] - day[t-1]")
    for clause, indices in ("", (0, 1, 2)), ('by "day"', (0, 1, 4)):
        model = ffgc.parse(f"data day[T]\ndata y[T] {clause}" + text, tmp_path / "f.csv")
        result = ffgc.compile(model, backend="exact").run()
        assert_allclose([result[f"x[{k}]"].mean for k in indices], [1.342282, 1.818792, 2.704698], atol=1e-6)
        assert model._loaded.ir.warnings == []


def test_columns_that_share_a_count_share_their_numbers():
    games = pd.DataFrame(
        {"home": ["Owls", "Foxes", "Bears"], "away": ["Foxes", "Bears", "Owls"], "y": [2, 1, -2]}
    )
    text = GROUPS.replace("theta[g[i]]", "theta[home[i]] - theta[away[i]]")
    model = ffgc.parse("data home[n] names J\ndata away[n] names J\ndata y[n]" + text, games)
    result = ffgc.compile(model, backend="exact").run()
    assert_allclose(
        [result[f"theta[{k}]"].mean for k in range(3)], [1.230769, -0.307692, -0.923077], atol=1e-6
    )
    assert labels(model._loaded.ir, "theta") == ["Owls", "Foxes", "Bears"]
    assert (
        len(
            ffgc.parse(
                "data home[n] names J\ndata away[n] names J\ndata y[n]" + text, games[:1]
            )._loaded.ir.labels
        )
        == 2
    )


def test_doubtful_names(load):
    table = "g,y\n Owls ,1\nNA,2\nowls,3\nOwls,4\n"
    model = load("data g[n] names J\ndata y[n]" + GROUPS, table)
    assert labels(model, "theta") == ["Owls", "NA", "owls"]
    assert [any(words in w for w in model.warnings) for words in ('`missing "NA"`', "two names")] == [
        True,
        True,
    ]
    model = load('data g[n] names J missing "NA"\ndata y[n]' + GROUPS, table.replace("NA,2", "NA,"))
    assert_array_equal(model.data["g"], [0, nan, 1, 0])


def test_which_variables_follow(load):
    text = """data y[T] by "t"
        data g[T] names J
        b ~ N(zeros, eye(J))
        x[0] ~ N(0, 1)
        for k in range(2) {
            slope[k] ~ N(0, 1)
            other[k] ~ N(0, 1)
        }
        for t in range(1, T + 1) {
            const before = t - 1
            x[t] ~ N(x[before] + slope[t-1], 1)
            cell[g[before]][t] ~ N(x[t], 1)
            y[before] ~ N(x[t] + b[g[t-1]] + other[1], 1)
        }
        for h in range(2) {
            ahead[h] ~ N(x[T + h - 1], 1)
        }""".replace("zeros", "[0, 0]")
    model = load(text, "t,g,y\n10,a,1\n11,b,2\n")
    assert labels(model) == ["9", "10", "11"] and labels(model, "slope") == ["9", "10"]
    assert labels(model, "other") == [None, None] and labels(model, "ahead") == ["10", "11"]
    assert labels(model, "cell") == ["a, 10", "b, 11"] and model.component_labels == {0: ["a", "b"]}


DAYS = [datetime.date(2024, 1, day) for day in (4, 1, 2)]
FRAMES = {
    "pandas": pd.DataFrame({"Day": pd.to_datetime(DAYS), " Y": [3, 1, 2]}),
    "text": pd.DataFrame({"day": list(map(str, DAYS)), "y": [3, 1, 2]}),
    "index": pd.DataFrame({"y": [3, 1, 2]}, pd.DatetimeIndex(DAYS)),
    "zoned index": pd.DataFrame({"y": [3, 1, 2]}, pd.DatetimeIndex(DAYS, tz="UTC")),
    "periods": pd.DataFrame({"y": [3, 1, 2]}, pd.PeriodIndex(DAYS, freq="D")),
    "Series": pd.Series([3, 1, 2], pd.DatetimeIndex(DAYS), name="flow"),
    "named Series": {"y": pd.Series([3, 1, 2], pd.DatetimeIndex(DAYS))},
    "arrays": {"y": [3, 1, 2], "day": np.array(DAYS, dtype="datetime64[ns]")},
    "polars": pl.DataFrame({"DAY": DAYS, "y": [3, 1, 2]}),
    "lazy polars": pl.LazyFrame({"day": DAYS, "y": [3.0, 1, 2]}),
}


@pytest.mark.parametrize("data", FRAMES.values(), ids=FRAMES)
def test_frames_are_read_as_files_are(load, data):
    model = load('data y[T] by "day"' + CHAIN, data)
    assert_array_equal(model.data["y"], [1, 2, nan, 3])
    assert labels(model) == [f"2024-01-0{day}" for day in range(1, 7)] and model.warnings == []


def test_frames_without_by(load):
    model = load("data y[T]" + CHAIN, pd.Series([1, 2], pd.date_range("2024-01-31", periods=2, freq="ME")))
    assert labels(model) == ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"]
    assert "backwards" in load("data y[T]" + CHAIN, FRAMES["index"]).warnings[0]
    assert load("data day[T]\ndata y[T]" + CHAIN, FRAMES["polars"]).data["day"].tolist() == [0, -3, -2]
    assert_array_equal(load("data y[T]" + CHAIN, pl.Series([1, None])).data["y"], [1, nan])
    wide = pd.DataFrame({2000: [1, 3], 2001: [2, 4]}, ["a", "b"])
    assert load('data y[T] row "b"' + CHAIN, wide).data["y"].tolist() == [3, 4]


def test_bare_arrays_are_the_series_itself(load):
    model = load('data y[T] by "year" where "k" = "a"' + CHAIN, {"y": [3, 1]})
    assert model.data["y"].tolist() == [3, 1] and not model.labels and not model.warnings


@pytest.mark.parametrize(
    ("statement", "data", "message"),
    [
        ("data y[T]", pd.DataFrame({"yy": [1]}), 'no column "y"; its columns are "yy"'),
        ('data y[T] by "year"', pd.DataFrame({"y": [1], "t": [2]}), 'no column "year"'),
        ('data y[T] by "t"', {"y": [1, 2], "t": [1]}, "differ in length"),
        ("data y[T]\ndata z[T]", pd.Series([1.0]), "a Series is one column"),
        ("data y[T]", pd.DataFrame([[1, 2]], columns=["y", "y"]), "ambiguous"),
    ],
)
def test_faults_in_frames(load, statement, data, message):
    with pytest.raises(FFGError, match=message):
        load(statement + CHAIN, data)


def test_serial_days_and_durations_are_not_taken_for_dates(load):
    model = load('data y[T] by "Date"' + CHAIN, "Date,y\n45293,1\n45294,2\n")
    assert labels(model)[0] == "45293" and "count of days" in model.warnings[0]
    with pytest.raises(FFGError, match='"3:45" is not a number'):
        load("data y[T]" + CHAIN, "t,y\n1,3:45\n2,3:50\n")


def test_the_joined_time_can_be_read_as_data(load):
    text = 'data y[T] by "d + h"\ndata day[T] column "d + h"' + CHAIN
    model = load(text, "d,h,y\n2024-01-02,06:00,1\n2024-01-01,18:00,2\n2024-01-03,06:00,3\n")
    assert model.data["day"].tolist() == [0, 0.5, 1, 1.5]


def test_an_autoregression_written_as_a_sum_is_a_chain(load):
    text = (
        "data y[T]\nb ~ N(0, 1)\nfor t in range(2, T) {\ny[t] ~ N(b + sum(y[t-k] for k in range(1, 3)), 1)\n}"
    )
    model = load(text, "year,y\n2003,1\n2002,2\n2001,\n2000,4\n")
    assert "backwards" in model.warnings[0] and labels(model, "y") == ["2001"]


@pytest.mark.parametrize("kind", ["index", "Series"])
def test_an_index_of_dates_can_be_read_as_data(load, kind):
    model = load('data y[T] from "no.csv" by "day"\ndata day[T] from "no.csv"' + CHAIN, FRAMES[kind])
    assert model.data["day"].tolist() == [0, 1, 2, 3]


def test_a_frame_with_none_of_the_columns_leaves_the_models_file_in_use_and_warns(models):
    with pytest.warns(ffgc.FFGWarning, match=r"none of the model's columns \('y'\)"):
        model = ffgc.load(models / "nile.ffg", data=pd.DataFrame({"yy": [1.0, 2.0]}))
    assert len(model.data["y"]) == 100
