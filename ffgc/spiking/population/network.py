"""Assembling the one Brian2 Network."""

import functools
from collections.abc import Callable
from typing import Any

from ffgc.spiking.population.arrays import RECORDED
from ffgc.spiking.population.bridges import add_bridges, add_inputs, add_sites
from ffgc.spiking.population.builder import NetworkBuilder
from ffgc.spiking.population.circuits import add_addition_circuits, add_equality_circuits
from ffgc.spiking.population.code import PopulationCode
from ffgc.spiking.population.paper import paper_code
from ffgc.spiking.population.shape import Shape
from ffgc.spiking.population.tuned import tuned_code


class BuiltNetwork:
    """A network of a given shape, with no program in it yet. Make it inside `isolated_brian2`."""

    def __init__(self, brian2: Any, shape: Shape) -> None:
        builder = NetworkBuilder(brian2, shape)
        code = population_code(shape)
        add_bridges(builder, code)
        add_inputs(builder, code)
        add_sites(builder, code)
        add_equality_circuits(builder)
        add_addition_circuits(builder, code)
        self._brian2 = brian2
        self.network = builder.network
        self.clocks = builder.slot_clock, builder.window_clock
        self.objects = builder.groups | {clock.name: clock for clock in self.clocks}
        # The names of all its variables, and of those that a run changes.
        self.names = [*builder.declared, *(f"{clock.name}.dt" for clock in self.clocks)]
        self.state = builder.state_variables()
        self.network.add(*builder.groups.values())
        for part in self.network.sorted_objects:
            part.before_run = functools.partial(_with_no_namespace, part.before_run)
        for group in builder.groups.values():
            group._network = self.network.id  # Or Brian2 warns of each one, if it is deleted without a run.
        if shape.recording:
            self.add_recorders()

    def add_recorders(self) -> None:
        """Monitors for the spikes of the circuits whose registers are marked as watched."""
        for name in RECORDED:
            if f"{name}_record" not in self.objects:
                group = self.objects[name]
                group.thresholder["record"].active = True
                monitor = self._brian2.EventMonitor(group, "record", when="end", name=f"{name}_record")
                self.objects[monitor.name] = monitor
                self.network.add(monitor)

    def variable(self, name: str) -> Any:
        """Brian2's variable for "group.variable"."""
        owner, variable = name.split(".")
        return self.objects[owner].variables[variable]


def _with_no_namespace(before_run: Callable[[dict[str, Any]], None], run_namespace: object) -> None:
    """A script's constants are for its own objects. Brian2 would warn of each name that ours share."""
    before_run({})


def population_code(shape: Shape) -> PopulationCode:
    return (paper_code if shape.preset == "paper" else tuned_code)(shape)
