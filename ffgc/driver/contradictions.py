"""Warning that the data grossly contradict a prior or the model."""

import contextlib

import numpy as np

from ffgc.driver.loading import Loaded
from ffgc.driver.residuals import Misfits, observed_label, observed_names, observed_row
from ffgc.errors import FFGError
from ffgc.ir.factors import Factor
from ffgc.ir.unroll import factors_of

_GROSS = 8.0  # Standard deviations. Chance gives this less than once in 1e14 observations.
_TIED = 0.999


def contradiction_warnings(loaded: Loaded, misfits: Misfits) -> list[str]:
    """One wrong value also pulls on its neighbours, but its own residual is the largest. So blame that."""
    sizes = np.nan_to_num(np.abs(misfits.values))
    gross = np.flatnonzero(sizes > _GROSS)
    if not len(gross):
        return []
    gross = gross[np.argsort(-sizes[gross], kind="stable")]
    numbers = np.searchsorted(misfits.starts, gross, side="right") - 1
    chosen = np.unique(numbers)
    factors = dict(zip(chosen.tolist(), factors_of(loaded.ir, chosen), strict=True))
    within = gross - misfits.starts[numbers]
    rows = list(zip(numbers.tolist(), within.tolist(), sizes[gross].tolist(), strict=True))
    observations = [row for row in rows if factors[row[0]].observed is not None]
    others = [row for row in rows if factors[row[0]].observed is None]
    worst, found = _TIED * rows[0][2], []
    if others and others[0][2] >= worst:
        factor = factors[others[0][0]]
        # A shock in a loop that ties with an observation says nothing more than the observation does.
        if factor.step is None or not observations or observations[0][2] < worst:
            found.append(_of_prior(loaded, factor, others[0][2]))
    if observations:
        number, row, size = observations[0]
        if found and size < worst:
            found[0] += f". The observation that fits worst is {_describe(loaded, factors[number], row)}"
        else:
            found.append(_of_observation(loaded, factors[number], row, size, len(observations) - 1))
    return found


def _of_prior(loaded: Loaded, factor: Factor, size: float) -> str:
    label, span = loaded.ir.variables[factor.target].label, factor.span
    what, remedy = "the prior", "check the units, widen it, or use Flat()"
    if factor.terms:
        what, remedy = "what the model says", "check its variance and the units"
    return (
        f"{span}: the data contradict {what} of {label} (line {span.line}), "
        f"by {_figure(size)} standard deviations; {remedy}"
    )


def _of_observation(loaded: Loaded, factor: Factor, row: int, size: float, more: int) -> str:
    others = f", and {more:,} more {'is' if more == 1 else 'are'} over {_GROSS:g}" if more else ""
    return (
        f"{factor.span}: the data contradict the model (line {factor.span.line}): "
        f"{_describe(loaded, factor, row)} is {_figure(size)} standard deviations from what the rest "
        f"predicts{others}; check {'the values' if more else 'that value'}, the units and the variances"
    )


def _figure(size: float) -> str:
    return f"{size:,.0f}" if size < 1e6 else f"{size:.2g}"


def _describe(loaded: Loaded, factor: Factor, row: int) -> str:
    assert factor.observed is not None
    name = observed_names(factor)[row]
    where = [label] if (label := observed_label(loaded.ir, factor, row)) else []
    if place := observed_row(factor, row):
        declared = loaded.bindings.declarations.get(place[0])
        if declared and not declared.inline:
            with contextlib.suppress(FFGError):
                if origin := loaded.bindings.column(declared.name)[1]:
                    where.append(f"row {origin.rows[place[1]]} of {origin.file}")
    value = f"{np.ravel(factor.observed)[row]:.10g}"
    shown = f"{name} = {value}" if factor.observed_as else f"{value} ({name})"
    return f"{shown} ({', '.join(where)})" if where else shown
