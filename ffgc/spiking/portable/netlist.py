"""Neurons and their inputs, and the proof that they fire on time and that float32 holds every current.

    current += weights @ spikes + input_weights @ inputs        spikes = current > 0.5

Each neuron has one step of the row in which it may fire. Interval arithmetic bounds its current in every
step; see bounds.py. Where it could fire at another step, it is held down by that much, and the clock
lifts it for its own step alone.
"""

from collections import defaultdict

from ffgc.spiking.portable.bounds import bounds, bounds_given
from ffgc.spiking.portable.neurons import Channel, Earlier, Neuron, Weights, add_to
from ffgc.spiking.portable.program import Node

EXACT = 2**24  # float32 holds every whole number up to this.


class Netlist:
    def __init__(self, steps: int, clock: Node) -> None:
        self.steps = steps
        self.boot, self.start = Channel("boot"), Channel("start", low=1)
        self.channels = [self.boot, self.start]
        self.neurons: list[Neuron] = []
        self._relays: dict[tuple[Neuron, int], Neuron] = {}
        self._ticks: list[Neuron | Channel] = [self.start]
        for step in range(steps):
            tick = self.add(Neuron(step, clock, "the clock", "clock", echoes=self.start))
            tick.inputs = {self._ticks[-1]: 1, tick: -1}
            self._ticks.append(tick)

    def add(self, neuron: Neuron) -> Neuron:
        self.neurons.append(neuron)
        return neuron

    def relay(self, source: Neuron, step: int) -> Neuron:
        """A neuron that repeats the spike of `source` at a later step of the row."""
        if (source, step) not in self._relays:
            relay = Neuron(step, source.node, source.what, "memory", source.label, echoes=source)
            relay.inputs = {source: 1, relay: -1}
            self._relays[source, step] = self.add(relay)
        return self._relays[source, step]

    def held(self, source: Neuron, weight: int = 1) -> Weights:
        """A current that starts with the spike of `source`, and lasts to the end of the row."""
        return {source: weight, self.relay(source, self.steps - 1): -weight}

    def pulse(self, source: Neuron) -> Weights:
        """A current of 1 for the step after the spike of `source`."""
        return {source: 1, self.relay(source, source.step + 1): -1}

    def allow(self, neuron: Neuron, flag: Neuron, fired: bool) -> None:
        """Let `neuron` fire only in rows in which `flag` has fired, or only in the others."""
        neuron.gap, neuron.barred = flag, None if fired else flag
        excess = max(bounds_given(neuron, self.steps, not fired)[neuron.step][1] - neuron.threshold, 0)
        neuron.threshold += excess * fired
        add_to(neuron.inputs, self.held(flag, excess if fired else -excess))

    def finish(self, wanted: list[Neuron]) -> dict[Neuron, int]:
        """Clock the neurons, and drop those that never fire or that `wanted` do not depend on.

        Gives the largest whole number that the simulation of each neuron can meet.
        """
        peaks, kept, pending = {}, set(), list(wanted)
        while pending:
            if (neuron := pending.pop()) not in peaks:
                ranges = bounds(neuron, self.steps)
                peaks[neuron] = self._clock(neuron, ranges)
                if ranges[neuron.step][1] > neuron.threshold:
                    kept.add(neuron)
                    sources = (s.neuron if isinstance(s, Earlier) else s for s in neuron.inputs)
                    pending += [source for source in sources if isinstance(source, Neuron)]
        self.neurons = [neuron for neuron in self.neurons if neuron in kept]
        return {neuron: peaks[neuron] for neuron in self.neurons}

    def _clock(self, neuron: Neuron, ranges: list[tuple[int, int]]) -> int:
        highest = max(high for step, (_, high) in enumerate(ranges) if step != neuron.step)
        lift = max(highest - neuron.threshold, 0)
        rest = -neuron.threshold - lift
        add_to(neuron.inputs, {self._ticks[neuron.step]: lift, self._ticks[neuron.step + 1]: -lift})
        add_to(neuron.inputs, {self.boot: rest})
        currents = [
            end + rest + lift * (step == neuron.step) for step, ends in enumerate(ranges) for end in ends
        ]
        # A simulator may add up a step's arrivals in any order, so those of each sign must fit as well.
        arrivals: dict[tuple[int, bool], int] = defaultdict(int)
        for source, weight in neuron.inputs.items():
            sender = source.neuron if isinstance(source, Earlier) else source
            if isinstance(sender, Neuron):
                arrivals[(sender.step + 1) % self.steps, weight > 0] += abs(weight)
            else:
                arrivals[0, True] += max(weight * sender.low, weight * sender.high, 0)
                arrivals[0, False] -= min(weight * sender.low, weight * sender.high, 0)
        return max(*map(abs, currents), *arrivals.values(), 0)
