"""Filling the report's template."""

import base64
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from ffgc.driver.answers import Answers
from ffgc.errors import printable
from ffgc.files import MARK, write_file
from ffgc.spiking import Circuit, Design, Outcome
from ffgc.version import __version__
from ffgc.views.diagram import model_svg
from ffgc.views.figures import figure_bytes
from ffgc.views.plot import Captions, plot_beliefs
from ffgc.views.plot.residuals import plot_residuals
from ffgc.views.plot.style import BAND
from ffgc.views.report import charts, circuits, repeat, tables
from ffgc.views.table import counted, plan_summary

_MOST_RASTERS, _MOST_LINES, _LONGEST_LINE = 6, 2000, 2000
_MOST_CHARACTERS = 200_000


@dataclass
class Picture:
    address: str
    width: int  # In CSS pixels.


def write_report(answers: Answers, path: str | os.PathLike[str], captions: Captions | None = None) -> None:
    write_file(path, render("report.html", _contents(answers, path, captions or Captions())))


def render(template: str, contents: dict[str, Any]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_printed,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["counted"] = counted
    return environment.get_template(template).render(contents)


def _printed(value: object) -> object:
    """Control characters and the stray bytes of a file's name have no place in HTML."""
    return printable(value.expandtabs(4)) if type(value) is str else value


def _contents(answers: Answers, path: str | os.PathLike[str], captions: Captions) -> dict[str, Any]:
    plan, outcome = answers.plan, answers.outcome
    model = plan.model
    lines = model.source.text.rstrip("\n").split("\n")
    shown = [line[:_LONGEST_LINE] + "…" * (len(line) > _LONGEST_LINE) for line in lines[:_MOST_LINES]]
    shown = shown[: np.searchsorted(np.cumsum(list(map(len, shown))), _MOST_CHARACTERS)]
    return {
        "mark": MARK,
        "version": __version__,
        "name": captions.title or Path(model.source.name).name,
        "options": plan.options,
        "figures": _headline(answers),
        "warnings": answers.warnings,
        "source": [
            line.partition("#") if '"' not in line.partition("#")[0] else (line, "", "") for line in shown
        ],
        "source_is_cut": shown != lines,
        "diagram": Markup(model_svg(model)),
        "summary": plan_summary(plan),
        "plot": picture(plot_beliefs(answers, captions._replace(title=None))),
        "band": BAND,
        "beliefs": tables.beliefs_table(answers),
        "parameters": tables.parameters_table(answers),
        "residuals": (residuals := tables.residuals_table(answers)),
        "residual_plot": residuals and picture(plot_residuals(answers)),
        "nodes": tables.node_table(plan),
        "spiking": _spiking(plan.spiking.design, outcome) if plan.spiking and outcome else None,
        "portable": _portable(answers),
        "unsaved": None if repeat.is_saved(model) else repeat.UNSAVED_NAME,
        "command": repeat.command(plan, path),
        "script": repeat.script(plan),
        "settings": repeat.settings_table(answers),
        "versions": repeat.versions_table(outcome is not None),
        "data": repeat.data_table(model),
        "overrides": tables.Table(["const", "set to"], list(map(list, repeat.overrides(model).items())), 2),
    }


def _headline(answers: Answers) -> dict[str, str]:
    figures, errors = {"beliefs": f"{len(answers.labels):,}"}, answers.errors
    if answers.log_evidence is not None:
        figures["exact log evidence"] = f"{answers.log_evidence:.8g}"
    elif answers.restricted_log_evidence is not None:
        figures["restricted log evidence"] = f"{answers.restricted_log_evidence:.8g}"
    if errors is not None and len(known := errors[~np.isnan(errors[:, 0])]):
        mean, variance = np.sqrt(np.mean(known**2, axis=0))
        figures |= {"RMS error of means": f"{mean:.4f} sd", "RMS error of variances": f"{variance:.2%}"}
    if answers.outcome:
        cost = answers.outcome.cost
        figures |= {"neurons": f"{cost.neurons:,}", "spikes": f"{cost.spikes:,}"}
        figures["simulated time"] = f"{cost.simulated_seconds:,.6g} s"
    return figures


def _portable(answers: Answers) -> dict[str, Any] | None:
    if not (answers.plan.portable and answers.outcome):
        return None
    from ffgc.views.report.portable import portable_section

    return portable_section(answers.plan.portable, answers.outcome, picture)


def _spiking(design: Design, outcome: Outcome) -> dict[str, Any]:
    found: dict[str, Any] = {"cost": outcome.cost, "costs": tables.cost_table(outcome.cost), "errors": None}
    if (design.program.kinds == Circuit.RELAY).all():
        return found
    scores, roles = circuits.score(design, outcome), circuits.roles(design.program)
    # Of many recorded circuits, the chosen ones come first.
    recorded = dict.fromkeys(circuit for circuit in [*roles, *outcome.spikes] if circuit in outcome.spikes)
    return found | {
        "errors": picture(charts.plot_scores(scores)),
        "error_summary": tables.score_summary(scores),
        "error_table": tables.score_table(scores, design),
        "rasters": [_raster(design, outcome, c, roles.get(c)) for c in list(recorded)[:_MOST_RASTERS]],
        "recorded": len(recorded),
        "suggested": list(roles),
        "too_long": circuits.too_long_to_record(design),
        "replicas": design.shape.replicas,
    }


def _raster(design: Design, outcome: Outcome, circuit: int, role: str | None) -> dict[str, Any]:
    raster, rate = outcome.spikes[circuit], design.options.rate
    means, variances = design.program.inputs(outcome.means, outcome.variances, circuit, circuit + 1)
    moments = [
        *zip(means[0], variances[0], strict=True),
        (outcome.means[circuit + 1], outcome.variances[circuit + 1]),
    ]
    slots = math.floor((raster.end - raster.start) * rate + 0.5)
    return {
        "circuit": circuit,
        "role": role or f"An {raster.kind}",
        "line": raster.span.line,
        "variable": tables.carried(design, circuit),
        "messages": [f"N({mean:.6g},\u00a0{variance:.6g})" for mean, variance in moments],
        "spikes": len(raster.populations["output"].times),
        "seconds": f"{slots / rate:g}",
        "shown": f"{charts.SLOTS_SHOWN / rate:g}" if slots > charts.SLOTS_SHOWN else None,
        "picture": picture(charts.plot_raster(raster, design)),
    }


def picture(figure: Figure) -> Picture:
    """A PNG, whose size does not grow with the model's."""
    content = base64.b64encode(figure_bytes(figure, "png")).decode()
    return Picture(f"data:image/png;base64,{content}", round(100 * figure.get_figwidth()))
