"""Finding the variables that follow one another, such as level[0], level[1], …, and the path along them."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass

from ffgc.graph.forney import OPEN, Graph

_HUB_USES = 5  # A variable with this many uses is shared, not handed on.


@dataclass(eq=False)
class Chain:
    variables: list[int]
    links: list[int]  # The factor between each variable and the next.


def find_chains(graph: Graph) -> list[Chain]:
    """Every variable is in one chain, often alone."""
    following: dict[int, tuple[int, int]] = {}
    followers, spent = set(), set()
    for earlier, later, factor in itertools.chain(_namesakes(graph), _heirs(graph)):
        if earlier not in following and later not in followers and factor not in spent:
            following[earlier] = (later, factor)
            followers.add(later)
            spent.add(factor)
    chains = [Chain([variable], []) for variable in range(len(graph.uses)) if variable not in followers]
    for chain in chains:
        while link := following.get(chain.variables[-1]):
            chain.variables.append(link[0])
            chain.links.append(link[1])
    return chains


def _namesakes(graph: Graph) -> list[tuple[int, int, int]]:
    """Pairs of one name that one factor ties, nearest first. Two weights that many factors share are not."""
    variables, pairs = graph.model.variables, []
    for number, factor in enumerate(graph.model.factors):
        terms = sorted(variable for variable, _ in factor.terms)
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
        for parent, _ in factor.terms:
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


def chain_path(graph: Graph, chain: Chain) -> list[tuple[int, int]]:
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
            path += [
                *_between(graph, graph.peers[start], graph.peers[goal], inserted),
                (graph.peers[goal], goal),
            ]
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
