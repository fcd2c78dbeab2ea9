"""Resuming, extending and protecting the results file."""

import errno
import io
import os
import shutil
from pathlib import Path

import pytest

import ffgc
from ffgc.errors import FFGError
from ffgc.spiking.stdp.weights import SHIPPED
from ffgc.sweep import job, results
from ffgc.sweep.results import open_results


def test_a_wider_grid_reuses_finished_runs(exact, rows, performed):
    exact("--seeds", 2)
    first = rows()
    assert "(2 new, 2 reused)" in exact("--seeds", 4).out
    assert [run.options.seed for run in performed] == [0, 1, 2, 3]
    assert rows()[:2] == first


def test_runs_outside_the_grid_are_kept(exact, rows):
    exact("--seeds", 2)
    assert "also keeps 2 earlier runs" in exact("--set", "noise=3").out
    assert [row["set_noise"] for row in rows()] == ["3", "", ""]
    assert "(0 new, 2 reused)" in exact("--seeds", 2).out


def test_a_file_cut_anywhere_keeps_its_whole_rows(exact, folder):
    exact("--seeds", 2, "--set", "noise=2×3")
    path = folder / "r.csv"
    whole, expected = path.read_bytes(), results.read_rows(path)
    for end in range(whole.index(b"\n") + 1, len(whole)):
        path.write_bytes(whole[:end])
        assert results.read_rows(path) == expected[: whole[: end + 1].count(b"\n") - 1]


@pytest.mark.parametrize("padding", [b"", b"\0" * 40])
def test_only_a_torn_row_is_repeated(exact, rows, folder, performed, padding):
    exact("--seeds", 3)
    before, path = rows(timeless=True), folder / "r.csv"
    path.write_bytes(path.read_bytes()[:-50] + padding)
    assert exact("--seeds", 3).status == 0
    assert [run.options.seed for run in performed] == [0, 1, 2, 2]
    assert rows(timeless=True) == before


@pytest.mark.parametrize(
    ("file", "arguments", "named"),
    [
        ("m.ffg", [], "the model changed"),
        ("y.csv", [], "the model's file y.csv changed"),
        ("other.csv", ["--data", "other.csv"], "the data file other.csv changed"),
        ("w.json", ["--weights", "w.json"], "the weights file w.json changed"),
    ],
)
def test_changed_inputs_are_not_mixed_in(exact, folder, file, arguments, named):
    (folder / "w.json").write_bytes(SHIPPED.read_bytes())
    exact(*arguments)
    before, original = Path("r.csv").read_bytes(), Path(file).read_text()
    Path(file).write_text(
        original.replace("3", "7") if file != "y.csv" and "3" in original else original + "\n"
    )
    done = exact("--seeds", 2, *arguments)
    assert done.status == 1
    assert named in done.err
    assert Path("r.csv").read_bytes() == before
    Path(file).write_text(original)
    assert "(1 new, 1 reused)" in exact("--seeds", 2, *arguments).out


@pytest.fixture
def released(folder):
    """A sweep over two seeds and two windows, as ffgc 0.1.0 wrote it, in r.csv."""
    shutil.copytree(Path(__file__).parents[1] / "released" / "sweep", folder, dirs_exist_ok=True)
    return ["sweep", "m.ffg", "-o", "r.csv", "--target", "numpy", "--seeds", 2, "--window", "0.2,0.4"]


def test_a_released_file_opens_and_plots_unchanged(cli, released, performed):
    before = Path("r.csv").read_bytes()
    done = cli(*released)
    assert (done.status, done.err) == (0, "") and "(0 new, 4 reused)" in done.out
    assert Path("r.csv").read_bytes() == before and Path("r.png").stat().st_size > 10_000


