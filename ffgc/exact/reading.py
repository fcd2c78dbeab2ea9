"""Reading moments off floating-point messages, and finding where one overflowed."""

import math

import numpy as np

from ffgc.algebra import elimination
from ffgc.algebra.blocks import Block
from ffgc.algebra.moments import Moments, from_axes, unconstrained
from ffgc.algebra.rules import Message
from ffgc.graph.forney import Graph
from ffgc.language.linear import overflow
from ffgc.schedule.steps import Step


def moments(message: Message, size: int) -> Moments:
    if message is None:
        return unconstrained(size)
    if type(message) is not Block:
        return (message[0] + 0.0, message[1])  # Adding zero turns -0.0 into 0.0.
    means, variances = np.array([side[:2] for side in message.sides]).T
    with np.errstate(all="ignore"):
        return from_axes(*elimination.solve(message.rows), means, variances)


def is_finite(message: Message) -> bool:
    if type(message) is Block:
        return bool(np.isfinite(message.rows).all()) and all(map(is_finite, message.sides))
    return message is None or (math.isfinite(message[0]) and math.isfinite(message[1]))


def check_finite(graph: Graph, steps: list[Step], slots: list[Message]) -> None:
    for _, out, _, _, port in steps:
        if not is_finite(slots[out]):
            raise overflow(graph.span(port))
