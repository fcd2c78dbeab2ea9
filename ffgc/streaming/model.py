"""A model made ready to stream: its params settled, and a record of what a saved state must agree with."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ffgc.data.bindings import Bindings, DataSource
from ffgc.driver.fitting import fit_model
from ffgc.driver.loading import Constants, load_source
from ffgc.errors import FFGError, Span
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.program import Program
from ffgc.inference.estimation.estimates import Fit
from ffgc.options import Options
from ffgc.streaming.state import START_AGAIN, fingerprint

_SAME_ANSWERS = ("target", "schedule", "damping", "iterations")  # Settings that a resumed stream may change.


class StreamModel:
    """A resumed stream keeps the values of its params, so that a data file that has grown changes nothing."""

    def __init__(
        self,
        source: Source,
        folder: Path,
        data: DataSource,
        constants: Constants,
        settled: Mapping[str, object],
    ) -> None:
        """`settled` holds estimates that stand unless `constants` name them."""
        self.source = source
        self.fit: Fit | None = None
        program = Program(source)
        self.warnings, params = program.check_streams(), program.params
        values = {name: settled[name] for name in params if name in settled} | dict(constants)
        if free := [name for name in params if name not in values]:
            try:
                loaded = fit_model(load_source(source, folder, data, values))
            except FFGError as error:
                raise _unfitted(free[0], params[free[0]], error) from None
            self.fit = loaded.fit
            self.warnings += loaded.fit.warnings if loaded.fit else []
            values |= {name: found.value for name, found in loaded.ir.parameters.items() if name in free}
        self.bindings = Bindings(program.declarations, data, folder)
        self.rows = program.by_rows(self.bindings, values)
        known = self.rows.constants
        self.parameters = {name: known.get(name, values[name]) for name in params}
        late = sorted((name, str(value)) for name, value in values.items() if name not in known)
        names = {name: list(numbers) for name, numbers in self.bindings.names().items()}
        self.fingerprint = fingerprint(program.tree, sorted(known.items()), late, sorted(names.items()))
        self.needs_data = bool(params or self.bindings.files)
        self.warnings += self.bindings.warnings


def _unfitted(name: str, span: Span, error: FFGError) -> FFGError:
    message = f"'{name}' is fitted on the model's own data before a stream starts: {error.message}"
    hint = f"give past rows with --data FILE, or pin the value with --set {name}=…"
    return FFGError(message, error.span or span, f"{hint}; {error.hint}" if error.hint else hint)


def settings(options: Options) -> dict[str, Any]:
    """Those that shape the answers."""
    if options.backend == "exact":
        return {"backend": "exact"}
    found = {name: value for name, value in dataclasses.asdict(options).items() if name not in _SAME_ANSWERS}
    if options.weights is not None:
        from ffgc.spiking.stdp import load_weights

        weights = load_weights(options.weights)
        found["weights"] = hashlib.sha256(repr([list(weights.x), list(weights.y)]).encode()).hexdigest()[:16]
    return found


def check_same(saved: dict[str, Any], model: StreamModel, now: dict[str, Any], name: str) -> None:
    if saved["model"] != model.fingerprint:
        why = "its statements or its constants have changed"
        message = f"the state {name} was saved for another model: {why}"
        raise FFGError(message, hint=f"go back to that model and its --set values; or {START_AGAIN}")
    for key, then in saved["settings"].items():
        if now.get(key) != then:
            message = f"the state {name} was saved with {key} {then}, not {now.get(key)}"
            raise FFGError(message, hint=f"use the same --{key}; or {START_AGAIN}")
