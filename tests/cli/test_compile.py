import csv
import io
import json

import pytest


@pytest.fixture
def fusion(models):
    return models / "sensor_fusion.ffg"


def test_compile_prints_what_was_built_and_no_beliefs(cli, fusion):
    status, out, err = cli("compile", fusion)
    assert (status, err) == (0, "") and "neurons" in out and "mean" not in out
    assert json.loads(cli("compile", fusion, "--format", "json").out)["network"]["spikes"] is None


def test_run_is_compile_with_run(cli, fusion):
    done = cli("run", fusion, "--target", "numpy")
    assert done == cli("compile", fusion, "--run", "--target", "numpy") and done.err == ""
    assert "exact mean" in done.out.splitlines()[0]
    assert all(
        word in done.out.splitlines()[-1] for word in ("neurons", "synapses", "spikes", "simulated time")
    )


def test_json_and_csv_hold_the_same_numbers(cli, fusion):
    record = json.loads(cli("run", fusion, "--format", "json").out)
    (row,) = csv.DictReader(io.StringIO(cli("run", fusion, "--format", "csv").out))
    belief = record["marginals"][row["variable"]]
    assert belief["exact"]["variance"] == float(row["exact_variance"]) == pytest.approx(1 / (1 / 9 + 1 + 4))
    assert belief["mean"] == float(row["mean"]) != belief["exact"]["mean"]
    assert belief["estimated_error"]["mean"] == float(row["estimated_mean_error"]) > 0
    assert record["network"].keys() >= {"neurons", "synapses", "spikes", "windows", "simulated_seconds"}


def test_the_exact_back_end_has_no_network_and_lists_vectors_by_component(cli, models):
    record = json.loads(cli("run", models / "pose_graph.ffg", "--backend", "exact", "--format", "json").out)
    assert "network" not in record and record["marginals"]["pose[3][1]"].keys() == {"mean", "variance"}
    assert record["covariances"]["pose[3]"][1][1] == record["marginals"]["pose[3][1]"]["variance"]


def test_an_unconstrained_variable_is_null_with_a_warning(cli, tmp_path):
    (tmp_path / "m.ffg").write_text("x ~ N(0, 1)\nfree ~ Flat()")
    status, out, err = cli("run", tmp_path / "m.ffg", "--format", "json")
    assert status == 0 and json.loads(out)["marginals"]["free"]["mean"] is None
    assert "free (line 2) is unconstrained" in err


def test_a_long_table_is_shortened_unless_asked(cli, models):
    short, whole = (
        cli("run", models / "nile.ffg", "--backend", "exact", *more).out for more in ([], ["--all"])
    )
    assert "level[0]" in short and "level[99]" in short and "level[50]" not in short
    assert whole.count("level[") == 100


def test_data_and_set_override_the_model(cli, models, tmp_path):
    (tmp_path / "mine.csv").write_text("y\n5\n7\n")
    options = ["--data", tmp_path / "mine.csv", "--set", "drift_var=0", "--set", "noise_var=2*2"]
    record = json.loads(
        cli("run", models / "nile.ffg", "--backend", "exact", "--format", "json", *options).out
    )
    assert list(record["marginals"].values()) == [pytest.approx({"mean": 6, "variance": 2})] * 2


def test_check_finds_what_only_solving_shows(cli, fusion, tmp_path):
    (tmp_path / "m.ffg").write_text("x = 1\ndata y = 2\ny = x")
    assert cli("check", fusion).out.endswith("is ok\n")
    status, _, err = cli("check", tmp_path / "m.ffg")
    assert status == 1 and "contradict" in err


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        ("--neurons 0", 2, "--neurons"),
        ("--rate nan", 2, "--rate"),
        ("--window -1", 2, "--window"),
        ("--lesion 1.5", 2, "--lesion"),
        ("--seed -1", 2, "--seed"),
        ("--preset fast", 2, "--preset"),
        ("--set x", 2, "NAME=VALUE"),
        ("--plot a.doc", 2, ".png"),
        ("--set drift=1", 1, "drift_var"),
        ("--data absent.csv", 1, "absent.csv"),
        ("--weights absent.json", 1, "absent.json"),
        ("--preset paper --tolerance 0.1", 1, "tuned"),
    ],
)
def test_wrong_calls_and_faults_have_their_statuses(cli, models, arguments, status, complaint):
    done = cli("run", models / "nile.ffg", *arguments.split())
    assert (done.status, done.out) == (status, "") and complaint in done.err


@pytest.mark.parametrize("name", ["absent.ffg", "."])
def test_an_unreadable_model_is_a_fault(cli, tmp_path, name):
    status, _, err = cli("run", tmp_path / name)
    assert status == 1 and str(tmp_path) in err


@pytest.mark.slow
def test_trained_weights_run_and_half_trained_ones_are_flagged(cli, fusion, tmp_path):
    good, poor = tmp_path / "good.json", tmp_path / "poor.json"
    assert cli("train", "-o", good, "--neurons", 10).status == 0 and good.with_suffix(".png").exists()
    done = cli("run", fusion, "--weights", good, "--format", "json")
    belief = json.loads(done.out)["marginals"]["temperature"]
    assert belief["variance"] == pytest.approx(belief["exact"]["variance"], rel=0.01) and not done.err
    assert "raise --examples" in cli("train", "-o", poor, "--examples", 1, "--no-plot").err
    assert "train" in cli("run", fusion, "--weights", poor).err
