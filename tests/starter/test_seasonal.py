import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from ffgc.starter.least_squares import Errors, Series

slow = pytest.mark.slow


def noise(count, lasts=0.0, seed=1):
    """An AR(1) series of variance 1."""
    shocks = np.random.default_rng(seed).normal(size=count + 200) * np.sqrt(1 - lasts**2)
    return lfilter([1], [1, -lasts], shocks)[200:]


def wave(count, period):
    return np.sin(2 * np.pi * np.arange(count) / period)


def pattern(count, period):
    return np.resize(noise(period, seed=2), count)


def dated(frequency, y):
    times = {"time": pd.date_range("2020-01-01", periods=len(y), freq=frequency)} if frequency else {}
    return pd.DataFrame({**times, "y": y})


def periods():
    return sorted(set(map(float, re.findall(r"const period\d* = (\S+)", Path("m.ffg").read_text()))))


def signal(answers, rows):
    beliefs = [answers["marginals"][f"signal[{row}]"] for row in rows]
    return np.array([b["mean"] for b in beliefs]), np.sqrt([b["variance"] for b in beliefs])


@pytest.fixture
def hold_out(new, run):
    """Forecast a table's last season from the rest, and check it against repeating the season before."""

    def check(table, season, *options):
        done = new("seasonal", table[:-season], "--ahead", season, *options)
        assert done.status == 0, done.err
        y = table.y.to_numpy()
        mean, sd = signal(run(), range(len(y) - season, len(y)))
        error, naive = (np.sqrt(np.nanmean((y[-season:] - f) ** 2)) for f in (mean, y[-2 * season : -season]))
        assert error < 1.2 * naive
        assert error / 2 < np.sqrt(np.mean(sd**2)) < 3 * error
        return done.err, sd

    return check


def test_a_growing_season_is_modelled_on_logarithms(hold_out, tables):
    said, _ = hold_out(pd.read_csv(tables / "growing_season.csv"), 12)
    reason = "works on logarithms, which fit better"
    assert reason in said and reason in Path("m.ffg").read_text()


@slow
@pytest.mark.parametrize("options", [[], ["--period", "168"]])
def test_hourly_readings_have_a_day_and_a_weekend(hold_out, tables, options):
    said, sd = hold_out(pd.read_csv(tables / "hourly.csv"), 168, *options)
    assert "24 rows (a day)" in said and "2 days from Saturday 00:00" in said and sd.max() < 2


@slow
def test_a_weekend_is_found_with_no_dates(hold_out, tables):
    said, _ = hold_out(pd.read_csv(tables / "hourly.csv")[["y"]][7:], 168)
    assert "48 rows that begin 113 after the first" in said


@slow
def test_weather_returns_to_its_mean(hold_out, tables):
    said, sd = hold_out(pd.read_csv(tables / "daily_weather.csv"), 365)
    assert "returns to its mean" in said and 2 < sd[-1] < 4


def gappy(y):
    return np.where(np.random.default_rng(3).random(len(y)) < 0.25, np.nan, y)


SERIES = {
    "three years of quarters": ("QS", 4, 50 + np.arange(12) + 5 * pattern(12, 4) + noise(12) / 2, [4]),
    "three years of months": ("MS", 12, 50 + 5 * pattern(36, 12) + noise(36), [12]),
    "a spike in one week": ("W", 52, 100 + 40 * (np.arange(260) % 52 == 50) + 2 * noise(260), [52]),
    "below zero": ("MS", 12, 3 * wave(120, 12) - np.arange(120) / 20 + noise(120, 0.5), [12]),
    "growing, with zeros": ("MS", 12, np.maximum(wave(120, 12) * np.arange(120) + noise(120), 0), [12]),
    "a large offset": ("MS", 12, 1e9 + 5 * wave(120, 12) + noise(120), [12]),
    "tiny units": (
        "MS",
        12,
        1e-9 * np.exp(np.arange(120) / 99 + pattern(120, 12) / 3 + noise(120) / 30),
        [12],
    ),
    "gaps": ("D", 28, gappy(20 + 4 * pattern(168, 7) + noise(168, 0.6)), [7]),
    "business days": ("B", 20, 20 + 4 * pattern(120, 5) + noise(120), [5]),
    "no dates": (None, 17, 3 * pattern(150, 17) + np.arange(150) / 20 + noise(150), [17]),
    "a square day": ("30min", 48, 10 * (wave(1440, 48) > 0.3) + noise(1440, 0.8), [48]),
    "week and year": (
        "D",
        364,
        3 * pattern(1461, 7) + 5 * wave(1461, 365.25) + noise(1461, 0.5),
        [7, 365.25],
    ),
}


@slow
@pytest.mark.parametrize("name", SERIES)
def test_the_last_season_is_forecast(hold_out, name):
    frequency, held, y, expected = SERIES[name]
    hold_out(dated(frequency, y), held)
    assert periods() == expected


