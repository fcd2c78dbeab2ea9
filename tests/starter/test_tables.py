"""Tables that are easy to misread, through `ffgc new` and then `ffgc run`. The seasonal ones are in
test_seasonal.py."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import ffgc


def labels(answers):
    return [belief["label"] for belief in answers["marginals"].values()]


def observed(answers):
    return [residual["observed"] for residual in answers["residuals"].values()]


def figure(**options):
    drawn = ffgc.compile(ffgc.load("m.ffg"), **options).run().plot()
    drawn.draw_without_rendering()
    return drawn


@pytest.mark.parametrize("options", [["--by", "time"], []])
def test_times_that_run_past_midnight_keep_their_order(new, run, tables, options):
    table = pd.read_csv(tables / "past_midnight.csv")
    assert "past midnight" in new("level", tables / "past_midnight.csv", "--ahead", 0, *options).err
    answers = run()
    assert labels(answers) == table.time.tolist() and observed(answers) == table.y.tolist()


def test_one_subject_is_put_in_the_order_of_its_timepoints(new, run, tables):
    said = new("level", tables / "timepoints.csv", "--where", "subject=a").err
    assert 'order of "timepoint"' in said and "sorted" in said
    table = pd.read_csv(tables / "timepoints.csv").query("subject == 'a'").sort_values("timepoint")
    assert observed(run()) == table.y.tolist()


@pytest.mark.parametrize(("options", "frequency"), [([], "B"), (["--calendar", "all days"], "D")])
def test_weekdays_are_business_days(new, run, tables, options, frequency):
    said = new("level", tables / "weekdays.csv", "--ahead", 1, *options).err
    assert ("skips 22 steps" if options else "taken as business days") in said
    days = pd.date_range("2024-01-01", "2024-03-23" if options else "2024-03-25", freq=frequency)
    assert labels(run()) == days.strftime("%Y-%m-%d").tolist()


def test_both_readings_count_when_the_clocks_go_back(new, run, tables):
    assert "clocks went back" in new("level", tables / "clock_change.csv").err
    assert observed(run()) == pd.read_csv(tables / "clock_change.csv").y.tolist()


@pytest.mark.parametrize(
    ("name", "options", "slopes"),
    [
        ("text_predictor", [], ["x"]),
        ("text_predictor", ["--predictor", "kind"], []),
        ("text_predictor", ["--predictor", "x", "--predictor", "kind"], ["x"]),
        ("blank_predictors", [], ["x"]),
    ],
)
def test_each_name_gets_an_offset(new, run, tables, name, options, slopes):
    assert (
        "(alpha, beta, gamma), so each gets an offset"
        in new("regression", tables / f"{name}.csv", *options).err
    )
    table = pd.read_csv(tables / f"{name}.csv").dropna()
    design = np.column_stack(
        [np.ones(len(table)), table.kind == "beta", table.kind == "gamma", table[slopes]]
    )
    beliefs = run()["marginals"]
    names = ["intercept", "offset_kind[1]", "offset_kind[2]", *(f"slope_{x}" for x in slopes)]
    assert_allclose([beliefs[name]["mean"] for name in names], np.linalg.lstsq(design, table.y)[0])
    assert [beliefs[f"offset_kind[{k}]"]["label"] for k in range(3)] == ["alpha", "beta", "gamma"]


def test_rows_and_columns_that_are_left_out_are_named(new, run, tables):
    said = new("regression", tables / "blank_predictors.csv", "--predictor", "x").err
    assert '3 rows (4, 7, 10) are left out, for want of a value of "x"' in said
    assert 'The column "kind" is left out' in said
    assert len(observed(run())) == 9


def test_readings_with_no_noise_are_said_to_be_the_answers(new, run, tables):
    new("level", tables / "no_noise.csv", "--ahead", 1)
    assert run("--plot", "m.png")["parameters"]["noise_var"]["value"] == 0 and Path("m.png").exists()
    shown = " ".join(text.get_text() for text in figure(target="numpy").findobj(Text))
    assert "the answers are the data" in shown and "spiking" not in shown


def test_a_circle_far_north_is_modelled_and_drawn_as_a_circle(new, run, tables):
    assert "At latitude 60.1" in new("tracking", tables / "circle.csv").err
    east, north = (run()["marginals"][f"position[20][{k}]"]["variance"] for k in range(2))
    assert east * np.cos(np.radians(60.1)) ** 2 == pytest.approx(north, rel=1e-6, abs=0)
    plane = figure(backend="exact").axes[0]
    width, height = np.ptp(plane.transData.transform(pd.read_csv(tables / "circle.csv").to_numpy()), axis=0)
    assert width == pytest.approx(height, rel=0.05)


def test_a_jump_is_dated(new, run, tables):
    new("level", tables / "jump.csv")
    assert any("contradict" in warning and "2020-10-27" in warning for warning in run()["warnings"])


def test_a_workbook_has_dates_before_1900(new, run, tables):
    new("level", tables / "before_1900.xlsx")
    assert labels(run())[:4] == [f"{year}-01-01" for year in range(1898, 1902)]
