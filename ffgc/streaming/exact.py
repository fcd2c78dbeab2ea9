"""A stream in floating point. The Kalman filter's update takes ordinary rows, and messages take the rest."""

import contextlib
import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span, overflow
from ffgc.gaussian.jacobian_factor import JacobianFactor, Moments, axes_from_dict, axes_to_dict, stack
from ffgc.gaussian.rules import Rules
from ffgc.gaussian.scalars import LOG_2PI
from ffgc.gaussian.vectors import VectorRules
from ffgc.graph.forney import build_graph
from ffgc.graph.junction_tree import find_parts, side_by_side
from ffgc.inference.kalman.diffuse import State
from ffgc.inference.kalman.row import RowFilter
from ffgc.inference.kalman.update import DeclinedError
from ffgc.inference.messages import floats
from ffgc.inference.messages.centring import centre, is_far_from_zero, moved, shifted
from ffgc.inference.messages.contradiction import Contradiction, ContradictionError, PointMass
from ffgc.inference.messages.floats import FloatMessage, Gaussian, Normal, is_finite, moments
from ffgc.inference.messages.solve import ties_matter
from ffgc.ir.factors import Known, Query, Unrolled
from ffgc.ir.rows import Form
from ffgc.schedule.ops import Schedule
from ffgc.schedule.tree import schedule_tree
from ffgc.tolerances import MOST_NARROWING_IN_A_ROW

if TYPE_CHECKING:
    from ffgc.inference.approximation.rows import RowSites
    from ffgc.inference.approximation.sites import Sites

_LONG_VECTOR = 8  # Components. Taking them one at a time costs an elimination for each.

Belief = State | FloatMessage  # A State here has no flat directions.


class ExactRow(NamedTuple):
    state: Belief
    beliefs: list[Moments]
    innovations: list[float]  # For each observed component; NaN where nothing predicts it.
    log_density: float  # NaN if it is undefined.
    unusual: bool = False  # Whether it needed the general rules.
    near_tie: Span | None = None  # Where answers turned on telling a gain from rounding error.
    sites: "Sites | None" = None  # Of a row that is not linear-Gaussian, until the stream advances again,
    doubts: tuple[str, ...] = ()  # and the warnings about them.


def filter_row(belief: Belief, form: Form) -> ExactRow:
    """Call it with NumPy's warnings off."""
    try:
        return _linear_row(belief, form) if form.model.is_linear else _approximate_row(belief, form)
    except ContradictionError as error:
        raise _at_latest_row(error.found, form).error() from None


def _linear_row(belief: Belief, form: Form) -> ExactRow:
    try:
        kalman = form.prepared.get("kalman") or form.prepared.setdefault("kalman", RowFilter(form))
        return ExactRow(*kalman.run(belief if type(belief) is State else _as_state(belief, form.carried)))
    except DeclinedError:
        pass
    model, asked = form.unrolled(predicting=True), len(form.labels)
    solved = _refined(belief, form, model)
    if solved.near_tie and solved.beliefs:
        own = Unrolled(model.variables, [], model.queries[:asked])
        if not ties_matter(own, solved.beliefs, lambda: _refined(belief, form, model).beliefs):
            return solved._replace(near_tie=None)
    return solved


def _at_latest_row(found: Contradiction, form: Form) -> Contradiction:
    """A form has the indices of the first row that took it. The stream names the row, so no step is given."""
    entries = [
        entry._replace(indices=form.latest_index(entry.name, entry.indices)) for entry in found.entries
    ]
    return found._replace(step=None, entries=entries)


def fit_stand_ins(belief: Belief, form: Form) -> "tuple[RowSites, Sites, list[str]]":
    """The forward pass over a row's functions and likelihoods, and its warnings."""
    from ffgc.inference.approximation.batch import filter_once  # A linear model starts sooner.
    from ffgc.inference.approximation.rows import RowSites

    if type(belief) is not State:
        with contextlib.suppress(DeclinedError):
            belief = _as_state(belief, form.carried)
    sites = (own := RowSites.of(form)).sites(belief)
    return own, sites, filter_once(sites)


def _approximate_row(belief: Belief, form: Form) -> ExactRow:
    own, sites, doubts = fit_stand_ins(belief, form)
    solved = _linear_row(belief, own.linear())
    innovations = np.array(solved.innovations)
    for site in sites.likelihoods:
        innovations[form.observed_places[site.block]] = site.residuals()
    density = solved.log_density + sites.log_correction()
    return solved._replace(
        innovations=innovations.tolist(), log_density=density, sites=sites, doubts=tuple(doubts)
    )


