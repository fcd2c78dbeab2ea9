import csv
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

MODEL = """\
data y[T] from "y.csv"
const noise = 1
const steps = 1
x[0] ~ N(0, 4)
for t in range(1, steps) {
    x[t] ~ N(x[t-1], 1)
}
for t in range(T) {
    y[t] ~ N(x[0], noise)
}
infer x
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with m.ffg, its data y.csv, and other.csv."""
    here = tmp_path / "work"
    here.mkdir()
    (here / "m.ffg").write_text(MODEL)
    (here / "y.csv").write_text("y\n1\n")
    (here / "other.csv").write_text("y\n2\n3\n")
    monkeypatch.chdir(here)
    return here


@pytest.fixture
def performed(monkeypatch):
    """Run local jobs in this process, one at a time, and list them."""
    from ffgc.sweep.job import perform
    from ffgc.sweep.workers import LocalWorkers, Processes

    runs = []
    monkeypatch.setattr(LocalWorkers, "capacity", lambda _: 1)
    monkeypatch.setattr(Processes, "run", lambda _, job: runs.append(job.run) or perform(job))
    return runs


@pytest.fixture
def exact(cli, folder, performed):
    """Sweep m.ffg into r.csv on the exact back end."""
    return lambda *more: cli("sweep", "m.ffg", "-o", "r.csv", "--backend", "exact", "--no-plot", *more)


@pytest.fixture
def rows():
    def read(name="r.csv", timeless=False):
        if not Path(name).exists():
            return []
        with open(name, encoding="utf-8", newline="") as stream:
            blanked = {"wall_seconds": "", "check": ""} if timeless else {}
            return [row | blanked for row in csv.DictReader(stream)]

    return read


@pytest.fixture(scope="session")
def until():
    def wait_for(condition):
        deadline = time.monotonic() + 180
        while not (found := condition()):
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.01)
        return found

    return wait_for


@pytest.fixture(scope="session")
def alive():
    def check(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return check


@pytest.fixture
def start():
    """Start Python in a session of its own. What still runs at the end of the test is killed."""
    started = []

    def launch(*arguments, **keywords):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, *map(str, arguments)]
        started.append(subprocess.Popen(command, start_new_session=True, **streams | keywords))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()
