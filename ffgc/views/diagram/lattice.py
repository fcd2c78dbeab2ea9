"""Making a lattice of variables x[i][j] come out as a grid.

A variable's equality nodes may be chained in any order without changing the model. The compiler chains
them in the order of the statements, which tangles a lattice. Here they go from left to right.
"""

import dataclasses

from ffgc.graph.forney import Graph

_LEFT, _OWN, _FIRST_UPRIGHT, _SECOND_UPRIGHT, _RIGHT = range(5)


def untangled(graph: Graph) -> Graph:
    """The same nodes, with the equality nodes of each lattice chained anew."""
    lattices = _lattices(graph)
    if not lattices:
        return graph
    inserted = graph.starts[-1]
    found = dataclasses.replace(
        graph,
        nodes=graph.nodes[:inserted],
        peers=graph.peers[: 3 * inserted],
        carries=graph.carries[: 3 * inserted],
        uses=list(graph.uses),
    )
    for number, variable in enumerate(graph.model.variables):
        if variable.name in lattices and len(variable.index) == 2:
            sides = {port: _side(graph, port, lattices[variable.name]) for port in graph.uses[number]}
            found.uses[number] = sorted(sides, key=sides.__getitem__)
        found.branch(found.uses[number], variable.size, number)
    return found


def _lattices(graph: Graph) -> dict[str, int]:
    """For each name that is tied to its neighbours along both indices, the index that runs along a row."""
    strides: dict[str, dict[int, int]] = {}
    for port, number in enumerate(graph.carries[: 3 * graph.starts[-1]]):
        if number >= 0 and len(graph.model.variables[number].index) == 2:
            for other, step in _neighbours(graph, port).items():
                strides.setdefault(graph.model.variables[number].name, {})[step[0] == 0] = abs(other - number)
    return {name: int(min(axes, key=axes.__getitem__)) for name, axes in strides.items() if len(axes) == 2}


def _neighbours(graph: Graph, port: int) -> dict[int, tuple[int, int]]:
    """The variables next to this port's in the same factor, each with its step in the two indices."""
    variables = graph.model.variables
    own, found = variables[graph.carries[port]], {}
    for other in graph.model.factors[graph.nodes[port // 3].factor].variables():
        if variables[other].name == own.name and len(index := variables[other].index) == 2:
            step = (index[0] - own.index[0], index[1] - own.index[1])
            if abs(step[0]) + abs(step[1]) == 1:
                found[other] = step
    return found


def _side(graph: Graph, port: int, along: int) -> int:
    steps = _neighbours(graph, port).values()
    if sideways := sum(step[along] for step in steps):
        return _LEFT if sideways < 0 else _RIGHT
    if upright := sum(step[1 - along] for step in steps):
        # Rows take turns in which comes first. Otherwise each row would lie further right than the last.
        row = graph.model.variables[graph.carries[port]].index[1 - along]
        return _FIRST_UPRIGHT if (upright > 0) == (row % 2 == 0) else _SECOND_UPRIGHT
    return _OWN
