"""manifest.json, which describes the network for people and programs that want to inspect it.

ffgc         the release that wrote it
settings, parameters, network
             as in the JSON output, before a run
code         the labels in a population, the neurons that share each, and the time steps in a window
lanes        each lane's `kind`: equality, addition or relay
schedule     for each message: its `step` and `lane`, its two `inputs` as gains on registers, the
             `register` that it fills, and its `line` in the model
data         each `column` of observations.csv, its `rows`, and whether new data may change it
beliefs      the names that the program prints
changed      the variables of the network that were exported with the user's values
files        the SHA-256 digest of each file that ffgc wrote; `publish` adds it
"""

from typing import Any

import numpy as np

from ffgc.driver.planning import Plan
from ffgc.export.standalone.columns import ExportedColumn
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
    plan: Plan,
    design: Design,
    columns: list[ExportedColumn],
    free: set[str],
    labels: list[str],
    changed: list[str],
) -> dict[str, Any]:
    shape, program, placement = design.shape, design.program, design.placement
    ends = {
        "equality_synapses": ("inputs", "coincidence"),
        "kernel_synapses": ("inputs", "kernel" if shape.built_kernel else "pooling"),
        "pooling_synapses": ("kernel", "pooling"),
    }
    kinds = np.repeat([kind.name.lower() for kind in Circuit], placement.counts).tolist()

    def taps(number: int) -> list[dict[str, Any]]:
        own = slice(*program.bounds[number : number + 2])
        pairs = zip(program.sources[own].tolist(), program.gains[own].tolist(), strict=True)
        return [{"register": register, "gain": gain} for register, gain in pairs]

    schedule = [
        {
            "step": int(placement.steps[circuit]),
            "lane": int(placement.lanes[circuit]),
            "kind": kinds[placement.lanes[circuit]],
            "inputs": [taps(2 * circuit), taps(2 * circuit + 1)],
            "register": circuit + 1,
            "line": design.graph.span(program.ports[circuit]).line,
        }
        for circuit in np.lexsort((placement.lanes, placement.steps)).tolist()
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
        "schedule": schedule,
        "data": [{"column": c.header, "rows": len(c.values), "may_change": c.name in free} for c in columns],
        "beliefs": labels,
        "changed": changed,
    }
