import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ffgc
from ffgc.cli.new import KINDS


@pytest.fixture
def new(cli, tmp_path, monkeypatch):
    """Write a table, then a model for it."""
    monkeypatch.chdir(tmp_path)

    def run(kind, table, *options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "mine.csv").write_text(text, encoding="utf-8")
        return cli("new", kind, "--data", "mine.csv", "-o", "m.ffg", *options)

    return run


def solve(**constants):
    return ffgc.compile(ffgc.load("m.ffg", set=constants), backend="exact").run()


def model_text():
    with open("m.ffg", encoding="utf-8") as stream:
        return stream.read()


def noise(count):
    return np.random.default_rng(1).normal(size=count)


def test_the_list_names_every_kind_and_example(cli, models):
    words = set(re.findall(r"\w+", cli("new").out))
    assert words >= {*KINDS, *(path.stem for path in models.glob("*.ffg"))}


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_a_level_at_any_scale_and_in_any_order(new, models, scale):
    nile = pd.read_csv(models / "nile.csv")
    assert (
        new(
            "level", nile.assign(flow=nile.y * scale).sample(frac=1, random_state=0), "--column", "flow"
        ).status
        == 0
    )
    result = solve(drift_var=1469.17665 * scale**2, noise_var=15098.5182 * scale**2)
    assert_allclose(result["level[0]"].mean / scale, 1111.6687, rtol=1e-6)
    assert result["level[102]"].label == "1973"


@pytest.mark.parametrize("days", [[0, 1, 2, 4, 5], [0, 3, 5, 12, 17]], ids=["a gap", "uneven"])
def test_a_trend_finds_a_straight_line(new, days):
    dates = pd.Timestamp("2024-01-11") + pd.to_timedelta(days, "D")
    new("trend", pd.DataFrame({"when": dates.strftime("%d/%m/%Y"), "size": 7 + 2.0 * np.array(days)}))
    assert_allclose(solve(level_var=1, slope_var=1, noise_var=1)["slope[2]"].mean, 2)


@pytest.mark.parametrize(
    ("frequency", "rows", "period"),
    [
        ("MS", 30, 12),
        ("QE", 12, 4),
        ("D", 30, 7),
        ("h", 60, 24),
        ("W", 110, 52.18),
        ("D", 600, 365.25),
        (None, 40, 5),
    ],
)
def test_the_season_is_found_and_forecast(new, frequency, rows, period):
    def wave(t):
        return 0.1 * t + 3 * np.sin(2 * np.pi * t / period)

    times = pd.date_range("2020-01-01", periods=rows, freq=frequency) if frequency else range(rows)
    new("seasonal", pd.DataFrame({"time": times, "y": wave(np.arange(rows)) + 1e-3 * noise(rows)}))
    assert f"const period = {period}\n" in model_text()
    if rows < 100:
        result = solve(**dict.fromkeys(re.findall(r"^param (\w+)", model_text(), re.MULTILINE), 1.0))
        assert_allclose(result[f"signal[{rows + 2}]"].mean, wave(rows + 2), atol=0.05)


def test_arma_has_the_covariance_of_its_name(new):
    y, phi, theta = noise(6), 0.6, 0.3
    new("arma", pd.DataFrame({"y": y}))
    lags = np.abs(np.subtract.outer(range(7), range(7)))
    covariance = np.where(
        lags, (1 + phi * theta) * (phi + theta) * phi ** (lags - 1.0), 1 + 2 * phi * theta + theta**2
    )
    weights = np.linalg.inv(covariance[:6, :6])
    mean = weights.sum(0) @ y / weights.sum()
    forecast = mean + covariance[6, :6] @ weights @ (y - mean)
    assert_allclose(solve(phi=phi, theta=theta, shock_var=2)["signal[6]"].mean, forecast)


def test_a_regression_takes_the_other_numbers(new):
    a, b, c, y = noise(40).reshape(4, 10)
    table = pd.DataFrame({"id": range(10), "site": "A", "wind (m/s)": a, "n": b, "2": c, "y": y})
    table.loc[9, "n"] = np.nan
    assert '"wind (m/s)", "n", "2"' in new("regression", table).err
    expected = np.linalg.lstsq(np.column_stack([a * 0 + 1, a, b, c])[:9], y[:9])[0]
    result = solve(noise_var=1)
    assert_allclose(
        [result[n].mean for n in ("intercept", "slope_wind_m_s", "slope_x2", "slope_x3")], expected
    )


