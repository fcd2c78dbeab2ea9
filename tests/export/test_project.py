import csv
import io
import json
import shutil
import subprocess

import numpy as np
import pytest

import ffgc
from tests.running import needs_compiler

MODEL = """
data y[n]
data x[n]
data push[n]
größe ~ N([0, 0], 9 * eye(2))
free ~ Flat()
for i in range(n) {
    y[i] - 1 ~ N([1, x[i]] @ größe + 2 * push[i], 0.5)
}
"""
DATA = {"y": [1.0, np.nan, 4.0, 6.5], "x": [0, 1, 2, 3], "push": [0, 0.5, 0, 1]}


def compiled(**data):
    return ffgc.compile(ffgc.parse(MODEL, DATA | data), target="numpy", seed=4)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "project"
    compiled().export(folder)
    return folder


@pytest.fixture
def copy(exported, tmp_path):
    return shutil.copytree(exported, tmp_path / "copy")


def test_the_manifest_describes_the_network(exported):
    manifest, cost = json.loads((exported / "manifest.json").read_bytes()), compiled().run().cost
    assert (manifest["format"], manifest["version"]) == ("ffgc-manifest", 1)
    assert sum(population["neurons"] for population in manifest["populations"]) == cost.neurons
    assert sum(synapses["count"] for synapses in manifest["synapses"]) == cost.synapses
    kinds = [manifest["lanes"][entry["lane"]]["kind"] for entry in manifest["schedule"]]
    assert kinds.count("equality") == cost.kinds["equality"].messages > 0
    assert {column["column"]: column["may_change"] for column in manifest["data"]} == {
        "y": True,
        "x": False,
        "push": True,
    }


def test_this_release_of_brian2_has_its_thresholds_vectorised(exported):
    kernels = [path.read_text() for path in exported.glob("code_objects/*.cpp")]
    assert sum("ffgc_list_spikes" in kernel for kernel in kernels) == 3
    assert not any("_count++" in kernel for kernel in kernels)


def test_the_code_holds_no_text_of_the_users_and_no_path_of_this_machine(exported):
    code = b"".join(text for path, text in contents(exported).items() if path.suffix in (".cpp", ".h", ""))
    assert b"ffgc_run" in code
    assert not any(text.encode() in code for text in ("größe", "site-packages", "/tmp/"))


def test_exporting_again_keeps_other_files(copy):
    (copy / "notes.txt").write_text("mine")
    compiled(y=[1, 2, 3, 4]).export(copy)
    assert (copy / "notes.txt").read_text() == "mine" and "NA" not in (copy / "observations.csv").read_text()


def test_an_edited_file_is_not_overwritten(copy):
    (copy / "observations.csv").write_text("y\n9\n")
    before = contents(copy)
    with pytest.raises(ffgc.FFGError, match=r"observations\.csv exists"):
        compiled().export(copy)
    assert contents(copy) == before


@pytest.mark.parametrize("name", ["Makefile", "manifest.json"])
def test_a_file_that_ffgc_did_not_write_is_not_overwritten(cli, models, tmp_path, name):
    (tmp_path / name).write_text("{}")
    status, _, err = cli("compile", models / "sensor_fusion.ffg", "-o", tmp_path)
    assert status == 1 and name in err and contents(tmp_path) == {tmp_path / name: b"{}"}


@pytest.fixture(scope="module")
def main(exported, tmp_path_factory):
    """Runs the program, built after a move, from another folder, with an empty environment."""
    moved = shutil.copytree(exported, tmp_path_factory.mktemp("built") / "a new place")
    subprocess.run(["make", "-j2"], cwd=moved, check=True, capture_output=True)
    elsewhere = tmp_path_factory.mktemp("elsewhere")

    def run(table=None):
        (elsewhere / "new.csv").write_text(table or "")
        command = [moved / "main", *["new.csv"] * bool(table)]
        return subprocess.run(command, cwd=elsewhere, env={}, capture_output=True, encoding="utf-8")

    return run


@pytest.mark.slow
@needs_compiler
class TestBuilt:
    @pytest.mark.parametrize(
        ("table", "data"),
        [
            (None, {}),
            ("Y\n-3\n\n40\n2\n", {"y": [-3, np.nan, 40, 2]}),
            ("push;y\r\n1;2\r\n1;NA\r\n-1;3\r\n0;1e1", {"y": [2, np.nan, 3, 10], "push": [1, 1, -1, 0]}),
        ],
    )
    def test_it_prints_the_beliefs_that_ffgc_gives(self, main, table, data):
        done, result = main(table), compiled(**data).run()
        rows = {row["variable"]: row for row in csv.DictReader(io.StringIO(done.stdout))}
        assert list(rows) == list(result) and rows.pop("free")["mean"] == ""
        for label, row in rows.items():
            expected = result[label].mean, result[label].variance
            assert (float(row["mean"]), float(row["variance"])) == pytest.approx(expected, rel=1e-9)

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
    def test_it_refuses_data_that_do_not_fit(self, main, table, complaint):
        done = main(table)
        assert (done.returncode, done.stdout) == (1, "") and complaint in done.stderr
