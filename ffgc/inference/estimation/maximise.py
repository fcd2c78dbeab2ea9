"""Fitting a model's params, and saying in words what is doubtful about them."""

import math
import time
from collections.abc import Callable

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.gaussian.scalars import NoDensity
from ffgc.inference.estimation.axes import SearchAxis, evidence_ceiling, make_axes
from ffgc.inference.estimation.estimates import Estimate, Fit, Status
from ffgc.inference.estimation.evidence import Evidence
from ffgc.inference.estimation.search import Point, Search
from ffgc.ir.model import IR
from ffgc.options import Progress

_QUIET_SECONDS = 1.0


def maximise(model: IR, progress: Progress | None = None) -> Fit:
    """Leaves the estimates in the model's expressions."""
    if not len(model.observations()):
        raise _cannot_fit(model, "the model observes no data", "observe some")
    axes, evidence = make_axes(model), Evidence(model)
    evaluations, best, due = 0, -math.inf, time.monotonic() + _QUIET_SECONDS

    def values(place: Array) -> dict[str, float]:
        return {axis.name: axis.value(at) for axis, at in zip(axes, place.tolist(), strict=True)}

    def height(place: Array) -> float:
        nonlocal evaluations, best, due
        found = evidence(values(place))
        evaluations, best = evaluations + 1, max(best, found)
        if progress and time.monotonic() > due:
            due = time.monotonic() + _QUIET_SECONDS
            progress(f"Fitting: log evidence {best:.3f} after {evaluations:,} evaluations", None)
        return min(found, highest)

    highest = evidence_ceiling(model)
    with np.errstate(all="ignore"):
        start = _start(model, axes, height)
        if start.height == -math.inf:
            raise _no_evidence(model, evidence)
        search = Search(height, axes, start)
        search.run()
    found = values(search.point.place)
    log_evidence = evidence(found)
    estimates = {}
    for k, axis in enumerate(axes):
        status: Status = "estimated" if search.converged else "not converged"
        if k in search.on_bound or (k in search.unidentified and axis.power and log_evidence >= highest):
            status = "on its bound"
        elif k in search.unidentified:
            status = "not identified"
        error = float(search.errors[k]) * axis.slope(search.point.place[k]) if status == "estimated" else None
        estimates[axis.name] = Estimate(found[axis.name], error, status)
    warnings = _warnings(model, estimates, evaluations)
    if log_evidence >= highest:
        span = model.parameters[axes[0].name].span
        warnings.append(f"{span}: the model fits the data perfectly, so the evidence has no maximum")
    restricted, ordinary = evidence.restricted, evidence.looks_ordinary()
    return Fit(estimates, log_evidence, restricted, search.converged, evaluations, warnings, ordinary)


def _start(model: IR, axes: list[SearchAxis], height: Callable[[Array], float]) -> Point:
    """At the guesses from the data, or failing that, at the values that the model was elaborated with."""
    given = [model.parameters[axis.name].value for axis in axes]
    guessed = [value if axis.guess is None else axis.guess for axis, value in zip(axes, given, strict=True)]
    for start in (guessed, given):
        place = np.array([axis.place(value) for axis, value in zip(axes, start, strict=True)])
        if (found := height(place)) > -math.inf:
            break
    return Point(place, found)


def _no_evidence(model: IR, evidence: Evidence) -> FFGError:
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
        at = (
            f"{value:g}"
            if value in (parameter.low, parameter.high)
            else f"as near as it can get, at {value:.10g}"
        )
        found.append(
            f"{parameter.span}: the estimate of {name} is on its bound, {at}, so it has no standard error"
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
    return found
