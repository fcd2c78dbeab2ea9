"""Where the C++ simulation spends its time, if Linux's perf is there to say."""

import re
import shutil
import subprocess
import tempfile

import ffgc
from benchmarks.peers.nengo_rules import input_pairs
from benchmarks.workloads import message_pairs

_PARTS = {
    "testing thresholds": "thresholder",
    "delivering spikes": "SynapticPathway|_pre_",
    "resets and leaks": "resetter|stateupdater",
    "bridges, start-up and the rest": "",
}


def profile(rule: str) -> dict[str, float] | None:
    if not shutil.which("perf"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        ffgc.compile(ffgc.parse(*message_pairs(rule, input_pairs(10_000, seed=0)))).export(folder)
        commands = (
            "make -s && perf record -q ./main >beliefs.csv && perf report -i perf.data --stdio --sort symbol"
        )
        done = subprocess.run(commands, shell=True, cwd=folder, capture_output=True, text=True)
    shares = dict.fromkeys(_PARTS, 0.0)
    for percent, symbol in re.findall(r"^\s*([\d.]+)%\s+(.*)", done.stdout, re.MULTILINE):
        part = next(part for part, pattern in _PARTS.items() if re.search(pattern, symbol))
        shares[part] += float(percent) / 100
    return shares if any(shares.values()) else None
