"""What was written against the first release still works."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = Path(__file__).parent / "released" / "program"


def test_a_program_written_against_the_first_release(tmp_path):
    then = json.loads((PROGRAM / "surface.json").read_text())
    now = json.loads(subprocess.check_output([sys.executable, PROGRAM / "program.py"], cwd=tmp_path))
    for kind, names in then["names"].items():
        assert set(names) - set(now["names"][kind]) == set(), kind
    for kind, order in then["orders"].items():
        assert now["orders"][kind][: len(order)] == order, kind
    assert now["numbers"] == pytest.approx(then["numbers"])
