"""Making the graph a forest: each part with loops is replaced by a tree of vector variables."""

import bisect
import dataclasses
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from ffgc.graph.forney import OPEN, Graph, Kind, Node
from ffgc.graph.junction import Cluster, junction_tree
from ffgc.graph.loops import find_parts
from ffgc.ir.factors import Query

Columns = dict[int, range]  # Where each variable lies in a cluster's vector.


class Joint(NamedTuple):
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
    times = sorted({query.time for query in model.queries})
    for part in parts:
        if part.closing is None:
            forest.roots.append(3 * (graph.starts[part.factors[-1] + 1] - 1))
        else:
            clusters = junction_tree(model, part)
            forest.clusters += clusters
            forest.roots.append(_add_clusters(graph, clusters, times))
    forest.taps = [_tap(graph, query) for query in model.queries]
    return forest


def _add_clusters(graph: Graph, clusters: list[Cluster], times: list[int]) -> int:
    """Add one part's tree and return the port of its last factors."""
    columns = {cluster: _columns(graph, cluster) for cluster in clusters}
    ports: dict[Cluster, list[int]] = {cluster: [] for cluster in clusters}
    joints = []
    for cluster in reversed(clusters):
        # Factors that no filter statement separates enter together.
        for _, group in itertools.groupby(cluster.factors, key=lambda number: bisect.bisect(times, number)):
            joint = Joint(list(group), columns[cluster])
            joints.append(graph.add(Node(Kind.JOINT, joint.factors[-1], cluster.width, joint)))
            ports[cluster].append(joints[-1])
        own = sorted(ports[cluster], key=lambda port: graph.nodes[port // 3].factor)
        if parent := cluster.parent:
            shared = [variable for variable in cluster.variables if variable in columns[parent]]
            above, below = ([k for v in shared for k in columns[side][v]] for side in (parent, cluster))
            projection = Projection((parent.width, cluster.width), (above, below))
            link = graph.add(
                Node(Kind.PROJECTION, graph.nodes[own[0] // 3].factor, parent.width, projection, True)
            )
            ports[parent].append(link)
            own.insert(0, link + 1)
        graph.branch(own, cluster.width)

    for cluster in clusters:
        for variable in cluster.variables:
            graph.uses[variable] = []
    joints.sort(key=lambda port: graph.nodes[port // 3].factor)
    for port in joints:
        factors = graph.nodes[port // 3].value.factors
        for variable in {v for number in factors for v in graph.model.factors[number].variables()}:
            graph.uses[variable].append(port)
    return joints[-1]


def _columns(graph: Graph, cluster: Cluster) -> Columns:
    ends = itertools.accumulate((graph.model.variables[v].size for v in cluster.variables), initial=0)
    return {v: range(*bounds) for v, bounds in zip(cluster.variables, itertools.pairwise(ends), strict=True)}


def _tap(graph: Graph, query: Query) -> tuple[int, int]:
    uses, nodes = graph.uses[query.variable], graph.nodes
    if not uses:
        return OPEN, OPEN
    clustered = nodes[uses[0] // 3].kind is Kind.JOINT
    if query.time < len(graph.model.factors):
        # Beside the newest factor, so that each filter answer builds on the one before.
        port = uses[max(0, bisect.bisect_left(uses, query.time, key=lambda use: nodes[use // 3].factor) - 1)]
    else:
        port = min(uses, key=lambda use: nodes[use // 3].size) if clustered else uses[0]
    if not clustered:
        return port, OPEN
    joint = nodes[port // 3]
    kept = list(joint.value.columns[query.variable])
    projection = Projection((len(kept), joint.size), (list(range(len(kept))), kept))
    return port, graph.add(Node(Kind.PROJECTION, joint.factor, len(kept), projection, True))
