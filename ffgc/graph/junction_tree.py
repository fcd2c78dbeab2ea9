"""The junction tree algorithm, which removes a graph's loops so that sum-product is exact.

1. `find_parts` finds the connected parts of a model, and which of them have loops.
2. `junction_tree` groups the variables of such a part into clusters, by variable elimination.
3. `build_forest` adds each tree of clusters to the Forney graph, with one vector variable per cluster.
"""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ffgc import limits
from ffgc.errors import FFGError
from ffgc.graph.forney import OPEN, Graph, Kind, Node
from ffgc.ir.factors import BOUNDARY, Query, Unrolled

_SHOWN_VARIABLES = 12
Neighbours = dict[int, set[int]]
_MIN_FILL_VARIABLES = 400  # Minimum fill gives narrower clusters than minimum degree, but is quadratic.
_NARROW = 4  # Minimum fill is not tried if no clique has more variables than this.
Columns = dict[int, range]  # Where each variable lies in a cluster's vector.


@dataclass
class Component:
    """Factors that are connected through their variables."""

    factors: list[int] = field(default_factory=list)
    closing: int | None = None  # The first factor that closes a loop.


def find_parts(model: Unrolled) -> list[Component]:
    # Union-find on a list: this runs for every model, and NetworkX's takes several times as long.
    leader = list(range(len(model.variables)))

    def find(variable: int) -> int:
        while leader[variable] != variable:
            leader[variable] = leader[leader[variable]]
            variable = leader[variable]
        return variable

    closing, members = set(), []
    for number, factor in enumerate(model.factors):
        roots = [find(variable) for variable in factor.variables()]
        if len(roots) > 1:
            if len(set(roots)) < len(roots) or factor.boundary:
                closing.add(number)
            first = min(roots)
            for root in roots:
                leader[root] = first
        members.append(roots[0] if roots else -1)

    parts: dict[int, Component] = {}
    for number, member in enumerate(members):
        key = find(member) if member >= 0 else ~number
        part = parts.get(key) or parts.setdefault(key, Component())
        part.factors.append(number)
        if number in closing and part.closing is None:
            part.closing = number
    return list(parts.values())


