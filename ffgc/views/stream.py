"""The answers to a stream's rows, one line for each row: as JSON, CSV or a table."""

import json
import math
from collections.abc import Iterable
from typing import Any

from rich.cells import cell_len

from ffgc.errors import printable
from ffgc.files import csv_text, safe_cell
from ffgc.ir.rows import Form
from ffgc.streaming.answers import RowAnswers, scalars_of
from ffgc.views import records
from ffgc.views.table import moment_cells

_SPIKING = ("exact_mean", "exact_variance", "estimated_mean_error", "estimated_variance_error")
_TITLES = dict(zip(_SPIKING, ("exact mean", "exact variance", "± mean", "± variance"), strict=True))
_WIDTH = 11
_MOST_INNOVATIONS = 8  # With more, a table shows only the largest.
Key = tuple[str, str]  # A series, and what is given of it.


def row_dict(answers: RowAnswers) -> dict[str, Any]:
    found: dict[str, Any] = {"row": answers.row.number} | ({"label": answers.label} if answers.label else {})
    found |= records.belief_records(answers, _columns(answers))
    found |= {"innovations": answers.innovations, "log_evidence": answers.log_evidence}
    found |= records.approximation_records(answers.approximation, answers.approximate_log_evidence)
    if answers.spiked:
        found["network"] = {key: value for key, value in vars(answers.spiked.cost).items() if key != "kinds"}
    return found | {"version": records.JSON_VERSION}


def json_line(answers: RowAnswers) -> str:
    return json.dumps(row_dict(answers), allow_nan=False)


class RowPrinter:
    """CSV and tables have a column for each series that the `typical` forms answer or observe."""

    def __init__(self, form: str, typical: Iterable[Form], spiking: bool, labelled: bool) -> None:
        self._form, self._parts = form, ("mean", "variance", *(_SPIKING if spiking else ()))
        self._lead = ["row", "label"] if labelled else ["row"]
        self._keys: dict[Key, None] = {}
        self._lay_out()
        for each in typical:
            self._note(each)

    def lines(self, answers: RowAnswers) -> str:
        """They stand under `header`, which changes if the row has a series of its own."""
        self._note(answers.row.form)
        rows: list[dict[Key, float | None]] = [{}]

        def put(series: str, cells: dict[str, float | None]) -> None:
            free = next((row for row in rows if (series, next(iter(cells))) not in row), None)
            if free is None:  # The first row may answer for several steps of one series.
                rows.append(free := {})
            free |= {(series, part): value for part, value in cells.items()}

        table = _columns(answers)
        for place, scalar in enumerate(scalars_of(answers.row.form)):
            put(scalar.label.series, {part: column[place] for part, column in table.items()})
        for label, value in zip(answers.row.form.observations, answers.standardised, strict=True):
            put(label.series, {"innovation": value})
        lead = [str(answers.row.number), answers.label or ""][: len(self._lead)]
        if self._form == "csv":
            return csv_text([*map(safe_cell, lead), *map(row.get, self._keys)] for row in rows)[:-1]
        return "\n".join(self._aligned([*map(printable, lead), *self._cells(row)]) for row in rows)

    def _cells(self, row: dict[Key, float | None]) -> list[str]:
        cells = [_cell(row, *key) for key in self._shown]
        if self._summed_up:
            seen = [key for key, value in row.items() if key[1] == "innovation" and value is not None]
            largest = max(seen, key=lambda key: abs(row[key] or 0), default=None)
            cells.append(f"{largest[0]} {_cell(row, *largest)}" if largest else "")
        return cells

    def _note(self, form: Form) -> None:
        keys = [(scalar.label.series, part) for scalar in scalars_of(form) for part in self._parts]
        keys += [(label.series, "innovation") for label in form.observations]
        if not self._keys.keys() >= set(keys):
            self._keys = dict.fromkeys(sorted([*self._keys, *keys], key=lambda key: key[1] == "innovation"))
            self._lay_out()

    def _lay_out(self) -> None:
        if self._form == "csv":
            self.header = csv_text([[*self._lead, *("_".join(key) for key in self._keys)]])[:-1]
            return
        beliefs = [key for key in self._keys if key[1] != "innovation"]
        self._summed_up = len(self._keys) - len(beliefs) > _MOST_INNOVATIONS
        self._shown = beliefs if self._summed_up else list(self._keys)
        titles = [*self._lead, *(_TITLES.get(part) or f"{series} {part}" for series, part in self._shown)]
        titles += ["largest innovation"] * self._summed_up
        self._widths = [6, *(max(_WIDTH, cell_len(title)) for title in titles[1:])]
        self.header = self._aligned(titles)

    def _aligned(self, cells: list[str]) -> str:
        return "  ".join(map(_right_aligned, cells, self._widths)).rstrip()


def _right_aligned(cell: str, width: int) -> str:
    return " " * (width - cell_len(cell)) + cell


def _cell(row: dict[Key, float | None], series: str, part: str) -> str:
    value = row.get((series, part))
    if value is None:
        return "unconstrained" if part == "mean" and (series, part) in row else ""
    if part.startswith("estimated"):
        return f"{value:.4f} sd" if "mean" in part else f"{value:.2%}"
    if part.endswith("mean"):
        return moment_cells(value, row[series, part.replace("mean", "variance")] or 0.0)[0]
    return f"{value:+.2f}" if part == "innovation" else f"{value:.6g}"


def _columns(answers: RowAnswers) -> dict[str, list[float | None]]:
    arrays = [answers.beliefs.means, answers.beliefs.variances]
    if answers.exact is not None and answers.estimated_errors is not None:
        arrays += [answers.exact.means, answers.exact.variances, *answers.estimated_errors.T]
    free = list(map(math.isnan, arrays[0].tolist()))
    return {
        name: [
            None if gone or not math.isfinite(x) else x for x, gone in zip(array.tolist(), free, strict=True)
        ]
        for name, array in zip(("mean", "variance", *_SPIKING), arrays, strict=False)
    }