def belief_to_dict(belief: Belief) -> dict[str, Any] | None:
    if belief is None:
        return None
    if isinstance(belief, State):
        return {"mean": belief.mean.tolist(), "root": belief.root.T.tolist()}
    sides = belief.rhs if isinstance(belief, JacobianFactor) else [belief]
    listed = [[side.mean, side.variance, getattr(side, "size", None)] for side in sides]
    return {"axes": axes_to_dict(belief), "sides": listed}


def belief_from_dict(saved: dict[str, Any] | None) -> Belief:
    if saved is None:
        return None
    if "root" in saved:
        mean = np.array(saved["mean"], float)
        return State(mean, np.array(saved["root"], float).reshape(len(mean), len(mean)).T.copy())
    sides: list[Gaussian] = [
        Normal(mean, variance) if size is None else PointMass(mean, size)
        for mean, variance, size in saved["sides"]
    ]
    return axes_from_dict(saved["axes"], sides)


def _refined(belief: Belief, form: Form, model: Unrolled) -> ExactRow:
    """By messages. A row whose answers lie far from 0 is solved again, for the deviations from them."""
    asked, opening, last = len(form.labels), model.factors[0], model.factors[-1]
    first = _by_messages(belief, _scheduled(form, "row", model), asked)
    assert not isinstance(first.state, State)
    if not is_far_from_zero([*first.beliefs, *([moments(first.state, last.size)] if last.size else [])]):
        return first
    every = [Query("", k, None, len(model.factors), last.span) for k in range(len(model.variables))]
    everything = dataclasses.replace(model, queries=[*every, model.queries[asked]])
    try:
        rough = _by_messages(belief, _scheduled(form, "every variable", everything), len(every))
        deviations, point = centre(model, rough.beliefs)
        before, after = (np.concatenate([[], *(point[v] for v in f.variables())]) for f in (opening, last))
        second = _by_messages(_shifted(belief, -before), _scheduled(form, "deviations", deviations), asked)
    except FFGError:  # Of an overflow in a variable that nothing needs.
        return first
    beliefs = [moved(own, point[q.variable]) for own, q in zip(second.beliefs, model.queries, strict=False)]
    state = second.state
    with contextlib.suppress(DeclinedError):
        state = _as_state(state, last.size)
    return second._replace(state=_shifted(state, after), beliefs=beliefs)


def _shifted(belief: Belief, shift: Array) -> Belief:
    return State(belief.mean + shift, belief.root) if isinstance(belief, State) else shifted(belief, shift)


def _scheduled(form: Form, purpose: str, model: Unrolled) -> Schedule:
    """A schedule holds gains and variances. It reads observed values and offsets from its model."""
    numbers, (known, schedule) = form.gains_and_variances(), form.prepared.get(purpose, (None, None))
    if numbers != known:
        schedule = schedule_tree(build_graph(model))
        # The answers meet every factor, and so every contradiction, unless some are cut off from the last.
        parts = [part.factors for part in find_parts(model) if model.factors[part.factors[-1]].size]
        if len(parts) > 1 or not model.factors[-1].size:
            schedule.phases[0].steps += schedule.evidence or []
        form.prepared[purpose] = numbers, schedule
    assert isinstance(schedule, Schedule)
    schedule.graph.model.factors[:] = model.factors
    return schedule


def _by_messages(belief: Belief, schedule: Schedule, asked: int) -> ExactRow:
    """The first `asked` queries are the row's own."""
    model = schedule.graph.model
    rules, slots = Rules(floats.Floats(schedule.graph)), list[FloatMessage]([None] * schedule.slots)
    rules.carried = _as_message(belief, rules.vectors) if isinstance(belief, State) else belief
    rules.run(schedule.phases[0].steps, slots)
    answers = [slots[slot] for slot in schedule.answers]
    beliefs = []
    for query, answer in zip(model.queries[:asked], answers, strict=False):
        beliefs.append(moments(answer, model.variables[query.variable].size))
        if not is_finite(answer) or any(np.isinf(part).any() for part in beliefs[-1]):
            raise overflow(query.span)
    if not is_finite(answers[asked]):
        raise overflow(model.queries[asked].span)
    used = {variable for factor in model.factors if not factor.boundary for variable in factor.variables()}
    innovations, density = list[float](), 0.0 if all(model.variables[v].has_prior for v in used) else math.nan
    for query, before in zip(model.queries[asked + 1 :], answers[asked + 1 :], strict=True):
        boundary, factor, vectors = *model.factors[query.time - 1 : query.time + 1], rules.vectors
        columns = side_by_side(model, boundary.variables())
        rows, values = vectors.equations(query.time, factor, columns, boundary.size)
        prediction = vectors.canonicalize(vectors.forward(vectors.as_factor(before, boundary.size), rows))
        standardised, own = _standardise(vectors, prediction, factor.variance, values)
        innovations += standardised if factor.observed is not None else []
        density += own
    tie = next((schedule.graph.span(port) for port in rules.scalars.near_ties), None)
    # The numbers of this row's factors would mean other factors in the next.
    state = belief_from_dict(belief_to_dict(answers[asked]))
    return ExactRow(state, beliefs, innovations, density, True, tie)


