"""What was written against a release, or by one, still works."""

import csv
import hashlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import nir
import numpy as np
import pytest

import ffgc
from tests.released.chips import write as chips
from tests.released.streams.write import SETTINGS, cell
from tests.spiking.portable.hardware.boards import simulated_board
from tests.spiking.portable.hardware.emulation import emulate

PROGRAM = Path(__file__).parent / "released" / "program"
STREAMS = Path(__file__).parent / "released" / "streams"
CHIPS = chips.FOLDER
# Of a mean in standard deviations, and of a variance relatively.
SPIKING_LIMITS = {"tuned": 0.02, "paper": 0.3}


def test_a_program_written_against_the_first_release(tmp_path):
    then = json.loads((PROGRAM / "surface.json").read_text())
    now = json.loads(subprocess.check_output([sys.executable, PROGRAM / "program.py"], cwd=tmp_path))
    for kind, names in then["names"].items():
        assert set(names) - set(now["names"][kind]) == set(), kind
    for kind, order in then["orders"].items():
        assert now["orders"][kind][: len(order)] == order, kind
    assert now["numbers"] == pytest.approx(then["numbers"])


def stored(suffix):
    """The folder and the setting of each file of this kind."""
    return [(path.parent.name, path.stem) for path in sorted(STREAMS.glob(f"*/*{suffix}"))]


