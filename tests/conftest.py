import compileall
import gc
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from ffgc.cli.main import invoke

ROOT = Path(__file__).parents[1]

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# A shell's background job ignores Ctrl+C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
# The tests run in one process for each core. BLAS reads these when NumPy is first imported.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ.setdefault(name, "1")
gc.set_threshold(100_000)  # As the command does.


def pytest_addoption(parser):
    parser.addoption("--accept", action="store_true", help="rewrite the golden files from the current output")
    parser.addoption("--no-skips", action="store_true", help="fail any test that would be skipped")


def pytest_configure(config):
    # Many tests start the command, and under PYTHONDONTWRITEBYTECODE each would compile the package anew.
    compileall.compile_dir(ROOT / "ffgc", quiet=2)


def refuse_skip(report, config):
    if config.getoption("--no-skips") and report.skipped and not hasattr(report, "wasxfail"):
        _, _, reason = report.longrepr
        report.outcome, report.longrepr = "failed", f"{reason} (and --no-skips forbids that)"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return refuse_skip((yield), collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return refuse_skip((yield), item.config)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One build cache for the whole run, shared by its workers, and never the user's."""
    base = tmp_path_factory.getbasetemp()
    os.environ["FFGC_CACHE"] = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")


@pytest.fixture(scope="module", autouse=True)
def frozen_heap():
    """Brian2 collects garbage before every run, and would search all that earlier modules left each time."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def models():
    return ROOT / "models"


class Done(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        return Done(invoke(list(map(str, arguments))), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def shell():
    """Run the command in a process of its own."""

    def run(*arguments, cwd=None, **environment):
        command = [sys.executable, "-m", "ffgc", *map(str, arguments)]
        done = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True)
        return Done(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture
def golden(request):
    """Compare text with a file, or under --accept rewrite the file."""

    def compare(path, text):
        if request.config.getoption("--accept"):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        assert path.exists(), f"no {path.name} yet: run `make accept`"
        assert text == path.read_text(encoding="utf-8"), "if the change is right, run `make accept`"

    return compare
