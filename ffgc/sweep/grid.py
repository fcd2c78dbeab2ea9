"""The runs of a sweep: every combination of the values given for each setting."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ffgc.errors import FFGError
from ffgc.options import Options

MOST_RUNS = 100_000
WHOLE_MODEL = ""  # In place of a name: the file serves every column of the model.


@dataclass(frozen=True)
class Run:
    options: Options
    constants: dict[str, str]
    data: dict[str, str]  # Files, by the name that they are bound to.

    @property
    def source(self) -> str | dict[str, str] | None:
        """The data as `--data` would give them."""
        return self.data.get(WHOLE_MODEL) or self.data or None


@dataclass(frozen=True)
class SettingsGrid:
    """The values of each setting that is given. The others keep their defaults."""

    options: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    constants: Mapping[str, Sequence[str]] = field(default_factory=dict)
    data: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        axes = (*self.options.values(), *self.constants.values(), *self.data.values())
        check_size(math.prod(map(len, axes)))

    def runs(self) -> list[Run]:
        """Seeds change slowest, so that a sweep that is cut short has covered every other setting."""
        seeds_first = dict(sorted(self.options.items(), key=lambda axis: axis[0] != "seed"))
        options = [Options(**chosen) for chosen in _product(seeds_first)]
        chosen = itertools.product(options, _product(self.constants), _product(self.data))
        return list(itertools.starmap(Run, chosen))


def check_size(runs: int) -> None:
    if runs > MOST_RUNS:
        size = f"{runs:,}" if runs < 10**15 else "over 10^15"
        raise FFGError(
            f"the sweep would make {size} runs; the limit is {MOST_RUNS:,}",
            hint="every combination is run, so give fewer values, or split the sweep",
        )


def _product(axes: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    for values in itertools.product(*map(dict.fromkeys, axes.values())):
        yield dict(zip(axes, values, strict=True))
