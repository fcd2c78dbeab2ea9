"""Assembling the one Brian2 Network."""

from typing import Any

from ffgc.spiking.population.addition import add_addition_circuits
from ffgc.spiking.population.arrays import RECORDED
from ffgc.spiking.population.bridges import add_bridges
from ffgc.spiking.population.builder import Builder
from ffgc.spiking.population.equality import add_equality_circuits
from ffgc.spiking.population.populations import add_inputs, add_sites
from ffgc.spiking.population.presets import population_code
from ffgc.spiking.population.shape import Shape


class BuiltNetwork:
    """A network of a given shape, with no program in it yet. Make it inside a Brian2 session."""

    def __init__(self, brian2: Any, shape: Shape) -> None:
        builder = self.builder = Builder(brian2, shape)
        code = population_code(shape)
        add_bridges(builder, code)
        add_inputs(builder, code)
        add_sites(builder, code)
        add_equality_circuits(builder)
        add_addition_circuits(builder, code)
        self.network = brian2.Network(*builder.groups.values(), name="ffgc_network")
        self.objects = builder.groups | {
            "slot_clock": builder.slot_clock,
            "window_clock": builder.window_clock,
        }
        if shape.recording:
            self.add_recorders()

    def add_recorders(self) -> None:
        """Monitors for the spikes of the circuits whose registers are marked as watched."""
        for name in RECORDED:
            if f"{name}_record" not in self.objects:
                group = self.objects[name]
                group.thresholder["record"].active = True
                monitor = self.builder.brian2.EventMonitor(group, "record", when="end", name=f"{name}_record")
                self.objects[monitor.name] = monitor
                self.network.add(monitor)

    def variable(self, name: str) -> Any:
        """Brian2's variable for "group.variable"."""
        owner, variable = name.split(".")
        return self.objects[owner].variables[variable]
