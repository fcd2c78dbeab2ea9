"""Fit a line to your own data, from a DataFrame or from arrays. A NaN is a missing observation."""

import numpy as np
import pandas as pd

import ffgc

LINE = """
data load[n]
data length[n]
const noise_sd = 0.1

rest ~ N(0, sd=100)
stretch ~ N(0, sd=10)
for i in range(n) {
    length[i] ~ N(rest + stretch * load[i], sd=noise_sd)
}
infer rest, stretch
"""

spring = pd.DataFrame({"load": [0, 1, 2, 3, 4, 5], "length": [10.1, 11.4, np.nan, 14.6, 15.9, 17.5]})
spiking = ffgc.compile(ffgc.parse(LINE, data=spring)).run()

# Arrays go in by name, and `set` overrides a const. The exact back end simulates nothing.
arrays = {"load": np.arange(6), "length": spring["length"].to_numpy()}
noisier = ffgc.compile(ffgc.parse(LINE, data=arrays, set={"noise_sd": 0.5}), backend="exact").run()

for name, result in {"spikes": spiking, "exact, noisier": noisier}.items():
    print(f"{name}: stretch = {result['stretch'].mean:.4f} ± {result['stretch'].sd:.4f}")
