"""What a back end supplies: the arithmetic of scalar messages that are not flat."""

import abc
import enum
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array
from ffgc.graph.forney import Graph

M = TypeVar("M")
Mask = NDArray[np.bool_]


class Meeting(enum.Enum):
    """How two groups of rows meet."""

    PRODUCT = enum.auto()  # They speak of the same components.
    SUM = enum.auto()  # A component that they share is integrated out, which adds their noise.


class NoDensity(enum.Enum):
    """Why the evidence is undefined."""

    FLAT = "a flat prior gives the data no density"
    REPEATED = "exact values that repeat each other have no density"
    RANGE = "two values here are too nearly exact for floating point to compare"
    OVERFLOW = "its logarithm overflows floating point here"


class Scalars(abc.ABC, Generic[M]):
    """A scalar message is a Gaussian, or a point mass if its variance is zero."""

    pairwise = False  # Whether only two groups of rows may meet at a time.
    keeps_scale = False  # Whether it adds up the constant factors that messages shed.

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.port = 0  # Of the step being run, for errors and records.
        self.near_ties: list[int] = []  # The ports at which a gain could not be told from rounding error.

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
    def relabel(self, matrix: Array, sides: list[M]) -> list[M]:
        """matrix @ sides, where that only changes axes or shifts by point masses."""

    def meet(self, meeting: Meeting, mixing: Array, sides: list[M], first: Mask, rows: Array) -> list[M]:
        """mixing @ sides, where the sides marked `first` meet the others and give the sides of `rows`.

        Each side has unit variance, and the rows of `mixing` are orthonormal.
        """
        return self.relabel(mixing, sides)

    def add_log_scale(self, log_scale: float) -> None:
        """Note a constant factor that a message has shed. Only the evidence needs it."""

    def add_residuals(self, mixing: Array, sides: list[M]) -> None:
        """Note that mixing @ sides are the sides of rows that have become zero."""

    def lose_density(self, reason: NoDensity) -> None:
        """Note that this step leaves the evidence undefined."""

    def require_zero(self, message: M) -> None:
        """For the side of a row that has become zero. An exact value other than 0 is a contradiction."""
        self.multiply(message, self.point(0.0))
