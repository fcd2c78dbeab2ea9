import os
from pathlib import Path

import pytest

from ffgc.data.tables.text import decode, read_bytes
from ffgc.errors import FFGError

TEXT = "größe €\n1\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(encoding, mark):
    assert decode((mark + TEXT).encode(encoding), "f") == TEXT


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_windows_1252_and_line_ends(end):
    assert decode(TEXT.replace("\n", end).encode("cp1252"), "f") == TEXT


@pytest.mark.parametrize(
    "raw", [b"\x89PNG\r\n\x1a\n\0\0", bytes(range(256)), bytes(8), b"\xff\xfea", b"a\x81"]
)
def test_binary_is_refused(raw):
    with pytest.raises(FFGError, match="junk is not"):
        decode(raw, "junk")


def test_limit(tmp_path):
    path = tmp_path / "f"
    path.write_bytes(b"12345")
    assert read_bytes(path, 5, "model") == b"12345"
    with pytest.raises(FFGError, match="limit of 4 bytes"):
        read_bytes(path, 4, "model")


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_pipe():
    def through_pipe(raw):
        source, sink = os.pipe()
        os.write(sink, raw)
        os.close(sink)
        with open(source):
            return read_bytes(Path(f"/dev/fd/{source}"), 4, "model")

    assert through_pipe(b"1234") == b"1234"
    with pytest.raises(FFGError, match="limit of 4 bytes"):
        through_pipe(b"12345")


@pytest.mark.parametrize(
    ("name", "cause"), [("absent", "does not exist"), ("", "is a directory"), ("a\0b", "no path may have")]
)
def test_bad_paths(tmp_path, name, cause):
    with pytest.raises(FFGError, match=f"data file.*{cause}"):
        read_bytes(tmp_path / name, 10, "data file")


def test_a_shipped_model_that_is_not_there_points_to_the_command_that_writes_it(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "ffgc new example" in cli("run", "models/nile.ffg").err
    assert "check the path" in cli("run", "mine.ffg").err
