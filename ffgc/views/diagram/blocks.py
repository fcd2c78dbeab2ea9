"""Laying out each tree that hangs from the rails, on a grid of its own.

A block is anchored to the lowest rail that it touches, at column 0 and row 0. Its other ties to the
rails are taps, each with a column that is free to the block's top.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from ffgc.graph.forney import Kind
from ffgc.views.diagram.sketch import Extra, Sketch, Wire

Cell = tuple[int, int]  # A column and a row.
_UP, _DOWN, _LEFT, _RIGHT = -1, 1, -1, 1


@dataclass
class Tap:
    wire: Wire
    mark: int  # On a rail.
    column: int
    source: int  # The mark at the wire's other end.


@dataclass(eq=False)
class Block:
    anchor: int
    above: bool
    cells: dict[int, Cell] = field(default_factory=dict)
    wires: list[tuple[Wire, int]] = field(default_factory=list)  # Each with its mark nearer the anchor.
    taps: list[Tap] = field(default_factory=list)
    columns: range = range(1)


def find_blocks(sketch: Sketch, rails: list[list[int]]) -> list[Block]:
    places = {mark: (row, place) for row, rail in enumerate(rails) for place, mark in enumerate(rail)}
    links: dict[int, list[Wire]] = defaultdict(list)
    for wire in sketch.wires:
        if not on_rail(wire, places):
            links[wire.tail].append(wire)
            links[wire.head].append(wire)
    blocks, taken = [], set[int]()
    for anchor in sorted(places, key=places.__getitem__, reverse=True):
        if links[anchor] and anchor not in taken:
            blocks.append(_Grower(sketch, links, places).grow(anchor))
            taken.update(tap.mark for tap in blocks[-1].taps)
    return blocks


def on_rail(wire: Wire, places: dict[int, tuple[int, int]]) -> bool:
    tail, head = places.get(wire.tail), places.get(wire.head)
    return (
        wire.labelled
        and tail is not None
        and head is not None
        and tail[0] == head[0]
        and abs(tail[1] - head[1]) == 1
    )


class _Grower:
    """A branch runs straight on in its column, and each fork opens a column beside it."""

    def __init__(
        self, sketch: Sketch, links: dict[int, list[Wire]], rails: dict[int, tuple[int, int]]
    ) -> None:
        self.sketch, self.links, self.rails = sketch, links, rails

    def grow(self, anchor: int) -> Block:
        (stem,) = self.links[anchor]
        block = Block(anchor, stem.head == anchor or stem.other(anchor) in self.rails)
        tapped = self._tapped(stem, anchor)
        order = [stem]  # The columns from left to right, each known by the wire that opens it.
        cells: dict[int, tuple[Wire, int]] = {}
        taps = []
        heading = _UP if block.above else _DOWN
        pending = [(stem, anchor, stem, heading, heading, _LEFT)]
        while pending:
            wire, parent, column, row, heading, side = pending.pop()
            mark = wire.other(parent)
            if mark in self.rails:
                taps.append((wire, mark, column, parent))
                continue
            cells[mark] = (column, row)
            block.wires.append((wire, parent))
            ahead, fork = self._split(mark, wire, heading, sideways=wire is column and wire is not stem)
            if ahead:
                pending.append((ahead, mark, column, row + heading, heading, side))
            if fork:
                place = order.index(column) + (side == _RIGHT)
                if column is stem and not block.above:  # Causes rise on the left; effects fall on the right.
                    rises = fork in tapped or (fork.head == mark and not self._continues(fork.other(mark)))
                    heading, side = (_UP, _LEFT) if rises else (_DOWN, _RIGHT)
                    place = 0 if rises else order.index(stem) + 1
                order.insert(place, fork)
                child = fork.other(mark)
                level = len(self.links[child]) != 2 or self._continues(child)
                pending.append((fork, mark, fork, row if level else row + heading, heading, side))

        numbers = {wire: place - order.index(stem) for place, wire in enumerate(order)}
        drop = 0 if block.above else 1 - min(row for _, row in cells.values())
        block.cells = {mark: (numbers[column], row + drop) for mark, (column, row) in cells.items()}
        block.taps = [Tap(wire, mark, numbers[column], source) for wire, mark, column, source in taps]
        block.columns = range(numbers[order[0]], numbers[order[-1]] + 1)
        return block

    def _split(self, mark: int, entry: Wire, heading: int, sideways: bool) -> tuple[Wire | None, Wire | None]:
        """Which of a mark's other wires runs straight on, and which forks."""

        def forks(wire: Wire) -> tuple[bool, bool, bool]:
            child = wire.other(mark)
            return child in self.rails, self._continues(child), (wire.head == mark) == (heading == _DOWN)

        # Of two alike, the earlier ends up on the left.
        wires = sorted((wire for wire in self.links[mark][::heading] if wire is not entry), key=forks)
        if len(wires) == 1:
            turns_back = heading == _DOWN and wires[0].other(mark) in self.rails
            if turns_back or (sideways and self._continues(mark)):
                return None, wires[0]
        if len(wires) == 2 and heading == _DOWN and wires[0].other(mark) in self.rails:
            # Both lead back up to rails, so one goes down to a corner first.
            corner = self.sketch.bend(wires[0], at_head=wires[0].tail == mark)
            self.links[corner] = [wires[0], self.sketch.wires[-1]]
        ahead, fork = [*wires, None, None][:2]
        return ahead, fork

    def _continues(self, mark: int) -> bool:
        """Whether a mark only hands its variable on."""
        if mark < 0:
            return self.sketch.extras[mark] is Extra.GAP and len(self.links[mark]) > 1
        return self.sketch.graph.nodes[mark].kind is Kind.EQUALITY

    def _tapped(self, stem: Wire, anchor: int) -> set[Wire]:
        """The wires that lead, away from the anchor, to a rail."""
        visits = [(stem, stem.other(anchor))]
        for entry, mark in visits:
            if mark not in self.rails:
                visits += [(wire, wire.other(mark)) for wire in self.links[mark] if wire is not entry]
        tapped: set[Wire] = set()
        for entry, mark in reversed(visits):
            if mark in self.rails or not tapped.isdisjoint(self.links[mark]):
                tapped.add(entry)
        return tapped
