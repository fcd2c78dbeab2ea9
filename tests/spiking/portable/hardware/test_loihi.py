import dataclasses
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import ffgc
from ffgc.spiking.portable.hardware import loihi
from tests.spiking.portable.filters import (
    FILTERS,
    NILE,
    assert_accurate,
    compiled,
    errors_against,
    level,
    nile_rows,
    on_other_rows,
)
from tests.spiking.portable.hardware.cases import CASES, overflowing
from tests.spiking.portable.hardware.emulation import emulate, exported, fires, in_brian2
from tests.streaming_models import columns, over_rows, rows_of

EXAMPLE = Path(__file__).parents[4] / "examples/simulators/nile_in_brian2_loihi.py"


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    text, sample, unseen = CASES[request.param]
    program, folder = compiled(text, sample, chip="loihi"), tmp_path_factory.mktemp("loihi")
    return program._plan.backend.neurons, exported(program, folder), folder / "network.json", unseen


@pytest.fixture(scope="module")
def nile(models):
    flows = ffgc.load(models / "nile_filter.ffg").data["y"]
    return compiled(NILE, {"y": flows, "r": np.full(len(flows), 15099.0)}, chip="loihi")


def assert_within_limits(file):
    sources, targets, mantissas, exponents = np.array(file["synapses"]).T
    assert np.abs(mantissas).min() > 0 and np.abs(mantissas).max() <= 255 and set(exponents) <= set(range(8))
    ends = [end for _, end in file["cores"]]
    assert [first for first, _ in file["cores"]] == [0, *ends[:-1]] and ends[-1] == file["neurons"]
    assert np.diff([0, *ends]).max() <= 1024
    onto = np.searchsorted(ends, targets, "right")
    axons = Counter(zip(onto, sources, mantissas > 0, exponents, strict=True))
    assert max(Counter(core for core, *_ in axons).values()) <= 4096
    senders = [np.searchsorted(ends, source, "right") for _, source, *_ in axons if source < ends[-1]]
    assert max(Counter(senders).values()) <= 4096
    assert np.bincount(onto).max() * 18 <= 2**20


def test_the_nile_fits_one_core(nile, tmp_path):
    file = exported(nile, tmp_path)
    assert (file["format"], file["version"]) == ("ffgc-loihi", 1)
    assert file["cores"] == [[0, file["neurons"]]] and file["neurons"] <= 500 and file["steps_per_row"] <= 40
    assert (nile.options.preset, nile.options.tolerance, nile.options.headroom) == ("portable", 0.01, 2)
    found = nile.run().to_dataframe()
    assert np.sqrt(np.mean((found["mean"] - found["exact_mean"]) ** 2 / found["exact_variance"])) < 0.01
    assert np.sqrt(np.mean((found["variance"] / found["exact_variance"] - 1) ** 2)) < 0.01


def test_the_file_gives_the_spikes_of_brian2_and_then_overflows(case):
    network, file, path, unseen = case
    assert_within_limits(file)
    rows = overflowing(network, unseen)
    spikes, outputs, wraps = emulate(file, rows)
    assert not wraps.any() and np.array_equal(spikes, in_brian2(network, rows))
    with pytest.raises(ffgc.FFGError, match=f"overflowed in row {len(rows) - 1}"):
        ffgc.read_contract(path).decode(outputs)


def test_nothing_wraps_round_for_any_cells_that_the_lines_carry(case):
    _, file, _, unseen = case
    random, overflows, ends = np.random.default_rng(0), 0, {}
    for line in (line for line in file["inputs"] if line["role"] == "bit"):
        ends.setdefault(line["column"], []).append(
            line["offset"] + line["quantum"] * np.array(line["carries"])
        )
    ends = {column: (np.max(pairs, axis=0)[0], np.min(pairs, axis=0)[1]) for column, pairs in ends.items()}
    for _ in range(40):
        rows = rows_of(unseen)[:4]
        for row in rows[random.integers(3) :]:
            row |= {c: random.choice([*pair, random.uniform(*pair), row[c]]) for c, pair in ends.items()}
        _, outputs, wraps = emulate(file, rows)
        flagged = np.flatnonzero(outputs[:, -1])
        overflows += len(flagged) > 0
        assert not wraps[: flagged[0] + 1 if len(flagged) else None].any()
    assert overflows > 20


