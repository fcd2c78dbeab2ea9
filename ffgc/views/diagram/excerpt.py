"""Choosing the nodes to draw: of anything long, its two ends."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from ffgc.errors import FFGError, Span
from ffgc.graph.forney import Graph

Item = TypeVar("Item")

MOST_NODES = 3_000
# For each step kept at an end, how many statements outside loops, and how many terms of a sum.
_STATEMENTS, _TERMS = 8, 2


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
    uses = graph.uses[factor.target] if factor.target >= 0 and not factor.terms else []
    return len(uses) > 1 and graph.nodes[uses[0] // 3].factor == number


def _own_nodes(graph: Graph, factor: int, steps: int | None) -> set[int]:
    """A statement's nodes, less the middle terms of a long sum."""
    own = range(graph.starts[factor], graph.starts[factor + 1])
    terms = [variable for variable, _ in graph.model.factors[factor].terms]
    kept = ends(terms, steps and 2 * _TERMS * steps)
    if len(kept) == len(terms) or graph.model.factors[factor].equal:
        return set(own)
    dropped, hidden = set(terms) - set(ends(terms, steps and _TERMS * steps)), set[int]()
    for node in own:  # A node comes after those that feed it.
        inputs = [
            port
            for port in (3 * node + 1, 3 * node + 2)
            if graph.peers[port] >= 0 or graph.carries[port] >= 0
        ]
        if inputs and all(
            graph.carries[port] in dropped or graph.peers[port] // 3 in hidden for port in inputs
        ):
            hidden.add(node)
    return set(own) - hidden


def _variables(graph: Graph, nodes: set[int]) -> set[int]:
    return {variable for node in nodes for variable in graph.carries[3 * node : 3 * node + 3]} - {-1}


def _equalities(graph: Graph, uses: list[int], nodes: set[int]) -> list[int]:
    """The inserted nodes beside a variable's drawn uses, if it has several."""
    drawn = [port for port in uses if port // 3 in nodes]
    if len(drawn) < 2 or len(uses) < 3:
        return []
    # The node at either end of the chain serves two uses. It would add nothing beside a gap.
    alone = [near[0] for near in (uses[:3], uses[:-4:-1]) if all(p // 3 not in nodes for p in near[1:])]
    return [graph.peers[port] // 3 for port in drawn if port not in alone]
