"""Answers and plans for programs to read: JSON and CSV."""

import collections
import json
import math
from typing import Any

import numpy as np

from ffgc.arrays import Array
from ffgc.driver.answers import Answers
from ffgc.driver.planning import Plan
from ffgc.driver.rows import Marginals
from ffgc.driver.samples import Draws
from ffgc.errors import FFGError
from ffgc.files import csv_text, safe_cell
from ffgc.inference.approximation import Approximation
from ffgc.inference.estimation.estimates import Fit
from ffgc.schedule.ops import Schedule

JSON_VERSION = 1


def columns(answers: Answers) -> dict[str, Array]:
    found = {"mean": answers.beliefs.means, "variance": answers.beliefs.variances}
    errors, estimates = answers.errors, answers.estimated_errors
    if answers.exact is not None and errors is not None and estimates is not None:
        estimates = np.where(np.isnan(errors), np.nan, estimates)
        found |= {"exact_mean": answers.exact.means, "exact_variance": answers.exact.variances}
        found |= {"mean_error": errors[:, 0], "variance_error": errors[:, 1]}
        found |= {"estimated_mean_error": estimates[:, 0], "estimated_variance_error": estimates[:, 1]}
    return found


def answers_csv(answers: Answers) -> str:
    """Labels come last, so that the other columns keep their places whether or not there are any."""
    table: dict[str, list[Any]] = {name: _numbers(column) for name, column in columns(answers).items()}
    if any(answers.row_labels):
        table["label"] = [label and safe_cell(label) for label in answers.row_labels]
    if answers.approximation:
        table["approximation"] = [answers.approximation.verdict] * len(answers.labels)
    return csv_text([["variable", *table], *zip(answers.labels, *table.values(), strict=True)]).rstrip("\n")


def samples_csv(draws: Draws) -> str:
    return csv_text([draws.labels, *map(_numbers, draws.values)]).rstrip("\n")


def samples_dict(draws: Draws) -> dict[str, Any]:
    return {"samples": dict(zip(draws.labels, map(_numbers, draws.values.T), strict=True))}


def belief_records(answers: Answers, table: dict[str, list[float | None]]) -> dict[str, Any]:
    """The keys that the JSON of a batch and of a stream's row share. `table` holds the `columns`."""

    def pair(row: int, mean: str, variance: str) -> dict[str, Any]:
        return {"mean": table[mean][row], "variance": table[variance][row]}

    marginals = {}
    for row, (name, label) in enumerate(zip(answers.labels, answers.row_labels, strict=True)):
        marginal = marginals[name] = pair(row, "mean", "variance")
        if answers.exact is not None:
            marginal["exact"] = pair(row, "exact_mean", "exact_variance")
            marginal["estimated_error"] = pair(row, "estimated_mean_error", "estimated_variance_error")
        if label:
            marginal["label"] = label
    found = {"marginals": marginals, "covariances": _covariances(answers.beliefs)}
    if answers.exact is not None:
        found["exact_covariances"] = _covariances(answers.exact)
    return found


def approximation_records(about: Approximation | None, log_evidence: float | None) -> dict[str, Any]:
    return {"approximation": about._asdict(), "approximate_log_evidence": log_evidence} if about else {}


def answers_dict(answers: Answers) -> dict[str, Any]:
    table = {name: _numbers(column) for name, column in columns(answers).items()}
    return {
        "version": JSON_VERSION,
        **belief_records(answers, table),
        **plan_dict(answers.plan),
        "log_evidence": answers.log_evidence,
        "restricted_log_evidence": answers.restricted_log_evidence,
        "log_evidence_note": answers.log_evidence_note,
        **approximation_records(answers.approximation, answers.approximate_log_evidence),
        "residuals": residual_records(answers),
        **answers.plan.backend.record(answers.outcome),
        "warnings": answers.warnings,
    }


def residual_records(answers: Answers) -> dict[str, dict[str, Any]]:
    """By the observation's name. A name that comes again gets a count, as in "y[3] (2)"."""
    residuals = answers.residuals
    lines, counts = answers.plan.model.ir.lines(), collections.Counter[str]()
    numbers = zip(_numbers(residuals.values), _numbers(residuals.observed), residuals.factors, strict=True)
    found = {}
    for name, label, (value, observed, factor) in zip(
        residuals.names, residuals.labels, numbers, strict=True
    ):
        counts[name] += 1
        record: dict[str, Any] = {"value": value, "observed": observed, "line": lines[factor]}
        if label is not None:
            record["label"] = label
        found[name if counts[name] == 1 else f"{name} ({counts[name]})"] = record
    return found


def fit_dict(fit: Fit) -> dict[str, Any]:
    evidence = fit.log_evidence if math.isfinite(fit.log_evidence) else None
    exact = None if fit.approximation else evidence
    return {
        "version": JSON_VERSION,
        "parameters": {name: estimate._asdict() for name, estimate in fit.parameters.items()},
        "log_evidence": None if fit.restricted else exact,
        "restricted_log_evidence": exact if fit.restricted else None,
        **approximation_records(fit.approximation, evidence),
        "fit": {"converged": fit.converged, "evaluations": fit.evaluations},
    }


def plan_dict(plan: Plan) -> dict[str, Any]:
    model, settings = plan.model.ir, plan.options.to_dict()
    sizes = {
        "variables": len(model.variables),
        "factors": model.factor_count,
        "nodes": len(plan.model.forney.nodes),
    }
    found = {"version": JSON_VERSION, "model": sizes, "schedule": _schedule(plan), "settings": settings}
    found |= fit_dict(plan.model.fit) if plan.model.fit else {"parameters": {}}
    found |= {"approximation": plan.approximated.about._asdict()} if plan.approximated else {}
    return found | plan.backend.record(None)


def schedule_of(plan: Plan) -> Schedule | None:
    """None for a model too large to schedule that the exact back end answers all the same."""
    try:
        return plan.schedule
    except FFGError:
        _ = plan.exact  # If that needs the schedule too, the fault stands.
        return None


def _schedule(plan: Plan) -> dict[str, Any]:
    kind = plan.options.schedule
    about: dict[str, Any] = {"kind": kind, "approximate": kind != "tree" or bool(plan.approximated)}
    if (schedule := schedule_of(plan)) is None:
        return about | dict.fromkeys(("messages", "clusters", "widest_cluster"))
    about["messages"] = sum(len(phase.steps) + len(phase.cycle) for phase in schedule.phases)
    about["clusters"] = len(schedule.clusters)
    about["widest_cluster"] = max((cluster.width for cluster in schedule.clusters), default=0)
    if kind == "loopy":
        about["converged"] = all(phase.converged for phase in plan.convergence)
        about["iterations"] = max((phase.cycles for phase in plan.convergence), default=0)
    return about


def to_json(record: dict[str, Any]) -> str:
    """One line for each entry of each top-level key."""

    def entry(key: str, value: Any) -> str:
        if isinstance(value, dict) and value:
            lines = ",\n".join(
                f"    {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in value.items()
            )
            return f"  {json.dumps(key)}: {{\n{lines}\n  }}"
        return f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"

    return "{\n" + ",\n".join(entry(key, value) for key, value in record.items()) + "\n}"


def _covariances(marginals: Marginals) -> dict[str, Any]:
    return {label: [_numbers(row) for row in matrix] for label, matrix in marginals.covariances.items()}


def _numbers(array: Array) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in array.tolist()]
