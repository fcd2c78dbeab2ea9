"""Standardised residuals: how hard everything else pulls on each observation, prior and noise.

The log density is quadratic in any observed value or offset. Its slope there, over the root of its
curvature, is that value's distance from what all the rest predicts, in standard deviations. The backward
pass of `adjoint.py` gives every slope and curvature.
"""

import numpy as np

from ffgc.arrays import Array
from ffgc.inference.kalman.adjoint import Response, later_forms, respond
from ffgc.inference.kalman.diffuse import Regression
from ffgc.inference.kalman.filter import Batch, Filtered
from ffgc.tolerances import ZERO_CURVATURE


@np.errstate(all="ignore")
def standardised_residuals(filtered: Filtered, found: Array) -> None:
    """Fill in `found`, by equation: left less right, or NaN."""
    responses = [respond(batch, True) for batch in filtered.batches]
    for batch, response, forms in zip(
        filtered.batches, responses, later_forms(filtered, responses), strict=True
    ):
        pattern = batch.pattern
        whitened, onward = (part[:, :, pattern.before :] for part in (response.whitened, response.onward))
        slope = (response.misfit[:, None, :] @ whitened)[:, 0]
        of_noises = _standardise(forms, onward, slope, (whitened * whitened).sum(axis=1), ZERO_CURVATURE)
        of_constraints = _standardise(forms, *_by_constraint(batch, response), response.least)
        equations = pattern.equations[batch.members]
        found[equations[:, batch.matrices.sources]] = of_noises[:, : len(batch.matrices.sources)]
        found[equations[:, pattern.constraining]] = of_constraints


def _by_constraint(batch: Batch, response: Response) -> tuple[Array, Array, Array]:
    """The change in the next mean, the slope and the curvature, by each of the model's own constraints."""
    onward = -response.gain[:, : batch.pattern.after]
    if batch.collapse is None or response.whiten is None:
        return onward, response.slope, response.curvature
    matrix, _, rest, _ = batch.collapse.reduction
    curvature = np.square(response.whiten @ matrix).sum(axis=1) + np.square(rest).sum(axis=0)
    return onward @ matrix, response.slope @ matrix + batch.spare @ rest, curvature


def _standardise(forms: Array, onward: Array, slope: Array, curvature: Array, least: Array | float) -> Array:
    slope = slope + (forms[:, -1:, :-1] @ onward)[:, 0]
    curvature = curvature + ((forms[:, :-1, :-1] @ onward) * onward).sum(axis=1)
    return np.where((curvature > least) & np.isfinite(curvature), -slope / np.sqrt(curvature) + 0.0, np.nan)


@np.errstate(all="ignore")
def looks_ordinary(filtered: Filtered) -> bool:
    """Whether the innovations leave no room for a gross residual: none is large, nor their sum or power."""
    if any(batch.collapse for batch in filtered.batches):  # Those spread one wild reading over many.
        return False
    parts = [(batch.innovations * np.sign(batch.pivots)).ravel() for batch in filtered.batches]
    solutions = [batch.diffuse.solved for batch in filtered.batches if batch.diffuse]
    errors = np.concatenate([[0.0], *parts, *(s.misfit for s in solutions if isinstance(s, Regression))])
    excess = (errors @ errors - len(errors)) / np.sqrt(2)
    return bool(np.abs(errors).max() < 5 and max(abs(errors.sum()), excess) < 4 * np.sqrt(len(errors)))
