"""ffgc compiles linear-Gaussian factor graphs to spiking neural networks."""

from ffgc.api.beliefs import Belief
from ffgc.api.compiled import Compiled
from ffgc.api.model import Model, compile, load, parse
from ffgc.api.result import Result
from ffgc.errors import FFGError, FFGWarning
from ffgc.options import Options
from ffgc.version import __version__

__all__ = [
    "Belief",
    "Compiled",
    "FFGError",
    "FFGWarning",
    "Model",
    "Options",
    "Result",
    "__version__",
    "compile",
    "load",
    "parse",
]
