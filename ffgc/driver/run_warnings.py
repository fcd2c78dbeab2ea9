"""What a user should know before trusting a run's answers."""

import math

import numpy as np

from ffgc.driver.answers import Answers
from ffgc.driver.contradictions import contradiction_warnings
from ffgc.driver.planning import Plan
from ffgc.inference.kalman.residuals import looks_ordinary

_NAMED = 20
_LONG = 500  # Factors, from which residuals are worked out only if the innovations call for it.


def collect_warnings(answers: Answers) -> list[str]:
    plan = answers.plan
    by_messages = plan.exact.filtered is None
    found = [*plan.model.unrolled.warnings, *(answers.fit.warnings if answers.fit else ())]
    found += plan.schedule.warnings if by_messages or plan.spiking else ()
    found += _unconstrained(answers)
    filtered = plan.exact.filtered
    if filtered is None or len(plan.model.unrolled.factors) < _LONG or not looks_ordinary(filtered):
        found += contradiction_warnings(plan.model, plan.misfits)
    found += [
        f"{plan.schedule.graph.span(port)}: gains here agree to 12 digits, which is too close to tell from "
        "rounding, so answers may be wrong or unconstrained; centre the covariates, as in x[i] - x[0], "
        "and give a prior to anything that the data leave free"
        for port in (plan.solution.near_ties[:1] if by_messages else ())
    ]
    if (evidence := plan.exact.evidence).span and evidence.reason:
        found.append(f"{evidence.span}: the log evidence is undefined: {evidence.reason.value}")
    if note := approximation(plan):
        found.append(note)
    if answers.outcome:
        found += [*answers.outcome.notes, *_poor(answers)]
    return found


def approximation(plan: Plan) -> str | None:
    """What an approximate schedule says about itself."""
    kind = plan.options.schedule
    if kind == "tree":
        return None
    beside = "; 'exact' is the same schedule in floating point" if plan.spiking else ""
    if kind == "sweep":
        return f"the sweep schedule is approximate: it makes one forward pass{beside}"
    phases = plan.convergence
    cycles = max(phase.cycles for phase in phases)
    if all(phase.converged for phase in phases):
        state = f"it converged in {cycles} iterations, which makes the means right but not the variances"
    else:
        change = max(phase.change for phase in phases if not phase.converged)
        state = (
            f"it did not converge in {cycles} iterations (the last still moved a belief by {change:.2g}); "
            "raise --iterations or change --damping"
        )
    return f"the loopy schedule is approximate: {state}{beside}"


def _unconstrained(answers: Answers) -> list[str]:
    model, found = answers.plan.model.unrolled, []
    rows = np.flatnonzero(np.isnan(answers.beliefs.means)).tolist()
    seen = "in the model" if answers.plan.options.schedule == "tree" else "that this schedule sees"
    for row in rows[:_NAMED]:
        query = answers.queries[row]
        span = model.variables[query.variable].span
        where = "before its filter statement" if query.time < len(model.factors) else seen
        why = f"nothing {where} pins it down"
        found.append(f"{span}: {answers.labels[row]} (line {span.line}) is unconstrained: {why}")
    return found + [f"{len(rows) - _NAMED:,} more answers are unconstrained"] * (len(rows) > _NAMED)


def _poor(answers: Answers) -> list[str]:
    if answers.plan.portable and answers.errors is not None:
        from ffgc.spiking.portable import run_warnings

        return run_warnings(answers.plan.portable, answers.labels, answers.errors)
    from ffgc.spiking import error_limits

    plan, errors = answers.plan, answers.estimated_errors
    assert plan.spiking and errors is not None
    options, found = plan.options, plan.spiking.design.weights.warnings()
    sizes = np.nan_to_num(errors * ~np.isnan(answers.beliefs.means)[:, None], nan=1.0)
    limits = error_limits(options)
    row, column = np.unravel_index((sizes / limits).argmax(), sizes.shape)
    worst, limit = float(sizes[row, column]), limits[column]
    if worst > limit:
        size = f"{worst:.1%} in its variance" if column else f"{worst:.2g} standard deviations in its mean"
        window = options.window * math.ceil(min(2 * worst / limit, 1e6))
        remedy = f"raise --window to about {window:g}, or raise --neurons"
        if options.tolerance:
            remedy = "raise --neurons, or lower --tolerance to leave more margin"
        if options.preset == "paper":
            remedy = "raise --window and --neurons, or use --preset tuned"
        if options.lesion:
            remedy = "raise --neurons, or lower --lesion"
        found.append(f"this run is expected to be poor: {answers.labels[row]} may be out by {size}; {remedy}")
    return found
