"""Lark's parser for the grammar. Building its tables is slow, so they are kept in the user's cache."""

import contextlib
import functools
import hashlib
import io
import os
import sys
import tempfile
from pathlib import Path

import lark

from ffgc.files import cache_folder


@functools.cache
def load_parser() -> lark.Lark:
    installed = Path(__file__).with_name("ffg.lark")
    path = installed if installed.exists() else Path(__file__).parents[3] / "grammar" / "ffg.lark"
    grammar = path.read_text(encoding="utf-8")
    key = hashlib.sha256(f"{lark.__version__} {sys.version} {grammar}".encode()).hexdigest()[:24]
    kept = cache_folder() / "grammars" / key
    with contextlib.suppress(OSError):
        return _read(kept)
    parser = lark.Lark(grammar, parser="lalr")
    with contextlib.suppress(OSError):  # Without a cache, the next start is slower and no worse.
        _write(parser, kept)
    return parser


def _read(path: Path) -> lark.Lark:
    """The tables are a pickle, so they are taken only from an intact file that this user wrote."""
    with path.open("rb") as stream:
        own = not hasattr(os, "getuid") or os.fstat(stream.fileno()).st_uid == os.getuid()
        checksum, tables = stream.read(32), stream.read()
    if not own or checksum != hashlib.sha256(tables).digest():
        raise OSError(f"{path} cannot be trusted")
    return lark.Lark.load(io.BytesIO(tables))


def _write(parser: lark.Lark, path: Path) -> None:
    parser.save(tables := io.BytesIO())
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        written = Path(folder) / path.name
        written.touch(0o600)
        written.write_bytes(hashlib.sha256(tables.getvalue()).digest() + tables.getvalue())
        written.replace(path)
