import ast
import subprocess
import sys
from pathlib import Path

import pytest

import ffgc
from ffgc import spiking

PACKAGE = Path(ffgc.__file__).parent
# Each part of ffgc/spiking may import only those on an earlier line.
LAYERS = """
    lif isolation
    lowering stdp
    population
    readout targets
    portable
    running
    __init__
"""
LEVELS = {part: level for level, line in enumerate(LAYERS.splitlines()) for part in line.split()}


@pytest.fixture(scope="module")
def imports():
    """For each import from ffgc.spiking: the importing file's path, and the imported name's."""
    found = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                if (name := (prefix + alias.name).split("."))[:2] == ["ffgc", "spiking"] and name[2:]:
                    found.add((path.relative_to(PACKAGE).with_suffix("").parts, tuple(name[2:])))
    return found


def test_no_import_runs_back_between_the_folders(imports):
    edges = {(path[1], name[0]) for path, name in imports if path[0] == "spiking"}
    assert ("population", "lowering") in edges
    assert [(a, b) for a, b in edges if a != b and LEVELS[a] <= LEVELS.get(b, LEVELS["__init__"])] == []


def test_other_code_uses_only_the_exported_names(imports):
    lowering_of_rows = [("lowering", "rows"), ("lowering", "carried_error")]
    outside = {(path, name) for path, name in imports if path[0] != "spiking"}
    assert (("driver", "population"), ("BatchNetwork",)) in outside
    assert [
        (path, name)
        for path, name in outside
        if name[0] not in [*spiking.__all__, "portable"]
        and not (path[0] == "streaming" and name[:2] in lowering_of_rows)
    ] == []


def test_the_exported_names_need_no_brian2():
    code = "import sys; from ffgc.spiking import *; print(Design.__name__, 'brian2' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "Design False\n"
