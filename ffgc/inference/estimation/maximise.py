"""Fitting a model's params, and saying in words what is doubtful about them."""

import math

import numpy as np

from ffgc.errors import FFGError
from ffgc.gaussian.scalars import NoDensity
from ffgc.inference.estimation.approximate import ApproximateEvidence
from ffgc.inference.estimation.axes import SearchAxis, Space, evidence_ceiling
from ffgc.inference.estimation.effects import RandomSlopes
from ffgc.inference.estimation.estimates import Estimate, Fit, Status
from ffgc.inference.estimation.evidence import Evidence
from ffgc.inference.estimation.exploration import Exploration
from ffgc.inference.estimation.objective import Objective, Point
from ffgc.inference.estimation.rivals import centring_warnings, rival_warnings
from ffgc.inference.estimation.search import Search
from ffgc.ir.model import IR
from ffgc.options import Progress

_STARTS = 4
_WORST_FIRST: tuple[Status, ...] = ("on its bound", "not identified", "not converged", "estimated")


def maximise(model: IR, progress: Progress | None = None) -> Fit:
    """Leaves the estimates in the model's expressions."""
    if not len(model.observations()):
        raise _cannot_fit(model, "the model observes no data", "observe some")
    with np.errstate(all="ignore"):
        evidence = Evidence(model) if model.is_linear else ApproximateEvidence(model)
        space, ceiling = Space(model), evidence_ceiling(model)
        objective, slopes = Objective(space, evidence, ceiling, progress), RandomSlopes(model, space)
        start = _start(space.axes, objective)
        if start.height == -math.inf:
            raise _no_evidence(model, evidence)
        best, others = Exploration(objective, space.axes, slopes, ceiling).run(start, model.is_linear)
        rivals = (
            rival_warnings(model, space, evidence, best, others) if isinstance(evidence, Evidence) else []
        )
        poles = [_pole_warning(model, space.axes[k], way) for k, way in best.poles()]
        best.converged &= not poles
        log_evidence = evidence.carefully(space.values(best.point.place))
        estimates = _estimates(space, best, log_evidence >= ceiling)
    warnings = (
        (poles or _warnings(model, estimates, objective.evaluations))
        + rivals
        + centring_warnings(slopes.covariates)
    )
    if log_evidence >= ceiling:
        span = model.parameters[space.names[0]].span
        warnings.append(f"{span}: the model fits the data perfectly, so the evidence has no maximum")
    restricted, ordinary = evidence.restricted, evidence.looks_ordinary()
    fit = Fit(estimates, log_evidence, restricted, best.converged, objective.evaluations, warnings, ordinary)
    fit.approximation = None if isinstance(evidence, Evidence) else evidence.about
    return fit


def _start(axes: list[SearchAxis], objective: Objective) -> Point:
    """At the guesses from the data; or else at the values that the model was elaborated with, or near them.

    Those may have no evidence by chance, as when two frequencies are equal.
    """
    guessed = np.array([axis.place(axis.given if axis.guess is None else axis.guess) for axis in axes])
    given = np.array([axis.place(axis.given) for axis in axes])
    shifts = np.random.default_rng(0).uniform(-1, 1, (_STARTS, len(axes))) * [axis.step for axis in axes]
    for place in (guessed, given, *(guessed + shifts)):
        if (found := objective(place)) > -math.inf:
            break
    return Point(place, found)


def _estimates(space: Space, top: Search, is_perfect: bool) -> dict[str, Estimate]:
    def status_of(k: int) -> Status:
        if k in top.on_bound or (k in top.unidentified and space.axes[k].power and is_perfect):
            return "on its bound"
        return (
            "not identified" if k in top.unidentified else "estimated" if top.converged else "not converged"
        )

    values, errors, found = space.values(top.point.place), space.errors(top.point.place, top.basis), {}
    for name in space.names:
        status = min(map(status_of, space.axes_of[name]), key=_WORST_FIRST.index)
        found[name] = Estimate(values[name], errors[name] if status == "estimated" else None, status)
    return found


def _pole_warning(model: IR, axis: SearchAxis, way: int) -> str:
    return (
        f"{model.parameters[axis.name].span}: the fit did not converge: the restricted evidence rises "
        f"without end as {axis.name} nears {axis.value(way * math.inf):g}, where a flat variable loses "
        "its effect; give that variable a prior, or narrow the bounds"
    )


def _no_evidence(model: IR, evidence: Evidence | ApproximateEvidence) -> FFGError:
    fault = evidence.fault
    assert fault is not None
    if isinstance(fault, FFGError):
        return fault
    if fault.reason is NoDensity.FLAT:
        why = "the data leave a flat variable unconstrained, so there is no evidence to maximise"
        return _cannot_fit(model, why, "give a prior to whatever the data do not pin down")
    where = f"line {fault.span.line}" if fault.span else "the model"
    if fault.reason is NoDensity.REPEATED:
        why = f"{where} repeats a value that is already known exactly, so there is no evidence to maximise"
        return _cannot_fit(model, why, "remove the repeat, or allow for noise")
    why = f"the evidence of {where} is beyond the range of floating point"
    return _cannot_fit(model, why, "change the units, or give starting values")


def _cannot_fit(model: IR, why: str, remedy: str) -> FFGError:
    name = next(name for name in model.parameters if name in model.free)
    hint = f"{remedy}; or pin each param, as in --set {name}=VALUE"
    return FFGError(f"'{name}' cannot be fitted: {why}", model.parameters[name].span, hint)


def _warnings(model: IR, estimates: dict[str, Estimate], evaluations: int) -> list[str]:
    def having(status: Status) -> list[str]:
        return [name for name, estimate in estimates.items() if estimate.status == status]

    found = []
    for name in having("on its bound"):
        parameter, value = model.parameters[name], estimates[name].value
        if parameter.of_covariance:
            why = f"the estimate of {parameter.array} is on its bound, a singular matrix"
            found.append(f"{parameter.span}: {why}, so some of its entries have no standard error")
            continue
        at = (
            f"{value:g}"
            if value in (parameter.low, parameter.high)
            else f"as near as it can get, at {value:.10g}"
        )
        found.append(
            f"{parameter.span}: the estimate of {name} is on its bound, {at}, so it has no standard error"
            + _without_noise(model, name)
        )
    if names := having("not identified"):
        found.append(
            f"{model.parameters[names[0]].span}: {', '.join(names)} {'is' if len(names) == 1 else 'are'} "
            "not identified: other values fit the data just as well; pin one with --set, or add data"
        )
    if names := having("not converged"):
        found.append(
            f"{model.parameters[names[0]].span}: the fit did not converge in {evaluations:,} evaluations, so "
            f"{', '.join(names)} may be wrong; give starting values or bounds, as in param q in (0, 10) = 1"
        )
    return list(dict.fromkeys(found))


def _without_noise(model: IR, name: str) -> str:
    for block in model.blocks:
        if (
            block.observed
            and block.variance
            and name in block.variance.depends
            and not block.variance.value.any()
        ):
            line = block.span.line
            return f"; the readings on line {line} then have no noise, so the answers there are the data"
    return ""
