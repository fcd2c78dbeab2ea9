"""Finding out whether answers depend on gains that could not be told from rounding error."""

import contextvars
from collections.abc import Callable

import numpy as np

from ffgc.errors import FFGError
from ffgc.gaussian.lu import keep_near_ties
from ffgc.gaussian.moments import Moments
from ffgc.ir.factors import Unrolled

_AGREEMENT = 1e-4
_ROUNDING = 1e-10  # Of the largest deviation under a name: what a near tie may change and not matter.


def ties_matter(model: Unrolled, beliefs: list[Moments], solve_again: Callable[[], list[Moments]]) -> bool:
    """`beliefs` took such gains for zero. Solve again with them kept, and compare."""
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
    rounding = _ROUNDING * np.sqrt(widest[family])
    close = np.abs(mean - other_mean) <= _AGREEMENT * np.sqrt(variance) + 1e-12 * np.abs(mean) + rounding
    close &= np.abs(variance - other_variance) <= _AGREEMENT * variance + rounding**2
    return bool((close | np.isnan(mean) & np.isnan(other_mean)).all())
