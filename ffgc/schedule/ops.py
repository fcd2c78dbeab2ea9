"""What a schedule is: steps that each fill one slot with a message."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ffgc.graph.forney import Graph
from ffgc.graph.junction_tree import Cluster

FLAT = 0  # The slot that always holds the flat message.


class Op(enum.IntEnum):
    DATA = 0  # A data node's point mass.
    ADD_NOISE = 1  # Through a Gaussian node, either way.
    PRODUCT = 2  # Through an equality node, or two opposite messages into a belief.
    SUM = 3  # Forward through an addition node.
    DIFFERENCE = 4  # Backward through an addition node.
    FORWARD = 5  # Forward through a gain node.
    BACKWARD = 6  # Backward through a gain node.
    JOINT = 7  # A cluster's own factors.
    PROJECT = 8  # From a cluster to its neighbour or to one variable.
    INTEGRATE = 9  # A message's mass, for the evidence.
    GUESS = 10  # A broad first message for a variable whose belief is still flat.
    DAMP = 11  # A new message, with its mean moved part of the way back to the old one's.
    COPY = 12  # Into the slot that the next cycle reads.
    RELATE = 13  # A step through a node, as a relation between the message before it and after it.
    OBSERVE = 14  # The same for a product with another message.
    COMPOSE = 15  # A relation after another, or after a message. The port is where they join.
    RECEIVE = 16  # The belief that the row before has handed on.
    MATCH = 17  # Out of a likelihood: from the message that reaches it, and the one that it sent before.


# The operation, the slot it fills, the two slots it reads, and the port by which the message leaves.
Step = tuple[Op, int, int, int, int]


class Visit(NamedTuple):
    """One turn of a likelihood, as the floating-point run planned it."""

    precision: float  # Of its message. That chooses axes, never answers.
    guessed: bool  # Whether the likelihood's own guess stands in for the message that reaches it.
    step: float  # The share of the way from its old message to the new one.


@dataclass
class Phase:
    """Steps to run once, then a cycle to repeat until the watched beliefs converge."""

    steps: list[Step]
    cycle: list[Step] = field(default_factory=list)
    watched: dict[int, int] = field(default_factory=dict)  # The slot of each variable's belief.


@dataclass
class Schedule:
    kind: str
    graph: Graph
    phases: list[Phase]
    answers: list[int]  # The slot of each query's belief.
    slots: int
    evidence: list[Step] | None = None  # One pass over every factor, whose scale factors give the evidence.
    clusters: list[Cluster] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    visits: dict[int, list[Visit]] = field(default_factory=dict)  # By the number of a likelihood's factor.

    def regrouped(self, steps: list[Step], answers: list[int], slots: int) -> "Schedule":
        return replace(self, phases=[Phase(steps)], answers=answers, slots=slots, evidence=None)


class StepWriter:
    """Appends steps, with common subexpression elimination: a repeated step gets its earlier slot."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.slots = FLAT + 1
        self._written: dict[tuple[int, int, int, int], int] = {}

    def reserve(self) -> int:
        self.slots += 1
        return self.slots - 1

    def write(self, op: Op, first: int, second: int, port: int) -> int:
        key = (op, first, second, -1 if op is Op.PRODUCT else port)
        slot = self._written.setdefault(key, self.slots)
        if slot == self.slots:
            self.slots += 1
            self.steps.append((op, slot, first, second, port))
        return slot

    def product(self, first: int, second: int, port: int) -> int:
        if not first or not second:
            return first or second
        if first > second:
            first, second = second, first
        return self.write(Op.PRODUCT, first, second, port)

    def take(self, wanted: Iterable[int]) -> list[Step]:
        """The steps that `wanted` needs. Later steps share nothing with them."""
        steps = needed(self.steps, wanted)
        self.steps, self._written = [], {}
        return steps


def needed(steps: list[Step], wanted: Iterable[int]) -> list[Step]:
    """Dead code elimination: the steps on which the slots `wanted` depend."""
    live, kept = set(wanted), []
    for step in reversed(steps):
        if step[1] in live:
            kept.append(step)
            live.add(step[2])
            live.add(step[3])
    kept.reverse()
    return kept
