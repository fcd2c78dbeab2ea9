"""The network in Brian2: one NeuronGroup and its Synapses."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array, Ints
from ffgc.spiking.isolation import isolated_brian2
from ffgc.spiking.portable.netlist.network import Network
from ffgc.spiking.targets.choice import fall_back, portable_target
from ffgc.spiking.targets.compiler import BuildError, cython_failures

# Input channels in the neurons' own equation. More get a layer of Synapses, which is quicker.
_MOST_TERMS = 64
Done = TypeVar("Done")


def on_target(requested: str, attempt: Callable[[str], Done]) -> tuple[Done, str, list[str]]:
    """What `attempt` gives on the target, or on NumPy if its build fails; then the target, and any notes."""
    target, notes = portable_target(requested)
    try:
        return attempt(target), target, notes
    except BuildError as error:
        target, notes = fall_back(error.message)
        return attempt(target), target, notes


class Simulation:
    """`currents` has the input channels of each row. They arrive in the row's first step."""

    def __init__(self, network: Network, currents: Array) -> None:
        self._steps, self._dt = network.steps, network.contract.dt
        layered = currents.shape[1] > _MOST_TERMS
        channels = range(0 if layered else currents.shape[1])
        terms = [f"gain_{k} * cells(step // {network.steps} * dt, {k})" for k in channels] or ["arriving"]
        equations = f"""
            dcurrent/dt = ({" + ".join(terms)}) * int(step % {network.steps} == 0) / dt : 1
            step = timestep(t - began, dt) : integer (shared)
            began : second (shared, constant)
            {"arriving : 1" * layered}
        """ + "".join(f"gain_{k} : 1 (constant)\n" for k in channels)
        with isolated_brian2() as brian2:
            clock = brian2.Clock(self._dt * brian2.second)
            cells = brian2.TimedArray(currents, dt=clock.dt)  # Looked up by the row's number.
            self.currents = cells.values
            self.neurons = brian2.NeuronGroup(
                network.size,
                equations,
                threshold="current > 0.5",
                reset="",
                method="euler",
                clock=clock,
                namespace={"cells": cells},
                name="neurons",
            )
            for k in channels:
                self._array(f"gain_{k}")[:] = network.input_weights[:, k]
            group, kick = self.neurons, "current_post += weight"
            synapses = brian2.Synapses(group, group, "weight : 1", on_pre=kick, clock=clock, name="synapses")
            synapses.connect(i=network.sources, j=network.targets, namespace={})
            synapses.variables["weight"].get_value()[:] = network.weights
            self.network = brian2.Network(self.neurons, synapses)
            if layered and network.input_weights.any():  # A lesion may leave none.
                model = f"""
                    weight : 1 (constant)
                    channel : integer (constant)
                    arriving_post = weight * cells(step_post // {network.steps} * dt, channel) : 1 (summed)
                """
                layer = brian2.Synapses(
                    group, group, model, clock=clock, namespace={"cells": cells}, name="inputs"
                )
                targets, sources = np.nonzero(network.input_weights)
                layer.connect(i=targets, j=targets, namespace={})  # Their sources are no neurons.
                layer.variables["weight"].get_value()[:] = network.input_weights[targets, sources]
                layer.variables["channel"].get_value()[:] = sources
                self.network.add(layer)
        self._prepared: list[Any] = []

    def run(self, rows: int, target: str, progress: Callable[[float], None] | None) -> tuple[Ints, Ints]:
        """The neuron and the step of every spike, from a fresh start. Raises BuildError."""
        with isolated_brian2(target) as brian2, cython_failures():
            monitor = brian2.SpikeMonitor(self.neurons, name="recorder*")
            self._array("current")[:] = 0
            began = self.network.t_ = np.ceil(self.network.t_ / self._dt - 1e-3) * self._dt
            self._array("began")[:] = began
            self.network.add(monitor)
            try:
                self.network.run(
                    rows * self._steps * self._dt * brian2.second,
                    report=(lambda _, done, *__: progress(done)) if progress else None,
                    report_period=0.2 * brian2.second,
                    namespace={},
                )
            finally:
                self.network.remove(monitor)
            steps = np.rint((monitor.variables["t"].get_value() - began) / self._dt).astype(np.int64)
        return monitor.variables["i"].get_value().astype(np.int64), steps

    def prepare(self, target: str) -> None:
        """Make the code that `step` runs. Raises BuildError."""
        with isolated_brian2(target) as brian2, cython_failures():
            self._counter = brian2.SpikeMonitor(self.neurons, record=False, name="counter")
            self.network.add(self._counter)
            self.network.run(0 * brian2.second, namespace={})
        self._prepared = [part for part in self.network.sorted_objects if part.active]

    def step(self, current: Array, channels: Array) -> tuple[Array, NDArray[np.int32]]:
        """Run one row from the given currents. Gives those after it, and each neuron's spike count."""
        counts = self._counter.variables["count"].get_value()
        self._array("current")[:], self.currents[0], counts[:] = current, channels, 0
        time = self.neurons.clock.variables["t"].get_value()
        # This is the loop of Network.run, whose preparations take ten times as long as a row.
        for step in range(self._steps):
            time[:] = step * self._dt
            for part in self._prepared:
                part.run()
        return self._array("current").copy(), counts.copy()

    def _array(self, name: str) -> Any:
        return self.neurons.variables[name].get_value()
