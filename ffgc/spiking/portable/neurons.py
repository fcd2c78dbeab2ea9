"""Neurons, input channels and the weights between them."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ffgc.spiking.portable.program import Node, Part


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
    limit: str = ""  # For an overflow neuron: high, low, floor, far or missing.
    pair: "tuple[Neuron, Neuron] | None" = None  # It fires in just the rows in which both of these do.
    gap: "Neuron | None" = None  # A flag. Its current is bounded for the rows with and without it apart.
    barred: "Neuron | None" = None  # A flag in whose rows it never fires.
    checked: "Checked | None" = None


class Earlier(NamedTuple):
    """A neuron's spike in the row before. It must come too late to count in its own row."""

    neuron: Neuron


Source = Neuron | Channel | Earlier
Weights = dict[Source, int]


class Checked(NamedTuple):
    """A ladder's share of a current. In step `first` it is from `low` to `high`, or an overflow neuron fires.

    The digits then keep it within those, and their spikes up to step `last` take off all but a remainder.
    """

    weights: Weights
    first: int
    last: int
    low: int
    high: int


def add_to(weights: Weights, more: Weights) -> None:
    for source, weight in more.items():
        weights[source] = weights.get(source, 0) + weight
        if not weights[source]:
            del weights[source]
