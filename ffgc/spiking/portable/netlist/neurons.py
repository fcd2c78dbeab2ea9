"""Neurons and their inputs, and the proof that they fire on time and that the chip holds every current.

    current += weights @ spikes + input_weights @ inputs        spikes = current > 0.5

Each neuron has one step of the row in which it may fire. Interval arithmetic bounds its current in every
step. Where it could fire at another step, it is held down by that much, and the clock lifts it for its
own step alone.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from ffgc.chips import Chip
from ffgc.spiking.portable.fixedpoint.program import ModelNode, Part


class Line(NamedTuple):
    """One cell's share in a channel. It carries round((cell - offset) / quantum), from `low` to `high`."""

    column: int
    quantum: float
    weight: int
    low: int
    high: int


@dataclass(eq=False, repr=False)
class Channel:
    """An input. It arrives in step 0, as a spike from step -1 would.

    That of a pooled reading is the weighted sum of its `lines`, each of which is an input of the network.
    """

    role: str
    column: int | None = None
    quantum: float = 1.0
    low: int = 0
    high: int = 1
    lines: list[Line] = field(default_factory=list)

    def inputs(self) -> list[Line]:
        """What the host sends for it."""
        column = -1 if self.column is None else self.column
        return self.lines or [Line(column, self.quantum, 1, self.low, self.high)]


@dataclass(eq=False, repr=False)
class Neuron:
    """Fires in `step` if what has arrived from `inputs` is above `threshold`."""

    step: int
    node: ModelNode
    what: str  # The value that it helps to compute.
    job: str  # digit, coincidence, memory, clock or overflow.
    label: float = 0.0  # What its spike adds to that value.
    owner: Part | None = None
    inputs: dict["Source", int] = field(default_factory=dict)
    threshold: int = 0
    left: tuple[int, int] = (0, 0)  # Bounds on what earlier rows have left in its current.
    echoes: "Neuron | Channel | None" = None  # This neuron fires in just the rows in which that one does.
    limit: str = ""  # For an overflow neuron: high, low, floor, far or missing.
    pair: "tuple[Neuron, Neuron] | None" = None  # It fires in just the rows in which both of these do.
    gap: "Neuron | None" = None  # A flag: rows with and without its spike are bounded separately.
    barred: "Neuron | None" = None  # A flag in whose rows it never fires.
    checked: "Checked | None" = None
    # A digit with no neuron of its own: this sum of spikes in its step, always 0 or 1, stands in for it.
    spelled: "dict[Neuron, int]" = field(default_factory=dict)


class Earlier(NamedTuple):
    """A neuron's spike in the row before. It must come too late to count in its own row."""

    neuron: Neuron


Source = Neuron | Channel | Earlier
Weights = dict[Source, int]
Sender = TypeVar("Sender", bound=Source)


class Checked(NamedTuple):
    """A ladder's share of a current. In step `first` it is from `low` to `high`, or an overflow neuron fires.

    The digits then keep it within those, and their spikes up to step `last` take off all but a remainder.
    """

    weights: Weights
    first: int
    last: int
    low: int
    high: int


class Peak(NamedTuple):
    """Bounds on the size of a neuron's current, and on what arrives with one sign in one step."""

    current: int
    arrivals: int

    def load(self, chip: Chip) -> float:
        """At most 1 if the chip holds both."""
        return max(self.current / chip.most_current, self.arrivals / chip.most_arrivals)


def add_to(weights: Weights, more: Weights) -> None:
    for source, weight in more.items():
        weights[source] = weights.get(source, 0) + weight
        if not weights[source]:
            del weights[source]


def spelled_out(weights: Mapping[Sender, int]) -> dict[Sender, int]:
    """The same sum of spikes, from neurons that exist."""
    found: dict[Any, int] = defaultdict(int)
    for source, weight in weights.items():
        sender = source.neuron if isinstance(source, Earlier) else source
        if isinstance(sender, Neuron) and sender.spelled:
            for neuron, sign in sender.spelled.items():
                found[neuron if sender is source else Earlier(neuron)] += sign * weight
        else:
            found[source] += weight
    return {source: weight for source, weight in found.items() if weight}


class Netlist:
    def __init__(self, steps: int, clock: ModelNode, chip: Chip) -> None:
        self.steps, self.chip = steps, chip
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

    def finish(self, wanted: list[Neuron]) -> dict[Neuron, Peak]:
        """Clock the neurons, and drop those that never fire or that `wanted` do not depend on."""
        peaks, kept, pending = {}, set(), list(wanted)
        known: dict[Hashable, Bounds] = {}  # The digits of a ladder share their inputs, but for the sign.
        while pending:
            if (neuron := pending.pop()) not in peaks:
                checked = neuron.checked and (*neuron.checked.weights.values(), *neuron.checked[1:])
                key = (*neuron.inputs, *neuron.inputs.values(), neuron.left, neuron.gap, checked)
                ranges = known[key] = known.get(key) or bounds(neuron, self.steps)
                peaks[neuron] = self._clock(neuron, ranges)
                if ranges[neuron.step][1] > neuron.threshold:
                    kept.add(neuron)
                    sources = (s.neuron if isinstance(s, Earlier) else s for s in neuron.inputs)
                    pending += [source for source in sources if isinstance(source, Neuron)]
        self.neurons = [neuron for neuron in self.neurons if neuron in kept]
        return {neuron: peaks[neuron] for neuron in self.neurons}

    def _clock(self, neuron: Neuron, ranges: list[tuple[int, int]]) -> Peak:
        neuron.inputs = spelled_out(neuron.inputs)
        others = {*ranges[: neuron.step], *ranges[neuron.step + 1 :]}
        lift = max(max(high for _, high in others) - neuron.threshold, 0)
        rest = -neuron.threshold - lift
        add_to(neuron.inputs, {self._ticks[neuron.step]: lift, self._ticks[neuron.step + 1]: -lift})
        add_to(neuron.inputs, {self.boot: rest})
        currents = [end + rest for ends in others for end in ends]
        currents += [end + rest + lift for end in ranges[neuron.step]]
        # A simulator may add up a step's arrivals in any order, so those of each sign must fit as well.
        arrivals: dict[tuple[int, bool], int] = defaultdict(int)
        for source, weight in neuron.inputs.items():
            sender = source.neuron if isinstance(source, Earlier) else source
            if isinstance(sender, Neuron):
                arrivals[(sender.step + 1) % self.steps, weight > 0] += abs(weight)
                continue
            for *_, own, low, high in sender.inputs():
                if self.chip.arrivals_wrap and sender.role == "value":
                    low, high = self.chip.carried(low, high)
                arrivals[0, True] += max(weight * own * low, weight * own * high, 0)
                arrivals[0, False] -= min(weight * own * low, weight * own * high, 0)
        # A cell beyond its range must not wrap the current round before an overflow neuron has seen it.
        beyond = max(arrivals[0, True], arrivals[0, False]) * self.chip.arrivals_wrap
        return Peak(max(map(abs, currents)) + beyond, max(arrivals.values(), default=0))


