"""Making Brian2's generated C++ quick to compile and to run, with the same results."""

import re
from pathlib import Path

_BRANCHING_THRESHOLD = re.compile(
    r"(?P<entry>void _run_\w+\(\)\s*\{)(?P<setup>.*?long _count = 0;)"
    r"(?P<loop>.*?)const char _cond = (?P<condition>[^;]*);\s*"
    r"if ?\(_cond\) \{\s*(?P<spikes>\w+)\[_count\+\+\] = _idx;\s*\}\s*\}",
    re.DOTALL,
)


def vectorise_thresholds(folder: Path) -> None:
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


def write_units(folder: Path) -> None:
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
