import csv
import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import ffgc
from tests.running import QUICKEST
from tests.streaming_models import MODELS, over_rows

FILTER = "y[t] ~ N(x[t], 2); filter x[t]; x[t+1] ~ N(x[t], 0.5)"
UNEVEN = "if t > 0 {; x[t] ~ N(x[t-1], day[t] - day[t-1]); }; y[t] ~ N(x[t], 2); filter x[t]"


def level(clauses=""):
    return over_rows(f"data y[T] {clauses}; x[0] ~ N(0, 100)", FILTER)


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Stream a file of these rows through a model of this text."""
    monkeypatch.chdir(tmp_path)

    def stream(rows, *options, text=MODELS["level"], file="rows.csv", form="json"):
        (tmp_path / "model.ffg").write_text(text, encoding="utf-8")
        (tmp_path / file).write_bytes(rows if isinstance(rows, bytes) else rows.encode())
        return cli("stream", "model.ffg", file, "--backend", "exact", "--format", form, *options)

    return stream


def marginals(out):
    return {name: got for line in out.splitlines() for name, got in json.loads(line)["marginals"].items()}


def agrees_with_a_batch(done):
    batch = ffgc.compile(ffgc.load("model.ffg", "rows.csv"), backend="exact").run().to_dict()["marginals"]
    found = marginals(done.out)
    assert done.status == 0 and found.keys() == batch.keys(), done.err
    for name, got in found.items():
        assert got == pytest.approx(batch[name]), name


@pytest.mark.parametrize(
    "rows",
    [
        "y\n1.5\n\n2\nNA\n-3e0\n\n\n",
        "\ufeffa;y\r\n1;1,5\r\n2;\r\n3;1.234,5\r\n4;1,234",
        "a\ty\n1\t1.5\n2\t2.5\n".encode("utf-16"),
        "Größe,y\rx,1\r\rz,2\r".encode("cp1252"),
        'A title\n\n# a note\n"a", "Y"\n"p, q", "1.5"\n# later\nr, 2\n',
        "# a y\n1  2.5\n2  3.5\n",
        'sep=|\na|y\n1|"1,234.5"\n2|1,234\n',
        '"y"\n"1" 2.5\n"2" 3.5\n',
        "y\n1.5%\n20%\n",
        "when,y\nday,(m/s)\n2020-01-01,2\n",
        "year,y\n1871,1\n1872,\n1873,2\n",
        "date,site,y\n,,-\n2024-01-01,a,1\n2024-01-02,a,2\n",
        "date,y\n\nday,speed\n,(m/s)\n2024-01-01,1\n2024-01-02,2\n",
        "t,y,z\n(s),,(m)\n1,1,7\n2,2,7\n",
        "date,y\n2024-01-01,1\n2024-01-02,2\n,\n,\n",
        "date,y\n2024-01-01,1\n2024-01-02,2\n\nSource: the office\nAll rights reserved,\n# end\n",
        "```\nt,y\n1,1\n2,2\n```\n",
        "t,y\n1,1\n2,2\n\n4,3\n,\n5,1\n6,2\n",
        "site,y\nOslo,1\n,\nRome,2\nParis,\n",
        "x,y\n0.3,1\n,\n\n0.9,2\n0.1,3\n",
        'note,y\n"a,\n\nb\nc",1\n"d\ne",2\n',
        "id,y\n#11,1\n# 12,5\n#13,2\n",
        "y;z\na;1;7\nb;2;7\nc;3;7\n",
        "t,y\n1,1\nt,y\n2,2\n",
        "t;y\n1;1,234\n2;1.234\n3;0,5\n",
        "on,y\n1/2/2020,1\n2/2/2020,2\n13/2/2020,3\n",
        "t,y\n1,1.5\n2,2.5\n".encode("utf-16-be"),
    ],
)
def test_rows_read_as_in_a_file(run, rows):
    agrees_with_a_batch(run(rows))


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (level('column "CO(GT)" missing -200, "x"'), "CO(GT),b\n1,1\n-200,1\nx,1\n2,1\n"),
        (level('by "year"'), "year,y\n1990,1\n1991,2\n1994,3\n1995,1\n"),
        (level('by "when" dates "day first"'), "when,y\n1/1/2020,1\n1/2/2020,2\n1/5/2020,3\n1/6/2020,3\n"),
        (level('by "when"'), "when,y\n2020-01-31,1\n2020-02-29,2\n2020-05-31,3\n"),
        (level('by "when"'), "when,y\n2020-01-01 22:00,1\n2020-01-01 23:00,2\n2020-01-02 02:00,3\n"),
        (level('by "date"'), "date,site,y\n,,-\n2024-01-01,a,1\n2024-01-02,a,2\n2024-01-03,a,3\n"),
        (level('by "date"'), "date,y\n2024-01-01,1\n2024-01-02,2\n,\n,\n"),
        (level('by "date"'), "date,y\n2024-01-01,1\n2024-01-02,2\n,\n2024-01-04,3\n,\n2024-01-05,3\n"),
        (level('by "on"'), "on,y\n1/11/2020,1\n1/12/2020,2\n1/14/2020,3\n"),
        (level('column "Поток" where "k" = "да"'), "k,Поток\nда,1\nнет,5\nда,2\n".encode("cp1251")),
        (level('by "year + month"'), "year,month,y\n2020,11,1\n2020,12,2\n2021,2,3\n"),
        (level('where "site" = "B" and "k" = 1'), "site,k,y\nA,1,1\nB,1,2\nB,2,9\nB,1.0,3\n"),
        (
            over_rows("data y[T]; data day[T]; x[0] ~ N(0, 9)", UNEVEN),
            "day,y\n2020-02-27,1\n2020-03-01,2\n2020-03-09,\n",
        ),
        (
            over_rows(
                'data y[T]; data g[T] from "rows.csv" names J; for j in range(J) {; a[j] ~ N(0, 4); }',
                "y[t] ~ N(a[g[t]], 1); now[t] = a[g[t]]; filter now[t]",
            ),
            "g,y\nred,1\nblue,2\nred,3\n",
        ),
    ],
)
def test_the_clauses_of_a_data_statement_hold(run, text, rows):
    agrees_with_a_batch(run(rows, text=text))


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("abc,1", 'line 3, column "y": "abc" is not a number'),
        ("1e999,1", "too large"),
        ('"2,5",1', "does not use the decimal point"),
        ("1,1,7", "too many cells"),
        ('"1,1', "never closed"),
        ("1\x00,1", "control character"),
        ("1,-1", "the variance is negative"),
        ("1,", "r[1] is missing"),
    ],
)
def test_a_bad_row_stops_the_stream_or_is_skipped_as_a_gap(run, bad, cause):
    text = over_rows("data y[T]; data r[T]; x[0] ~ N(0, 9)", FILTER.replace("2", "r[t]"))
    rows, gapped = (f"y,r\n1.5,1\n{second}\n2,1\n" for second in (bad, ",1"))
    right = run(gapped, text=text).out
    done = run(rows, "--state", "state", text=text)
    assert done.status == 1 and "error: row 1: " in done.err and cause in done.err
    assert "the next row is 1." in done.err
    assert done.out + run(gapped, "--state", "state", text=text).out == right
    skipped = run(rows, "--skip-bad-rows", text=text)
    assert skipped.out == right and "warning: row 1: " in skipped.err and "as a gap" in skipped.err


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 20.5", "inf", "error"])
@pytest.mark.parametrize("clauses", ["", 'by "date"'])
def test_a_bad_first_row_is_not_taken_for_units(run, cell, clauses):
    rows = "date,y\n2024-01-01,{}\n2024-01-02,2\n2024-01-03,3\n"
    done = run(rows.format(cell), text=level(clauses))
    assert (done.status, done.out) == (1, "") and 'row 0: rows.csv, line 2, column "y"' in done.err
    skipped = run(rows.format(cell), "--skip-bad-rows", text=level(clauses))
    assert skipped.out == run(rows.format("NA"), text=level(clauses)).out


@pytest.mark.parametrize("options", [[], ["--skip-bad-rows"]])
@pytest.mark.parametrize(
    ("top", "first", "second", "encoding"),
    [
        ("y\n", "1\n2\n", "3\n", "utf-8"),
        ("y\n", "1\n", "2\n", "utf-8-sig"),
        ("y\n", "", "2\n", "utf-8"),
        ("t,y\r\n", "1,1\r\n", "2,2\r\n", "utf-16"),
        ('sep=;\nLogger 7\n"t";"y"\n(s);(m)\n', "1;1\n", "2;2\n", "utf-8-sig"),
        ('"y"\n', '"1" 1\n', '"2" 2\n', "utf-8"),
    ],
)
def test_a_header_that_comes_again_is_passed_over(run, options, top, first, second, encoding):
    done = run((top + first).encode(encoding) + (top + second).encode(encoding), *options)
    assert done.status == 0 and done.out == run(top + first + second).out != ""


def test_a_skipped_row_with_a_bad_label_costs_no_other_row(run):
    text = level('by "year"')
    done = run('year,y\n1990,1\n1991,2\n1991,9\n19x2,9\n"1992\n1993,3\n', "--skip-bad-rows", text=text)
    assert done.err.count("left out") == 3
    assert done.out == run("year,y\n1990,1\n1991,2\n1993,3\n", text=text).out


def test_a_skipped_row_with_no_time_takes_no_time(run):
    text = over_rows("data y[T]; data day[T]; x[0] ~ N(0, 9)", UNEVEN)
    done = run("day,y\n1,1\n?,5\n4,2\n", "--skip-bad-rows", text=text)
    assert "with day as in the row before" in done.err
    assert marginals(done.out)["x[2]"] == pytest.approx(
        marginals(run("day,y\n1,1\n4,2\n", text=text).out)["x[1]"]
    )


@pytest.mark.parametrize(
    ("rows", "text", "message"),
    [
        ("flow\n1\n", level(), 'no column "y"'),
        ("1\n2\n", level(), "no header"),
        ("y\n1,234\n", level(), "ambiguous"),
        ("t,y\n1,1\ny,t\n2,2\n", level(), "line 3: a header comes again, with the columns moved"),
        pytest.param("y\n1\n" + "1" * 1_100_000, level(), "line 3 of rows.csv is longer", id="endless"),
        (b"PK\x03\x04", level(), "not plain text"),
        ("year,y\n1991,1\n1991,2\n", level('by "year"'), "row 1: the label 1991 does not come after 1991"),
        ("year,y\n1990,1\n1991,1\n19920,2\n", level('by "year"'), "17,929 steps after 1991"),
        ("on,y\n1/2/2020,1\n", level('by "on"'), 'add `dates "day first"`'),
    ],
)
def test_what_cannot_be_read_is_an_error(run, rows, text, message):
    done = run(rows, text=text)
    assert done.status == 1 and message in done.err


@pytest.mark.parametrize("rows", ["", "y\n"])
def test_no_rows_give_no_answers(run, rows):
    assert run(rows) == (0, "", "")


@pytest.mark.parametrize(
    ("row", "doubt"),
    [("Total,3", '"Total" row is read as data'), (",", "an empty row"), ("c,-9999", "a marker")],
)
def test_a_doubtful_row_is_read_with_one_warning(run, row, doubt):
    done = run(f"x,y\n0.3,1\n{row}\n{row}\n4,2\n")
    assert len(done.out.splitlines()) == 4 and done.err.count(doubt) == 1


def test_csv_and_the_table_have_one_line_for_each_row(run):
    text = over_rows(
        "data y[T]; x[0] ~ Flat(2)", "x[t] ~ N(x[t-1], eye(2)); y[t] ~ N(x[t][0], 1); filter x[t]", "1, T"
    )
    rows = "y\n1\n2\nNA\n5\n"
    table = list(csv.DictReader(run(rows, text=text, form="csv").out.splitlines()))
    assert list(table[0]) == [
        "row",
        "x[0]_mean",
        "x[0]_variance",
        "x[1]_mean",
        "x[1]_variance",
        "y_innovation",
    ]
    assert [row["row"] for row in table] == list("0123") and table[0]["x[0]_mean"] == table[3][
        "x[1]_mean"
    ] == ""
    assert [float(table[3][key]) for key in ("x[0]_mean", "y_innovation")] == pytest.approx([4.25, 1.5])
    shown = run(rows, text=text, form="table").out.splitlines()
    assert len(shown) == 5 and shown[4].split() == ["3", "4.25", "0.75", "unconstrained", "+1.50"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("1.9", "1.8").replace('"next_row": 1', '"next_row": 2'), "is damaged"),
        (lambda text: text[:-40], "is damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2"),
        (lambda _: "", "is damaged: it is empty"),
        (lambda _: "y\n1\n", "not the state of a stream"),
    ],
)
def test_a_state_that_cannot_be_trusted_is_refused_and_kept(run, tmp_path, change, message):
    run("y\n1\n", "--state", "state")
    (tmp_path / "state").write_text(changed := change((tmp_path / "state").read_text()))
    done = run("y\n2\n", "--state", "state", file="more.csv")
    assert (done.status, done.out) == (1, "") and message in done.err
    assert (tmp_path / "state").read_text() == changed


def test_a_state_is_refused_for_a_changed_model_but_not_for_a_new_comment(run):
    text = over_rows("data y[T]; const q = 1; x[0] ~ N(0, 100)", FILTER.replace("0.5", "q"))
    run("y\n1\n", "--state", "state", text=text)
    assert "another model" in run("y\n", "--state", "state", text=text.replace("100", "99")).err
    assert "another model" in run("y\n", "--state", "state", "--set", "q=2", text=text).err
    assert "saved with backend exact" in run("y\n", "--state", "state", "--backend", "snn", text=text).err
    assert "the next row is 1" in run("y\n", "--state", "state", text=f"# A note.\n\n{text}").err


def test_a_state_that_cannot_be_written_fails_before_any_row(run):
    done = run("y\n1\n", "--state", "absent/state")
    assert (done.status, done.out) == (1, "") and "cannot write" in done.err


def launch(model, *options):
    command = [sys.executable, "-m", "ffgc", "stream", str(model), "--format", "json", *map(str, options)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, **pipes, text=True, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL))


def exchange(process, values):
    """Each row is sent only once the answer to the one before has come."""
    print("y", file=process.stdin)
    for value in values:
        print(value, file=process.stdin, flush=True)
        yield json.loads(process.stdout.readline())


@pytest.mark.parametrize("backend", ["exact", pytest.param("snn", marks=pytest.mark.slow)])
def test_each_answer_comes_before_the_next_row_and_any_stop_resumes(models, tmp_path, backend):
    path, flows, found = models / "nile_filter.ffg", [1120.0, 1160, 963, np.nan, 1160, 1160, 813, 1230], []
    stops = {signal.SIGINT: 130, signal.SIGTERM: 143, signal.SIGKILL: -9, None: 0}
    for part, (stop, status) in enumerate(stops.items()):
        with launch(
            path, "--backend", backend, "--target", QUICKEST, "--state", tmp_path / "state"
        ) as process:
            found += exchange(process, flows[2 * part : 2 * part + 2])
            process.send_signal(stop) if stop else process.stdin.close()
            said = process.stderr.read()  # This ends only once every process that inherited the pipe has.
        assert process.returncode == status and "Traceback" not in said
        assert f"the next row is {2 * part}." in said
        assert stop is signal.SIGKILL or f"the next row is {2 * part + 2}." in said
    with ffgc.stream(path, backend=backend, target=QUICKEST) as unbroken:
        assert found == [unbroken.update(y=flow).to_dict() for flow in flows]


def test_two_streams_cannot_share_a_state(cli, models, tmp_path):
    arguments = ("--backend", "exact", "--state", tmp_path / "state")
    with launch(models / "nile_filter.ffg", *arguments) as process:
        next(exchange(process, [1]))
        second = cli("stream", models / "nile_filter.ffg", models / "nile.csv", *arguments)
        process.communicate()
    assert (second.status, second.out) == (1, "") and "another stream is using" in second.err
    # Were the lock's file removed, a command that had opened it could hold the lock beside a third.
    lock = (tmp_path / ".state.ffgc-lock").stat()
    assert cli("stream", models / "nile_filter.ffg", models / "nile.csv", *arguments).status == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [".state.ffgc-lock", "state"]
    assert (tmp_path / ".state.ffgc-lock").stat().st_ino == lock.st_ino


def test_a_closed_pipe_is_quiet(models):
    with launch(models / "nile_filter.ffg", "--backend", "exact") as process:
        assert next(exchange(process, [1]))["row"] == 0
        process.stdout.close()
        print(2, file=process.stdin, flush=True)
        assert process.stderr.read() == ""
    assert process.returncode == 141


MONTHS = [(1, 1.0), (2, 2.0), (6, 9.0)]
SPELLINGS = {
    "joined": (level('by "year + month"'), [{"year": 2020, "month": m, "y": y} for m, y in MONTHS]),
    "quarters": (
        level('by "year + quarter"'),
        [{"Year": 2020 + q // 5, "Quarter": (q - 1) % 4 + 1, "y": y} for q, y in MONTHS],
    ),
    "case": (level('by "date"'), [{"Date": f"2020-0{m}", "Y": y} for m, y in MONTHS]),
    "where": (
        level('by "t" where "site" = "A"'),
        [{"Site": "A", "T": m, "y": y} for m, y in MONTHS],
    ),
    "joined and read": (
        over_rows('data day[T] column "year + month"; data y[T] by "year + month"; x[0] ~ N(0, 100)', UNEVEN),
        [{"year": 2020, "month": m, "y": y} for m, y in MONTHS],
    ),
}


@pytest.mark.parametrize(("case", "backend"), [*((case, "exact") for case in SPELLINGS), ("joined", "snn")])
def test_python_finds_the_columns_that_the_command_does(case, backend, run):
    text, rows = SPELLINGS[case]
    table = "".join(",".join(map(str, row)) + "\n" for row in [rows[0], *map(dict.values, rows)])
    done = run(table, "--backend", backend, "--target", QUICKEST, text=text)
    printed = [json.loads(line) for line in done.out.splitlines()]
    assert done.status == 0 and len(printed) == (3 if case == "joined and read" else 6), done.err
    for as_keywords in (False, True):
        with ffgc.stream(text=text, backend=backend, target=QUICKEST) as stream:
            for row in rows:
                result = stream.update(**row) if as_keywords else stream.update(row)
                assert result.label and result.to_dict() == printed[result.row]
            assert stream.row == len(printed)


def test_python_applies_where_in_any_case():
    stream = ffgc.stream(text=level('where "site" = "A"'), backend="exact")
    with pytest.raises(ffgc.FFGError, match="`where` leaves this row out"):
        stream.update({"Site": "B", "y": 1.0})
    assert [stream.update(row).row for row in ({"Site": "A", "y": 1.0}, {"y": 2.0})] == [0, 1]


def test_a_row_from_python_has_all_of_its_label_or_none():
    stream = ffgc.stream(text=level('by "year + month"'), backend="exact")
    labels = [stream.update(year=2020, month=month, y=1.0).label for month in (1, 2)]
    with pytest.raises(ffgc.FFGError, match="row 2: no value was given for 'month'"):
        stream.update({"year": 2021, "y": 1.0})
    assert [*labels, stream.update(y=1.0).label] == ["2020-01", "2020-02", "2020-03"]


def test_the_name_of_some_data_is_not_taken_for_a_column_in_another_case():
    text = level('column "flow" where "Y" = "A"')
    assert ffgc.stream(text=text, backend="exact").update(y=1.0).row == 0
