"""A stream in floating point. Ordinary rows take the quick step, and the rest the general message rules."""

import math
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import Span, overflow
from ffgc.frontend.rows.row import Row
from ffgc.gaussian.jacobian_factor import JacobianFactor, Moments, stack
from ffgc.gaussian.row import RowRules, axes_from_dict, axes_to_dict, row_graph
from ffgc.gaussian.vectors import VectorRules
from ffgc.inference.messages.floats import (
    FloatMessage,
    Floats,
    Gaussian,
    Normal,
    PointMass,
    is_finite,
    moments,
)
from ffgc.inference.messages.solve import ties_matter
from ffgc.ir.factors import Factor
from ffgc.streaming.step import MOST_SHRINKAGE, prepare_step

Belief = Array | FloatMessage  # An array is a mean and a square root, as in step.Stepped.
NOTHING_CARRIED: Belief = None


class ExactRow(NamedTuple):
    state: Belief
    beliefs: list[Moments]
    innovations: list[float]  # For each observed component; NaN where nothing predicts it.
    log_density: float  # NaN if it is undefined.
    unusual: bool = False  # Whether it needed the general rules.
    near_tie: Span | None = None  # Where answers turned on telling a gain from rounding error.


def filter_row(belief: Belief, row: Row) -> ExactRow:
    form = row.form
    with np.errstate(all="ignore"):
        if "exact" not in form.prepared:
            form.prepared["exact"] = prepare_step(form)
        if step := form.prepared["exact"]:
            root = belief if isinstance(belief, np.ndarray) else _as_root(belief, form.carried)
            if root is not None and (stepped := step.run(root, row.observed)):
                return ExactRow(*stepped)
        solved = _general(belief, row)
        tied = solved.near_tie and solved.beliefs
        if tied and not ties_matter(form.model, solved.beliefs, lambda: _general(belief, row).beliefs):
            return solved._replace(near_tie=None)
        return solved


def belief_to_dict(belief: Belief) -> dict[str, Any] | None:
    if belief is None:
        return None
    if isinstance(belief, np.ndarray):
        return {"mean": belief[0].tolist(), "root": belief[1:].tolist()}
    sides = belief.rhs if isinstance(belief, JacobianFactor) else [belief]
    listed = [[side.mean, side.variance, getattr(side, "size", None)] for side in sides]
    return {"axes": axes_to_dict(belief), "sides": listed}


def belief_from_dict(saved: dict[str, Any] | None) -> Belief:
    if saved is None:
        return None
    if "root" in saved:
        return np.array([saved["mean"], *saved["root"]], dtype=float)
    sides: list[Gaussian] = [
        Normal(mean, variance) if size is None else PointMass(mean, size, ())
        for mean, variance, size in saved["sides"]
    ]
    return axes_from_dict(saved["axes"], sides)


def _general(belief: Belief, row: Row) -> ExactRow:
    model = row.form.model
    rules = RowRules(VectorRules(Floats(row_graph(model))), row.form)
    innovations: list[float] = []
    flat = any(not model.variables[v].has_prior for factor in model.factors for v in factor.variables())
    densities = [math.nan if flat else 0.0]

    def predict(factor: Factor, prediction: FloatMessage, values: list[Gaussian]) -> None:
        standardised, density = _standardise(rules.vectors, prediction, factor, values)
        innovations.extend(standardised if factor.observed is not None else [])
        densities.append(density)

    start = _as_message(belief, rules) if isinstance(belief, np.ndarray) else belief
    sources = [k for k, f in enumerate(model.factors) if f.observed is not None for _ in range(f.size)]
    answers, following = rules.run(start, list(map(rules.scalars.point, row.observed, sources)), predict)
    beliefs = []
    for query, answer in zip(model.queries, answers, strict=True):
        beliefs.append(moments(answer, model.variables[query.variable].size))
        if not is_finite(answer) or any(np.isinf(part).any() for part in beliefs[-1]):
            raise overflow(query.span)
    if not is_finite(following):
        raise overflow(model.factors[-1].span)
    tie = next((model.factors[port // 3].span for port in rules.scalars.near_ties if model.factors), None)
    # The numbers of this row's factors would mean other factors in the next.
    return ExactRow(
        belief_from_dict(belief_to_dict(following)), beliefs, innovations, sum(densities), True, tie
    )


def _standardise(
    vectors: VectorRules[Gaussian], prediction: FloatMessage, factor: Factor, values: list[Gaussian]
) -> tuple[list[float], float]:
    """Each component's gap from what those before it predict, in standard deviations; and the density."""
    found, density, message = [], 0.0, vectors.as_factor(prediction, len(values))
    if factor.variance is not None and message.rhs:
        message = vectors.add_noise(message, factor.variance)
    for value in values:
        mean, variance = map(float, moments(vectors.canonicalize(vectors.project(message, [0], 1, [0])), 1))
        spread = math.sqrt(variance) if 0 < variance < math.inf else math.nan
        found.append((value.mean - mean) / spread)
        density -= 0.5 * (found[-1] * found[-1] + math.log(2 * math.pi)) + math.log(spread)
        if rest := list(range(message.width - 1)):
            if variance:
                message = vectors.product(message, JacobianFactor(np.eye(1, message.width), [value], 1))
            message = vectors.project(message, [k + 1 for k in rest], len(rest), rest)
    return found, density


def _as_root(message: FloatMessage, carried: int) -> Array | None:
    """None unless the belief is proper, and far enough from singular for a square root to hold it."""
    if message is None:
        return None if carried else np.zeros((1, 0))
    if not isinstance(message, JacobianFactor):
        return np.array([[message.mean], [math.sqrt(message.variance)]]) if message.variance else None
    if message.exact or message.log_scale is not None or len(message.rhs) < message.width:
        return None
    inverse = message.solved()[0]
    means, variances = np.array([(side.mean, side.variance) for side in message.rhs]).T
    root = np.linalg.qr((inverse * np.sqrt(variances)).T).R
    sound = np.linalg.norm(root, axis=0) <= MOST_SHRINKAGE * np.abs(root.diagonal())
    return np.vstack([inverse @ means, root]) if sound.all() else None


def _as_message(state: Array, rules: RowRules[Gaussian]) -> FloatMessage:
    """The message on x = mean + rootᵀ · z for standard normal z, from rows on (z, x)."""
    size, vectors = state.shape[1], rules.vectors
    if not size:
        return None
    means: list[Gaussian] = [PointMass(mean, abs(mean), ()) for mean in state[0].tolist()]
    relation = JacobianFactor(np.hstack([-state[1:].T, np.eye(size)]), means, size)
    noise = JacobianFactor[Gaussian](np.eye(size, 2 * size), [Normal(0.0, 1.0)] * size, 0)
    columns = list(range(size))
    return vectors.canonicalize(
        vectors.project(stack([relation, noise]), [size + k for k in columns], size, columns)
    )