def test_the_contract_encodes_bit_lines_and_refuses_what_they_cannot_carry(nile, tmp_path):
    file, data = exported(nile, tmp_path), nile_rows(400, 3, rough=True)
    contract = ffgc.read_contract(tmp_path / "network.json")
    lines = contract.encode(rows := rows_of(data))[:: contract.steps_per_row]
    assert lines.tolist() == [[fires(c, row, row is rows[0]) for c in file["inputs"]] for row in rows]
    exact = ffgc.compile(ffgc.parse(NILE, data), backend="exact").run()
    assert_accurate(errors_against(exact, "x", contract.decode(emulate(file, rows).outputs)["x"]).T, 0.01)
    for cell in (1e5, -1e5, np.inf, 1e308):
        with pytest.raises(ffgc.FFGError, match=r"row 1: overflow: 'y' is .* input lines"):
            contract.encode([rows[0], rows[0] | {"y": cell}])


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e5, 0), (1, 1e7)])
def test_other_units_and_a_large_offset(scale, offset):
    text = level(prior=f"{offset}, {9 * scale**2}", r=f"{scale**2}", q=f"{0.5 * scale**2}")
    sample, unseen = ({"y": offset + scale * columns(text, 60, seed)["y"]} for seed in (0, 1))
    network = compiled(text, sample, chip="loihi")._plan.backend.neurons
    assert_accurate(on_other_rows(network, text, sample, unseen), 0.01)


def test_every_weight_is_one_or_two_synapses():
    weights = np.arange(1 - 2**15, 2**15)
    sources, _, mantissas, exponents = loihi.split_weights(
        np.column_stack([np.arange(len(weights))] * 2 + [weights])
    ).T
    assert np.array_equal(np.bincount(sources, mantissas << exponents), weights)
    assert np.bincount(sources).max() == 2 and np.abs(mantissas).max() == 255


def test_a_decoder_takes_several_cores(models, tmp_path):
    model = ffgc.load(models / "decoder.ffg")
    program = ffgc.compile(model, chip="loihi", gains="fixed", tolerance=0.03)
    file, rows = (
        exported(program, tmp_path),
        [{f"c{k}": n for k, n in enumerate(z)} for z in model.data["z"][:5]],
    )
    assert len(file["cores"]) > 1 and all(channel["weights"] for channel in file["outputs"])
    assert_within_limits(file)
    spikes, _, wraps = emulate(file, rows)
    assert not wraps.any() and np.array_equal(spikes, in_brian2(program._plan.backend.neurons, rows))


def test_cores_shrink_until_their_outgoing_axons_fit(nile, monkeypatch):
    network = nile._plan.backend.neurons
    monkeypatch.setattr(loihi, "CORE", loihi.CORE._replace(axons_out=600))
    placed = loihi.place(network)
    assert len(placed.cores) > 1 and placed.fullest.axons_out <= 600
    monkeypatch.setattr(loihi, "CORE", loihi.CORE._replace(axons_out=5))
    with pytest.raises(ffgc.FFGError, match="more than the chip's 128 cores"):
        loihi.place(network)
    monkeypatch.setattr(loihi, "CORE", loihi.CORE._replace(axons_in=100))
    with pytest.raises(ffgc.FFGError, match=r"one neuron needs \d+ incoming axons"):
        loihi.place(network)


def test_only_the_default_tolerance_gives_way():
    text = FILTERS["offsets from columns"]
    with pytest.warns(ffgc.FFGWarning, match=r"a tolerance of 0\.02, because Loihi"):
        compiled(text, chip="loihi").run()
    with pytest.raises(ffgc.FFGError, match=r"for Loihi to hold within a tolerance of 0\.001"):
        compiled(text, chip="loihi", tolerance=0.001)


def test_a_headroom_of_4_is_kept_if_it_is_asked_for():
    assert compiled(level(), chip="loihi", headroom=4).options.headroom == 4
    assert ffgc.Options().headroom == 4 and dataclasses.replace(ffgc.Options(), chip="loihi").headroom == 2


def test_a_flat_start_leaves_a_speed_unconstrained(tmp_path):
    text = over_rows(
        "data y[T]; x[0] ~ Flat(2)",
        "y[t] ~ N(x[t][0], 1); filter x[t]; x[t+1] ~ N([[1, 1], [0, 0.8]] @ x[t], diag([0.5, 0.3]))",
    )
    file = exported(compiled(text, chip="loihi"), tmp_path)
    outputs = emulate(file, rows_of(columns(text))[:3]).outputs
    means = ffgc.read_contract(tmp_path / "network.json").decode(outputs)["x"].mean
    assert np.isnan(means).tolist() == [[False, True], [False, False], [False, False]]


