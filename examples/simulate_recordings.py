"""Simulate the recordings in models/, and write them in the current folder."""

import numpy as np
import pandas as pd

random = np.random.RandomState(0)  # Unlike a Generator, it gives the same numbers in every NumPy release.

velocity = [random.normal(0, 50**0.5, 2)]
for _ in range(49):
    velocity.append(0.95 * velocity[-1] + random.normal(0, 5**0.5, 2))
preferred = np.arange(8) * np.pi / 4
counts = random.poisson(2 * np.exp(0.1 * np.array(velocity) @ [np.cos(preferred), np.sin(preferred)]))
table = pd.DataFrame(velocity, columns=["vx", "vy"]).round(2).join(pd.DataFrame(counts).add_prefix("c"))
table.to_csv("poisson_decoder.csv", index=False)

time = 0.5 * np.arange(97)
turning = 4 + 14 * np.sin(time / 4)
heading = 250 + np.cumsum([0, *(0.5 * turning[:-1] + random.normal(0, 5, len(time) - 1))])
in_sight = (time % 2 == 0) & ((time < 13) | (time > 35))  # Between those times it is dark.
landmark = np.where(in_sight, (heading + random.normal(0, 8, len(time))) % 360, np.nan)
table = pd.DataFrame({"time": time, "turning": turning, "landmark": landmark, "true": heading % 360})
table.round(1).to_csv("head_direction.csv", index=False)

# Two recordings of the same 24 cells, to train a decoder and to use it. Only the first has the velocity.
velocity = [np.zeros(2)]
for _ in range(699):
    velocity.append(0.9 * velocity[-1] + random.normal(0, 3, 2))
preferred, resting = random.uniform(0, 2 * np.pi, 24), random.uniform(2, 5, 24)
rates = resting * np.exp(0.05 * np.array(velocity) @ [np.cos(preferred), np.sin(preferred)])
counts = pd.DataFrame(random.poisson(rates)).add_prefix("c")
table = pd.DataFrame(velocity, columns=["vx", "vy"]).round(2).join(counts)
table[:600].to_csv("reaching_train.csv", index=False)
counts[600:].to_csv("reaching_test.csv", index=False)
