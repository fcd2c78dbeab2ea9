"""Sweeps on a real Dask scheduler and workers, which each test starts on 127.0.0.1."""

import json
import os
import pickle
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from ffgc.spiking.stdp.weights import SHIPPED
from ffgc.sweep.cluster import _remote_call

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SWEEP = ["sweep", "m.ffg", "-o", "r.csv", "--no-plot"]
ENDLESS = [*SWEEP, "--backend", "exact,snn", "--target", "numpy", "--window", "1e6", "--jobs", "1"]

# Makes a worker claim another Python, and note whether it is ever asked to run a function.
PRETEND = """
import platform, distributed.versions, distributed.worker
platform.python_version_tuple = lambda: (*"{python}".split("."), "0")
host = distributed.versions.get_system_info() | dict(python="{python}.0.final.0")
distributed.versions.get_system_info = lambda: host
distributed.worker.Worker.run = lambda *_, **__: open({log!r}, "w").close()
"""


class Cluster:
    """It works in an empty folder, so the relative names of the sweep's files lead nowhere."""

    def __init__(self, start, until, home):
        self._start, self._until, self._home = start, until, home
        home.mkdir()
        file = home / "scheduler.json"
        self.scheduler = self._dask("scheduler", "--port", 0, "--scheduler-file", file)
        until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_worker(self, threads=1, version=None, python=None):
        environment, more = {}, []
        if python:
            more = ["--preload", PRETEND.format(python=python, log=str(self._home / "called"))]
        if version:
            package = self._home / "other" / "ffgc"
            package.mkdir(parents=True)
            (package / "__init__.py").touch()
            (package / "version.py").write_text(f"__version__ = {version!r}")
            environment = {"PYTHONPATH": str(package.parent)}
        with distributed.Client(self.address, set_as_default=False) as client:
            before = set(client.nthreads())
            arguments = [self.address, "--nthreads", threads, "--no-nanny", "--local-directory", self._home]
            worker = self._dask("worker", *arguments, *more, **environment)
            self._until(lambda: set(client.nthreads()) - before)
        return worker

    def _dask(self, program, *arguments, **environment):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        module = f"distributed.cli.dask_{program}"
        return self._start(
            "-m", module, *LOOPBACK, *arguments, cwd=self._home, env=os.environ | environment, **quiet
        )


@pytest.fixture
def cluster(start, until, tmp_path):
    return Cluster(start, until, tmp_path / "cluster")


def test_without_dask(exact, monkeypatch, folder):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        done = exact("--scheduler", f"127.0.0.1:{ours.getsockname()[1]}")
    assert done.status == 1
    assert "dask[distributed]" in done.err


def test_nothing_answers(exact, monkeypatch, folder):
    monkeypatch.setattr("ffgc.sweep.cluster.CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        done = exact("--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}")
    assert done.status == 1
    assert done.err.startswith("error: no Dask scheduler answers at tcp://127.0.0.1:")
    assert not (folder / "r.csv").exists()


@pytest.mark.slow
def test_a_cluster_gives_the_local_rows(exact, cluster, rows, performed):
    cluster.add_worker()
    grid = ["--set", "noise=-1,2", "--data", "y.csv,other.csv"]
    assert exact(*grid, "--scheduler", cluster.address).status == 0
    assert not performed
    exact(*grid, "-o", "local.csv")
    assert [row["status"] for row in rows()] == ["error", "ok"] * 2
    assert rows(timeless=True) == rows("local.csv", timeless=True)


@pytest.mark.slow
def test_spikes_are_identical_on_a_threaded_worker(cli, folder, cluster, rows, until):
    worker = psutil.Process(cluster.add_worker(threads=3).pid)
    (folder / "w.json").write_bytes(SHIPPED.read_bytes())
    grid = [
        "--target",
        "numpy",
        "--seeds",
        2,
        "--lesion",
        "0,0.1,1",
        "--weights",
        "w.json",
        "--set",
        "steps=2",
    ]
    assert cli(*SWEEP, *grid, "--scheduler", cluster.address).status == 0
    until(lambda: not worker.children())
    assert cli(*SWEEP, *grid, "-o", "local.csv").status == 0
    assert [row["status"] for row in rows()] == ["ok"] * 4 + ["error"] * 2
    assert len({row["mean_error"] for row in rows()[:4]}) == 4
    assert rows(timeless=True) == rows("local.csv", timeless=True)


