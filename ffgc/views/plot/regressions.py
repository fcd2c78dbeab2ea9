"""Finding regressions: the curve that the beliefs give one covariate, or the fitted values of several."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ffgc.arrays import Array
from ffgc.driver.answers import Answers
from ffgc.driver.rows import Marginals
from ffgc.errors import FFGError, Span
from ffgc.inference.sums import infer_sums
from ffgc.ir.expressions import ONE
from ffgc.ir.factors import Factor, Unrolled, indexed
from ffgc.ir.model import IR, STRIDE, Term
from ffgc.views.plot.observations import Headers, is_linear
from ffgc.views.plot.series import Band, Scalar, scalars

_MOST_FITS, _MOST_WEIGHTS, _FEWEST_POINTS, _GRID = 2, 40, 3, 200
_MOST_POWERS = 8


@dataclass
class Curve:
    means: Array
    deviations: Array | None  # None where the beliefs do not say how the weights vary together.

    @property
    def band(self) -> Band | None:
        return None if self.deviations is None else Band.about(self.means, self.deviations)


Curves = tuple[Array, Curve, Curve | None]  # A grid, the run's curve on it, and the exact one beside spikes.


@dataclass
class RegressionView:
    covariate: str
    response: str
    data: str
    x: Array
    y: Array
    grid: Array
    beliefs: Curve
    exact: Curve | None
    is_diagonal: bool = False  # Whether x is the fitted value, so that the curve is y = x.


def find_regressions(answers: Answers) -> list[RegressionView]:
    """One for each linear statement whose observations all depend on the same few reported weights."""
    answers = _before_exp(answers)
    statements: dict[Span, list[Factor]] = {}
    for factor in answers.plan.model.unrolled.factors:
        if factor.observed is not None:
            statements.setdefault(factor.span, []).append(factor)
    final = _final_rows(answers)
    fits: list[RegressionView] = []
    for factors in statements.values():
        if (
            len(fits) < _MOST_FITS
            and all(map(is_linear, factors))
            and (weights := _weights(answers, factors, final))
            and (fit := _fit(answers, factors, weights))
        ):
            fits.append(fit)
    return fits


def curves_along(answers: Answers, factors: list[Factor], x: Array) -> Curves | None:
    """The factors' linear terms as a curve in x, if they are polynomials in it with few reported weights."""
    answers = _before_exp(answers)
    weights = _weights(answers, factors, _final_rows(answers))
    columns = weights and _polynomials(x, weights.design)
    return _curves(answers, weights, x, columns) if weights and columns else None


class _Weights(NamedTuple):
    variables: list[int]
    rows: list[int]  # Of the answers, for each of their components.
    design: Array  # For each factor, the gain on each component and then the offset.


def _before_exp(answers: Answers) -> Answers:
    """A weight may be reported as its exp."""
    if gaussian := answers.beliefs.gaussian:
        return replace(answers, beliefs=gaussian, exact=answers.exact and answers.exact.gaussian)
    return answers


def _final_rows(answers: Answers) -> dict[Scalar, int]:
    """The answers that have seen every factor."""
    count = answers.plan.model.ir.factor_count
    return {
        scalar: row
        for row, scalar in enumerate(scalars(answers))
        if answers.queries[row].time == count and np.isfinite(answers.beliefs.means[row])
    }


def _weights(answers: Answers, factors: list[Factor], final: dict[Scalar, int]) -> _Weights | None:
    model = answers.plan.model.unrolled
    variables = sorted({variable for factor in factors for variable, _ in factor.terms})
    weights = [(v, k) for v in variables for k in range(model.variables[v].size)]
    if (
        len(factors) < _FEWEST_POINTS
        or len(weights) > _MOST_WEIGHTS
        or any(factor.size > 1 for factor in factors)
        or any(weight not in final for weight in weights)
    ):
        return None
    design = np.array([_design_row(model, factor, variables) for factor in factors])
    return _Weights(variables, [final[weight] for weight in weights], design)


