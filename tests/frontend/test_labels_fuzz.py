"""Whatever a table holds, reading it with any clause gives values or an FFGError."""

import contextlib
import datetime
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import ffgc
from ffgc.data.sources import Preloaded

CHAIN = """
x[0] ~ N(0, 1)
for t in range(1, T + 2) {
x[t] ~ N(x[t-1], 1)
}
for t in range(T) {
y[t] ~ N(x[t], 1)
}
"""
FAMILIES = [
    [
        "1",
        "2",
        "4",
        "0",
        "-0",
        "1e308",
        "-1e308",
        "1e-320",
        "2e-320",
        "0.1",
        "1,5",
        "٣",
        "9" * 400,
        "1%",
        "$2",
    ],
    ["2000", "2001", "2003", "1000", "2499", "202001", "202013", "20200230", "20200229", "0000"],
    [
        "2020-01-31",
        "2020-02-29",
        "0001-01-01",
        "9999-12-31",
        "0000-01-01",
        "2020-01-01T24:00",
        "2020-01-01 1:00Z",
    ],
    [
        "0001-01-01T00:30+01:00",
        "9999-12-31T23:30-01:00",
        "2020-01-01 10:00+99",
        "2020-01-01T10:00:00.000001Z",
    ],
    ["1/2/20", "13/1/20", "1/13/20", "00/00/00", "1.2.2020", "2020-01-02", "1/2/20 3:00 pm", "1/2/20 3:00Z"],
    ["2020Q1", "2020-W53", "2021-W53", "Jan 2020", "2020-01", "12:00", "25:00", "Jan-20"],
]
COLUMN = st.sampled_from(FAMILIES).flatmap(
    lambda cells: st.lists(st.sampled_from([*cells, *cells, "", "NA", "a"]), min_size=1, max_size=4)
)
CLAUSES = [
    "",
    'by "year"',
    'by "year + month"',
    'by "year" dates "year first"',
    'where "year" = 1',
    'row "a"',
]
CLAUSES += ['column "year"', 'column "year" by "year"', 'column "year" names J by "month"']


def load(clauses, text):
    return ffgc.parse(f"data y[T] {clauses}" + CHAIN, Preloaded("f", {Path("f"): text.encode()}))


@settings(max_examples=300)
@given(COLUMN, st.sampled_from(CLAUSES))
def test_no_other_exception(cells, clauses):
    text = "year;month;y\n" + "".join(f"{cell};{k + 1};{k}\n" for k, cell in enumerate(cells))
    if clauses.startswith("row"):
        text = f"name;{';'.join(cells)}\na{';1' * len(cells)}\n"
    with contextlib.suppress(ffgc.FFGError), np.errstate(all="raise", under="ignore"):
        assert not np.isinf(load(clauses, text).data["y"]).any()


@settings(max_examples=40)
@given(
    st.dates(datetime.date(1951, 1, 1), datetime.date(2040, 1, 1)),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%y", "%Y%m%d", "%b %d, %Y", "%d-%B-%Y", "%Y/%m/%d 00:00"]),
    st.sampled_from([1, 7, 10]),
    st.permutations([0, 1, 2, 4, 5, 8]),
)
def test_shuffled_days_come_back_in_their_slots(start, form, step, slots):
    days = [start + datetime.timedelta(step * k) for k in range(11)]
    model = load('by "t"', "t;y\n" + "".join(f"{days[k]:{form}};{k}\n" for k in slots))
    np.testing.assert_array_equal(model.data["y"], [k if k in slots else np.nan for k in range(9)])
    assert list(model._loaded.ir.labels.values()) == list(map(str, days))