def test_groups(new):
    new("groups", "plot,farm,kg\n1,A,1\n2,B,5\n3,A,3\n4,NA,9\n5,B,7\n", "--column", "kg")
    belief = solve(between_var=1, within_var=2)["group_mean[1]"]
    assert belief.label == "B" and belief.mean == pytest.approx(5)


@pytest.mark.parametrize("times", [[0, 1, 2, 3], [0, 0.7, 2, 2.5]], ids=["even", "uneven"])
def test_tracking_finds_the_other_coordinate(new, times):
    t = np.array(times)
    new(
        "tracking", pd.DataFrame({"t": t, "north": 5 - t, "east": 3 * t, "fuel": 1})[::-1], "--column", "east"
    )
    assert_allclose(solve(push_var=1, noise_var=1)["velocity[1]"].mean, [3, -1])


def test_a_marker_is_declared_and_said(new):
    done = new("level", "year,y\n2000,1.5\n2001,-999.99\n2002,1.7\n2003,1.6\n")
    assert "missing -999.99" in model_text() and "-999.99 is taken to mean a missing value" in done.err


@pytest.mark.parametrize(
    ("kind", "table", "advice", "options"),
    [
        ("level", "k,year,y\na,2000,1\na,2001,2\na,2002,4\nb,2000,3\n", '--where "k=a"', ["--where", "k=a"]),
        (
            "level",
            "d,y\n1/2/2024,1\n2/2/2024,2\n3/2/2024,4\n",
            '--dates "day first"',
            ["--dates", "day first"],
        ),
        ("level", "year,y\n2000,1\n2000,2\n2001,4\n", "--in-order", ["--in-order"]),
        ("level", "a,b\n1.5,1\n2,7\n9,3\n", "--column", ["--column", "b"]),
        ("level", "t,y\n1,1\n2,?\n3,7\n4,2\n", '--missing "?"', ["--missing", "?"]),
        ("level", "land,2000,2001,2002\nPeru,1,5,3\n", "--row", ["--row", "Peru"]),
        ("seasonal", "y\n1\n5\n2\n4\n9\n", "--period", ["--period", "2"]),
        ("groups", "k,y\na,1\nb,2\nc,4\n", "--group", ["--group", "k"]),
    ],
)
def test_the_advice_in_an_error_works(new, tmp_path, kind, table, advice, options):
    done = new(kind, table)
    assert done.status == 1 and advice in done.err and not (tmp_path / "m.ffg").exists()
    assert new(kind, table, *options).status == 0


def test_no_file_is_lost(new, cli, tmp_path):
    table = "y\n1\n5\n2\n"
    assert new("level", table).status == new("level", table).status == 0
    written = model_text()
    assert "--force" in new("trend", table).err and model_text() == written
    assert new("trend", table, "--force").status == 0 and "slope" in model_text()
    assert new("level", table, "--force", "-o", "mine.csv").status == 1
    assert (tmp_path / "mine.csv").read_text() == table


def test_the_data_are_found_from_another_folder(new, tmp_path):
    (tmp_path / "deep").mkdir()
    new("level", "y\n1\n5\n2\n", "-o", "deep/m.ffg")
    assert ffgc.load("deep/m.ffg").data["y"].tolist() == [1, 5, 2]


@pytest.mark.parametrize(
    "words", [["levle"], ["level"], ["level", "--data", "f", "--period", "3"], ["example", "--by", "t"]]
)
def test_a_wrong_call(cli, words):
    assert cli("new", *words).status == 2


def test_examples_come_with_their_data(cli, tmp_path, monkeypatch, models):
    monkeypatch.chdir(tmp_path)
    assert cli("new", "example", "co2_trend").status == cli("check", "co2_trend.ffg").status == 0
    assert cli("new", "example").status == 0
    assert {p.name for p in (tmp_path / "models").iterdir()} == {p.name for p in models.iterdir()}
    (tmp_path / "nile.csv").write_text("mine")
    assert cli("new", "example", "nile").status == 1 and not (tmp_path / "nile.ffg").exists()


def test_two_commands_are_all_it_takes(new, cli, models):
    nile = pd.read_csv(models / "nile.csv")
    new("level", pd.DataFrame({"year": nile.year, "flow": nile.y * 1e8})[::-1], "--column", "flow")
    result = json.loads(cli("run", "m.ffg", "--backend", "exact", "--format", "json").out)
    assert result["parameters"]["drift_var"]["value"] == pytest.approx(1469.18e16, rel=1e-3)
    assert result["marginals"]["level[100]"]["label"] == "1971"
