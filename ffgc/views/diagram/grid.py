"""Giving every mark a cell and every wire a route, with time running from left to right.

Each tree that hangs from the rails is a block, which is first laid out on a grid of its own. It is anchored
at column 0 and row 0 to the lowest rail that it touches. Its other ties to the rails are called taps, and
each has a column that is free up to the block's top.

Each rail has a band above it and one below, for its blocks. A tap runs straight up to its rail where
the order along the rails allows, and otherwise along a track at the top of its block's band.
"""

import itertools
from collections import defaultdict, deque
from dataclasses import dataclass, field

from ffgc.graph.forney import Kind
from ffgc.views.diagram.sketch import Extra, Sketch, Wire

Cell = tuple[int, int]  # A column and a row.
Places = dict[int, tuple[int, int]]  # For each mark on a rail: that rail, and its place along it.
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


def find_blocks(sketch: Sketch, places: Places) -> list[Block]:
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


def on_rail(wire: Wire, places: Places) -> bool:
    if not wire.labelled or wire.tail not in places or wire.head not in places:
        return False
    row, place = places[wire.tail]
    return places[wire.head] in ((row, place - 1), (row, place + 1))


class _Grower:
    """A branch runs straight on in its column, and each fork opens a column beside it."""

    def __init__(self, sketch: Sketch, links: dict[int, list[Wire]], rails: Places) -> None:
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

        # Of two wires that rank alike, the earlier ends up on the left.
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


@dataclass
class Arrangement:
    cells: dict[int, Cell]
    routes: dict[Wire, list[Cell]]  # From the tail to the head, by the corners.


