"""Saying where the data contradict a prior or the model: a warning if grossly, and an error if exactly."""

import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from ffgc.data.bindings import Bindings
from ffgc.data.declaration import Declaration
from ffgc.data.tables.grid import quote
from ffgc.driver.loading import Loaded
from ffgc.driver.residuals import Misfits, observed_label, observed_names, observed_row
from ffgc.errors import FFGError
from ffgc.inference.messages.contradiction import ContradictionError, Entry
from ffgc.ir.factors import Factor
from ffgc.ir.rows import Row
from ffgc.ir.unroll import factors_of

GROSS = 8.0  # Standard deviations. Chance gives this less than once in 1e14 observations.
_TIED = 0.999


def contradiction_warnings(loaded: Loaded, misfits: Misfits) -> list[str]:
    """One wrong value also pulls on its neighbours, but its own residual is the largest. So blame that."""
    sizes = np.nan_to_num(np.abs(misfits.values))
    for block, own in zip(loaded.ir.blocks, loaded.ir.numbers, strict=True):
        if block.likelihood and block.likelihood.family.heavy_tails:  # Such a model expects outliers.
            sizes[misfits.starts[own]] = 0
    gross = np.flatnonzero(sizes > GROSS)
    if not len(gross):
        return []
    gross = gross[np.argsort(-sizes[gross], kind="stable")]
    numbers = np.searchsorted(misfits.starts, gross, side="right") - 1
    chosen = np.unique(numbers)
    factors = dict(zip(chosen.tolist(), factors_of(loaded.ir, chosen), strict=True))
    within = gross - misfits.starts[numbers]
    rows = list(zip(numbers.tolist(), within.tolist(), sizes[gross].tolist(), strict=True))
    observations = [row for row in rows if factors[row[0]].observed is not None]
    others = [row for row in rows if factors[row[0]].observed is None]
    worst, found = _TIED * rows[0][2], []
    if others and others[0][2] >= worst:
        factor = factors[others[0][0]]
        # A shock in a loop that ties with an observation says nothing more than the observation does.
        if factor.step is None or not observations or observations[0][2] < worst:
            found.append(_of_prior(loaded, factor, *others[0][1:]))
    if observations:
        number, row, size = observations[0]
        if found and size < worst:
            found[0] += f". The observation that fits worst is {_describe(loaded, factors[number], row)}"
        else:
            what, more = _describe(loaded, factors[number], row), len(observations) - 1
            found.append(_of_observation(factors[number], what, size, "the rest predicts", more))
    return found


def innovation_warning(row: Row, position: int, size: float, where: list[str], more: int) -> str:
    """For the observed component of a stream's row that has this `position` among the row's innovations."""
    model = row.form.model
    factors = factors_of(model, model.observations())
    factor, within = [(factor, k) for factor in factors for k in range(factor.size)][position]
    what = _shown(factor, within, row.form.observations[position].at(row.number), where)
    return _of_observation(factor, what, size, "the earlier readings predict", more)


@contextlib.contextmanager
def placed_in_table(loaded: Loaded) -> Iterator[None]:
    """Add to an exact contradiction the label, the column and the row of the file that its datum has."""

    def where(entry: Entry) -> list[str]:
        if (row := (*entry.indices, entry.component)[0]) is None:
            return []
        labels = [own[row]] if (own := loaded.ir.row_labels.get(entry.name)) and own[row] else []
        column = _column(loaded.bindings.declarations.values(), entry)
        return [*labels, *column, *_file_row(loaded.bindings, entry.name, row)]

    try:
        yield
    except ContradictionError as error:
        raise error.found.error(where) from None


def _of_prior(loaded: Loaded, factor: Factor, component: int, size: float) -> str:
    model, span = loaded.ir, factor.span
    name, labels = model.variables[factor.target].label, [model.labels.get(factor.target)]
    if of_components := model.component_labels.get(factor.target):
        component = component if factor.component is None else factor.component
        name, labels = f"{name}[{component}]", [*labels, of_components[component]]
    where = ", ".join(filter(None, [*labels, f"line {span.line}"]))
    what, remedy = "the prior", "check the units, widen it, or use Flat()"
    if factor.terms:
        what, remedy = "what the model says", "check its variance and the units"
    return (
        f"{span}: the data contradict {what} of {name} ({where}), "
        f"by {_figure(size)} standard deviations; {remedy}"
    )


def _of_observation(factor: Factor, what: str, size: float, predictor: str, more: int) -> str:
    others = f", and {more:,} more {'is' if more == 1 else 'are'} over {GROSS:g}" if more else ""
    return (
        f"{factor.span}: the data contradict the model (line {factor.span.line}): "
        f"{what} is {_figure(size)} standard deviations from what "
        f"{predictor}{others}; check {'the values' if more else 'that value'}, the units and the variances"
    )


def _figure(size: float) -> str:
    return f"{size:,.0f}" if size < 1e6 else f"{size:.2g}"


def _describe(loaded: Loaded, factor: Factor, row: int) -> str:
    where = [label] if (label := observed_label(loaded.ir, factor, row)) else []
    if place := observed_row(factor, row):
        where += _file_row(loaded.bindings, *place)
    return _shown(factor, row, observed_names(factor)[row], where)


def _file_row(bindings: Bindings, name: str, row: int) -> list[str]:
    declared = bindings.declarations.get(name)
    if declared and not declared.inline:
        with contextlib.suppress(FFGError):
            if origin := bindings.column(name)[1]:
                return [f"row {origin.rows[row]} of {origin.file}"]
    return []


def _column(declarations: Iterable[Declaration], entry: Entry) -> list[str]:
    """The header, unless the datum's own name says it."""
    declared = next((data for data in declarations if data.name == entry.name), None)
    place = (*entry.indices, entry.component)
    if not declared or not (declared.columns or declared.column):
        return []
    headers = declared.headers
    component = 0 if len(headers) == 1 else place[1] if len(place) > 1 else None
    return [] if component is None else [f"column {quote(headers[component])}"]


def _shown(factor: Factor, row: int, name: str, where: list[str]) -> str:
    assert factor.observed is not None
    where = list(filter(None, where))
    value = f"{np.ravel(factor.observed)[row]:.10g}"
    shown = f"{name} = {value}" if factor.observed_as else f"{value} ({name})"
    return f"{shown} ({', '.join(where)})" if where else shown
