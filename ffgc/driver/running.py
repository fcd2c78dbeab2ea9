"""Plan → answers."""

from collections.abc import Callable, Iterable

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.answers import Answers, Marginals, Rows
from ffgc.driver.memory import collector_paused
from ffgc.driver.planning import Plan
from ffgc.driver.run_warnings import collect_warnings


def run_plan(
    plan: Plan,
    record: bool | Iterable[int] = False,
    progress: Callable[[str, float | None], None] | None = None,
) -> Answers:
    with collector_paused():
        rows = Rows(plan.model.unrolled)
        exact = rows.select(plan.exact.beliefs)
    evidence = plan.exact.evidence
    answers = Answers(plan, rows, exact, evidence.value)
    if evidence.reason:
        answers.restricted_log_evidence, answers.log_evidence_note = (
            evidence.restricted,
            evidence.reason.value,
        )
    if network := plan.spiking or plan.portable:
        outcome = answers.outcome = network.run(record, progress)
        answers.beliefs, answers.exact = rows.marginals(plan.without_undetermined(outcome.beliefs)), exact
        answers.estimated_errors = rows.pick(outcome.errors)
        if plan.exact.filtered and plan.exact.filtered.exact:
            answers.rounding = _rounding(answers, exact)
    with collector_paused():
        answers.warnings = collect_warnings(answers)
    return answers


def _rounding(answers: Answers, exact: Marginals) -> Array:
    """Exact observations leave variances that are rounding errors of the largest numbers under a name."""
    variables = answers.plan.model.unrolled.variables
    names, groups = np.unique([variables[q.variable].name for q in answers.queries], return_inverse=True)
    largest = np.zeros(len(names))
    np.fmax.at(largest, groups, np.abs(exact.means) + np.sqrt(exact.variances))
    return np.asarray(np.square(1e-10 * largest)[groups])
