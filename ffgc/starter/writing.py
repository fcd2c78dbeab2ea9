"""Writing a first model: a template for each kind, filled in from a survey of the table."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array, Mask
from ffgc.data.bindings import Bindings
from ffgc.data.sources import DataSource, Preloaded
from ffgc.data.tables.cells import fold, number, suspected_markers
from ffgc.data.tables.dates import ALL_DAYS, BUSINESS_DAYS
from ffgc.data.tables.table import ZIP
from ffgc.driver.loading import Loaded, load_source
from ffgc.driver.planning import Plan
from ffgc.errors import FFGError, printable
from ffgc.frontend.parsing.parser import declared_data
from ffgc.frontend.parsing.source import Source
from ffgc.options import Options
from ffgc.starter import decoder
from ffgc.starter.cells import as_ranges, choose_cells
from ffgc.starter.counts import counts_fields
from ffgc.starter.period import Clock
from ffgc.starter.predictors import regression_fields
from ffgc.starter.remarks import Column, left_out, series_remarks, some
from ffgc.starter.rendering import render
from ffgc.starter.robust import outliers, robust_fields
from ffgc.starter.seasonal import seasonal_fields
from ffgc.starter.survey import Request, Survey, literal
from ffgc.text import counted

_FEWEST_VALUES = 3
_HELD_OUT = 0.2
_SLOW_ON_SPIKES = 5000
_SLOW_TO_FIT = 8000  # Readings times the square of the params, if a model is not linear-Gaussian.
_BAD_LABELS = re.compile("is repeated|has no label|(nor|not) a date|no date in the cal")
# A hint names clauses of a data statement. The user of `ffgc new` needs the command's options instead.
_CLAUSES = [
    (r"`where \"([^`]*?)\" = \"([^`]*)\"`", r'`--where "\1=\2"`'),
    (r"; if both rows should count.*", ""),
    (r"`(dates|missing|by|calendar) ([^`]*)`", r"`--\1 \2`"),
    (r"`column \"NAME\"` in the data statement", "`--column`"),
    (r"to the data statement", "to the command"),
]


class Draft(NamedTuple):
    text: str
    notes: list[str]
    """What was guessed."""
    warnings: list[str]
    table_streams: bool
    """Whether the table itself could be the rows of a stream."""
    files: dict[Path, bytes]
    """What must be saved with the model."""


def draft_model(request: Request, path: Path) -> Draft:
    """A model to be saved at `path`. It is loaded once, so that a fault in the table shows now."""
    try:
        writer = _Writer(request, path)
        text = writer.decoder() if request.kind == "decoder" else render(request.kind, writer.fields())
        loaded = writer.load(text, request.data)
    except FFGError as error:
        hint = error.hint or ""
        for clause, option in _CLAUSES:
            hint = re.sub(clause, option, hint)
        if request.by is None and _BAD_LABELS.search(error.message):
            hint += "; or add --in-order to take the rows as they come"
        in_table = error.span and error.span.file != "<new model>"
        raise FFGError(error.message, error.span if in_table else None, hint or None) from None
    notes, warnings = list(dict.fromkeys(writer.survey.notes)), loaded.ir.warnings + writer.survey.warnings
    return Draft(text, notes, warnings, writer.table_streams, writer.files)


class _Writer:
    def __init__(self, request: Request, path: Path) -> None:
        self.request, self.survey = request, Survey(request)
        self.carried = Preloaded(request.data, {request.data: self.survey.raw})
        self._file, self._notes = literal(_seen_from(path.parent, request.data)), self.survey.notes
        self.table_streams = not self.survey.raw.startswith(ZIP)
        self._shared = ""  # The clauses that choose and order the rows of all columns.
        self._path, self.files = path, dict[Path, bytes]()

    def load(self, text: str, data: DataSource) -> Loaded:
        """The model as it will be, although nothing is saved yet."""
        own = self._path.parent / _seen_from(self._path.parent, self.request.data)
        contents = {**self.carried.contents, own: self.survey.raw, **self.files}
        return load_source(Source(text, "<new model>"), self._path.parent, Preloaded(data, contents))

    def fields(self) -> dict[str, Any]:
        """What the templates need. `y` is the clauses of the main data statement."""
        request, survey = self.request, self.survey
        in_time = request.kind not in ("regression", "groups")
        if request.row is not None and not in_time:
            raise FFGError(f"a {request.kind} model reads columns", hint="use --column, not --row")
        headers = [request.row] if request.row is not None else survey.values(request.kind == "tracking")
        word = "row" if request.row is not None else "columns" if len(headers) > 1 else "column"
        by = survey.time() if (in_time or request.by) and request.row is None else None
        self._choose_rows(by)
        y = self._read(word, headers)
        if in_time and (calendar := self._calendar(y)):
            self._shared += f" calendar {literal(calendar)}"
            y = self._read(word, headers)
        if (count := int(y.seen.sum())) < _FEWEST_VALUES:
            message = f"{request.data} has {counted(count, 'value')} of {literal(headers[0])}"
            raise FFGError(message, hint=f"it takes at least {_FEWEST_VALUES} to estimate a variance")
        if request.filter:
            self._check_order(y)
        shared = {
            "y": y.clauses + self._shared,
            "title": printable(" and ".join(map(literal, headers))),
            "size": len(headers),
            "filter": request.filter,
            "robust": request.robust,
            "starts": None,
            "prior": None,
        }
        if request.kind == "groups":
            own = self._groups(y)
        elif request.kind == "regression":
            columns = [self._read("column", [h], survey.holds_names(h)) for h in survey.predictors()]
            own = regression_fields(y, columns, bool(request.predictors), self._notes)
        else:
            own = self._series(y, by, headers, shared)
        if request.row is None:
            survey.note_unused()
        return shared | own

    def decoder(self) -> str:
        """The model's text. Unless --by is given it has no `by`, so a new recording needs only the cells."""
        request, survey, header = self.request, self.survey, self.survey.table.header
        columns = survey.state()
        self._choose_rows(survey.time() if request.by else None)
        falling = None if request.by or request.in_order else survey.falling_time()
        cells = choose_cells(survey, request.cells)
        if falling and survey.table.find(falling) not in cells:
            remedy = f"add --by {literal(falling)} to sort them, or --in-order if they are right as they come"
            survey.warnings.append(f"the rows are not in the order of {literal(falling)}; {remedy}")
        survey.note_unused()
        states, counts = self._read("columns", columns), self._read("columns", as_ranges(header, cells))
        self._check_order(counts)
        end = decoder.training_rows(
            states.values, _HELD_OUT if request.hold_out is None else request.hold_out
        )
        names = [header[column] for column in cells]
        found = decoder.estimate(
            states.values[:end], counts.values[:end], columns, names, bool(request.cells)
        )
        used, count = as_ranges(header, [cells[k] for k in found.kept]), counted(len(found.kept), "cell")
        self._notes += [*found.notes, f"The decoder reads {count}: {used}; --cells chooses others."]
        if self._shared:
            self._notes.append(
                f"Other recordings must suit `{self._shared.strip()}` too, unless you delete it."
            )
        if len(counts.values) > _SLOW_ON_SPIKES:
            self._notes.append("`ffgc run --backend exact` decodes a long recording much sooner than spikes.")
        self.files[arrays := self._path.with_suffix(".npz")] = found.as_npz()
        components = [
            f"state[t]{f'[{k}]' * (len(columns) > 1)} is {literal(c)}" for k, c in enumerate(columns)
        ]
        fields = {
            "title": printable(" and ".join(map(literal, columns))),
            "cells": count,
            "trained": counted(end, "row"),
            "z": counts.clauses.replace(f"columns {counts.header}", f"columns {used}", 1) + self._shared,
            "arrays": literal(arrays.name),
            "components": printable(", ".join(components)),
        }
        text = render("decoder", fields)
        if end < len(states.values):
            self._score(text, states.values[end:], counts.values[end:, found.kept], columns)
        return text

    def _score(self, text: str, states: Array, counts: Array, columns: list[str]) -> None:
        """Run the decoder on the rows that were held out, as on a new recording."""
        beliefs = Plan(self.load(text, {"z": counts}), Options(backend="exact")).exact.beliefs
        means, variances = (part.reshape(states.shape) for part in (beliefs.means, beliefs.variances))
        lines, warnings = decoder.score(states, means, variances, columns)
        self._notes.append("\n".join(lines))
        self.survey.warnings += warnings

    def _choose_rows(self, by: str | None) -> None:
        self._shared = "" if by is None else f" by {literal(by)}"
        self._shared += f" dates {literal(self.request.dates)}" if self.request.dates else ""
        conditions = [f"{literal(column)} = {literal(value)}" for column, value in self.request.where]
        self._shared += " where " + " and ".join(conditions) if conditions else ""

    def _check_order(self, y: Column) -> None:
        if y.rows.slots is not None and (np.diff(y.rows.slots) < 0).any():
            self.table_streams = False
            self._notes.append("A stream cannot sort its rows, so send them with the earliest first.")

    def _read(self, word: str, headers: list[str] | str, names: bool = False) -> Column:
        """The statement for these columns, with the markers of missing values that they seem to use.

        `headers` may be written out already, as ranges are.
        """
        header = headers if isinstance(headers, str) else ", ".join(map(literal, headers))
        markers = [literal(text) if number(text, ".") is None else text for text in self.request.missing]
        found = [literal(cell) for cell in self.survey.blanks(headers[0])] if names else []
        while True:
            if found := [marker for marker in found if marker not in markers]:
                markers += found
                self._notes.append(
                    f"In {word} {header}, {' and '.join(found)} is taken to mean a missing value; "
                    "if it does not, remove it from the model."
                )
            clauses = f"from {self._file} {word} {header}" + (
                f" missing {', '.join(markers)}" if markers else ""
            )
            text = f"data y[T] {clauses}{self._shared}" + " names J" * names
            bindings = Bindings(declared_data(Source(text, "<new model>")), self.carried, Path())
            values, origin = bindings.column("y")
            parts = () if names else values.reshape(len(values), -1).T
            found = sorted({f"{marker:.15g}" for part in parts for marker in suspected_markers(part)})
            if not found:
                assert origin is not None
                known = list(bindings.names().get("J", ()))
                return Column(header, clauses, values, origin.rows, bindings.rows("y")[0], known)

    def _calendar(self, y: Column) -> str | None:
        if self.request.calendar or not y.calendar or not y.calendar.skips_weekends:
            return self.request.calendar
        self._notes.append(
            "No date falls on a weekend, so the rows are taken as business days, and Monday follows Friday; "
            f'--calendar "{ALL_DAYS}" makes weekends gaps.'
        )
        return BUSINESS_DAYS

    def _groups(self, y: Column) -> dict[str, Any]:
        group = self._read("column", [self.survey.group()], names=True)
        self._notes += left_out([y, group])
        if empty := sorted(set(range(len(group.names))) - set(group.values[y.seen])):
            names = some([literal(group.names[k]) for k in empty])
            self._notes.append(f"A group with no reading ({names}) is estimated from the others alone.")
        return {"group": group.clauses, "gaps": not group.seen.all()}

    def _series(
        self, y: Column, by: str | None, headers: list[str], shared: dict[str, Any]
    ) -> dict[str, Any]:
        request = self.request
        clock, fields = self._steps(y, by)
        if request.robust:
            wild = self._outliers(y, clock, fields.get("outliers"))
            fields |= self._degrees(y._replace(values=np.where(wild, np.nan, y.values)), headers)
            fields |= robust_fields(request.kind, shared | fields, clock.times, y.values, wild)
        else:
            fields |= self._degrees(y, headers)
        if request.kind == "counts":
            ahead = fields["ahead"] if clock.even and not request.filter else 0
            fields |= counts_fields(y, clock.times, ahead, request.row is not None, self._notes)
            if not clock.even:
                self._notes.append("Each count is still taken to cover an equal stretch of time.")
        if (starts := fields.get("starts")) and np.isfinite(y.values).sum() * len(starts) ** 2 > _SLOW_TO_FIT:
            pins = " ".join(f"--set {name}={value}" for name, value in starts.items())
            self._notes.append(f"So many readings are slow to fit; {pins} keeps the starting values instead.")
        return fields

    def _outliers(self, y: Column, clock: Clock, wild: Mask | None) -> Mask:
        """`wild` is given if the search for seasons has already found them."""
        if wild is None:
            wild = np.apply_along_axis(lambda values: outliers(clock.times, values), 0, y.values)
        if (rows := np.asarray(wild.reshape(len(wild), -1).any(axis=1))).any():
            where = y.rows_at(rows) if self.request.row is None else counted(int(rows.sum()), "cell")
            self._notes.append(f"What looks like an outlier in {where} has no say in the starting values.")
        return wild

    def _steps(self, y: Column, by: str | None) -> tuple[Clock, dict[str, Any]]:
        """The time between rows, the length of the forecast, and the season."""
        request, calendar = self.request, y.calendar
        self._notes += series_remarks(y, request.row is not None)
        if calendar and not calendar.regular and by is None:
            self._notes.append("The steps along the row are uneven, but the model takes them to be equal.")
            calendar = None
        clock = Clock.of(len(y.values), calendar)
        if not clock.even and request.kind == "arma":
            message = f"the steps of {literal(by or '')} are uneven, but an arma model needs equal ones"
            raise FFGError(message, hint="the kinds level and trend allow for uneven steps")
        if not clock.even:
            forecast = "; for a forecast, add rows that have a time and no reading" * (not request.filter)
            self._notes.append(f"The steps are uneven, so each is given its own length{forecast}.")
        if len(y.values) > _SLOW_ON_SPIKES and not request.filter:
            self._notes.append(
                "So many rows take minutes on spikes; `ffgc run --backend exact` is much quicker."
            )
        step = "step" if clock.even else "day" if clock.start else "unit of time"
        time = None if clock.even else f"from {self._file} column {literal(by or '')}"
        fields = {"time": time, "end": "T + ahead" if clock.even else "T", "step": step}
        ahead = min(max(len(y.values) // 10, 3), 30)
        if request.kind == "seasonal":
            if request.log and (unfit := y.values <= 0).any():
                message = f"{y.header} is 0 or less in {y.rows_at(unfit)}, so it has no logarithm"
                raise FFGError(message, hint="leave out --log, or name such values with --missing")
            unit = "rows" if clock.even else "days" if clock.start else "units of time"
            seasonal, blank = seasonal_fields(request, y.values, clock, unit), int(y.seen[::-1].argmax())
            self._notes += seasonal["reasons"]
            fields |= seasonal | {"readings": f"T - {blank}" if blank else "T"}
            ahead = max(ahead, round(seasonal["longest"]))
        return clock, {**fields, "ahead": ahead if request.ahead is None else request.ahead}

    def _degrees(self, y: Column, headers: list[str]) -> dict[str, Any]:
        """For a position in longitude and latitude, how much further each coordinate moves in a given way."""
        words = [set(re.split(r"[\W_]+", fold(header))) for header in headers]
        east = [k for k, found in enumerate(words) if found & {"lon", "long", "lng", "longitude"}]
        north = [k for k, found in enumerate(words) if found & {"lat", "latitude"}]
        if len(east) != 1 or len(north) != 1 or east == north:
            return {"latitude": None}
        longitudes, latitudes = (values[np.isfinite(values)] for values in y.values.T[[*east, *north]])
        if not len(latitudes) or np.abs(latitudes).max() > 90:
            return {"latitude": None}
        if (np.abs(np.diff(longitudes)) > 180).any():
            self._notes.append(
                "The longitude jumps by over 180 degrees, which the model takes for a real move; "
                "if the track only crosses the edge of the map, add 360 on one side."
            )
        latitude = float(np.clip(round(np.median(latitudes), 1), -89.9, 89.9))
        self._notes.append(
            f"The position is taken to be in degrees. At latitude {latitude:g}, one of longitude is "
            f"{np.cos(np.radians(latitude)):.2g} times as long as one of latitude, as the model says."
        )
        stretches = ["1 / cos(latitude * pi / 180)^2" if k in east else "1" for k in range(len(headers))]
        return {"latitude": f"{latitude:g}", "stretches": stretches}


def _seen_from(folder: Path, file: Path) -> str:
    """A relative path, unless the two have nothing but the root in common."""
    target, start = file.absolute().parent.resolve() / file.name, folder.resolve()
    near = target.parts[:2] == start.parts[:2]
    return Path(os.path.relpath(target, start) if near else target).as_posix()