def read_rows(path):
    rows = csv.DictReader(path.read_text().splitlines())
    return [{key: cell(text) for key, text in row.items()} for row in rows]


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def assert_holds(now, then, place=""):
    """Everything in `then` is in `now`, to rounding. A later release may add keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{place}/{key}")
    elif isinstance(then, list):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{place}/{index}")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-9, abs=1e-11), place
    else:
        assert now == then, place


def assert_same_answers(found, expected, setting):
    assert expected
    for now, then in zip(found, expected, strict=True):
        assert now["marginals"].keys() == then["marginals"].keys()
        if setting == "exact":
            assert_holds(now, then)
            continue
        exact_keys = ("row", "label", "innovations", "log_evidence", "exact_covariances")
        assert_holds(now, {key: then[key] for key in exact_keys if key in then})
        for name, old in then["marginals"].items():
            new, exact = now["marginals"][name], old["exact"]
            assert_holds(new["exact"], exact, name)
            if setting not in SPIKING_LIMITS:
                assert (new["mean"], new["variance"]) == (old["mean"], old["variance"]), name
            elif exact["variance"]:
                limit = SPIKING_LIMITS[setting]
                assert abs(new["mean"] - exact["mean"]) <= limit * exact["variance"] ** 0.5, name
                assert new["variance"] == pytest.approx(exact["variance"], rel=limit), name
            else:
                assert_holds(new, {key: exact[key] for key in ("mean", "variance")}, name)


@pytest.fixture
def resume(cli, tmp_path):
    """Run the command on a copy of a stored state, and check its answers."""

    def run(name, setting, rows=None, state=None):
        folder = STREAMS / name
        state = state or shutil.copy(folder / f"{setting}.state", tmp_path)
        flags = [part for key, value in SETTINGS[setting].items() for part in (f"--{key}", value)]
        rows = rows or folder / "rest.csv"
        done = cli("stream", folder / "model.ffg", rows, "--state", state, "--format", "json", *flags)
        assert done.status == 0, done.err
        expected = json_lines((folder / f"{setting}.jsonl").read_text())
        assert_same_answers(json_lines(done.out), expected, setting)
        return done

    return run


def test_every_back_end_and_preset_has_its_files():
    assert {setting for _, setting in stored(".state")} == set(SETTINGS)
    assert {setting for _, setting in stored(".nir")} == {"portable", "fixed"}


@pytest.mark.parametrize(("name", "setting"), stored(".state"))
def test_the_command_resumes_a_released_state(resume, tmp_path, name, setting):
    resume(name, setting)
    last = json_lines((STREAMS / name / f"{setting}.jsonl").read_text())[-1]
    assert json.loads((tmp_path / f"{setting}.state").read_text())["next_row"] == last["row"] + 1


@pytest.mark.parametrize("name", sorted({name for name, _ in stored(".state")} - {"from_a_file"}))
def test_python_resumes_a_released_state_and_so_does_the_state_that_it_saves(tmp_path, name):
    folder, found = STREAMS / name, []
    state, rows = shutil.copy(folder / "exact.state", tmp_path), read_rows(folder / "rest.csv")
    for part in ([], rows[:1], rows[1:]):
        with ffgc.stream(folder / "model.ffg", state=state, backend="exact") as stream:
            found += [stream.update(row).to_dict() for row in part]
    expected = {row["row"]: row for row in json_lines((folder / "exact.jsonl").read_text())}
    assert found[-1]["row"] == max(expected)
    if name == "dates_as_days":  # Without `by`, only the command labels a row.
        for row in expected.values():
            del row["label"]
            for belief in row["marginals"].values():
                belief.pop("label", None)
    # `update` does not return the absent rows that a label reveals.
    assert_same_answers(found, [expected[row["row"]] for row in found], "exact")


def test_the_command_passes_over_the_lines_that_a_release_filtered(resume, tmp_path):
    rows = STREAMS / "from_a_file" / "grown.csv"
    body = json.loads((rows.parent / "exact.state").read_text())
    head = {key: body.pop(key) for key in ("format", "version", "ffgc", "checksum")}
    # The state names its file by an absolute path, which has to be that of this checkout.
    body["input"]["file"] = str(rows.resolve())
    head["checksum"] = hashlib.sha256(json.dumps(body).encode()).hexdigest()[:16]
    (state := tmp_path / "state").write_text(json.dumps(head | body))
    assert "filtered already" in resume("from_a_file", "exact", rows, state).err


def simulate(graph, inputs):
    """The two lines of docs/circuits.md, with the weights of a NIR file."""
    (neurons,) = (name for name, node in graph.nodes.items() if isinstance(node, nir.CubaLIF))
    (output,) = (name for name, node in graph.nodes.items() if isinstance(node, nir.Output))

    def into(name, spikes, channels):
        return sum(out_of(source, spikes, channels) for source, target in graph.edges if target == name)

    def out_of(name, spikes, channels):
        node = graph.nodes[name]
        if isinstance(node, nir.CubaLIF | nir.Input):
            return spikes if name == neurons else channels
        arriving = into(name, spikes, channels)
        (active,) = arriving.nonzero()
        return node.weight[:, active] @ arriving[active] + getattr(node, "bias", 0)

    current, spikes = np.zeros((2, len(graph.nodes[neurons].r)), np.float32)
    for channels in inputs:
        current += into(neurons, spikes, channels)
        spikes = np.float32(current > 0.5)
        yield into(output, spikes, channels)


@pytest.mark.parametrize(("name", "setting"), stored(".nir"))
def test_a_released_nir_file_decodes_to_the_same_answers(name, setting):
    path = STREAMS / name / f"{setting}.nir"
    contract, rows = ffgc.read_contract(path), read_rows(path.with_name("sample.csv"))
    series = contract.decode(list(simulate(nir.read(path), contract.encode(rows))))
    found = {
        key + "".join(f"[{index}]" for index in place): [mean, estimate.variance[place]]
        for key, estimate in series.items()
        for place, mean in np.ndenumerate(estimate.mean)
        if not np.isnan(mean)
    }
    expected = json.loads(path.with_suffix(".nir.json").read_text())
    assert found.keys() == expected.keys()
    assert_holds(found, expected)


def resume_on_a_chip(cli, folder, chip, *options):
    flags = [part for key, value in chips.SETTINGS[chip].items() for part in (f"--{key}", value)]
    state = shutil.copy(CHIPS / f"{chip}.state", folder)
    files = (CHIPS / "model.ffg", CHIPS / "rest.csv", "--state", state)
    done = cli("stream", *files, "--format", "json", *flags, *options)
    assert done.status == 0, done.err
    assert_same_answers(json_lines(done.out), json_lines((CHIPS / f"{chip}.jsonl").read_text()), chip)


@pytest.mark.parametrize("chip", chips.SETTINGS)
def test_a_released_state_of_a_chip_resumes(cli, tmp_path, chip):
    resume_on_a_chip(cli, tmp_path, chip)


@pytest.mark.slow
def test_a_released_state_resumes_on_the_board_of_its_release(cli, tmp_path):
    shutil.unpack_archive(CHIPS / "fpga.tar.gz", tmp_path / "project")
    with simulated_board(tmp_path / "project") as (_, device):
        resume_on_a_chip(cli, tmp_path, "fpga", "--port", device)


def test_a_released_loihi_file_decodes_to_the_same_answers():
    rows = [{"y": y} for y in ffgc.load(CHIPS / "model.ffg").data["y"]]
    _, outputs, _ = emulate(json.loads((CHIPS / "loihi.json").read_text()), rows)
    found = ffgc.read_contract(CHIPS / "loihi.json").decode(outputs)["x"]
    for row in json_lines((CHIPS / "loihi.jsonl").read_text()):
        then = list(row["marginals"].values())
        assert found.mean[row["row"]] == pytest.approx([belief["mean"] for belief in then], rel=1e-12)
        assert found.variance[row["row"]] == pytest.approx([belief["variance"] for belief in then], rel=1e-12)
