"""The marks and wires of a Forney diagram, before they have places."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

from ffgc.graph.forney import OPEN, Graph
from ffgc.views.diagram.excerpt import Excerpt


class Extra(enum.Enum):
    """A mark that is not a node of the graph."""

    OPEN = "open"  # The free end of a half-edge.
    GAP = "gap"  # Stands for what is left out.
    BEND = "bend"


class Note(NamedTuple):
    """A message beside a wire. It goes forward if it follows the wire's arrow."""

    forward: bool
    text: str


@dataclass(eq=False)
class Wire:
    tail: int
    head: int
    ports: tuple[int, int]  # Of the graph, at the tail and the head.
    variable: int
    labelled: bool = True  # Of the pieces of a bent wire, only one takes the text.
    name: str = ""
    notes: list[Note] = field(default_factory=list)

    def other(self, mark: int) -> int:
        return self.head if mark == self.tail else self.tail


class Sketch:
    """Marks are numbered: a node by its own number, and an extra below zero."""

    def __init__(self, graph: Graph, excerpt: Excerpt) -> None:
        self.graph = graph
        self.nodes = excerpt.nodes
        self.extras: dict[int, Extra] = {}
        self.wires: list[Wire] = []
        self.at_port: dict[int, Wire] = {}
        self._marks = 0
        for node in sorted(excerpt.nodes):
            for port in range(3 * node, 3 * node + 3):
                if port not in self.at_port and (graph.peers[port] != OPEN or graph.carries[port] >= 0):
                    self._add_wire(port, graph.peers[port])
        self.unused = [
            Wire(self.add(Extra.OPEN), self.add(Extra.OPEN), (OPEN, OPEN), v) for v in excerpt.unused
        ]
        self.wires += self.unused

    def add(self, extra: Extra) -> int:
        self._marks += 1
        self.extras[-self._marks] = extra
        return -self._marks

    def size(self, wire: Wire) -> int:
        """The components that a wire carries."""
        if wire.variable >= 0:
            return self.graph.model.variables[wire.variable].size
        return next(self.graph.nodes[port // 3].size for port in wire.ports if port % 3 == 0)

    def beyond(self, port: int) -> int:
        """The mark that the wire at a drawn port leads to."""
        wire = self.at_port[port]
        return wire.head if wire.ports[0] == port else wire.tail

    def bridge(self, first: int, second: int) -> None:
        """Let the wires at two ports end in one gap."""
        gap, wire = self.beyond(first), self.at_port[second]
        del self.extras[self.beyond(second)]
        if wire.ports[0] == second:
            wire.head = gap
        else:
            wire.tail = gap

    def bend(self, wire: Wire, at_head: bool) -> int:
        """Cut a piece off one end of a wire, and return the corner between the two."""
        corner = self.add(Extra.BEND)
        if at_head:
            piece, wire.head = Wire(corner, wire.head, wire.ports, wire.variable, False), corner
        else:
            piece, wire.tail = Wire(wire.tail, corner, wire.ports, wire.variable, False), corner
        self.wires.append(piece)
        return corner

    def name_wires(self) -> None:
        """Name each variable once, and again where it comes out of a gap."""
        wires = [wire for wire in self.wires if wire.labelled and wire.variable >= 0]
        firsts = {wire.variable: wire for wire in reversed(wires)}
        resumed = [wire for wire in wires if self.extras.get(wire.tail) is Extra.GAP]
        for wire in resumed:
            if wire.head in (firsts[wire.variable].tail, firsts[wire.variable].head):
                firsts[wire.variable] = wire
        for wire in [*firsts.values(), *resumed]:
            wire.name = self.graph.model.variables[wire.variable].label

    def _add_wire(self, port: int, peer: int) -> None:
        drawn = peer != OPEN and peer // 3 in self.nodes
        near, far = port // 3, peer // 3 if drawn else self.add(Extra.OPEN if peer == OPEN else Extra.GAP)
        if self._push(port) >= self._push(peer):
            wire = Wire(near, far, (port, peer), self.graph.carries[port])
        else:
            wire = Wire(far, near, (peer, port), self.graph.carries[port])
        self.wires.append(wire)
        self.at_port |= dict.fromkeys((port, peer) if drawn else (port,), wire)

    def _push(self, port: int) -> int:
        """Arrows run from causes to effects: the end that pushes harder is the tail."""
        if port == OPEN:
            return 0
        node = self.graph.nodes[port // 3]
        if node.inserted:
            return -1 if port % 3 == 1 else 1
        return 2 if port % 3 == 0 and not node.observed else -2
