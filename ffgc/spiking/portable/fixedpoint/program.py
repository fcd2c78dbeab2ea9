"""The arithmetic of one row, as a dataflow graph of parts that neurons can compute.

A signal is a weighted sum of parts, which synapses compute. A register rounds a signal to binary digits,
a gain divides two signals, and a product multiplies a register by a gain, a flag or itself.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar, cast

from ffgc.errors import Span
from ffgc.ir.combinations import LinearCombination, combine, minus, plus, scaled
from ffgc.spiking.portable.description import Cell, Filter, Pool, Report, Sum
from ffgc.spiking.portable.diffuse import Opening

Signal = LinearCombination["Part"]
INNOVATION = "the innovation"  # A reading less its prediction.
# What an alarm misses.
NEEDED, FIRST_READING, SOME_CELLS = "a needed cell", "a first reading", "some of the cells"
UNBOUNDED = 1e300  # The variance of an answer in a row that has none.


class ModelNode(NamedTuple):
    """The piece of the model that some neurons serve, for messages and diagrams."""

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
    """A cell's value, or its column's offset if it is missing. With `seen`: 1 if it is there, else 0."""

    column: int
    seen: bool = False


@dataclass(eq=False, repr=False)
class Summation(Part):
    signal: Signal

    def operands(self) -> list[Part]:
        return list(self.signal)


@dataclass(eq=False, repr=False)
class Previous(Summation):
    """What the signal was in the row before, and 0 in the first row."""


@dataclass(eq=False, repr=False)
class Spiking(Summation):
    node: ModelNode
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
    share: bool  # Whether the quotient lies between 0 and 1.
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
class RowProgram:
    filter: Filter
    offsets: list[float]  # Of each column.
    opening: Opening
    answers: list[Answer] = field(default_factory=list)
    alarms: list[Flag] = field(default_factory=list)
    innovations: dict[int, Signal] = field(default_factory=dict)  # For each event observed, its variance.
    parts: list[Part] = field(default_factory=list)  # In topological order, but for a Previous.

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


Kind = TypeVar("Kind", bound=Part)


class Parts:
    """Makes each part once, however often it is asked for: common subexpression elimination."""

    def __init__(self, described: Filter, offsets: list[float]) -> None:
        self.made: list[Part] = [ONE, BOOT]
        self._filter, self._offsets = described, offsets
        self._variances = described.variance_columns()
        self._known: dict[Hashable, Part] = {}
        self.state_means = [self.add(Previous({})) for _ in described.handed_on]

    def add(self, part: Kind) -> Kind:
        self.made.append(part)
        return part

    def spikes(self, signal: Signal, node: ModelNode, what: str, kind: str) -> Signal:
        """The signal as a sum of registers and a constant, with a new register only if it is none yet."""
        if all(part is ONE or isinstance(part, Register) for part in signal):
            return signal
        return {self.register(signal, node, what, kind): 1.0}

    def register(self, signal: Signal, node: ModelNode, what: str, kind: str) -> Register:
        return self._once(_key(signal), lambda: Register(signal, node, what, kind))

    def has_register(self, signal: Signal) -> bool:
        return _key(signal) in self._known

    def times(self, factor: Gain | Flag, signal: Signal) -> Signal:
        """`signal` is a sum of registers and a constant."""
        return {
            factor if part is ONE else self._product(factor, cast(Register, part)): weight
            for part, weight in signal.items()
        }

    def of_cells(self, total: Sum) -> Signal:
        return combine((weight, self._term(*term)) for term, weight in total.items())

    def missing(self, cell: Cell) -> Flag:
        """The first cell of a pool speaks for all."""
        column = pool.cells[0] if (pool := self._filter.pool_of(cell.column)) else cell.column
        if cell.lag:
            signal = self._previous({self.missing(cell._replace(lag=cell.lag - 1)): 1.0})
        else:
            signal = {ONE: 1.0, self._seen(column): -1.0}
        node = self.input_node(cell.column)
        return self._once(("missing", column, cell.lag), lambda: Flag(signal, node, "a gap"))

    def partly_missing(self, pool: Pool) -> list[Flag]:
        """One fires if the first cell is missing but another is there, and one for the reverse."""
        first, *others = map(self._seen, pool.cells)
        excess: Signal = {first: -float(len(others))} | dict.fromkeys(others, 1.0)
        node = self.input_node(pool.readings[0])
        return [self.add(Flag(scaled(sign, excess), node, SOME_CELLS)) for sign in (1, -1)]

    def in_row(self, row: int) -> Flag:
        """A filter that restarts is always in row 0."""
        first = ONE if self._filter.restarts else BOOT
        signal = self._previous({self.in_row(row - 1): 1.0}) if row else {first: 1.0}
        node = ModelNode("clock", "clock", self._filter.span)
        return self._once(("row", row), lambda: Flag(signal, node, "the opening rows"))

    def _seen(self, column: int) -> Part:
        return self._once(("seen", column), lambda: Input(column, True))

    def input_node(self, column: int) -> ModelNode:
        return ModelNode("input", self._filter.columns[column].header, self._filter.columns[column].span)

    def _term(self, cell: Cell | None, row: int | None, state: int | None) -> Signal:
        if state is not None:
            return {self.state_means[state]: 1.0}
        if cell is None:
            return {ONE if row is None else self.in_row(row) if row else BOOT: 1.0}
        if row is None:
            return self._cell(cell)
        return self.times(self.in_row(row), {self._held(cell): 1.0})

    def _cell(self, cell: Cell) -> Signal:
        if cell.lag:
            before = self._previous({self._held(cell._replace(lag=cell.lag - 1)): 1.0})
            return plus(before, scaled(self._offsets[cell.column] ** cell.power, {BOOT: 1.0}))
        if cell.power == 2:
            root = self._held(cell._replace(power=1))
            return {self._product(root, root): 1.0}
        return {self._once(("value", cell.column), lambda: Input(cell.column)): 1.0}

    def _held(self, cell: Cell) -> Register:
        kind = "variance" if cell.column in self._variances else "mean"
        return self.register(self._cell(cell), self.input_node(cell.column), "the value", kind)

    def _previous(self, signal: Signal) -> Signal:
        return {self._once(("previous", *signal), lambda: Previous(signal)): 1.0}

    def unless(self, flag: Flag | None, signal: Signal) -> Signal:
        return minus(signal, self.times(flag, signal)) if flag else signal

    def _product(self, factor: Gain | Flag | Register, register: Register) -> Product:
        return self._once((factor, register), lambda: Product(factor, register))

    def _once(self, key: Hashable, make: Callable[[], Kind]) -> Kind:
        if key not in self._known:
            self._known[key] = self.add(make())
        return cast(Kind, self._known[key])


def _key(signal: Signal) -> Hashable:
    return frozenset((part, f"{weight:.10e}") for part, weight in signal.items())
