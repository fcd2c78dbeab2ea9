"""Business days, clocks that jump and rows that share a time, in batches, streams and DataFrames."""

import json
from math import nan

import numpy as np
import pandas as pd
import pytest

import ffgc
from ffgc.data.time.calendar import Calendar, read_labels
from tests.data.test_both_ways import answers, assert_same, command, every_way, labels, series, values  # noqa: F401

# ruff: noqa: F811
WALK = """
x[0] ~ N(0, 1e8)
for t in range(T) {
    y[t] ~ N(x[t], 1)
    filter x[t]
    x[t+1] ~ N(x[t], 1)
}
"""
BY, BUSINESS = 'data y[T] by "t"', 'data y[T] by "t" calendar "business days"'
TIMED = 'data y[T] column "t" by "t"'
WEEKDAYS = pd.bdate_range("2024-01-01", periods=60)


def table(times, form="%Y-%m-%d %H:%M:%S"):
    return series("|".join(times.strftime(form)))


def local(start, end, step, zone="Europe/Berlin"):
    return pd.date_range(start, end, freq=step, tz=zone).tz_localize(None)


def iso(times):
    return [time.isoformat() for time in times]


def batch(text, data):
    return ffgc.parse(text, data)._loaded.ir


@every_way
@pytest.mark.parametrize("absent", [[], [1], [4, 5], [9, 10, 11, 12, 13, 14, 30]])
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m-%dT16:00:00"])
def test_business_days_have_gaps_only_for_holidays(command, way, absent, form):
    done = command(way, BUSINESS, table(WEEKDAYS.delete(absent), form))
    assert labels(done) == list(WEEKDAYS.strftime(form)) and "warning" not in done.err
    assert np.flatnonzero(np.isnan(values(done))).tolist() == absent


@every_way
def test_the_hours_of_business_days(command, way):
    hours = pd.date_range("2024-01-05 20:00", "2024-01-08 03:00", freq="h")
    hours = hours[hours.day_of_week < 5]
    done = command(way, BUSINESS, table(hours.delete([3, 4])))
    assert labels(done) == iso(hours)
    assert_same(values(done), [1, 2, 3, nan, nan, 4, 5, 6])


@every_way
def test_closing_times_whose_offset_changes_are_business_days(command, way):
    closes = (pd.bdate_range("2024-03-06", periods=6) + pd.Timedelta("16h")).tz_localize("America/New_York")
    done = command(way, BUSINESS, series("|".join(iso(closes))))
    assert labels(done) == iso(closes) and "warning" not in done.err


@every_way
def test_business_days_read_as_data_count_every_day(command, way):
    done = command(way, TIMED + ' calendar "business days"', series("2024-01-04|2024-01-05|2024-01-09"))
    assert_same(values(done), [0, 1, 4, 5])


@pytest.mark.parametrize("newest_first", [False, True])
def test_labels_before_and_after_business_days_skip_weekends(newest_first):
    frame = pd.DataFrame({"y": 1.0, "z": 2.0}, WEEKDAYS[:10])[:: -1 if newest_first else 1]
    text = """data y[T] by "t"
        data z[T] calendar "Business Days"
        x[0] ~ N(0, 1)
        for t in range(1, T + 9) { x[t] ~ N(x[t-1], 1) }
        for t in range(T) { y[t] ~ N(x[t+2], 1) }"""
    model = batch(text, frame)
    assert list(model.labels.values()) == list(pd.bdate_range("2023-12-28", periods=19).strftime("%F"))
    assert model.data["z"].tolist() == [2] * 10 and model.warnings == []


def test_a_row_with_no_label_takes_the_next_business_day():
    stream = ffgc.stream(text=BUSINESS + WALK, backend="exact")
    for day in "2024-01-04", "2024-01-05":
        stream.update(t=day, y=1)
    assert stream.update(y=1).label == "2024-01-08"


