"""Compile the Nile filter to a NIR file, and run that file in snnTorch on rows with gaps.

pip install ".[simulators]"
python examples/simulators/nile_in_snntorch.py
"""

from pathlib import Path

import nir
import numpy as np
import pandas as pd
import torch
from snntorch.import_nir import import_from_nir

import ffgc

MODELS = Path(__file__).parents[2] / "models"
flows = pd.read_csv(MODELS / "nile.csv")["y"].to_numpy(float)

# The first 60 years are the sample, which only sets the ranges.
sample = ffgc.load(MODELS / "nile_filter.ffg", data={"y": flows[:60]})
ffgc.compile(sample, preset="portable").export("nile.nir")

# The network then filters the last 40 years, with every fifth one missing.
later = flows[60:].copy()
later[4::5] = np.nan
contract = ffgc.read_contract("nile.nir")
inputs = torch.from_numpy(contract.encode({"y": flow} for flow in later))

network, state, outputs = import_from_nir(nir.read("nile.nir")), None, []
with torch.no_grad():
    for step in inputs[:, None]:
        output, state = network(step) if state is None else network(step, state)
        outputs.append(output.numpy())
level = contract.decode(outputs)["level"]

exact = ffgc.compile(ffgc.load(MODELS / "nile_filter.ffg", data={"y": later}), backend="exact").run()
exact_means = np.array([exact[f"level[{row}]"].mean for row in range(len(later))])
for row in range(0, len(later), 8):
    mean, deviation = level.mean[row], level.variance[row] ** 0.5
    print(f"{1931 + row}: {mean:.1f} ± {deviation:.1f}, exact {exact_means[row]:.1f}")
print(f"Largest error of a mean: {np.max(np.abs(level.mean - exact_means) / level.variance**0.5):.4f} sd")
