"""Writes the stream states, NIR files and answers in the folders beside this file.

To use it, check out release 0.2.0 and run `PYTHONPATH=THAT_CHECKOUT python write.py [FOLDER ...]`.
What a later release writes belongs in folders of its own.
"""

import csv
import io
import json
import os
import shutil
import sys
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ffgc
from ffgc.cli.main import invoke

SETTINGS = {
    "exact": {"backend": "exact"},
    "tuned": {"preset": "tuned"},
    "paper": {"preset": "paper", "kernel": "folded"},
    "portable": {"preset": "portable"},
    "fixed": {"preset": "portable", "gains": "fixed"},
}
ALL, TUNED, PORTABLE = " ".join(SETTINGS), "exact tuned", "exact tuned portable"
LEVEL = "y[t] ~ N(x[t], 2); filter x[t]; x[t+1] ~ N(x[t], 0.5)"
CART = "const A = [[0.99, 1], [-0.01, 0.9]]; const Q = [[0.02, 0.025], [0.025, 0.05]]"
Y = "y 0.4 1.3 NA 0.9 1.7 NA 0.6 1.1"
YZ = "y,z 0.4,0.1 1.3,0.8 NA,1.2 0.9,NA 1.7,2.1 NA,1.4 0.6,1 1.1,0.3"
DAYS = "day,y 5,0.4 6,1.3 9,NA 11,0.9 12,1.7 15,NA 16,0.6 18,1.1"


class Case(NamedTuple):
    settings: str
    prologue: str
    body: str
    table: str = Y  # With a space between its lines.
    saved_after: int = 4
    bounds: str = "T"
    has_sample: bool = True  # Whether the model's own data file exists.


def level(settings, clauses, table, **rest):
    return Case(settings, f'data y[T] from "sample.csv" {clauses}; x[0] ~ N(0, 9)', LEVEL, table, **rest)


