"""Record the spikes behind one message, and watch the same run with Brian2 monitors of your own."""

import brian2
import numpy as np

import ffgc

compiled = ffgc.compile(ffgc.parse("x ~ N(1, 1)\nx ~ N(2, 0.5)\ninfer x"))

# This is the brian2.Network that `run` runs. "coincidence" holds the equality circuits' output neurons.
outputs = compiled.network["coincidence"]
counter = brian2.SpikeMonitor(outputs, when="end")
voltage = brian2.StateMonitor(outputs, "v", record=True, when="before_resets")
compiled.network.add(counter, voltage)

result = compiled.run(record=True)

(raster,) = result.spikes.values()  # One for each message that a circuit computed.
for name, train in raster.populations.items():
    print(f"{name}: {len(train.times)} spikes from {train.size} neurons")

output = raster.populations["output"]
print(f"mean label of the output spikes: {np.average(output.labels, weights=output.counts):.3f}")
print(f"decoded mean: {result['x'].mean:.3f}")
print(f"monitor: {counter.num_spikes} spikes")
print(f"highest potential: {voltage.v.max() / brian2.mV:.1f} mV")