def describe_loop(model: Unrolled, closing: int) -> str:
    """The loop that the factor `closing` closes, in the user's names."""
    import networkx

    network = networkx.MultiGraph()
    part = next(part for part in find_parts(model) if part.closing == closing)
    for number in part.factors[: part.factors.index(closing) + 1]:
        network.add_edges_from((~number, variable) for variable in model.factors[number].variables())
    cycle = networkx.find_cycle(network, ~closing)
    names = [model.variables[edge[0]].label for edge in cycle if edge[0] >= 0]
    if len(names) > _SHOWN_VARIABLES:
        names[_SHOWN_VARIABLES // 2 : -_SHOWN_VARIABLES // 2] = ["…"]
    return " - ".join([*names, names[0]])


@dataclass(eq=False)
class Cluster:
    variables: list[int]
    width: int  # The number of scalars in its variables.
    parent: "Cluster | None" = field(default=None, repr=False)
    factors: list[int] = field(default_factory=list)


def junction_tree(model: Unrolled, part: Component) -> list[Cluster]:
    """The clusters, each after its parent."""
    from networkx.algorithms.approximation.treewidth import MinDegreeHeuristic, min_fill_in_heuristic

    def width(variables: set[int] | frozenset[int]) -> int:
        return sum(model.variables[variable].size for variable in variables)

    scopes = dict.fromkeys(frozenset(model.factors[number].variables()) for number in part.factors)
    # A stream has no other schedule to offer, and limits what it hands from row to row instead.
    widest = math.inf if model.factors[0].boundary else limits.CLUSTER_WIDTH
    if max(map(width, scopes)) > widest:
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
    orders = [_eliminate(graph, MinDegreeHeuristic(graph).best_node, width, widest)]
    if orders[0] is None:
        raise _too_wide(model, part)
    if small and max(map(len, orders[0].values())) > _NARROW:
        orders.append(_eliminate(neighbours(), min_fill_in_heuristic, width, widest))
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
    graph: Neighbours,
    choose: Callable[[Neighbours], int | None],
    width: Callable[[set[int]], int],
    widest: float,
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
        if width(cliques[variable]) > widest:
            return None
        for other in around:
            graph[other] |= around
            graph[other] -= {other, variable}
    return cliques


def _too_wide(model: Unrolled, part: Component) -> FFGError:
    assert part.closing is not None
    why = f"the loops of this model need a cluster wider than the limit of {limits.CLUSTER_WIDTH} scalars"
    hint = "--schedule loopy gives approximate answers on graphs of any width"
    loop, span = describe_loop(model, part.closing), model.factors[part.closing].span
    return FFGError(f"{why}; the first loop is {loop}", span, hint)


class JointFactor(NamedTuple):
    factors: list[int]
    columns: Columns


class Projection(NamedTuple):
    """For ports 0 and 1: the size of the vector there, and where the shared components lie in it."""

    sizes: tuple[int, int]
    shared: tuple[list[int], list[int]]


@dataclass
class Forest:
    graph: Graph  # The Forney graph, with the clusters' nodes after its own.
    roots: list[int] = field(default_factory=list)  # One port in each tree.
    clusters: list[Cluster] = field(default_factory=list)
    # For each query: the port where its belief forms, and the projection to its variable, or OPEN.
    taps: list[tuple[int, int]] = field(default_factory=list)


def build_forest(graph: Graph) -> Forest:
    model = graph.model
    parts = find_parts(model)
    if any(part.closing is not None for part in parts):
        lists = {name: getattr(graph, name).copy() for name in ("nodes", "peers", "carries", "uses")}
        graph = dataclasses.replace(graph, **lists)
    forest = Forest(graph)
    likelihoods = (number for number, factor in enumerate(model.factors) if factor.likelihood)
    times = sorted({*(query.time for query in model.queries), *likelihoods})
    layouts: dict[int, Columns] = {}
    for part in parts:
        if part.closing is None:
            forest.roots.append(3 * (graph.starts[part.factors[-1] + 1] - 1))
        else:
            clusters = junction_tree(model, part)
            forest.clusters += clusters
            root, own = _add_clusters(graph, clusters, times)
            forest.roots.append(root)
            layouts |= own
    forest.taps = [_tap(graph, query, layouts) for query in model.queries]
    return forest


def _add_clusters(graph: Graph, clusters: list[Cluster], times: list[int]) -> tuple[int, dict[int, Columns]]:
    """Add one part's tree. Gives the port of its last factors, and the layout of the vector at each port."""
    columns = {cluster: side_by_side(graph.model, cluster.variables) for cluster in clusters}
    ports: dict[Cluster, list[int]] = {cluster: [] for cluster in clusters}
    joints, factors = [], graph.model.factors
    for cluster in reversed(clusters):
        # Factors that no filter statement separates enter together.
        inner = [
            number
            for number in cluster.factors
            if not (factors[number].boundary or factors[number].likelihood)
        ]
        for _, group in itertools.groupby(inner, key=lambda number: bisect.bisect(times, number)):
            joint = JointFactor(list(group), columns[cluster])
            joints.append(graph.add(Node(Kind.JOINT, joint.factors[-1], cluster.width, joint)))
            ports[cluster].append(joints[-1])
        for number in sorted({*cluster.factors} - {*inner}):
            if factors[number].likelihood:
                link = _add_likelihood(graph, number, columns[cluster], cluster.width)
            else:
                places = [k for variable in factors[number].variables() for k in columns[cluster][variable]]
                link = _add_projection(graph, number, places, cluster.width)
                graph.join(link, 3 * graph.starts[number])
            joints.append(link + 1)
            ports[cluster].append(link + 1)
        own = sorted(ports[cluster], key=lambda port: graph.nodes[port // 3].factor)
        if parent := cluster.parent:
            shared = [variable for variable in cluster.variables if variable in columns[parent]]
            above, below = ([k for v in shared for k in columns[side][v]] for side in (parent, cluster))
            projection = Projection((parent.width, cluster.width), (above, below))
            factor = graph.nodes[own[0] // 3].factor
            link = graph.add(Node(Kind.PROJECTION, factor, parent.width, projection, True))
            ports[parent].append(link)
            own.insert(0, link + 1)
        graph.branch(own, cluster.width)

    for cluster in clusters:
        for variable in cluster.variables:
            graph.uses[variable] = []
    joints.sort(key=lambda port: graph.nodes[port // 3].factor)
    for port in joints:
        node = graph.nodes[port // 3]
        numbers = node.value.factors if node.kind is Kind.JOINT else [node.factor]
        for variable in {v for number in numbers for v in factors[number].variables()}:
            graph.uses[variable].append(port)
    return joints[-1], {port: columns[cluster] for cluster in clusters for port in ports[cluster]}


def _add_likelihood(graph: Graph, number: int, columns: Columns, width: int) -> int:
    """Its nodes once more, behind one gain. Gives that gain's port 0; its port 1 takes the cluster."""
    factor, row = graph.model.factors[number], np.zeros((1, width))
    for variable, gain in factor.terms:
        row[:, columns[variable].start : columns[variable].stop] = gain
    tip = first = graph.add(Node(Kind.GAIN, number, 1, row if width > 1 else row.item()))
    stages = [(Kind.ADDITION, None)] * (factor.offset is not None)
    for kind, value in [
        *stages,
        *[(Kind.GAUSSIAN, factor.variance)] * (factor.variance is not None),
        (Kind.LIKELIHOOD, None),
    ]:
        graph.join(tip, (tip := graph.add(Node(kind, number, 1, value))) + 1)
        if kind is Kind.ADDITION:
            graph.join(tip + 2, graph.add(Node(Kind.DATA, number, 1, factor.offset)))
    return first


def _add_projection(graph: Graph, factor: int, places: list[int], width: int) -> int:
    """Between some components of a cluster, at port 0, and the whole cluster, at port 1."""
    projection = Projection((len(places), width), (list(range(len(places))), places))
    return graph.add(Node(Kind.PROJECTION, factor, len(places), projection, True))


def side_by_side(model: Unrolled, variables: list[int]) -> Columns:
    """Where each variable lies in one vector of them all."""
    ends = itertools.accumulate((model.variables[v].size for v in variables), initial=0)
    return {v: range(*bounds) for v, bounds in zip(variables, itertools.pairwise(ends), strict=True)}


def _tap(graph: Graph, query: Query, layouts: dict[int, Columns]) -> tuple[int, int]:
    """The entry of `Forest.taps` for a query."""
    if query.variable == BOUNDARY:
        return 3 * graph.starts[query.time - 1], OPEN
    uses, nodes = graph.uses[query.variable], graph.nodes
    if not uses:
        return OPEN, OPEN
    clustered = uses[0] in layouts
    if query.time < len(graph.model.factors):
        # Beside the newest factor, so that each filter answer builds on the one before.
        port = uses[max(0, bisect.bisect_left(uses, query.time, key=lambda use: nodes[use // 3].factor) - 1)]
    else:
        port = min(uses, key=lambda use: nodes[use // 3].size) if clustered else uses[0]
    if not clustered:
        return port, OPEN
    places = list(layouts[port][query.variable])
    return port, _add_projection(graph, nodes[port // 3].factor, places, graph.width(port))