@slow
def test_a_long_series_shows_both_its_slow_and_its_quick_parts(new):
    y = 8 * wave(10_000, 365.25) + 3 * noise(10_000, 0.75) + np.arange(10_000) / 2000
    assert "a fixed slope, and a rough part that returns" in new("seasonal", dated("D", y)).err
    assert periods() == [365.25]


@slow
def test_smooth_weather_keeps_a_band_of_its_own_size(new, run):
    weather = lfilter([1], [1, -0.9], noise(900, 0.9))[100:]
    said = new("seasonal", dated("h", 4 * wave(800, 24) + 3 * weather / weather.std()), "--ahead", 72).err
    assert "a smooth part that returns" in said and periods() == [24]
    assert 2 < signal(run(), [871])[1][0] < 4.5


@slow
def test_uneven_times_are_forecast_at_rows_with_no_reading(new, run):
    days = np.sort(np.random.default_rng(1).uniform(0, 1800, 300))
    truth = 10 + 5 * np.sin(2 * np.pi * days / 365.25) + days / 500
    y = np.where(days < 1440, truth + noise(300), np.nan)
    times = (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).floor("s")
    assert "365.25 days (a year)" in new("seasonal", pd.DataFrame({"time": times, "y": y})).err
    mean, sd = signal(run(), np.flatnonzero(np.isnan(y)))
    assert_allclose(mean, truth[np.isnan(y)], atol=0.6)
    assert_allclose(sd, 1, atol=0.2)


SETTLED = ("--level", "drifting", "--slope", "fixed", "--returning", "none")


@pytest.mark.parametrize(
    ("frequency", "rows", "period"),
    [
        ("MS", 30, 12),
        ("QE", 12, 4),
        ("D", 30, 7),
        ("B", 30, 5),
        ("h", 60, 24),
        ("W", 110, 52.18),
        ("D", 600, 365.25),
        (None, 40, 5),
        (None, 200, 12.42),
    ],
)
def test_the_season_is_found_and_forecast(new, run, frequency, rows, period):
    truth = 0.1 * np.arange(rows + 3) + 3 * wave(rows + 3, period)
    new("seasonal", dated(frequency, truth[:rows] + 1e-3 * noise(rows)), *SETTLED)
    assert periods() == pytest.approx([period], rel=0 if frequency else 1e-3)
    answers = run("--set", "level_var=1e-4", "--set", "noise_var=1e-4")
    assert_allclose(signal(answers, [rows + 2])[0], truth[-1], atol=0.05)


def test_a_wandering_level_is_not_taken_for_a_season(new):
    for seed in range(5):
        assert "--period" in new("seasonal", dated(None, noise(200, seed=seed).cumsum())).err
        assert not Path("m.ffg").exists()
    assert "no clear season" in new("seasonal", dated("MS", noise(60).cumsum()), *SETTLED).err


def test_each_choice_can_be_overruled(new, run):
    table = dated("D", 9 + wave(70, 7) + noise(70) / 9)
    options = "--log --period 5 --period 14 --waves 2 --shape drifting --level fixed --slope drifting"
    new("seasonal", table, *options.split(), "--returning", "smooth")
    text = Path("m.ffg").read_text()
    assert (
        periods() == [5, 14] and "log(y[t])" in text and re.findall(r"waves\d* = (\d+)", text) == ["2", "2"]
    )
    params = re.findall(r"^param (\w+)", text, re.MULTILINE)
    assert params == ["slope_var", "departure_var", "phi", "season_var", "season2_var", "noise_var"]
    mean, _ = signal(run(*(f"--set={name}=0.02" for name in params)), range(70))
    assert_allclose(mean, table.y, rtol=0.05)


def test_logarithms_can_be_declined_or_impossible(new, tables):
    new("seasonal", tables / "growing_season.csv", "--no-log", *SETTLED)
    assert "log(" not in Path("m.ffg").read_text()
    done = new("seasonal", "y\n1\n5\n0\n4\n2\n6\n", "--period", 2, "--log")
    assert done.status == 1 and "0 or less in 1 row (4)" in done.err


def test_a_few_readings_are_not_forecast_with_certainty(new, run):
    new("seasonal", "y\n1.5\n7\n2\n", "--period", 2)
    assert signal(run(), [4])[1][0] > 0.2


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--period", 99], "does not fit"), (["--period", 3, "--returning", "smooth"], "needs equal steps")],
)
def test_what_uneven_times_cannot_have_is_refused(new, options, cause):
    done = new("seasonal", "t,y\n0,1\n0.7,5\n2,2\n2.5,4\n7.3,9\n", *options)
    assert done.status == 1 and cause in done.err


def test_whitening_is_that_of_the_dense_covariance():
    times, memory, share = np.array([0, 1, 2, 5, 5.5, 6.5, 9]), 3.0, 0.4
    covariance = np.exp(-np.abs(times - times[:, None]) / memory) + share * (
        1 - np.exp(-2 / memory)
    ) * np.eye(7)
    white, log_determinant = Series(times, times).whiten(np.eye(7), Errors(np.log(memory), np.log(share), 0))
    assert_allclose(white.T @ white, np.linalg.inv(covariance), atol=1e-12)
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
