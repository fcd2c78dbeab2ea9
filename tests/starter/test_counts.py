"""`ffgc new counts`."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson

RISING = [0, 0, 0, 0, 1, 0, 2, 1, np.nan, 4, 3, 7, 5, 9, 14, 11]


def rates(marginals):
    return np.array([belief["mean"] for belief in marginals.values()])


def start_of(name):
    return float(re.search(rf"param {name} = (\S+)", Path("m.ffg").read_text())[1])


def on_a_grid(counts, times, drift):
    """The filtered mean of the rate: each belief in its logarithm is the Gaussian with the true moments."""
    logs, mean, variance, means = np.linspace(-20, 8, 3000), np.log(0.5), 4.0, []
    for count, step in zip(counts, np.diff(times, prepend=times[0]), strict=True):
        belief = norm.pdf(logs, mean, np.sqrt(variance + step * drift))
        belief *= 1 if np.isnan(count) else poisson.pmf(count, np.exp(logs))
        mean = np.average(logs, weights=belief)
        variance = np.average((logs - mean) ** 2, weights=belief)
        means.append(np.exp(mean + variance / 2))
    return np.array(means)


@pytest.mark.parametrize("times", [np.arange(16), np.arange(16) ** 1.3], ids=["even", "uneven"])
def test_a_filter_streams_from_zeros_to_the_rate_that_integration_finds(new, cli, times):
    assert new("counts", pd.DataFrame({"time": times.round(2), "y": RISING}), "--filter").status == 0
    done = cli(
        "stream", "m.ffg", "mine.csv", "--backend", "exact", "--format", "json", "--set", "drift_var=0.1"
    )
    found = {name: b for line in done.out.splitlines() for name, b in json.loads(line)["marginals"].items()}
    assert list(found) == [f"rate[{t}]" for t in range(16)]
    assert rates(found) == pytest.approx(on_a_grid(RISING, times.round(2), 0.1), rel=1e-3)


@pytest.mark.parametrize("usual", [pytest.param(8, marks=pytest.mark.slow), 5e6])
def test_the_drift_is_fitted_and_the_rate_is_in_the_datas_units(new, run, usual):
    random = np.random.default_rng(1)
    truth = usual * np.exp(0.1 * random.normal(size=80).cumsum())
    new("counts", pd.DataFrame({"y": random.poisson(truth)}), "--ahead", 2)
    answers = run()
    drift = answers["parameters"]["drift_var"]
    assert abs(drift["value"] - 0.01) < 3 * drift["standard_error"]
    assert 1 / 4 < start_of("drift_var") / drift["value"] < 4
    assert answers["approximation"]["converged"] and len(answers["marginals"]) == 82
    sds = np.sqrt([belief["variance"] for belief in answers["marginals"].values()])
    assert 0.5 < np.sqrt(np.mean(((rates(answers["marginals"])[:80] - truth) / sds[:80]) ** 2)) < 1.5


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("y\n1\n2\n2.5\n4\n", [], "not a whole number in 1 row (4), and a count cannot be 2.5"),
        ("year,y\n2003,-3\n2002,2\n2001,4\n2000,4\n", [], "negative in 1 row (2), and a count cannot be -3"),
        ("land,2000,2001,2002\nPeru,1,5.5,3\n", ["--row", "Peru"], "not a whole number in the column 2001"),
        ("y\n0\n0\n0\n", [], "every count"),
    ],
)
def test_what_is_no_count_is_refused(new, table, options, message):
    done = new("counts", table, *options)
    assert done.status == 1 and message in done.err and not Path("m.ffg").exists()


def test_only_counts_that_scatter_too_much_are_called_overdispersed(new):
    random = np.random.default_rng(1)

    def said(rate):
        return new("counts", pd.DataFrame({"y": random.poisson(rate)}), "--force").err

    ratio = re.search(r"about (\S+) times the variance", said(random.gamma(10, 10, 400)))[1]
    assert float(ratio) == pytest.approx(11, rel=0.3)
    for rate in (0.3, 5, 1e6):
        assert "Poisson" not in said(np.full(400, rate))
    drifting = said(1e6 * np.exp(0.05 * random.normal(size=400).cumsum()))
    assert "overdispersed" not in drifting and "follow each one closely" in drifting


@pytest.mark.parametrize(
    ("table", "remark"),
    [
        ("year,y\n2000,1\n2001,2\n2002,1\n2004,1\n2005,3\n", "add them with a 0"),
        ("y\n" + "0\n" * 9 + "1000000\n" * 9, "--ahead shortens it"),
        ("y\n" + "3\n5\n4\n" * 3000, "--set drift_var="),
    ],
    ids=["skipped steps", "a leap", "a long table"],
)
def test_a_doubt_is_said(new, table, remark):
    assert remark in new("counts", table).err
    assert remark not in new("counts", "y\n1\n0\n2\n1\n3\n", "--force").err
