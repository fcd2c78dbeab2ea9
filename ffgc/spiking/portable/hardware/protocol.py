"""The host's side of the serial protocol that ffgc_top.v describes.

Each FPGA project has a copy of this file, so it uses nothing but Python's own library.
"""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

VERSION = 1
BAUD = 1_000_000
CURRENT_BITS = 28
WORDS = 2**14  # In the board's memory.
_HELLO, _STORE, _CHECK, _CHARGE, _RUN = (bytes([0x80 + k]) for k in range(5))
_WORD_BYTES, _CURRENT_BYTES = 7, 4  # Each carries 7 bits.
_WORDS_AT_ONCE = 128
_RESET = "the board was reset, and has lost its network", "start the stream again"
_HEAD, _SUM = struct.Struct("<BI"), struct.Struct("<I")


class Port(Protocol):
    def write(self, data: bytes, /) -> object: ...

    def read(self, size: int, /) -> bytes:
        """Fewer bytes than that, if the board falls silent."""


class LinkError(Exception):
    """Its arguments are what happened, and what to do."""


class Reply(NamedTuple):
    loaded: bool
    number: int  # The fingerprint, the words stored, or for a row the clock cycles that it took.
    fired: list[bool]  # For each slot, after a row.


def fingerprint(words: Sequence[int]) -> int:
    return zlib.crc32(b"".join(_encode(word, _WORD_BYTES) for word in words))


class Link:
    """A board that was built for these `words`, with so many `slots`. After an error, `load` it again."""

    def __init__(self, port: Port, words: Sequence[int], slots: int) -> None:
        self._port, self._words, self._slots = port, words, slots

    def load(self) -> None:
        found, wanted = self._exchange(_HELLO).number, fingerprint(self._words)
        if found != wanted:
            raise LinkError(
                f"the board was built for another network: its fingerprint is {found:08x}, not {wanted:08x}",
                "use the model, the sample and the options that made its project; or compile this one with "
                "--chip fpga -o DIR, and run make program there",
            )
        for start in range(0, len(self._words), _WORDS_AT_ONCE):
            words = self._words[start : start + _WORDS_AT_ONCE]
            reply = self._exchange(b"".join(_encode(word, _WORD_BYTES) + _STORE for word in words) + _CHECK)
            if reply.number != (start + len(words)) % WORDS:
                raise LinkError(*_RESET)

    def run(self, inputs: Sequence[int], currents: Sequence[int] = ()) -> Reply:
        """One row. The first after `load` needs the neurons' `currents`, in the order of their slots."""
        values = [abs(value) | (value < 0) << CURRENT_BITS - 1 for value in inputs]
        values += [current % 2**CURRENT_BITS for current in currents]
        reply = self._exchange(b"".join(_encode(v, _CURRENT_BYTES) + _CHARGE for v in values) + _RUN)
        if not reply.loaded:
            raise LinkError(*_RESET)
        return reply

    def _exchange(self, request: bytes) -> Reply:
        self._port.write(request)
        if not (head := self._port.read(_HEAD.size)):
            raise LinkError(
                "the board does not answer",
                "check the cable and the port, and that make program has put ffgc.bin on the board",
            )
        damaged = LinkError("a byte was damaged or lost on the serial line", "check the cable, and try again")
        if len(head) < _HEAD.size:
            raise damaged
        status, number = _HEAD.unpack(head)
        size = -(-self._slots // 8) if status & 1 and request.endswith(_RUN) else 0
        rest = self._port.read(size + _SUM.size)
        if rest[size:] != _SUM.pack(zlib.crc32(request + head + rest[:size])):
            raise damaged
        if status >> 4 != VERSION:
            why = f"the board speaks version {status >> 4} of the protocol, and this host version {VERSION}"
            raise LinkError(why, "compile its project again, and run make program there")
        fired = [bool(byte >> bit & 1) for byte in rest[:size] for bit in range(8)]
        return Reply(bool(status & 1), number, fired[: self._slots])


def _encode(value: int, count: int) -> bytes:
    return bytes(value >> 7 * place & 0x7F for place in reversed(range(count)))
