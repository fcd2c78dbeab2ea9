"""Finding what a user has changed in a network that was handed out."""

from typing import Any

import numpy as np

from ffgc.spiking.population.arrays import RECORDED
from ffgc.spiking.targets.in_process import Simulator

# What ffgc itself sets for a run.
_OWN = {
    "inputs.first_slot",
    "registers.watched",
    *(f"the object {group}_record{part}" for group in RECORDED for part in ("", "_thresholder")),
}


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
