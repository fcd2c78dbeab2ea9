"""A portable network behind a stream. Its whole memory between rows is its neurons' currents."""

import base64
import dataclasses
import json
import zlib
from typing import Any

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span
from ffgc.frontend.rows.model import RowModel
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.ir.rows import Row
from ffgc.options import Options, Progress
from ffgc.spiking.portable import readout
from ffgc.spiking.portable.design import design_portable
from ffgc.spiking.portable.fixedpoint.program import ModelNode
from ffgc.spiking.portable.hardware import Image, lay_out
from ffgc.spiking.portable.hardware.board import Board
from ffgc.spiking.portable.netlist.contract import Contract, UncarriedError
from ffgc.spiking.portable.netlist.network import Network, Role
from ffgc.spiking.portable.reading import flatten, read_rows
from ffgc.spiking.portable.simulation import Simulation, on_target
from ffgc.spiking.readout.cost import Cost

_VERSION = 1
_MATRICES = ("sources", "targets", "weights", "input_weights")


class PortableEngine:
    """A saved state holds the network too, so a stream resumes with no sample, and on the same neurons."""

    remedy = "leave out --gains fixed, or lower --tolerance"

    def __init__(self, rows: RowModel, options: Options, saved: Any, progress: Progress | None) -> None:
        self._options, lowered = options, list[str]()
        if saved is None:
            design = design_portable(read_rows(rows), options, progress)
            self._network, self._errors = design.network.lesioned(options.lesion, options.seed), design.errors
            self._options = dataclasses.replace(options, headroom=design.headroom)
            lowered, sized = design.warnings() + design.conditions(), design.sized_for()
            self._packed, self.state = _pack(self._network, self._errors, sized), np.zeros(self._network.size)
        else:
            self._packed = saved["network"]
            self._network, self._errors, sized = _unpack(self._packed)
            self.state = np.array(saved["currents"], float).reshape(self._network.size)
        layout = lay_out(self._network, options.chip) if options.chip else None
        self._runner: Board | Simulation
        if isinstance(layout, Image) and options.port is not None:
            if progress:
                progress("Loading the board", None)
            self._runner, where = Board(layout, options.port), f"runs on the board at {options.port}"
            self.target, self.notes = "fpga", list[str]()
        else:
            self._runner, self.target, self.notes = on_target(options.target, self._simulation)
            where = "is simulated in Brian2"
        self.about = f"The network is {sized}, and {where}." if layout else ""
        fixed = (
            f"{readout.FIXED_NOTE}; means are less exact at the start and after gaps, as the exact ones show"
        )
        self.notes += lowered + [fixed] * (options.gains == "fixed")
        self.notes += ["with --lesion, this network's answers may be far out"] * bool(options.lesion)

    def _simulation(self, target: str) -> Simulation:
        simulation = Simulation(self._network, np.zeros((1, len(self._network.channel_columns))))
        simulation.prepare(target)
        return simulation

    def step(self, state: Array, row: Row) -> tuple[Array, list[Moments], list[Array], Cost]:
        network = self._network
        try:
            channels = network.currents(flatten(row.cells)[None], row.number)[0]
        except UncarriedError as error:  # A stream names the row itself.
            raise FFGError(error.cause, hint=error.hint) from None
        state, counts = self._runner.step(state, channels)
        readout.check_spikes(network, counts[None], None, self._options)
        beliefs = readout.read_beliefs(network, readout.read_values(network, counts[None])[0])
        errors = readout.split_errors(network, self._errors)
        names = [label.series for label in row.form.labels]
        cost = readout.measure_cost(network, 1, counts)
        found = readout.for_queries(row.form.model, [beliefs[n] for n in names], [errors[n] for n in names])
        return state, *found, cost

    def save(self, state: Array) -> dict[str, Any]:
        return {"network": self._packed, "currents": state.astype(np.int64).tolist()}

    def close(self) -> None:
        if isinstance(self._runner, Board):
            self._runner.close()


def _pack(network: Network, errors: Array, sized: str) -> str:
    fields = {field.name: getattr(network, field.name) for field in dataclasses.fields(network)}
    fields |= {"version": _VERSION, "errors": errors, "sized": sized, "contract": network.contract.fields}
    return base64.b64encode(zlib.compress(json.dumps(fields, default=np.ndarray.tolist).encode())).decode()


def _unpack(packed: str) -> tuple[Network, Array, str]:
    try:
        fields = json.loads(zlib.decompress(base64.b64decode(packed)))
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if fields["version"] != _VERSION:
        raise ValueError("the network is in another version's format")
    roles = [Role(ModelNode(kind, name, Span(*span)), *rest) for (kind, name, span), *rest in fields["roles"]]
    sources, targets, weights, inputs = (np.array(fields[name], np.int64) for name in _MATRICES)
    outputs = np.array(fields["output_weights"], float)
    rest = (fields[name] for name in ("channel_columns", "answers", "largest_current"))
    network = Network(roles, sources, targets, weights, inputs, outputs, Contract(fields["contract"]), *rest)
    return network, np.array(fields["errors"]), fields.get("sized", "")
