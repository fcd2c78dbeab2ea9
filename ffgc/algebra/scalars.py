"""What a back end supplies: the arithmetic of scalar messages that are not flat."""

import abc
import math
from collections.abc import Sequence
from typing import Generic, TypeVar

from ffgc.graph.forney import Graph
from ffgc.language.factors import Array

M = TypeVar("M")

_FLAT_VARIANCE = 1e250  # A gain that would stretch a message past this is as good as zero.


class Scalars(abc.ABC, Generic[M]):
    """A scalar message is a Gaussian, or a point mass if its variance is zero."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.port = 0  # Of the step being run, for errors and records.
        self.doubts: list[int] = []  # The ports at which a gain could not be told from rounding error.

    @abc.abstractmethod
    def known(self, factor: int, observed: bool) -> list[M]:
        """Point masses on the components of a factor's observation, or of its offset."""

    @abc.abstractmethod
    def point(self, value: float, factor: int | None = None) -> M:
        """A point mass on a constant that stems from `factor`, by default the current step's."""

    @abc.abstractmethod
    def variance(self, message: M) -> float:
        """As it follows from the model's gains and variances alone."""

    @abc.abstractmethod
    def scale(self, message: M, gain: float) -> M: ...

    @abc.abstractmethod
    def add_noise(self, message: M, variance: float) -> M: ...

    @abc.abstractmethod
    def add(self, first: M, second: M) -> M: ...

    @abc.abstractmethod
    def multiply(self, first: M, second: M) -> M: ...

    @abc.abstractmethod
    def shift_mean(self, message: M, weights: Sequence[float], others: Sequence[M]) -> M:
        """`message` with its mean moved by a weighted sum of other means."""

    @abc.abstractmethod
    def fold(self, rows: Array, sides: list[M], drop: int, split: int | None) -> tuple[Array, list[M]]:
        """From noisy rows, integrate out the leading `drop` columns and leave independent rows.

        Each side has unit variance, before and after. If `split` is given, the rows before it are
        already independent of each other, and so are the rest.
        """

    def tally(self, log_scale: float) -> None:
        """Note a constant factor that a message has shed. Only the evidence needs it."""

    def unscale(self, message: M, gain: float) -> M | None:
        """The message on x, given one on gain · x. Zero and negative gains are handled here alone."""
        if gain == 0 or self.variance(message) / gain / gain > _FLAT_VARIANCE:
            self.multiply(message, self.point(0.0))  # An exact value other than 0 is a contradiction.
            return None
        self.tally(-math.log(abs(gain)))
        return self.scale(message, 1 / gain)
