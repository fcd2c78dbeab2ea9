"""Running a schedule in floating point."""

import contextlib
import contextvars
import math
from dataclasses import dataclass

import numpy as np

from ffgc.algebra.elimination import keep_doubtful
from ffgc.algebra.moments import Moments
from ffgc.algebra.rules import Message, Rules
from ffgc.errors import FFGError
from ffgc.exact.iterate import Convergence, iterate
from ffgc.exact.reading import check_finite, is_finite, moments
from ffgc.exact.scalars import Evidence, Floats
from ffgc.language.factors import Unrolled
from ffgc.language.linear import overflow
from ffgc.schedule.steps import Schedule

_AGREEMENT = 1e-4


@dataclass
class Solution:
    beliefs: list[Moments]  # For each query.
    log_evidence: float | None
    convergence: list[Convergence]  # For each phase.
    slots: list[Message]
    doubts: list[int]  # Those of Scalars.doubts, if the beliefs depend on them.


def solve(schedule: Schedule, damping: float = 0.0, iterations: int = 1, goal: float = 0.0) -> Solution:
    log_evidence = _log_evidence(schedule)
    solution = _solve(schedule, damping, iterations, goal)
    solution.log_evidence = log_evidence
    if solution.doubts:
        context = contextvars.copy_context()
        context.run(keep_doubtful.set, True)
        with contextlib.suppress(FFGError):
            other = context.run(_solve, schedule, damping, iterations, goal)
            if all(map(_agree, solution.beliefs, other.beliefs)):
                solution.doubts = []
    return solution


def _agree(first: Moments, second: Moments) -> bool:
    (mean, variance), (other_mean, other_variance) = (
        (np.ravel(belief[0]), np.diag(np.atleast_2d(belief[1]))) for belief in (first, second)
    )
    close = np.abs(mean - other_mean) <= _AGREEMENT * np.sqrt(variance) + 1e-12 * np.abs(mean)
    close &= np.abs(variance - other_variance) <= _AGREEMENT * variance
    return bool((close | np.isnan(mean) & np.isnan(other_mean)).all())


def _solve(schedule: Schedule, damping: float, iterations: int, goal: float) -> Solution:
    graph, model = schedule.graph, schedule.graph.model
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
    return Solution(beliefs, None, convergence, slots, rules.scalars.doubts)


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
