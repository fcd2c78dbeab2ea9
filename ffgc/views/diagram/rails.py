"""Choosing the rails: the horizontal lines that everything else hangs from.

A chain in time is a rail, and so is a variable that many steps share. More are added until
every part of the graph touches one and what lies between them has no loops.
"""

import itertools
from collections import Counter

from networkx.utils import UnionFind

from ffgc.graph.forney import OPEN, Kind
from ffgc.views.diagram.chains import Chain, chain_path, find_chains
from ffgc.views.diagram.sketch import Extra, Sketch, Wire

_LONG = 3  # A chain with this many variables of one name, or used in this many steps, is a rail.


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

    rails: dict[Chain, list[int]] = {}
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


def _drawn_path(sketch: Sketch, chain: Chain) -> tuple[list[int], list[tuple[Wire, bool]]]:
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


def _is_long(sketch: Sketch, chain: Chain) -> bool:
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
    sketch: Sketch, rails: dict[Chain, list[int]], home: dict[int, Chain], part_of: dict[Chain, int]
) -> list[list[int]]:
    """Causes go above their effects. Rails of one name share a row if nothing joins them."""
    model = sketch.graph.model
    fed, feeding = set(), set()
    for factor in (model.factors[sketch.graph.nodes[node].factor] for node in sketch.nodes):
        for variable, _ in factor.terms:
            cause, effect = home.get(variable), home.get(factor.target)
            if cause is not effect and cause in rails and effect in rails:
                feeding.add(cause)
                fed.add(effect)
    rows: list[list[int]] = []
    latest: dict[str, tuple[list[int], list[Chain]]] = {}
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
