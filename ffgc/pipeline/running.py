"""Plan → answers."""

from collections.abc import Callable, Iterable

from ffgc.pipeline.answers import Answers, Rows
from ffgc.pipeline.memory import collector_paused
from ffgc.pipeline.planning import Plan
from ffgc.pipeline.run_warnings import collect_warnings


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
    with collector_paused():
        answers.warnings = collect_warnings(answers)
    return answers
