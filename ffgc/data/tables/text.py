"""From a user's file to text (bounded reading, encodings and line ends), and from rows to CSV text."""

import codecs
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ffgc.errors import FFGError

_CHUNK_BYTES = 1 << 20
_SAMPLE_BYTES = 4096
# The mark of UTF-32-LE begins with that of UTF-16-LE, so it is tried first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *(f"Windows-{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)),
    *("cp874", "cp932", "GBK", "Big5", "cp949", "KOI8-R", "ISO-8859-2", "Mac-Roman", "cp850", "cp866"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_SAVE_AS_TEXT = "save it as plain text in UTF-8"


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    """The contents of a file or pipe of at most `limit` bytes. `what` names it in messages."""
    try:
        with open(path, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            chunks: list[bytes] = []
            total = 0
            # A pipe or a device reports no size, so the bytes are counted as well.
            while max(size, total) <= limit:
                chunk = stream.read(min(_CHUNK_BYTES, limit + 1 - total))
                if not chunk:
                    return b"".join(chunks)
                chunks.append(chunk)
                total += len(chunk)
    except FileNotFoundError:
        example = what == "model" and path.parent == Path("models") and not path.parent.exists()
        hint = "`ffgc new example` writes the folder models/" if example else "check the path"
        raise FFGError(f"the {what} {path} does not exist", hint=hint) from None
    except OSError as error:
        if os.path.isdir(path):
            raise FFGError(f"the {what} {path} is a directory", hint="name a file inside it") from None
        raise FFGError(f"cannot read the {what} {path}: {error.strerror or error}") from None
    except ValueError:
        raise FFGError(f"the path of the {what}, {str(path)!r}, has a character no path may have") from None
    raise FFGError(f"the {what} {path} is larger than the limit of {limit:,} bytes")


def guess_code_page(raw: bytes, words: Sequence[str]) -> str | None:
    """The encoding of a file that is not Unicode: the first in which it holds the most of `words`."""
    if raw.isascii() or marked_encoding(raw) or wide_encoding(raw):
        return None
    telling = [word.casefold() for word in words if not word.isascii()]
    counts = {}
    for encoding in ("UTF-8", *(_CODE_PAGES if telling else _CODE_PAGES[:1])):
        with suppress(UnicodeDecodeError):
            text = raw.decode(encoding)
            if encoding == "UTF-8":
                return None
            counts[encoding] = sum(map(text.casefold().__contains__, telling))
    best = max(counts, key=counts.__getitem__, default=_CODE_PAGES[0])
    return best if counts.get(best) else _CODE_PAGES[0]


def decode(raw: bytes, name: str, code_page: str | None = None) -> str:
    """The text of the file `name`, with no byte-order mark and with every line end as `\\n`."""
    encoding = marked_encoding(raw) or wide_encoding(raw)
    for candidate in [encoding] if encoding else ["utf-8", code_page or _CODE_PAGES[0]]:
        with suppress(UnicodeDecodeError):
            text = raw.decode(candidate)
            break
    else:
        tried = encoding.upper() if encoding else "UTF-8, UTF-16 or Windows-1252"
        raise FFGError(f"{name} is not {tried} text", hint=_SAVE_AS_TEXT)
    # DOS programs end a file with Ctrl+Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if "\r" in text:
        # CR CR LF is one line end, translated twice: Python's csv module writes it on Windows.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise FFGError(
            f"{name} is not a text file: line {line} holds the control character U+{ord(control[0]):04X}",
            hint=_SAVE_AS_TEXT,
        )
    return text


def marked_encoding(raw: bytes) -> str | None:
    return next((encoding for mark, encoding in BYTE_ORDER_MARKS if raw.startswith(mark)), None)


def wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark, told by where the zero bytes of digits and spaces fall."""
    sample = raw[:_SAMPLE_BYTES]
    if 0 not in sample or len(sample) % 2:
        return None
    if len(sample) % 4 == 0:
        if not any(sample[3::4]) and max(sample[2::4]) <= 0x10:
            return "utf-32-le"
        if not any(sample[0::4]) and max(sample[1::4]) <= 0x10:
            return "utf-32-be"
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(odd - even) * 20 < len(sample):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