def _standardise(
    vectors: VectorRules[Gaussian], prediction: FloatMessage, noise: Known | None, values: list[Gaussian]
) -> tuple[list[float], float]:
    """Each component's gap from what those before it predict, in standard deviations; and the density."""
    found, density, message = [], 0.0, vectors.as_factor(prediction, len(values))
    if noise is not None and message.rhs:
        message = vectors.add_noise(message, noise)
    if len(message.rhs) == len(values) >= _LONG_VECTOR and message.exact < len(values):
        with contextlib.suppress(DeclinedError):
            return _standardise_at_once(vectors, message, values)
    for value in values:
        mean, variance = map(float, moments(vectors.canonicalize(vectors.project(message, [0], 1, [0])), 1))
        spread = math.sqrt(variance) if 0 < variance < math.inf else math.nan
        found.append((value.mean - mean) / spread)
        density -= 0.5 * (found[-1] * found[-1] + LOG_2PI) + math.log(spread)
        if rest := list(range(message.width - 1)):
            if variance:
                message = vectors.product(message, JacobianFactor(np.eye(1, message.width), [value], 1))
            message = vectors.project(message, [k + 1 for k in rest], len(rest), rest)
    return found, density


def _standardise_at_once(
    vectors: VectorRules[Gaussian], prediction: JacobianFactor[Gaussian], values: list[Gaussian]
) -> tuple[list[float], float]:
    """The same by one triangular solve. It declines unless each component is known, or has its own noise."""
    noisy = np.flatnonzero(np.diagonal(moments(prediction, len(values))[1])).tolist()
    rest = vectors.project(prediction, noisy, len(noisy), list(range(len(noisy))))
    state, found = _as_state(rest, len(noisy)), np.full(len(values), np.nan)
    root = state.root * np.sign(state.root.diagonal())
    found[noisy] = np.linalg.solve(root, np.array([values[k].mean for k in noisy]) - state.mean)
    density = -0.5 * (found @ found + len(values) * LOG_2PI) - np.log(root.diagonal()).sum()
    return found.tolist(), float(density)


def _as_state(message: Belief, carried: int) -> State:
    """Declines unless the belief is proper, and far enough from singular for a square root to hold it."""
    if message is None and not carried:
        return State.empty()
    if isinstance(message, Normal) and message.variance:
        return State(np.array([message.mean]), np.array([[math.sqrt(message.variance)]]))
    if (
        isinstance(message, JacobianFactor)
        and not message.exact
        and message.log_scale is None
        and len(message.rhs) == message.width
    ):
        inverse = message.solved()[0]
        means, variances = np.array([(side.mean, side.variance) for side in message.rhs]).T
        root = np.linalg.qr((inverse * np.sqrt(variances)).T).R
        if (np.linalg.norm(root, axis=0) <= MOST_NARROWING_IN_A_ROW * np.abs(root.diagonal())).all():
            return State(inverse @ means, root.T.copy())
    raise DeclinedError("the belief has no square root")


def _as_message(state: State, vectors: VectorRules[Gaussian]) -> FloatMessage:
    """The message on x = mean + root · z for standard normal z, from rows on (z, x)."""
    if not (size := len(state.mean)):
        return None
    means: list[Gaussian] = [PointMass(mean, abs(mean)) for mean in state.mean.tolist()]
    relation = JacobianFactor(np.hstack([-state.root, np.eye(size)]), means, size)
    noise = JacobianFactor[Gaussian](np.eye(size, 2 * size), [Normal(0.0, 1.0)] * size, 0)
    return vectors.canonicalize(vectors.eliminator.marginalize(stack([relation, noise]), size))
