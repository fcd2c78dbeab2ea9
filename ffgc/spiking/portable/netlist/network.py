"""A finished network as plain data, and as a file in the Neuromorphic Intermediate Representation (NIR)."""

import dataclasses
import io
import itertools
import json
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array, Ints, Mask
from ffgc.chips import EXACT
from ffgc.errors import FFGError
from ffgc.files import write_file
from ffgc.spiking.portable.fixedpoint.program import ModelNode
from ffgc.spiking.portable.netlist.contract import Contract, read_contract

_FOREVER = 2.0**40  # Steps. A current that decays this slowly loses nothing in float32.


class Role(NamedTuple):
    """What a neuron is for; the fields are those of `neurons.Neuron`."""

    node: ModelNode
    what: str
    job: str
    label: float
    step: int
    limit: str


@dataclass(repr=False, eq=False)
class Network:
    roles: list[Role]
    sources: Ints  # Of each synapse, in rising order.
    targets: Ints
    weights: Ints
    input_weights: Ints  # A row for each neuron, and a column for each channel.
    output_weights: Array  # A row for each channel, and a column for each neuron.
    contract: Contract
    channel_columns: list[int]  # The column of the model that each input channel reads, or -1.
    answers: dict[str, int]  # The number of components of each, in the order of the output channels.
    largest_current: int  # A proven bound on the size of any current.

    @property
    def size(self) -> int:
        return len(self.roles)

    @property
    def steps(self) -> int:
        return self.contract.steps_per_row

    @cached_property
    def fan_out(self) -> Ints:
        return np.bincount(self.sources, minlength=self.size)

    @cached_property
    def _turns(self) -> list[tuple[Ints, Any]]:
        """For each step, the neurons that may fire in it, and their synapses."""
        from scipy.sparse import csr_array

        steps = np.array([role.step for role in self.roles])
        matrix = csr_array((self.weights, (self.targets, self.sources)), (self.size, self.size), dtype=float)
        turns: list[tuple[Ints, Any]] = []
        for step in range(self.steps):  # By the proof, no neuron fires outside its step before an overflow.
            due = np.flatnonzero(steps == step)
            turns.append((due, matrix[:, due].toarray().T.copy()))
        return turns

    def currents(self, rows: Array, first_row: int = 0) -> Array:
        """The input channels of each row."""
        padded = np.column_stack([rows, np.zeros(len(rows))])
        return self.contract.currents(padded[:, self.channel_columns], first_row)

    def host_fields(self, numbers: Ints) -> dict[str, Any]:
        """The contract for a chip's file, whose outputs list their weights. Neuron k is `numbers[k]`."""
        fields = {key: v for key, v in self.contract.fields.items() if key not in ("format", "version", "dt")}
        outputs = []
        for channel, own in zip(fields["outputs"], self.output_weights.tolist(), strict=True):
            # A constant gets a weight of 0, so that no host has to treat an empty sum apart.
            used = np.flatnonzero(own).tolist() or [0]
            weights = [[int(numbers[k]), int(own[k]) if abs(own[k]) <= EXACT else own[k]] for k in used]
            outputs.append(channel | {"weights": weights})
        return fields | {"outputs": outputs}

    def nodes(self) -> dict[ModelNode, list[int]]:
        """The neurons that serve each node. They are numbered in a block."""
        found: dict[ModelNode, list[int]] = {}
        for number, role in enumerate(self.roles):
            found.setdefault(role.node, []).append(number)
        return found

    def populations(self) -> dict[str, list[int]]:
        """The neurons that compute each value, by a name such as "y: the gain"."""
        found: dict[str, list[int]] = {}
        for number, role in enumerate(self.roles):
            found.setdefault(f"{role.node.name}: {role.what}".removeprefix("clock: "), []).append(number)
        return found

    def lesioned(self, fraction: float, seed: int) -> "Network":
        """With that share of the neurons, chosen at random, cut off so that they never fire."""
        dead = np.zeros(self.size, bool)
        dead[np.random.default_rng(seed).permutation(self.size)[: int(np.ceil(fraction * self.size))]] = True
        weights, inputs = self.weights * ~dead[self.targets], self.input_weights * ~dead[:, None]
        return dataclasses.replace(self, weights=weights, input_weights=inputs)

    def simulate(self, currents: Array) -> Mask:
        """Which neurons fire in each row, by a plain loop. The compiler tries its designs with this."""
        current, fired = np.zeros(self.size), np.zeros((len(currents), self.size), bool)
        inputs = self.input_weights.astype(float)
        for channels, row in zip(currents, fired, strict=True):
            current += inputs @ channels
            for due, outgoing in self._turns:
                row[due] = spikes = current[due] > 0.5
                current += outgoing[spikes].sum(axis=0)
        return fired


def write_nir(network: Network, path: str | os.PathLike[str]) -> None:
    """An earlier file is replaced only if ffgc wrote it."""
    import nir

    if os.path.isfile(path) and os.path.getsize(path):
        try:
            read_contract(path)
        except FFGError:
            why = f"{os.fspath(path)} exists and was not written by this ffgc, so it is left as it is"
            raise FFGError(why, hint="choose another name, or move the file away") from None
    size, dt = network.size, network.contract.dt
    ones, weights = np.ones(size), np.zeros((size, size), np.float32)
    weights[network.targets, network.sources] = network.weights
    nodes = {
        "input": nir.Input(np.array([network.input_weights.shape[1]])),
        "input_weights": nir.Affine(network.input_weights.astype(np.float32), np.zeros(size, np.float32)),
        # The current never decays and the membrane forgets in one step, so no simulator's reset matters.
        "neurons": nir.CubaLIF(
            tau_syn=_FOREVER * dt * ones,
            tau_mem=dt * ones,
            r=ones,
            v_leak=0 * ones,
            v_threshold=0.5 * ones,
            v_reset=0 * ones,
            w_in=_FOREVER * ones,
        ),
        "synapses": nir.Linear(weights),
        "loop": nir.Linear(np.eye(size, dtype=np.float32)),  # snnTorch misroutes a cycle of only two nodes.
        "output_weights": nir.Linear(network.output_weights.astype(np.float32)),
        "output": nir.Output(np.array([len(network.output_weights)])),
    }
    # Norse returns whichever node it reaches last, so the loop must be listed before the output.
    walk = ["input", "input_weights", "neurons", "synapses", "loop", "neurons", "output_weights", "output"]
    edges = list(itertools.pairwise(walk))
    graph = nir.NIRGraph(nodes, edges, metadata={"ffgc": json.dumps(network.contract.fields)})
    nir.write(content := io.BytesIO(), graph)
    write_file(path, content.getvalue())
