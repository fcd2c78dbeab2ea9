"""The belief that the filter carries from one stage to the next."""

from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array

# Narrowing a standard deviation by this factor in one stage leaves eight of its sixteen digits.
MOST_NARROWING = 1e8


class DeclinedError(Exception):
    """The filter cannot vouch for its answer. This is no fault of the model's."""


class State(NamedTuple):
    """x = mean + root @ ε + flat @ δ, where ε is standard normal and nothing is known of δ."""

    mean: Array
    root: Array  # Square.
    flat: Array | None = None
    flat_size: Array | None = None  # The largest term behind each entry of `flat`, which bounds its rounding.

    @classmethod
    def empty(cls) -> "State":
        return cls(np.zeros(0), np.zeros((0, 0)))

    @property
    def flats(self) -> int:
        return 0 if self.flat is None else self.flat.shape[1]

    def without_lost_directions(self) -> "State":
        """Without the δ that no longer move any variable, and so can never be learnt."""
        if self.flat is None or self.flat_size is None:
            return self
        alive = self.flat.any(axis=0)
        if not alive.any():
            return State(self.mean, self.root)
        return State(self.mean, self.root, self.flat[:, alive], self.flat_size[:, alive])
