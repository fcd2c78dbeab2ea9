"""Running a schedule in floating point."""

from dataclasses import dataclass

import numpy as np

from ffgc.errors import overflow
from ffgc.gaussian.moments import Moments
from ffgc.gaussian.rules import Rules
from ffgc.inference.messages.evidence import NOT_COMPUTED, LogEvidence, log_evidence, weigh
from ffgc.inference.messages.iterate import Convergence, iterate
from ffgc.inference.messages.near_ties import ties_matter
from ffgc.inference.messages.reading import FloatMessage, check_finite, is_finite, moments
from ffgc.inference.messages.scalars import Floats
from ffgc.schedule.ops import Schedule

__all__ = ["Solution", "log_evidence", "solve"]


@dataclass
class Solution:
    beliefs: list[Moments]  # For each query.
    log_evidence: float | None
    convergence: list[Convergence]  # For each phase.
    slots: list[FloatMessage]
    near_ties: list[int]  # Those of Scalars.near_ties, if the beliefs depend on them.
    evidence: LogEvidence = NOT_COMPUTED


def solve(schedule: Schedule, damping: float = 0.0, iterations: int = 1, goal: float = 0.0) -> Solution:
    evidence = weigh(schedule)
    solution = _solve(schedule, damping, iterations, goal)
    solution.evidence, solution.log_evidence = evidence, evidence.value
    if solution.near_ties and not ties_matter(
        schedule.graph.model, solution.beliefs, lambda: _solve(schedule, damping, iterations, goal).beliefs
    ):
        solution.near_ties = []
    return solution


def _solve(schedule: Schedule, damping: float, iterations: int, goal: float) -> Solution:
    graph, model = schedule.graph, schedule.graph.model
    rules = Rules(Floats(graph), damping)
    slots: list[FloatMessage] = [None] * schedule.slots
    convergence = []
    for phase in schedule.phases:
        if phase.cycle:
            convergence.append(iterate(phase, rules, slots, iterations, goal))
        else:
            rules.run(phase.steps, slots)
            convergence.append(Convergence())
    beliefs = []
    for query, slot in zip(model.queries, schedule.answers, strict=True):
        beliefs.append(moments(slots[slot], model.variables[query.variable].size))
        if not is_finite(slots[slot]) or _overflowed(beliefs[-1], query.component):
            for phase in schedule.phases:
                check_finite(graph, phase.steps, slots)
            raise overflow(query.span)
    return Solution(beliefs, None, convergence, slots, rules.scalars.near_ties)


def _overflowed(belief: Moments, component: int | None) -> bool:
    mean, variance = belief
    if isinstance(mean, float) or isinstance(variance, float):
        return abs(mean) == np.inf or variance == np.inf
    asked = slice(None) if component is None else component
    return bool(np.isinf(mean[asked]).any() or np.isinf(variance.diagonal()[asked]).any())
