"""Exported programs, built and run."""

import csv
import io
import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import ffgc
from ffgc.data.tables.cells import MISSING
from tests.export.test_project import compiled
from tests.running import lines, needs_compiler

pytestmark = [pytest.mark.slow, needs_compiler]


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    """Gives a runner of the program: built after a move, from another folder, with no environment."""
    built = {}

    def build(exporting):
        base = tmp_path_factory.mktemp("built")
        exporting.export(base / "project")
        folder = (base / "project").rename(base / "a new place")
        shape = exporting._plan.backend.design.shape  # The code depends on nothing else.
        if shape in built:
            shutil.copy(built[shape], folder)
        else:
            subprocess.run(["make", "-j2"], cwd=folder, check=True, capture_output=True)
            built[shape] = folder / "main"

        def run(table=None):
            (base / "new.csv").write_text(table or "", encoding="utf-8")
            command = [folder / "main", *["new.csv"] * bool(table)]
            return subprocess.run(command, cwd=base, env={}, capture_output=True, encoding="utf-8")

        run.folder = folder
        return run

    return build


@pytest.fixture(scope="module")
def program(build):
    return build(compiled())


def assert_same(done, result):
    assert done.returncode == 0, done.stderr
    rows, marginals = list(csv.DictReader(io.StringIO(done.stdout))), result.to_dict()["marginals"]
    assert [row["variable"] for row in rows] == list(marginals)
    for row, marginal in zip(rows, marginals.values(), strict=True):
        if marginal["mean"] is None:
            assert list(row.values())[1:] == [""] * 4
            continue
        for name in ("mean", "variance"):
            belief, error = (float(row[key]) for key in (name, f"estimated_{name}_error"))
            assert belief == pytest.approx(marginal[name], rel=1e-9)
            assert error == pytest.approx(marginal["estimated_error"][name], rel=1e-3)
    theirs = [warning.partition(";")[0] for warning in result.warnings if "to be poor" in warning]
    assert [line[9:].partition(";")[0] for line in done.stderr.splitlines() if "to be poor" in line] == theirs


@pytest.mark.parametrize(
    ("table", "data"),
    [
        (None, {}),
        ("Y\n-3\n\n40\n2\n", {"y": [-3, np.nan, 40, 2]}),
        ("push;y\r\n1;2\r\n1;NA\r\n-1;3\r\n0;1e1", {"y": [2, np.nan, 3, 10], "push": [1, 1, -1, 0]}),
    ],
)
def test_it_prints_the_beliefs_that_ffgc_gives(program, table, data):
    assert_same(program(table), compiled(**data).run())


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("y\n1\n\n3\n", "needs 4 rows"),
        ("y\n1\n\n3\n4\n5\n", "4 rows only"),
        ("y\n1\n2\n3\n4\n", "row 3, column y: gaps"),
        ("y\n1\n\nthree\n4\n", "row 4, column y: not a number"),
        ("x\n0\n1\n2\n9\n", "cannot change"),
        ("z\n1\n", "none of the model's columns"),
    ],
)
def test_it_refuses_data_that_do_not_fit(program, table, complaint):
    done = program(table)
    assert (done.returncode, done.stdout) == (1, "") and complaint in done.stderr


def test_it_takes_the_words_for_a_missing_cell_that_ffgc_does(program):
    gap = program("y\n1\n\n3\n4\n").stdout
    header = (program.folder / "ffgc_table.h").read_text()
    listed = re.findall('"(.*?)"', re.search(r"missing : \{(.*?)\}", header, re.DOTALL)[1])
    for word in sorted({*MISSING, *listed, "-", "?", "....", "*" * 21}):
        assert (program(f"y\n1\n{word.upper()}\n3\n4\n").stdout == gap) == (word in MISSING), word


def test_new_data_that_make_a_run_poor_get_the_warning(program):
    done = program("y\n1\n\n1e9\n6.5\n")
    assert "expected to be poor" in done.stderr and "poor" not in program().stderr
    assert_same(done, compiled(y=[1, np.nan, 1e9, 6.5]).run())


@pytest.mark.parametrize("options", [{"lesion": 0.1}, {"schedule": "loopy", "iterations": 3}], ids=str)
def test_the_estimate_follows_lesions_and_relays(build, options):
    text = "a ~ N(0, 1); b ~ N(a, 1); c ~ N(a + b, 1); c ~ N(2, 1)"
    model = ffgc.compile(ffgc.parse(lines(text)), target="numpy", window=0.3, **options)
    done = build(model)()
    assert_same(done, model.run())
    assert ("approximate" in done.stderr) == ("schedule" in options)


