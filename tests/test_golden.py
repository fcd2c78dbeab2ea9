"""Programs with their expected output. `make accept` rewrites the expected files."""

import json
from pathlib import Path

import pytest

GOLDEN = Path(__file__).with_name("golden")
GOOD, BAD = (sorted(GOLDEN.glob(f"{kind}/*.ffg")) for kind in ("good", "bad"))
COMMANDS = [
    "compile --emit ast",
    "compile --emit ir",
    "compile --emit graph",
    "compile --emit schedule",
    "compile --emit network",
    "compile",
    "run --backend exact",
]


def stem(path):
    return path.stem


@pytest.mark.parametrize("program", GOOD, ids=stem)
def test_good_program(program, cli, golden, monkeypatch):
    monkeypatch.chdir(program.parent)
    transcript = ""
    for command in COMMANDS:
        if "network" in command and program.stem in ("loop", "vectors"):
            continue  # The signs of their axes depend on the LAPACK build.
        status, out, err = cli(*command.split(), program.name)
        assert status == 0, err
        transcript += f"$ ffgc {command} {program.name}\n{err}{out}\n"
    golden(program.with_suffix(".out"), transcript)


@pytest.mark.parametrize("program", GOOD, ids=stem)
def test_good_program_on_spikes(program, cli):
    spiking, exact = (
        json.loads(cli("run", program, "--format", "json", *options).out)["marginals"]
        for options in (["--target", "numpy"], ["--backend", "exact"])
    )
    assert spiking.keys() == exact.keys()
    for label, belief in exact.items():
        assert spiking[label]["exact"] == belief
        if belief["mean"] is None:
            assert spiking[label]["mean"] is spiking[label]["variance"] is None
        else:
            assert spiking[label]["variance"] == pytest.approx(belief["variance"], rel=0.01)
            assert spiking[label]["mean"] == pytest.approx(
                belief["mean"], abs=0.02 * belief["variance"] ** 0.5
            )


@pytest.mark.parametrize("program", BAD, ids=stem)
def test_bad_program(program, cli, golden, monkeypatch):
    monkeypatch.chdir(program.parent)
    status, out, err = cli("run", program.name)
    assert (status, out) == (1, "")
    assert err.startswith(f"{program.name}:") and "^\nhint: " in err
    assert cli("check", program.name) == (status, out, err)
    golden(program.with_suffix(".out"), err)