def test_a_released_file_extends_and_each_row_keeps_its_release(cli, released, performed, rows, monkeypatch):
    before = rows()
    monkeypatch.setattr("ffgc.sweep.driver._read_weights", lambda _: SHIPPED.read_bytes() + b"\n")
    done = cli(*released, "--backend", "exact", "--headroom", "2,4")
    assert done.status == 0 and f"ffgc 0.1.0 and {ffgc.__version__}" in done.err
    assert [row for row in rows() if row["ffgc"] == "0.1.0"] == [row | {"headroom": ""} for row in before]
    assert [row["backend"] for row in rows() if row["ffgc"] == ffgc.__version__] == ["exact"] * 8
    assert "(0 new, 4 reused)" in cli(*released, "--no-plot").out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "my,own\n1,2\n", "was not written by ffgc"),
        (lambda text: text.replace("check\n", "check,notes\n"), "was not written by ffgc"),
        (lambda text: text.replace(",ok,", ",good,", 1), "r.csv:2: this row is not as ffgc wrote it"),
        (lambda text: text + "a note", "r.csv:4: this row is not as ffgc wrote it"),
        (lambda text: text.replace("ffgc-sweep-1", "ffgc-sweep-2"), "has the format ffgc-sweep-2"),
    ],
)
def test_what_ffgc_did_not_write_is_left_alone(exact, folder, change, message):
    exact("--seeds", 2)
    path = folder / "r.csv"
    path.write_text(text := change(path.read_text()))
    done = exact("--seeds", 3)
    assert done.status == 1
    assert message in done.err
    assert path.read_text() == text


def test_a_foreign_plot_stops_the_sweep_before_it_starts(cli, folder, performed):
    (folder / "r.png").write_text("a photograph")
    assert cli("sweep", "m.ffg", "-o", "r.csv").status == 1
    assert (folder / "r.png").read_text() == "a photograph"
    assert not performed


def test_a_second_sweep_is_turned_away(exact, folder):
    (folder / "link.csv").symlink_to("r.csv")
    with open_results(folder / "link.csv", []):
        done = exact()
    assert done.status == 1
    assert "another sweep is writing r.csv" in done.err
    assert exact().status == 0


def test_a_disk_that_fills_within_a_row_leaves_the_file_whole(exact, folder):
    resource = pytest.importorskip("resource")
    exact()
    before, limits = (folder / "r.csv").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with open_results(folder / "r.csv", []) as results, pytest.raises(FFGError) as raised:
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 20, limits[1]))
        try:
            results.append(results.ordered()[0] | {"seed": "1"})
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.strerror(errno.EFBIG) in raised.value.message
    assert (folder / "r.csv").read_bytes() == before


def test_an_interrupt_just_after_a_row_is_written_keeps_it(exact, folder, rows, monkeypatch):
    class Interrupted(io.FileIO):
        def write(self, content):
            super().write(content)
            raise KeyboardInterrupt

    exact()
    with open_results(folder / "r.csv", []) as results, monkeypatch.context() as patch:
        patch.setattr(Path, "open", lambda path, mode, buffering: Interrupted(path, mode))
        with pytest.raises(KeyboardInterrupt):
            results.append(results.ordered()[0] | {"seed": "1"})
    assert [row["seed"] for row in rows()] == ["0", "1"]


def test_errors_are_repeated_only_on_request(exact, rows):
    exact("--set", "noise=-1,1")
    assert "(0 new, 2 reused)" in exact("--set", "noise=-1,1").out
    assert "(1 new, 1 reused)" in exact("--set", "noise=-1,1", "--retry").out
    assert len(rows()) == 2


def test_crashes_are_repeated(exact, rows, monkeypatch):
    def exhausted(plan):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(job, "run_plan", exhausted)
        exact()
    assert [row["status"] for row in rows()] == ["crashed"]
    exact()
    assert [row["status"] for row in rows()] == ["ok"]


def test_a_file_system_with_no_locks_still_takes_results(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    with open_results(tmp_path / "r.csv", []) as results:
        assert not results.rows
