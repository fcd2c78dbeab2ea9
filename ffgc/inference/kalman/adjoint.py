"""The backward pass of the disturbance smoother (de Jong 1989), which residuals and gradients share.

The *misfit* is the vector of standardised innovations, and the log evidence holds minus half its square. That
is quadratic in a shift of any mean. Going back through the filter's gains gives each stage the quadratic form
of all later ones, and needs no noise to be invertible.
"""

from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.inference.kalman.diffuse import Elimination, Regression
from ffgc.inference.kalman.filter import Batch, Filtered, batch_sequence
from ffgc.inference.kalman.update import norms
from ffgc.tolerances import FULL_LEVERAGE, ZERO_CURVATURE


class Response(NamedTuple):
    """How a batch answers changes in its constraints' means, and in its directions: the state and noises."""

    gain: Array  # Minus the change in the mean of each row after the constraints, by constraint.
    whiten: Array | None  # The change in `misfit`, by constraint. A pool's would be too large.
    slope: Array  # Of half its own squared misfit, by constraint.
    curvature: Array
    least: Array | float  # A total curvature below this is rounding.
    misfit: Array
    whitened: Array  # The change in `misfit`, by direction.
    onward: Array  # The change in the next mean, by direction.


def respond(batch: Batch, with_noises: bool) -> Response:
    pattern, count = batch.pattern, batch.pattern.constraints
    directions = batch.own(batch.matrices.gain)[:, : count + pattern.after]
    if with_noises:
        parts = directions, batch.own(batch.matrices.noise)[:, : count + pattern.after]
        length = max(map(len, parts))
        directions = np.concatenate([np.broadcast_to(p, (length, *p.shape[1:])) for p in parts], axis=2)
    seen, kept = directions[:, :count], directions[:, count:]
    solved = batch.diffuse.solved if batch.diffuse else None
    least: Array | float = 0.0
    whiten: Any
    if isinstance(solved, Regression):
        deviations, basis = batch.own(batch.matrices.floor), (solved.design @ solved.inverse)[None]
        scaled = basis[:, :count].swapaxes(1, 2) / deviations
        gain, whiten, misfit = solved.loadings @ solved.inverse @ scaled, None, solved.misfit[None]
        whitened = -basis @ (scaled @ seen)
        whitened[:, :count] += seen / deviations[:, :, None]
        spare = 1 - norms(basis[:, :count]) ** 2
        curvature, slope = spare * (spare > FULL_LEVERAGE) / deviations**2, misfit[:, :count] / deviations
        least = FULL_LEVERAGE / deviations**2
    else:
        left = batch.constraints
        triangle, misfit = batch.arrays[:, :left, :left], batch.innovations
        # Reversed, the triangle is upper, so that solving exchanges no rows.
        whiten = 1 / triangle if left == 1 else np.linalg.inv(triangle[:, ::-1, ::-1])[:, ::-1, ::-1]
        if isinstance(solved, Elimination):
            whiten = whiten @ solved.mixing[:left]
            gain = batch.arrays[:, left:, :left] @ whiten - solved.mixing[left:]
            least = np.zeros(count)
            least[solved.spent] = (
                ZERO_CURVATURE / np.where(solved.spent_size > 0, solved.spent_size, np.inf) ** 2
            )
        else:
            gain = batch.arrays[:, left:, :left] @ whiten
        whitened = whiten @ seen
        slope, curvature = (misfit[:, None, :] @ whiten)[:, 0], (whiten * whiten).sum(axis=1)
    onward = kept - gain[:, : pattern.after] @ seen
    return Response(gain, whiten, slope, curvature, least, misfit, whitened, onward)


def later_forms(filtered: Filtered, responses: list[Response], smooth: bool = False) -> list[Array]:
    """For each stage of each batch: the squared misfit of all later stages, as a form in (Δ next mean, 1).

    With `smooth`, further rows give the smoothed ε and δ after the stage, as linear functions of the same.
    """
    batches, sequence = filtered.batches, batch_sequence(filtered.batches)
    feeds = [_feed(*pair, smooth) for pair in zip(batches, responses, strict=True)]
    later: list[list[Array]] = [[] for _ in feeds]
    last = batches[sequence[-1]]
    form = np.zeros((last.pattern.after + 1 + smooth * last.link.shape[2], last.pattern.after + 1))
    for kind in sequence[::-1]:
        later[kind].append(form)
        own, back, onward = next(feeds[kind])
        form = own + back.dot(form).dot(onward)
    return [np.array(forms[::-1]) for forms in later]


def _feed(batch: Batch, response: Response, smooth: bool) -> "zip[tuple[Array, Array, Array]]":
    before, after = batch.pattern.before, batch.pattern.after
    whitened = np.concatenate([response.whitened[:, :, :before], response.misfit[:, :, None]], axis=2)
    onward = np.zeros((len(whitened), after + 1, before + 1))
    onward[:, :-1, :-1], onward[:, -1, -1] = response.onward[:, :, :before], 1
    own, back = whitened.swapaxes(1, 2) @ whitened, onward.swapaxes(1, 2)
    if smooth:
        rows, seen = batch.earlier, batch.own(batch.matrices.gain)[:, : batch.pattern.constraints]
        link, means = batch.link[:, rows], batch.means[:, batch.constraints :, None][:, rows]
        own = np.concatenate([own, np.concatenate([-response.gain[:, rows] @ seen, means], axis=2)], axis=1)
        both = np.zeros((len(own), own.shape[1], after + 1 + link.shape[2]))
        both[:, : before + 1, : after + 1], both[:, before + 1 :, after + 1 :] = back, link
        back = both
    return zip(own[::-1], back[::-1], onward[::-1], strict=True)
