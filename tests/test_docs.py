"""The manual: its links hold, and its models, commands and scripts run as they are printed."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ffgc
from ffgc import limits
from ffgc.cli.commands import cli as group
from tests.spiking.portable.hardware.boards import simulated_board

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs/images"
PAGES = {page.stem: page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}
BOARD = "/dev/ttyUSB1"
# The manual says that these warn. No other command may.
WARNING = ("--window 0.25 ", "--lesion 0.1", "--gains fixed")


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", TEXTS[page], re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if not languages or language in languages]


def file_name(model):
    named = re.match(r"# (\S+\.ffg)\n", model)
    return named and named[1]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def options(command):
    return [param for param in group.get_command(None, command).params if param.opts[0].startswith("-")]


def solved(text):
    return ffgc.compile(ffgc.parse(text), backend="exact").run()


def recipe(name):
    [text] = [text for _, text in blocks("recipes", "ffg") if file_name(text) == name]
    return solved(text)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        target = PAGES[page].parent / (path or PAGES[page].name)
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def test_every_picture_is_shown():
    shown = re.findall(r"images/([^)]*)\)", "".join(TEXTS.values()))
    assert sorted(shown) == sorted(os.listdir(IMAGES))


def test_every_block_is_of_a_kind_that_is_run():
    kinds = {language for page in PAGES for language, _ in blocks(page)}
    assert kinds == {"ffg", "sh", "console", "python", "text"}
    assert not any(re.search(r"ffgc|~", text) for page in PAGES for _, text in blocks(page, "text"))


def test_every_flag_that_the_manual_names_exists():
    params = [param for command in group.list_commands(None) for param in options(command)]
    known = {"--help", *(flag for param in params for flag in param.opts + param.secondary_opts)}
    manual = "".join(text for page, text in TEXTS.items() if page != "CONTRIBUTING")
    assert set(re.findall(r"(?<=[` ])--[a-z][a-z-]*", manual)) - known == set()


def test_every_option_and_limit_is_documented():
    for option in options("compile") + options("stream"):
        pages = TEXTS["command-line"] + TEXTS["streams"] + TEXTS["portable"]
        assert any(name in pages for name in option.opts), option.name
    for name, limit in vars(limits).items():
        assert not name.isupper() or f"| {limit:,} |" in TEXTS["limits"], name


@pytest.mark.parametrize("text", [text for page in PAGES for _, text in blocks(page, "ffg")], ids=file_name)
def test_a_model_has_answers_and_no_warnings(text, monkeypatch):
    monkeypatch.chdir(ROOT)
    result = solved(text)
    assert len(result) and np.isfinite(result.to_dataframe()["mean"]).all() and not result.warnings


def test_the_outlier_counts_for_almost_nothing():
    assert recipe("gauge.ffg")["level[3]"].mean == pytest.approx(11, abs=0.2)


def test_the_radar_follows_its_ship_past_due_west():
    east, north, _, _ = recipe("radar.ffg")["x"].mean.T
    assert east == pytest.approx(np.full(6, -101), abs=2)
    assert np.all(np.diff(north) < 0) and north[0] > 20 and north[-1] < -10


def test_only_a_model_with_no_circuit_survives_a_total_lesion(models):
    result = ffgc.compile(ffgc.parse("x ~ N(1, 2)\nz = 3 * x"), lesion=1).run()
    assert (result["z"].mean, result["z"].variance, result.cost.spikes) == (3, 18, 0)
    with pytest.raises(ffgc.FFGError, match="gave no spikes"):
        ffgc.compile(ffgc.load(models / "sensor_fusion.ffg"), lesion=1).run()


@pytest.mark.parametrize(
    ("rows", "status", "said"),
    [
        ("1871,1120 1872,abc 1873,963", 1, '"abc" is not a number'),
        ("year,m3 1871,1120", 0, "taken for units"),
        ("1871,1120 Source:Cobb", 0, "text below the table"),
    ],
)
def test_which_unreadable_rows_end_a_stream(cli, models, tmp_path, rows, status, said):
    (table := tmp_path / "rows.csv").write_text("\n".join(["year,y", *rows.split(), ""]))
    done = cli("stream", models / "nile_filter.ffg", table, "--backend", "exact")
    assert done.status == status and said in done.err


def test_the_readmes_model_is_the_one_that_ships():
    [(_, text)] = blocks("README", "ffg")
    assert (ROOT / "models/sensor_fusion.ffg").read_text(encoding="utf-8").endswith(text)


def test_the_tutorials_model_is_the_one_that_new_writes(cli, monkeypatch):
    monkeypatch.chdir(ROOT)
    written = cli("new", "level", "--data", "models/nile.csv", "--column", "y").out
    [(_, text)] = blocks("tutorial", "ffg")
    assert re.sub("#.*", "", written).split() == text.split()


class Reader:
    """Types the manual's commands in a folder, where a simulated board stands in for the real one."""

    def __init__(self, folder, tools):
        tools.mkdir()
        (tools / "iceprog").write_text('#!/bin/sh\ntest -s "$1"\n')
        (tools / "iceprog").chmod(0o755)
        path = os.pathsep.join([str(tools), str(Path(sys.executable).parent), os.environ["PATH"]])
        self.folder, self.environment = folder, os.environ | {"PATH": path}

    def run(self, *command):
        done = subprocess.run(command, cwd=self.folder, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, (command, done.stderr)
        return done

    def type(self, line):
        with contextlib.ExitStack() as stack:
            if BOARD in line:
                line = line.replace(BOARD, stack.enter_context(simulated_board(self.folder / "nile_fpga"))[1])
            done = self.run("bash", "-o", "pipefail", "-c", line)
        if line.startswith("ffgc") and not line.startswith("ffgc compile"):
            assert ("warning:" in done.stderr) == any(map(line.__contains__, WARNING)), (line, done.stderr)
        return done.stdout


def check_recipes(folder):
    board, brian2 = (pd.read_csv(folder / name) for name in ("hand_fpga/answers.csv", "expected.csv"))
    assert len(board) == 100 and board.equals(brian2[board.columns])
    assert len(pd.read_csv(folder / "velocity.csv")) == 100
    assert len(pd.read_csv(folder / "nile_fpga/answers.csv")) == 100


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if p != "README" and blocks(p, "sh", "ffg", "python")])
def test_a_reader_can_follow_the_page(page, tmp_path, request):
    if "make -C nile_fpga" in TEXTS[page] and not all(
        map(shutil.which, ("iverilog", "verilator", "icepack"))
    ):
        pytest.skip("this needs the FPGA's tools")
    (folder := tmp_path / "work").mkdir()
    reader = Reader(folder, tmp_path / "tools")
    if page != "tutorial":
        reader.type("ffgc new example")
    for language, text in blocks(page):
        if language == "ffg":
            (folder / (name := file_name(text) or "unnamed.ffg")).write_text(text, encoding="utf-8")
            if f"ffgc run {name}" not in TEXTS[page]:
                reader.type(f"ffgc run {name}")
        elif language == "sh":
            for line in text.splitlines():
                reader.type(line)
        elif language == "console":
            command, _, output = text.removeprefix("$ ").partition("\n")
            assert reader.type(command) == output
    if script := "".join(text for _, text in blocks(page, "python")):
        assert reader.run(sys.executable, "-c", script).stdout
    if page == "recipes":
        check_recipes(folder)
    if request.config.getoption("--accept"):
        for name in set(os.listdir(folder)) & set(os.listdir(IMAGES)):
            shutil.copy(folder / name, IMAGES)


@pytest.mark.slow
def test_the_readmes_commands_in_a_new_copy(tmp_path):
    """It downloads the dependencies. `make test` gets one file, since it would otherwise double the suite."""
    copy = shutil.copytree(ROOT, tmp_path / "ffgc", ignore=shutil.ignore_patterns(".*", "__pycache__"))
    reader = Reader(copy, tmp_path / "tools")
    inherited = ("PYTEST", "MAKE", "VENV", "PYTHON")
    reader.environment = {k: v for k, v in reader.environment.items() if not k.startswith(inherited)}
    reader.environment["PYTEST_ADDOPTS"] = "tests/test_docs.py"
    [(_, text)] = blocks("README", "sh")
    run, test = map(reader.type, text.splitlines())
    assert "level[99]" in run and "RMS error: mean 0.00" in run and " passed" in test
