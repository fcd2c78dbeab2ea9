"""Which of a schedule's messages leave by each port, and what to write beside them."""

from collections import defaultdict

import numpy as np

from ffgc.driver.planning import Plan
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.graph.forney import OPEN, Kind
from ffgc.inference.messages.floats import FloatMessage, moments
from ffgc.schedule.ops import FLAT, Op, Schedule
from ffgc.views.diagram.captions import belief
from ffgc.views.diagram.sketch import Note

_SENDING = {Op.DATA, Op.ADD_NOISE, Op.SUM, Op.DIFFERENCE, Op.FORWARD, Op.BACKWARD, Op.PROJECT}


class Messages:
    def __init__(self, plan: Plan, numbers: bool, values: bool) -> None:
        self.written = 0
        self._graph = plan.schedule.graph
        self._sent = _sent(plan.schedule)
        self._values = plan.solution.slots if values else None
        self._numbers: dict[int, int] = {}  # As `--emit schedule` counts them.
        for phase in plan.schedule.phases if numbers else ():
            for _, slot, *_ in phase.steps + phase.cycle:
                self._numbers.setdefault(slot, len(self._numbers) + 1)

    def notes(self, ports: tuple[int, int], size: int) -> list[Note]:
        """For an edge of `size` components, whose forward messages leave by the first port."""
        texts = (self._text(port, size) for port in ports)
        notes = [Note(forward, text) for forward, text in zip((True, False), texts, strict=True) if text]
        self.written += len(notes)
        return notes

    def _text(self, port: int, size: int) -> str:
        if not (slots := sorted(self._sent.get(port, ()))):
            return ""
        parts = []
        if self._numbers:
            numbers = [str(number) for number in sorted(self._numbers[slot] for slot in slots)]
            parts.append(", ".join(numbers if len(numbers) < 3 else [numbers[0], "…", numbers[-1]]))
        if self._values is not None and self._graph.nodes[port // 3].kind is not Kind.DATA:
            parts.append(belief(self._moments(port, self._values[self._sent[port][-1]], size)))
        return ": ".join(parts)

    def _moments(self, port: int, message: FloatMessage, size: int) -> Moments:
        node = self._graph.nodes[port // 3]
        if node.kind is not Kind.PROJECTION:
            return moments(message, size)
        # Between clusters, a message has the components of the one that it enters.
        mean, covariance = moments(message, node.value.sizes[port % 3])
        shared = node.value.shared[port % 3]
        mean, covariance = np.atleast_1d(mean)[shared], np.atleast_2d(covariance)[np.ix_(shared, shared)]
        return (mean, covariance) if size > 1 else (mean.item(), covariance.item())


def _sent(schedule: Schedule) -> dict[int, list[int]]:
    """The slots that leave by each port, in order. Of an iteration, those of one cycle."""
    graph, answers = schedule.graph, set(schedule.answers)
    sent: dict[int, dict[int, None]] = defaultdict(dict)
    for phase in schedule.phases:
        for op, slot, first, second, port in phase.cycle or phase.steps:
            node, peer = graph.nodes[port // 3], graph.peers[port]
            if op in _SENDING:
                sent[port][slot] = None
                # An equality node with one flat input has no step, so its message is known by its reader.
                others = [
                    graph.peers[other]
                    for other in range(port - port % 3, port - port % 3 + 3)
                    if other != port
                ]
                sources = [source for source in others if source != OPEN]
                for source, read in zip(sources, (first, second), strict=False):
                    if read != FLAT and op is not Op.PROJECT and graph.nodes[source // 3].inserted:
                        sent[source][read] = None
            elif op is Op.PRODUCT and node.kind is Kind.EQUALITY and (node.inserted or slot not in answers):
                sent[port][slot] = None
            elif (
                op is Op.PRODUCT
                and schedule.kind == "sweep"
                and peer % 3 == 2
                and graph.nodes[peer // 3].inserted
            ):
                sent[peer - 2][slot] = None  # The running belief goes on to the next statement.
    return {port: list(slots) for port, slots in sent.items() if port != OPEN}
