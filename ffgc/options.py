"""The settings of a compilation. The command line's options and the API's keywords both end here."""

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from ffgc.chips import CHIPS, FLOAT32, Chip
from ffgc.errors import FFGError

Progress = Callable[[str, float | None], None]  # Told what is being done, and the fraction done if known.

CHOICES = {
    "backend": ("snn", "exact"),
    "preset": ("tuned", "paper", "portable"),
    "schedule": ("tree", "sweep", "loopy"),
    "layout": ("lanes", "spatial"),
    "target": ("auto", "numpy", "cython", "cpp"),
    "kernel": ("built", "folded"),
    "gains": ("computed", "fixed"),
    "chip": tuple(CHIPS),
}
# The settings that only some presets read.
BY_PRESET = {
    ("tuned", "portable"): ("tolerance",),
    ("tuned", "paper"): ("neurons", "rate", "window", "layout", "weights"),
    ("paper",): ("kernel",),
    ("portable",): ("gains", "headroom", "chip", "port"),
}
_RANGES = {
    "neurons": (int, 2, 10**12),
    "seed": (int, 0, 2**128),
    "iterations": (int, 1, 10**6),
    "rate": (float, 1e-3, 1e9),
    "window": (float, 1e-9, 1e9),
    "lesion": (float, 0, 1),
    "damping": (float, 0, 0.999),
    "tolerance": (float, 1e-12, 1e3),
    "headroom": (float, 1, 1e12),
}


class _Unset(float):
    """The usual headroom, where none was asked for. A chip may have another."""


@dataclass(frozen=True)
class Options:
    backend: str = "snn"
    preset: str = "tuned"
    neurons: int = 100
    rate: float = 100.0
    window: float = 1.0
    schedule: str = "tree"
    layout: str = "lanes"
    target: str = "auto"
    seed: int = 0
    weights: str | os.PathLike[str] | None = None
    lesion: float = 0.0
    tolerance: float | None = None
    kernel: str = "built"  # Of the paper preset's addition circuit.
    damping: float = 0.5  # Of the loopy schedule.
    iterations: int = 1000
    gains: str = "computed"  # Of the portable preset.
    headroom: float = _Unset(FLOAT32.headrooms[0])  # Of the portable preset.
    chip: str | None = None  # It implies the portable preset.
    port: str | os.PathLike[str] | None = None  # The serial port of a board, for a stream.

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices and (name != "chip" or self.chip is not None):
                raise FFGError(
                    f"{name} cannot be {getattr(self, name)!r}", hint=f"choose {' or '.join(choices)}"
                )
        self._settle_chip()
        for name, (kind, lowest, highest) in _RANGES.items():
            value = getattr(self, name)
            if isinstance(value, _Unset) or (value is None and name == "tolerance"):
                continue
            fits = isinstance(value, numbers.Integral if kind is int else numbers.Real) and not isinstance(
                value, bool
            )
            if not fits or not lowest <= value <= highest:
                number = "a whole number" if kind is int else "a number"
                raise FFGError(
                    f"{name} cannot be {value!r}", hint=f"give {number} from {lowest:g} to {highest:g}"
                )
            object.__setattr__(self, name, kind(value))

    def _settle_chip(self) -> None:
        if self.port is not None and not isinstance(self.port, str | os.PathLike):
            raise FFGError(f"port cannot be {self.port!r}", hint="name a device, such as /dev/ttyUSB1")
        if self.port is not None and self.chip != "fpga":
            raise FFGError("port names the serial port of an FPGA board", hint="add --chip fpga")
        if self.chip is None:
            return
        for name, value in (("backend", "exact"), ("preset", "paper")):
            if getattr(self, name) == value:
                why = f"chip takes only the portable preset's networks, and not {name} {value}"
                raise FFGError(why, hint=f"leave out --{name} or --chip")
        object.__setattr__(self, "preset", "portable")
        if isinstance(self.headroom, _Unset):
            object.__setattr__(self, "headroom", self.limits.headrooms[0])

    def to_dict(self) -> dict[str, Any]:
        """With a chip and a port only if there is one, so that other runs keep the keys that they had."""
        found = asdict(self) | {"weights": self.weights and os.fspath(self.weights)}
        return {name: v for name, v in found.items() if v is not None or name not in ("chip", "port")}

    @property
    def limits(self) -> Chip:
        """Those that a portable network must keep to."""
        return CHIPS[self.chip] if self.chip else FLOAT32

    @property
    def slots(self) -> int:
        """Time steps in a window. Each lasts 1/rate, so a neuron at the top rate fires in every one."""
        return max(1, math.floor(self.rate * self.window + 0.5))
