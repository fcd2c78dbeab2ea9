"""Answers and plans as text for people."""

import collections
import itertools
import math
from collections.abc import Iterable

import numpy as np

from ffgc.driver.answers import Answers
from ffgc.driver.planning import Plan
from ffgc.driver.running import approximation
from ffgc.driver.samples import Draws
from ffgc.errors import printable
from ffgc.graph.junction_tree import describe_loop, find_parts
from ffgc.inference.estimation.estimates import Fit
from ffgc.text import aligned, counted
from ffgc.views.records import schedule_of

_WHOLE_TABLE, _WHOLE_NAME, _AT_EACH_END = 40, 12, 4
_FEWEST_RESIDUALS, _LONGEST_LABEL = 5, 40
_CLUSTERS_NAMED, _VARIABLES_NAMED = 3, 8


def answers_table(answers: Answers, everything: bool = False) -> str:
    rows = belief_rows(answers, range(len(answers.labels)) if everything else shortened(answers.labels))
    lines = [aligned(rows, 1 + any(answers.row_labels)), ""]
    if len(rows) <= len(answers.labels):
        lines.append(f"{len(answers.labels):,} answers; --all, or --format csv or json, lists every one.")
    if answers.fit:
        lines += [""] * bool(lines[-1]) + [aligned(parameter_rows(answers.fit)), ""]
    return "\n".join([*lines, *remarks(answers)])


def samples_table(draws: Draws, everything: bool = False) -> str:
    """A row for each draw. Of many answers, only the first and the last few have a column."""
    columns = list(range(len(draws.labels)))
    if is_cut := not everything and len(columns) > 2 * _AT_EACH_END:
        columns[_AT_EACH_END:-_AT_EACH_END] = []
    with np.errstate(all="ignore"):
        spreads = np.nan_to_num(draws.values[:, columns].var(axis=0), nan=1e300, posinf=1e300).tolist()
    rows = [["draw", *(draws.labels[k] for k in columns)]]
    for number, values in enumerate(draws.values[:, columns].tolist()):
        rows.append([str(number), *map(_draw_cell, values, spreads)])
    for row in rows if is_cut else ():
        row.insert(1 + _AT_EACH_END, "…")
    more = " --all, or --format csv or json, gives every column." * is_cut
    return f"Joint samples, drawn in floating point.{more}\n{aligned(rows)}"


def _draw_cell(value: float, variance: float) -> str:
    if math.isfinite(value):
        return moment_cells(value, min(variance, value * value))[0]
    return "" if math.isnan(value) else str(value)


def belief_rows(answers: Answers, shown: Iterable[int | str]) -> list[list[str]]:
    """A header, and cells for each of `shown`: the number of a row, or text for those left out."""
    beliefs, exact, errors = answers.beliefs, answers.exact, answers.errors
    labelled = any(answers.row_labels)
    heading = _one_line(label_column(answers, range(len(answers.labels))) or "label")
    rows = [["variable", *[heading] * labelled, "mean", "variance"]]
    if exact is not None:
        rows[0] += ["exact mean", "exact variance", "mean error", "variance error"]
    for row in shown:
        if isinstance(row, str):
            rows.append([row])
            continue
        rows.append([answers.labels[row], *[_one_line(answers.row_labels[row] or "")] * labelled])
        if math.isnan(beliefs.means[row]):
            rows[-1].append("unconstrained")
            continue
        rows[-1] += moment_cells(beliefs.means[row], beliefs.variances[row])
        if exact is not None and errors is not None:
            rows[-1] += moment_cells(exact.means[row], exact.variances[row])
            rows[-1] += [f"{errors[row, 0]:+.4f} sd", f"{errors[row, 1]:+.2%}"]
    return rows


def label_column(answers: Answers, rows: Iterable[int]) -> str | None:
    """The header of the column that labels these rows, if it is one and the same."""
    model = answers.plan.model.ir
    names = {model.variables[answers.queries[row].variable].name for row in rows if answers.row_labels[row]}
    headers = {model.label_columns.get(name) for name in names}
    return headers.pop() or None if len(headers) == 1 else None


