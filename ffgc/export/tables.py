"""The host's arithmetic, as tables for an exported program: data to leaves, and registers to beliefs."""

from collections.abc import Iterable, Sequence

import numpy as np

from ffgc.export.columns import ExportedColumn, layouts_of
from ffgc.export.dependence import Dependence
from ffgc.spiking import (
    Arrays,
    Design,
    Signal,
    error_causes,
    error_limits,
    flatten,
    lesion_noise,
    sign_patterns,
    variance_bias,
)


def leaf_tables(design: Design, columns: list[ExportedColumn], dependences: list[Dependence]) -> Arrays:
    """Sums to work out in order, over the registers' means, then a 1, then each column's values."""
    program = design.program
    one = len(program.means)
    cells = [(column.name, cell) for column in columns for cell in column.cells]
    place = {cell: one + 1 + number for number, cell in enumerate(cells)}
    recipes = [
        (registers[d.component], {one: d.constant} | {place[cell]: gain for cell, gain in d.gains.items()})
        for d in dependences
        if (registers := program.known.get((d.factor, d.observed))) and registers[d.component]
    ] + program.recipes
    tables = _sums("leaves", (signal for _, signal in recipes))
    tables["leaves.targets"] = np.array([target for target, _ in recipes], dtype=float)
    return tables


def column_tables(columns: list[ExportedColumn], free: set[str]) -> Arrays:
    """The exported values, and how to read new ones."""
    layouts = layouts_of(columns)
    lists: dict[str, Sequence[float]] = {
        "columns.free": [column.name in free for column in columns],
        "columns.is_key": [column.reading.is_key for column in columns],
        "columns.layout": [layouts.index(c.reading.layout) if c.reading.layout else -1 for c in columns],
        "layouts.filters": [layout.filters for layout in layouts],
        "layouts.reorders": [layout.reorders for layout in layouts],
    }
    tables = {name: np.array(entries, dtype=float) for name, entries in lists.items()}
    for number, column in enumerate(columns):
        tables |= {
            f"column.{number}": column.values,
            f"markers.{number}": np.array(column.markers, dtype=float),
        }
    return tables


def belief_tables(design: Design, places: list[int]) -> Arrays:
    """Each axis as a sum of registers, and each reported component, at `places`, as a sum of axes."""
    axes: list[Signal] = []
    components: list[Signal | None] = []
    for readout in design.program.readouts:
        for weights, fixed in zip(readout.inverse.tolist(), readout.fixed, strict=True):
            components.append(dict(enumerate(weights, len(axes))) if fixed else None)
        axes += readout.axes
    reported = [components[place] for place in places]
    return {
        **_sums("axes", axes),
        **_sums("beliefs", (terms or {} for terms in reported)),
        "beliefs.known": np.array([terms is not None for terms in reported], dtype=float),
        "circuits.line": np.array(
            [design.graph.span(port).line for port in design.program.ports], dtype=float
        ),
    }


def error_tables(design: Design) -> Arrays:
    """What the error estimate needs besides the run's own registers."""
    kinds, causes = design.program.kinds, error_causes(design)
    signs = sign_patterns(int(causes.max(initial=0)) + 1)
    words = np.packbits(signs, axis=-1, bitorder="little").view("<u4")
    return {
        "circuits.kind": kinds.astype(float),
        "circuits.noise": lesion_noise(design.options, kinds).ravel(),
        "circuits.signs": words[causes].ravel().astype(float),
        "errors.bias": np.array([variance_bias(design.options)]),
        "errors.limits": np.array(error_limits(design.options)),
    }


def _sums(name: str, signals: Iterable[Signal]) -> Arrays:
    parts = zip(("bounds", "sources", "gains"), flatten(list(signals)), strict=True)
    return {f"{name}.{part}": array.astype(float) for part, array in parts}
