"""`ffgc new KIND --robust`."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ffgc.starter.robust import outliers

ROWS = 40
STEPS = np.arange(ROWS)
SHOCKS = np.random.default_rng(1).normal(size=(3, ROWS))
WALK = SHOCKS[0].cumsum()
FORM = ["--level", "drifting", "--slope", "none", "--returning", "none"]
# The truth, the options, and the answer that follows the truth.
CASES = {
    "level": (WALK, [], "level"),
    "trend": (WALK + 3 * STEPS, [], "level"),
    "seasonal": (WALK + 9 * np.sin(np.pi * STEPS / 2 + 1), FORM, "signal"),
    "tracking": (WALK.cumsum() / 2, [], "position"),
}


def table(values, wild=None):
    values = np.array(values, float)
    for row, value in (wild or {}).items():
        values[row] = value
    return pd.DataFrame({"time": np.arange(len(values)), "y": values})


def model_text():
    return Path("m.ffg").read_text(encoding="utf-8")


def pins():
    """Options that hold each param at its starting value."""
    return [f"--set={n}={v}" for n, v in re.findall(r"^param (\w+)[^#]* = (\S+)", model_text(), re.M)]


def means(marginals, name):
    return np.array([b["mean"] for label, b in marginals.items() if label.startswith(name)])[:ROWS]


@pytest.mark.parametrize("kind", CASES)
def test_wild_readings_change_neither_the_model_nor_its_stream(new, cli, kind):
    truth, options, name = CASES[kind]
    new(kind, table(truth + SHOCKS[1], {0: np.nan, 21: np.nan}), "--robust", "--filter", *options)
    with_gaps = model_text()
    said = new(
        kind, table(truth + SHOCKS[1], {0: 1e9, 21: -1e9}), "--robust", "--filter", "--force", *options
    )
    assert "outlier in 2 rows (2, 23)" in said.err
    assert model_text() == with_gaps and "StudentT(4, " in with_gaps
    done = cli("stream", "m.ffg", "mine.csv", "--backend", "exact", "--format", "json", *pins())
    found = {label: b for line in done.out.splitlines() for label, b in json.loads(line)["marginals"].items()}
    assert np.abs(means(found, name) - truth)[5:].max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_a_fit_finds_the_noise_among_outliers(new, run, kind):
    truth, options, name = CASES[kind]
    new(kind, table(truth + 2 * SHOCKS[1], {0: 1e9, 21: truth[21] + 60}), "--robust", *options)
    answers = run()
    assert 1 < answers["parameters"]["noise_scale"]["value"] < 3
    assert np.sqrt(np.mean((means(answers["marginals"], name) - truth) ** 2)) < 2
    assert answers["approximation"]["converged"]


def test_a_filter_is_not_caught_by_a_first_outlier_within_the_range_of_the_table(new, run):
    truth = CASES["trend"][0]
    new("trend", table(truth + SHOCKS[1], {0: 70}), "--robust", "--filter")
    assert np.abs(means(run(*pins())["marginals"], "level") - truth)[2:].max() < 4


@pytest.mark.parametrize(("wild", "logs"), [(1e9, True), (-1e9, False)])
def test_logarithms_are_chosen_despite_an_outlier_only_if_it_has_one(new, wild, logs):
    values = np.exp(STEPS / 10 + np.sin(np.pi * STEPS / 2 + 1) / 2 + SHOCKS[1] / 50)
    assert new("seasonal", table(values, {9: wild}), "--robust", "--period", 4, *FORM).status == 0
    assert ("log(y[t]) ~ StudentT" in model_text()) == logs


def test_a_filter_on_logarithms_ignores_a_wild_first_reading(new, run):
    truth = np.exp(STEPS / 20 + np.sin(np.pi * STEPS / 2 + 1))
    values = table(truth * np.exp(SHOCKS[1] / 50), {0: 1e9})
    new("seasonal", values, "--robust", "--filter", "--log", "--period", 4, *FORM)
    assert means(run(*pins())["marginals"], "signal")[1:] == pytest.approx(truth[1:], rel=0.2)


def test_degrees_are_known_despite_a_wild_latitude(new, run):
    truth = np.column_stack([3 + 2e-4 * STEPS, 60 + 1e-4 * WALK.cumsum()])
    track = pd.DataFrame(truth + SHOCKS[1:].T * [2e-4, 1e-4], columns=["lon", "lat"])
    track.loc[7, "lat"], track.loc[12, "lon"] = 1e9, np.nan
    assert "At latitude 60" in new("tracking", track, "--robust", "--ahead", 0).err
    found = [b["mean"] for label, b in run(*pins())["marginals"].items() if label.startswith("position")]
    assert np.abs(np.reshape(found, truth.shape) - truth).max() < 5e-4


@pytest.mark.parametrize(
    ("values", "periods", "expected"),
    [
        ([1, 1e9, 2, 4], None, [1]),
        ([5] * 4 + [1e9] + [5] * 4, None, [4]),
        (0.1 * STEPS, None, []),
        (SHOCKS[1] + 1000 * STEPS + 30 * (STEPS == 39), None, [39]),
        (SHOCKS[1] + 100 * (STEPS > 20), None, []),
        (np.where(np.arange(80) // 5 == 6, 1e9, np.resize(SHOCKS[1], 80)), None, [30, 31, 32, 33, 34]),
        (SHOCKS[1] + 50 * (STEPS % 8 == 3), [], []),
        (SHOCKS[1] + 50 * (STEPS % 8 == 3) + 1e9 * (STEPS == 19) + 50 * (STEPS == 14), [8], [14, 19]),
    ],
    ids=["short", "constant", "a line", "steep", "a jump", "a run", "peaks", "peaks and outliers"],
)
def test_outliers(values, periods, expected):
    times = np.arange(len(values), dtype=float)
    assert np.flatnonzero(outliers(times, np.array(values, float), periods)).tolist() == expected


@pytest.mark.parametrize("kind", ["counts", "arma", "regression", "groups"])
def test_other_kinds_refuse_it(new, kind):
    done = new(kind, "y\n1\n5\n2\n", "--robust")
    assert (
        done.status == 2 and f"--robust is for level, trend, seasonal, tracking, not for {kind}" in done.err
    )
