"""How far each observation lies from what all the others predict for it."""

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ffgc.arrays import Array, Ints, runs
from ffgc.errors import FFGError
from ffgc.graph.forney import build_graph
from ffgc.inference.exact import Part, filter_parts, unroll_parts
from ffgc.inference.kalman.filter import Filtered
from ffgc.inference.kalman.residuals import standardised_residuals
from ffgc.inference.kalman.update import DeclinedError
from ffgc.inference.messages.solve import solve
from ffgc.ir.factors import Factor, Query, Unrolled, Variable, as_matrix, indexed
from ffgc.ir.model import IR
from ffgc.ir.unroll import factors_of
from ffgc.schedule.tree import schedule_tree
from ffgc.tolerances import MOST_NARROWING_FOR_RESIDUALS

if TYPE_CHECKING:
    from ffgc.inference.approximation.sites import Sites

_SPARE = 1e-7


@dataclass(repr=False, eq=False)
class Residuals:
    """One row for each observed scalar, in the order of the model's text."""

    names: list[str]  # Such as y[3], y[3][0], or "line 7" where the left side is no plain datum.
    labels: list[str | None]  # The row's year, date or name.
    factors: list[int]  # Their numbers, which give the line.
    observed: Array
    values: Array  # In standard deviations. NaN where the others predict nothing.


class Misfits(NamedTuple):
    """The standardised residual of every row of every factor: of priors and noises too."""

    values: Array
    starts: Ints  # Of each factor's rows, and one past the last.


def find_misfits(passes: dict[Part, Filtered], left: list[Part], by_messages: bool) -> Misfits:
    """`passes` are at hand, and the parts `left` have none. `by_messages` allows a second exact solution."""
    some = [*passes, *left][0]
    starts = some.coefficients.starts
    values = np.full(starts[-1], np.nan)
    more, left = filter_parts(left, _filter)
    for filtered in [*passes.values(), *more.values()]:
        standardised_residuals(filtered, values)
    if left and by_messages:
        rest, numbers, _ = unroll_parts(left)
        with contextlib.suppress(FFGError), np.errstate(all="ignore"):
            for place, residuals in _from_noises(rest).items():
                values[starts[numbers[place]] + np.arange(len(residuals))] = residuals
    for block, numbers in zip(some.model.blocks, some.model.numbers, strict=True):
        if block.kind == "equal":
            values[starts[numbers, None] + np.arange(block.equations)] = np.nan
    return Misfits(values, starts)


@np.errstate(all="ignore")
def with_likelihoods(misfits: Misfits, sites: "Sites") -> Misfits:
    """From the misfits of a model's stand-ins to its own, in which likelihoods have their residuals."""
    starts = misfits.starts[: sites.model.factor_count + 1]
    values = misfits.values[: starts[-1]]
    if sites.likelihoods:  # A weak message has a far mean, which would make any prior look contradicted.
        is_observed = np.isin(np.arange(sites.model.factor_count), sites.model.observations())
        values[~is_observed.repeat(np.diff(starts))] = np.nan
    for site in sites.likelihoods:
        values[starts[sites.model.numbers_of[site.block]]] = site.residuals()
    return Misfits(values, starts)


def _filter(part: Part) -> Filtered:
    filtered = part.kalman().filter()
    if not filtered.narrowing <= MOST_NARROWING_FOR_RESIDUALS:
        raise DeclinedError("too few digits are left")
    return filtered


def observed_residuals(model: IR, misfits: Misfits) -> Residuals:
    chosen, observed = model.observations(), np.zeros(len(misfits.values))
    for block, numbers in zip(model.blocks, model.numbers, strict=True):
        if block.observed:
            observed[misfits.starts[numbers, None] + np.arange(block.size)] = block.observed.by_lane()
    factors = factors_of(model, chosen)
    names = [name for factor in factors for name in observed_names(factor)]
    labels = [observed_label(model, factor, row) for factor in factors for row in range(factor.size)]
    owners, within = runs(np.diff(misfits.starts)[chosen])
    rows = misfits.starts[chosen[owners]] + within
    return Residuals(names, labels, chosen[owners].tolist(), observed[rows], misfits.values[rows])


def observed_names(factor: Factor) -> list[str]:
    if factor.observed_as is None:
        name = f"line {factor.span.line}" + (f", step {factor.step}" if factor.step is not None else "")
    else:
        name = indexed(*factor.observed_as)
    if factor.size == 1 and not factor.kept:
        return [name]
    return [f"{name}[{component}]" for component in factor.kept or range(factor.size)]


def observed_row(factor: Factor, row: int) -> tuple[str, int] | None:
    """The name of the data that a factor's row observes, and the first index."""
    if not (datum := factor.observed_as or factor.worked_from):
        return None
    name, index = datum
    return name, index[0] if index else factor.kept[row] if factor.kept else row


def observed_label(model: IR, factor: Factor, row: int) -> str | None:
    if model.row_labels and (place := observed_row(factor, row)) and place[0] in model.row_labels:
        return model.row_labels[place[0]][place[1]] or None
    return None


def _from_noises(model: Unrolled) -> dict[int, Array]:
    """From the belief in the noise of each observation and prior. This leaves out the exact ones."""
    chosen = {
        number: covariance
        for number, factor in enumerate(model.factors)
        if factor.variance is not None and (factor.observed is not None or not factor.terms)
        for covariance in [as_matrix(factor.variance, factor.size)]
        if factor.component is None and np.linalg.slogdet(covariance)[0] > 0
    }
    if not chosen:
        return {}
    extended = Unrolled(list(model.variables), list(model.factors))
    for number in chosen:
        factor, noise = model.factors[number], len(extended.variables)
        terms = [(variable, -gain) for variable, gain in factor.terms]
        terms += [(factor.target, 1.0)] * (factor.target >= 0)
        left, right = (0.0 if side is None else side for side in (factor.observed, factor.offset))
        offset = left - right if factor.size == 1 else np.zeros(factor.size) + left - right
        extended.variables.append(Variable("noise", (number,), factor.size, factor.span, True))
        extended.factors.append(Factor(factor.span, factor.step, factor.size, terms, offset, None, noise))
        extended.queries.append(Query("", noise, None, len(model.factors) + len(chosen), factor.span))
    found = {}
    beliefs = solve(schedule_tree(build_graph(extended))).beliefs
    for (number, covariance), (mean, variance) in zip(chosen.items(), beliefs, strict=True):
        precision = np.linalg.inv(covariance)
        spare = (precision - precision @ np.atleast_2d(variance) @ precision).diagonal()
        spare = np.where(spare > _SPARE * precision.diagonal(), spare, np.nan)
        found[number] = precision @ np.ravel(mean) / np.sqrt(spare)
    return found