DATA = 'data y[T] from "sample.csv"'
CASES = {
    "scalar": level(ALL, "", Y),
    "no_rows_yet": level(PORTABLE, "", Y, saved_after=0),
    "vector": Case(
        ALL,
        f"{DATA}; {CART}; x[0] ~ N([0, 0], diag([2, 0.5]))",
        "y[t] ~ N(x[t][0], 1); filter x[t]; x[t+1] ~ N(A @ x[t], Q)",
    ),
    "partly_missing": Case(
        "exact tuned fixed",
        f'data v[T] from "sample.csv" columns "y", "z"; {CART}; x[0] ~ N([0, 0], 4 * eye(2))',
        "v[t] ~ N([[1, 0], [1, 1]] @ x[t], [[1, 0.3], [0.3, 2]]); filter x[t]; x[t+1] ~ N(A @ x[t], Q)",
        YZ,
    ),
    "several_variables": Case(
        ALL,
        f"{DATA}; b[0] ~ N(0, 1); a[0] ~ N(0, 9)",
        "y[t] ~ N(a[t], 1); filter a[t], b[t]; a[t+1] ~ N(a[t] + b[t], 0.2); b[t+1] ~ N(b[t], 0.1)",
    ),
    "still_flat": Case(
        TUNED,
        f"{DATA}; x[0] ~ Flat(2)",
        "y[t] ~ N(x[t][0], 1); filter x[t]; x[t+1] ~ N([[1, 1], [0, 1]] @ x[t], diag([0, 0.1]))",
        saved_after=1,
    ),
    "flat_regression": Case(
        TUNED,
        f'{DATA}; data day[T] from "sample.csv"; w ~ Flat(3)',
        "y[t] ~ N([1, day[t], sin(t)] @ w, 1); filter w as fit[t]",
        DAYS,
        saved_after=3,
    ),
    "exact_observations": Case(
        TUNED,
        f"{DATA}; x[0] ~ N([0, 0], [[1.5, 0.4], [0.4, 0.2]])",
        "y[t] = x[t][0]; filter x[t]; x[t+1] ~ N([[0.6, 1], [0, 0]] @ x[t], [[1, 0.4], [0.4, 0.16]])",
    ),
    "known_start": Case(
        PORTABLE,
        f"{DATA}; x[0] = 1; k[0] = 0",
        "y[t] ~ N(x[t] + k[t], 1); filter x[t], k[t]; x[t+1] ~ N(x[t], 1); k[t+1] = k[t] + 0.1",
    ),
    "lagged_filter": Case(
        PORTABLE,
        f"{DATA}; x[0] ~ N(1, 2); x[1] ~ N(2, 2)",
        "x[t] ~ N(0.5 * x[t-1] + 0.2 * x[t-2], 1); y[t] ~ N(x[t], 1); filter x[t], x[t-1] as lagged[t]",
        bounds="2, T",
    ),
    "missing_value": Case(
        TUNED,
        f'{DATA}; data z[T] from "sample.csv"; c ~ N(0, 4)',
        "y[t] ~ N(c + 0.5 * y[t-1] - 0.2 * y[t-2], 1); z[t] ~ N(c, 9); filter c as level[t]",
        YZ,
        saved_after=3,
        bounds="2, T",
    ),
    "missing_component": Case(
        TUNED,
        'data v[T] from "sample.csv" columns "y", "z"; c ~ N([0, 0], eye(2))',
        "v[t] ~ N(c + [[0.5, 0.1], [0, 0.3]] @ v[t-1], [[1, 0.4], [0.4, 1]]); filter c as level[t]",
        YZ,
        bounds="1, T",
    ),
    "first_rows": Case(
        TUNED,
        f'{DATA}; data day[T] from "sample.csv"; x[0] ~ N(y[0], 9)',
        "const dt = day[t] - day[t-1]; x[t] ~ N(exp(-dt / 9) * x[t-1] + 0.01 * (day[t] - day[0]), dt); "
        "y[t] ~ N(x[t], 1); filter x[t], x[0] as start[t]",
        DAYS,
        bounds="1, T",
    ),
    "waiting_prologue": Case(
        TUNED,
        f"{DATA}; const slope = y[1] - y[0]; x[0] ~ N(y[0], 4)",
        "y[t] ~ N(x[t], 1); filter x[t]; x[t+1] ~ N(x[t] + slope / 9, 1)",
        saved_after=1,
    ),
    "earlier_cells": Case(
        PORTABLE,
        f'{DATA}; data day[T] from "sample.csv"; x[0] ~ N(y[0], 9)',
        "x[t] ~ N(x[t-1], 0.2 * (day[t] - day[t-1])); y[t] ~ N(x[t], 1); filter x[t]",
        DAYS,
        bounds="1, T",
    ),
    "seasons": Case(
        TUNED,
        f"{DATA}; x[0] ~ N(0, 4); for k in range(3) {{; s[k] ~ N(0, 1); }}",
        "y[t] ~ N(x[t] + s[t % 3], 1); filter x[t], s[t % 3] as season[t]; x[t+1] ~ N(x[t], 0.3)",
    ),
    "fitted_param": Case(
        PORTABLE,
        f"{DATA}; param q; x[0] ~ N(0, 9)",
        "y[t] ~ N(x[t], 0.2); filter x[t]; x[t+1] ~ N(x[t], q)",
        "y 0.4 1.3 NA 2.9 1.7 NA 0.2 1.1",
    ),
    "names": Case(
        TUNED,
        f'{DATA}; data g[T] from "sample.csv" names J; for j in range(J) {{; a[j] ~ N(0, 4); }}',
        "y[t] ~ N(a[g[t]], 1); now[t] = a[g[t]]; filter now[t]",
        "g,y red,0.4 blue,1.3 red,NA red,0.9 blue,1.7 green,2.2 red,0.6 green,1.1",
    ),
    "by_numbers": level(
        "exact", 'by "year"', "year,y 1990,0.4 1992,1.3 1996,0.9 1998,1.7 2004,0.6 2006,1.1", has_sample=False
    ),
    "by_months": level(
        PORTABLE,
        'by "when"',
        "when,y 2020-01-31,0.4 2020-02-29,1.3 2020-03-31,0.9 2020-04-30,1.7 2020-06-30,0.6 2020-07-31,1.1",
    ),
    "by_days": level(
        "exact",
        'by "when"',
        "when,y 29/1/2020,0.4 30/1/2020,1.3 31/1/2020,0.9 1/2/2020,1.7 4/2/2020,0.6 5/2/2020,1.1",
        has_sample=False,
    ),
    "dates_as_days": Case(
        "exact",
        f'{DATA}; data day[T] from "sample.csv"; x[0] ~ N(0, 9)',
        "if t > 0 {; x[t] ~ N(x[t-1] + 0.01 * day[t], day[t] - day[t-1]); }; y[t] ~ N(x[t], 2); filter x[t]",
        "day,y 2020-02-27,0.4 2020-03-01,1.3 2020-03-09,NA 2020-03-10,0.9 2020-03-14,1.7 2020-04-01,0.6",
    ),
}
# The command filters the first three lines. Only they show that the comma in 1,234 is a decimal mark.
FILE = level("exact", "", "site;y a;0,4 b;1,3 c;NA d;1,234 e;1,7", saved_after=3, has_sample=False)


