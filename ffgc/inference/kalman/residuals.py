"""Standardised residuals: how hard everything else pulls on each observation, prior and noise.

The log density is quadratic in any observed value or offset. Its slope there, over the root of its
curvature, is that value's distance from what all the rest predicts, in standard deviations. One pass
backward through the filter's gains gives every slope and curvature (de Jong 1989), with no noise needed.
"""

from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.inference.kalman.diffuse import Elimination, Regression
from ffgc.inference.kalman.filter import Batch, Filtered, batch_sequence
from ffgc.inference.kalman.update import norms
from ffgc.tolerances import FULL_LEVERAGE, ZERO_CURVATURE


class _Response(NamedTuple):
    """How a batch answers changes in its constraints' means, and in its directions: the state and noises."""

    gain: Array  # Minus the change in the next mean, by constraint.
    slope: Array  # Of its own misfit, by constraint.
    curvature: Array
    least: Array | float  # A total curvature below this is rounding.
    misfit: Array
    whitened: Array  # The change in `misfit`, by direction.
    onward: Array  # The change in the next mean, by direction.


@np.errstate(all="ignore")
def standardised_residuals(filtered: Filtered, found: Array) -> None:
    """Fill in `found`, by equation: left less right, or NaN."""
    responses = [_respond(batch) for batch in filtered.batches]
    feeds = [_feed(batch, response) for batch, response in zip(filtered.batches, responses, strict=True)]
    later: list[list[Array]] = [[] for _ in feeds]
    sequence = batch_sequence(filtered.batches)
    # The misfit of all later stages, as a quadratic form in (change of mean, 1).
    form = np.zeros((filtered.batches[sequence[-1]].pattern.after + 1,) * 2)
    for kind in sequence[::-1]:
        later[kind].append(form)
        own, onward, back = next(feeds[kind])
        form = own + back.dot(form).dot(onward)
    for batch, response, forms in zip(filtered.batches, responses, later, strict=True):
        pattern, stack = batch.pattern, np.array(forms[::-1])
        whitened, onward = (part[:, :, pattern.before :] for part in (response.whitened, response.onward))
        slope = (response.misfit[:, None, :] @ whitened)[:, 0]
        of_noises = _standardise(stack, onward, slope, (whitened * whitened).sum(axis=1), ZERO_CURVATURE)
        of_constraints = _standardise(stack, -response.gain, *response[1:4])
        equations = pattern.equations[batch.members]
        found[equations[:, batch.matrices.sources]] = of_noises
        found[equations[:, pattern.constraining]] = of_constraints


def _standardise(forms: Array, onward: Array, slope: Array, curvature: Array, least: Array | float) -> Array:
    slope = slope + (forms[:, -1:, :-1] @ onward)[:, 0]
    curvature = curvature + ((forms[:, :-1, :-1] @ onward) * onward).sum(axis=1)
    return np.where((curvature > least) & np.isfinite(curvature), -slope / np.sqrt(curvature) + 0.0, np.nan)


def _feed(batch: Batch, response: _Response) -> "zip[tuple[Array, Array, Array]]":
    before, after = batch.pattern.before, batch.pattern.after
    whitened = np.concatenate([response.whitened[:, :, :before], response.misfit[:, :, None]], axis=2)
    onward = np.zeros((len(whitened), after + 1, before + 1))
    onward[:, :-1, :-1], onward[:, -1, -1] = response.onward[:, :, :before], 1
    own = whitened.swapaxes(1, 2) @ whitened
    return zip(own[::-1], onward[::-1], onward.swapaxes(1, 2)[::-1], strict=True)


def _respond(batch: Batch) -> _Response:
    pattern, count = batch.pattern, batch.pattern.constraints
    parts = [
        batch.own(part)[:, : count + pattern.after] for part in (batch.matrices.gain, batch.matrices.noise)
    ]
    length = max(map(len, parts))
    directions = np.concatenate([np.broadcast_to(part, (length, *part.shape[1:])) for part in parts], axis=2)
    seen, kept = directions[:, :count], directions[:, count:]
    solved = batch.diffuse.solved if batch.diffuse else None
    least: Array | float = 0.0
    if isinstance(solved, Regression):
        deviations, basis = batch.own(batch.matrices.floor), (solved.design @ solved.inverse)[None]
        scaled = basis[:, :count].swapaxes(1, 2) / deviations
        gain, misfit = solved.loadings @ solved.inverse @ scaled, solved.misfit[None]
        whitened = -basis @ (scaled @ seen)
        whitened[:, :count] += seen / deviations[:, :, None]
        spare = 1 - norms(basis[:, :count]) ** 2
        curvature, slope = spare * (spare > FULL_LEVERAGE) / deviations**2, misfit[:, :count] / deviations
        least = FULL_LEVERAGE / deviations**2
    else:
        left = batch.constraints
        mixing = np.eye(count + pattern.after, count) if solved is None else solved.mixing
        triangle, misfit = batch.arrays[:, :left, :left], batch.innovations
        # Reversed, the triangle is upper, so that solving exchanges no rows.
        whiten = (
            1 / triangle if left == 1 else np.linalg.inv(triangle[:, ::-1, ::-1])[:, ::-1, ::-1]
        ) @ mixing[:left]
        state = slice(left, left + pattern.after)
        gain, whitened = batch.arrays[:, state, :left] @ whiten - mixing[state], whiten @ seen
        slope, curvature = (misfit[:, None, :] @ whiten)[:, 0], (whiten * whiten).sum(axis=1)
        if isinstance(solved, Elimination):
            least = np.zeros(count)
            least[solved.spent] = (
                ZERO_CURVATURE / np.where(solved.spent_size > 0, solved.spent_size, np.inf) ** 2
            )
    return _Response(gain, slope, curvature, least, misfit, whitened, kept - gain @ seen)


@np.errstate(all="ignore")
def looks_ordinary(filtered: Filtered) -> bool:
    """Whether the innovations leave no room for a gross residual: none is large, nor their sum or power."""
    parts = [(batch.innovations * np.sign(batch.pivots)).ravel() for batch in filtered.batches]
    solutions = [batch.diffuse.solved for batch in filtered.batches if batch.diffuse]
    errors = np.concatenate([[0.0], *parts, *(s.misfit for s in solutions if isinstance(s, Regression))])
    excess = (errors @ errors - len(errors)) / np.sqrt(2)
    return bool(np.abs(errors).max() < 5 and max(abs(errors.sum()), excess) < 4 * np.sqrt(len(errors)))
