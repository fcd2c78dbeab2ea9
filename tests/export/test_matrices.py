"""An exported program holds the matrices from files as constants."""

import csv
import subprocess
from pathlib import Path

import numpy as np
import pytest

import ffgc
from tests.decoders import Decoder, means_of
from tests.running import QUICKEST, needs_compiler


@pytest.fixture
def decoder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Decoder(cells=3, rows=2).write("mat")


@pytest.mark.parametrize("data", [None, "z.npy", {"base": [1, 2, 3]}])
def test_the_columns_are_only_those_of_the_recording(decoder, data):
    np.save("z.npy", decoder.z)
    ffgc.compile(ffgc.load("model.ffg", data)).export("project")
    assert Path("project/observations.csv").read_text() == decoder.table()


@pytest.mark.slow
@needs_compiler
def test_the_program_decodes_another_recording(decoder):
    ffgc.compile(ffgc.load("model.ffg")).export("project")
    subprocess.run(["make", "-j2"], cwd="project", check=True, capture_output=True)
    Path("new.csv").write_text(decoder.table(z=decoder.z + 1))
    done = subprocess.run(["project/main", "new.csv"], check=True, capture_output=True, text=True)
    expected = ffgc.compile(ffgc.load("model.ffg", "new.csv"), target=QUICKEST).run().to_dict()["marginals"]
    found = [float(row["mean"]) for row in csv.DictReader(done.stdout.splitlines())]
    assert found == pytest.approx(means_of(expected), abs=1e-6)
