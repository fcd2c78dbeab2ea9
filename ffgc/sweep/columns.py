"""The columns of a sweep's CSV file, and how values become its cells."""

import dataclasses
import json
import math
from collections.abc import Iterable

from ffgc.files import NUMBER, safe_cell
from ffgc.options import Options
from ffgc.sweep.grid import WHOLE_MODEL, Run
from ffgc.sweep.job import Reply
from ffgc.version import __version__

FORMAT, VERSION = "ffgc-sweep", 1
STAMP = f"{FORMAT}-{VERSION}"  # The first cell of every row.
CONSTANT, DATA, FITTED, STANDARD_ERROR = "set_", "data_", "fitted_", "se_"  # Before a name from the model.
RESTRICTED = "restricted_log_evidence"
# Of a model that is not linear-Gaussian. The verdict has the name and the words that a run's CSV gives it.
APPROXIMATE, VERDICT, METHOD = "approximate_log_evidence", "approximation", "approximation_method"
SHIPPED_WEIGHTS = "shipped weights"  # Among a row's inputs.

Row = dict[str, str]  # Cells by column, as the file has them. Empty ones are left out.
Key = frozenset[tuple[str, str]]

_OPTIONS = [
    *("backend", "preset", "neurons", "rate", "window", "schedule", "layout", "target", "weights", "lesion"),
    *("tolerance", "kernel", "damping", "iterations"),
]
# A setting that came after the format is written only where it is not at its default. So a run has the
# same cells whichever release made it, and the rows of earlier releases are recognised and reused.
_LATER_DEFAULTS = {
    field.name: field.default
    for field in dataclasses.fields(Options)
    if field.name not in (*_OPTIONS, "seed")
}
_LEADING = ["format", "model", *_OPTIONS, "data"]
_FIGURES = [
    *("seed", "status", "error", "mean_error", "variance_error", "worst_mean_error", "worst_variance_error"),
    *("estimated_mean_error", "estimated_variance_error", "answers", "log_evidence"),
]
_OPTIONAL_FIGURES = [RESTRICTED, APPROXIMATE, VERDICT, METHOD]
_TRAILING = [
    *("spikes", "network_neurons", "synapses", "windows", "window_used", "simulated_seconds", "wall_seconds"),
    *("warnings", "ffgc", "inputs", "check"),
]
_FIXED_SETTINGS = {*_OPTIONS, *_LATER_DEFAULTS, "data", "seed"}
_LONGEST_MESSAGE = 2000


def header(names: Iterable[str]) -> list[str]:
    """The columns that every file has, with those of `names` that only some files have among them."""
    optional = set(names) - {*_LEADING, *_FIGURES, *_TRAILING}
    figures = [name for name in _OPTIONAL_FIGURES if name in optional]
    estimates = [name for name in optional if name.startswith((FITTED, STANDARD_ERROR))]
    figures += sorted(estimates, key=lambda name: name.partition("_")[::-1])
    return [*_LEADING, *sorted(filter(is_setting, optional)), *_FIGURES, *figures, *_TRAILING]


def is_setting(column: str) -> bool:
    return column in _FIXED_SETTINGS or column.startswith((CONSTANT, DATA))


def setting_cells(run: Run) -> Row:
    values = {name: value for name, value in vars(run.options).items() if value != _LATER_DEFAULTS.get(name)}
    values |= {CONSTANT + name: value for name, value in run.constants.items()}
    values |= {"data" if name == WHOLE_MODEL else DATA + name: file for name, file in run.data.items()}
    return _cells(values)


def make_row(run: Run, reply: Reply, model: str, digests: dict[str, str]) -> Row:
    values = {
        "format": STAMP,
        "model": model,
        "status": reply.status,
        "error": reply.error[:_LONGEST_MESSAGE],
        "warnings": " | ".join(reply.warnings)[:_LONGEST_MESSAGE],
        "ffgc": __version__,
        "inputs": json.dumps(digests),
    }
    figures = dict(reply.figures)
    for name, (value, standard_error) in reply.parameters.items():
        figures |= {FITTED + name: value, STANDARD_ERROR + name: standard_error}
    return setting_cells(run) | _cells({**values, **figures})


def key_of(row: Row) -> Key:
    """What tells one run from another."""
    return frozenset(cell for cell in row.items() if is_setting(cell[0]))


def number_in(cell: str) -> float | None:
    return float(cell) if NUMBER.fullmatch(cell) and math.isfinite(float(cell)) else None


def text_in(cell: str) -> str:
    return cell.removeprefix("'")


def with_defaults(row: Row, settings: Iterable[str]) -> Row:
    """The row with a cell for each of these settings that was left out for being at its default."""
    return _cells({name: _LATER_DEFAULTS.get(name) for name in settings}) | row


def methods_in(rows: Iterable[Row]) -> str:
    """The approximations that these runs made, in words. It is empty for a linear-Gaussian model."""
    names = {name for row in rows if METHOD in row for name in row[METHOD].split(" and ")}
    return " and ".join(sorted(names))


def is_unconverged(row: Row) -> bool:
    return row.get(VERDICT, "converged") != "converged"


def cell_order(cell: str) -> tuple[bool, float, str]:
    """Numbers by size, then text."""
    number = number_in(cell)
    return number is None, number or 0.0, cell


def _cells(values: dict[str, object]) -> Row:
    return {_cell(name): cell for name, value in values.items() if (cell := _cell(value))}


def _cell(value: object) -> str:
    """One line that no spreadsheet takes for a formula."""
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(float(value) + 0.0).removesuffix(".0") if math.isfinite(value) else ""
    return safe_cell(str(value))
