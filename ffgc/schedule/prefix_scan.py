"""Regrouping a long chain of messages as a prefix scan, so that each lies about 2 log n steps deep, not n.

A chain that forgets slowly carries every circuit's noise to its end. So its steps are cut into links, and
each link becomes a relation: a factor on the message's variable before the link and after it. Relations
compose in pairs, pairs of pairs and so on. The message after link i then comes from the one after link
i - k, where k is the largest power of two that divides i. That takes about twice the circuits.
"""

from dataclasses import dataclass, field

from ffgc.schedule.ops import FLAT, Op, Schedule, Step, StepWriter

_SHORTEST_CHAIN = 64  # A chain of fewer steps is not worth regrouping.
_WIDEST_MESSAGE = 32  # Nor is one with more scalars in a message. A relation has twice as many.
_NEED_CIRCUITS = (Op.PRODUCT, Op.ADD_NOISE, Op.SUM, Op.DIFFERENCE, Op.PROJECT)  # At most one each in a link.
_CARRY = (*_NEED_CIRCUITS, Op.FORWARD, Op.BACKWARD)


@dataclass
class _Segment:
    """A stretch of a chain: the message that enters it, its relation, and the ports at its two ends."""

    links: int
    entering: int
    relation: int
    first_port: int
    last_port: int


@dataclass
class _Chain:
    port: int  # The port by which the newest message left.
    link: _Segment | None = None  # The link being built.
    ops: set[Op] = field(default_factory=set)  # The operations in that link.
    segments: list[_Segment] = field(default_factory=list)  # Finished segments, halving in length.


def scanned(schedule: Schedule) -> Schedule | None:
    """A tree schedule with its long chains regrouped, or None if it has none."""
    steps = schedule.phases[0].steps
    following, remaining = _chains(schedule)
    writer, renamed = StepWriter(), {FLAT: FLAT}
    # For each slot that will continue a chain: that chain, and the slot that it carries on from.
    waiting: dict[int, tuple[_Chain, int]] = {}
    for op, out, a, b, port in steps:
        renamed[out] = writer.write(op, renamed[a], renamed[b], port)
        chain, carried = waiting.pop(out, (None, FLAT))
        if chain:
            others = (FLAT, renamed[b]) if carried == a else (renamed[a], FLAT)
            relation = writer.write(Op.OBSERVE if op is Op.PRODUCT else Op.RELATE, *others, port)
            step = _Segment(1, renamed[carried], relation, chain.port, port)
            chain.link = _joined(writer, chain.link, step, 1) if chain.link else step
            chain.ops.add(op)
            chain.port = port
            after = following.get(out)
            if after and after[0] in _NEED_CIRCUITS and after[0] in chain.ops:
                renamed[out] = _end_link(writer, chain, chain.link) or renamed[out]
        elif remaining.get(out, 0) >= _SHORTEST_CHAIN:
            chain = _Chain(port)
        if chain and out in following:
            waiting[following[out][1]] = (chain, out)
    answers = [renamed[slot] for slot in schedule.answers]
    regrouped = writer.take(answers)
    if not any(step[0] is Op.COMPOSE for step in regrouped):
        return None
    return schedule.regrouped(regrouped, answers, writer.slots)


def _chains(schedule: Schedule) -> tuple[dict[int, Step], dict[int, int]]:
    """For each slot, the step that carries it on along the longest path, and how long that path is."""
    steps, depths = schedule.phases[0].steps, {FLAT: 0}
    for _, out, a, b, _ in steps:
        depths[out] = 1 + max(depths[a], depths[b])
    following: dict[int, Step] = {}
    remaining: dict[int, int] = {}
    for step in reversed(steps):
        op, out, a, b, port = step
        carried, length = a if depths[a] >= depths[b] else b, remaining.get(out, 0) + 1
        fits = op in _CARRY and a != b and schedule.graph.width(port) <= _WIDEST_MESSAGE
        if carried and fits and length > remaining.get(carried, 0):
            following[carried], remaining[carried] = step, length
    return following, remaining


def _joined(writer: StepWriter, first: _Segment, second: _Segment, links: int) -> _Segment:
    relation = writer.write(Op.COMPOSE, first.relation, second.relation, first.last_port)
    return _Segment(links, first.entering, relation, first.first_port, second.last_port)


def _end_link(writer: StepWriter, chain: _Chain, segment: _Segment) -> int | None:
    """The message after this link, unless the link's own steps give it as directly."""
    while chain.segments and chain.segments[-1].links == segment.links:
        segment = _joined(writer, chain.segments.pop(), segment, 2 * segment.links)
    chain.segments.append(segment)
    chain.link, chain.ops = None, set()
    if segment.links == 1:
        return None
    return writer.write(Op.COMPOSE, segment.entering, segment.relation, segment.first_port)