def test_a_stream_equals_its_batch_and_resumes_on_that_chip_alone(tmp_path):
    data, state = nile_rows(30, 0), tmp_path / "state"
    model, rows, means = ffgc.parse(NILE, data), rows_of(data), []
    for part in (rows[:10], rows[10:]):
        with ffgc.stream(model, chip="loihi", state=state) as stream:
            with pytest.raises(ffgc.FFGError, match=rf"^error: row {len(means)}: overflow: 'y' is 1e\+06"):
                stream.update(y=1e6, r=15099)
            means += [stream.update(row)["x"].mean for row in part]
    assert means == ffgc.compile(model, chip="loihi").run().to_dataframe()["mean"].tolist()
    with pytest.raises(ffgc.FFGError, match="saved with chip loihi"):
        ffgc.stream(model, preset="portable", headroom=2, state=state)


def test_the_command_states_its_settings_and_keeps_other_files(cli, models, tmp_path):
    model, path = models / "nile_filter.ffg", tmp_path / "network.json"
    for arguments in (["run"], ["compile", "-o", path], ["compile", "-o", path]):
        done = cli(*arguments, model, "--chip", "loihi")
        assert done.status == 0 and "sized for Loihi at a tolerance of 0.01 and a headroom of 2" in done.out
    record = json.loads(cli("run", model, "--chip", "loihi", "--format", "json").out)
    assert record["settings"]["chip"] == "loihi" and record["chip"]["cores"] == 1
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    with pytest.raises(ffgc.FFGError, match="a newer ffgc"):
        ffgc.read_contract(path)
    path.write_text(text := '{"mine": 1}')
    assert "not written by ffgc" in cli("compile", model, "--chip", "loihi", "-o", path).err
    assert "ends in .json" in cli("compile", model, "--chip", "loihi", "-o", tmp_path / "folder").err
    assert path.read_text() == text and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("show", [(), "messages", "network"])
def test_every_view_of_a_diagram_takes_a_chip(show):
    model = ffgc.parse(level(), columns(level(), 4))
    same = model.to_dot(show=show, chip="loihi") == model.to_dot(show=show, preset="portable")
    assert same == (show != "network")


@pytest.mark.parametrize("other", [("--backend", "exact"), ("--preset", "paper")])
def test_a_chip_takes_only_the_portable_preset(cli, models, other):
    done = cli("run", models / "nile_filter.ffg", "--chip", "loihi", *other)
    assert done.status == 2 and f"leave out {other[0]} or --chip" in done.err


@pytest.mark.slow
def test_the_same_spikes_in_brian2_loihi(case):
    pytest.importorskip("brian2_loihi")
    network, _, path, unseen = case
    rows = overflowing(network, unseen)
    np.save(path.with_name("inputs.npy"), ffgc.read_contract(path).encode(rows))
    # brian2-loihi changes Brian2's default clock, so it gets a process of its own.
    script = (
        "import runpy, numpy, brian2; brian2.prefs.codegen.target = 'numpy'; "
        f"run = runpy.run_path({str(EXAMPLE)!r})['run_file']; "
        "numpy.save('spikes.npy', run('network.json', numpy.load('inputs.npy'))[0])"
    )
    subprocess.run([sys.executable, "-c", script], cwd=path.parent, check=True)
    assert np.array_equal(np.load(path.with_name("spikes.npy")), in_brian2(network, rows))


@pytest.mark.slow
def test_the_brian2_loihi_example(tmp_path):
    pytest.importorskip("brian2_loihi")
    done = subprocess.run([sys.executable, EXAMPLE], cwd=tmp_path, check=True, capture_output=True, text=True)
    last = done.stdout.splitlines()[-1]
    assert last.startswith("Largest error") and 0 < float(last.split()[-2]) < 0.05


@pytest.mark.slow
def test_sana_fe_fires_as_many_spikes(case):
    pytest.importorskip("sanafe")
    from benchmarks.peers.sana_fe import estimate

    network, _, path, unseen = case
    found = estimate(path, rows := rows_of(unseen))
    assert found.spikes == in_brian2(network, rows).sum() / len(rows)
    assert 0 < found.neuron_joules < found.joules and found.seconds > 0
