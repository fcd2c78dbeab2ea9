"""What a Forney diagram shows, before anything has a place.

An excerpt chooses the nodes to draw: of anything long, its two ends. A sketch turns those into marks and
wires. A mark is a node, a free end, a corner, or a gap that stands for what is left out.
"""

import enum
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from ffgc.errors import FFGError, Span
from ffgc.graph.forney import OPEN, Graph, Kind
from ffgc.ir.factors import Factor

Item = TypeVar("Item")

MOST_NODES = 3_000
# For each step kept at an end, how many statements outside loops, and how many terms of a sum.
_STATEMENTS, _TERMS = 8, 2
_SHORT_CHAIN = 6  # Uses of one variable.


@dataclass
class Excerpt:
    nodes: set[int]
    factors: set[int]
    unused: list[int]  # Variables that no factor mentions.


def ends(items: Sequence[Item], count: int | None) -> list[Item]:
    """The first and last `count` items; all of them if that would leave out only one."""
    if count is None or len(items) <= 2 * count + 1:
        return list(items)
    return [*items[:count], *items[-count:]]


def causes(factor: Factor) -> list[int]:
    """The variables on a factor's right side, each once: those of its terms, and its function's arguments."""
    return list(dict.fromkeys([*(variable for variable, _ in factor.terms), *factor.arguments]))


def choose_excerpt(graph: Graph, steps: int | None) -> Excerpt:
    """`steps` at each end of every loop, or with None the whole graph."""
    factors = _factors(graph, steps)
    nodes = {node for factor in factors for node in _own_nodes(graph, factor, steps)}
    for variable in _variables(graph, nodes):
        first = graph.nodes[graph.uses[variable][0] // 3].factor
        if _is_shared_prior(graph, first):
            factors.add(first)
            nodes.update(_own_nodes(graph, first, steps))
    for variable in _variables(graph, nodes):
        nodes.update(_equalities(graph, graph.uses[variable], nodes))
    unused = ends([v for v, uses in enumerate(graph.uses) if not uses], steps and steps * _TERMS)
    if (size := len(nodes) + len(unused)) > MOST_NODES:
        raise FFGError(
            f"the diagram would have {size:,} nodes; the limit is {MOST_NODES:,}",
            hint="leave out --full, or choose the steps at each end with --steps"
            if steps is None
            else "lower --steps, or list the graph with `ffgc compile --emit graph`",
        )
    return Excerpt(nodes, factors, unused)


def _factors(graph: Graph, steps: int | None) -> set[int]:
    loose: list[int] = []
    looped: dict[Span, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, factor in enumerate(graph.model.factors):
        if not _is_shared_prior(graph, number):
            (loose if factor.step is None else looped[factor.span][factor.step]).append(number)
    shown = set(ends(sorted({step for passes in looped.values() for step in passes}), steps))
    for passes in looped.values():
        if shown.isdisjoint(passes):  # Every statement appears at least once.
            shown.add(min(passes))
    inner = (ends(passes.get(step, []), steps) for passes in looped.values() for step in shown)
    return set(ends(loose, steps and steps * _STATEMENTS)).union(*inner)


def _is_shared_prior(graph: Graph, number: int) -> bool:
    """Such a factor is drawn if its variable is, whichever step it belongs to."""
    factor = graph.model.factors[number]
    uses = graph.uses[factor.target] if factor.target >= 0 and not causes(factor) else []
    return len(uses) > 1 and graph.nodes[uses[0] // 3].factor == number


def _own_nodes(graph: Graph, factor: int, steps: int | None) -> set[int]:
    """A statement's nodes, less the middle terms of a long sum, or arguments of a function."""
    own = range(graph.starts[factor], graph.starts[factor + 1])
    terms = causes(graph.model.factors[factor])
    kept = ends(terms, steps and 2 * _TERMS * steps)
    if len(kept) == len(terms) or graph.model.factors[factor].equal:
        return set(own)
    dropped, hidden = set(terms) - set(ends(terms, steps and _TERMS * steps)), set[int]()
    for node in own:  # A node comes after those that feed it.
        operands = (3 * node + 1, 3 * node + 2)
        inputs = [port for port in operands if graph.peers[port] >= 0 or graph.carries[port] >= 0]
        if inputs and all(graph.carries[p] in dropped or graph.peers[p] // 3 in hidden for p in inputs):
            hidden.add(node)
    return set(own) - hidden


def _variables(graph: Graph, nodes: set[int]) -> set[int]:
    return {variable for node in nodes for variable in graph.carries[3 * node : 3 * node + 3]} - {-1}


def _equalities(graph: Graph, uses: list[int], nodes: set[int]) -> list[int]:
    """The inserted nodes beside a variable's drawn uses, if it has several."""
    drawn = [port for port in uses if port // 3 in nodes]
    if len(drawn) < 2 or len(uses) < 3:
        return []
    # A function adds uses in the middle of a chain, where a gap would cut off what hangs from its end.
    if len(uses) <= _SHORT_CHAIN and any(graph.nodes[port // 3].kind is Kind.FUNCTION for port in uses):
        first, last = uses.index(drawn[0]), uses.index(drawn[-1])
        return [graph.peers[port] // 3 for port in uses[first : last + 1]]
    # The node at either end of the chain serves two uses. It would add nothing beside a gap.
    alone = [near[0] for near in (uses[:3], uses[:-4:-1]) if all(p // 3 not in nodes for p in near[1:])]
    return [graph.peers[port] // 3 for port in drawn if port not in alone]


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
        """The components that a wire carries. Joined arguments count as two, however many they are."""
        if wire.variable >= 0:
            return self.graph.model.variables[wire.variable].size
        node = next(self.graph.nodes[port // 3] for port in wire.ports if port % 3 == 0)
        return 2 if node.kind is Kind.FUNCTION and node.value is None else node.size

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
        if self.graph.leaves_by(port):
            wire = Wire(near, far, (port, peer), self.graph.carries[port])
        else:
            wire = Wire(far, near, (peer, port), self.graph.carries[port])
        self.wires.append(wire)
        self.at_port |= dict.fromkeys((port, peer) if drawn else (port,), wire)
