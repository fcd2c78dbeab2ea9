"""Text → syntax tree → IR → factors → Forney graph."""

import dataclasses
import os
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ffgc import limits
from ffgc.data.bindings import Bindings
from ffgc.data.sources import DataSource
from ffgc.data.tables import array_files
from ffgc.data.tables.text import decode, read_bytes
from ffgc.driver.memory import collector_paused
from ffgc.errors import FFGError
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.program import Program
from ffgc.graph.forney import Graph, build_graph
from ffgc.inference.estimation.estimates import Fit
from ffgc.ir.factors import Known, Unrolled
from ffgc.ir.model import IR
from ffgc.ir.unroll import unroll

Constants = Mapping[str, object]  # Numbers, arrays, or expressions as text.


@dataclass(repr=False, eq=False)
class Loaded:
    program: Program
    bindings: Bindings
    overrides: Constants
    ir: IR
    fit: Fit | None = None  # Set if the params stand at their estimates.
    fitted: "Loaded | None" = dataclasses.field(default=None, init=False)  # What fitting this one gave.

    @property
    def source(self) -> Source:
        return self.program.source

    @property
    def pinned(self) -> Constants:
        """The overrides that give this model with no fit: the user's, and the estimates."""
        estimates = self.fit.parameters if self.fit else {}
        return {**self.overrides, **{name: estimate.value for name, estimate in estimates.items()}}

    @cached_property
    def unrolled(self) -> Unrolled:
        with collector_paused():
            return unroll(self.ir)

    @cached_property
    def forney(self) -> Graph:
        with collector_paused():
            return build_graph(self.unrolled)

    def elaborated(self, overrides: Constants, given: Mapping[str, Known] | None = None) -> IR:
        """A fresh IR of the same text and data. See `Program.elaborate` for the arguments."""
        with collector_paused():
            return self.program.elaborate(self.bindings, overrides, given)


def read_source(path: str | os.PathLike[str]) -> Source:
    name = os.fspath(path)
    if Path(name).suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods"):
        command = f"ffgc new level --data {shlex.quote(name)} -o model.ffg"
        hint = f"write a first model for it with `{command}`, and run that"
        raise FFGError(f"{name} is a table of data, not a model", hint=hint)
    if Path(name).suffix.lower() in array_files.SUFFIXES:
        hint = f'a model reads it with a statement such as data H[n] from "{Path(name).name}"'
        raise FFGError(f"{name} is a file of arrays, not a model", hint=hint)
    return Source(decode(read_bytes(Path(path), limits.MODEL_BYTES, "model"), name), name)


def load_file(
    path: str | os.PathLike[str], data: DataSource = None, constants: Constants | None = None
) -> Loaded:
    return load_source(read_source(path), Path(path).parent, data, constants)


def load_source(
    source: Source, folder: Path, data: DataSource = None, constants: Constants | None = None
) -> Loaded:
    """`folder` is where the model's `from` files are looked for."""
    overrides = dict(constants or {})
    with collector_paused():
        program = Program(source)
        bindings = Bindings(program.declarations, data, folder)
        return Loaded(program, bindings, overrides, program.elaborate(bindings, overrides))
