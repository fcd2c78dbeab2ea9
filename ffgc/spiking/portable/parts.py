"""Making each part of a program once, however often it is asked for."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from ffgc.spiking.portable.description import Cell, Filter, Sum
from ffgc.spiking.portable.forms import combine, minus, plus, scaled
from ffgc.spiking.portable.program import (
    BOOT,
    ONE,
    Flag,
    Gain,
    Input,
    Node,
    Part,
    Previous,
    Product,
    Register,
    Signal,
)

Kind = TypeVar("Kind", bound=Part)


class Parts:
    def __init__(self, described: Filter, offsets: list[float]) -> None:
        self.made: list[Part] = [ONE, BOOT]
        self._filter, self._offsets = described, offsets
        self._variances = described.variance_columns()
        self._known: dict[Hashable, Part] = {}
        self.state_means = [self.add(Previous({})) for _ in described.handed_on]

    def add(self, part: Kind) -> Kind:
        self.made.append(part)
        return part

    def spikes(self, signal: Signal, node: Node, what: str, kind: str) -> Signal:
        """The signal as a sum of registers and a constant, with a new register only if it is none yet."""
        if all(part is ONE or isinstance(part, Register) for part in signal):
            return signal
        return {self.register(signal, node, what, kind): 1.0}

    def register(self, signal: Signal, node: Node, what: str, kind: str) -> Register:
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
        if cell.lag:
            signal = self._previous({self.missing(Cell(cell.column, cell.lag - 1)): 1.0})
        else:
            signal = {ONE: 1.0, self._once(("seen", cell.column), lambda: Input(cell.column, True)): -1.0}
        node = self.input_node(cell.column)
        return self._once(("missing", cell.column, cell.lag), lambda: Flag(signal, node, "a gap"))

    def in_row(self, row: int) -> Flag:
        signal = self._previous({self.in_row(row - 1): 1.0}) if row else {BOOT: 1.0}
        node = Node("clock", "clock", self._filter.span)
        return self._once(("row", row), lambda: Flag(signal, node, "the opening rows"))

    def input_node(self, column: int) -> Node:
        return Node("input", self._filter.columns[column].header, self._filter.columns[column].span)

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
