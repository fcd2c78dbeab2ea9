"""Bounds on a neuron's current, which hold for all spikes and inputs until an overflow neuron fires.

Spikes count as independent, but for what the wiring guarantees: a relay repeats its source, a coincidence
needs both of its pair, a gap silences a gain, and a ladder takes off the value that it was given.
"""

from collections import defaultdict
from collections.abc import Iterable

from ffgc.spiking.portable.neurons import Channel, Earlier, Neuron, Source, Weights, add_to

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
            found[step] = (
                max(found[step][0], low + besides[step][0]),
                min(found[step][1], high + besides[step][1]),
            )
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
