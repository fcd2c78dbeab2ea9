"""A finished network as plain data: whole-number weights, what each neuron is for, and the contract."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array
from ffgc.spiking.portable.contract import Contract
from ffgc.spiking.portable.program import Node

Ints = NDArray[np.int64]


class Role(NamedTuple):
    """What a neuron is for; see netlist.Neuron."""

    node: Node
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
    output_weights: Ints  # A row for each channel, and a column for each neuron.
    contract: Contract
    channel_columns: list[int]  # The column of the model that each input channel reads, or -1.
    answers: dict[str, int]  # The number of components of each, in the order of the output channels.
    largest_current: int  # That can ever be met, by proof.

    @property
    def size(self) -> int:
        return len(self.roles)

    @property
    def steps(self) -> int:
        return self.contract.steps_per_row

    @cached_property
    def fan_out(self) -> Ints:
        return np.bincount(self.sources, minlength=self.size)

    def currents(self, rows: Array, first_row: int = 0) -> Array:
        """The input channels of each row."""
        padded = np.column_stack([rows, np.zeros(len(rows))])
        return self.contract.currents(padded[:, self.channel_columns], first_row)

    def nodes(self) -> dict[Node, list[int]]:
        """The neurons that serve each node. They are numbered in a block."""
        found: dict[Node, list[int]] = {}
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

    def simulate(self, currents: Array) -> NDArray[np.bool_]:
        """Which neurons fire in each row, by a plain loop. The compiler tries its designs with this."""
        from scipy.sparse import csr_array

        steps = np.array([role.step for role in self.roles])
        matrix = csr_array((self.weights, (self.targets, self.sources)), (self.size, self.size), dtype=float)
        turns: list[tuple[Ints, Any]] = []
        for step in range(self.steps):  # By the proof, no neuron fires outside its step before an overflow.
            due = np.flatnonzero(steps == step)
            turns.append((due, matrix[:, due].toarray().T.copy()))
        current, fired = np.zeros(self.size), np.zeros((len(currents), self.size), bool)
        inputs = self.input_weights.astype(float)
        for channels, row in zip(currents, fired, strict=True):
            current += inputs @ channels
            for due, outgoing in turns:
                row[due] = spikes = current[due] > 0.5
                current += outgoing[spikes].sum(axis=0)
        return fired
