import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import ffgc

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(ROOT.glob("examples/[!_]*.py"))


def python(*arguments, cwd):
    command = [sys.executable, "-X", "utf8", *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | {"MPLBACKEND": "agg"}, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", text.replace("−", "-"))]


def after(start, text):
    """The numbers on the rest of the first line that begins with `start`."""
    return numbers(next(line for line in text.splitlines() if line.startswith(start)).removeprefix(start))


def is_a_picture(path):
    with Image.open(path) as image:
        return 0.01 < np.mean(np.asarray(image.convert("L")) < 200) < 0.6


def check_nile(out, folder):
    assert after("1871:", out) == pytest.approx([1111.2, 63.5] * 2, abs=1)
    assert after("The level fell most in", out) == [1899]
    levels = pd.read_csv(folder / "nile-levels.csv")
    assert len(levels) == 100 and 0 < levels.variance_error.abs().max() < 0.05
    assert is_a_picture(folder / "nile.png")


def check_own_data(out, folder):
    load, length = np.array([0, 1, 3, 4, 5]), [10.1, 11.4, 14.6, 15.9, 17.5]
    slope, sd_per_noise = np.polyfit(load, length, 1)[0], 1 / np.linalg.norm(load - load.mean())
    assert after("spikes:", out) == pytest.approx([slope, 0.1 * sd_per_noise], abs=1e-3)
    assert after("exact, noisier:", out) == pytest.approx([slope, 0.5 * sd_per_noise], abs=1e-3)


def check_spikes(out, folder):
    assert 0 < after("monitor:", out)[0] == after("output:", out)[0] < after("second input:", out)[0]
    means = after("mean label of the output spikes:", out) + after("decoded mean:", out)
    assert means == pytest.approx([5 / 3] * 2, abs=0.02)
    assert after("highest potential:", out)[0] >= -50


def check_live_sensor(out, folder):
    assert after("RMS error of the readings:", out) == pytest.approx([0.3], abs=0.05)
    assert after("RMS error of the filter:", out)[0] < 0.2
    assert is_a_picture(folder / "live-sensor.png")


def check_simulate_recordings(out, folder):
    for name in ("poisson_decoder.csv", "head_direction.csv", "reaching_train.csv", "reaching_test.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(folder / name), pd.read_csv(ROOT / "models" / name))


def check_diagram(out, folder):
    assert out.splitlines() == ["7 nodes, 6 edges", "a tree"]
    texts = {
        path.stem: "".join(ElementTree.parse(path).getroot().itertext()) for path in folder.glob("*.svg")
    }
    assert texts.keys() == {"graph", "messages", "network"} and len(set(texts.values())) == 3
    assert "temperature" in texts["graph"]


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_script_runs_from_any_folder(script, tmp_path):
    globals()[f"check_{script.stem}"](python(script, cwd=tmp_path), tmp_path)


def solved(name):
    return ffgc.compile(ffgc.load(ROOT / "models" / f"{name}.ffg"), backend="exact").run()


def test_two_senses_are_weighed_by_their_precision():
    precision = 1 / np.array([1, 2, 3, 5, 9]) ** 2
    assert solved("cue_combination")["height"].mean == pytest.approx(52 + 6 * precision / (precision + 1 / 9))


def test_the_poisson_decoder_finds_the_true_velocity():
    truth, found = (
        pd.read_csv(ROOT / "models/poisson_decoder.csv")[["vx", "vy"]],
        solved("poisson_decoder")["v"],
    )
    errors = np.reshape(found.mean, truth.shape) - truth.to_numpy()
    assert np.mean(errors**2) == pytest.approx(np.mean(found.variance), rel=0.4)
    assert np.mean(errors**2) < 0.15 * truth.var().mean()


def test_the_heading_is_kept_through_the_dark_and_across_north():
    table, found = pd.read_csv(ROOT / "models/head_direction.csv"), solved("head_direction")["heading"]
    assert np.all(np.abs((found.mean - table["true"] + 180) % 360 - 180) < 4 * found.sd)
    assert found.mean.min() < 360 < found.mean.max()
    assert np.diff(found.variance)[table.landmark[1:].isna()] == pytest.approx(25)


def test_every_check_has_its_script():
    assert {name for name in globals() if name.startswith("check_")} == {f"check_{s.stem}" for s in SCRIPTS}


@pytest.mark.slow
def test_the_papers_experiments_write_their_page(tmp_path):
    python("-m", "examples.paper", "--seeds", 2, "--output", tmp_path, cwd=ROOT)
    page = (tmp_path / "paper.md").read_text(encoding="utf-8")

    shown = {tmp_path / name for name in re.findall(r"!\[.*\]\((.*)\)", page)}
    assert shown == set(tmp_path.glob("images/*")) and len(shown) == 8
    assert all(is_a_picture(path) and path.stat().st_size < 100_000 for path in shown)
    for table in re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE):
        assert len({row.count("|") for row in table.splitlines()}) == 1, table
    assert "seeds 0 to 1;" in page and not re.search(r"\bnan\b", page)
    assert "995,497 neurons" in page  # (2N − 1)·N·M in the kernel, 3N − 2 inputs and 2N − 1 outputs.
    assert "This run gives the weights that ship" in page

    for experiment in ("single nodes", "Kalman filter", "regression, `tree`"):
        paper, tuned = np.reshape(after(f"| {experiment} |", page), (2, 3))
        assert all(tuned[:2] > 0) and all(tuned[:2] < paper[:2]) and all(paper[:2] < [0.3, 20])
        assert paper[2] == tuned[2] == 0
    published = {"posterior[1]": 0.671, "posterior[2]": 0.508, "posterior[3]": 0.411, "predicted[10]": 0.222}
    for label, variance in published.items():
        equations, _, _, tuned, *_ = after(f"| `{label}` |", page)
        assert equations == variance == pytest.approx(tuned, rel=0.03)
    assert after("| closed form |", page) == after("| `tree`, floating point |", page)
    sweep = after("| `sweep`, floating point |", page)
    assert sweep != after("| closed form |", page)
    assert after("| `sweep`, `tuned` |", page)[::2] == pytest.approx(sweep, rel=0.05)