def model_text(case):
    text, depth = "", 0
    for line in f"{case.prologue}; for t in range({case.bounds}) {{; {case.body}; }}".split(";"):
        depth -= "}" in line
        text += "    " * depth + line.strip() + "\n"
        depth += "{" in line
    return text


def start_folder(folder, case):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "model.ffg").write_text(model_text(case))
    lines = [f"{line}\n" for line in case.table.split()]
    (folder / "rest.csv").write_text("".join(lines[:1] + lines[1 + case.saved_after :]))
    if case.has_sample:
        (folder / "sample.csv").write_text("".join(lines))
    return lines


def cell(text):
    try:
        return None if text == "NA" else float(text)
    except ValueError:
        return text


def command(model, rows, state, options):
    flags = [part for key, value in options.items() for part in (f"--{key}", value)]
    arguments = ["stream", model, rows, "--state", state, "--format", "json", *flags]
    with open(os.devnull, "w") as quiet, redirect_stderr(quiet), redirect_stdout(io.StringIO()) as out:
        assert invoke(list(map(str, arguments))) == 0, arguments
    return out.getvalue()


def store_answers(folder, setting):
    """Those that the command gives for rest.csv, from a copy of the state."""
    with tempfile.TemporaryDirectory() as scratch:
        state = shutil.copy(folder / f"{setting}.state", scratch)
        out = command(folder / "model.ffg", folder / "rest.csv", state, SETTINGS[setting])
    (folder / f"{setting}.jsonl").write_text(out)


def store_network(folder, setting):
    """The NIR file, and what Brian2 answers when it runs the same network on sample.csv."""
    compiled = ffgc.compile(ffgc.load(folder / "model.ffg"), **SETTINGS[setting])
    compiled.export(folder / f"{setting}.nir")
    marginals = compiled.run().to_dict()["marginals"]
    answers = {name: [got["mean"], got["variance"]] for name, got in marginals.items()}
    assert np.isfinite([*answers.values()]).all()
    (folder / f"{setting}.nir.json").write_text(json.dumps(answers) + "\n")


def write(folder, case):
    lines = start_folder(folder, case)
    rows = [{key: cell(text) for key, text in row.items()} for row in csv.DictReader(lines)]
    for setting in case.settings.split():
        with ffgc.stream(folder / "model.ffg", **SETTINGS[setting]) as stream:
            for row in rows[: case.saved_after]:
                stream.update(row)
            stream.save(folder / f"{setting}.state")
        store_answers(folder, setting)
        if (folder.name, setting) in NETWORKS:
            store_network(folder, setting)


def write_from_a_file(folder, case):
    lines = start_folder(folder, case)
    (folder / "grown.csv").write_text("".join(lines))
    with tempfile.TemporaryDirectory() as scratch:
        (rows := Path(scratch, "grown.csv")).write_text("".join(lines[: 1 + case.saved_after]))
        command(folder / "model.ffg", rows, folder / "exact.state", SETTINGS["exact"])
    store_answers(folder, "exact")


NETWORKS = {
    *((name, setting) for name in ("scalar", "vector") for setting in ("portable", "fixed")),
    ("partly_missing", "fixed"),
    ("several_variables", "fixed"),
    ("lagged_filter", "portable"),
    ("earlier_cells", "portable"),
}

if __name__ == "__main__":
    assert ffgc.__version__ == "0.2.0", "these files must be written by release 0.2.0"
    warnings.simplefilter("ignore", ffgc.FFGWarning)
    for name in sys.argv[1:] or [*CASES, "from_a_file"]:
        folder = Path(__file__).resolve().parent / name
        write(folder, CASES[name]) if name in CASES else write_from_a_file(folder, FILE)
        print(name, flush=True)
