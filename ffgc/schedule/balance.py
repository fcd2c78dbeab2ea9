"""Regrouping long products, so that n messages multiply in about log n rounds instead of n.

Each circuit adds noise, so depth costs accuracy as well as time. A running product is kept as a stack
of partial products that double in size, like the digits of a binary counter. Shifts and invertible
gains commute with products, so the stack is carried through them: a noiseless chain balances too, and
all its prefixes together take about 2n products.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ffgc.graph.forney import Graph
from ffgc.schedule.ops import FLAT, Op, Schedule, Step, StepWriter

# The most that gains may rescale a stack, as a log. A partial product could overflow long before the whole.
_MOST_STRETCH = math.log(1e6)


class _Partial(NamedTuple):
    leaves: int  # The number of messages in this partial product.
    slot: int
    prefix: int  # The slot of its product with all below it on the stack.


def balanced(schedule: Schedule) -> Schedule:
    if schedule.kind != "tree":
        return schedule
    writer = StepWriter()
    renamed = {FLAT: FLAT}
    points: set[int] = set()
    stacks: dict[int, tuple[list[_Partial], float]] = {}  # Each with the log of its rescaling so far.

    def stack_of(slot: int) -> tuple[list[_Partial], float]:
        return stacks.get(slot) or ([_Partial(1, renamed[slot], renamed[slot])], 0.0)

    for step in schedule.phases[0].steps:
        op, out, a, b, port = step
        if op is Op.PRODUCT:
            small, large = sorted((a, b), key=lambda slot: _leaves(stack_of(slot)[0]))
            stack, stretch = stack_of(large)
            stack = _push(writer, stack, _leaves(stack_of(small)[0]), renamed[small], port)
            stacks[out], renamed[out] = (stack, stretch if len(stack) > 1 else 0.0), stack[-1].prefix
            continue
        renamed[out] = writer.write(op, renamed[a], renamed[b], port)
        keeps_points = op in (Op.SUM, Op.DIFFERENCE, Op.FORWARD)
        if op is Op.DATA or (keeps_points and a in points and (b == FLAT or b in points)):
            points.add(out)
        if carried := stacks.get(a) or stacks.get(b):
            stack, stretch = carried[0], carried[1] + _stretch(schedule.graph, step, points)
            if stretch < _MOST_STRETCH:
                stacks[out] = [_carry(writer, part, step, renamed, a in stacks) for part in stack], stretch
    answers = [renamed[slot] for slot in schedule.answers]
    return schedule.regrouped(writer.take(answers), answers, writer.slots)


def _leaves(stack: list[_Partial]) -> int:
    return sum(partial.leaves for partial in stack)


def _push(writer: StepWriter, stack: list[_Partial], leaves: int, slot: int, port: int) -> list[_Partial]:
    stack = stack.copy()
    while stack and stack[-1].leaves < 2 * leaves:
        top = stack.pop()
        leaves, slot = leaves + top.leaves, writer.product(top.slot, slot, port)
    return [*stack, _Partial(leaves, slot, writer.product(stack[-1].prefix if stack else FLAT, slot, port))]


def _carry(writer: StepWriter, part: _Partial, step: Step, renamed: dict[int, int], first: bool) -> _Partial:
    """Take it through `step`, as the `first` input or else the second."""
    op, _, a, b, port = step

    def through(slot: int) -> int:
        return writer.write(op, slot, renamed[b], port) if first else writer.write(op, renamed[a], slot, port)

    return _Partial(part.leaves, through(part.slot), through(part.prefix))


def _stretch(graph: Graph, step: Step, points: set[int]) -> float:
    """The log of how far a step rescales a message; infinite if it does not commute with products."""
    op, _, a, b, port = step
    value = graph.nodes[port // 3].value
    if op in (Op.SUM, Op.DIFFERENCE):
        return 0.0 if a in points or b in points else math.inf
    if op is Op.ADD_NOISE:
        return math.inf if np.any(value) else 0.0
    if op in (Op.FORWARD, Op.BACKWARD) and len(set(np.shape(value))) < 2:
        return _gain_stretch(np.asarray(value).tobytes())
    return math.inf


@functools.lru_cache(maxsize=16)  # A loop meets the same gain at every step.
def _gain_stretch(entries: bytes) -> float:
    gain = np.frombuffer(entries)
    sizes = np.abs(np.linalg.eigvals(gain.reshape(math.isqrt(len(gain)), -1)))
    return float(np.abs(np.log(sizes)).max()) if sizes.all() else math.inf
