"""ffgc compiles factor graphs to spiking neural networks."""

# Each name is imported when it is first used. The command then starts sooner, and can answer Ctrl+C
# before NumPy has loaded.
import importlib

from ffgc.version import __version__

TYPE_CHECKING = False  # Without importing `typing`.
if TYPE_CHECKING:
    from ffgc.api.beliefs import Belief
    from ffgc.api.compiled import Compiled
    from ffgc.api.fitted import Fitted, fit
    from ffgc.api.model import Model, compile, load, parse
    from ffgc.api.result import Result
    from ffgc.api.stream import Stream, stream
    from ffgc.errors import DeviceError, FFGError, FFGWarning
    from ffgc.options import Options
    from ffgc.spiking.portable import read_contract

__all__ = [
    "Belief",
    "Compiled",
    "DeviceError",
    "FFGError",
    "FFGWarning",
    "Fitted",
    "Model",
    "Options",
    "Result",
    "Stream",
    "__version__",
    "compile",
    "fit",
    "load",
    "parse",
    "read_contract",
    "stream",
]
_HOMES = {
    "api.beliefs": ("Belief",),
    "api.compiled": ("Compiled",),
    "api.fitted": ("Fitted", "fit"),
    "api.model": ("Model", "compile", "load", "parse"),
    "api.result": ("Result",),
    "api.stream": ("Stream", "stream"),
    "errors": ("DeviceError", "FFGError", "FFGWarning"),
    "options": ("Options",),
    "spiking.portable": ("read_contract",),
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "spiking"})


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(importlib.import_module(f"ffgc.{home}"), name))
        from importlib.util import find_spec

        if name.startswith("_") or not name.isidentifier() or not find_spec(f"ffgc.{name}"):
            raise AttributeError(f"module 'ffgc' has no attribute {name!r}")
        importlib.import_module("ffgc.spiking.stdp" if name == "spiking" else f"ffgc.{name}")
        return globals()[name]
