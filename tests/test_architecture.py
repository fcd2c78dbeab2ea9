import ast
from pathlib import Path

import networkx
import pytest

import ffgc

PACKAGE = Path(ffgc.__file__).parent
# Each may import only those on an earlier line.
LAYERS = """
    version errors limits tolerances arrays text chips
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


def imported_by(path):
    """The dotted name of everything that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


@pytest.fixture(scope="module")
def imports():
    """Pairs of a part of the package and a dotted name that it imports."""
    return {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), name)
        for path in PACKAGE.rglob("*.py")
        for name in imported_by(path)
    }


def test_imports_run_one_way(imports):
    imports = imports - {("driver", "ffgc.streaming.spikes.PopulationEngine")}  # A back end opens its engine.
    edges = {(part, name.split(".")[1]) for part, name in imports if name.startswith("ffgc.")}
    assert ("cli", "driver") in edges
    assert [(a, b) for a, b in edges if a != b and LEVELS[a] <= LEVELS[b]] == []


def test_only_the_spiking_package_imports_brian2(imports):
    assert {part for part, name in imports if name.startswith("brian2")} == {"spiking"}


def test_no_import_runs_in_a_circle():
    """Imports inside functions, and those that only a type checker follows, count too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = networkx.DiGraph()
    for module, path in paths.items():
        for name in imported_by(path):
            target = name if name in paths else name.rpartition(".")[0]
            if target in paths:
                graph.add_edge(module, target)
    assert graph.has_edge("ffgc.driver.backend", "ffgc.driver.portable")
    assert [sorted(part) for part in networkx.strongly_connected_components(graph) if len(part) > 1] == []


def test_only_the_front_end_sees_the_syntax_tree(imports):
    trees = ("ffgc.frontend.syntax", "ffgc.frontend.parsing.parser.parse_")
    assert {part for part, name in imports if name.startswith(trees)} == {"frontend"}
