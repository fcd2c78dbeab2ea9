"""The tools of an FPGA project, and its simulated board behind a pseudo-terminal."""

import contextlib
import shutil
import subprocess

import pytest

from ffgc.export.fpga.simulate import SimulatedPort, pseudo_terminal

_TOOLS = ("make", "iverilog", "verilator", "yosys", "nextpnr-ice40", "icepack")


def make(folder, *arguments):
    if not all(map(shutil.which, _TOOLS)):
        pytest.skip(f"this needs {', '.join(_TOOLS)}")
    return subprocess.run(["make", "-s", *arguments], cwd=folder, check=True, capture_output=True, text=True)


class Cable(SimulatedPort):
    """`to_board` and `to_host` say what becomes of the byte with a given number: a list of bytes."""

    def __init__(self, program):
        super().__init__(program)
        self.sent = self.received = 0
        self.to_board = self.to_host = lambda number, byte: [byte]

    def write(self, data):
        numbered, self.sent = enumerate(data, self.sent), self.sent + len(data)
        super().write(bytes(passed for number, byte in numbered for passed in self.to_board(number, byte)))

    def read(self, size):
        data = super().read(size)
        numbered, self.received = enumerate(data, self.received), self.received + len(data)
        return bytes(passed for number, byte in numbered for passed in self.to_host(number, byte))


@contextlib.contextmanager
def simulated_board(folder, simulator="verilator"):
    """Its cable, and the name of its device."""
    make(folder, f"build/{simulator}")
    with pseudo_terminal(cable := Cable(folder / "build" / simulator)) as device:
        yield cable, device
