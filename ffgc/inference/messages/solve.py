"""Running a schedule in floating point.

A tree schedule runs once, and a loopy one repeats its cycle until the beliefs converge. If a gain could not
be told from rounding error (a near tie), the schedule runs again to show whether the answers depend on it.
"""

import contextvars
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array
from ffgc.errors import FFGError, overflow
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.gaussian.lu import keep_near_ties
from ffgc.gaussian.rules import Rules
from ffgc.inference.messages.evidence import NOT_COMPUTED, LogEvidence, log_evidence
from ffgc.inference.messages.floats import FloatMessage, Floats, Gaussian, check_finite, is_finite, moments
from ffgc.ir.factors import Unrolled
from ffgc.schedule.ops import Phase, Schedule

_RUNAWAY = 1e9  # Iteration has diverged once a change is this many times the largest of the first cycles.
_FIRST_CYCLES = 5


@dataclass
class Convergence:
    cycles: int = 0
    converged: bool = True
    change: float = 0.0  # In the last cycle: of a mean in standard deviations, or of a variance relatively.
    undetermined: set[int] = field(default_factory=set)  # Variables whose beliefs rest on the guesses alone.


def iterate(
    phase: Phase, rules: Rules[Gaussian], slots: list[FloatMessage], most: int, goal: float
) -> Convergence:
    start, guesses = slots.copy(), rules.guesses
    rules.run(phase.steps, slots)
    outcome = _repeat(phase, rules, slots, most, goal)
    if rules.guesses > guesses and outcome.converged:
        # Only other guesses can show whether the data pin a belief down.
        generator, usual = np.random.default_rng(0), rules.guessed_mean
        rules.guessed_mean = lambda: float(generator.normal())
        rules.run(phase.steps, start)
        rules.guessed_mean = usual
        if _repeat(phase, rules, start, most, goal).converged:
            for variable in phase.watched:
                change = largest_change(
                    _state(phase, rules, slots, [variable]), _state(phase, rules, start, [variable])
                )
                if change > 0.1:
                    outcome.undetermined.add(variable)
    return outcome


def _repeat(
    phase: Phase, rules: Rules[Gaussian], slots: list[FloatMessage], most: int, goal: float
) -> Convergence:
    before: Array | None = None
    changes: list[float] = []
    for cycle in range(1, most + 1):
        rules.run(phase.cycle, slots)
        if not all(is_finite(slots[slot]) for slot in phase.watched.values()):
            raise _diverged(rules, cycle)
        now = _state(phase, rules, slots, list(phase.watched))
        if before is not None:
            changes.append(largest_change(before, now))
            # Convergence is geometric, so the distance left is about the last change / (1 - ratio).
            ratio = min(changes[-1] / changes[-2], 0.999) if len(changes) > 1 else 0.999
            if changes[-1] <= goal * (1 - ratio):
                return Convergence(cycle, True, changes[-1])
            if changes[-1] > _RUNAWAY * max(changes[:_FIRST_CYCLES]):
                raise _diverged(rules, cycle)
        before = now
    half = len(changes) // 2
    if half > _FIRST_CYCLES and max(changes[half:]) > 2 * max(changes[:half]):
        raise _diverged(rules, most)
    return Convergence(most, False, changes[-1] if changes else 1.0)


def _state(phase: Phase, rules: Rules[Gaussian], slots: list[FloatMessage], variables: list[int]) -> Array:
    """A row of mean and variance for each component."""
    declared = rules.scalars.graph.model.variables
    rows: list[tuple[float, float]] = []
    for variable in variables:
        mean, variance = moments(slots[phase.watched[variable]], declared[variable].size)
        if isinstance(mean, float) and isinstance(variance, float):
            rows.append((mean, variance))
        else:
            rows += zip(np.ravel(mean), np.diag(variance), strict=True)
    return np.array(rows).reshape(-1, 2)


def largest_change(before: Array, now: Array) -> float:
    """Between rows of mean and variance: of a mean in standard deviations, or of a variance relatively."""
    if (np.isnan(before) != np.isnan(now)).any():
        return 1.0
    variance = np.maximum(before[:, 1], now[:, 1])
    with np.errstate(all="ignore"):
        moved = np.maximum(np.abs(now - before) - tolerances.UNCHANGED_BELIEF * np.abs(now), 0)
        changes = moved / np.column_stack([np.sqrt(variance), variance])
    return float(np.nan_to_num(changes, posinf=1.0).max(initial=0))


def _diverged(rules: Rules[Gaussian], cycle: int) -> FFGError:
    return FFGError(
        f"the loopy schedule diverges: after {cycle} iterations the beliefs move further each time",
        hint=f"raise --damping (now {rules.damping:g}) towards 1, or use --schedule tree for exact answers",
    )


def ties_matter(model: Unrolled, beliefs: list[Moments], solve_again: Callable[[], list[Moments]]) -> bool:
    """`beliefs` took the near ties for zero. Solve again with them kept, and report whether that differs."""
    context = contextvars.copy_context()
    context.run(keep_near_ties.set, True)
    try:
        return not _agree(model, beliefs, context.run(solve_again))
    except FFGError:
        return True


def _agree(model: Unrolled, first: list[Moments], second: list[Moments]) -> bool:
    (mean, variance), (other_mean, other_variance) = (
        np.hstack([[np.ravel(mean), np.atleast_2d(variance).diagonal()] for mean, variance in beliefs])
        for beliefs in (first, second)
    )
    variables = [model.variables[query.variable] for query in model.queries]
    names = np.repeat([variable.name for variable in variables], [variable.size for variable in variables])
    family, widest = np.unique(names, return_inverse=True)[1], np.zeros(len(names))
    np.fmax.at(widest, family, variance)
    rounding = tolerances.TIE_SD_ROUNDING * np.sqrt(widest[family])
    close = (
        np.abs(mean - other_mean)
        <= tolerances.TIE_CHANGE * np.sqrt(variance) + tolerances.TIE_MEAN_ROUNDING * np.abs(mean) + rounding
    )
    close &= np.abs(variance - other_variance) <= tolerances.TIE_CHANGE * variance + rounding**2
    return bool((close | np.isnan(mean) & np.isnan(other_mean)).all())


@dataclass
class Solution:
    schedule: Schedule
    beliefs: list[Moments]  # One for each query.
    convergence: list[Convergence]  # One for each phase.
    slots: list[FloatMessage]
    near_ties: list[int]  # Those of Scalars.near_ties, if the beliefs depend on them.
    evidence: LogEvidence = NOT_COMPUTED


def solve(schedule: Schedule, damping: float = 0.0, iterations: int = 1, goal: float = 0.0) -> Solution:
    evidence = log_evidence(schedule)
    solution = _solve(schedule, damping, iterations, goal)
    solution.evidence = evidence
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
    return Solution(schedule, beliefs, convergence, slots, rules.scalars.near_ties)


def _overflowed(belief: Moments, component: int | None) -> bool:
    mean, variance = belief
    if isinstance(mean, float) or isinstance(variance, float):
        return abs(mean) == np.inf or variance == np.inf
    asked = slice(None) if component is None else component
    return bool(np.isinf(mean[asked]).any() or np.isinf(variance.diagonal()[asked]).any())
