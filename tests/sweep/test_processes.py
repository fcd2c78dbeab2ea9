"""Local workers, and sweeps that are killed."""

import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from ffgc.sweep import results, workers
from ffgc.sweep.driver import Inputs
from ffgc.sweep.grid import SettingsGrid

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

SWEEP = ["sweep", "m.ffg", "-o", "r.csv", "--no-plot"]
# One run that ends at once, and one that would take hours.
ENDLESS = [*SWEEP, "--backend", "exact,snn", "--target", "numpy", "--window", "1e6", "--jobs", "1"]


@pytest.fixture
def children(monkeypatch):
    """The worker processes that this process starts."""
    started = []

    class Listed(subprocess.Popen):
        def __init__(self, *arguments, **keywords):
            super().__init__(*arguments, **keywords)
            started.append(self)

    monkeypatch.setattr(subprocess, "Popen", Listed)
    return started


def test_a_killed_worker_is_replaced(cli, folder, rows, children, monkeypatch):
    ask, asked = workers._Child.ask, []

    def kill_before_the_second(child, job):
        asked.append(job)
        if len(asked) == 2:
            os.kill(children[0].pid, signal.SIGKILL)
        return ask(child, job)

    monkeypatch.setattr(workers._Child, "ask", kill_before_the_second)
    done = cli(*SWEEP, "--backend", "exact", "--seeds", 4, "--jobs", 1)
    assert done.status == 0
    assert "killed by signal 9, so its run was started again" in done.err
    assert [row["status"] for row in rows()] == ["ok"] * 4
    assert [child.returncode for child in children] == [-signal.SIGKILL, 0]


def test_a_run_that_always_kills_its_worker_is_given_up(cli, folder, rows, children, monkeypatch):
    ask = workers._Child.ask

    def kill_on_seed_0(child, job):
        if job and job.run.options.seed == 0:
            os.kill(children[-1].pid, signal.SIGKILL)
        return ask(child, job)

    monkeypatch.setattr(workers._Child, "ask", kill_on_seed_0)
    assert cli(*SWEEP, "--backend", "exact", "--seeds", 2, "--jobs", 1).status == 0
    assert [row["status"] for row in rows()] == ["crashed", "ok"]
    assert "died 3 times" in rows()[0]["error"]


def test_a_worker_needs_no_files_and_leaves_when_idle(folder, children, until, monkeypatch):
    monkeypatch.setattr(workers, "_IDLE_SECONDS", 0.01)
    (run,) = SettingsGrid({"backend": ["exact"]}).runs()
    job = Inputs("m.ffg", [run]).job(run)
    for name in ("m.ffg", "y.csv"):
        (folder / name).unlink()
    (folder / "numpy.py").write_text("raise SystemExit('the working folder is not for imports')")
    assert workers.Processes().run(job).status == "ok"
    until(lambda: children[0].returncode is not None)
    assert children[0].returncode == 0


@pytest.mark.parametrize(
    ("number", "status"),
    [(signal.SIGINT, 130), pytest.param(signal.SIGKILL, -signal.SIGKILL, marks=pytest.mark.slow)],
)
def test_no_worker_outlives_its_sweep(folder, rows, start, until, alive, number, status):
    sweep = start("-m", "ffgc", *ENDLESS)
    until(rows)
    workers = psutil.Process(sweep.pid).children(recursive=True)
    assert workers
    sweep.send_signal(number)
    out, err = sweep.communicate(timeout=120)
    assert (sweep.returncode, out) == (status, "")
    assert "Traceback" not in err
    until(lambda: not any(map(alive, workers)))
    assert [(row["backend"], row["status"]) for row in rows()] == [("exact", "ok")]


@pytest.mark.slow
def test_a_sweep_that_is_killed_again_and_again_loses_and_repeats_nothing(cli, folder, rows, start, until):
    arguments = [*SWEEP, "--backend", "exact", "--seeds", 80, "--set", "steps=1000", "--jobs", 2]
    kept = []
    for _ in range(3):
        sweep = start("-m", "ffgc", *arguments)
        enough = len(kept) + 3
        until(lambda enough=enough: len(rows()) >= enough)
        sweep.kill()
        sweep.communicate()
        earlier, kept = kept, results.read_rows(Path("r.csv"))
        assert all(row in kept for row in earlier)
    assert f"80 ok, 0 failed ({80 - len(kept)} new, {len(kept)} reused)" in cli(*arguments).out
    final = results.read_rows(Path("r.csv"))
    assert [int(row["seed"]) for row in final] == list(range(80))
    assert all(row in final for row in kept)


@pytest.mark.slow
def test_two_sweeps_at_once_leave_one_sound_file(folder, rows, start):
    arguments = [*SWEEP, "--backend", "exact", "--seeds", 30, "--jobs", 1]
    sweeps = [start("-m", "ffgc", *arguments) for _ in range(2)]
    outputs = [sweep.communicate(timeout=120) for sweep in sweeps]
    assert sum("30 new" in out for out, _ in outputs) == 1
    assert sum("30 reused" in out or "another sweep" in err for out, err in outputs) == 1
    assert [int(row["seed"]) for row in rows()] == list(range(30))


def test_what_a_job_starts_cannot_touch_the_pipe_of_jobs():
    program = """
import os, subprocess, sys
from ffgc.sweep import child
look = "import os; print(os.path.samestat(os.fstat(0), os.stat(os.devnull)))"
child.perform = lambda job: (job, subprocess.check_output([sys.executable, "-c", look]).strip())
child.serve()
"""
    jobs = pickle.dumps("a job") + pickle.dumps(None)
    replies = subprocess.check_output([sys.executable, "-c", program], input=jobs)
    assert pickle.loads(replies) == ("a job", b"True")
