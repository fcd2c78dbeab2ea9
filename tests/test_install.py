"""The installed package, run outside the checkout. These tests download its dependencies."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import ffgc

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OLDEST_PYTHON = PROJECT["requires-python"].removeprefix(">=")
DATAFRAME = """
import ffgc, pandas
prices = pandas.DataFrame({"y": [1.0, 2, 4]}, pandas.bdate_range("2024-01-04", periods=3))
text = 'data y[T] by "day" calendar "business days"\\nfor t in range(T) { x[t] ~ N(y[t], 1) }'
print(ffgc.compile(ffgc.parse(text, prices), backend="exact").run()["x[2]"].label)
print(ffgc.read_contract("nile.nir").columns)
"""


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
        call(scripts / "ffgc", "compile", "nile_filter.ffg", "--chip", "fpga", "-o", "board", cwd=work)
        assert {"ffgc_core.v", "icebreaker.pcf", "Makefile", "simulate.py"} <= set(os.listdir(work / "board"))
        call(scripts / "pip", "uninstall", "--yes", "ffgc", cwd=work)


def lowest_versions():
    for needed in map(Requirement, PROJECT["dependencies"]):
        if not needed.marker or needed.marker.evaluate({"python_version": OLDEST_PYTHON}):
            [bound] = [limit.version for limit in needed.specifier if limit.operator == ">="]
            yield f"{needed.name}=={bound}"


@pytest.mark.slow
def test_the_main_commands_on_the_lowest_version_of_each_dependency(tmp_path, models):
    if "{}.{}".format(*sys.version_info) != OLDEST_PYTHON:
        pytest.skip(f"the lowest versions were built for Python {OLDEST_PYTHON}")
    work, scripts = shutil.copytree(models, tmp_path / "work"), tmp_path / "venv/bin"
    shutil.copy(ROOT / "tests/data/tables/before_1900.xlsx", work)
    call(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    call(scripts / "pip", "install", ROOT, *lowest_versions(), cwd=work)

    def run(command):
        return call(scripts / "ffgc", *command.split(), cwd=work)

    def level(command):
        return json.loads(run(f"{command} --format json"))["marginals"]["level[0]"]["mean"]

    assert level("run nile.ffg --backend exact") == pytest.approx(1111.22, abs=0.01)
    assert level("run nile.ffg --plot nile.png --report nile.html") == pytest.approx(1111.2, abs=1)
    run("run tracking_2d.ffg --backend exact --plot track.pdf")

    run("new level --data nile.csv -o level.ffg")
    estimates = json.loads(run("fit level.ffg --format json"))["parameters"]
    assert estimates["drift_var"]["value"] == pytest.approx(1469.18, rel=1e-3)
    (work / "days.csv").write_text(
        "day,y\n" + "".join(f"2024-01-{d:02},{d % 4}\n" for d in (3, 4, 5, 8, 9, 10))
    )
    for table, label in ("days.csv", "2024-01-10"), ("before_1900.xlsx", "1898-01-01"):
        run(f"new level --data {table} -o {table}.ffg")
        assert label in run(f"run {table}.ffg --backend exact --plot {table}.svg")

    stream, lines = "stream nile_filter.ffg rows.csv --backend exact --format json", []
    for count in 40, 101:
        (work / "rows.csv").write_text("".join((work / "nile.csv").read_text().splitlines(True)[:count]))
        lines += run(f"{stream} --state nile.state").splitlines()
    assert lines == run(stream).splitlines() and len(lines) == 100

    run("draw sensor_fusion.ffg -o graph.svg")
    run("sweep sensor_fusion.ffg --seeds 2 --target numpy --jobs 1 -o sweep.csv")
    assert len((work / "sweep.csv").read_text().splitlines()) == 3
    assert all("<svg" in (work / name).read_text() for name in ("graph.svg", "nile.html", "days.csv.svg"))
    assert all((work / name).read_bytes().startswith(b"\x89PNG") for name in ("nile.png", "sweep.png"))

    run("compile nile_filter.ffg --preset portable -o nile.nir")
    assert ffgc.read_contract(work / "nile.nir").columns == ["y"]
    assert call(scripts / "python", "-c", DATAFRAME, cwd=work).split() == ["2024-01-08", "['y']"]