def parameter_rows(fit: Fit) -> list[list[str]]:
    """A status other than "estimated" stands in place of the standard error."""
    rows = [["parameter", "value", "standard error"]]
    for name, (value, error, status) in fit.parameters.items():
        uncertainty = status if error is None else f"{error:.4g}"
        rows.append([name, moment_cells(value, (error or value) ** 2)[0], uncertainty])
    return rows


def fit_table(fit: Fit) -> str:
    evidence = _evidence(*((None, fit.log_evidence) if fit.restricted else (fit.log_evidence, None)))
    if fit.approximation:
        evidence = f"{_approximate_evidence(fit.log_evidence, fit.restricted)}\nIt is {fit.approximation}."
    verdict = "Converged" if fit.converged else "Not converged"
    effort = f"{verdict} after {counted(fit.evaluations, 'evaluation')}."
    return "\n".join([aligned(parameter_rows(fit)), "", evidence, effort])


def remarks(answers: Answers) -> list[str]:
    """The lines under the table: the evidence, the largest residual, and the errors and cost of spikes."""
    errors, estimates, note = answers.errors, answers.estimated_errors, approximation(answers.plan)
    lines = [f"Note: {note}." if note else _evidence(answers.log_evidence, answers.restricted_log_evidence)]
    if answers.approximation:
        restricted = answers.plan.exact.evidence.value is None
        lines = [
            *approximation_notes(answers.plan),
            _approximate_evidence(answers.approximate_log_evidence, restricted),
        ]
    elif lines[0].endswith("undefined") and answers.log_evidence_note:
        lines[0] += f" ({answers.log_evidence_note})"
    residuals = answers.residuals
    if np.isfinite(residuals.values).sum() >= _FEWEST_RESIDUALS:
        row = int(np.nanargmax(np.abs(residuals.values)))
        label = f" ({_one_line(text)})" if (text := residuals.labels[row]) else ""
        lines.append(
            f"Largest residual: {residuals.values[row]:+.2f} sd, at {residuals.names[row]}{label}, "
            f"among {len(residuals.names):,} observations"
        )
    if errors is not None and estimates is not None and (known := ~np.isnan(errors[:, 0])).any():
        measured, expected = (np.sqrt(np.mean(part[known] ** 2, axis=0)) for part in (errors, estimates))
        lines.append(
            f"RMS error: mean {measured[0]:.4f} sd, variance {measured[1]:.2%} "
            f"(the run's own estimate: {expected[0]:.4f} sd, {expected[1]:.2%})"
        )
    if answers.outcome:
        lines += answers.plan.backend.run_summary(answers.outcome)
    return lines


def approximation_notes(plan: Plan) -> list[str]:
    """What a model that is not linear-Gaussian says of itself."""
    if plan.approximated is None:
        return []
    notes = [f"The answers are {plan.approximated.about}."]
    if plan.backend.runs_schedule:
        notes.append("The exact columns hold the same approximation in floating point.")
        notes += ["The functions were linearised in floating point."] * bool(plan.approximated.sites.curves)
    return notes


def plan_summary(plan: Plan) -> str:
    model = plan.model.unrolled
    kinds = collections.Counter(node.kind.value for node in plan.model.forney.nodes)
    nodes = ", ".join(f"{count:,} {kind}" for kind, count in sorted(kinds.items()))
    lines = [
        f"Model: {printable(plan.model.source.name)}, with {counted(len(model.variables), 'variable')} "
        f"and {counted(len(model.factors), 'factor')}",
        *_fitted(plan.model.fit),
        f"Graph: {counted(kinds.total(), 'node')}" + (f" ({nodes})" if nodes else ""),
        *_scheduling(plan),
        *approximation_notes(plan),
        *plan.backend.summary(),
    ]
    return "\n".join(lines)


