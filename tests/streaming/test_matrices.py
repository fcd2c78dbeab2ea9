"""Streams whose matrices come from files, and whose rows are a range of columns."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ffgc
from ffgc.driver.loading import load_file
from tests.decoders import MATRICES, Decoder, means_of

NO_FILE = ['columns "c0" to "c3"', 'from "absent.csv" columns "c0" to "c3"']


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(cli):
    def stream(rows, *options, file="rows.csv"):
        Path(file).write_text(rows)
        return cli("stream", "model.ffg", file, "--backend", "exact", "--format", "json", *options)

    return stream


def printed(done):
    assert done.status == 0, done.err
    return [mean for line in done.out.splitlines() for mean in means_of(json.loads(line)["marginals"])]


def updated(stream, rows):
    return [mean for row in rows for mean in means_of(stream.update(**row).to_dict()["marginals"])]


@pytest.mark.parametrize("form", ["npz", "mat", "txt"])
@pytest.mark.parametrize("states", [1, 2])
def test_matrices_are_constants(run, form, states):
    decoder = Decoder(states=states).write(form)
    done = run(decoder.table(["A", *decoder.names, "base"]))
    assert_allclose(printed(done), decoder.means())
    assert done.err == ""


def test_the_row_model_has_the_matrices_as_constants_and_the_range_as_names():
    decoder = Decoder().write()
    loaded = load_file("model.ffg")
    rows = loaded.program.by_rows(loaded.bindings, {})
    assert [list(data.columns) for data in rows.declarations] == [decoder.names]
    assert rows.constants.keys() >= MATRICES.keys()
    assert_allclose([cells[0] for cells in rows.sample()], decoder.z)


@pytest.mark.parametrize("recording", NO_FILE)
def test_the_header_of_the_rows_gives_the_range(run, recording):
    decoder = Decoder().write(recording=recording)
    assert_allclose(printed(run(decoder.table(["x", *decoder.names]).replace("c1", "mid"))), decoder.means())
    assert "runs backwards" in run(decoder.table(decoder.names[::-1])).err
    assert 'has no column "c3"' in run(decoder.table(decoder.names[:3])).err


def test_columns_in_another_order_are_found_by_name(run):
    decoder = Decoder().write()
    done = run(decoder.table(["c3", "c1", "c0", "c2"]))
    assert_allclose(printed(done), decoder.means())
    assert "in another order than data.csv" in done.err


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("c0 c1 speed c3", 'covers "speed" in rows.csv, but not in data.csv'),
        ("c0 c1 c2 speed c3", 'covers "speed" in rows.csv, but not in data.csv'),
        ("c0 c1 c3", 'covers "c2" in data.csv, but not in rows.csv'),
    ],
)
def test_other_columns_between_the_ends_are_refused(run, names, expected):
    done = run(Decoder().write().table(names.split()))
    assert (done.status, done.out) == (1, "") and expected in done.err


def test_a_sample_of_other_columns_lets_them_stream(run):
    decoder = Decoder().write()
    done = run(decoder.table().replace("c1", "mid"), "--data", "rows.csv")
    assert_allclose(printed(done), decoder.means())
    assert 'covers "mid" in rows.csv, but not in data.csv' in done.err


def test_a_value_under_no_name_is_a_bad_row(run):
    Decoder().write()
    done = run("c0,c1,,c2,c3\n1,2,,3,4\n1,2,9,3,4\n")
    assert done.status == 1 and len(done.out.splitlines()) == 1 and "has no name" in done.err


@pytest.mark.parametrize("recording", [None, *NO_FILE])
def test_a_header_that_comes_again_may_not_move_the_columns(run, recording):
    decoder = Decoder().write(recording=recording)
    done = run(decoder.table() + decoder.table(["c0", "c2", "c1", "c3"]), "--skip-bad-rows")
    assert done.status == 1 and "with the columns moved" in done.err


@pytest.mark.parametrize("recording", [None, *NO_FILE])
def test_a_resumed_stream_keeps_its_columns_and_its_matrices(run, recording):
    decoder = Decoder().write(recording=recording)
    state = ("--state", "state")
    first = printed(run(decoder.table(z=decoder.z[:3]), *state))
    assert "covers" in run(decoder.table(["c0", "x", "c2", "c3"]), *state, file="bad.csv").err
    rest = printed(run(decoder.table(["c0", "c2", "c1", "c3"], decoder.z[3:]), *state, file="rest.csv"))
    assert_allclose(first + rest, decoder.means())
    decoder.matrices["R"][3, 3] += 1e-9
    decoder.write(recording=recording)
    done = run(decoder.table(), *state, file="later.csv")
    assert done.status == 1 and "the matrices in its files" in done.err


@pytest.mark.parametrize("recording", [None, *NO_FILE])
@pytest.mark.parametrize("start", ["list", "names", "gap"])
def test_rows_from_python(recording, start):
    decoder = Decoder().write(recording=recording)
    decoder.z[2, 1] = decoder.z[3] = np.nan
    named = [dict(zip(decoder.names, row, strict=True)) for row in decoder.z]
    if start == "gap":
        decoder.z[0] = np.nan
    first = {"list": {"z": decoder.z[0]}, "names": named[0], "gap": {"z": [None] * 4}}[start]
    rows = [first, named[1], {"z": decoder.z[2]}, {"z": None}, dict(reversed(named[4].items())), named[5]]
    stream = ffgc.stream("model.ffg", backend="exact")
    assert stream.columns == ["z"]
    assert_allclose(updated(stream, rows), decoder.means())


def test_a_bad_first_row_leaves_the_range_open():
    decoder = Decoder().write(recording=NO_FILE[0])
    stream = ffgc.stream("model.ffg", backend="exact")
    for row in (
        {"c0": 1, "c3": 2},
        {"z": [1, 2]},
        {"z": 1},
        {"z": None},
        {"c0": 1},
        {"c0": 1, "c1": 1, "c2": 1, "c3": 1, "x": 1},
    ):
        with pytest.raises(ffgc.FFGError):
            stream.update(**row)
    rows = [dict(zip(decoder.names, row, strict=True)) for row in decoder.z]
    assert_allclose(updated(stream, rows), decoder.means())
    with pytest.raises(ffgc.FFGError, match="no value was given for 'c2'"):
        stream.update(c0=1, c1=1, c3=1)


def test_a_matrix_is_overridden(run):
    decoder = Decoder().write()
    np.save("H.npy", H := 3 * decoder.matrices["H"])
    assert_allclose(printed(run(decoder.table(), "--data", "H=H.npy")), decoder.means(H=H))
    stream = ffgc.stream("model.ffg", {"H": H}, backend="exact")
    assert_allclose(updated(stream, [{"z": row} for row in decoder.z]), decoder.means(H=H))


def test_an_array_is_the_sample(run, cli):
    decoder = Decoder().write(recording='from "z.npy"')
    np.save("z.npy", decoder.z)
    rows = decoder.table().replace("c0,c1,c2,c3", "z[0],z[1],z[2],z[3]")
    assert_allclose(printed(run(rows)), decoder.means())
    done = cli("stream", "model.ffg", "z.npy", "--backend", "exact")
    assert done.status == 1 and "a stream's rows are text" in done.err
    decoder.write(recording=NO_FILE[0])
    assert_allclose(printed(run(decoder.table(), "--data", "z.npy")), decoder.means())


def test_a_table_of_many_cells_shows_only_the_largest_innovation(cli):
    Path("model.ffg").write_text(
        'data z[T] columns "c0" to "c9"\nx[0] ~ N(0, 1e-9)\nfor t in range(T) {\n'
        "z[t] ~ N(ones(10) * x[t], eye(10))\nfilter x[t]\nx[t+1] ~ N(x[t], 1e-9)\n}"
    )
    Path("rows.csv").write_text(
        ",".join(f"c{k}" for k in range(10)) + "\n1,0,0,-3,0,0,0,2,0,0\nNA,,,,,,,,,\n"
    )
    stream = ("stream", "model.ffg", "rows.csv", "--backend", "exact")
    header, first, empty = cli(*stream).out.splitlines()
    assert header.count("innovation") == 1 and first.endswith("z[3] -3.00") and "z[" not in empty
    assert cli(*stream, "--format", "csv").out.count("innovation") == 10