# Interval arithmetic on a neuron's current. The bounds hold for all inputs until an overflow neuron fires.
# Spikes count as independent, but for what the wiring guarantees: a relay repeats its source, a coincidence
# needs both of its pair, a gap silences a gain, and a ladder takes off the value that it was given.


Bounds = list[tuple[int, int]]  # For each step, and for the end of the row.
Arrival = tuple[int, Source, int]  # The step, the source and the weight.

_ALWAYS = Channel("always", low=1)


def bounds(neuron: Neuron, steps: int) -> Bounds:
    """The least and the most that can have arrived by each step."""
    without = bounds_given(neuron, steps, False)
    if neuron.gap is None:
        return without
    both = zip(without, bounds_given(neuron, steps, True), strict=True)
    return [(min(a, c), max(b, d)) for (a, b), (c, d) in both]


def bounds_given(neuron: Neuron, steps: int, gap: bool) -> Bounds:
    """The same, for the rows in which the neuron's `gap` fires, or for the others."""

    def summed(arrivals: Iterable[Arrival], left: tuple[int, int]) -> Bounds:
        causes = ((step, _cause(source, neuron.gap, gap), weight) for step, source, weight in arrivals)
        return _running([(step, cause, weight) for step, cause, weight in causes if cause], left, steps)

    ahead = _ahead(neuron.inputs)
    found = summed(_arrivals(neuron.inputs) + ahead, neuron.left)
    if checked := neuron.checked:
        others = dict(neuron.inputs)
        add_to(others, {source: -weight for source, weight in checked.weights.items()})
        besides = summed(_arrivals(others) + ahead, (0, 0))
        for step in range(checked.first + 1, steps + 1):
            low, high = (checked.low, checked.high) if step <= checked.last else neuron.left
            least, most = found[step]
            found[step] = max(least, low + besides[step][0]), min(most, high + besides[step][1])
    return found


def _arrivals(weights: Weights) -> list[Arrival]:
    """What counts in this row."""
    return [(s.step + 1 if isinstance(s, Neuron) else 0, s, weight) for s, weight in weights.items()]


def _ahead(weights: Weights) -> list[Arrival]:
    """What arrives in this row, and counts in the next."""
    return [(s.neuron.step + 1, s.neuron, weight) for s, weight in weights.items() if isinstance(s, Earlier)]


def _cause(source: Source, flag: Neuron | None, fired: bool) -> Source | None:
    """What decides whether `source` fires, given whether `flag` has. None if it cannot fire."""
    while isinstance(source, Neuron) and source.echoes:
        source = source.echoes
    if flag is None or not isinstance(source, Neuron):
        return source
    if source is flag:
        return _ALWAYS if fired else None
    factor = source.pair[0] if source.pair else source
    if source.pair and factor is flag:
        return _cause(source.pair[1], flag, fired) if fired else None
    return None if fired and factor.barred is flag else source


def _running(arrivals: list[Arrival], left: tuple[int, int], steps: int) -> Bounds:
    by_step: dict[int, list[tuple[Source, int]]] = defaultdict(list)
    for step, cause, weight in arrivals:
        by_step[step].append((cause, weight))
    (low, high), found = left, list[tuple[int, int]]()
    # If a cause fires: the least and the most that it has brought, with the coincidences that need it.
    brought: dict[Source, tuple[int, int]] = {}
    totals: dict[Source, int] = defaultdict(int)  # Of each coincidence.
    for step in sorted(by_step):
        found += [(low, high)] * (step - len(found))
        for cause, weight in by_step[step]:
            down = up = weight
            if isinstance(cause, Neuron) and cause.pair:
                before = totals[cause]
                after = totals[cause] = before + weight
                down, up = min(after, 0) - min(before, 0), max(after, 0) - max(before, 0)
                cause = cause.pair[1]
            a, b = brought.get(cause, (0, 0))
            c, d = brought[cause] = a + down, b + up
            if isinstance(cause, Channel):
                low += min(c * cause.low, c * cause.high) - min(a * cause.low, a * cause.high)
                high += max(d * cause.low, d * cause.high) - max(b * cause.low, b * cause.high)
            else:
                low += c * (c < 0) - a * (a < 0)
                high += d * (d > 0) - b * (b > 0)
    return found + [(low, high)] * (steps + 1 - len(found))
