"""Compilers that fail, and the parts of the C++ target that differ on Windows."""

import os
import subprocess

import pytest

from ffgc.spiking.targets.compiler import find_compiler
from ffgc.spiking.targets.cpp_project import SOURCES, program_name
from tests.running import needs_compiler, spiking

pytestmark = needs_compiler
TEXT = "x ~ N(0, 1); x ~ N(1, 2)"


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Installs a compiler that fails, and counts how often it is called."""
    compiler, log = tmp_path / "broken", tmp_path / "log"
    compiler.write_text(f"#!/bin/sh\necho >> '{log}'\necho no headers >&2\nexit 1\n")
    compiler.chmod(0o755)
    for name, value in {"CXX": compiler, "CC": compiler, "FFGC_CACHE": tmp_path / "cache"}.items():
        monkeypatch.setenv(name, str(value))
    return lambda: log.stat().st_size


def test_a_failing_compiler_is_tried_once_until_it_changes(calls, tmp_path):
    first, count = spiking(TEXT, target="cpp"), calls()
    second = spiking(TEXT, target="cpp", neurons=50)
    assert first.target == second.target == "numpy" and calls() == count
    assert "no headers" in first.warnings[0] and "no headers" in second.warnings[0]
    assert str(next(tmp_path.glob("cache/failed-*"))) in second.warnings[0]
    os.utime(tmp_path / "broken", (0, 0))
    spiking(TEXT, target="cpp")
    assert calls() > count


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "run sensor_fusion.ffg",
        "run nile_filter.ffg --preset portable",
        "stream nile_filter.ffg {rows} --preset portable",
    ],
)
def test_cython_falls_back_too(command, calls, shell, models, tmp_path):
    (rows := tmp_path / "rows.csv").write_text("y\n1120\n1160\n")
    arguments = [word.format(rows=rows) for word in command.split()] + ["--format", "csv", "--target"]
    expected = shell(*arguments, "numpy", cwd=models).out

    def run():
        done = shell(*arguments, "cython", cwd=models, CYTHON_CACHE_DIR=str(tmp_path))
        assert done.status == 0 and "Cython build failed" in done.err and "Traceback" not in done.err
        assert done.out == expected
        return calls()

    assert run() == run()


def test_a_garbled_compiler_command_counts_as_none(monkeypatch):
    monkeypatch.setenv("CXX", "'g++")
    assert find_compiler() is None


@pytest.mark.parametrize(("system", "name"), [("Windows_NT", "main.exe"), ("", "main")])
def test_ffgc_looks_for_the_program_that_make_builds(system, name, monkeypatch):
    monkeypatch.setenv("OS", system)
    planned = subprocess.run(
        ["make", "-n", "--no-print-directory"], cwd=SOURCES, capture_output=True, text=True
    )
    assert planned.stdout.split()[-1] == program_name() == name


def test_the_windows_branch_makes_both_pipes_binary(tmp_path):
    """With a stand-in for Windows' io.h."""
    (tmp_path / "io.h").write_text(
        "#define _O_BINARY 8\n#define _fileno fileno\n"
        'inline void _setmode(int file, int mode) { printf("%d:%d ", file, mode); }\n'
    )
    (tmp_path / "a.cpp").write_text(
        '#include <cstdio>\n#define _WIN32\n#include "ffgc_system.h"\n'
        "int main() { ffgc_use_binary_pipes(); }\n"
    )
    subprocess.run(
        [*find_compiler().split(), "-I.", f"-I{SOURCES}", "a.cpp", "-o", "a"], cwd=tmp_path, check=True
    )
    assert subprocess.check_output([tmp_path / "a"]) == b"0:8 1:8 "
