"""The Forney graph in NetworkX."""

from typing import Any

from ffgc.graph.forney import OPEN, Graph, Kind


def to_networkx(graph: Graph) -> Any:
    """A MultiDiGraph whose edges run from causes to effects.

    A node has `kind` (a Kind's value, or "open" for the free end of a half-edge), `span`, `factor`,
    `step` and `value`. An edge has `variable` (a label, or None) and `ports` (at its tail and its head).
    """
    import networkx  # Here, because most runs never need it and it is slow to import.

    network = networkx.MultiDiGraph()
    model = graph.model
    for number, node in enumerate(graph.nodes):
        factor = model.factors[node.factor]
        attributes = {"span": factor.span, "factor": node.factor, "step": factor.step, "value": node.value}
        network.add_node(number, kind=node.kind.value, **attributes)

    def add_end(name: str, variable: int) -> str:
        span = model.variables[variable].span
        network.add_node(name, kind="open", span=span, factor=None, step=None, value=None)
        return name

    for port, peer in enumerate(graph.peers):
        variable = graph.carries[port]
        if port < peer or (peer == OPEN and variable >= 0):
            tail, head = (port, peer) if _leaves_by(graph, port, peer) else (peer, port)
            ends = [end // 3 if end != OPEN else add_end(f"open {port}", variable) for end in (tail, head)]
            label = model.variables[variable].label if variable >= 0 else None
            network.add_edge(*ends, variable=label, ports=(tail, head))
    for variable, ports in enumerate(graph.uses):
        if not ports:
            ends = [add_end(f"open {side} {variable}", variable) for side in ("tail", "head")]
            network.add_edge(*ends, variable=model.variables[variable].label, ports=(OPEN, OPEN))
    return network


def _leaves_by(graph: Graph, port: int, peer: int) -> bool:
    """Whether the edge starts at `port`: a node's output does, and else the side written first."""

    def rank(end: int) -> int:
        if end == OPEN:
            return 1
        node = graph.nodes[end // 3]
        if node.kind is Kind.EQUALITY and node.inserted:
            return 1 if end % 3 != 1 else 0
        return 2 if end % 3 == 0 and not node.observed else 0

    return rank(port) >= rank(peer)
