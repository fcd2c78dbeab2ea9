"""The equality circuit's learned weights, and the file that holds them."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.files import write_file
from ffgc.spiking.lif import LEAK_PER_SLOT, REST, THRESHOLD

FORMAT = "ffgc-weights"
VERSION = 1
MAX_FILE_BYTES = 4_000_000
MAX_MILLIVOLTS = 1e6  # Far past any use, and far short of overflowing a membrane.
SHIPPED = Path(__file__).with_name("weights.json")


@dataclass(frozen=True)
class Recipe:
    """The arguments of the `train` call that gave a set of weights."""

    seed: int
    rate: float
    examples: int
    teacher: str


@dataclass(frozen=True, eq=False)
class Weights:
    """The jump, in millivolts, that a spike of input `x` or `y` gives each output neuron."""

    x: Array
    y: Array
    recipe: Recipe | None = None

    def faulty(self) -> int:
        """How many neurons fail to fire in exactly the slots in which both inputs fire."""
        gap = THRESHOLD - REST
        fires_on_both = self.x + self.y >= gap
        # One input firing in every slot piles up a geometric series of jumps.
        silent_on_one = np.maximum(self.x, self.y) / (1 - LEAK_PER_SLOT) < gap
        return int(np.count_nonzero(~(fires_on_both & silent_on_one)))

    def warnings(self) -> list[str]:
        count = self.faulty()
        warning = f"{count} pairs of weights do not detect coincidences, so expect poor answers; train again"
        return [warning] if count else []


def save_weights(weights: Weights, path: str | os.PathLike[str]) -> None:
    """Write `weights` as JSON. `load_weights` gives back the same bits."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "training": asdict(weights.recipe) if weights.recipe else None,
        "x": weights.x.tolist(),
        "y": weights.y.tolist(),
    }
    write_file(path, json.dumps(document, indent=1) + "\n")


def load_weights(path: str | os.PathLike[str] | None = None) -> Weights:
    """Read a weights file, or the one shipped with the package."""
    name = os.fspath(SHIPPED if path is None else path)
    remedy = "reinstall ffgc" if path is None else "make a weights file with `ffgc train -o FILE`"
    try:
        document = _read_document(name)
        if document["version"] > VERSION:
            remedy = f"upgrade ffgc, or {remedy}"
            raise ValueError(f"it is version {document['version']}, and this ffgc reads version {VERSION}")
        x, y = _millivolts(document.get("x"), "x"), _millivolts(document.get("y"), "y")
        if len(x) != len(y):
            raise ValueError(f'"x" has {len(x)} weights but "y" has {len(y)}')
        return Weights(x, y, _recipe(document.get("training")))
    except OSError as error:
        raise FFGError(
            f"cannot read the weights file {name}: {error.strerror}",
            hint=remedy if path is None else f"check the path, or {remedy}",
        ) from None
    except ValueError as error:
        raise FFGError(f"cannot use the weights file {name}: {error}", hint=remedy) from None


def _read_document(name: str) -> dict[str, Any]:
    with open(name, "rb") as stream:
        data = stream.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than {MAX_FILE_BYTES:,} bytes")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise ValueError("it is not valid JSON, so it may be damaged or cut short") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'its "format" is not "{FORMAT}"')
    if type(document.get("version")) is not int or document["version"] < 1:
        raise ValueError('its "version" is not a positive whole number')
    return document


def _millivolts(values: object, key: str) -> Array:
    if not isinstance(values, list) or not values or any(type(v) not in (int, float) for v in values):
        raise ValueError(f'"{key}" is not a list of one or more numbers')
    if not all(abs(value) <= MAX_MILLIVOLTS for value in values):
        raise ValueError(f'"{key}" has a weight that is not finite or is beyond ±{MAX_MILLIVOLTS:,.0f} mV')
    return np.array(values, dtype=np.float64)


def _recipe(entry: object) -> Recipe | None:
    if entry is None:
        return None
    kinds = {"seed": (int,), "rate": (int, float), "examples": (int,), "teacher": (str,)}
    if not isinstance(entry, dict) or any(type(entry.get(key)) not in kind for key, kind in kinds.items()):
        raise ValueError('"training" does not give a seed, a rate, a number of examples and a teacher')
    return Recipe(**{key: entry[key] for key in kinds})
