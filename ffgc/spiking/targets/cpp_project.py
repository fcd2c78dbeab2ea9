"""Brian2's standalone C++ project for a network, with ffgc's host around it."""

import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ffgc.arrays import Array, Ints
from ffgc.spiking.isolation import isolated_brian2
from ffgc.spiking.population.arrays import result_names
from ffgc.spiking.population.network import BuiltNetwork
from ffgc.spiking.population.shape import Shape

SOURCES = Path(__file__).with_name("cpp")
_FOR_EVER = 1e12  # Seconds. The network ends its own run.
_BRANCHING_THRESHOLD = re.compile(
    r"(?P<entry>void _run_\w+\(\)\s*\{)(?P<setup>.*?long _count = 0;)"
    r"(?P<loop>.*?)const char _cond = (?P<condition>[^;]*);\s*"
    r"if ?\(_cond\) \{\s*(?P<spikes>\w+)\[_count\+\+\] = _idx;\s*\}\s*\}",
    re.DOTALL,
)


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
    _vectorise_thresholds(folder)
    _write_units(folder)


def program_name() -> str:
    """The file that the Makefile builds. Both recognise Windows by the variable OS."""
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


def pack(arrays: Mapping[str, Array | Ints | Sequence[float]]) -> bytes:
    """The format that ffgc.h describes."""
    parts = [
        f"{name} {len(array)}\n".encode() + np.asarray(array, "<f8").tobytes()
        for name, array in arrays.items()
    ]
    return b"".join([*parts, b"end 0\n"])


def _vectorise_thresholds(folder: Path) -> None:
    """Test all of a group's neurons first, and list the spikes afterwards, so that neither loop branches.

    If a release of Brian2 words its loop differently, that loop stays: slower, and still right.
    """
    for path in folder.glob("code_objects/*_thresholder_*.cpp"):
        path.write_text(_BRANCHING_THRESHOLD.sub(_two_loops, path.read_text()))


def _two_loops(found: re.Match[str]) -> str:
    return (
        f"FFGC_VECTORISED\n{found['entry']}{found['setup']}\n    static char _flags[N];{found['loop']}"
        f"_flags[_idx] = {found['condition'].replace('&&', '&')};\n    }}\n"
        f"    _count = ffgc_list_spikes(_flags, N, {found['spikes']});"
    )


def _write_units(folder: Path) -> None:
    """Two files that include all the others. Compiled one by one, they take several times as long."""
    kernels = {path.name: path.read_text() for path in sorted(folder.glob("code_objects/*.cpp"))}
    lines = list(dict.fromkeys(re.findall(r"^#include.*", "\n".join(kernels.values()), re.MULTILINE)))
    lines.append('#include "ffgc_spikes.h"')
    for number, (name, source) in enumerate(kernels.items()):
        # Each kernel has its own copy of Brian2's helpers, so each gets a namespace.
        lines.append(f'namespace kernel_{number} {{\n#include "code_objects/{name}"\n}}')
        entries = re.findall(r"^void (\w+)\(\)", source, re.MULTILINE)
        lines += [f"void {entry}() {{ kernel_{number}::{entry}(); }}" for entry in entries]
    lines += ["#define clock() clock_t(0)  // Saves a system call in every time step."]
    library = [f"brianlib/{path.stem}" for path in sorted(folder.glob("brianlib/*.cpp"))]
    lines += [f'#include "{name}.cpp"' for name in ("network", "synapses_classes", *library)]
    (folder / "ffgc_kernels.cpp").write_text("\n".join(lines) + "\n")
    setup = ("objects", "main", "run", "ffgc_arrays", "ffgc_io", "ffgc_host")
    (folder / "ffgc_setup.cpp").write_text("".join(f'#include "{name}.cpp"\n' for name in setup))
