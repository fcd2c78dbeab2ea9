"""Running a plan, and saying what a user should know before trusting its answers."""

from collections.abc import Iterable

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.answers import Answers
from ffgc.driver.contradictions import contradiction_warnings
from ffgc.driver.memory import collector_paused
from ffgc.driver.planning import Plan
from ffgc.driver.rows import Marginals, Rows
from ffgc.inference.beliefs import Beliefs
from ffgc.inference.kalman.residuals import looks_ordinary
from ffgc.options import Progress

_NAMED = 20
_WIDEST_LOGARITHM = 4.0  # A variance.
_LONG = 500  # Factors, from which residuals are worked out only if the innovations call for it.


def run_plan(plan: Plan, record: bool | Iterable[int] = False, progress: Progress | None = None) -> Answers:
    with collector_paused():
        rows = Rows(plan.model.ir)
        exact = rows.select(plan.exact.beliefs)
    evidence = plan.exact.evidence
    answers = Answers(plan, rows, exact, evidence.value)
    if approximated := plan.approximated:
        answers.log_evidence, answers.log_evidence_note = None, "the model is not linear-Gaussian"
        answers.approximation = approximated.about
        answers.approximate_log_evidence = approximated.log_evidence(evidence.restricted)
    elif evidence.reason:
        answers.restricted_log_evidence = evidence.restricted
        answers.log_evidence_note = evidence.reason.value
    if outcome := plan.backend.run(record, progress):
        spiked = Beliefs(plan.model.ir, plan.without_undetermined(outcome.beliefs))
        answers.outcome, answers.beliefs, answers.exact = outcome, rows.select(spiked), exact
        answers.estimated_errors = answers.beliefs.carry_errors(rows.pick(outcome.errors))
        if any(filtered.exact for filtered in plan.exact.passes.values()):
            answers.rounding = _rounding(answers, exact)
    with collector_paused():
        answers.warnings = _warnings(answers)
    return answers


def _rounding(answers: Answers, exact: Marginals) -> Array:
    """Exact observations leave variances that are rounding errors of the largest numbers under a name."""
    variables = answers.plan.model.ir.variables
    names, groups = np.unique([variables.names[q.variable] for q in answers.queries], return_inverse=True)
    largest = np.zeros(len(names))
    np.fmax.at(largest, groups, np.abs(exact.means) + np.sqrt(exact.variances))
    return np.asarray(np.square(1e-10 * largest)[groups])


def _warnings(answers: Answers) -> list[str]:
    plan = answers.plan
    exact = plan.exact
    found = [*plan.model.ir.warnings, *(answers.fit.warnings if answers.fit else ())]
    schedule = plan.schedule if plan.backend.runs_schedule else exact.solution and exact.solution.schedule
    found += schedule.warnings if schedule else ()
    found += [*plan.approximated.warnings, *_wide_exponentials(answers)] if plan.approximated else ()
    found += _unconstrained(answers)
    is_long = plan.model.ir.factor_count >= _LONG and not plan.approximated
    if exact.left or not is_long or not all(map(looks_ordinary, exact.passes.values())):
        found += contradiction_warnings(plan.model, plan.misfits)
    if exact.solution and exact.solution.near_ties:
        span = exact.solution.schedule.graph.span(exact.solution.near_ties[0])
        why = "gains here agree to 12 digits, which is too close to tell from rounding"
        centre = "centre the covariates, as in x[i] - x[0]"
        remedy = f"{centre}, and give a prior to anything that the data leave free"
        found.append(f"{span}: {why}, so answers may be wrong or unconstrained; {remedy}")
    if (evidence := plan.exact.evidence).span and evidence.reason:
        found.append(f"{evidence.span}: the log evidence is undefined: {evidence.reason.value}")
    if note := approximation(plan):
        found.append(note)
    if answers.outcome:
        errors, estimates = answers.errors, answers.estimated_errors
        assert errors is not None and estimates is not None
        found += answers.outcome.notes
        found += (
            plan.backend.warnings(answers.labels, answers.beliefs, errors, estimates) if len(errors) else []
        )
    return found


def approximation(plan: Plan) -> str | None:
    """What an approximate schedule says about itself."""
    kind = plan.options.schedule
    if kind == "tree":
        return None
    beside = "; 'exact' is the same schedule in floating point" if plan.backend.runs_schedule else ""
    if kind == "sweep":
        return f"the sweep schedule is approximate: it makes one forward pass{beside}"
    phases = plan.convergence
    cycles = max((phase.cycles for phase in phases), default=0)
    if all(phase.converged for phase in phases):
        state = f"it converged in {cycles} iterations, which makes the means right but not the variances"
    else:
        change = max(phase.change for phase in phases if not phase.converged)
        state = (
            f"it did not converge in {cycles} iterations (the last still moved a belief by {change:.2g}); "
            "raise --iterations or change --damping"
        )
    return f"the loopy schedule is approximate: {state}{beside}"


def _wide_exponentials(answers: Answers) -> list[str]:
    """The moments of exp(x) come from the far tail of x, which an approximation need not have right."""
    logs, chosen = answers.beliefs.gaussian, answers.beliefs.lognormal
    rows = (
        np.flatnonzero(chosen & (logs.variances > _WIDEST_LOGARITHM)) if logs and chosen is not None else ()
    )
    why = "is exp of a wide and approximate belief, so it may be far too large; ask for its logarithm instead"
    return [f"{answers.queries[row].span}: {answers.labels[row]} {why}" for row in rows[:1]]


def _unconstrained(answers: Answers) -> list[str]:
    model, found = answers.plan.model.ir, []
    free = np.isnan((answers.beliefs.gaussian or answers.beliefs).means)
    for row in np.flatnonzero(np.isnan(answers.beliefs.means) & ~free)[:1]:
        why = f"{answers.labels[row]} is beyond the range of floating point, so it is shown as unconstrained"
        found.append(f"{answers.queries[row].span}: {why}; ask for its logarithm instead")
    rows = np.flatnonzero(free).tolist()
    seen = "in the model" if answers.plan.options.schedule == "tree" else "that this schedule sees"
    for row in rows[:_NAMED]:
        query = answers.queries[row]
        span = model.variables[query.variable].span
        where = "before its filter statement" if query.time < model.factor_count else seen
        why = f"nothing {where} pins it down"
        found.append(f"{span}: {answers.labels[row]} (line {span.line}) is unconstrained: {why}")
    return found + [f"{len(rows) - _NAMED:,} more answers are unconstrained"] * (len(rows) > _NAMED)
