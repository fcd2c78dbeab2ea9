"""The project that --chip fpga writes. The slow tests run its Makefile."""

import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ffgc
from ffgc.export.fpga.simulate import read_rows
from ffgc.spiking.portable.hardware.fpga import ram_blocks
from tests.spiking.portable.filters import FILTERS, NILE, compiled, level, network_of, nile_rows
from tests.spiking.portable.hardware.boards import make
from tests.streaming_models import columns, over_rows

MARKED = over_rows(
    'data y[T] column "secret */ `define" missing -999; secret[0] ~ Flat(2)',
    "y[t] ~ N(secret[t][0], 1); filter secret[t]; "
    "secret[t+1] ~ N([[1, 1], [0, 0.8]] @ secret[t], diag([0.5, 0.3]))",
)


@pytest.fixture(scope="module")
def nile(models, tmp_path_factory):
    flows, folder = ffgc.load(models / "nile_filter.ffg").data["y"], tmp_path_factory.mktemp("nile")
    data = pd.DataFrame({"y": flows, "r": 15099.0})
    compiled(NILE, data, chip="fpga").export(folder)
    data.to_csv(folder / "rows.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    compiled(level(), chip="fpga", gains="fixed", tolerance=0.03).export(folder)
    return folder


def test_the_fpga_runs_the_portable_presets_own_network():
    plain, chip = (network_of(NILE, nile_rows(50, 0), **options) for options in ({}, {"chip": "fpga"}))
    assert np.array_equal(plain.weights, chip.weights) and np.array_equal(
        plain.input_weights, chip.input_weights
    )


def test_no_text_of_the_model_reaches_the_code(nile, tmp_path):
    compiled(MARKED, {"y": columns(MARKED)["y"]}, chip="fpga").export(tmp_path)
    differing = {p.name for p in tmp_path.iterdir() if p.read_bytes() != (nile / p.name).read_bytes()}
    assert differing == {"ffgc_sizes.vh", "network.hex", "manifest.json"}
    _, *sizes = (tmp_path / "ffgc_sizes.vh").read_text().splitlines()
    assert all(re.fullmatch(r"localparam (\[31:0\] )?[A-Z_]+ = (32'h)?[0-9a-f]+;", line) for line in sizes)
    assert re.fullmatch(r"([0-9a-f]{12}\n)+", (tmp_path / "network.hex").read_text())
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["format"], manifest["version"]) == ("ffgc-fpga", 1)


def test_every_process_makes_the_same_image(shell, models, tmp_path):
    """A stream compiles the model again, and must arrive at the fingerprint of the project."""
    for seed in "12":
        shell(
            "compile",
            models / "nile_filter.ffg",
            "--chip",
            "fpga",
            "-o",
            tmp_path / seed,
            PYTHONHASHSEED=seed,
        )
    assert (tmp_path / "1/network.hex").read_text() == (tmp_path / "2/network.hex").read_text()


def test_a_network_that_does_not_fit_is_refused(cli, models, tmp_path):
    done = cli("compile", models / "decoder.ffg", "--chip", "fpga", "-o", tmp_path / "project")
    assert done.status == 1 and not list(tmp_path.iterdir())
    assert re.search(
        r"needs [\d,]+ words of network memory, of at most 16,384\nhint: use --gains fixed", done.err
    )
    assert cli("compile", models / "decoder.ffg", "--chip", "fpga", "--gains", "fixed").status == 0


