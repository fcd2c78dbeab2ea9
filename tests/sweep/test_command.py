"""The grid, the table and the faults of a call."""

import json
import math
import os
import subprocess
import sys

import pytest

from ffgc.spiking.stdp.weights import SHIPPED


def log_normal(value, variance):
    return -(math.log(2 * math.pi * variance) + value**2 / variance) / 2


def test_every_combination_runs_once_and_in_order(exact, rows, performed):
    done = exact("--seed", "9..10,2", "--seed", "2", "--set", "noise=5,1", "--window", "1,1.0,0.5")
    assert done.status == 0
    assert done.out == "12 runs: 12 ok, 0 failed (12 new, 0 reused)\nWrote r.csv\n"
    assert "12 of 12 runs done" in done.err
    assert len(performed) == 12
    assert [(row["window"], row["set_noise"], row["seed"]) for row in rows()] == [
        (window, noise, seed) for window in ("0.5", "1") for noise in "15" for seed in ("2", "9", "10")
    ]
    for row in rows():
        assert (row["format"], row["status"], row["spikes"]) == ("ffgc-sweep-1", "ok", "")
        assert float(row["log_evidence"]) == pytest.approx(log_normal(1, 4 + float(row["set_noise"])))


@pytest.mark.parametrize(("prefix", "column"), [("", "data"), ("y=", "data_y")])
def test_data_files(exact, rows, folder, prefix, column):
    (folder / "y.csv").unlink()
    (folder / "a.csv").write_text("y\n2\n")
    (folder / "b.csv").write_text("y\n3\n")
    (folder / "c,d.csv").write_text("y\n4\n")
    assert exact("--data", f"{prefix}a.csv,./b.csv", "--data", f"{prefix}c,d.csv").status == 0
    expected = {"a.csv": log_normal(2, 5), "b.csv": log_normal(3, 5), "c,d.csv": log_normal(4, 5)}
    assert {row[column]: float(row["log_evidence"]) for row in rows()} == pytest.approx(expected)


def test_commas_in_brackets_belong_to_the_value(exact, rows, folder):
    (folder / "m.ffg").write_text("const m = [0, 0]\nx ~ N(m, eye(2))\n")
    assert exact("--set", "m=[1, 2],[3, 4]").status == 0
    assert [row["set_m"] for row in rows()] == ["[1, 2]", "[3, 4]"]


def test_a_failing_run_is_a_row(exact, rows):
    done = exact("--set", "noise=-1,1")
    assert done.status == 0
    assert "1 ok, 1 failed" in done.out
    assert "warning: 1 run failed: m.ffg:9:" in done.err
    assert [row["status"] for row in rows()] == ["error", "ok"]


def test_a_sweep_with_no_success_is_a_fault(exact, rows, folder):
    (folder / "m.ffg").write_text("data a = 1\ndata b = 2\nx ~ N(0, 1)\na = x\nb = x\n")
    done = exact("--seeds", 2)
    assert done.status == 1
    assert "no run succeeded" in done.err
    assert [row["status"] for row in rows()] == ["error", "error"]


def test_cells_are_never_formulas(exact, rows, folder):
    names = ["=1+1.csv", "@a.csv", "+b.csv", "'c.csv", "d\ne.csv"]
    for name in names:
        (folder / name).write_text("y\n2\n")
    arguments = [*(f"--data={name}" for name in names), "--set", "noise=-1+2,+2"]
    assert exact(*arguments).status == 0
    assert {row["data"] for row in rows()} == {"'=1+1.csv", "'@a.csv", "'+b.csv", "''c.csv", "d\\ne.csv"}
    assert {row["set_noise"] for row in rows()} == {"'-1+2", "+2"}
    assert "0 new, 10 reused" in exact(*arguments).out


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--seed", "5..1"], 2, "is empty"),
        (["--seed", "1,,2"], 2, "empty value"),
        (["--seed", "1", "--seeds", "2"], 2, "not both"),
        (["--neurons", "1.5"], 2, "whole numbers"),
        (["--lesion", "0,2"], 2, "--lesion cannot be 2.0"),
        (["--window", "nan"], 2, "--window cannot be nan"),
        (["--preset", "tuned,best"], 2, "tuned or paper"),
        (["--set", "noise"], 2, "NAME=VALUE"),
        (["--data", "y.csv", "--data", "y=other.csv"], 2, "either"),
        (["--scheduler", " "], 2, "takes an address"),
        (["--jobs", "0"], 2, "--jobs"),
        (["--plot", "p.png"], 2, "--no-plot"),
        (["-o", "r.txt"], 2, ".csv"),
        (["--seeds", 10**30], 1, "the limit is 100,000"),
        (["--seeds", 1000, "--neurons", "2..1000"], 1, "999,000 runs"),
        (["--set", "nois=1,2"], 1, "did you mean 'noise'"),
        (["--data", "y.csv,absent.csv"], 1, "absent.csv does not exist"),
        (["--weights", "y.csv"], 1, "cannot use the weights file y.csv"),
        (["-o", "absent/r.csv"], 1, "folder does not exist"),
    ],
)
def test_bad_calls_write_nothing(exact, folder, arguments, status, message):
    done = exact(*arguments)
    assert (done.status, done.out) == (status, "")
    assert message in done.err
    assert sorted(os.listdir(folder)) == ["m.ffg", "other.csv", "y.csv"]


def test_a_fault_in_the_model_is_located(exact, folder):
    (folder / "m.ffg").write_text("x ~ N(mu, 1)\n")
    done = exact("--seeds", 3)
    assert done.status == 1
    assert done.err.startswith("m.ffg:1:7: error:")


@pytest.mark.slow
def test_spiking_rows_match_ffgc_run(cli, folder, rows):
    common = ["m.ffg", "--target", "numpy", "--window", "0.3", "--seed", "3"]
    assert cli("sweep", *common, "-o", "r.csv", "--lesion", "0,1", "--jobs", "1").status == 0
    sound, silenced = rows()
    alone = json.loads(cli("run", *common, "--format", "json").out)
    belief = alone["marginals"]["x[0]"]
    assert float(sound["mean_error"]) == pytest.approx(abs(belief["mean"] - 0.8) / 0.8**0.5)
    assert float(sound["variance_error"]) == pytest.approx(abs(belief["variance"] / 0.8 - 1))
    assert float(sound["estimated_mean_error"]) == pytest.approx(belief["estimated_error"]["mean"])
    assert int(sound["spikes"]) == alone["network"]["spikes"]
    assert int(sound["network_neurons"]) == alone["network"]["neurons"]
    assert float(sound["simulated_seconds"]) == alone["network"]["simulated_seconds"]
    assert silenced["status"] == "error"
    assert "no spikes" in silenced["error"]
    assert (folder / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_weights_reach_the_run(cli, folder, rows):
    (folder / "good.json").write_bytes(SHIPPED.read_bytes())
    (folder / "weak.json").write_text('{"format": "ffgc-weights", "version": 1, "x": [1], "y": [1]}')
    cli("sweep", "m.ffg", "-o", "r.csv", "--target", "numpy", "--weights", "good.json,weak.json")
    assert [(row["weights"], row["status"]) for row in rows()] == [
        ("good.json", "ok"),
        ("weak.json", "error"),
    ]


def test_other_commands_do_not_import_the_sweep():
    code = "import sys, ffgc.cli.main; print({'ffgc.sweep', 'distributed', 'filelock'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
