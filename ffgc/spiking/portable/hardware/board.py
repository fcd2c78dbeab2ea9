"""An FPGA board on a serial port, which runs a stream's rows in place of Brian2."""

import contextlib
import os
from collections.abc import Iterator

import numpy as np
import serial
from numpy.typing import NDArray

from ffgc.arrays import Array
from ffgc.errors import DeviceError
from ffgc.spiking.portable.hardware.fpga import Image
from ffgc.spiking.portable.hardware.protocol import BAUD, Link, LinkError

PATIENCE = 10.0  # Seconds. A board takes milliseconds, but a simulated one can take seconds.


class Board:
    """The board keeps its own currents from row to row.

    To save a stream or to take a row back, the host needs them too. They are the sum of the weights of all
    the spikes that the board has reported, and go back to it only after such a break.
    """

    def __init__(self, image: Image, port: str | os.PathLike[str]) -> None:
        self._image, self._name = image, os.fspath(port)
        self._port = serial.Serial(None, BAUD, timeout=PATIENCE, write_timeout=PATIENCE, exclusive=True)
        self._port.port = self._name
        self._link = Link(self._port, image.words, image.sizes["SLOTS"])
        self._held: Array | None = None
        with self._connected():
            pass

    def step(self, current: Array, channels: Array) -> tuple[Array, NDArray[np.int32]]:
        """Run one row from the given currents. Gives those after it, and each neuron's spike count."""
        network, slots = self._image.network, self._image.slots
        with self._connected():
            restored = [] if current is self._held else current[np.argsort(slots)].astype(np.int64).tolist()
            self._held = None
            reply = self._link.run(channels.astype(np.int64).tolist(), restored)
        counts = np.array(reply.fired, np.int32)[slots]
        brought = np.bincount(network.targets, network.weights * counts[network.sources], network.size)
        self._held = after = current + network.input_weights @ channels + brought
        return after, counts

    def close(self) -> None:
        self._held = None
        self._port.close()

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        """Any fault or interruption closes the port, so that the next row loads the board afresh."""
        opening = not self._port.is_open
        try:
            if opening:
                self._port.open()
                opening = False
                self._link.load()
            yield
        except BaseException as error:
            self.close()
            if isinstance(error, LinkError):
                raise DeviceError(f"{self._name}: {error.args[0]}", hint=error.args[1]) from None
            if isinstance(error, OSError | ValueError):
                raise self._unusable(error, opening) from None
            raise

    def _unusable(self, error: OSError | ValueError, opening: bool) -> DeviceError:
        if not opening:
            return DeviceError(f"{self._name}: the board does not answer: {error}", hint="check the cable")
        number = getattr(error, "errno", None)
        why = os.strerror(number) if number else "it is not a serial port that runs at 1,000,000 baud"
        return DeviceError(
            f"cannot open {self._name}: {why}",
            hint="check the name, your right to use it, and that no other program has it; an iCEBreaker's "
            "serial port is the second of its two, such as /dev/ttyUSB1",
        )
