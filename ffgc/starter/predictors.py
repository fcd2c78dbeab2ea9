"""The terms of a regression: a slope for each column of numbers, and offsets for each column of names."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.starter.remarks import Column, left_out, some
from ffgc.starter.survey import literal
from ffgc.text import counted

_DEPENDENT = 1e-9  # The part of a column's length that rounding may leave when others determine it.


def regression_fields(y: Column, columns: list[Column], asked: bool, notes: list[str]) -> dict[str, Any]:
    """What the template needs. A predictor that cannot be estimated is left out, unless `asked` for."""
    for column in [] if asked else list(columns):
        if len(columns) > 1 and 2 * (known := int((y.seen & column.seen).sum())) < y.seen.sum():
            columns = [other for other in columns if other is not column]
            notes.append(
                f"The column {column.header} is left out, as it has a value in only {counted(known, 'row')}."
            )
    while column_and_cause := _first_dependent(y, columns):
        column, cause = column_and_cause
        if asked or len(columns) == 1:
            hint = "choose fewer or other columns with --predictor"
            raise FFGError(f"the effect of {column.header} cannot be estimated, as {cause}", hint=hint)
        columns = [other for other in columns if other is not column]
        notes.append(f"The column {column.header} is left out, as {cause}.")
    notes += left_out([y, *columns])
    used = np.logical_and.reduce([column.seen for column in (y, *columns)])
    predictors: list[dict[str, Any]] = []
    for column in columns:
        name = _identifier(column.header, [predictor["name"] for predictor in predictors])
        predictors.append(
            {"name": name, "clauses": column.clauses, "gaps": not column.seen.all(), "base": None}
        )
        if column.names:
            base, *others = np.unique(column.values[used]).astype(int).tolist()
            predictors[-1]["base"] = base
            notes.append(
                f"The column {column.header} holds {len(column.names)} names ({some(column.names)}), "
                f"so each gets an offset, measured from {literal(column.names[base])}."
            )
            if unknown := [literal(n) for k, n in enumerate(column.names) if k not in (base, *others)]:
                notes.append(f"No row that is used has {some(unknown)}, so nothing is known of that offset.")
    return {
        "predictors": predictors,
        "unknowns": 1 + sum(max(len(column.names) - 1, 1) for column in columns),
    }


def _first_dependent(y: Column, columns: Sequence[Column]) -> tuple[Column, str] | None:
    """The first predictor whose effect the whole rows cannot tell from those before it, and why."""
    used = np.logical_and.reduce([column.seen for column in (y, *columns)])
    design = np.ones((int(used.sum()), 1))
    for column in columns:
        terms = _terms(column.values[used], bool(column.names))
        design = np.hstack([design, terms])
        if design.shape[1] >= len(design):
            return column, f"{counted(len(design), 'whole row')} would be too few for so many unknowns"
        if not terms.any():
            return column, "it is the same in every row that is used"
        lengths = np.linalg.norm(design, axis=0)
        if (np.abs(np.diag(np.linalg.qr(design, mode="r"))) < _DEPENDENT * lengths).any():
            return column, "it follows from the predictors before it"
    return None


def _terms(values: Array, names: bool) -> Array:
    if names:
        return np.asarray(values[:, None] == np.unique(values)[1:], dtype=np.float64)
    return (values - values[:1])[:, None]


def _identifier(header: str, taken: Sequence[str]) -> str:
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", header)).strip("_")[:30]
    used = (
        "y n i j intercept intercept_at noise_var pi "
        "const data param for in if else and or not infer filter equal missing"
    )
    if (
        not name.isidentifier()
        or name in (*used.split(), *taken)
        or name.startswith(("slope_", "offset_", "count_"))
    ):
        return _identifier(f"x{len(taken) + 1}" if not re.fullmatch(r"x\d+", name) else f"{name}0", taken)
    return name