def test_silenced_neurons_are_exported(build):
    changed = compiled()
    changed.network["coincidence"].silenced[::7] = 1
    assert_same(build(changed)(), changed.run())


CHAIN = "; x[0] ~ N(0, 9); for t in range(T) {; x[t+1] ~ N(x[t], %s); y[t] ~ N(x[t], 1); }"
NEWEST_FIRST = "year,y\n2005,1.5\n2004,4.5\n2002,2.5\n2001,7.5\n"
COUNTRIES = "Entity,year,y\nMali,2001,9.5\nChad,2002,1.5\nMali,2002,8.5\nChad,2001,2.5\nChad,2003,4.5\n"
BATCHES = "batch;y\nB;1.5\nA;4.5\nB;2.5\n"
ORIGINALS = {
    "newest first": ('data y[T] from "d.csv" by "year"' + CHAIN % 1, NEWEST_FIRST),
    "countries": ('data y[T] from "d.csv" where "Entity" = "Chad" by "year"' + CHAIN % 1, COUNTRIES),
    "two countries": (
        'data y[T] from "d.csv" where "Entity" = "Chad"'
        '; data z[n] from "d.csv" column "y" where "Entity" = "Mali"'
        "; m ~ N(0, 9); y[2] ~ N(m, 1); z[1] ~ N(2 * m, 1)",
        COUNTRIES,
    ),
    "names": (
        'data batch[n] from "d.csv" names J; data y[n] from "d.csv"'
        "; for j in range(J) {; m[j] ~ N(0, 9); }; for i in range(n) {; y[i] ~ N(m[batch[i]], 1); }",
        BATCHES,
    ),
    "dates": (
        'data day[T] from "d.csv" by "day"; data y[T] from "d.csv"' + CHAIN % "1 + day[t]",
        "day,y\n2020-03-09,1.5\n2020-03-01,4.5\n2020-02-27,2.5\n",
    ),
    "params": ('param q; data y[T] from "d.csv" by "year"' + CHAIN % "q", NEWEST_FIRST),
}


def from_file(folder, text, table, **options):
    (folder / "d.csv").write_text(table)
    (folder / "m.ffg").write_text(lines(text))
    return ffgc.compile(ffgc.load(folder / "m.ffg"), target="numpy", window=0.3, **options)


@pytest.mark.parametrize("case", ORIGINALS)
def test_a_file_like_the_users_own_is_read_as_ffgc_reads_it(build, tmp_path, case):
    text, table = ORIGINALS[case]
    model = from_file(tmp_path, text, table)
    run, result, newer = build(model), model.run(), table.replace(".5", ".25")
    assert_same(run(), result)
    assert_same(run(table), result)
    fitted = json.loads((run.folder / "manifest.json").read_bytes())["parameters"]
    assert list(fitted) == ["q"] * (case == "params")
    pinned = {name: estimate["value"] for name, estimate in fitted.items()}
    assert_same(run(newer), from_file(tmp_path, text, newer, set=pinned).run())
    assert not run(newer).stderr.count("kept as exported")


@pytest.mark.parametrize(
    ("case", "table", "complaint"),
    [
        (
            "newest first",
            NEWEST_FIRST + "2000,3\n",
            "row 6: the network was not built for this row (year = 2000)",
        ),
        ("newest first", NEWEST_FIRST + "2001,3\n", "row 6: the network was not built"),
        ("newest first", NEWEST_FIRST.replace("2002,2.5\n", ""), "absent row for index 1"),
        ("newest first", "y\n1\n2\n\n3\n4\n", "no column year"),
        ("countries", COUNTRIES.replace("Chad", "Niger"), "absent row"),
        ("names", "batch;y\nA;1.5\nB;4.5\nB;2.5\n", "(batch = A)"),
    ],
)
def test_rows_that_do_not_match_are_refused(build, tmp_path, case, table, complaint):
    done = build(from_file(tmp_path, *ORIGINALS[case]))(table)
    assert (done.returncode, done.stdout) == (1, "") and complaint in done.stderr


@pytest.mark.parametrize(
    ("clause", "table"),
    [("", "y;z\n1.234;0,5\n2.345;1,5\n1.000,5;2\n"), ('row "y"', "y,2001,2002\nz,1,2\ny,3,4\n")],
    ids=["thousands", "row"],
)
def test_a_column_that_would_be_misread_is_refused(build, tmp_path, clause, table):
    model = from_file(tmp_path, f'data y[T] from "d.csv" {clause}' + CHAIN % 1e6, table)
    run = build(model)
    assert "cannot read the column y as ffgc did" in run(table.replace("1.000,5", "1.000")).stderr
    assert_same(run(), model.run())
