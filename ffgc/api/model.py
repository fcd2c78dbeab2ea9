"""A loaded model, and the functions that callers start from."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from ffgc.api.compiled import Compiled, read_progress, warn_caller
from ffgc.data.sources import DataSource
from ffgc.driver.loading import Constants, Loaded, load_file, load_source
from ffgc.driver.planning import Plan
from ffgc.errors import FFGError, nearest
from ffgc.frontend.parsing.source import Source
from ffgc.ir.factors import Known
from ffgc.options import Options
from ffgc.views.diagram.request import Request


class Model:
    def __init__(self, loaded: Loaded) -> None:
        self._loaded = loaded
        warn_caller(*loaded.ir.warnings)

    @cached_property
    def graph(self) -> Any:
        """The Forney graph, as a networkx.MultiDiGraph."""
        from ffgc.graph.forney import to_networkx

        return to_networkx(self._loaded.forney)

    @property
    def data(self) -> dict[str, Known]:
        """The data as read, with NaN for what is missing."""
        return self._loaded.ir.data

    def draw(
        self,
        path: str | os.PathLike[str],
        *,
        show: str | Iterable[str] = (),
        steps: int | None = None,
        full: bool = False,
        **options: Any,
    ) -> None:
        """Write the Forney diagram to an .svg, .png, .pdf or .dot file.

        `show` adds any of "schedule", "messages" and "clusters", or is "network". A long model is cut to
        `steps` at each end unless `full` is set. The other keywords are fields of `ffgc.Options`.
        """
        from ffgc.views.diagram.compose import save_diagram

        save_diagram(self._loaded, Request(show, steps, full, _read_options("draw", options)), path)

    def to_dot(
        self, *, show: str | Iterable[str] = (), steps: int | None = None, full: bool = False, **options: Any
    ) -> str:
        """The diagram that `draw` writes, as DOT."""
        from ffgc.views.diagram.compose import compose

        return compose(self._loaded, Request(show, steps, full, _read_options("to_dot", options))).source

    def _repr_svg_(self) -> str | None:
        from ffgc.views.diagram.compose import model_svg

        return model_svg(self._loaded)

    def __repr__(self) -> str:
        ir = self._loaded.ir
        size = f"{len(ir.variables)} variables, {ir.factor_count} factors"
        return f"<ffgc.Model {self._loaded.source.name}: {size}>"


def load(path: str | os.PathLike[str], data: DataSource = None, *, set: Constants | None = None) -> Model:
    """Read a .ffg file.

    `data` is a data file, a DataFrame, or a mapping from names to arrays or files. `set` overrides constants.
    """
    if not isinstance(path, str | os.PathLike):
        raise FFGError(f"load takes a path, not a {type(path).__name__}", hint="for text, use ffgc.parse")
    return Model(load_file(path, data, _constants(set)))


def parse(
    text: str, data: DataSource = None, *, set: Constants | None = None, name: str = "<model>"
) -> Model:
    """Like `load`, from text. Its `from` files are relative to the working folder."""
    if not isinstance(text, str):
        raise FFGError(
            f"parse takes a model's text, not a {type(text).__name__}", hint="for a file, use ffgc.load"
        )
    return Model(load_source(Source(text, name), Path(), data, _constants(set)))


def compile(model: Model, **options: Any) -> Compiled:
    """Fit any params, schedule the model and design its network.

    The keywords are the fields of `ffgc.Options`, `data` and `set` as for `load`, and `progress`.
    """
    if not isinstance(model, Model):
        raise FFGError(
            f"compile takes a model, not a {type(model).__name__}",
            hint="get one from ffgc.load or ffgc.parse",
        )
    data, constants, progress = (options.pop(name, None) for name in ("data", "set", "progress"))
    settings = _read_options("compile", options)
    loaded, fit = rebound(model._loaded, data, constants, model._loaded.pinned), model._loaded.fit
    if fit and not loaded.fit:  # The estimates that `set` has left alone are still reported.
        kept = {
            name: found
            for name, found in fit.parameters.items()
            if loaded.ir.parameters[name].value == found.value
        }
        loaded.fit = dataclasses.replace(fit, parameters=kept, warnings=[]) if kept else None
    return Compiled(Plan(loaded, settings, read_progress(progress)))


def rebound(loaded: Loaded, data: DataSource, constants: Constants | None, kept: Constants) -> Loaded:
    """The model with any other data and constants. Of its earlier overrides, those in `kept` stay."""
    if not (constants := _constants(constants)) and data is None:
        return loaded
    data = loaded.bindings.source if data is None else data
    again = load_source(loaded.source, loaded.bindings.folder, data, {**kept, **constants})
    warn_caller(*(warning for warning in again.ir.warnings if warning not in loaded.ir.warnings))
    return again


def _constants(given: object) -> Constants:
    if given is not None and not isinstance(given, Mapping):
        raise FFGError(f"set cannot be a {type(given).__name__}", hint='write set={"q": 2}')
    return given or {}


def _read_options(caller: str, options: dict[str, Any]) -> Options:
    names = [field.name for field in dataclasses.fields(Options)]
    for name in sorted(options.keys() - set(names)):
        raise FFGError(
            f"{caller} has no option '{name}'", hint=f"did you mean '{nearest(name, names) or names[0]}'?"
        )
    return Options(**options)
