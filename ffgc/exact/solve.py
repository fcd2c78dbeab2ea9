"""Running a schedule in floating point."""

import math
from dataclasses import dataclass

import numpy as np

from ffgc.algebra.moments import Moments
from ffgc.algebra.rules import Message, Rules
from ffgc.exact.iterate import Convergence, iterate
from ffgc.exact.reading import check_finite, is_finite, moments
from ffgc.exact.scalars import Evidence, Floats
from ffgc.language.factors import Unrolled
from ffgc.language.linear import overflow
from ffgc.schedule.steps import Schedule


@dataclass
class Solution:
    beliefs: list[Moments]  # For each query.
    log_evidence: float | None
    convergence: list[Convergence]  # For each phase.
    slots: list[Message]


def solve(schedule: Schedule, damping: float = 0.0, iterations: int = 1, goal: float = 0.0) -> Solution:
    graph, model = schedule.graph, schedule.graph.model
    log_evidence = _log_evidence(schedule)
    rules = Rules(Floats(graph), damping)
    slots: list[Message] = [None] * schedule.slots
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
        covariance = beliefs[-1][1]
        if not is_finite(slots[slot]) or (not isinstance(covariance, float) and np.isinf(covariance).any()):
            for phase in schedule.phases:
                check_finite(graph, phase.steps, slots)
            raise overflow(query.span)
    return Solution(beliefs, log_evidence, convergence, slots)


def _log_evidence(schedule: Schedule) -> float | None:
    """Passing over every factor also finds contradictions that no query would meet."""
    if schedule.evidence is None:
        return None
    evidence = Evidence(schedule.graph)
    Rules(evidence).run(schedule.evidence, [None] * schedule.slots)
    if _has_flat_prior(schedule.graph.model) or not math.isfinite(sum(evidence.terms)):
        return None
    return math.fsum(evidence.terms) + 0.0


def _has_flat_prior(model: Unrolled) -> bool:
    flat = {number for number, variable in enumerate(model.variables) if not variable.has_prior}
    groups = [set(factor.variables()) for factor in model.factors if factor.equal] if flat else []
    while shared := {variable for group in groups if group - flat for variable in group & flat}:
        flat -= shared  # Equal to a variable that has a prior.
    return bool(flat) and any(flat.intersection(factor.variables()) for factor in model.factors)
