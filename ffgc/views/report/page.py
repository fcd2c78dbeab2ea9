"""Filling the report's template."""

import functools
import os
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from ffgc.driver.answers import Answers
from ffgc.errors import printable
from ffgc.files import MARK, write_file
from ffgc.text import counted
from ffgc.version import __version__
from ffgc.views.diagram.compose import model_svg
from ffgc.views.plot.beliefs import Captions, plot_beliefs
from ffgc.views.plot.residuals import plot_residuals
from ffgc.views.plot.style import BAND
from ffgc.views.report import repeat, tables
from ffgc.views.report.population import population_section, recorded_likelihood
from ffgc.views.report.portable import portable_section
from ffgc.views.report.tables import ReportTable, picture
from ffgc.views.table import approximation_notes, belief_rows, plan_summary, remarks, shortened

_MOST_LINES, _LONGEST_LINE = 2000, 2000
_MOST_CHARACTERS = 200_000


def write_report(answers: Answers, path: str | os.PathLike[str], captions: Captions | None = None) -> None:
    write_file(path, _render("report.html", _contents(answers, path, captions or Captions())))


def _render(template: str, contents: dict[str, Any]) -> str:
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
        "approximation": _approximation(answers),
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
        "spiking": None,
        "portable": None,
        **_network_sections(plan.backend, answers),
        "unsaved": None if repeat.is_saved(model) else repeat.UNSAVED_NAME,
        "command": repeat.command(plan, path),
        "script": repeat.script(plan),
        "settings": repeat.settings_table(answers),
        "versions": repeat.versions_table(outcome is not None),
        "data": repeat.data_table(model),
        "overrides": ReportTable(["const", "set to"], list(map(list, repeat.overrides(model).items())), 2),
    }


@functools.singledispatch
def _network_sections(backend: object, answers: Answers) -> dict[str, Any]:
    return {"nodes": tables.node_table(answers.plan)}


_network_sections.register(population_section)
_network_sections.register(portable_section)


def _approximation(answers: Answers) -> dict[str, Any] | None:
    plan = answers.plan
    if not (approximated := plan.approximated):
        return None
    visits = plan.schedule.visits.values() if plan.backend.runs_schedule else ()
    return {
        "notes": approximation_notes(plan),
        "likelihoods": bool(approximated.sites.likelihoods),
        "functions": bool(approximated.sites.curves),
        "iterates": bool(approximated.inferring),
        "filters": bool(approximated.filtering),
        "visits": max(map(len, visits), default=0),
    }


def _headline(answers: Answers) -> dict[str, str]:
    figures, errors = {"beliefs": f"{len(answers.labels):,}"}, answers.errors
    if answers.log_evidence is not None:
        figures["exact log evidence"] = f"{answers.log_evidence:.8g}"
    elif answers.restricted_log_evidence is not None:
        figures["restricted log evidence"] = f"{answers.restricted_log_evidence:.8g}"
    if answers.approximation:
        value, restricted = answers.approximate_log_evidence, answers.plan.exact.evidence.value is None
        name = f"approximate {'restricted ' * restricted}log evidence"
        figures[name] = "undefined" if value is None else f"{value:.7g}"
    if errors is not None and len(known := errors[~np.isnan(errors[:, 0])]):
        mean, variance = np.sqrt(np.mean(known**2, axis=0))
        figures |= {"RMS error of means": f"{mean:.4f} sd", "RMS error of variances": f"{variance:.2%}"}
    if answers.outcome:
        cost = answers.outcome.cost
        figures |= {"neurons": f"{cost.neurons:,}", "spikes": f"{cost.spikes:,}"}
        figures["simulated time"] = f"{cost.simulated_seconds:,.6g} s"
    return figures


def notebook_html(answers: Answers) -> str:
    """The answers as a notebook shows them: the plot, and the tables that the terminal would print."""
    header, *rows = belief_rows(answers, shortened(answers.labels))
    count = len(answers.labels)
    note = f"{count:,} answers; to_dataframe() lists every one." if len(rows) < count else ""
    contents = {
        "plot": picture(plot_beliefs(answers, Captions())),
        "beliefs": ReportTable(header, rows, 1 + any(answers.row_labels), note),
        "parameters": tables.parameters_table(answers),
        "raster": recorded_likelihood(answers),
        "remarks": [*remarks(answers), *(f"Warning: {warning}" for warning in answers.warnings)],
    }
    return _render("notebook.html", contents)