@pytest.mark.slow
def test_the_sweep_outlasts_its_only_worker(folder, cluster, rows, start, until, alive):
    first = cluster.add_worker()
    grid = ["--backend", "exact", "--seeds", 40, "--set", "steps=2000"]
    sweep = start("-m", "ffgc", *SWEEP, *grid, "--scheduler", cluster.address)
    until(rows)
    children = psutil.Process(first.pid).children()
    first.kill()
    until(lambda: not any(map(alive, children)))
    assert len(rows()) < 40
    cluster.add_worker()
    out, err = sweep.communicate(timeout=180)
    assert sweep.returncode == 0, err
    assert "40 ok, 0 failed" in out
    assert [int(row["seed"]) for row in rows()] == list(range(40))


@pytest.mark.slow
def test_a_worker_with_another_release_is_refused(exact, cluster):
    cluster.add_worker(version="0.0.1")
    done = exact("--scheduler", cluster.address)
    assert done.status == 1
    assert "has ffgc 0.0.1, and this is ffgc" in done.err


@pytest.mark.slow
def test_a_late_worker_with_another_release_runs_nothing(folder, cluster, rows, start):
    sweep = start("-m", "ffgc", *SWEEP, "--backend", "exact", "--seeds", 6, "--scheduler", cluster.address)
    assert any("has no workers" in line for line in sweep.stderr)
    cluster.add_worker(version="0.0.1")
    assert any("has ffgc 0.0.1" in line for line in sweep.stderr)
    assert sweep.wait(timeout=180) == 1
    assert rows() == []


@pytest.mark.slow
def test_ctrl_c_stops_the_runs_on_the_cluster(folder, cluster, rows, start, until):
    worker = psutil.Process(cluster.add_worker().pid)
    sweep = start("-m", "ffgc", *ENDLESS, "--scheduler", cluster.address)
    until(rows)
    assert worker.children()
    sweep.send_signal(signal.SIGINT)
    _, err = sweep.communicate(timeout=120)
    assert sweep.returncode == 130
    assert "Traceback" not in err
    until(lambda: not worker.children())


@pytest.mark.slow
def test_a_lost_scheduler_is_an_error(folder, cluster, rows, start, until):
    cluster.add_worker()
    sweep = start("-m", "ffgc", *ENDLESS, "--scheduler", cluster.address)
    until(rows)
    cluster.scheduler.kill()
    _, err = sweep.communicate(timeout=120)
    assert sweep.returncode == 1
    assert "lost the Dask scheduler" in err
    assert "Traceback" not in err
    assert [row["status"] for row in rows()] == ["ok"]


def test_no_bytecode_is_sent():
    """Dask falls back on sending code only for what plain pickle cannot name."""
    function, *arguments = pickle.loads(pickle.dumps(_remote_call()))
    assert function(*arguments)[0][0] == "{}.{}".format(*sys.version_info)


@pytest.mark.slow
def test_a_worker_on_another_python_is_sent_nothing(exact, cluster, tmp_path):
    cluster.add_worker(python="3.99")
    done = exact("--scheduler", cluster.address)
    assert done.status == 1 and "runs Python 3.99, and this is Python" in done.err
    assert not (tmp_path / "cluster" / "called").exists()


@pytest.mark.slow
def test_a_late_worker_on_another_python_runs_nothing(folder, cluster, rows, start):
    sweep = start("-m", "ffgc", *SWEEP, "--backend", "exact", "--scheduler", cluster.address)
    assert any("has no workers" in line for line in sweep.stderr)
    cluster.add_worker(python="3.99")
    assert any("runs Python 3.99" in line for line in sweep.stderr)
    assert sweep.wait(timeout=180) == 1 and rows() == []
