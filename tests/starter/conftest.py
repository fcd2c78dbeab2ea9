import json
from pathlib import Path

import pytest


@pytest.fixture
def new(cli, tmp_path, monkeypatch):
    """Write a table, then the model m.ffg for it."""
    monkeypatch.chdir(tmp_path)

    def write(kind, table, *options):
        if not isinstance(table, Path):
            text = table if isinstance(table, str) else table.to_csv(index=False)
            table = Path("mine.csv")
            table.write_text(text, encoding="utf-8")
        return cli("new", kind, "--data", table, "-o", "m.ffg", *options)

    return write


@pytest.fixture
def run(cli):
    """What `ffgc run m.ffg` prints as JSON."""

    def answers(*options, backend="exact"):
        done = cli("run", "m.ffg", "--backend", backend, "--format", "json", *options)
        assert done.status == 0, done.err
        return json.loads(done.out)

    return answers


@pytest.fixture(scope="session")
def tables():
    return Path(__file__).parent / "tables"
