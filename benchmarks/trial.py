"""One smoother of workloads.py, from text to answers, in a process of its own: prints its time and memory."""

import json
import resource
import sys
import time
from pathlib import Path

import psutil

import ffgc
from benchmarks import workloads

_UNIT = 1 if sys.platform == "darwin" else 1024


def _peak() -> int:
    """Linux's own figure where there is one, since ru_maxrss starts from that of the parent."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _UNIT


def main(backend: str, steps: int, name: str) -> None:
    simulator = 0

    def watch(*_: object) -> None:
        nonlocal simulator
        for child in psutil.Process().children():
            try:
                simulator = max(simulator, child.memory_info().rss)
            except psutil.Error:
                continue

    make = getattr(workloads, name)
    workload = make(steps)
    ffgc.compile(ffgc.parse(*make(2)), backend="exact").run()  # Loads the grammar, and any library.
    before, start = _peak(), time.perf_counter()
    ffgc.compile(ffgc.parse(*workload), backend=backend, target="cpp").run(progress=watch)
    seconds, peak = time.perf_counter() - start, _peak() + simulator
    print(json.dumps({"seconds": seconds, "added": peak - before}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
