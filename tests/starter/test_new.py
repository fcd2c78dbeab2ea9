import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ffgc
from ffgc.cli.new import KINDS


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
    "words",
    [
        ["levle"],
        ["level"],
        ["level", "--data", "f", "--period", "3"],
        ["trend", "--data", "f", "--no-log"],
        ["seasonal", "--data", "f", "--period", "7", "--period", "inf"],
        ["level", "--data", "f", "--in-order", "--calendar", "all days"],
        ["example", "--by", "t"],
        ["example", "--no-log"],
    ],
)
def test_a_wrong_call(cli, words):
    assert cli("new", *words).status == 2


def test_examples_come_with_their_data(cli, tmp_path, monkeypatch, models):
    monkeypatch.chdir(tmp_path)
    assert cli("new", "example", "co2_trend").status == cli("check", "co2_trend.ffg").status == 0
    assert cli("new", "example", "decoder").status == cli("check", "decoder.ffg").status == 0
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


@pytest.mark.parametrize(
    ("kind", "table", "options", "remark"),
    [
        (
            "level",
            "year,y\n2003,1\n2002,5\n2001,2\n",
            [],
            "backwards, so it is reversed, to run from 2001 to 2003",
        ),
        ("level", "year,y\n2002,1\n2003,5\n2001,2\n", [], "out of order, so it is sorted"),
        ("level", "year,y\n2000,1\n2001,5\n2004,2\n2005,3\n", [], "skips 2 steps (2002, 2003)"),
        ("level", "year,y\n2000,1\n2001,\n2002,2\n2003,3\n", [], "no reading in 1 row (3)"),
        ("level", "k,2000,2001,2002,2003\nA,1,,2,4\n", ["--row", "A"], "no reading in 1 cell"),
        ("level", "k,2000,2001,2013,2050\nA,1,3,2,4\n", ["--row", "A"], "uneven, but the model takes them"),
        ("level", "year,y,note\n2000,1,a\n2001,5,b\n2002,2,c\n", [], 'The column "note" is left out'),
        ("level", "k,y\na,1\na,5\nb,9\na,2\n", ["--where", "k=a"], "keeps 3 of the 4 rows"),
        ("level", "day,y\n1,1\n2,5\n1,9\n2,2\n", ["--column", "y"], '"day" does not give each row a time'),
        ("tracking", "x,y\n1,1\n,5\n4,9\n5,9\n", [], "A coordinate is missing in 1 row (3)"),
        ("tracking", "lon,lat\n179,1\n179.7,2\n-179.6,3\n", [], "crosses the edge of the map"),
        (
            "groups",
            "k,y\na,1\n,5\na,9\nb,2\nb,3\nN/A,4\n",
            [],
            '2 rows (3, 7) are left out, for want of a value of "k"',
        ),
        ("groups", "k,y\na,1\nc,\na,9\nb,2\nb,3\n", [], 'A group with no reading ("c")'),
        ("regression", "id,x,y\n1,1,1\n2,5,2\n3,2,7\n4,3,3\n", [], '"id" is left out, as numbering the rows'),
        (
            "regression",
            "who,x,y\na,1,1\nb,5,2\nc,2,7\nd,3,3\n",
            [],
            '"who" is left out, as holding too many names',
        ),
        (
            "regression",
            "c,f,y\n0,32,1\n10,50,2\n5,41,7\n20,68,3\n-5,23,1\n",
            [],
            '"f" is left out, as it follows from',
        ),
        (
            "regression",
            "a,b,y\n0,,1\n9,5,2\n5,,7\n2,6,3\n4,,1\n",
            [],
            '"b" is left out, as it has a value in only 2',
        ),
    ],
)
def test_a_judgement_is_said_and_the_model_runs(new, run, kind, table, options, remark):
    assert remark in new(kind, table, *options).err
    assert all(belief["mean"] is not None for belief in run()["marginals"].values())


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("who,lap,y\na,3,9\na,1,1\na,2,4\nb,1,7\nb,2,7\n", "lap"),
        (
            "who,born,visit,y\na,1990-05-01,7,9\na,1990-05-01,1,1\na,1990-05-01,2,4\nb,1985-01-02,1,7\n",
            "visit",
        ),
        ("who,when,y\n" + "b,,7\n" * 15 + "a,2024-01-03,9\na,2024-01-01,1\na,2024-01-02,4\n", "when"),
        ("who,y,sample_time\na,9,0.7\na,1,0.1\na,4,0.25\nb,7,0.1\n", "sample_time"),
    ],
)
def test_the_time_is_found_among_the_rows_that_are_kept(new, table, column):
    assert f'order of "{column}"' in new("level", table, "--where", "who=a").err
    y = ffgc.load("m.ffg").data["y"]
    assert y[np.isfinite(y)].tolist() == [1, 4, 9]


def test_offsets_are_measured_from_a_name_that_has_readings(new):
    table = "a,b,y\nu,p,\nv,p,1\nw,p,4\nv,q,11\nw,q,14\nw,NA,99\nv,p,1\n"
    said = new("regression", table, "--predictor", "a,b").err
    assert 'measured from "v"' in said and 'No row that is used has "u"' in said
    result = solve(noise_var=1)
    assert_allclose([result[name].mean for name in ("intercept", "offset_a[2]", "offset_b[1]")], [1, 3, 10])


def test_a_predictor_that_was_asked_for_is_never_left_out(new):
    done = new("regression", "c,f,y\n0,32,1\n10,50,2\n5,41,7\n20,68,3\n", "--predictor", "c,f")
    assert done.status == 1 and '"f" cannot be estimated' in done.err
