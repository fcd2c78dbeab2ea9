"""The command in a process of its own, when things go wrong around it."""

import contextlib
import os
import pty
import resource
import signal
import subprocess
import sys

import psutil
import pytest

from tests.running import needs_compiler

FFGC = [sys.executable, "-m", "ffgc"]


@pytest.mark.parametrize("target", ["numpy", pytest.param("cpp", marks=[pytest.mark.slow, needs_compiler])])
def test_a_long_run_shows_a_bar_and_ctrl_c_prints_no_answer(models, target):
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*FFGC, "run", models / "nile.ffg", "--window", "2000", "--target", target],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        # A test run in the background inherits an ignored Ctrl+C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as run:
        os.close(theirs)
        shown = b""
        while b"Simulating" not in shown:
            shown += os.read(ours, 4096)
        children = psutil.Process(run.pid).children()
        run.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):
            while more := os.read(ours, 4096):
                shown += more
        assert (run.wait(), run.stdout.read()) == (130, b"")
    os.close(ours)
    assert b"interrupted" in shown and b"Traceback" not in shown
    assert not any(child.is_running() for child in children)


def test_a_closed_pipe_is_quiet(models):
    reading, writing = os.pipe()
    os.close(reading)
    command = [*FFGC, "run", models / "nile.ffg", "--backend", "exact"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize(
    "arguments",
    ["draw -o out.svg", "run --backend exact --plot out.png", "run --backend exact --report out.html"],
)
def test_a_failed_write_leaves_the_earlier_file_whole(cli, models, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    assert cli(*arguments.split(), models / "sensor_fusion.ffg").status == 0
    (output,) = tmp_path.iterdir()
    earlier = output.read_bytes()
    done = subprocess.run(
        [*FFGC, *arguments.split(), models / "nile.ffg"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
    )
    assert done.returncode == 1 and "File too large" in done.stderr and "has room" in done.stderr
    assert list(tmp_path.iterdir()) == [output] and output.read_bytes() == earlier


def test_names_in_any_script_survive_an_ascii_terminal(shell, tmp_path):
    (tmp_path / "m.ffg").write_text("größe ~ N(0, 1)", encoding="utf-8")
    done = shell("run", tmp_path / "m.ffg", "--backend", "exact", PYTHONIOENCODING="ascii")
    assert done.status == 0 and r"gr\xf6\xdfe" in done.out


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_csv_is_utf8_whatever_standard_output_is(tmp_path, encoding):
    (tmp_path / "m.ffg").write_text("θ ~ N(0, 1)\ngröße ~ N(1, 2)", encoding="utf-8")
    command = [*FFGC, "run", tmp_path / "m.ffg", "--backend", "exact", "--format", "csv"]
    written = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": encoding})
    assert written.decode().splitlines()[1:] == ["θ,0.0,1.0", "größe,1.0,2.0"]


@pytest.mark.slow
def test_a_notebooks_back_end_and_tex_settings_do_no_harm(shell, models, tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True")
    arguments = [
        "run",
        models / "sensor_fusion.ffg",
        "--target",
        "numpy",
        "--plot",
        "p.svg",
        "--report",
        "r.html",
    ]
    done = shell(*arguments, cwd=tmp_path, MPLBACKEND="module://matplotlib_inline.backend_inline")
    assert (done.status, done.err) == (0, "") and "DejaVuSans" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize("module", ["click", "numpy", "lark"])
@pytest.mark.parametrize("comes_out", ["raise", "raise ImportError('could not initialise') from None"])
def test_ctrl_c_during_start_up(models, module, comes_out):
    program = f"""
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupter:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                {comes_out}
sys.meta_path.insert(0, Interrupter())
runpy.run_module("ffgc", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", program, "run", models / "nile.ffg"], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"interrupted\n")


def test_a_small_exact_run_imports_no_large_library(models):
    heavy = {"brian2", "matplotlib", "networkx", "pandas", "scipy", "rich", "jinja2", "nir", "narwhals"}
    program = f"""
import sys
from ffgc.cli.main import invoke
assert "numpy" not in sys.modules
invoke(["run", sys.argv[1], "--backend", "exact"])
sys.exit(" ".join({heavy} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", program, models / "nile.ffg"], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(("word", "guess"), [("rnu", "'run'"), ("m.ffg", "'run m.ffg'")])
def test_a_wrong_command_gets_a_suggestion(cli, word, guess):
    done = cli(word)
    assert done.status == 2 and f"Did you mean {guess}?" in done.err
