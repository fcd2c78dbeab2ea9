"""Lanes: the passes of a loop that are elaborated together, and splitting them where they differ."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Ints, is_uniform, pick
from ffgc.errors import Span
from ffgc.ir.expressions import Expr

END = 2**62  # A position after every statement.


class RaggedError(Exception):
    """The lanes differ in something that must be the same for all. Those with equal `keys` agree on it."""

    def __init__(self, keys: NDArray[Any]) -> None:
        self.keys = keys


class EntangledError(Exception):
    """These passes cannot run statement by statement, since one needs what another has yet to make."""


def same(keys: NDArray[Any]) -> Any:
    """The one entry that all lanes have."""
    if not is_uniform(keys):
        raise RaggedError(keys)
    return keys[0]


class Lanes:
    """`count` passes, each with its own values of the counters and of the constants inside loops."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        # When each lane's statement runs. It sees only the variables that are born before that.
        self.positions: Ints = np.array([END])
        self.steps: Ints | None = None  # The counter of the outermost loop.
        self.origins: Ints | None = None  # Inside an expression: the lane of the statement that each serves.
        self.spans: dict[str, Span] = {}  # Of each local name.
        self._values: dict[str, Expr] = {}
        self._source: tuple[Lanes, Ints] | None = None  # Where to fetch the values that are not yet here.

    def __getitem__(self, name: str) -> Expr:
        if name not in self._values:
            assert self._source is not None
            self._values[name] = self._source[0][name].in_lanes(self._source[1])
        return self._values[name]

    def changed(self, **fields: Any) -> "Lanes":
        other = Lanes.__new__(Lanes)
        vars(other).update(vars(self), **fields)
        return other

    def bind(self, name: str, value: Expr, span: Span) -> "Lanes":
        return self.changed(spans=self.spans | {name: span}, _values=self._values | {name: value})

    def take(self, chosen: Ints) -> "Lanes":
        """Some of the lanes, or each of them several times."""
        return self.changed(
            count=len(chosen),
            positions=pick(self.positions, chosen),
            steps=None if self.steps is None else pick(self.steps, chosen),
            origins=None if self.origins is None else self.origins[chosen],
            _values={},
            _source=(self, chosen),
        )
