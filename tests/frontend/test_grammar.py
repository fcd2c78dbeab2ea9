import lark
import pytest

from ffgc.frontend.parsing.grammar import load_parser

TEXT = "param q\nif 1 { x ~ N([1, 2, 3, 4, 5, 6, 7, 8][0], q) }\n"
fresh_parser = load_parser.__wrapped__


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FFGC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_the_tables_are_built_once(cache, monkeypatch):
    tree = fresh_parser().parse(TEXT)
    monkeypatch.delattr(lark.Lark, "__init__")
    assert fresh_parser().parse(TEXT) == tree


def test_damaged_tables_are_built_again(cache):
    tree = fresh_parser().parse(TEXT)
    (kept,) = (cache / "grammars").iterdir()
    kept.write_bytes(damaged := kept.read_bytes()[:-100])
    assert fresh_parser().parse(TEXT) == tree and kept.read_bytes() != damaged


def test_a_cache_that_cannot_be_written_does_no_harm(cache):
    cache.write_text("not a folder")
    assert fresh_parser().parse(TEXT) == load_parser().parse(TEXT)
