"""What a portable network's inputs and outputs mean. This is all that a host needs to run one."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ffgc.arrays import Array
from ffgc.data.tables.cells import MISSING
from ffgc.errors import FFGError, nearest

FORMAT, VERSION = "ffgc-nir", 1
LOIHI_FORMAT, LOIHI_VERSION = "ffgc-loihi", 1
DT = 1e-4  # Seconds in a step. snnTorch's importer assumes this one.
_SATURATED = 2.0**25  # Beyond every range, and far from float32's infinity, which would silence all neurons.
_AGAIN = "write it with: ffgc compile MODEL --preset portable -o FILE.nir, or --chip loihi -o FILE.json"


class UncarriedError(FFGError):
    """A cell that a chip's input lines cannot carry."""

    cause: str  # The message without the row's number.


class BeliefSeries(NamedTuple):
    """The belief in one answer, with a row for each row of data. A vector has a column for each component."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Contract:
    """Turns rows into a network's inputs, and its outputs into beliefs. `fields` is the file's JSON."""

    fields: dict[str, Any]

    @property
    def steps_per_row(self) -> int:
        return int(self.fields["steps_per_row"])

    @property
    def dt(self) -> float:
        return float(self.fields.get("dt", DT))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c["column"] for c in self.fields["inputs"] if "column" in c))

    def encode(self, rows: Iterable[Mapping[str, object]], first_row: int = 0) -> NDArray[np.float32]:
        """The inputs of every step, with one column for each channel.

        Each row maps column names to numbers or text; None, NaN and blank text are gaps. To go on with a
        network that is already running, give the number of the first of these rows.
        """
        inputs = self.fields["inputs"]
        cells = [[_read_cell(row, c, first_row + k) for c in inputs] for k, row in enumerate(rows)]
        steps = np.zeros((len(cells), self.steps_per_row, len(inputs)), np.float32)
        steps[:, 0] = self.currents(np.array(cells).reshape(-1, len(inputs)), first_row)
        return steps.reshape(-1, len(inputs))

    def currents(self, cells: Array, first_row: int) -> Array:
        """The inputs of each row's first step, from the cell that each channel reads.

        A cell that a chip's input lines cannot carry is an UncarriedError.
        """
        found = np.ones_like(cells)
        for number, channel in enumerate(self.fields["inputs"]):
            if channel["role"] == "boot":
                found[:, number] = first_row + np.arange(len(cells)) == 0
            elif channel["role"] == "seen":
                found[:, number] = ~np.isnan(cells[:, number])
            elif channel["role"] in ("value", "bit"):
                with np.errstate(over="ignore"):
                    counts = np.rint((cells[:, number] - channel["offset"]) / channel["quantum"])
                found[:, number] = np.nan_to_num(np.clip(counts, -_SATURATED, _SATURATED))
                if "carries" in channel:
                    _check_carried(channel, cells[:, number], counts, first_row)
                    found[:, number] = np.nan_to_num(counts)
                if channel["role"] == "bit":
                    size = np.maximum(channel["sign"] * found[:, number], 0).astype(np.int64)
                    found[:, number] = size >> channel["bit"] & 1
        return found

    def decode(self, outputs: ArrayLike, first_row: int = 0) -> dict[str, BeliefSeries]:
        """The beliefs by name, from the outputs of every step of whole rows. An overflow is an FFGError."""
        channels, steps = self.fields["outputs"], np.asarray(outputs, float)
        if steps.ndim < 2 or steps.shape[-1] != len(channels) or steps.size != len(steps) * len(channels):
            why = f"the outputs have the shape {steps.shape}"
            raise FFGError(why, hint=f"give one row for each step, with {len(channels)} channels")
        if len(steps) % self.steps_per_row:
            why = f"{len(steps):,} steps are not a whole number of rows"
            raise FFGError(why, hint=f"run the network for {self.steps_per_row} steps a row")
        sums = steps.reshape(-1, self.steps_per_row, len(channels)).sum(axis=1)
        for row in np.flatnonzero(sums[:, [c["role"] == "overflow" for c in channels]].any(axis=1))[:1]:
            raise FFGError(
                f"the network overflowed in row {first_row + row}, so no answer from there on can be trusted",
                hint="look for a missing or extreme cell there; compile with more --headroom or sample",
            )
        values = self.values(sums)
        values[: max(self.fields.get("first_row", 0) - first_row, 0)] = np.nan

        def pick(name: str, role: str) -> Array:
            found = [k for k, c in enumerate(channels) if (c["role"], c.get("name")) == (role, name)]
            is_scalar = len(found) == 1 and channels[found[0]]["component"] is None
            return values[:, found[0] if is_scalar else found]

        names = dict.fromkeys(channel["name"] for channel in channels if channel["role"] == "mean")
        return {name: BeliefSeries(pick(name, "mean"), pick(name, "variance")) for name in names}

    def values(self, sums: Array) -> Array:
        """What each output channel stands for, from its sum over each row. NaN for what is unconstrained."""
        channels = self.fields["outputs"]
        offsets, quanta = [c.get("offset", 0) for c in channels], [c.get("quantum", 1) for c in channels]
        values = offsets + sums * quanta
        values = np.where([c["role"] == "variance" for c in channels], np.maximum(values, 0), values)
        for number, channel in enumerate(channels):
            if "unconstrained_from" in channel:
                name, component = channel["name"], channel["component"]
                own = [c.get("name") == name and component in np.ravel(c["component"]) for c in channels]
                values[np.outer(sums[:, number] >= channel["unconstrained_from"], own)] = np.nan
        return values


def _check_carried(channel: dict[str, Any], cells: Array, counts: Array, first_row: int) -> None:
    low, high = channel["carries"]
    for row in np.flatnonzero((counts < low) | (counts > high))[:1]:
        cell = f"'{channel['column']}' is {cells[row]:g}"
        cause = f"overflow: {cell}, which is beyond what the chip's input lines carry"
        hint = "check that row; raise --headroom, or put such rows in the sample"
        error = UncarriedError(f"row {first_row + row}: {cause}", hint=hint)
        error.cause = cause
        raise error


def read_contract(source: "str | os.PathLike[str] | Any") -> Contract:
    """The contract of a NIR or Loihi file that ffgc wrote, or of the graph that `nir.read` made of one."""
    name = "this graph"
    graph: Any = source
    text: bytes | None = None
    if isinstance(source, str | os.PathLike):
        import nir

        name = os.fspath(source)
        if not os.path.isfile(name):
            raise FFGError(f"there is no file {name}", hint=_AGAIN)
        try:
            if name.lower().endswith(".json"):
                text = Path(name).read_bytes()
            else:
                graph = nir.read(name)
        except (OSError, KeyError, ValueError, TypeError, AssertionError):
            raise FFGError(f"{name} is not a NIR file, or is damaged", hint=_AGAIN) from None
    try:
        fields = json.loads(graph.metadata["ffgc"] if text is None else text)
        known = fields["version"] <= {FORMAT: VERSION, LOIHI_FORMAT: LOIHI_VERSION}[fields["format"]]
        whole = fields["steps_per_row"] > 0 and all("role" in c for c in fields["inputs"] + fields["outputs"])
    except (AttributeError, KeyError, ValueError, TypeError):
        known, whole = True, False
    if not known:
        raise FFGError(f"{name} was written by a newer ffgc", hint="upgrade ffgc, or " + _AGAIN)
    if not whole:
        raise FFGError(f"{name} has no contract from ffgc", hint=_AGAIN)
    return Contract(fields)


def _read_cell(row: Mapping[str, object], channel: dict[str, Any], number: int) -> float:
    if "column" not in channel:
        return math.nan
    name, markers = channel["column"], channel.get("missing", ())
    if not hasattr(row, "keys"):
        raise FFGError(f"row {number} is {row!r}", hint=f"give each row as a dict, such as {{{name!r}: 1.5}}")
    if name not in row.keys():  # noqa: SIM118  # Rows need not be dicts.
        guess = nearest(name, map(str, row.keys()))
        hint = f"is it '{guess}'?" if guess else "give None for a gap"
        raise FFGError(f"row {number} has no column '{name}'", hint=hint)
    cell: Any = row[name]
    is_blank = isinstance(cell, str) and (cell.strip().lower() in MISSING or cell.strip() in markers)
    if cell is None or is_blank:
        return math.nan
    try:
        return math.nan if float(cell) in markers else float(cell)
    except (TypeError, ValueError, OverflowError):
        why = f"row {number} has {cell!r} in column '{name}', which is not a number"
        raise FFGError(why, hint="give a number, or None for a gap") from None
