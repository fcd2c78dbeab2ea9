"""Brian2's standalone C++ project for a network, with ffgc's host around it."""

import io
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


def write_project(folder: Path, shape: Shape, inputs: list[str], host: Path) -> None:
    """`inputs` names the variables that the host will write, and `host` is its source file."""
    with isolated_brian2("cpp") as brian2:
        device = brian2.get_device()
        built = BuiltNetwork(brian2, shape)
        # The arguments are the host's. Brian2 would read them as assignments to its variables.
        device.insert_code("before_start", "ffgc_begin(argc, argv); args.clear();")
        device.insert_code("before_network_run", "ffgc_load();")
        device.insert_code("after_network_run", "ffgc_finish();")
        for clock in (built.builder.slot_clock, built.builder.window_clock):
            clock.dt = _FOR_EVER * brian2.second  # The host sets the real ones.
        built.network.run(_FOR_EVER * brian2.second, namespace={})
        device.build(directory=str(folder), compile=False, run=False, with_output=False)
        names = dict.fromkeys([*inputs, *result_names(shape)])
        entries = "".join(
            f'        {{"{name}", {_variable(device, built.variable(name))}}},\n' for name in names
        )
    (folder / "makefile").unlink(missing_ok=True)  # It holds this machine's paths.
    shutil.rmtree(folder / "results", ignore_errors=True)
    for name in ("Makefile", "ffgc.h", "ffgc_io.cpp", "ffgc_spikes.h", "synapses_classes.h"):
        shutil.copyfile(SOURCES / name, folder / name)
    shutil.copyfile(host, folder / "ffgc_host.cpp")
    (folder / "ffgc_arrays.cpp").write_text(
        '#include "objects.h"\n\nstd::map<std::string, Variable> ffgc_variables() {\n'
        f"    using namespace brian;\n    return {{\n{entries}    }};\n}}\n"
    )
    vectorise_thresholds(folder)
    write_units(folder)


def _variable(device: Any, variable: Any) -> str:
    array = device.get_array_name(variable, access_data=False)
    pointer, size = (f"{array}.data()", f"{array}.size()") if variable.dynamic else (array, variable.size)
    return (
        f"{{{pointer}, nullptr, {size}}}"
        if variable.dtype == np.float64
        else f"{{nullptr, {pointer}, {size}}}"
    )


def pack(arrays: Arrays) -> bytes:
    """The format that ffgc.h describes."""
    parts = [
        f"{name} {len(array)}\n".encode() + array.astype("<f8").tobytes() for name, array in arrays.items()
    ]
    return b"".join([*parts, b"end 0\n"])


def unpack(packed: bytes) -> Arrays:
    stream, arrays = io.BytesIO(packed), {}
    while (header := stream.readline().decode().split())[0] != "end":
        arrays[header[0]] = np.frombuffer(stream.read(8 * int(header[1])), "<f8")
    return arrays
