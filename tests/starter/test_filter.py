"""`ffgc new KIND --filter`."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

ROWS = 40
STEPS = np.arange(ROWS)
SHOCKS = np.random.default_rng(1).normal(size=(4, ROWS))
WALK = SHOCKS[0].cumsum() + SHOCKS[1]
SEASON = 3 * np.sin(2 * np.pi * STEPS / 4 + 1)
EVEN = {"time": pd.date_range("2020-01-01", periods=ROWS, freq="QS")}
UNEVEN = {"time": (STEPS + SHOCKS[3] / 9).round(3)}
TRACK = {"east": WALK.cumsum() + 3 * SHOCKS[2], "north": SHOCKS[2].cumsum().cumsum() + 3 * SHOCKS[1]}
FORM = ["--period", 4, "--level", "drifting", "--slope", "none", "--returning", "none"]
NAMES = np.resize(["a", "b", "c"], ROWS)
CASES = {
    "level": ("level", EVEN | {"y": WALK}, [], "level"),
    "business days": ("level", {"time": pd.bdate_range("2024-01-01", periods=ROWS), "y": WALK}, [], "level"),
    "uneven level": ("level", UNEVEN | {"y": WALK}, [], "level"),
    "trend": ("trend", EVEN | {"y": WALK.cumsum() + 2 * SHOCKS[2]}, [], "slope"),
    "uneven trend": ("trend", UNEVEN | {"y": WALK.cumsum() + 2 * SHOCKS[2]}, [], "slope"),
    "seasonal": ("seasonal", EVEN | {"y": WALK + SEASON}, FORM, "season"),
    "on logs": ("seasonal", EVEN | {"y": np.exp((WALK + SEASON) / 9)}, [*FORM, "--log"], "level"),
    "uneven seasonal": ("seasonal", UNEVEN | {"y": WALK + SEASON}, FORM, "level"),
    "arma": ("arma", EVEN | {"y": lfilter([1, 0.3], [1, -0.5], SHOCKS[0])}, [], "signal"),
    "tracking": ("tracking", EVEN | TRACK, [], "velocity"),
    "uneven tracking": ("tracking", UNEVEN | TRACK, [], "position"),
    "regression": ("regression", {"k": NAMES, "x": WALK, "y": WALK + (NAMES == "b") + SHOCKS[2]}, [], None),
}


def table_of(name):
    """With one row absent, and one cell empty."""
    table = pd.DataFrame(CASES[name][1])
    table.iloc[20, -1] = np.nan
    return table.drop(index=30)


def streamed(cli, said, *options):
    """The answers of the command that `ffgc new` suggests."""
    done = cli(*shlex.split(said.partition("Next: ffgc ")[2]), "--format", "json", *options)
    assert done.status == 0, done.err
    return {name: b for line in done.out.splitlines() for name, b in json.loads(line)["marginals"].items()}


def assert_same(found, expected, tolerance):
    assert found.keys() == expected.keys()
    for name, belief in expected.items():
        slack = tolerance * belief["variance"] ** 0.5 + 1e-9
        assert found[name]["mean"] == pytest.approx(belief["mean"], abs=slack), name
        assert found[name]["variance"] == pytest.approx(belief["variance"], rel=tolerance, abs=1e-12), name


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("uneven" in name)) for name in CASES]
)
def test_a_filter_streams_as_it_runs_and_fits_as_the_batch_model_does(new, run, cli, name):
    kind, _, options, shared = CASES[name]
    new(kind, table_of(name), *options)
    batch = run()
    said = new(kind, table_of(name), *options, "--filter", "--force").err
    filtered = run()
    assert_same(streamed(cli, said, "--backend", "exact"), filtered["marginals"], 1e-6)
    values = [{n: p["value"] for n, p in answers["parameters"].items()} for answers in (filtered, batch)]
    assert values[0] == pytest.approx(values[1], rel=1e-3, abs=1e-6)
    # At the last row a filter has seen all that a smoother has.
    last = [n for n in filtered["marginals"] if n.startswith(shared or "slope_x_at")][-1]
    assert_same(
        {last: filtered["marginals"][last]}, {last: batch["marginals"][last if shared else "slope_x"]}, 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uneven level", "on logs", "arma", "tracking", "regression"])
def test_a_filter_streams_and_runs_on_spikes(new, run, cli, name):
    kind, _, options, _ = CASES[name]
    said = new(kind, table_of(name), *options, "--filter").err
    exact = run()["marginals"]
    assert_same(streamed(cli, said), exact, 0.05)
    assert_same(run(backend="snn")["marginals"], exact, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("sharpness", "known"), [(1, False), (99, True)], ids=["smooth", "sharp"])
def test_a_day_and_a_weekend_stream(new, run, cli, sharpness, known):
    """A sharp day takes so many waves that their heights are written into the model."""
    times = pd.date_range("2024-01-03 09:00", periods=1200, freq="30min")
    day = np.tanh(sharpness * np.sin(2 * np.pi * (times.hour + times.minute / 60 - 7.2) / 24)) * (
        times.day_of_week < 5
    )
    y = 9 * day + np.random.default_rng(1).normal(size=len(times))
    said = new("seasonal", pd.DataFrame({"time": times, "y": y}), "--filter").err
    assert "2 days from Saturday 00:00" in said and ("written into the model" in said) == known
    filtered = run()
    assert filtered["parameters"]["noise_var"]["value"] == pytest.approx(1, abs=0.15)
    assert_same(streamed(cli, said, "--backend", "exact"), filtered["marginals"], 1e-6)


@pytest.mark.parametrize("words", ["groups", "level --ahead 3", "level --row Peru"])
def test_what_cannot_stream_is_refused(cli, words):
    done = cli("new", *words.split(), "--data", "mine.csv", "--filter")
    assert done.status == 2 and "--filter" in done.err


@pytest.mark.parametrize(
    ("table", "remark"),
    [
        ("year,y\n2003,1\n2002,5\n2001,2\n", "the earliest first"),
        ("year,y\n2001,1\n2002,5\n2003,2\n", "Next: ffgc stream m.ffg mine.csv"),
    ],
)
def test_only_a_table_in_order_is_offered_as_the_stream(new, table, remark):
    said = new("level", table, "--filter").err
    assert remark in said and ("ffgc stream m.ffg mine.csv" in said) == remark.startswith("Next")
