"""The manifest of an exported network. docs/export.md describes its keys."""

from typing import Any

from ffgc.driver.planning import Plan
from ffgc.export.columns import Column
from ffgc.spiking import Circuit, Design, lif
from ffgc.version import __version__
from ffgc.views.records import plan_dict

FORMAT, VERSION = "ffgc-manifest", 1

_ROLES = {
    "inputs": "encoders: both inputs of each equality lane, then the spiking input of each addition lane",
    "coincidence": "leaky integrate-and-fire outputs of the equality lanes",
    "kernel": "leaky integrate-and-fire neurons with low or high thresholds, in groups, for each patch",
    "pooling": "outputs of the addition lanes, which integrate their site's charge and reset by subtraction",
}


def manifest(
    plan: Plan, design: Design, columns: list[Column], free: set[str], labels: list[str]
) -> dict[str, Any]:
    shape, program, placement = design.shape, design.program, design.placement
    ends = {
        "equality_synapses": ("inputs", "coincidence"),
        "kernel_synapses": ("inputs", "kernel" if shape.built_kernel else "pooling"),
        "pooling_synapses": ("kernel", "pooling"),
    }
    kinds = [
        kind.name.lower() for kind, count in zip(Circuit, placement.counts, strict=True) for _ in range(count)
    ]

    def taps(number: int) -> list[dict[str, Any]]:
        own = slice(*program.bounds[number : number + 2])
        pairs = zip(program.sources[own].tolist(), program.gains[own].tolist(), strict=True)
        return [{"register": register, "gain": gain} for register, gain in pairs]

    schedule = [
        {
            "step": step,
            "lane": lane,
            "kind": kinds[lane],
            "inputs": [taps(2 * circuit), taps(2 * circuit + 1)],
            "register": circuit + 1,
            "line": design.graph.span(program.ports[circuit]).line,
        }
        for circuit, (step, lane) in enumerate(
            zip(placement.steps.tolist(), placement.lanes.tolist(), strict=True)
        )
    ]
    about = plan_dict(plan)
    return {
        "format": FORMAT,
        "version": VERSION,
        "ffgc": __version__,
        "settings": about["settings"],
        "parameters": about["parameters"],
        "network": about["network"],
        "code": {
            "labels": shape.sites,
            "neurons_per_label": shape.replicas,
            "slots_per_window": design.options.slots,
        },
        "neuron": {
            "rest_mV": lif.REST,
            "threshold_mV": lif.THRESHOLD,
            "tau_seconds": 1 / design.options.rate,
        },
        "populations": [
            {"name": n, "neurons": size, "role": _ROLES[n]} for n, size in shape.populations.items()
        ],
        "synapses": [
            {"name": name, "source": ends[name][0], "target": ends[name][1], "count": count}
            for name, count in shape.synapses.items()
        ],
        "lanes": [{"lane": lane, "kind": kind} for lane, kind in enumerate(kinds)],
        "schedule": sorted(schedule, key=lambda entry: (entry["step"], entry["lane"])),
        "data": [{"column": c.header, "rows": len(c.values), "may_change": c.name in free} for c in columns],
        "beliefs": labels,
    }