@pytest.mark.parametrize("name", ["Makefile", "ffgc_core.v", "answers.csv", "manifest.json"])
def test_other_peoples_files_stay(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ffgc.FFGError, match="was not written by ffgc"):
        compiled(level(), chip="fpga", gains="fixed").export(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_project_replaces_only_one_of_its_own_kind(cli, models, tmp_path):
    for tolerance in (0.01, 0.02):
        compiled(level(), chip="fpga", tolerance=tolerance).export(tmp_path)
    assert "another kind of project" in cli("compile", models / "sensor_fusion.ffg", "-o", tmp_path).err


@pytest.mark.slow
def test_the_nile_is_clean_small_and_quick(nile):
    assert make(nile, "lint").stderr == ""
    make(nile, "bitstream")
    report = json.loads((nile / "build/report.json").read_text())
    assert report["utilization"]["ICESTORM_LC"]["used"] <= 1500
    assert [clock["achieved"] >= 24 for clock in report["fmax"].values()] == [True]
    assert b"\x7e\xaa\x99\x7e" in (nile / "ffgc.bin").read_bytes()[:64]  # An iCE40 bitstream's preamble.
    said = make(nile, "simulate", "ROWS=rows.csv", "SIMULATOR=verilator").stdout
    assert 1000 < int(re.search(r"at most ([\d,]+)", said)[1].replace(",", "")) <= 7500


@pytest.mark.slow
def test_the_largest_design_that_is_accepted_builds(small, tmp_path):
    for path in (path for path in small.iterdir() if path.is_file()):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    sizes = {"SLOTS": 4096, "SLOT_BITS": 12, "QUEUE_BITS": 8, "INPUT_BITS": 26}
    lines = [f"localparam {name} = {size};\n" for name, size in sizes.items()]
    (tmp_path / "ffgc_sizes.vh").write_text("".join(lines) + "localparam [31:0] FINGERPRINT = 1;\n")
    make(tmp_path, "lint", "bitstream")
    report = json.loads((tmp_path / "build/report.json").read_text())
    assert report["utilization"]["ICESTORM_RAM"]["used"] == ram_blocks(sizes) == 30


@pytest.mark.slow
def test_the_synthesised_gates_give_the_same_answers(small):
    (small / "rows.csv").write_text("y\n1\n\n-2\n")
    answers = []
    for simulator in ("icarus", "synthesised"):
        make(small, "simulate", "ROWS=rows.csv", f"SIMULATOR={simulator}")
        answers.append((small / "answers.csv").read_text())
    assert answers[0] == answers[1] and len(answers[0].splitlines()) == 4


@pytest.mark.slow
@pytest.mark.parametrize("text", [MARKED, FILTERS["uneven times"]], ids=["flat start", "late start"])
def test_simulate_writes_the_columns_of_a_stream(text, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    header = {"y": "secret */ `define"} if text is MARKED else {}
    for name, seed in (("sample.csv", 0), ("my rows.csv", 1)):
        rows = pd.DataFrame(columns(text, 24 // (1 + seed), seed)).rename(columns=header)
        rows.to_csv(name, index=False, na_rep="-999" if text is MARKED else "")
    (tmp_path / "m.ffg").write_text(text)
    options = ["--data", "sample.csv", "--chip", "fpga"]
    assert cli("compile", "m.ffg", *options, "-o", "project").status == 0
    streamed = cli("stream", "m.ffg", "my rows.csv", *options, "--format", "csv").out
    # -S hides every installed package, ffgc among them.
    python = f"PYTHON={os.path.realpath(sys.executable)} -S"
    make(tmp_path / "project", "simulate", "ROWS=../my rows.csv", python)
    answers = pd.read_csv("project/answers.csv")
    assert answers.shape == (12, 5 if text is MARKED else 3) and answers.iloc[0].isna().any()
    pd.testing.assert_frame_equal(
        answers, pd.read_csv(io.StringIO(streamed))[answers.columns], check_exact=True
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "message", "answered"),
    [
        ("y\n1\n1e9\n", "rows.csv:3: row 1: overflow: 'y' is 1e9", 1),
        ("y\n1\n2\n30\n", "rows.csv:4: row 2: overflow: a value has left", 2),
        ("y\n1\n1_0\n", "rows.csv:3: row 1: '1_0' in column 'y' is not a number", 1),
        ("y\n1,5\n", "rows.csv:2: this line has 2 cells", None),
        ("x;y\n1;5\n", "rows.csv:1: the header needs one column 'y'", None),
    ],
)
def test_simulate_stops_at_a_bad_row(small, rows, message, answered):
    (small / "rows.csv").write_text(rows)
    with pytest.raises(subprocess.CalledProcessError) as failure:
        make(small, "simulate", "ROWS=rows.csv")
    answers = small / "answers.csv"
    assert (
        message in failure.value.stderr
        and (len(pd.read_csv(answers)) if answers.exists() else None) == answered
    )


def test_simulate_reads_blank_lines_and_blank_cells(tmp_path, capsys):
    manifest = {"inputs": [{"column": "y"}], "where": []}
    (path := tmp_path / "rows.csv").write_text("\ufeffy,z\r\n1,2\r\n\r\n,\r\n3,4\r\n\r\n", encoding="utf-8")
    assert [(line, row["y"]) for line, row in read_rows(path, manifest)] == [(2, "1"), (4, ""), (5, "3")]
    assert "rows.csv:4: a line of blank cells" in capsys.readouterr().err


@pytest.mark.slow
def test_simulate_says_that_it_neither_picks_rows_nor_reads_dates(cli, tmp_path):
    (tmp_path / "rows.csv").write_text(
        "site,year,y\n" + "".join(f"{s},{2000 + k},{k % 3}\n" for s in "ab" for k in range(9))
    )
    (tmp_path / "own.csv").write_text("site,year,y\na,2000,1\n")
    text = level().replace("data y[T]", 'data y[T] from "rows.csv" by "year" where "site" = "a"')
    (tmp_path / "m.ffg").write_text(text)
    assert (
        cli("compile", tmp_path / "m.ffg", "--chip", "fpga", "--gains", "fixed", "-o", tmp_path / "p").status
        == 0
    )
    assert "does not read the column 'year'" in make(tmp_path / "p", "simulate", "ROWS=../own.csv").stderr
    with pytest.raises(subprocess.CalledProcessError) as failure:
        make(tmp_path / "p", "simulate", "ROWS=../rows.csv")
    assert "rows.csv:11: the model takes only rows whose 'site' is 'a'" in failure.value.stderr
