import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ffgc
from ffgc.spiking.isolation import import_brian2

RELEASED = Path(__file__).parents[1] / "released" / "export"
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


def test_a_folder_named_like_a_table_gets_a_warning_and_the_way_to_save_beliefs(cli, models, tmp_path):
    status, _, err = cli("compile", models / "sensor_fusion.ffg", "-o", tmp_path / "levels.csv")
    assert status == 0 and "warning" in err and "--format csv > " in err


def test_only_the_portable_preset_goes_into_a_nir_file(tmp_path):
    with pytest.raises(ffgc.FFGError, match="--preset portable"):
        compiled().export(tmp_path / "network.nir")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (OSError("4096 requested and 512 written"), "cut short"),
        (shutil.Error([("a.h", "b.h", "[Errno 28] No space left on device")]), "No space left"),
    ],
)
def test_a_failed_draft_gives_its_reason(error, reason, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr("ffgc.spiking.cpp_project.write_project", fail)
    with pytest.raises(ffgc.FFGError, match=f"(?s)temporary folder: .*{reason}.*TMPDIR"):
        compiled().export(tmp_path / "project")
    assert not (tmp_path / "project").exists()


@pytest.mark.filterwarnings("ignore:.*scanString")
def test_changes_that_an_export_leaves_out_are_named(tmp_path):
    brian2, changed = import_brian2(), compiled()
    network = changed.network
    changed.run(record=True)
    assert changed._plan.backend.changes() == {}
    network["equality_synapses"].delay = 10 * brian2.ms
    network["pooling"].silenced[3] = 1
    network["kernel_synapses"].pre.active = False
    network.add(brian2.PoissonGroup(1, 1 * brian2.Hz, name="noise"))
    with pytest.warns(ffgc.FFGWarning, match="leaves out your changes") as caught:
        changed.export(tmp_path)
    named = str(caught.pop(ffgc.FFGWarning).message).partition(" to ")[2].partition(", so")[0].split(", ")
    assert sorted(named) == ["equality_synapses.delay", "the object kernel_synapses_pre", "the object noise"]
    assert json.loads((tmp_path / "manifest.json").read_bytes())["changed"] == ["pooling.silenced"]


def test_an_export_of_the_first_release_is_replaced_and_keeps_its_keys(exported, tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "old")
    old, new = (json.loads((place / "manifest.json").read_bytes()) for place in (folder, exported))
    assert old["ffgc"] == "0.1.0" and old["version"] == new["version"]
    for key, entry in old.items():
        first = entry[0] if isinstance(entry, list) else entry
        if isinstance(first, dict) and key != "files":
            assert first.keys() <= (new[key][0] if isinstance(entry, list) else new[key]).keys()
        assert key in new
    compiled().export(folder)
    assert (folder / "source.ffg").read_text(encoding="utf-8") == MODEL