@every_way
def test_weekends_stay_gaps_without_the_clause_and_a_warning_says_so(command, way):
    rows = table(WEEKDAYS, "%F")
    done = command(way, BY, rows, model=WALK)
    assert len(labels(done)) == 82 and done.err.count("warning") == 1
    assert 'add `calendar "business days"`' in done.err
    stated = command(way, BY + ' calendar "all days"', rows, model=WALK)
    assert answers(stated) == answers(done) and "warning" not in stated.err


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (WEEKDAYS, True),
        (WEEKDAYS.delete([0, 14, 15, 40]), True),
        (WEEKDAYS + pd.Timedelta("16h"), True),
        (WEEKDAYS[:5], False),
        (WEEKDAYS[::5], False),
        (WEEKDAYS[WEEKDAYS.day_of_week % 2 == 0], False),
        (pd.date_range("2024-01-01", periods=20), False),
        (pd.date_range("2024-01-01", periods=20, freq="BME"), False),
        (pd.Index(range(20)), False),
    ],
)
def test_which_dates_look_like_business_days(times, expected):
    [read] = read_labels(list(map(str, times)), None).values()
    assert Calendar(read).skips_weekends is expected


@every_way
@pytest.mark.parametrize(
    ("statement", "times", "message"),
    [
        (BUSINESS, "2024-01-05|2024-01-06", "2024-01-06 is a Saturday"),
        (BUSINESS, "2024-01-07|2024-01-08", "2024-01-07 is a Sunday"),
        (BUSINESS, "2024-01|2024-02", '"2024-01" does not name a day'),
        (BUSINESS, "1|2", '"1" does not name a day'),
        (BUSINESS, "2024-01-04|2024-01-05|2204-01-09", "steps after 2024-01-05; the limit is 10,000"),
        (BY + ' calendar "weekdays"', "1|2", 'no calendar named "weekdays"'),
        ('data y[T] calendar "business days"', "1|2", "a calendar needs the date of each row"),
        (BUSINESS + '\ndata z[T] column "y" calendar "all days"', "1|2", "shares its rows with 'y'"),
    ],
)
def test_faults_of_a_named_calendar(command, way, statement, times, message):
    done = command(way, statement, series(times))
    assert done.status == 1 and message in done.err


@every_way
@pytest.mark.parametrize(("step", "count"), [("5min", 24), ("h", 80), ("12h", 6)])
def test_times_of_day_run_on_past_midnight(command, way, step, count):
    times = pd.date_range("2024-01-01 23:00", periods=count, freq=step)
    done = command(way, BY, table(times, "%T"))
    assert labels(done) == list(times.strftime("%T")) and done.err.count("run past midnight") == 1
    assert_same(values(done), range(1, count + 1))
    days = values(command(way, TIMED, table(times, "%T")))
    assert_same(days, (times - times[0]) / pd.Timedelta("1D"))


@every_way
def test_a_gap_at_midnight(command, way):
    done = command(way, BY, series("11:30 PM|11:45 PM|12:15 AM|12:30 AM|12:45 AM"))
    assert labels(done)[2] == "00:00:00"
    assert_same(values(done), [1, 2, nan, 3, 4, 5])


def test_newest_first_past_midnight(command):
    done = command("batch", BY, series("00:10|00:05|00:00|23:55|23:50"))
    assert_same(values(done), [5, 4, 3, 2, 1])


@pytest.mark.parametrize("swapped", [3, 11])
def test_a_late_row_in_a_night_is_sorted(command, swapped):
    order = list(range(24))
    order[swapped : swapped + 2] = swapped + 1, swapped
    done = command(
        "batch", BY, table(pd.date_range("2024-01-01 23:00", periods=24, freq="5min")[order], "%T")
    )
    assert_same(values(done), np.add(order, 1))


def test_shuffled_times_of_day_are_those_of_one_day(command):
    done = command("batch", BY, series("20:00|04:00|16:00|08:00|00:00|12:00"))
    assert_same(values(done), [5, 2, 4, 6, 3, 1])
    assert "if they are not of the same day" in done.err and "midnight" not in done.err


def test_two_series_that_start_on_either_side_of_midnight():
    frame = pd.DataFrame(
        {"k": list("aaabb"), "t": ["23:00", "00:00", "01:00", "00:00", "01:00"], "y": range(5)}
    )
    model = batch('data z[T] column "y" where "k" = "b"\n' + BY + ' where "k" = "a"' + WALK, frame)
    np.testing.assert_array_equal([model.data["y"], model.data["z"]], [[0, 1, 2], [nan, 3, 4]])


