"""Plan → answers."""

from collections.abc import Callable, Iterable

from ffgc.algebra.moments import Moments, unconstrained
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
        rows, solution = Rows(plan.model.unrolled), plan.solution
        exact = rows.marginals(_without_undetermined(plan, solution.beliefs))
    answers = Answers(plan, rows.labels, rows.queries, exact, solution.log_evidence)
    if plan.spiking:
        outcome = answers.outcome = plan.spiking.run(record, progress)
        answers.beliefs, answers.exact = rows.marginals(_without_undetermined(plan, outcome.beliefs)), exact
        answers.estimated_errors = rows.pick(outcome.errors)
    answers.warnings = collect_warnings(answers)
    return answers


def _without_undetermined(plan: Plan, beliefs: list[Moments]) -> list[Moments]:
    """A loopy belief that only echoes its first guess is no answer."""
    phases = zip(plan.schedule.phases, plan.solution.convergence, strict=True)
    undetermined = {phase.watched[variable] for phase, outcome in phases for variable in outcome.undetermined}
    if not undetermined:
        return beliefs
    model = plan.model.unrolled
    return [
        unconstrained(model.variables[query.variable].size) if slot in undetermined else belief
        for query, slot, belief in zip(model.queries, plan.schedule.answers, beliefs, strict=True)
    ]
