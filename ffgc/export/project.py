"""Choosing what to export, by the back end and the name given."""

import functools
from pathlib import Path

from ffgc.driver.planning import Plan
from ffgc.driver.population import PopulationBackend
from ffgc.driver.portable import PortableBackend
from ffgc.errors import FFGError
from ffgc.export.fpga_project import write_fpga_project
from ffgc.export.standalone.assembly import write_cpp_project
from ffgc.spiking.portable.hardware import Image
from ffgc.spiking.portable.netlist.network import write_nir


def export_project(plan: Plan, path: Path) -> list[str]:
    """Write the back end's project or file, and return warnings about it."""
    if path.suffix.lower() == ".nir" and plan.backend.exports != "nir":
        raise FFGError("only the portable preset can be written as NIR", hint="add --preset portable")
    plan.model.ir.require_linear("an export", "run the model with ffgc run or ffgc stream instead")
    plan.model.ir.queries.refuse_exp("an export")
    return _write(plan.backend, plan, path)


@functools.singledispatch
def _write(backend: object, plan: Plan, path: Path) -> list[str]:
    raise FFGError("the exact back end has no network to export", hint="leave out --backend exact")


@_write.register
def _write_portable(backend: PortableBackend, plan: Plan, path: Path) -> list[str]:
    layout, suffix, warnings = backend.layout, path.suffix.lower(), backend.export_warnings()
    if isinstance(layout, Image):
        if suffix in (".nir", ".json", ".v", ".bin"):
            raise FFGError(
                "--chip fpga writes a folder, and no single file", hint="give a name with no ending"
            )
        write_fpga_project(layout, plan.model.bindings.declarations.values(), warnings, path)
    elif layout:
        if suffix != ".json":
            raise FFGError("--chip loihi writes one JSON file", hint="give a name that ends in .json")
        layout.write(path)
    elif suffix == ".nir":
        write_nir(backend.neurons, path)
    else:
        why = "the portable preset writes one NIR file, and no C++ project"
        raise FFGError(why, hint="give a name that ends in .nir; or add --chip, or use --preset tuned")
    return warnings


@_write.register
def _write_cpp(backend: PopulationBackend, plan: Plan, folder: Path) -> list[str]:
    return write_cpp_project(backend, plan, folder)