@pytest.mark.parametrize(
    ("first", "second", "hint"), [("a", "b", 'where "k" = "a"'), ("2024-01-01", "2024-01-05", 'by "k + t"')]
)
def test_times_that_restart_with_another_column_are_not_the_next_day(command, first, second, hint):
    rows = "".join(f"{k},{hour}:00,1\n" for k in (first, second) for hour in range(24))
    done = command("batch", BY, "k,t,y\n" + rows)
    assert done.status == 1 and hint in done.err


@every_way
@pytest.mark.parametrize(
    "times",
    [
        local("2024-10-26 22:00", "2024-10-27 08:00", "h"),
        local("2024-10-27 01:00", "2024-10-27 04:00", "30min"),
        local("2024-11-03 00:30", "2024-11-03 02:30", "10min", "America/New_York"),
        local("2023-04-01 23:30", "2023-04-02 04:30", "h", "Australia/Sydney"),
        local("2024-10-26 22:00", "2024-10-27 08:00", "h")[4:],
    ],
)
def test_both_readings_count_when_clocks_go_back(command, way, times):
    done = command(way, BY, table(times))
    assert labels(done) == iso(times) and done.err.count("warning") == done.err.count("come twice") == 1
    assert_same(values(done), range(1, len(times) + 1))


@every_way
@pytest.mark.parametrize(("step", "days"), [("h", 1 / 24), ("15min", 1 / 96)])
def test_times_read_as_data_run_on_when_clocks_go_back(command, way, step, days):
    times = local("2024-10-27 00:00", "2024-10-27 04:00", step)
    assert_same(values(command(way, TIMED, table(times))), days * np.arange(len(times)))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("step", ["h", "30min"])
def test_a_year_of_local_times_has_no_gap_and_loses_no_row(step, direction):
    times = local("2024-03-01", "2024-11-01", step)
    model = batch(BY + WALK, pd.DataFrame({"t": times, "y": range(len(times))})[::direction])
    assert model.data["y"].tolist() == list(range(len(times))) and model.row_labels["y"] == iso(times)
    assert ["went back" in model.warnings[0], "went forward" in model.warnings[1]] == [True, True]


@every_way
def test_the_hour_that_spring_skips_is_a_gap_if_nothing_shows_local_time(command, way):
    done = command(way, BY, table(local("2024-03-31 00:00", "2024-03-31 04:00", "h")))
    assert_same(values(done), [1, 2, nan, 3, 4])
    assert "some clocks went forward" in done.err


def test_a_stream_that_saw_clocks_go_back_lets_them_go_forward():
    stream = ffgc.stream(text=BY + WALK, backend="exact")
    autumn = local("2024-10-27 01:00", "2024-10-27 03:00", "h")
    spring = local("2025-03-30 01:00", "2025-03-30 04:00", "h")
    rows = [stream.update(t=time, y=1).row for time in (*autumn, *spring)]
    assert rows[:4] == [0, 1, 2, 3] and np.diff(rows[4:]).tolist() == [1, 1]


@every_way
@pytest.mark.parametrize(
    ("day", "times"),
    [
        ("2024-10-20", "00:00|01:00|02:00|02:00|03:00"),
        ("2024-10-27", "12:00|13:00|14:00|14:00|15:00"),
        ("2024-10-27", "00:00|01:00|02:00|02:00|02:00|03:00"),
        ("2024-10-27", "01:45|02:00|02:15|02:15|02:30"),
        ("2024-10-27", "00:00|02:00|02:00|04:00"),
    ],
)
def test_a_doubled_row_is_no_change_of_the_clocks(command, way, day, times):
    done = command(way, BY, series("|".join(f"{day}T{time}:00" for time in times.split("|"))))
    assert done.status == 1 and ("is repeated" if way == "batch" else "does not come after") in done.err


@pytest.mark.parametrize("statement", [BY, TIMED])
@pytest.mark.parametrize(
    "times",
    ["23:00|23:30|00:00|00:30", "|".join(iso(local("2024-10-27 01:30", "2024-10-27 03:00", "30min")))],
)
def test_a_stream_that_is_resumed_at_every_row_follows_the_clock(command, statement, times):
    lines = series(times).splitlines(keepends=True)
    parts = [command("stream", statement, "".join(lines[: k + 1]), "--state", "s") for k in range(len(lines))]
    assert "".join(part.out for part in parts) == command("stream", statement, series(times)).out != ""


