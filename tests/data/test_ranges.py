"""`columns "c0" to "c59"`, in a batch."""

from pathlib import Path

import pandas
import polars
import pytest
from numpy.testing import assert_allclose

import ffgc
from tests.decoders import Decoder, batch

TABLE = "year,a,c0,c1,c2,b,d0,d1\n2001,1,2,3,4,5,6,7\n2000,8,9,10,11,12,13,14\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(clauses, table=TABLE):
    Path("f.csv").write_text(table)
    return ffgc.parse(f'data z[T] from "f.csv" {clauses}\nx ~ N(0, 1)').data["z"].tolist()


@pytest.mark.parametrize(
    ("clauses", "first"),
    [
        ('columns "c0" to "c2"', [2, 3, 4]),
        ('columns "C1" to "c1"', [3]),
        ('columns "b", "c0" to "c1", "d0" to "d1", "a"', [5, 2, 3, 6, 7, 1]),
        ('columns "c0" to "c2" by "year"', [9, 10, 11]),
        ('where "year" = 2000 columns "c0" to "c1"', [9, 10]),
    ],
)
def test_a_range_covers_its_ends_and_all_between(clauses, first):
    assert read(clauses)[0] == first


def test_an_empty_column_inside_a_range_is_ignored():
    assert read('columns "a" to "b"', "a,,b\n1,,2\n") == [[1, 2]]


@pytest.mark.parametrize(
    ("clauses", "table", "expected"),
    [
        ('columns "c2" to "c0"', TABLE, 'runs backwards: in f.csv, "c0" comes first'),
        ('columns "c0" to "c3"', TABLE, 'f.csv has no column "c3"'),
        (
            'columns "a" to "b"',
            "a,,b\n1,2,3\n",
            "column 2 of f.csv is inside the range of 'z', but has no name",
        ),
        ('columns "a" to "b"', "a,c,c,b\n1,2,3,4\n", 'the column "c" is ambiguous'),
        ('columns "a" to "b"', "a,note,b\n1,x,3\n", 'column "note": "x" is not a number'),
        ('columns "a" to "b"', "1,2\n3,4\n", "has no header"),
        ('columns "a" to', TABLE, "expected a name in quotes"),
        ('columns "a" to "b" to "d1"', TABLE, "unexpected 'to'"),
        ('column "a" to "b"', TABLE, "unexpected 'to'"),
    ],
)
def test_bad_ranges(clauses, table, expected):
    with pytest.raises(ffgc.FFGError) as caught:
        read(clauses, table)
    assert expected in str(caught.value)


def test_to_is_still_a_name():
    model = ffgc.parse(
        'data to[total] columns "a" to "to"\nconst top = to[0][1]\ntoo ~ N(top, 1)', {"a": [1], "to": [2]}
    )
    assert model.data["to"].tolist() == [[1, 2]]
    assert ffgc.compile(ffgc.parse("to ~ N(3, 1)\ninfer to"), backend="exact").run()["to"].mean == 3


@pytest.mark.parametrize("recording", [None, 'columns "c0" to "c3"'])
def test_a_range_runs_along_a_frame_a_mapping_or_a_sheet(recording):
    decoder = Decoder().write(recording=recording)
    frame = pandas.read_csv("data.csv") + 1
    frame.to_excel("f.xlsx")
    columns = frame.to_dict("list")
    for data in (frame, polars.DataFrame(columns), columns, {"z": frame}, {"z": decoder.z + 1}, "f.xlsx"):
        assert_allclose(batch(data), decoder.means(decoder.z + 1))
    with pytest.raises(ffgc.FFGError, match='no column "c3"'):
        batch(frame.drop(columns="c3"))
    with pytest.raises(ffgc.FFGError, match="no data named 'c4'"):
        batch(columns | {"c4": columns["c0"]})


@pytest.mark.parametrize("order", ["c0 c2 c1 c3", "c3 c2 c1 c0", "c1 c0 c2 c3"])
def test_columns_in_another_order_keep_that_of_the_models_file(order):
    decoder = Decoder().write()
    Path("other.csv").write_text(decoder.table(order.split()))
    with pytest.warns(ffgc.FFGWarning, match="in another order than data.csv"):
        assert_allclose(batch("other.csv"), decoder.means())


def test_other_columns_between_the_ends_get_a_warning():
    decoder = Decoder().write()
    Path("other.csv").write_text(decoder.table(["c0", "c1", "speed", "c3"]))
    with pytest.warns(ffgc.FFGWarning, match='covers "speed" in other.csv, but not in data.csv'):
        assert ffgc.load("model.ffg", "other.csv").data["z"][0, 2] == 7


def test_the_syntax_tree_shows_a_range(cli):
    Decoder().write(recording='from "data.csv" columns "c0", "c1" to "c3"')
    assert "columns=(c0, c1 to c3)" in cli("compile", "model.ffg", "--emit", "ast").out
