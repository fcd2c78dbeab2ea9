"""Neurons and their inputs, and the proof that they fire on time and that float32 holds every current.

    current += weights @ spikes + input_weights @ inputs        spikes = current > 0.5

Each neuron has one step of the row in which it may fire. Interval arithmetic bounds its current in every
step, over all combinations of earlier spikes and all inputs in range. Where it could fire at another
step, it is held down by that much, and the clock lifts it for its own step alone.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from ffgc.spiking.portable.program import Node, Part

EXACT = 2**24  # float32 holds every whole number up to this.


@dataclass(eq=False, repr=False)
class Channel:
    """An input. It arrives in step 0, as a spike from step -1 would."""

    role: str
    column: int | None = None
    quantum: float = 1.0
    low: int = 0
    high: int = 1


@dataclass(eq=False, repr=False)
class Neuron:
    """Fires in `step` if what has arrived from `inputs` is above `threshold`."""

    step: int
    node: Node
    what: str  # The value that it helps to compute.
    job: str  # digit, coincidence, memory, clock or overflow.
    label: float = 0.0  # What its spike adds to that value.
    owner: Part | None = None
    inputs: dict["Source", int] = field(default_factory=dict)
    threshold: int = 0
    left: tuple[int, int] = (0, 0)  # Bounds on what earlier rows have left in its current.
    echoes: "Neuron | Channel | None" = None  # It fires in just the rows in which that does.
    limit: str = ""  # For an overflow neuron: high, low, floor or missing.


class Earlier(NamedTuple):
    """A neuron's spike in the row before. It must come too late to count in its own row."""

    neuron: Neuron


Source = Neuron | Channel | Earlier
Weights = dict[Source, int]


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
        excess = max(bounds(neuron, self.steps)[neuron.step][1] - neuron.threshold, 0)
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


def add_to(weights: Weights, more: Weights) -> None:
    for source, weight in more.items():
        weights[source] = weights.get(source, 0) + weight
        if not weights[source]:
            del weights[source]


def bounds(neuron: Neuron, steps: int) -> list[tuple[int, int]]:
    """The least and the most that can have arrived by each step, and by the end of the row."""
    arrivals: dict[int, list[tuple[Hashable, int]]] = defaultdict(list)
    for source, weight in neuron.inputs.items():
        if isinstance(source, Earlier):
            arrivals[0].append((source, weight))
            source = source.neuron
        step = source.step + 1 if isinstance(source, Neuron) else 0
        while isinstance(source, Neuron) and source.echoes:
            source = source.echoes
        arrivals[step].append((source, weight))
    (low, high), found = neuron.left, []
    totals: dict[Hashable, int] = defaultdict(int)  # What a spike of each independent cause has brought.
    for step in range(steps + 1):
        for cause, weight in arrivals.get(step, ()):
            least, most = (cause.low, cause.high) if isinstance(cause, Channel) else (0, 1)
            before, after = totals[cause], totals[cause] + weight
            low += min(after * least, after * most) - min(before * least, before * most)
            high += max(after * least, after * most) - max(before * least, before * most)
            totals[cause] = after
        found.append((low, high))
    return found
