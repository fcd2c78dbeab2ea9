"""Filters on the two chips: place-and-route and cycles for the FPGA, and SANA-FE's estimates for Loihi."""

import json
import re
import subprocess
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ffgc
from benchmarks.peers import sana_fe
from benchmarks.portable import make_filters, measure_line

_MODELS = Path(__file__).parents[1] / "models"
BOARD_MHZ = 12
MICROCONTROLLER_JOULES = 30 * 0.25e-9  # An estimate, which the page explains.


def measure(seeds: int, rounds: int) -> dict[str, Any]:
    filters = {
        name: (ffgc.parse(text, data), pd.DataFrame(data))
        for name, (text, data) in make_filters(np.random.default_rng(0)).items()
    }
    decoder = ffgc.load(_MODELS / "decoder.ffg"), pd.read_csv(_MODELS / "decoder.csv")
    with tempfile.TemporaryDirectory() as scratch:
        fpga = {name: _fpga(*case, Path(scratch, str(k))) for k, (name, case) in enumerate(filters.items())}
        fpga["60 cells, fixed gains"] = _fpga(*decoder, Path(scratch, "decoder"), gains="fixed")
        loihi = {name: _loihi(*case, Path(scratch, "network.json")) for name, case in filters.items()}
    versions = [subprocess.getoutput(f"{tool} --version") for tool in ("yosys", "nextpnr-ice40")]
    yosys, nextpnr = (re.findall(r"\d+\.\d+", version)[0] for version in versions)
    return {
        "fpga": fpga,
        "loihi": loihi,
        "tools": {"yosys": yosys, "nextpnr": nextpnr, "sanafe": metadata.version("sanafe")},
        "board_mhz": BOARD_MHZ,
        "microcontroller": MICROCONTROLLER_JOULES,
    }


def _fpga(model: ffgc.Model, rows: pd.DataFrame, folder: Path, **options: str) -> dict[str, Any]:
    ffgc.compile(model, chip="fpga", **options).export(folder)
    rows.to_csv(folder / "rows.csv", index=False)
    make = ["make", "-s", "bitstream", "simulate", "ROWS=rows.csv", "SIMULATOR=verilator"]
    said = subprocess.run(make, cwd=folder, check=True, capture_output=True, text=True).stdout
    mean, _ = (int(n.replace(",", "")) for n in re.findall(r"\d[\d,]*", said.splitlines()[-1]))
    report = json.loads((folder / "build/report.json").read_text())
    manifest = json.loads((folder / "manifest.json").read_text())
    inputs, (clock,) = len(manifest["inputs"]), report["fmax"].values()
    return {
        "words": len((folder / "network.hex").read_text().split()),
        "cells": report["utilization"]["ICESTORM_LC"]["used"],
        "mhz": clock["achieved"],
        "mean": mean,
        "bytes": 5 * inputs + 1 + 9 + -(-(inputs + manifest["neurons"]) // 8),  # A request and its reply.
    }


def _loihi(model: ffgc.Model, rows: pd.DataFrame, path: Path) -> dict[str, Any]:
    compiled, line = ffgc.compile(model, chip="loihi"), measure_line(model, chip="loihi")
    compiled.export(path)
    estimate = sana_fe.estimate(path, rows.to_dict("records"))
    assert estimate.spikes == line.spikes, "SANA-FE must run the same network"
    return {"options": compiled.options, "line": line, "estimate": estimate}
