"""The installed package, run outside the checkout. These tests download its dependencies."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def call(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_from_a_wheel_and_from_a_git_url(tmp_path, models):
    source, work, scripts = (
        tmp_path / "source",
        shutil.copytree(models, tmp_path / "work"),
        tmp_path / "venv/bin",
    )
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests", "docs"))
    for git in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
        call("git", *git.split(), cwd=source)
    call(sys.executable, "-m", "build", cwd=source)  # The wheel is built from the source archive.
    call(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    for package in (*source.glob("dist/*.whl"), f"git+{source.as_uri()}"):
        call(scripts / "pip", "install", "--no-compile", package, cwd=work)
        arguments = [
            "compile",
            "nile.ffg",
            "--run",
            "--format",
            "json",
            "--report",
            "nile.html",
            "-o",
            "project",
        ]
        record = json.loads(call(scripts / "ffgc", *arguments, cwd=work))
        assert len(record["marginals"]) == 100 and record["network"]["spikes"] > 10**6
        assert record["marginals"]["level[0]"]["mean"] == pytest.approx(1111.2, abs=1)
        assert (work / "project/ffgc_table.h").exists() and "<svg" in (work / "nile.html").read_text()
        call(scripts / "pip", "uninstall", "--yes", "ffgc", cwd=work)
