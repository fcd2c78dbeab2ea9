"""What a stream says of outliers and late rows, and how it shows rows that have no answer."""

import csv
import json
import warnings

import numpy as np
import pytest

import ffgc
from tests.running import QUICKEST
from tests.streaming_models import over_rows

STEP = "y[t] ~ N(x[t], 2); filter x[t]; x[t+1] ~ N(x[t], 0.5)"
LEVEL = over_rows("data y[T]; x[0] ~ N(0, 10)", STEP)


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def stream(text, rows, *options):
        (tmp_path / "model.ffg").write_text(text)
        (tmp_path / "rows.csv").write_text(rows)
        return cli("stream", "model.ffg", "rows.csv", "--backend", "exact", "--format", "json", *options)

    return stream


def warned(text, rows):
    with ffgc.stream(text=text, backend="exact") as stream, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kept = [warning for row in rows for warning in stream.update(**row).warnings]
    assert kept == [str(warning.message) for warning in caught]
    return kept


def test_an_outlier_gets_one_warning(run):
    values = [0.1, -0.3, 0.2, 0.4, 90.0, 0.1, 0.2]
    done = run(LEVEL, "year,y\n" + "".join(f"{1990 + k},{y}\n" for k, y in enumerate(values)))
    assert done.status == 0 and done.out.count("\n") == 7 and done.err.count("warning") == 1
    said = "the data contradict the model (line 4): y[4] = 90{} is 49 standard deviations from"
    assert said.format(" (1994, line 6 of rows.csv)") in done.err
    (warning,) = warned(LEVEL, [{"y": y} for y in values])
    assert said.format("") in warning


def test_an_outlier_is_named_among_the_readings_of_its_row():
    body = "z[t] ~ N(x[t], 1); v[t] ~ N([x[t], x[t], x[t]], eye(3)); filter x[t]; x[t+1] ~ N(x[t], 1)"
    text = over_rows("data z[T]; data v[T]; x[0] ~ N(0, 1)", body)
    (warning,) = warned(text, [{"z": 0, "v": [None, 0.5, 1]}] * 9 + [{"z": 0, "v": [None, 0.5, -70]}])
    assert "(line 6): v[9][2] = -70 is" in warning


def test_outliers_do_not_flood_a_long_stream():
    found = warned(LEVEL, [{"y": (90 + k) * (k % 20 == 19)} for k in range(2000)])
    named = [int(warning.split("y[")[1].split("]")[0]) for warning in found]
    assert named == [20 * count - 1 for count in (1, 2, 3, 4, 5, 10, 20, 40, 80)]
    assert "y[1599] = 1689 is" in found[-1] and "That makes 80 outliers" in found[-1]


def test_ordinary_readings_get_no_warning():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 0.5**0.5, 1000).cumsum() + rng.normal(0, 2**0.5, 1000)
    assert warned(LEVEL, [{"y": y} for y in values]) == []


def timed(variance):
    body = f"if t > 0 {{; x[t] ~ N(x[t-1], {variance}); }}; y[t] ~ N(x[t], 2); filter x[t]"
    return over_rows("data y[T]; data time[T]; x[0] ~ N(0, 10)", body)


@pytest.mark.parametrize("variance", ["0.5 * (time[t] - time[t-1])", "sqrt(time[t] - time[t-1])"])
@pytest.mark.parametrize("spelling", ["{}", "2024-03-1{}", "170000000{}"])
def test_a_row_whose_time_goes_back_is_called_late(run, variance, spelling):
    rows = "time,y\n" + "".join(f"{spelling.format(time)},1\n" for time in (0, 1, 4, 2, 5))
    done = run(timed(variance), rows)
    assert done.status == 1 and done.out.count("\n") == 3
    assert "row 3: the row is late: its time is 2 less than that of the row before" in done.err
    assert run(timed(variance), rows, "--skip-bad-rows").out.count("\n") == 5


