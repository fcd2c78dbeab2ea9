"""Assembling the one Brian2 Network."""

from typing import Any

from ffgc.spiking.addition import add_addition_circuits
from ffgc.spiking.bridges import add_bridges
from ffgc.spiking.equality import add_equality_circuits
from ffgc.spiking.loading import RECORDED
from ffgc.spiking.parts import Parts
from ffgc.spiking.populations import add_inputs, add_sites
from ffgc.spiking.presets import population_code
from ffgc.spiking.shape import Shape


class Built:
    """A network of a given shape, with no program in it yet. Make it inside a Brian2 session."""

    def __init__(self, brian2: Any, shape: Shape) -> None:
        parts = self.parts = Parts(brian2, shape)
        code = population_code(shape)
        add_bridges(parts, code)
        add_inputs(parts, code)
        add_sites(parts, code)
        add_equality_circuits(parts)
        add_addition_circuits(parts, code)
        self.network = brian2.Network(*parts.groups.values(), name="ffgc_network")
        self.objects = parts.groups | {"slot_clock": parts.slot_clock, "window_clock": parts.window_clock}
        if shape.recording:
            self.add_recorders()

    def add_recorders(self) -> None:
        """Monitors for the spikes of the circuits whose registers are marked as watched."""
        for name in RECORDED:
            if f"{name}_record" not in self.objects:
                group = self.objects[name]
                group.thresholder["record"].active = True
                monitor = self.parts.brian2.EventMonitor(group, "record", when="end", name=f"{name}_record")
                self.objects[monitor.name] = monitor
                self.network.add(monitor)

    def variable(self, name: str) -> Any:
        """Brian2's variable for "group.variable"."""
        owner, variable = name.split(".")
        return self.objects[owner].variables[variable]
