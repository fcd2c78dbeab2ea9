"""The Forney factor graph: nodes are factors, and variables are edges with at most two ends.

Node n owns the ports 3n, 3n+1 and 3n+2. The graph is kept in flat lists, since a long model has
hundreds of thousands of nodes; `to_networkx` gives the same graph in NetworkX.
"""

import enum
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ffgc.errors import Span
from ffgc.ir.factors import Factor, Unrolled

OPEN = -1  # The peer of a port whose edge has no other end.


class Kind(enum.Enum):
    DATA = "data"  # δ(port 0 - value)
    GAUSSIAN = "gaussian"  # N(port 0 | port 1, value)
    EQUALITY = "equality"  # δ(port 0 - port 1) δ(port 0 - port 2)
    ADDITION = "addition"  # δ(port 0 - port 1 - port 2)
    GAIN = "gain"  # δ(port 0 - value · port 1)
    JOINT = "joint"  # Several factors on one cluster's vector, at port 0; value is a Joint.
    PROJECTION = "projection"  # Two clusters agree on the variables they share; value is a Projection.
    BOUNDARY = "boundary"  # Where a row of a stream takes in or gives out a message, at port 0.
    # δ(port 0 - f(port 1, port 2)); value names f. With a value of None, it only joins two arguments of one.
    FUNCTION = "function"
    LIKELIHOOD = "likelihood"  # The density of the data at port 0, given port 1; value names the family.


@dataclass(slots=True)
class Node:
    kind: Kind
    factor: int  # The statement that it comes from, which holds its source position.
    size: int  # The number of components at port 0.
    value: Any = None
    inserted: bool = False  # Whether the compiler added it. If so, it exists for every `filter`.
    observed: bool = False  # A data node on the left of its statement.


