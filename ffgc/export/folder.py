"""The exported folder and its manifest, whose keys docs/formats.md describes.

The manifest lists the files that ffgc wrote, so that a later export harms no others.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ffgc.driver.planning import Plan
from ffgc.errors import FFGError
from ffgc.export.columns import ExportedColumn
from ffgc.spiking import Circuit, Design, cpp_project, lif
from ffgc.version import __version__
from ffgc.views.records import plan_dict

FORMAT, VERSION = "ffgc-manifest", 1
_ROLES = {
    "inputs": "encoders: both inputs of each equality lane, then the spiking input of each addition lane",
    "coincidence": "leaky integrate-and-fire outputs of the equality lanes",
    "kernel": "leaky integrate-and-fire neurons with low or high thresholds, in groups, for each patch",
    "pooling": "outputs of the addition lanes, which integrate their site's charge and reset by subtraction",
}
MANIFEST = "manifest.json"


def manifest(
    plan: Plan, design: Design, columns: list[ExportedColumn], free: set[str], labels: list[str]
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
    }


def publish(folder: Path, files: dict[str, bytes], manifest: dict[str, Any], made: Iterable[str]) -> None:
    """Write `files` and a manifest of them. All are staged first, so a failed write changes nothing.

    `made` are the files that make will write there.
    """
    digests = {name: _digest(content) for name, content in sorted(files.items())}
    try:
        earlier = _earlier_files(folder, manifest["format"])
        for name, digest in digests.items():
            if os.path.lexists(folder / name) and not _holds(folder / name, digest, earlier.get(name)):
                raise _in_the_way(folder / name)
        for name in made:
            if not earlier and os.path.lexists(folder / name):
                raise _in_the_way(folder / name)
        # A file that was there already, with the same content, stays its owner's.
        own = {n: digest for n, digest in digests.items() if n in earlier or not (folder / n).exists()}
        text = json.dumps(manifest | {"files": own}, indent=1, ensure_ascii=False, allow_nan=False)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".ffgc-", dir=folder) as staging:
            everything = files | {MANIFEST: (text + "\n").encode()}
            # Unchanged files keep their dates, so that make has less to do.
            changed = [
                name for name, content in everything.items() if not _holds(folder / name, _digest(content))
            ]
            for number, name in enumerate(changed):
                Path(staging, str(number)).write_bytes(everything[name])
                (folder / name).parent.mkdir(exist_ok=True)
            for number, name in enumerate(changed):
                Path(staging, str(number)).replace(folder / name)
        for name in earlier.keys() - digests.keys():
            inside = (folder / name).resolve().is_relative_to(folder.resolve())
            if inside and _holds(folder / name, earlier[name]):
                (folder / name).unlink()
    except OSError as error:
        raise FFGError(
            f"cannot write {folder}: {cpp_project.failure_reason(error)}",
            hint="name a folder that is writable and has room",
        ) from None


def _earlier_files(folder: Path, form: str) -> dict[str, str]:
    if not os.path.lexists(folder / MANIFEST):
        return {}
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] == form:
            return dict(manifest["files"])
        if manifest["format"].startswith("ffgc-"):
            raise FFGError(f"{folder} holds another kind of project by ffgc", hint="choose another folder")
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        pass
    raise _in_the_way(folder / MANIFEST)


def _holds(path: Path, *digests: str | None) -> bool:
    return path.is_file() and _digest(path.read_bytes()) in digests


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _in_the_way(path: Path) -> FFGError:
    message = f"{path} exists and was not written by ffgc, or was edited since, so nothing was written"
    return FFGError(message, hint="choose another folder, or move the file away")
