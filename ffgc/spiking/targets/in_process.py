"""Running the network inside this process, on Brian2's NumPy or Cython target."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ffgc.arrays import Array
from ffgc.spiking.isolation import isolated_brian2
from ffgc.spiking.population.arrays import MOST_WINDOWS, RECORDED, Arrays, result_names
from ffgc.spiking.population.network import BuiltNetwork
from ffgc.spiking.population.shape import Shape
from ffgc.spiking.targets.compiler import cython_failures

_REPORT_SECONDS = 0.2
# What ffgc itself sets for a run.
_OWN = {
    "inputs.first_slot",
    "registers.watched",
    *(f"the object {group}_record{part}" for group in RECORDED for part in ("", "_thresholder")),
}


class Simulator:
    """One program in a network that its user may watch, change and run.

    Each run starts from the same state. What no run changes, such as a user's weights, is left as it is.
    """

    def __init__(self, shape: Shape, values: Arrays) -> None:
        with isolated_brian2() as brian2:
            self.built = BuiltNetwork(brian2, shape)
        _write(self.built, values)
        self._initial = _read(self.built, self.built.state)
        self._registers = len(values["registers.mean"])

    def initial_state(self) -> Arrays:
        """Until the network has run, its state is the user's to change too."""
        if self.built.network.t_ == 0 and not _array(self.built, "control.step")[0]:
            self._initial = _read(self.built, self.built.state)
        return self._initial

    def run(
        self,
        target: str,
        shape: Shape,
        values: Arrays,
        namespace: dict[str, Any],
        progress: Callable[[float], None] | None,
    ) -> Arrays:
        built, network = self.built, self.built.network
        steps, slots = (_array(built, f"control.{name}")[0] for name in ("steps", "slots"))
        window = _array(built, "window_clock.dt")[0]

        def report(*_: object) -> None:
            if progress:
                progress(min(1.0, _array(built, "control.step")[0] / (steps + 1)))

        with isolated_brian2(target) as brian2, cython_failures(), np.errstate(all="ignore"):
            if shape.recording:
                built.add_recorders()
            # Time only moves on, as monitors expect. The run starts with the next whole window.
            first_window = math.ceil(network.t_ / window - 0.25 / slots)
            first_slot = np.array([first_window * slots])
            _write(built, self.initial_state() | values | {"inputs.first_slot": first_slot})
            self._drop_delayed_spikes()
            start = network.t_ = first_window * window
            earlier = {name: len(_array(built, name)) for name in result_names(shape) if "_record." in name}
            network.run(
                (steps * MOST_WINDOWS + 2) * window * brian2.second,
                report=report if progress else None,
                report_period=_REPORT_SECONDS * brian2.second,
                namespace=namespace,
            )
        results = _read(built, result_names(shape), self._registers)
        for name, count in earlier.items():
            results[name] = results[name][count:] - start * name.endswith(".t")
        return results

    def _drop_delayed_spikes(self) -> None:
        for part in self.built.network.sorted_objects:
            if getattr(part, "queue", None) is not None and part.target.name in self.built.objects:
                part.queue._restore_from_full_state(None)


class SteppedSimulator:
    """One program after another, in a network whose code Brian2 has prepared once.

    Network.run prepares every object anew, which takes many times as long as a row of a stream. So this
    steps the prepared objects itself, in Brian2's order.
    """

    def __init__(self, shape: Shape, values: Arrays, target: str) -> None:
        with isolated_brian2(target) as brian2, cython_failures():
            built = self._built = BuiltNetwork(brian2, shape)
            _write(built, values)
            built.network.run(0 * brian2.second, namespace={})
        parts = [part for part in built.network.sorted_objects if part.active]
        self._each_slot, self._each_window = (
            [part.run for part in parts if part.clock is clock] for clock in built.clocks
        )
        self._initial, self._wanted = _read(built, built.state), result_names(shape)

    def run(self, values: Arrays) -> Arrays:
        built, registers = self._built, len(values["registers.mean"])
        _write(built, {name: _in_use(name, array, registers) for name, array in self._initial.items()})
        _write(built, values)
        slot, over = _array(built, "slot_clock.timestep"), _array(built, "control.over")
        slots = range(int(_array(built, "control.slots")[0]))
        slot[0] = 0
        with np.errstate(all="ignore"):  # Reading the outcome reports an overflow, with its line.
            while True:
                for update in self._each_window:
                    update()
                if over[0]:
                    return _read(built, self._wanted, registers)
                for _ in slots:
                    for update in self._each_slot:
                        update()
                    slot[0] += 1


def _array(built: BuiltNetwork, name: str) -> Any:
    return built.variable(name).get_value()


def _write(built: BuiltNetwork, values: Arrays) -> None:
    for name, array in values.items():
        _array(built, name)[: len(array)] = array


def _read(built: BuiltNetwork, names: list[str], registers: int | None = None) -> Arrays:
    return {name: _in_use(name, _array(built, name), registers).astype(float) for name in names}


def _in_use(name: str, array: Array, registers: int | None) -> Array:
    return array[:registers] if name.startswith("registers.") else array


def describe(simulator: Simulator) -> dict[str, Any]:
    """Everything that decides what the network does, by a name that its user would know."""
    built = simulator.built
    found: dict[str, Any] = {name: np.array(built.variable(name).get_value()) for name in built.names}
    found |= simulator.initial_state()
    for part in built.network.sorted_objects:
        code = getattr(part, "event_codes", None), getattr(part, "events", None), getattr(part, "code", None)
        found[f"the object {part.name}"] = repr((part.active, part.when, part.order, code))
        if hasattr(part, "queue") and part.synapses.name in built.objects:
            found[f"{part.synapses.name}.delay"] = np.array(part.variables["delay"].get_value())
    for group in built.objects.values():
        found |= {f"the constant {k}": repr(v) for k, v in getattr(group, "namespace", {}).items()}
    return {name: value for name, value in found.items() if name not in _OWN}


def changed(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    """The entries of `after` that differ. One that was removed is None."""
    found = {
        name: after.get(name)
        for name in before | after
        if not np.array_equal(before.get(name, ()), after.get(name, ()))
    }
    # A new group brings parts of its own, whose names start with the group's.
    return {name: value for name, value in found.items() if not any(name.startswith(f"{k}_") for k in found)}
