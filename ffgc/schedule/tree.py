"""The exact schedule: sum-product on a forest, with only the messages that the queries need.

A likelihood sends nothing until it is *visited*. The first visit comes as its factor enters, which makes a
forward pass. Each later sweep visits all of them at once, from the messages that the last sweep left.
"""

from ffgc import limits
from ffgc.errors import FFGError
from ffgc.graph.forney import OPEN, Graph, Kind
from ffgc.graph.junction_tree import build_forest
from ffgc.schedule.ops import FLAT, Op, Phase, Schedule, StepWriter, Visit, needed

UNKNOWN = -1  # In place of the slot of a message that is not scheduled yet.
_OTHERS = ((1, 2), (-1, 1), (-2, -1))  # For each port of a node, the offsets to its other two.


class Walker:
    """Schedules the messages of a tree on demand, each once, by a depth-first walk without recursion."""

    def __init__(self, graph: Graph, writer: StepWriter, peers: list[int] | None = None) -> None:
        self.graph = graph
        self.writer = writer
        self.peers = graph.peers if peers is None else peers
        self.time = len(graph.model.factors)  # Factors from this one on do not exist yet.
        # The slot of the message that leaves by each port. The last entry is what an OPEN end sends.
        self.sent = [UNKNOWN] * len(self.peers) + [FLAT]
        self.matched: dict[int, int] = {}  # By node: the slot of a likelihood's latest message.

    def message(self, wanted: int) -> int:
        sent, peers, nodes, time = self.sent, self.peers, self.graph.nodes, self.time
        pending = [wanted] if sent[wanted] == UNKNOWN else []
        while pending:
            port = pending[-1]
            node = nodes[port // 3]
            if node.factor >= time and not node.inserted:
                sent[pending.pop()] = FLAT
                continue
            to_first, to_second = _OTHERS[port % 3]
            first, second = peers[port + to_first], peers[port + to_second]
            a, b = sent[first], sent[second]
            if a == UNKNOWN:
                pending.append(first)
            if b == UNKNOWN:
                pending.append(second)
            elif a != UNKNOWN:
                sent[pending.pop()] = self._write(node.kind, port, a, b)
        if self.writer.slots > limits.MESSAGES:
            message = f"the queries need more than the limit of {limits.MESSAGES:,} messages"
            hint = "filter variables near the newest statement; each distant one needs a pass of its own"
            raise FFGError(message, self.graph.span(wanted), hint)
        return sent[wanted]

    def belief(self, port: int) -> int:
        return self.writer.product(self.message(port), self.message(self.peers[port]), port)

    def visit(self, nodes: list[int]) -> None:
        """Give these likelihoods new messages."""
        incoming = [self.message(self.peers[3 * node + 1]) for node in nodes]
        for node, slot in zip(nodes, incoming, strict=True):
            self.matched[node] = self.writer.write(Op.MATCH, slot, self.matched.get(node, FLAT), 3 * node + 1)
            self.invalidate_beyond(node)

    def _write(self, kind: Kind, port: int, a: int, b: int) -> int:
        write, output = self.writer.write, port % 3 == 0
        if kind is Kind.EQUALITY:
            return self.writer.product(a, b, port)
        if kind is Kind.GAUSSIAN:
            return a and write(Op.ADD_NOISE, a, FLAT, port)
        if kind is Kind.DATA:
            return write(Op.DATA, FLAT, FLAT, port)
        if kind is Kind.ADDITION:
            return a and b and write(Op.SUM if output else Op.DIFFERENCE, a, b, port)
        if kind is Kind.GAIN:
            # A matrix can confine its output to a subspace even when its input is flat.
            confines = output and not isinstance(self.graph.nodes[port // 3].value, float)
            return write(Op.FORWARD if output else Op.BACKWARD, a, FLAT, port) if a or confines else FLAT
        if kind is Kind.JOINT:
            return write(Op.JOINT, FLAT, FLAT, port)
        if kind is Kind.BOUNDARY:
            node = self.graph.nodes[port // 3]
            return write(Op.RECEIVE, FLAT, FLAT, port) if node.size and not node.factor else FLAT
        if kind is Kind.LIKELIHOOD:
            return FLAT if output else self.matched.get(port // 3, FLAT)
        assert kind is Kind.PROJECTION
        return a and write(Op.PROJECT, a, FLAT, port)

    def invalidate_beyond(self, node: int) -> None:
        """Drop every message that depends on `node`. The walk stops at those already dropped."""
        sent, peers = self.sent, self.peers
        pending = [3 * node, 3 * node + 1, 3 * node + 2]
        while pending:
            port = pending.pop()
            if sent[port] != UNKNOWN:
                sent[port] = UNKNOWN
                if (arrival := peers[port]) != OPEN:
                    pending += [arrival + offset for offset in _OTHERS[arrival % 3]]

    def integrals(self, root: int) -> list[int]:
        """Slots that between them integrate every factor of the tree that holds `root`."""
        write, sent, peers, nodes = self.writer.write, self.sent, self.peers, self.graph.nodes
        found = [write(Op.INTEGRATE, self.belief(root), FLAT, root)]
        pending = [root, peers[root]]
        while pending:
            if (port := pending.pop()) == OPEN:
                continue
            to_first, to_second = _OTHERS[port % 3]
            first, second = peers[port + to_first], peers[port + to_second]
            pending += (first, second)
            # A sum with a flat side is flat and has no step, but the other side's mass still counts.
            kind = nodes[port // 3].kind if sent[port] == FLAT else None
            if kind is Kind.ADDITION:
                found.append(write(Op.INTEGRATE, sent[first] or sent[second], FLAT, port))
            elif kind is Kind.GAIN and port % 3 == 0:  # A gain divides a flat density by |det gain|.
                found.append(write(Op.FORWARD, FLAT, FLAT, port))
        return found


def schedule_tree(graph: Graph, visits: dict[int, list[Visit]] | None = None) -> Schedule:
    """`visits` are needed if the graph has likelihoods. Such a schedule has no evidence."""
    forest, visits = build_forest(graph), visits or {}
    graph, queries = forest.graph, graph.model.queries
    writer = StepWriter()
    walker = Walker(graph, writer)
    end = walker.time
    walker.time = min((*(query.time for query in queries), *visits), default=end)
    # Queries are answered in time order. A factor that enters makes stale only what lies beyond it.
    waiting = [n for n, node in enumerate(graph.nodes) if node.factor >= walker.time and not node.inserted]
    waiting.sort(key=lambda n: -graph.nodes[n].factor)

    # A cluster has a node of its own for a likelihood, which comes after the statement's.
    sites = (
        {node.factor: n for n, node in enumerate(graph.nodes) if node.kind is Kind.LIKELIHOOD}
        if visits
        else {}
    )
    unvisited = sorted(sites, reverse=True)

    def advance(time: int) -> None:
        while unvisited and unvisited[-1] < time:
            enter(unvisited[-1] + 1)
            walker.visit([sites[unvisited.pop()]])
        enter(time)

    def enter(time: int) -> None:
        while waiting and graph.nodes[waiting[-1]].factor < time:
            walker.invalidate_beyond(waiting.pop())
        walker.time = time

    answers = [FLAT] * len(queries)
    swept = [factor for factor in sorted(visits) if len(visits[factor]) > 1]
    for number in sorted(range(len(queries)), key=lambda number: queries[number].time):
        advance(queries[number].time)
        if swept and walker.time == end:
            for _ in visits[swept[0]][1:]:
                walker.visit([sites[factor] for factor in swept])
            swept = []
        port, projection = forest.taps[number]
        answers[number] = belief = FLAT if port == OPEN else walker.belief(port)
        if belief and projection != OPEN:
            answers[number] = writer.write(Op.PROJECT, belief, FLAT, projection)
    steps = needed(writer.steps, answers)
    if visits:
        return Schedule(
            "tree", graph, [Phase(steps)], answers, writer.slots, None, forest.clusters, [], visits
        )
    advance(end)
    evidence = writer.take([slot for root in forest.roots for slot in walker.integrals(root)])
    return Schedule("tree", graph, [Phase(steps)], answers, writer.slots, evidence, forest.clusters)
