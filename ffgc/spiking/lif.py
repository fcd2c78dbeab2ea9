"""The paper's leaky integrate-and-fire neuron, in millivolts.

Time runs in slots of 1/rate. The membrane time constant is one slot: the paper's 10 ms at its 100 Hz.
Scaling it with the slot keeps one set of weights valid at every rate. Within a slot the membrane
leaks, then takes its input, then meets the threshold.
"""

import math

REST = -80.0
THRESHOLD = -50.0
BLOCKING_THRESHOLD = -30.0  # Of the kernel neurons that must not relay a spike.
LEAK_PER_SLOT = math.exp(-1)