def _fit(answers: Answers, factors: list[Factor], weights: _Weights) -> RegressionView | None:
    ir, (_, rows, design) = answers.plan.model.ir, weights
    headers, first = Headers(answers.plan.model), factors[0]
    y = np.array([factor.observed for factor in factors]).ravel()
    response = headers.left(first) or "observed"
    for column, row in enumerate(rows if len(rows) <= _MOST_POWERS else []):
        x = design[:, column]
        if len(np.unique(x)) >= _FEWEST_POINTS and (curves := _polynomials(x, design)):
            name = headers.of(_covariate(ir, factors, x) or f"gain on {answers.labels[row]}")
            break
    else:
        if len(y) <= len(rows) or np.count_nonzero(design[:, :-1], axis=1).max() < 2:
            return None
        x = design @ np.append(answers.beliefs.means[rows], 1)
        ends = np.array([x.min(), x.max()])
        diagonal = RegressionView(
            f"fitted {response}", response, headers.legend(first), x, y, ends, Curve(ends, None), None, True
        )
        return diagonal if len(np.unique(design, axis=0)) >= _FEWEST_POINTS else None
    return RegressionView(name, response, headers.legend(first), x, y, *_curves(answers, weights, x, curves))


def _curves(answers: Answers, weights: _Weights, x: Array, columns: list[Polynomial]) -> Curves:
    variables, rows, _ = weights
    grid = np.linspace(x.min(), x.max(), _GRID)
    basis: Array = np.column_stack([column(grid) for column in columns])
    gains, offsets = basis[:, :-1], basis[:, -1]

    def curve(marginals: Marginals, exact: bool) -> Curve:
        label = answers.queries[rows[0]].label
        covariance = marginals.covariances.get(label) if len(variables) == 1 else None
        if len(rows) == 1:
            covariance = np.diag(marginals.variances[rows])
        elif covariance is None and exact and answers.plan.options.schedule == "tree":
            covariance = _joint_covariance(answers.plan.linear.ir, variables)
        variances = None if covariance is None else np.einsum("ij,jk,ik->i", gains, covariance, gains)
        deviations = None if variances is None else np.sqrt(np.maximum(variances, 0))
        return Curve(gains @ marginals.means[rows] + offsets, deviations)

    beliefs = curve(answers.beliefs, answers.exact is None)
    exact = curve(answers.exact, True) if answers.exact else None
    return grid, beliefs, exact


def _design_row(model: Unrolled, factor: Factor, variables: list[int]) -> Array:
    """The gain on each weight, then the offset."""
    terms = dict(factor.terms)
    gains = [np.ravel(terms.get(v, np.zeros(model.variables[v].size))) for v in variables]
    return np.concatenate([*gains, [float(factor.offset or 0)]])


def _polynomials(x: Array, design: Array) -> list[Polynomial] | None:
    """Every column as a polynomial in x, if each is one of a degree too low to fit just any values."""
    found, degrees = [], range(1, min(_MOST_POWERS, len(np.unique(x)) - 1))
    for column in design.T:
        for degree in degrees:
            curve, _ = Polynomial.fit(x, column, degree, full=True)  # `full` keeps it from warning.
            if np.abs(curve(x) - column).max() <= 1e-10 * np.abs(column).max():
                found.append(curve)
                break
        else:
            return None
    return found


def _covariate(model: IR, factors: list[Factor], x: Array) -> str | None:
    """The name of the data, or of the index, that x is."""
    places = [factor.observed_as[1] if factor.observed_as else () for factor in factors]
    if any(len(place) != 1 for place in places):
        return None
    rows = np.ravel(places)
    for name, known in (model.data | model.constants).items():
        values = np.asarray(known)
        if values.ndim in (1, 2) and len(values) > rows.max():
            for column, candidate in enumerate(values[rows].reshape(len(rows), -1).T):
                if np.array_equal(candidate, x):
                    return name if values.ndim == 1 else indexed(f"{name}[·]", (column,))
    return "index" if np.array_equal(rows, x) else None


def _joint_covariance(model: IR, variables: list[int]) -> Array | None:
    """From exact inference, by stacking the variables into one new vector and asking for that."""
    span, sizes = model.variables.spans[variables[0]], model.variables.sizes
    ids = np.concatenate([STRIDE * v + np.arange(sizes[v]) for v in variables])
    last = np.array([max(block.positions.max() for block in model.blocks) + 1])
    try:
        return infer_sums(model, span, last, len(ids), [Term(ids[None], ONE)]).covariance(0)
    except FFGError:  # Stacking made a cluster too wide. The curve is still worth drawing.
        return None
