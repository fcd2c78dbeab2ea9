"""A model made ready to stream: its params settled, and a record of what a saved state must agree with."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ffgc.data.bindings import Bindings
from ffgc.data.sources import DataSource
from ffgc.driver.fitting import fit_model
from ffgc.driver.loading import Constants, load_source
from ffgc.errors import FFGError, Span
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.program import Program
from ffgc.inference.estimation.estimates import Fit
from ffgc.ir.factors import Known, indexed
from ffgc.options import Options
from ffgc.streaming.state import START_AGAIN, fingerprint

# Settings that a resumed stream may change.
_SAME_ANSWERS = ("target", "port", "schedule", "damping", "iterations")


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
        """`settled` holds the params of a fit or a state, entry by entry. `constants` override them."""
        self.source = source
        self.fit: Fit | None = None
        program = Program(source)
        self.warnings, params = program.check_streams(), program.params
        values = {key: settled[key] for key in settled if _name(key) in params and key not in constants}
        values |= constants
        self.bindings = Bindings(program.declarations, data, folder)
        free = [name for name in params if name not in {*values, *map(_name, settled)}]
        if set(free) & set(map(_name, values)):  # An array may be pinned whole, one entry at a time.
            known = program.by_rows(self.bindings, values).constants
            free = [n for n in free if n not in known or not _entries(n, known[n]).keys() <= values.keys()]
        if free:
            try:
                loaded = fit_model(load_source(source, folder, data, values))
            except FFGError as error:
                raise _unfitted(free[0], params[free[0]], error) from None
            self.fit = loaded.fit
            self.warnings += loaded.fit.warnings if loaded.fit else []
            values |= {key: found.value for key, found in loaded.ir.parameters.items() if _name(key) in free}
        self.rows = program.by_rows(self.bindings, values)
        known = self.rows.constants
        self.parameters: dict[str, Any] = {}
        for name in params:
            given = {key: np.asarray(value).tolist() for key, value in values.items() if _name(key) == name}
            self.parameters |= _entries(name, known[name]) if name in known else given
        late = sorted((key, str(value)) for key, value in values.items() if _name(key) not in known)
        names = {name: list(numbers) for name, numbers in self.bindings.names().items()}
        self.fingerprint = fingerprint(program.tree, sorted(known.items()), late, sorted(names.items()))
        read_whole = known.keys() & self.bindings.files.keys()
        self.needs_data = bool(params or names) or any(map(self.bindings.is_overridden, read_whole))
        self.warnings += self.bindings.warnings


def _name(key: str) -> str:
    """A, of the entry A[0][1]."""
    return key.partition("[")[0].strip()


def _entries(name: str, value: Known) -> dict[str, float]:
    return {indexed(name, index): float(entry) for index, entry in np.ndenumerate(value)}


def _unfitted(name: str, span: Span, error: FFGError) -> FFGError:
    message = f"'{name}' is fitted on the model's own data before a stream starts: {error.message}"
    hint = f"give past rows with --data FILE, or pin the value with --set {name}=…"
    return FFGError(message, error.span or span, f"{hint}; {error.hint}" if error.hint else hint)


def settings(options: Options) -> dict[str, Any]:
    """Those that shape the answers."""
    if options.backend == "exact":
        return {"backend": "exact"}
    found = {name: value for name, value in options.to_dict().items() if name not in _SAME_ANSWERS}
    if options.weights is not None:
        from ffgc.spiking.stdp import load_weights

        weights = load_weights(options.weights)
        found["weights"] = hashlib.sha256(repr([list(weights.x), list(weights.y)]).encode()).hexdigest()[:16]
    return found


def check_same(saved: dict[str, Any], model: StreamModel, now: dict[str, Any], name: str) -> None:
    if saved["model"] != model.fingerprint:
        files = ", the matrices in its files" if model.bindings.matrices() else ""
        why = f"its statements{files} or its constants have changed"
        message = f"the state {name} was saved for another model: {why}"
        raise FFGError(message, hint=f"go back to that model and its --set values; or {START_AGAIN}")
    for key, then in ({"chip": None} | saved["settings"]).items():
        if now.get(key) != then:
            message = f"the state {name} was saved with {key} {then}, not {now.get(key)}"
            same = f"leave out --{key}" if then is None else f"use the same --{key}"
            raise FFGError(message, hint=f"{same}; or {START_AGAIN}")
