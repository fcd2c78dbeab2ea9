"""Laying out a hierarchy, such as pupils in schools in districts, as a tree from the top."""

import itertools
from collections import Counter, defaultdict

from ffgc.graph.forney import Graph
from ffgc.views.diagram.grid import Arrangement, route
from ffgc.views.diagram.sketch import Extra, Sketch, Wire, causes

_DEEPEST = 8  # A longer line of descent is a chain, and is drawn from left to right.


def hierarchy_depths(graph: Graph) -> list[int] | None:
    """The level of each variable, if each has at most one parent and the tree forks on two levels."""
    variables, parents = graph.model.variables, {}
    children: Counter[int] = Counter()
    for factor in graph.model.factors:
        if len(factor.terms) + len(factor.arguments) > 1 or factor.equal:
            return None
        for parent in causes(factor):
            children[parent] += 1
            if factor.target >= 0:
                if factor.target in parents or parent >= factor.target:
                    return None
                parents[factor.target] = parent
    lines: list[tuple[str, ...]] = []  # The names from the root down to each variable.
    forks: list[int] = []
    for number, variable in enumerate(variables):
        above, forked = (lines[parents[number]], forks[parents[number]]) if number in parents else ((), 0)
        if variable.name in above or len(above) == _DEEPEST:
            return None
        lines.append((*above, variable.name))
        forks.append(forked + (children[number] > 1))
    return list(map(len, lines)) if max(forks, default=0) > 1 else None


def arrange_tree(sketch: Sketch, depths: list[int]) -> Arrangement:
    """A variable's equality nodes run to the right, and what follows from it hangs below them."""
    _join_gaps(sketch)
    tree, column = _Tree(sketch), 0
    for wire in sorted(sketch.wires, key=lambda w: (w.variable < 0, w.variable >= 0 and depths[w.variable])):
        if wire not in tree.grid.routes:
            column = tree.place(tree.root_above(wire), None, column, 0)
    return tree.grid


def _join_gaps(sketch: Sketch) -> None:
    """Where the middle of a variable's equality nodes is left out, let one gap stand between the ends."""
    graph = sketch.graph
    for variable in sorted({wire.variable for wire in sketch.wires} - {-1}):
        if len(uses := graph.uses[variable]) < 3:
            continue
        equalities = [graph.peers[port] // 3 for port in uses[1:-1]]
        along = [uses[0], *(3 * node + side for node in equalities for side in (1, 0)), uses[-1]]
        drawn = [port for port in along if port in sketch.at_port]
        for first, second in itertools.pairwise(drawn):
            if first // 3 != second // 3 and graph.peers[first] != second:
                sketch.bridge(first, second)


class _Tree:
    def __init__(self, sketch: Sketch) -> None:
        self.sketch, self.grid = sketch, Arrangement({}, {})
        self._wires: dict[int, list[Wire]] = defaultdict(list)
        for wire in sketch.wires:
            self._wires[wire.tail].append(wire)
            self._wires[wire.head].append(wire)

    def root_above(self, wire: Wire) -> int:
        while incoming := [other for other in self._wires[wire.tail] if other.head == wire.tail]:
            wire = min(incoming, key=lambda other: other.ports[1])
        if self._hands_on(wire.tail) or wire.tail < 0 or wire.ports[0] % 3 == 0:
            return wire.tail
        # A variable with no prior and two uses has no node of its own, so a corner stands above them.
        first, corner = wire.tail, self.sketch.bend(wire, at_head=False)
        piece = self.sketch.wires[-1]
        piece.tail, piece.head = corner, first
        self._wires[first][self._wires[first].index(wire)] = piece
        self._wires[corner] = [piece, wire]
        return corner

    def place(self, mark: int, entry: Wire | None, column: int, row: int) -> int:
        """Place a mark and all that hangs from it, and return the first column that is still free."""
        start = entry
        while True:
            wires = self._onward(mark, entry)
            if len(wires) == 3:  # The first equality node of a variable with no prior.
                first = wires.pop(0)
                free = self.place(first.other(mark), first, column, row + 1)
                self.grid.cells[mark] = (free, row)
                route(self.grid, first, mark, [(column, row)])
                column = free
            self.grid.cells[mark] = (column, row)
            if entry is not None and entry is not start:
                route(self.grid, entry, mark, [])
            free = column + 1
            is_gap = self.sketch.extras.get(mark) is Extra.GAP and entry is not None
            if wires and not is_gap:
                free = self._hang(mark, wires.pop(0), column)
            if not wires:
                return free
            entry, beyond = wires[0], wires[0].other(mark)
            if not self._hands_on(beyond) and len(self._wires[beyond]) > 1:
                return self._hang(mark, entry, free)
            if not self._hands_on(beyond):  # A constant, which stays close.
                self.grid.cells[beyond] = (column + 1, row)
                route(self.grid, entry, mark, [])
                return max(free, column + 2)
            mark, column = beyond, free

    def _hang(self, mark: int, wire: Wire, column: int) -> int:
        row = self.grid.cells[mark][1]
        free = self.place(wire.other(mark), wire, column, row + 1)
        route(self.grid, wire, mark, [(column, row)])
        return free

    def _onward(self, mark: int, entry: Wire | None) -> list[Wire]:
        """A mark's other wires: first the one that goes down, and last the one that goes to the right."""
        wires = [wire for wire in self._wires[mark] if wire is not entry]
        if mark < 0:
            return wires
        order = (1, 2, 0) if self._hands_on(mark) else (0, 1, 2)
        return sorted(wires, key=lambda wire: order.index(wire.ports[wire.head == mark] % 3))

    def _hands_on(self, mark: int) -> bool:
        if mark < 0:
            return self.sketch.extras[mark] is Extra.GAP
        return self.sketch.graph.nodes[mark].inserted