def arrange(sketch: Sketch, rails: list[list[int]]) -> Arrangement:
    places = {mark: (row, place) for row, rail in enumerate(rails) for place, mark in enumerate(rail)}
    straight = [wire for wire in sketch.wires if on_rail(wire, places)]
    blocks = find_blocks(sketch, places)
    packing = _Packing(sketch, rails, places, blocks)
    grid, top = Arrangement({}, {}), 0
    bands = defaultdict(list)
    for block in blocks:
        bands[packing.band(block)].append(block)
    tracks: dict[Wire, int] = {}
    for level in range(3 * len(rails)):
        if level % 3 == 1:
            grid.cells |= {mark: (packing.columns[mark], top) for mark in rails[level // 3]}
            top += 1
        else:
            top = _fill_band(bands[level], packing.columns, top, grid, tracks)

    for wire in straight:
        route(grid, wire, wire.tail, [])
    for block in blocks:
        for wire, parent in block.wires:
            route(grid, wire, parent, [(grid.cells[wire.other(parent)][0], grid.cells[parent][1])])
        for tap in block.taps:
            own, far = packing.columns[block.anchor] + tap.column, packing.columns[tap.mark]
            row = grid.cells[tap.source][1]
            corners = [(far, row)]
            if tap.wire in tracks:
                corners = [(own, row), (own, tracks[tap.wire]), (far, tracks[tap.wire])]
            route(grid, tap.wire, tap.source, corners)
    return grid


def route(grid: Arrangement, wire: Wire, start: int, corners: list[Cell]) -> None:
    path = [grid.cells[start], *corners, grid.cells[wire.other(start)]]
    cells = [cell for cell, _ in itertools.groupby(path)]
    grid.routes[wire] = cells if start == wire.tail else cells[::-1]


def _fill_band(
    blocks: list[Block], columns: dict[int, int], top: int, grid: Arrangement, tracks: dict[Wire, int]
) -> int:
    """Place a band's tracks and blocks from row `top` down, and return the next free row."""
    cells = {
        mark: (columns[block.anchor] + column, row)
        for block in blocks
        for mark, (column, row) in block.cells.items()
    }
    taken = set(cells.values())

    def reaches(tap: Tap, own: int, far: int) -> bool:
        """Whether a tap that leaves its mark to the left can simply carry on."""
        if tap.source not in cells or not far < own < cells[tap.source][0]:
            return False
        return taken.isdisjoint((column, cells[tap.source][1]) for column in range(far, own + 1))

    runs = []
    for block in blocks:
        for tap in block.taps:
            own, far = columns[block.anchor] + tap.column, columns[tap.mark]
            if own != far and not reaches(tap, own, far):
                runs.append((min(own, far), max(own, far), tap.wire))
    ends: list[int] = []  # The last column in use on each track.
    for left, right, wire in sorted(runs, key=lambda run: run[:2]):
        track = next((track for track, end in enumerate(ends) if end < left), len(ends))
        ends[track : track + 1] = [right]
        tracks[wire] = top + track
    rows = [row for _, row in taken]
    shift = top + len(ends) - min(rows, default=0)
    grid.cells |= {mark: (column, row + shift) for mark, (column, row) in cells.items()}
    return shift + max(rows, default=-1) + 1


class _Packing:
    """Columns for the marks on the rails, each as far left as its block allows.

    Rail r is level 3r + 1, between its two bands.
    """

    def __init__(self, sketch: Sketch, rails: list[list[int]], places: Places, blocks: list[Block]) -> None:
        self.columns: dict[int, int] = {}
        self._levels = {mark: 3 * row + 1 for mark, (row, _) in places.items()}
        self._free = [0] * (3 * len(rails))  # The first free column of each level.
        self._blocks = {mark: b for b in blocks for mark in (b.anchor, *(tap.mark for tap in b.taps))}
        self._last = {block: self._last_on_each_rail(block, places) for block in blocks}
        queues = [deque(rail) for rail in rails]
        while queues:
            heads = {queue[0]: sketch.extras.get(queue[0]) is Extra.GAP for queue in queues}
            placed = [mark for mark, gap in heads.items() if not gap and self._try(mark, heads)]
            if not placed:
                self._force(heads)
            for queue in queues:
                if queue[0] in self.columns:
                    queue.popleft()
            queues = [queue for queue in queues if queue]

    def band(self, block: Block) -> int:
        return self._levels[block.anchor] + (-1 if block.above else 1)

    def _last_on_each_rail(self, block: Block, places: Places) -> set[int]:
        marks = sorted((block.anchor, *(tap.mark for tap in block.taps)), key=places.__getitem__)
        return set({self._levels[mark]: mark for mark in marks}.values())

    def _try(self, mark: int, heads: dict[int, bool]) -> bool:
        """Place a mark, unless it can wait to line up with the other taps of its block."""
        block = self._blocks.get(mark)
        if mark in self.columns:
            return True
        if block is None or block.anchor in self.columns or mark not in self._last[block]:
            self._claim(mark, self._first_free(mark))
        elif all(other in heads or other in self.columns for other in self._last[block]):
            self._place_block(block, heads)
        return mark in self.columns

    def _force(self, heads: dict[int, bool]) -> None:
        """Break a deadlock by lining up the gaps. With none, the rails disagree: the last tap gives way."""
        if gaps := [mark for mark, gap in heads.items() if gap]:
            self.columns |= dict.fromkeys(gaps, max(self._free))
            self._free = [max(self._free) + 1] * len(self._free)
            return
        mark = max(heads, key=lambda mark: max(self._blocks[mark].cells, default=mark))
        if mark == self._blocks[mark].anchor:
            self._place_block(self._blocks[mark], heads)
        else:
            self._claim(mark, self._first_free(mark))

    def _first_free(self, mark: int) -> int:
        return max(self._free[level] for level in self._crossed(mark))

    def _place_block(self, block: Block, heads: dict[int, bool]) -> None:
        offsets = {
            tap.mark: tap.column for tap in block.taps if tap.mark in heads and tap.mark not in self.columns
        }
        offsets[block.anchor] = 0
        column = self._free[self.band(block)] - block.columns.start
        for mark, offset in offsets.items():
            column = max(column, self._first_free(mark) - offset)
        for mark, offset in offsets.items():
            self._claim(mark, column + offset)
        self._free[self.band(block)] = column + block.columns.stop

    def _crossed(self, mark: int) -> range:
        """The levels from a mark to its block."""
        level = self._levels[mark]
        band = self.band(self._blocks[mark]) if mark in self._blocks else level
        return range(min(level, band), max(level, band) + 1)

    def _claim(self, mark: int, column: int) -> None:
        self.columns[mark] = column
        for level in self._crossed(mark):
            self._free[level] = max(self._free[level], column + 1)
