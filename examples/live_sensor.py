"""Follow a simulated sensor with a spiking filter, and plot each answer as it arrives.

The sensor sees a swinging pendulum through noise, and now and then drops out. The picture is also saved as
live-sensor.png. An argument sets the number of readings.
"""

import itertools
import sys
from collections import deque

import matplotlib.pyplot as plt
import numpy as np

import ffgc

MODEL = """
data angle[T]
const A = [[0.98, 0.2], [-0.2, 0.97]]

x[0] ~ N([0, 0], eye(2))
for t in range(T) {
    angle[t] ~ N(x[t][0], 0.09)
    filter x[t][0] as estimate[t]
    x[t+1] ~ N(A @ x[t], 0.002 * eye(2))
}
"""
SHOWN = 120  # The plot scrolls, so that the script could run for ever.


def sensor():
    """The true angle and its reading, which is None while the sensor is out."""
    rng, state = np.random.default_rng(0), np.array([1.0, 0.0])
    for tick in itertools.count():
        yield state[0], None if tick % 50 >= 36 else rng.normal(state[0], 0.3)
        state = rng.normal([[0.98, 0.2], [-0.2, 0.97]] @ state, 0.002**0.5)


def draw(axes, history):
    rows, truth, readings, mean, sd = np.array(history, dtype=float).T
    axes.clear()
    axes.fill_between(rows, mean - 2 * sd, mean + 2 * sd, alpha=0.25, label="± 2 sd")
    axes.plot(rows, mean, label="spiking filter")
    axes.plot(rows, truth, "k--", linewidth=1, label="true angle")
    axes.plot(rows, readings, ".", color="0.4", label="readings")
    axes.set(xlabel="row", ylabel="angle", ylim=(-2, 2.4))
    axes.legend(loc="upper right", ncols=4, frameon=False)


figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
live = figure.canvas.required_interactive_framework is not None
history = deque(maxlen=SHOWN)
count = int(sys.argv[1]) if sys.argv[1:] else SHOWN

with ffgc.stream(text=MODEL) as stream:
    for truth, reading in itertools.islice(sensor(), count):
        result = stream.update(angle=reading)
        belief = result["estimate"]
        history.append((result.row, truth, reading, belief.mean, belief.sd))
        if live:
            draw(axes, history)
            plt.pause(0.02)

draw(axes, history)
figure.savefig("live-sensor.png", dpi=120)
_, truth, readings, mean, _ = np.array(history, dtype=float).T
print(f"RMS error of the readings: {np.sqrt(np.nanmean((readings - truth) ** 2)):.3f}")
print(f"RMS error of the filter: {np.sqrt(np.mean((mean - truth) ** 2)):.3f}")
