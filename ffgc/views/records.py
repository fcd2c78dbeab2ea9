"""Answers and plans for programs to read: JSON and CSV."""

import csv
import dataclasses
import io
import json
import math
import os
from typing import Any

import numpy as np

from ffgc.language.factors import Array
from ffgc.pipeline.answers import Answers, Marginals
from ffgc.pipeline.planning import Plan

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
    """A label is a name and indices, so no cell can pass for a spreadsheet formula."""
    table, text = columns(answers), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["variable", *table])
    writer.writerows(zip(answers.labels, *map(_numbers, table.values()), strict=True))
    return text.getvalue().rstrip("\n")


def answers_dict(answers: Answers) -> dict[str, Any]:
    table = {name: _numbers(column) for name, column in columns(answers).items()}

    def pair(row: int, mean: str, variance: str) -> dict[str, Any]:
        return {"mean": table[mean][row], "variance": table[variance][row]}

    marginals = {label: pair(row, "mean", "variance") for row, label in enumerate(answers.labels)}
    found = {"version": JSON_VERSION, "marginals": marginals, "covariances": _covariances(answers.beliefs)}
    if answers.exact is not None:
        for row, marginal in enumerate(marginals.values()):
            marginal["exact"] = pair(row, "exact_mean", "exact_variance")
            marginal["estimated_error"] = pair(row, "estimated_mean_error", "estimated_variance_error")
        found["exact_covariances"] = _covariances(answers.exact)
    found |= {"log_evidence": answers.log_evidence} | plan_dict(answers.plan)
    if answers.outcome:
        found["network"] = dataclasses.asdict(answers.outcome.cost)
    return found | {"warnings": answers.warnings}


def plan_dict(plan: Plan) -> dict[str, Any]:
    schedule, model = plan.schedule, plan.model.unrolled
    about: dict[str, Any] = {"kind": schedule.kind, "approximate": schedule.kind != "tree"}
    about["messages"] = sum(len(phase.steps) + len(phase.cycle) for phase in schedule.phases)
    about["clusters"] = len(schedule.clusters)
    about["widest_cluster"] = max((cluster.width for cluster in schedule.clusters), default=0)
    if schedule.kind == "loopy":
        about["converged"] = all(phase.converged for phase in plan.solution.convergence)
        about["iterations"] = max(phase.cycles for phase in plan.solution.convergence)
    settings = dataclasses.asdict(plan.options) | {
        "weights": plan.options.weights and os.fspath(plan.options.weights)
    }
    sizes = {
        "variables": len(model.variables),
        "factors": len(model.factors),
        "nodes": len(plan.model.forney.nodes),
    }
    found = {"version": JSON_VERSION, "model": sizes, "schedule": about, "settings": settings}
    if plan.spiking:
        from ffgc.spiking.readout.cost import measure_cost

        found["network"] = dataclasses.asdict(measure_cost(plan.spiking.design))
    return found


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
