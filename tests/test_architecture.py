import ast
from pathlib import Path

import pytest

import ffgc

PACKAGE = Path(ffgc.__file__).parent
# Each may import only those on an earlier line.
LAYERS = """
    version errors limits tolerances arrays text
    files options surroundings
    data
    ir
    frontend
    graph
    schedule
    gaussian
    inference spiking
    driver
    sweep streaming starter
    views
    export
    api
    cli
    __init__ __main__
"""
LEVELS = {part: level for level, line in enumerate(LAYERS.splitlines()) for part in line.split()}


@pytest.fixture(scope="module")
def imports():
    """Pairs of a part of the package and a dotted name that it imports."""
    found = set()
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                found |= {(part, prefix + alias.name) for alias in node.names}
    return found


def test_imports_run_one_way(imports):
    imports = imports - {("driver", "ffgc.streaming.spikes.PopulationEngine")}  # A back end opens its engine.
    edges = {(part, name.split(".")[1]) for part, name in imports if name.startswith("ffgc.")}
    assert ("cli", "driver") in edges
    assert [(a, b) for a, b in edges if a != b and LEVELS[a] <= LEVELS[b]] == []


def test_only_the_spiking_package_imports_brian2(imports):
    assert {part for part, name in imports if name.startswith("brian2")} == {"spiking"}
