"""A sweep carries a model's matrices to its workers, and notices when they change."""

import csv
from pathlib import Path

import numpy as np
import pytest

import ffgc
from tests.decoders import Decoder


@pytest.mark.parametrize("form", ["npz", "txt"])
def test_each_recording_runs_with_the_models_matrices(cli, folder, performed, form):
    decoder = Decoder().write(form)
    Path("moved.csv").write_text(decoder.table(["c0", "c2", "c1", "c3"]))
    np.save("other.npy", decoder.z + 1)
    command = ("sweep", "model.ffg", "--backend", "exact", "--data", "moved.csv,other.npy", "-o", "out.csv")
    done = cli(*command)
    assert done.status == 0, done.err
    found = [float(row["log_evidence"]) for row in csv.DictReader(Path("out.csv").read_text().splitlines())]
    models = [ffgc.load("model.ffg", {"z": z}) for z in (decoder.z, decoder.z + 1)]
    assert found == pytest.approx([ffgc.compile(m, backend="exact").run().log_evidence for m in models])
    decoder.matrices["H"] *= 2
    decoder.write(form)
    done = cli(*command)
    assert done.status == 1 and "model's file" in done.err