@dataclass
class Graph:
    model: Unrolled
    nodes: list[Node] = field(default_factory=list)
    peers: list[int] = field(default_factory=list)  # The port at the other end of each port's edge.
    carries: list[int] = field(default_factory=list)  # The variable at each port, or -1 if it has no name.
    uses: list[list[int]] = field(default_factory=list)  # The factors' ports of each variable, in order.
    starts: list[int] = field(default_factory=list)  # The first node of each factor, and one past the last.

    def add(self, node: Node) -> int:
        """Add a node and return its port 0."""
        self.nodes.append(node)
        self.peers += (OPEN, OPEN, OPEN)
        self.carries += (-1, -1, -1)
        return len(self.peers) - 3

    def join(self, first: int, second: int) -> None:
        self.peers[first], self.peers[second] = second, first

    def span(self, port: int) -> Span:
        return self.model.factors[self.nodes[port // 3].factor].span

    def width(self, port: int) -> int:
        """The number of components of the variable at `port`."""
        node = self.nodes[port // 3]
        if node.kind is Kind.PROJECTION:
            return int(node.value.sizes[port % 3])
        is_input_of_matrix = node.kind is Kind.GAIN and port % 3 and np.ndim(node.value)
        return np.shape(node.value)[1] if is_input_of_matrix else node.size

    def leaves_by(self, port: int) -> bool:
        """Whether its edge starts at `port`, as edges run from causes to effects. A tie goes to `port`."""
        return self._push(port) >= self._push(self.peers[port])

    def _push(self, port: int) -> int:
        """The end that pushes harder is the tail: a node's output, or else an inserted equality's."""
        if port == OPEN:
            return 0
        node = self.nodes[port // 3]
        if node.inserted:
            return -1 if port % 3 == 1 else 1
        return 2 if port % 3 == 0 and not node.observed else -2

    def branch(self, ports: list[int], size: int, variable: int = -1) -> None:
        """Make `ports` carry one variable, through a chain of equality nodes if there are over two."""
        if len(ports) < 2:
            return
        tip = ports[0]
        for port in ports[1:-1]:
            equality = self.add(Node(Kind.EQUALITY, self.nodes[port // 3].factor, size, None, True))
            self.carries[equality:] = (variable, variable, variable)
            self.join(equality + 1, tip)
            self.join(equality + 2, port)
            tip = equality
        self.join(tip, ports[-1])


def build_graph(model: Unrolled) -> Graph:
    graph = Graph(model, uses=[[] for _ in model.variables])
    for number, factor in enumerate(model.factors):
        graph.starts.append(len(graph.nodes))
        add = _add_boundary if factor.boundary else _add_equal if factor.equal else _add_relation
        add(graph, number, factor)
    graph.starts.append(len(graph.nodes))
    for variable, ports in enumerate(graph.uses):
        graph.branch(ports, model.variables[variable].size, variable)
    return graph


def _use(graph: Graph, port: int, variable: int) -> None:
    graph.uses[variable].append(port)
    graph.carries[port] = variable


def _add_boundary(graph: Graph, number: int, factor: Factor) -> None:
    """An edge carries one variable, so a boundary of several is joined up later, in a cluster."""
    port = graph.add(Node(Kind.BOUNDARY, number, factor.size))
    if len(factor.terms) == 1:
        _use(graph, port, factor.terms[0][0])


def _add_equal(graph: Graph, number: int, factor: Factor) -> None:
    first, *middle, last = factor.variables()
    port = graph.add(Node(Kind.EQUALITY, number, factor.size))
    _use(graph, port + 1, first)
    for position, variable in enumerate(middle):
        if position:
            earlier, port = port, graph.add(Node(Kind.EQUALITY, number, factor.size))
            graph.join(earlier, port + 1)
        _use(graph, port + 2, variable)
    _use(graph, port, last)


def _add_relation(graph: Graph, number: int, factor: Factor) -> None:
    size = factor.size

    def feed(source: int, port: int) -> None:  # A source is a port, or the complement of a variable.
        if source < 0:
            _use(graph, port, ~source)
        else:
            graph.join(source, port)

    def attach(kind: Kind, value: Any, source: int) -> int:
        port = graph.add(Node(kind, number, size, value))
        feed(source, port + 1)
        return port

    noisy = factor.variance is not None
    # `a = b` still needs a node.
    lone = (
        not (noisy or factor.likelihood or factor.arguments)
        and factor.offset is None
        and len(factor.terms) == 1
    )
    sources = []
    for variable, gain in factor.terms:
        is_direct = isinstance(gain, float) and gain == 1 and not lone
        sources.append(~variable if is_direct else attach(Kind.GAIN, gain, ~variable))
    if factor.function is not None:
        inputs = [~variable for variable in factor.arguments]
        while len(inputs) > 2:
            inputs.append(attach(Kind.FUNCTION, None, inputs.pop(0)))
            feed(inputs.pop(0), inputs[-1] + 2)
        sources.append(graph.add(Node(Kind.FUNCTION, number, size, factor.function)))
        for side, source in enumerate(inputs, 1):
            feed(source, sources[-1] + side)
    if factor.offset is not None:
        sources.append(graph.add(Node(Kind.DATA, number, size, factor.offset)))
    while len(sources) > 1:  # Pairwise, so that a long sum is shallow.
        sums = []
        for first, second in zip(sources[::2], sources[1::2], strict=False):
            sums.append(attach(Kind.ADDITION, None, first))
            feed(second, sums[-1] + 2)
        sources = sums + sources[2 * len(sums) :]
    out = attach(Kind.GAUSSIAN, factor.variance, sources[0]) if noisy else sources[0]
    if factor.likelihood:
        out = attach(Kind.LIKELIHOOD, factor.likelihood.name, out)
    if factor.observed is not None:
        graph.join(out, graph.add(Node(Kind.DATA, number, size, factor.observed, False, True)))
    elif factor.component is None:
        _use(graph, out, factor.target)
    else:
        width = graph.model.variables[factor.target].size
        pick = np.eye(1, width, factor.component) if width > 1 else 1.0
        graph.join(out, attach(Kind.GAIN, pick, ~factor.target))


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
            tail, head = (port, peer) if graph.leaves_by(port) else (peer, port)
            ends = [end // 3 if end != OPEN else add_end(f"open {port}", variable) for end in (tail, head)]
            label = model.variables[variable].label if variable >= 0 else None
            network.add_edge(*ends, variable=label, ports=(tail, head))
    for variable, ports in enumerate(graph.uses):
        if not ports:
            ends = [add_end(f"open {side} {variable}", variable) for side in ("tail", "head")]
            network.add_edge(*ends, variable=model.variables[variable].label, ports=(OPEN, OPEN))
    return network
