"""Grouping the variables of a part with loops into a junction tree."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ffgc import limits
from ffgc.errors import FFGError
from ffgc.graph.loops import Part, describe_loop
from ffgc.ir.factors import Unrolled

Neighbours = dict[int, set[int]]
_MIN_FILL_VARIABLES = 400  # Minimum fill gives narrower clusters than minimum degree, but is quadratic.
_NARROW = 4


@dataclass(eq=False)
class Cluster:
    variables: list[int]
    width: int  # In scalars.
    parent: "Cluster | None" = field(default=None, repr=False)
    factors: list[int] = field(default_factory=list)


def junction_tree(model: Unrolled, part: Part) -> list[Cluster]:
    """The clusters, each after its parent."""
    from networkx.algorithms.approximation.treewidth import MinDegreeHeuristic, min_fill_in_heuristic

    def width(variables: set[int] | frozenset[int]) -> int:
        return sum(model.variables[variable].size for variable in variables)

    scopes = dict.fromkeys(frozenset(model.factors[number].variables()) for number in part.factors)
    if max(map(width, scopes)) > limits.CLUSTER_WIDTH:
        raise _too_wide(model, part)

    def neighbours() -> Neighbours:
        found: Neighbours = {}
        for scope in scopes:
            for variable in scope:
                found.setdefault(variable, set()).update(scope - {variable})
        return dict(sorted(found.items()))

    # NetworkX supplies the heuristics. Its own tree building is quadratic and cannot give up early.
    graph = neighbours()
    small = len(graph) <= _MIN_FILL_VARIABLES
    orders = [_eliminate(graph, MinDegreeHeuristic(graph).best_node, width)]
    if orders[0] is None:
        raise _too_wide(model, part)
    if small and max(map(len, orders[0].values())) > _NARROW:
        orders.append(_eliminate(neighbours(), min_fill_in_heuristic, width))
    order = min(filter(None, orders), key=lambda cliques: sum(width(c) ** 3 for c in cliques.values()))

    rank = {variable: position for position, variable in enumerate(order)}
    home: dict[int, Cluster] = {}
    clusters: list[Cluster] = []
    for variable, clique in reversed(order.items()):
        later = clique - {variable}
        parent = home[min(later, key=rank.__getitem__)] if later else None
        if parent and len(parent.variables) == len(later):  # The parent holds nothing more, so it grows.
            parent.variables, parent.width = sorted(clique), width(clique)
            home[variable] = parent
        else:
            home[variable] = Cluster(sorted(clique), width(clique), parent)
            clusters.append(home[variable])
    for number in part.factors:
        home[min(model.factors[number].variables(), key=rank.__getitem__)].factors.append(number)
    return clusters


def _eliminate(
    graph: Neighbours, choose: Callable[[Neighbours], int | None], width: Callable[[set[int]], int]
) -> Neighbours | None:
    """Each variable, in the order of its elimination, with its clique; None if one is too wide."""
    cliques: Neighbours = {}
    complete = False
    while graph:
        chosen = None if complete else choose(graph)
        complete = chosen is None  # The heuristics stop when all that is left is one clique.
        variable = next(iter(graph)) if chosen is None else chosen
        around = graph.pop(variable)
        cliques[variable] = around | {variable}
        if width(cliques[variable]) > limits.CLUSTER_WIDTH:
            return None
        for other in around:
            graph[other] |= around
            graph[other] -= {other, variable}
    return cliques


def _too_wide(model: Unrolled, part: Part) -> FFGError:
    assert part.closing is not None
    return FFGError(
        f"the loops of this model need a cluster wider than the limit of {limits.CLUSTER_WIDTH} scalars; "
        f"the first loop is {describe_loop(model, part.closing)}",
        model.factors[part.closing].span,
        "--schedule loopy gives approximate answers on graphs of any width",
    )
