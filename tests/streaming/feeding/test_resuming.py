"""Each reading counts once and in full, and is answered, wherever the writer or ffgc was stopped."""

import contextlib
import hashlib
import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import ffgc
from ffgc.streaming.feeding import feed, output
from tests.running import QUICKEST
from tests.streaming.test_command import launch, level

LOG = "y\n21.5\n22.25\n20.75\n"
MORE = "19.5\n23.25\n"


@contextlib.contextmanager
def standard_input(descriptor):
    before = os.dup(0)
    os.dup2(descriptor, 0)
    os.close(descriptor)
    try:
        yield
    finally:
        os.dup2(before, 0)
        os.close(before)


@pytest.fixture
def stream(cli, tmp_path, monkeypatch):
    """Stream these rows with one state: as an argument, by `<` or through a pipe."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda _: None)  # Thousands of saves need not reach the disk.
    Path("model.ffg").write_text(level())

    def run(rows, *options, way="argument", file="log.csv", state="state"):
        raw = rows.encode() if isinstance(rows, str) else rows
        command = ["stream", "model.ffg", "--backend", "exact", "--format", "json", *options]
        command += ["--state", state] if state else []
        if way == "pipe":
            source, sink = os.pipe()
            os.write(sink, raw)
            os.close(sink)
        else:
            Path(file).write_bytes(raw)
            if way == "argument":
                return cli(*command, file)
            source = os.open(file, os.O_RDONLY)
        with standard_input(source):
            return cli(*command)

    return run


@pytest.fixture
def unbroken(stream):
    return lambda rows, *options: stream(rows, *options, file="whole.csv", state=None).out


def saved():
    return json.loads(Path("state").read_text())


def latest(*outputs):
    """The answers that stand. A row that is answered again takes back every row from there on."""
    lines = []
    for line in "".join(outputs).splitlines(keepends=True):
        lines[json.loads(line)["row"] :] = [line]
    return "".join(lines[: saved()["next_row"]])


FORMS = {
    "LF": ("", b"y\n21.5\n-2e1\n\nNA\n22.5\n"),
    "CRLF": ("", b"t,y\r\n1,21.5\r\n2,\r\n3,-7\r\n"),
    "no last newline": ("", b"y\n21\n22.5"),
    "dated, with gaps": ('by "on"', b"on,y\n2024-01-08,1\n2024-01-09,2.5\n2024-01-12,30\n"),
    "quotes": ("", 'a,y\n"é, b","1,5"\n"c\nd","22,5"\n'.encode()),
    "one column, CRLF": ("", "\ufeffy\r\n1\r\n\r\n\ufeffy\r\n25\r\n".encode()),
    "CR CR LF": ("", b"y\r\r\n1\r\r\n25\r\r\n3\r\r\n"),
    "UTF-16": ("", "y\r\n21.5\r\n−3\r\n".encode("utf-16")),
    "units and notes": ("", b"t,y\nday,mm\n0,NA\n1,1\n,\n2,25\n,\n4,3\nThe end\n"),
    "another header": ("", b"# log\ntime,y\n1,1\n# log\ntime,y\n2,25\n"),
    "where": ('where "k" = "ab"', b"y,k\n1,ab\n2,abc\n3,a\n45,ab\n"),
}
QUICK = [(form, "argument", "") for form in list(FORMS)[:5]] + [("LF", "<", ""), ("CRLF", "<", "")]
CUTS = [
    pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow)
    for form in FORMS
    for case in [(form, "argument", ""), (form, "<", ""), (form, "argument", "--skip-bad-rows")]
]


@pytest.mark.parametrize(("form", "way", "option"), CUTS)
def test_a_log_may_be_cut_at_any_byte(stream, unbroken, form, way, option):
    clauses, log = FORMS[form]
    Path("model.ffg").write_text(level(clauses))
    right = unbroken(log)
    assert right
    for cut in range(len(log) + 1):
        Path("state").unlink(missing_ok=True)
        first, second = (stream(part, *option.split(), way=way) for part in (log[:cut], log))
        assert second.status == 0, (log[:cut], second.err)
        assert latest(first.out, second.out) == right, log[:cut]
        assert first.out + second.out == right or "taken back" in second.err, log[:cut]
        assert saved()["next_row"] == right.count("\n")


@pytest.mark.parametrize("form", FORMS)
def test_a_log_may_grow_by_one_byte_at_a_time(stream, unbroken, form):
    clauses, log = FORMS[form]
    Path("model.ffg").write_text(level(clauses))
    outputs = [stream(log[:cut]).out for cut in range(len(log) + 1)]
    assert latest(*outputs) == unbroken(log) != ""
    assert stream(log)[:2] == (0, "")


@pytest.mark.slow
@pytest.mark.parametrize("options", [["--preset", "tuned"], ["--preset", "portable", "--data", "whole.csv"]])
def test_a_row_is_taken_back_on_spikes(stream, unbroken, options):
    options, log = ["--backend", "snn", "--target", QUICKEST, *options], "y\n1.5\n2.25\n0.5\n"
    right = unbroken(log, *options)
    outputs = [stream(log[:cut], *options).out for cut in (3, 7, 10, len(log))]
    assert latest(*outputs) == right and right.count("\n") == 3 and "".join(outputs).count("\n") == 5


def test_a_last_line_with_no_end_is_answered_once(stream, unbroken):
    first, again, ended = (stream(rows) for rows in ("y\n21\n2", "y\n21\n2", "y\n21\n2\n7\n"))
    assert (first.out, again.out) == (unbroken("y\n21\n2\n"), "")
    assert first.out + ended.out == unbroken("y\n21\n2\n7\n")


def test_a_line_that_has_grown_is_filtered_in_full(stream, unbroken):
    stream("y\n21\n2")
    stream("y\n21\n2")
    done = stream("y\n21\n22.5\n23\n")
    assert "row 1 is taken back" in done.err
    assert done.out.splitlines() == unbroken("y\n21\n22.5\n23\n").splitlines()[1:]


def test_python_and_other_files_go_on_after_a_last_line_with_no_end(stream, unbroken):
    out = stream("y\n21\n2").out
    with ffgc.stream("model.ffg", state="state", backend="exact") as running:
        out += json.dumps(running.update(y=5).to_dict()) + "\n"
    assert stream("y\n21\n2")[:2] == (0, "")
    assert "cannot be taken back" in stream("y\n21\n22\n").err
    assert out + stream("y\n7\n", file="next.csv").out == unbroken("y\n21\n2\n5\n7\n")


WAYS = ["argument", "<", "pipe"]


@pytest.mark.parametrize("then", WAYS)
@pytest.mark.parametrize("first", WAYS)
@pytest.mark.parametrize("end", ["\n", ""])
def test_a_log_is_known_by_its_lines_however_it_comes(stream, unbroken, first, then, end):
    log = LOG[:-1] + end
    parts = [stream(log, way=first), *(stream(rows, way=then, file="copy") for rows in (log, LOG + MORE))]
    assert "".join(part.out for part in parts) == unbroken(LOG + MORE)
    assert "filtered already" in parts[1].err


def test_a_long_log_of_few_values_is_known_too(stream, unbroken):
    log = "y\n" + "0\n" * 50 + "1\n0\n" * 20
    assert stream(log, way="pipe").out + stream(log + "1\n", way="pipe").out == unbroken(log + "1\n")


@pytest.mark.parametrize("way", WAYS)
def test_new_rows_count_even_if_they_are_like_the_last(stream, unbroken, way):
    parts = ["21.5\n", "21.5\n", "21.5\n22\n", "21.5\n23\n", "7", "75\n"]
    done = [stream(f"y\n{part}", way=way, file=f"{k}.csv") for k, part in enumerate(parts)]
    assert "".join(each.out for each in done) == unbroken("y\n21.5\n21.5\n21.5\n22\n21.5\n23\n7\n75\n")
    assert ["its rows count as new" in each.err for each in done[:4]] == [False, True, True, False]


def test_the_options_say_what_a_short_log_cannot(stream, unbroken):
    parts = [("y\n1\n", "--new-rows"), ("y\n1\n2\n", "--same-rows"), ("y\n1\n2\n", "--new-rows")]
    done = [stream(*part, way="pipe") for part in parts]
    assert "".join(each.out for each in done) == unbroken("y\n1\n2\n1\n2\n")
    assert not any("warning" in each.err for each in done)
    assert stream(LOG, "--new-rows", state=None).status == 2


@pytest.mark.parametrize("way", ["argument", "<"])
@pytest.mark.parametrize(
    ("changed", "why"),
    [
        (LOG.replace("22.25", "22.5") + MORE, "have changed"),
        ("y\n21.5\n", "fewer lines"),
        ("y\n" + MORE, "fewer lines"),
        (LOG.replace("20.75", "20.755"), "cannot be taken back"),
    ],
)
def test_a_file_that_has_changed_is_refused(stream, unbroken, way, changed, why):
    first, before = stream(LOG, way=way), Path("state").read_bytes()
    done = stream(changed, way=way)
    assert (done.status, done.out) == (1, "") and why in done.err and "-rows" in done.err
    assert Path("state").read_bytes() == before
    assert first.out + stream(changed, "--new-rows", way=way).out == unbroken(LOG + changed[2:])


def test_an_edited_log_goes_on_if_it_is_declared_the_same(stream, unbroken):
    edited = LOG.replace("22.25", "0") + MORE
    parts = [stream(LOG), stream(edited, "--same-rows"), stream(edited + "1\n")]
    assert "".join(part.out for part in parts) == unbroken(LOG + MORE + "1\n")


@pytest.mark.parametrize("way", WAYS)
def test_a_copy_that_is_shorter_or_edited_is_refused(stream, way):
    log = "y\n" + "".join(f"{20 + k / 8:.3f}\n" for k in range(12))
    stream(log)
    for other in (log[:-7], log.replace("21.250", "0")):
        done = stream(other, way=way, file="copy.csv")
        assert (done.status, done.out) == (1, "") and "cannot tell" in done.err


def test_a_rotated_log_is_finished_and_then_its_successor_is_new(stream, unbroken):
    out = stream(LOG).out
    os.rename("log.csv", "log.1")
    assert "any log that it replaces" in stream("y\n1\n").err
    out += stream(LOG + MORE, file="log.1").out + stream("y\n1\n").out
    assert out == unbroken(LOG + MORE + "1\n")


def test_a_short_log_under_a_new_name_is_refused(stream):
    stream("y\n1\n")
    os.rename("log.csv", "log.1")
    assert "under another name" in stream("y\n1\n2\n", file="log.1").err and saved()["next_row"] == 1


def test_labels_show_that_a_replaced_file_is_new(stream, unbroken):
    Path("model.ffg").write_text(level('by "t"'))
    parts = [stream("t,y\n1,1\n2,2\n"), stream("t,y\n3,1\n"), stream("t,y\n3,1\n4,5\n", way="pipe")]
    assert "".join(part.out for part in parts) == unbroken("t,y\n1,1\n2,2\n3,1\n4,5\n")


def test_a_loop_over_files_may_be_repeated(stream, unbroken):
    files = {"a.csv": LOG, "b.csv": "y\n1\n", "c.csv": "y\n" + MORE}
    out = "".join(stream(files[name], file=name).out for name in [*files][:2] + [*files] * 2)
    assert out == unbroken(LOG + "1\n" + MORE)


def test_a_log_is_refused_if_its_new_rows_may_have_come_another_way(stream, unbroken):
    out = stream(LOG).out + stream("y\n19.5\n", way="pipe").out
    done = stream(LOG + MORE)
    assert (done.status, done.out) == (1, "") and "other rows have been filtered since" in done.err
    assert out + stream(LOG + MORE, "--same-rows").out == unbroken(LOG + "19.5\n" + MORE)


def as_released(*keys):
    """Leave in the state only what 0.2.0 wrote of its input."""
    body = saved()
    head = {key: body.pop(key) for key in ("format", "version", "ffgc", "checksum")}
    body["input"] = {key: body["input"][key] for key in ("header", "marks", *keys)}
    del body["earlier_inputs"]
    head["checksum"] = hashlib.sha256(json.dumps(body).encode()).hexdigest()[:16]
    Path("state").write_text(json.dumps(head | body) + "\n")


@pytest.mark.parametrize(("way", "file"), [("argument", "log.csv"), ("<", "log.csv"), ("pipe", "")])
def test_a_released_state_that_was_saved_in_mid_line_is_refused(stream, way, file):
    stream(LOG + "1")
    as_released("file", "place")
    done = stream(LOG + MORE, way=way, file=file)
    assert (done.status, done.out) == (1, "") and "line 5 has grown" in done.err


@pytest.mark.parametrize("cut", ["", "1"])
def test_a_released_state_of_standard_input_counts_no_row_twice(stream, unbroken, cut):
    out = stream(LOG + cut, way="<").out
    as_released()
    before, done = Path("state").read_bytes(), stream(LOG + MORE, way="<")
    assert (done.status, done.out) == (1, "") and "--same-rows" in done.err
    right = unbroken(LOG + ("1\n23.25\n" if cut else MORE))
    assert out + stream(LOG + MORE, "--same-rows", way="<").out == right
    Path("state").write_bytes(before)
    assert stream("y\n5\n6\n7\n8\n", way="<").out.count("\n") == 4


def test_an_empty_state_is_refused_in_python_but_may_be_saved_over(stream):
    Path("state").touch()
    with pytest.raises(ffgc.FFGError, match="is damaged"):
        ffgc.stream("model.ffg", state="state", backend="exact")
    ffgc.stream("model.ffg", backend="exact").save("state")
    assert saved()["next_row"] == 0


@pytest.mark.parametrize("way", ["argument", "pipe"])
def test_a_full_disk_loses_no_answer_and_leaves_no_half_of_one(stream, unbroken, way):
    Path("log.csv").write_text(LOG)
    right, filler = unbroken(LOG), "\n" * 10_000  # The state stays below the limit on a file's size.
    Path("out").write_text(filler)
    limit = len(filler + right) - 30
    command = [sys.executable, "-m", "ffgc", "stream", "model.ffg", "--state", "state", "--backend", "exact"]
    with open("out", "a") as out:
        done = subprocess.run(
            [*command, "--format", "json", *["log.csv"] * (way == "argument")],
            input=LOG.encode(),
            stdout=out,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        )
    assert done.returncode == 1 and b"cannot write the output" in done.stderr and saved()["next_row"] == 2
    assert Path("out").read_text().lstrip() + stream(LOG if way == "argument" else "y\n20.75\n").out == right


def test_a_row_whose_reader_has_gone_is_not_saved(stream):
    with launch("model.ffg", "--backend", "exact", "--state", "state") as process:
        print("y\n1", file=process.stdin, flush=True)
        process.stdout.readline()
        process.stdout.close()
        print(2, file=process.stdin, flush=True)
        process.wait()
    assert process.returncode == 141 and saved()["next_row"] == 1


class Killed(BaseException):
    pass


@pytest.mark.parametrize("form", ["json", "csv", "table"])
@pytest.mark.parametrize("moment", ["before printing", "while printing"])
def test_an_answer_that_kill_9_cut_off_is_given_on_resuming(stream, unbroken, monkeypatch, form, moment):
    def die(*_):
        patch.setattr(feed.Feed, "save", lambda _: None)
        raise Killed

    first = stream("y\n1\n", "--format", form, way="pipe").out
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(*((feed, "printing") if moment == "before printing" else (output.Output, "write")), die)
        stream("y\n2\n", "--format", form, way="pipe")
    with pytest.warns(ffgc.FFGWarning, match="stopped as it printed its last answer"):
        assert ffgc.stream("model.ffg", state="state", backend="exact").row == 2
    done = stream("y\n3\n", "--format", form, way="pipe")
    *header, one, two, three = unbroken("y\n1\n2\n3\n", "--format", form).splitlines()
    assert first.splitlines() == [*header, one]
    if moment == "before printing":
        assert done.out.splitlines() == [*header, two, three]
    else:
        assert done.out.splitlines() == [*header, three] and two in done.err
    assert "unprinted" not in saved()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_cannot_come_between_an_answer_and_its_save(stream, monkeypatch, number):
    write = output.Output.write

    def write_and_signal(self, text):
        write(self, text)
        signal.raise_signal(number)

    monkeypatch.setattr(output.Output, "write", write_and_signal)
    done = stream(LOG, way="pipe")
    assert (done.status, done.out.count("\n"), saved()["next_row"]) == (128 + number, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_stream_that_is_stopped_again_and_again_answers_every_row(stream, unbroken, stop):
    log = "y\n" + "".join(f"{k % 17 / 8}\n" for k in range(3000))
    Path("log.csv").write_text(log)
    outputs = []
    while not outputs or saved()["next_row"] < 3000:
        with launch("model.ffg", "log.csv", "--backend", "exact", "--state", "state") as process:
            out = "".join(process.stdout.readline() for _ in range(500))
            process.send_signal(stop)
            outputs.append(out + process.stdout.read())
    assert len(outputs) > 1 and latest(*outputs) == unbroken(log)
    assert stop == signal.SIGKILL or "".join(outputs) == unbroken(log)


@pytest.mark.slow
def test_a_sender_that_waits_loses_nothing_to_kill_9(stream, unbroken):
    """Each kill comes a little later after a row was sent, and the sender goes on from the saved row."""
    values, printed, said = [20 + k % 13 / 8 for k in range(60)], [], ""
    for attempt in range(13):
        start = saved()["next_row"] if attempt else 0
        with launch("model.ffg", "--backend", "exact", "--state", "state") as process:
            print("y", file=process.stdin)
            for row in range(start, start + 3):
                print(values[row], file=process.stdin, flush=True)
                while row < start + 2 and not (printed and json.loads(printed[-1])["row"] == row):
                    printed.append(process.stdout.readline())
            if attempt < 12:
                time.sleep(attempt * 3e-4)
                process.kill()
            process.stdin.close()
            printed += process.stdout.readlines()
            said += process.stderr.read()
    right = unbroken("y\n" + "".join(f"{value}\n" for value in values)).splitlines(keepends=True)
    assert printed == [line for line in right[: saved()["next_row"]] if line in printed or line not in said]


def test_a_sender_that_waits_is_answered_though_it_starts_as_before(stream, unbroken):
    out = stream("t,y\n(s),(m)\n1,21.5\n2,22.25\n3,20.75\n", way="pipe").out
    with launch("model.ffg", "--backend", "exact", "--state", "state") as process:
        for part in ("t,y\n(s),(m)\n1,21.5", ",", "error,error"):
            print(part, file=process.stdin, flush=True)
            out += process.stdout.readline()
        process.wait()
    assert out == unbroken("y\n21.5\n22.25\n20.75\n21.5\nNA\n") and process.returncode == 1


@pytest.mark.parametrize("way", ["argument", "<"])
def test_times_of_day_do_not_show_that_a_changed_log_is_new(stream, way):
    Path("model.ffg").write_text(level('by "at"'))
    assert stream("at,y\n08:00,1\n15:00,2\n22:00,3\n", way=way).status == 0
    done = stream("at,y\n08:00,1.5\n15:00,2\n22:00,3\n", way=way)
    assert (done.status, done.out, saved()["next_row"]) == (1, "", 3) and "--same-rows" in done.err
