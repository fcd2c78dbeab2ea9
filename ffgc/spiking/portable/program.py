"""The arithmetic of one row, as parts that neurons can compute. Sums between parts are synapses."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ffgc.errors import Span
from ffgc.spiking.portable.description import Filter, Report
from ffgc.spiking.portable.forms import Form

Signal = Form["Part"]
INNOVATION = "the innovation"  # A reading less its prediction.


class Node(NamedTuple):
    """The piece of the model that some neurons serve."""

    kind: str  # clock, input, prediction, equality or belief.
    name: str
    span: Span


@dataclass(eq=False, repr=False)
class Part:
    def operands(self) -> list["Part"]:
        return []


ONE, BOOT = Part(), Part()  # The number 1: in every row, and in the first row alone.


@dataclass(eq=False, repr=False)
class Input(Part):
    """A cell, which counts as its column's offset when it is missing. With `seen`, whether it is there."""

    column: int
    seen: bool = False


@dataclass(eq=False, repr=False)
class Sum(Part):
    signal: Signal

    def operands(self) -> list[Part]:
        return list(self.signal)


@dataclass(eq=False, repr=False)
class Previous(Sum):
    """What the signal was in the row before, and 0 in the first row."""


@dataclass(eq=False, repr=False)
class Spiking(Sum):
    node: Node
    what: str


@dataclass(eq=False, repr=False)
class Register(Spiking):
    """The signal, turned into one spike for each binary digit."""

    kind: str  # mean, variance or covariance.
    reported: bool = False  # Whether it is the variance of an answer.


@dataclass(eq=False, repr=False)
class Flag(Spiking):
    """One spike or none: the signal itself if that is 0 or 1, or with `logic`, whether it is positive."""

    logic: bool = False  # The signal is then a sum of flags.


@dataclass(eq=False, repr=False)
class Gain(Spiking):
    """The signal over the divisor, both sums of registers, or 0 in a gap."""

    divisor: Signal
    gap: Flag | None
    share: bool  # Whether it lies between 0 and 1.
    place: tuple[int, int]  # The event, and the coordinate that it corrects.
    remainder: Signal = field(default_factory=dict)  # What the division leaves: nearly 0.

    def operands(self) -> list[Part]:
        return [*self.signal, *self.divisor, *self.remainder, *([self.gap] if self.gap else [])]


@dataclass(eq=False, repr=False)
class Product(Part):
    """A register times a gain, a flag or itself."""

    factor: Gain | Flag | Register
    register: Register

    def operands(self) -> list[Part]:
        return [self.factor, self.register]


class Answer(NamedTuple):
    """Covariances are listed for i ≤ j."""

    report: Report
    means: list[Signal]
    covariances: dict[tuple[int, int], Signal]


@dataclass
class Program:
    filter: Filter
    offsets: list[float]  # Of each column.
    answers: list[Answer] = field(default_factory=list)
    alarms: list[Flag] = field(default_factory=list)
    innovations: dict[int, Signal] = field(default_factory=dict)  # For each event observed, its variance.
    parts: list[Part] = field(default_factory=list)  # Each after its operands, but for a Previous.

    def keep_used(self, made: list[Part]) -> None:
        """Set `parts` to those of `made` on which an answer or an alarm depends."""
        signals = [s for answer in self.answers for s in (*answer.means, *answer.covariances.values())]
        used: set[Part] = {ONE, BOOT}
        pending = [*self.alarms, *(part for signal in signals for part in signal)]
        while pending:
            if (part := pending.pop()) not in used:
                used.add(part)
                pending += part.operands()
        self.parts = [part for part in made if part in used]
