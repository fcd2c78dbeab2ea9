"""Writing a first model: a template for each kind, filled in from a survey of the table."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from ffgc.arrays import Array
from ffgc.data.bindings import Bindings, Preloaded
from ffgc.data.calendar import Calendar
from ffgc.data.cells import number, suspected_markers
from ffgc.driver.loading import load_source
from ffgc.errors import FFGError, printable
from ffgc.frontend.parsing.parser import declared_data
from ffgc.frontend.parsing.source import Source
from ffgc.starter.period import HARMONICS, guess_period
from ffgc.starter.survey import Request, Survey, literal

_FEWEST_VALUES = 3
_LONGEST_STEPPED_SEASON = 12
_BAD_LABELS = re.compile("is repeated|has no label|(nor|not) a date|no date in the cal")
# A hint names clauses of a data statement. The user of `ffgc new` needs the command's options instead.
_CLAUSES = [
    (r"`where \"([^`]*?)\" = \"([^`]*)\"`", r'`--where "\1=\2"`'),
    (r"`(dates|missing|by) ([^`]*)`", r"`--\1 \2`"),
    (r"`column \"NAME\"` in the data statement", "`--column`"),
    (r"to the data statement", "to the command"),
]


class Draft(NamedTuple):
    text: str
    notes: list[str]
    """What was guessed."""
    warnings: list[str]


def draft_model(request: Request, folder: Path) -> Draft:
    """A model to be saved in `folder`. It is loaded once, so that a fault in the table shows now."""
    try:
        writer = _Writer(request, folder)
        fields = writer.fields()
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("ffgc.starter"),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            keep_trailing_newline=True,
        )
        text = templates.get_template(f"{request.kind}.jinja").render(fields)
        loaded = load_source(Source(text, "<new model>"), folder, writer.carried)
    except FFGError as error:
        hint = error.hint or ""
        for clause, option in _CLAUSES:
            hint = re.sub(clause, option, hint)
        if request.by is None and _BAD_LABELS.search(error.message):
            hint += "; or add --in-order to take the rows as they come"
        in_table = error.span and error.span.file != "<new model>"
        raise FFGError(error.message, error.span if in_table else None, hint or None) from None
    return Draft(text, writer.survey.notes, loaded.ir.warnings)


class _Writer:
    def __init__(self, request: Request, folder: Path) -> None:
        self.request, self.survey = request, Survey(request)
        self.carried = Preloaded(request.data, {request.data: self.survey.raw})
        self._file = literal(_seen_from(folder, request.data))

    def fields(self) -> dict[str, Any]:
        """What the templates need. `y` is the clauses of the main data statement."""
        request, survey = self.request, self.survey
        in_time = request.kind not in ("regression", "groups")
        if request.row is not None and not in_time:
            raise FFGError(f"a {request.kind} model reads columns", hint="use --column, not --row")
        columns = [request.row] if request.row is not None else survey.values(request.kind == "tracking")
        word = "row" if request.row is not None else "columns" if len(columns) > 1 else "column"
        by = survey.time() if (in_time or request.by) and request.row is None else None
        shared = "" if by is None else f" by {literal(by)}"
        shared += f" dates {literal(request.dates)}" if request.dates else ""
        conditions = [f"{literal(column)} = {literal(value)}" for column, value in request.where]
        shared += " where " + " and ".join(conditions) if conditions else ""
        y, values, calendar = self._read(f"{word} {', '.join(map(literal, columns))}", shared)
        if (count := int(np.isfinite(values.reshape(len(values), -1)).any(axis=1).sum())) < _FEWEST_VALUES:
            message = f"{request.data} has {count} value{'s' * (count != 1)} of {literal(columns[0])}"
            raise FFGError(message, hint=f"it takes at least {_FEWEST_VALUES} to estimate a variance")
        fields = {"y": y, "title": printable(" and ".join(map(literal, columns))), "size": len(columns)}
        if request.kind == "groups":
            group = survey.group()
            gaps = "" in (cells := survey.table.texts(survey.table.find(group), survey.rows)) or "NA" in cells
            clauses = f"from {self._file} column {literal(group)} names J" + ' missing "NA"' * ("NA" in cells)
            return fields | {"group": clauses, "gaps": gaps}
        if request.kind == "regression":
            return fields | {"predictors": self._predictors(shared)}
        return fields | self._steps(values, calendar, by)

    def _read(self, choice: str, shared: str) -> tuple[str, Array, Calendar | None]:
        """A statement's clauses, with the markers that its column seems to use, its values and calendar."""
        markers = [literal(text) if number(text, ".") is None else text for text in self.request.missing]
        while True:
            own = f"from {self._file} {choice}"
            missing = f" missing {', '.join(markers)}" if markers else ""
            [statement] = declared_data(Source(f"data y[T] {own}{shared}{missing}", "<new model>"))
            bindings = Bindings([statement], self.carried, Path())
            values, axis = bindings.column("y")[0], bindings.axis("y")
            parts = values.reshape(len(values), -1).T
            found = sorted({f"{marker:.15g}" for part in parts for marker in suspected_markers(part)})
            if not found:
                stated = axis and (statement.by is not None or statement.row is not None)
                return own + shared + missing, values, axis.calendar if axis and stated else None
            markers += found
            self.survey.notes.append(
                f"In {choice}, {' and '.join(found)} is taken to mean a missing value; "
                "if it does not, remove it from the model."
            )

    def _predictors(self, shared: str) -> list[dict[str, Any]]:
        predictors: list[dict[str, Any]] = []
        for header in self.survey.predictors():
            clauses, values, _ = self._read(f"column {literal(header)}", shared)
            name = _identifier(header, [predictor["name"] for predictor in predictors])
            clauses = clauses.replace(shared, "")  # They hold for all columns.
            predictors.append({"name": name, "clauses": clauses, "gaps": bool(np.isnan(values).any())})
        return predictors

    def _steps(self, values: Array, calendar: Calendar | None, by: str | None) -> dict[str, Any]:
        """The time between rows, the length of the forecast, and the season."""
        request, fields = self.request, dict[str, Any]()
        uneven = calendar is not None and not calendar.regular and by is not None
        if uneven and request.kind == "arma":
            message = f"the steps of {literal(by or '')} are uneven, but an arma model needs equal ones"
            raise FFGError(message, hint="the kinds level and trend allow for uneven steps")
        if uneven:
            self.survey.notes.append(
                "The steps are uneven, so each is given its own length; there is no forecast."
            )
        fields["time"] = f"from {self._file} column {literal(by or '')}" if uneven else None
        fields["end"] = "T" if uneven else "T + ahead"
        fields["unit"] = "day" if calendar and calendar.times.dates else "unit of time"
        ahead = min(max(len(values) // 10, 3), 30)
        if request.kind == "seasonal":
            period = request.period or guess_period(values, calendar)
            if period is None:
                message = "neither the dates nor the values show how long a season is"
                raise FFGError(message, hint="give its number of rows, as in --period 12")
            if not uneven and not 2 <= period < len(values):
                message = f"a season of {period:g} rows does not fit a series of {len(values)}"
                raise FFGError(message, hint="give a --period from 2 to less than the number of rows")
            if not request.period:
                unit = f"{fields['unit']}s".replace("unit of times", "units of time") if uneven else "rows"
                self.survey.notes.append(f"The season repeats every {period:g} {unit}; --period sets that.")
            stepped = not uneven and period % 1 == 0 and period <= _LONGEST_STEPPED_SEASON
            waves = HARMONICS if uneven else min(HARMONICS, int(np.ceil(period / 2)) - 1)
            fields |= {"period": f"{period:g}", "waves": 0 if stepped else waves}
            ahead = max(ahead, round(period)) if period <= len(values) / 2 else ahead
        return fields | {"ahead": ahead if request.ahead is None else request.ahead}


def _seen_from(folder: Path, file: Path) -> str:
    """A relative path, unless the two have nothing but the root in common."""
    target, start = file.absolute().parent.resolve() / file.name, folder.resolve()
    near = target.parts[:2] == start.parts[:2]
    return Path(os.path.relpath(target, start) if near else target).as_posix()


def _identifier(header: str, taken: Sequence[str]) -> str:
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", header)).strip("_")[:30]
    used = (
        "y n i intercept noise_var pi const data param for in if else and or not infer filter equal missing"
    )
    if not name.isidentifier() or name in (*used.split(), *taken) or name.startswith("slope_"):
        return _identifier(f"x{len(taken) + 1}" if not re.fullmatch(r"x\d+", name) else f"{name}0", taken)
    return name
