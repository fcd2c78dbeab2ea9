"""Choosing the rails: the horizontal lines of a diagram, from which everything else hangs.

A chain in time, such as level[0], level[1], …, is a rail, and so is a variable that many steps share. More
are added until every part of the graph touches one and what lies between them has no loops.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass

from networkx.utils import UnionFind

from ffgc.graph.forney import OPEN, Graph, Kind
from ffgc.views.diagram.sketch import Extra, Sketch, Wire, causes

_HUB_USES = 5  # A variable with this many uses is shared, not handed on.
_LONG = 3  # A chain with this many variables of one name, or used in this many steps, is a rail.


@dataclass(eq=False)
class VariableChain:
    variables: list[int]
    links: list[int]  # The factor between each variable and the next.


def find_chains(graph: Graph) -> list[VariableChain]:
    """Every variable is in one chain, often alone."""
    following: dict[int, tuple[int, int]] = {}
    followers, spent = set(), set()
    for earlier, later, factor in itertools.chain(_namesakes(graph), _heirs(graph)):
        if earlier not in following and later not in followers and factor not in spent:
            following[earlier] = (later, factor)
            followers.add(later)
            spent.add(factor)
    chains = [
        VariableChain([variable], []) for variable in range(len(graph.uses)) if variable not in followers
    ]
    for chain in chains:
        while link := following.get(chain.variables[-1]):
            chain.variables.append(link[0])
            chain.links.append(link[1])
    return chains


def _namesakes(graph: Graph) -> list[tuple[int, int, int]]:
    """Pairs of variables of one name that a factor ties, nearest first, unless many factors share them."""
    variables, pairs = graph.model.variables, []
    for number, factor in enumerate(graph.model.factors):
        terms = sorted(causes(factor))
        if factor.target >= 0:
            tied = [(earlier, factor.target) for earlier in terms if earlier < factor.target]
        else:  # An observation of two neighbours, such as odometry.
            tied = [(earlier, later) for earlier, later in itertools.pairwise(terms) if later == earlier + 1]
        pairs += [(a, b, number) for a, b in tied if variables[a].name == variables[b].name]
    ties = Counter(pair[:2] for pair in pairs)
    return sorted((pair for pair in pairs if ties[pair[:2]] == 1), key=lambda p: (p[1] - p[0], p[2]))


def _heirs(graph: Graph) -> list[tuple[int, int, int]]:
    """From each variable to the one defined from it that has the longest line of descendants."""
    children = defaultdict(list)
    for number, factor in enumerate(graph.model.factors):
        for parent in causes(factor):
            if parent < factor.target:
                children[parent].append((factor.target, number))
    heights: dict[int, int] = defaultdict(int)
    pairs = []
    for parent in sorted(children, reverse=True):
        heights[parent] = 1 + max(heights[child] for child, _ in children[parent])
        tallest = [pair for pair in children[parent] if heights[pair[0]] == heights[parent] - 1]
        if len(tallest) == 1 and len(graph.uses[parent]) < _HUB_USES:
            pairs.append((parent, *tallest[0]))
    return sorted(pairs, key=lambda pair: (len(graph.uses[pair[0]]) < 3, pair[0]))


def chain_path(graph: Graph, chain: VariableChain) -> list[tuple[int, int]]:
    """The edges along a chain, as the ports that each leaves and reaches."""

    def port_of(variable: int, factor: int) -> int:
        own = range(3 * graph.starts[factor], 3 * graph.starts[factor + 1])
        return next(port for port in own if graph.carries[port] == variable)

    inserted = range(graph.starts[-1], len(graph.nodes))
    path: list[tuple[int, int]] = []
    for variable, before, after in zip(
        chain.variables, [None, *chain.links], [*chain.links, None], strict=True
    ):
        uses = graph.uses[variable]
        start = None if before is None else port_of(variable, before)
        goal = None if after is None else port_of(variable, after)
        if before is not None and start is not None:
            own = range(graph.starts[before], graph.starts[before + 1])
            path += _between(graph, path[-1][1], start, own)
        if len(uses) == 1:
            read = goal is not None or (start is None and uses[0] % 3 > 0)
            path.append((OPEN, uses[0]) if read else (uses[0], OPEN))
            continue
        if start is None:
            start = uses[-1] if goal == uses[0] else uses[0]
        if goal is None:
            goal = uses[0] if start == uses[-1] else uses[-1]
        path.append((start, graph.peers[start]))
        if graph.peers[start] != goal:
            path += _between(graph, graph.peers[start], graph.peers[goal], inserted)
            path.append((graph.peers[goal], goal))
    return path


def _between(graph: Graph, start: int, goal: int, inside: Container[int]) -> list[tuple[int, int]]:
    """The edges from the node of one port to the node of another, within a tree of nodes."""
    arrivals, pending = {start // 3: OPEN}, [start // 3]
    while goal // 3 not in arrivals:
        node = pending.pop()
        for peer in graph.peers[3 * node : 3 * node + 3]:
            named = peer != OPEN and graph.carries[peer] >= 0 and not graph.nodes[peer // 3].inserted
            if peer // 3 in inside and peer // 3 not in arrivals and not named:
                arrivals[peer // 3] = peer
                pending.append(peer // 3)
    edges, port = [], arrivals[goal // 3]
    while port != OPEN:
        edges.append((graph.peers[port], port))
        port = arrivals[graph.peers[port] // 3]
    return edges[::-1]


def choose_rails(sketch: Sketch) -> list[list[int]]:
    """The marks of each row of rails, from top to bottom. Gaps and corners are added to the sketch."""
    graph = sketch.graph
    drawn = {wire.variable for wire in sketch.wires if wire not in sketch.unused}
    chains = [chain for chain in find_chains(graph) if not drawn.isdisjoint(chain.variables)]
    home = {variable: chain for chain in chains for variable in chain.variables}
    paths = {chain: _drawn_path(sketch, chain) for chain in chains}
    chains = sorted((c for c in chains if paths[c][1]), key=lambda chain: -len(paths[chain][1]))
    parts = UnionFind()
    for wire in sketch.wires:
        parts.union(wire.tail, wire.head)

    rails: dict[VariableChain, list[int]] = {}
    part_of = {chain: parts[paths[chain][0][0]] for chain in chains}
    reached = set()
    for chain in chains:
        if part_of[chain] not in reached or _is_long(sketch, chain):
            reached.add(part_of[chain])
            rails[chain] = _lay(sketch, *paths[chain])
    apart = [end for wire in sketch.unused for end in (wire.tail, wire.head)]
    for node in sorted(sketch.nodes):
        if parts[node] not in reached:  # A statement with no variables, or cut off from its chain.
            reached.add(parts[node])
            apart += _lay_wire(sketch, sketch.at_port[3 * node])
    ties: list[list[int]] = []
    while closing := _closing_wire(sketch, set(itertools.chain(*rails.values(), apart, *ties))):
        chain = home[closing.variable]
        if chain in rails or chain not in part_of:
            ties.append(_lay_wire(sketch, closing))
        else:
            rails[chain] = _lay(sketch, *paths[chain])
    return [*ties, *_rows(sketch, rails, home, part_of), *([apart] if apart else [])]


def _drawn_path(sketch: Sketch, chain: VariableChain) -> tuple[list[int], list[tuple[Wire, bool]]]:
    """The marks along a chain, and the wires between them, each with whether it points along the chain."""
    marks: list[int] = []
    wires: list[tuple[Wire, bool]] = []
    last = OPEN
    for leaving, reaching in chain_path(sketch.graph, chain):
        if (wire := sketch.at_port.get(leaving) or sketch.at_port.get(reaching)) is None:
            continue
        if wires and leaving not in sketch.at_port:
            sketch.bridge(last, reaching)
        along = wire.ports == (leaving, reaching)
        marks[-1:] = (wire.tail, wire.head) if along else (wire.head, wire.tail)
        wires.append((wire, along))
        last = leaving
    return marks, wires


def _is_long(sketch: Sketch, chain: VariableChain) -> bool:
    graph = sketch.graph
    if max(Counter(graph.model.variables[variable].name for variable in chain.variables).values()) >= _LONG:
        return True
    ports = (port for variable in chain.variables for port in graph.uses[variable])
    return len({graph.model.factors[graph.nodes[port // 3].factor].step for port in ports} - {None}) >= _LONG


def _lay(sketch: Sketch, marks: list[int], wires: list[tuple[Wire, bool]]) -> list[int]:
    """A rail starts at its prior, and otherwise turns a corner into the statement at each end."""
    first, *middle, last = marks
    start = [first] if first < 0 else _prior(sketch, first) or [sketch.bend(wires[0][0], not wires[0][1])]
    return [*start, *middle, last if last < 0 else sketch.bend(*wires[-1])]


def _prior(sketch: Sketch, node: int) -> list[int]:
    graph = sketch.graph
    number = graph.nodes[node].factor
    own = list(range(graph.starts[number], graph.starts[number + 1]))
    return own if graph.nodes[own[0]].kind is Kind.DATA and own[-1] == node and len(own) <= 2 else []


def _lay_wire(sketch: Sketch, wire: Wire) -> list[int]:
    return [sketch.bend(wire, False), sketch.bend(wire, True)]


def _closing_wire(sketch: Sketch, laid: set[int]) -> Wire | None:
    """A wire that closes a loop off the rails, of as widely used a variable as possible."""
    trees, uses = UnionFind(), sketch.graph.uses
    for wire in sorted(sketch.wires, key=lambda wire: wire.variable >= 0 and len(uses[wire.variable])):
        if wire.tail not in laid and wire.head not in laid:
            if trees[wire.tail] == trees[wire.head]:
                return wire
            trees.union(wire.tail, wire.head)
    return None


def _rows(
    sketch: Sketch,
    rails: dict[VariableChain, list[int]],
    home: dict[int, VariableChain],
    part_of: dict[VariableChain, int],
) -> list[list[int]]:
    """Causes go above their effects. Rails of one name share a row if nothing joins them."""
    model = sketch.graph.model
    fed, feeding = set(), set()
    for factor in (model.factors[sketch.graph.nodes[node].factor] for node in sketch.nodes):
        for variable in causes(factor):
            cause, effect = home.get(variable), home.get(factor.target)
            if cause is not effect and cause in rails and effect in rails:
                feeding.add(cause)
                fed.add(effect)
    rows: list[list[int]] = []
    latest: dict[str, tuple[list[int], list[VariableChain]]] = {}
    for chain in sorted(rails, key=lambda c: ((c in fed) - (c in feeding), bool(c.links), c.variables[0])):
        name = model.variables[chain.variables[0]].name
        row, members = latest.get(name, ([], []))
        if not members or any(part_of[member] == part_of[chain] for member in members):
            row, members = latest[name] = ([], [])
            rows.append(row)
        elif Extra.GAP not in map(sketch.extras.get, (row[-1], rails[chain][0])) and any(
            model.variables[between].name == name and between not in home
            for between in range(members[-1].variables[0], chain.variables[0])
        ):
            row.append(sketch.add(Extra.GAP))
        row += rails[chain]
        members.append(chain)
    return rows
