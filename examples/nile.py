"""Smooth the Nile's yearly flow on spikes, and take the answers as arrays, a table and a plot."""

from pathlib import Path

import numpy as np

import ffgc

model = ffgc.load(Path(__file__).parents[1] / "models" / "nile.ffg")
result = ffgc.compile(model, seed=1).run()

first = result["level[0]"]
print(f"1871: {first.mean:.1f} ± {first.sd:.1f} (exact: {first.exact.mean:.1f} ± {first.exact.sd:.1f})")

level = result["level"]  # A bare name gives arrays over its indices.
print(f"The level fell most in {1872 + np.diff(level.mean).argmin()}")

table = result.to_dataframe()
print(table[["mean", "variance", "mean_error", "variance_error"]].head())
print(f"{result.cost.neurons:,} neurons fired {result.cost.spikes:,} spikes")

table.to_csv("nile-levels.csv")
result.plot("nile.png")
