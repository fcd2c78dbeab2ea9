"""Brian2's standalone C++ project for a network, with ffgc's host around it."""

import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ffgc.spiking.isolation import isolated_brian2
from ffgc.spiking.population.arrays import Arrays, result_names
from ffgc.spiking.population.network import BuiltNetwork
from ffgc.spiking.population.shape import Shape
from ffgc.spiking.targets.cpp_kernels import vectorise_thresholds, write_units

SOURCES = Path(__file__).with_name("cpp")
_FOR_EVER = 1e12  # Seconds. The network ends its own run.


def write_project(folder: Path, shape: Shape, host: Path) -> None:
    """`host` is the source file that writes the network's values, runs it and reads the results."""
    with isolated_brian2("cpp") as brian2:
        device = brian2.get_device()
        built = BuiltNetwork(brian2, shape)
        # The arguments are the host's. Brian2 would read them as assignments to its variables.
        device.insert_code("before_start", "ffgc_begin(argc, argv); args.clear();")
        device.insert_code("before_network_run", "ffgc_run();")
        for clock in built.clocks:
            clock.dt = _FOR_EVER * brian2.second  # The host sets the real ones.
        built.network.run(_FOR_EVER * brian2.second, namespace={})
        device.build(directory=str(folder), compile=False, run=False, with_output=False)
        names = dict.fromkeys([*built.names, *result_names(shape)])
        entries = "".join(_entry(device, built, name) for name in names)
    (folder / "makefile").unlink(missing_ok=True)  # It holds this machine's paths.
    shutil.rmtree(folder / "results", ignore_errors=True)
    for name in ("Makefile", "ffgc.h", "ffgc_io.cpp", "ffgc_system.h", "ffgc_spikes.h", "synapses_classes.h"):
        shutil.copyfile(SOURCES / name, folder / name)
    shutil.copyfile(host, folder / "ffgc_host.cpp")
    (folder / "ffgc_arrays.cpp").write_text(
        '#include "objects.h"\n\nstd::vector<Variable> ffgc_variables() {\n'
        f"    using namespace brian;\n    return {{\n{entries}    }};\n}}\n"
    )
    vectorise_thresholds(folder)
    write_units(folder)


def program_name() -> str:
    """What the Makefile builds. It too tells Windows by this variable."""
    return "main.exe" if os.environ.get("OS") == "Windows_NT" else "main"


def failure_reason(error: OSError) -> str:
    """Why writing a project failed. NumPy and shutil raise errors that have no `strerror`."""
    if isinstance(error, shutil.Error) and isinstance(failures := error.args[0], list):
        return str(failures[0][-1])
    return error.strerror or f"a file was cut short ({error}), so the disk may be full"


def _entry(device: Any, built: BuiltNetwork, name: str) -> str:
    """A `Variable` of ffgc.h."""
    variable = built.variable(name)
    array = device.get_array_name(variable, access_data=False)
    pointer, size = (f"{array}.data()", f"{array}.size()") if variable.dynamic else (array, variable.size)
    pointers = f"{pointer}, nullptr" if variable.dtype == np.float64 else f"nullptr, {pointer}"
    return f'        {{"{name}", {pointers}, {size}, {str(name in built.state).lower()}}},\n'


def pack(arrays: Arrays) -> bytes:
    """The format that ffgc.h describes."""
    parts = [
        f"{name} {len(array)}\n".encode() + array.astype("<f8", copy=False).tobytes()
        for name, array in arrays.items()
    ]
    return b"".join([*parts, b"end 0\n"])
