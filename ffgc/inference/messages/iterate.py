"""Repeating a cycle of steps until its beliefs settle."""

from dataclasses import dataclass, field

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.gaussian.rules import Rules
from ffgc.inference.messages.reading import FloatMessage, is_finite, moments
from ffgc.inference.messages.scalars import Gaussian
from ffgc.schedule.ops import Phase

_RUNAWAY = 1e9  # Times the largest change of the first cycles.
_FIRST_CYCLES = 5
_ROUNDING = 1e-13


@dataclass
class Convergence:
    cycles: int = 0
    converged: bool = True
    change: float = 0.0  # In the last cycle: of a mean in standard deviations, or of a variance relatively.
    undetermined: set[int] = field(
        default_factory=set
    )  # Variables whose beliefs rest on the first guesses alone.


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
                change = _change(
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
            changes.append(_change(before, now))
            # Slow progress leaves much more to go than the last step shows.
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


def _change(before: Array, now: Array) -> float:
    if (np.isnan(before) != np.isnan(now)).any():
        return 1.0
    variance = np.maximum(before[:, 1], now[:, 1])
    with np.errstate(all="ignore"):
        moved = np.maximum(np.abs(now - before) - _ROUNDING * np.abs(now), 0)
        changes = moved / np.column_stack([np.sqrt(variance), variance])
    return float(np.nan_to_num(changes, posinf=1.0).max(initial=0))


def _diverged(rules: Rules[Gaussian], cycle: int) -> FFGError:
    return FFGError(
        f"the loopy schedule diverges: after {cycle} iterations the beliefs move further each time",
        hint=f"raise --damping (now {rules.damping:g}) towards 1, or use --schedule tree for exact answers",
    )
