"""The host's arithmetic, as tables for an exported program: data to leaves, and registers to beliefs."""

from collections.abc import Sequence

import numpy as np

from ffgc import spiking
from ffgc.arrays import Array, Ints
from ffgc.export.standalone.columns import ExportedColumn, layouts_of
from ffgc.export.standalone.dependence import Dependence
from ffgc.spiking import Design, Signal, flatten

Tables = dict[str, Array | Ints | Sequence[float]]


def leaf_tables(design: Design, columns: list[ExportedColumn], dependences: list[Dependence]) -> Tables:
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
    targets = [target for target, _ in recipes]
    return _sums("leaves", [signal for _, signal in recipes]) | {"leaves.targets": targets}


def column_tables(columns: list[ExportedColumn], free: set[str]) -> Tables:
    """The exported values, and how to read new ones."""
    layouts = layouts_of(columns)
    tables: Tables = {
        "columns.free": [column.name in free for column in columns],
        "columns.is_key": [column.reading.is_key for column in columns],
        "columns.layout": [layouts.index(c.reading.layout) if c.reading.layout else -1 for c in columns],
        "layouts.filters": [layout.filters for layout in layouts],
        "layouts.reorders": [layout.reorders for layout in layouts],
    }
    for number, column in enumerate(columns):
        tables |= {f"column.{number}": column.values, f"markers.{number}": column.markers}
    return tables


def belief_tables(design: Design, places: list[int]) -> Tables:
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
        **_sums("beliefs", [terms or {} for terms in reported]),
        "beliefs.known": [terms is not None for terms in reported],
        "circuits.line": [design.graph.span(port).line for port in design.program.ports],
    }


def error_tables(design: Design) -> Tables:
    """What the error estimate needs besides the run's own registers."""
    kinds, causes = design.program.kinds, spiking.error_causes(design)
    signs = spiking.sign_patterns(int(causes.max(initial=0)) + 1)
    words = np.packbits(signs, axis=-1, bitorder="little").view("<u4")
    return {
        "circuits.kind": kinds,
        "circuits.noise": spiking.lesion_noise(design.options, kinds).ravel(),
        "circuits.signs": words[causes].ravel(),
        "errors.bias": [spiking.variance_bias(design.options)],
        "errors.limits": spiking.error_limits(design.options),
    }


def _sums(name: str, signals: list[Signal]) -> Tables:
    return dict(zip((f"{name}.bounds", f"{name}.sources", f"{name}.gains"), flatten(signals), strict=True))