def _evidence(whole: float | None, restricted: float | None) -> str:
    if whole is None and restricted is not None:
        return f"Restricted log evidence: {restricted:.10g}"
    return f"Log evidence: {'undefined' if whole is None else format(whole, '.10g')}"


def _approximate_evidence(value: float | None, restricted: bool) -> str:
    shown = "undefined" if value is None else format(value, ".7g")
    return f"Approximate {'restricted ' * restricted}log evidence: {shown}"


def _fitted(fit: Fit | None) -> list[str]:
    values = [f"{name} = {estimate.value:.6g}" for name, estimate in fit.parameters.items()] if fit else []
    return [f"Fitted: {', '.join(values)}"] * bool(values)


def _one_line(label: str) -> str:
    text = printable(" ".join(label.split()))
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def moment_cells(mean: float, variance: float) -> list[str]:
    """The mean keeps enough digits to resolve a hundredth of its standard deviation."""
    if abs(mean) < 1e-13 * math.sqrt(variance):  # Rounding error.
        mean = 0.0
    spread = math.log10(abs(mean)) - math.log10(variance) / 2 if mean and variance else 0
    return [f"{mean:.{min(max(6, math.ceil(spread) + 3), 16) if variance else 12}g}", f"{variance:.6g}"]


def shortened(labels: list[str]) -> list[int | str]:
    """The rows to show: of a long list under one name, the first few and the last few."""
    shown: list[int | str] = []
    for _, group in itertools.groupby(range(len(labels)), key=lambda row: labels[row].partition("[")[0]):
        rows: list[int | str] = list(group)
        if len(labels) > _WHOLE_TABLE and len(rows) > _WHOLE_NAME:
            rows[_AT_EACH_END:-_AT_EACH_END] = [f"… {len(rows) - 2 * _AT_EACH_END:,} more"]
        shown += rows
    if len(shown) > 3 * _WHOLE_TABLE:
        shown[_WHOLE_TABLE:-_WHOLE_TABLE] = ["… more"]
    return shown


def _scheduling(plan: Plan) -> list[str]:
    if (schedule := schedule_of(plan)) is None:
        return [
            "Schedule: none, since the model is too large for messages; only --backend exact can answer it"
        ]
    steps = sum(len(phase.steps) for phase in schedule.phases)
    cycle = sum(len(phase.cycle) for phase in schedule.phases)
    is_exact = schedule.kind == "tree" and not plan.approximated
    return [
        *_clustering(plan),
        f"Schedule: {schedule.kind}, {'exact' if is_exact else 'approximate'}; "
        f"{counted(steps, 'message')}{f' and {cycle:,} in each iteration' if cycle else ''} "
        f"for {counted(len(plan.model.ir.queries), 'belief')}",
    ]


def _clustering(plan: Plan) -> list[str]:
    model, clusters = plan.schedule.graph.model, plan.schedule.clusters
    closing = next((part.closing for part in find_parts(model) if part.closing is not None), None)
    if closing is None:
        return []
    line = model.factors[closing].span.line
    lines = [f"Loops: the first is {describe_loop(model, closing)}, closed on line {line}"]
    if clusters:
        widest = sorted(clusters, key=lambda cluster: (-cluster.width, cluster.variables))
        variables = len({variable for cluster in clusters for variable in cluster.variables})
        lines.append(
            f"Clusters: {counted(variables, 'variable')} in {counted(len(clusters), 'cluster')}, "
            f"of width up to {widest[0].width}"
        )
        for cluster in widest[:_CLUSTERS_NAMED]:
            names = [model.variables[variable].label for variable in cluster.variables]
            names[_VARIABLES_NAMED:] = ["…"] * (len(names) > _VARIABLES_NAMED)
            lines.append(f"  {{{', '.join(names)}}}")
        lines += ["  …"] * (len(clusters) > _CLUSTERS_NAMED)
    return lines