SENSORS = """data time[T]
x[0] ~ N(0, 10)
for t in range(T) {
    if t > 0 {
        x[t] ~ N(x[t-1], 0.5 * (time[t] - time[t-1]))
    }
    y[t] ~ N(x[t], 2)
    filter x[t]
}
"""
READINGS = "time,sensor,y\n0.0,a,1.0\n0.7,a,1.5\n0.7,b,1.3\n2.3,a,2.2\n"


@every_way
def test_rows_may_share_a_time_that_the_model_reads(command, way):
    done = command(way, 'data y[T] by "time"\n', READINGS, model=SENSORS)
    last = answers(done)[3]
    assert [last["mean"], last["variance"]] == pytest.approx([1.63039, 0.84677], abs=1e-5)
    assert labels(done) == ["0.0", "0.7", "0.7", "2.3"] and "warning" not in done.err
    assert command(way, 'data y[T] by "time"', READINGS).status == 1


@every_way
def test_two_sensors_that_share_every_hour_show_no_change_of_the_clocks(command, way):
    times = pd.date_range("2024-10-27", periods=5, freq="h").repeat(2)
    assert_same(values(command(way, TIMED, table(times))), np.arange(10) // 2 / 24)


@pytest.mark.parametrize(
    ("rows", "expected", "warning"),
    [
        ("a,1,1\na,2,2\nb,1,3\nb,2,4\n", [1, 3, 2, 4], "both rows count; if the table holds several series"),
        ("a,1,1\na,2,2\na,2,2\n", [1, 2, 2], "the same as the one before"),
    ],
)
def test_shared_times_that_may_be_a_mistake(command, rows, expected, warning):
    done = command("batch", BY + '\ndata when[T] column "t"', "k,t,y\n" + rows)
    assert_same(values(done), expected)
    assert warning in done.err


@every_way
@pytest.mark.parametrize(
    ("times", "warning"),
    [
        ("1|2|3|4|40", "35 of"),
        ("0|100|200|301|400", "is slightly uneven"),
        ("1|2|3|4|8", None),
        ("0|3600|7201|10800", None),
        ("2024-01-31|2024-02-29|2024-03-31", None),
    ],
)
def test_a_chain_is_warned_of_many_gaps_and_of_rounded_steps(command, way, times, warning):
    done = command(way, BY, series(times), model=WALK)
    assert done.status == 0 and done.err.count("warning") == bool(warning) and (warning or "") in done.err


def test_only_a_stray_label_makes_sorting_worth_a_warning(command):
    years = list(map(str, range(1990, 2010)))
    stray = command("batch", BY, series("|".join([*years[:5], "2010", *years[5:]])))
    assert 'row 8, column "t": 1995 is out of order after 2010' in stray.err
    for order in years[::-1], years[::2][::-1] + years[1::2]:
        done = command("batch", BY, series("|".join(order)))
        assert len(json.loads(done.out)["marginals"]) == 20 and "warning" not in done.err


@pytest.mark.parametrize(
    ("times", "remedy"),
    [
        (WEEKDAYS, 'and `calendar "business days"` if weekends do not count'),
        (local("2024-10-27 00:00", "2024-10-27 05:00", "h"), "allows for a change of the clocks"),
    ],
)
def test_a_chain_without_by_is_told_the_remedy(command, times, remedy):
    assert remedy in command("batch", "data y[T]", table(times), model=WALK).err


def test_a_spring_hour_among_many_lost_readings_needs_no_warning():
    hours = pd.date_range("2024-01-01", "2024-06-30", freq="h")
    model = batch(BY + WALK, pd.DataFrame({"y": 1.0}, hours[hours.hour != 2]))
    assert len(model.data["y"]) == len(hours) and model.warnings == []


def test_a_resumed_stream_warns_if_its_first_row_may_be_the_last_one_again(tmp_path):
    text, state = 'data y[T] by "time"\n' + SENSORS, tmp_path / "s"
    with ffgc.stream(text=text, backend="exact", state=state) as stream:
        stream.update(time=0.7, y=1)
    with pytest.warns(ffgc.FFGWarning, match="counts as another reading"):
        assert ffgc.stream(text=text, backend="exact", state=state).update(time=0.7, y=2).row == 1
