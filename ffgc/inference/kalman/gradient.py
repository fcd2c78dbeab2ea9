"""The gradient of the log evidence by every stage's matrices, from one backward pass.

Let u shift the means of a stage's rows: its constraints and its next state. The log evidence L is quadratic
in u, with the slope λ and the curvature -D. Then (Koopman and Shephard 1992, for the first two):

    ∂L/∂offset = λ        ∂L/∂(the covariance of the rows' noise) = (λλᵀ - D) / 2
    ∂L/∂gain = λ x̂ᵀ + (∂x̂/∂u)ᵀ, where x̂ is the smoothed mean of what the gain multiplies.

None of these inverts a noise, so they hold for exact relations and at a variance of 0.
"""

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.inference.kalman.adjoint import Response, later_forms, respond
from ffgc.inference.kalman.filter import Batch, Filtered, batch_sequence
from ffgc.inference.kalman.stages import Pattern
from ffgc.ir.step import Slopes


def stage_slopes(filtered: Filtered, patterns: list[Pattern], gains: bool) -> list[Slopes]:
    """For each pattern of a model that asks nothing. `gains` needs a pass that recorded for the smoother."""
    batches = filtered.batches
    responses = [respond(batch, False) for batch in batches]
    forms = later_forms(filtered, responses, gains)
    means = _entering_means(batches) if gains else [None] * len(batches)
    found: dict[Pattern, list[tuple[Ints, Slopes]]] = {pattern: [] for pattern in patterns}
    for batch, response, form, mean in zip(batches, responses, forms, means, strict=True):
        found[batch.pattern].append((batch.members, _slopes(batch, response, form, mean)))
    return list(map(Slopes.joined, found.values()))


def _slopes(batch: Batch, response: Response, forms: Array, entering: Array | None) -> Slopes:
    count, after = batch.pattern.constraints, batch.pattern.after
    onward = np.zeros((len(forms), after, count + after))  # The change in the next mean, by u.
    onward[:, :, :count], onward[:, :, count:] = -response.gain[:, :after], np.eye(after)
    pulled = forms[:, :, :-1] @ onward
    offset = -pulled[:, after]
    offset[:, :count] -= response.slope
    if response.whiten is None:
        curvature = response.curvature + (pulled[:, :after] * onward).sum(axis=1)[:, :count]
        covariance = (offset[:, :count] ** 2 - curvature) / 2
    else:
        curvature = onward.swapaxes(1, 2) @ pulled[:, :after]
        curvature[:, :count, :count] += response.whiten.swapaxes(1, 2) @ response.whiten
        covariance = (offset[:, :, None] * offset[:, None, :] - curvature) / 2
    if entering is None:
        return Slopes(offset, covariance, None)
    # The rows after the next state stand for the earlier ε, the earlier δ and the new δ.
    link = batch.link[:, after:]
    smoothed = batch.means[:, batch.constraints + after :, None] + link @ forms[:, after + 1 :, -1:]
    change = link @ pulled[:, after + 1 :]
    change[:, :, :count] -= response.gain[:, after:]
    by_sources = offset[:, :, None] * smoothed.swapaxes(1, 2) + change.swapaxes(1, 2)
    loadings = np.array(batch.roots)
    if batch.diffuse and (flat := batch.diffuse.entered.flat) is not None:
        loadings = np.concatenate([loadings, flat[None]], axis=2)
    old = loadings.shape[2]
    by_state = by_sources[:, :, :old] @ loadings.swapaxes(1, 2) + offset[:, :, None] * entering[:, None, :]
    return Slopes(offset, covariance, np.concatenate([by_state, by_sources[:, :, old:]], axis=2))


def _entering_means(batches: list[Batch]) -> list[Array]:
    """The mean of the state before each stage."""
    leaving = [iter(b.means[:, b.constraints : b.constraints + b.pattern.after]) for b in batches]
    found: list[list[Array]] = [[] for _ in batches]
    mean = np.zeros(0)
    for kind in batch_sequence(batches):
        found[kind].append(mean)
        mean = next(leaving[kind])
    return [np.array(own) for own in found]