@pytest.mark.parametrize("variance", ["time[t]", "time[t-1] - time[t] - 5"])
def test_another_negative_variance_is_not(run, variance):
    done = run(timed(variance), "time,y\n1,1\n-1,1\n")
    assert "the variance is negative" in done.err and "late" not in done.err


def test_the_delay_that_the_hint_shows_puts_a_late_reading_in_its_place(run):
    hint = run(timed("time[t] - time[t-1]"), "time,y\n1,1\n0,1\n").err.splitlines()[-1]
    body = f"{hint.rpartition(': ')[2]}; filter x[t]; x[t+1] ~ N(x[t], 0.5)"
    text = over_rows("data y[T]; data delay[T]; x[0] ~ N(0, 10)", body)
    late = run(text, "y,delay\n1,0\n1.5,0\nNA,0\n3,0\n2.2,2\n3.4,0\n")
    sorted_ = run(LEVEL, "y\n1\n1.5\n2.2\n3\nNA\n3.4\n")
    found, right = (json.loads(done.out.splitlines()[5])["marginals"]["x[5]"] for done in (late, sorted_))
    assert found == pytest.approx(right)


FILLING = LEVEL.replace("filter x[t]", "filter y[t]")
BACKENDS = {"exact": 1e-9, "snn": 0.05}


@pytest.mark.parametrize("backend", BACKENDS)
def test_only_the_gaps_are_answered(run, backend):
    options = ["--backend", backend, "--target", QUICKEST, "--format"]
    printed = {
        form: run(FILLING, "n,y\n0,1.0\n1,\n2,\n3,2.0\n", *options, form).out.splitlines()
        for form in ("json", "csv", "table")
    }
    rows, right = list(map(json.loads, printed["json"])), pytest.approx((5 / 6, 25 / 6), BACKENDS[backend])
    assert [list(row["marginals"]) for row in rows] == [[], ["y[1]"], ["y[2]"], []]
    assert tuple(rows[1]["marginals"]["y[1]"][key] for key in ("mean", "variance")) == right
    table = list(csv.DictReader(printed["csv"]))
    assert [(bool(row["y_mean"]), bool(row["y_innovation"])) for row in table] == [
        (gap, not gap) for gap in (False, True, True, False)
    ]
    assert (float(table[1]["y_mean"]), float(table[1]["y_variance"])) == right
    header, first, second, *rest = printed["table"]
    assert header.split()[:3] == ["row", "y", "mean"] and len(rest) == 2
    assert first.split() == ["0", "+0.29"] and len(first) == len(header)
    assert tuple(map(float, second.split()[1:3])) == pytest.approx((5 / 6, 25 / 6), 0.05)


@pytest.mark.parametrize("backend", BACKENDS)
def test_in_python_a_row_with_a_reading_has_an_empty_result(backend):
    with ffgc.stream(text=FILLING, backend=backend, target=QUICKEST) as stream:
        seen, gap = stream.update(y=1.0), stream.update(y=None)
    assert list(seen) == [] and "y" not in seen and seen.to_dict()["marginals"] == {}
    assert seen.to_dataframe().empty and "innovation" in repr(seen)
    with pytest.raises(ffgc.FFGError, match="no answer"):
        seen["y"]
    assert (gap["y"].mean, gap["y"].variance) == pytest.approx((5 / 6, 25 / 6), BACKENDS[backend])


def test_a_batch_dates_the_step_that_jumps():
    text = (
        'data y[T] by "year"\nx[0] ~ Flat()\nfor t in range(T) {\ny[t] ~ N(x[t], 1)\nx[t+1] ~ N(x[t], 1)\n}'
    )
    with pytest.warns(ffgc.FFGWarning, match=r"what the model says of x\[6\] \(1996, line 5\)"):
        data = {"year": range(1990, 2002), "y": [0] * 6 + [40] * 6}
        ffgc.compile(ffgc.parse(text, data), backend="exact").run()
