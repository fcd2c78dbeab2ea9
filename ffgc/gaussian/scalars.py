"""What a back end supplies: the arithmetic of scalar messages that are not flat."""

import abc
import enum
import math
from collections.abc import Sequence
from typing import Generic, TypeVar

from ffgc.arrays import Array, Mask
from ffgc.graph.forney import Graph

LOG_2PI = math.log(2 * math.pi)
M = TypeVar("M")


class Combination(enum.Enum):
    """How two groups of rows are combined."""

    PRODUCT = enum.auto()  # They constrain the same components, so their densities multiply.
    SUM = enum.auto()  # A component that they share is integrated out, which adds their noise.


class NoDensity(enum.Enum):
    """Why the evidence is undefined."""

    FLAT = "a flat prior gives the data no density"
    REPEATED = "exact values that repeat each other have no density"
    RANGE = "two values here are too nearly exact for floating point to compare"
    OVERFLOW = "its logarithm overflows floating point here"


class Scalars(abc.ABC, Generic[M]):
    """A scalar message is a Gaussian, or a point mass if its variance is zero."""

    pairwise = False  # Whether only two groups of rows may be combined at a time.
    keeps_scale = False  # Whether it adds up the constant factors that normalising messages drops.

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.port = 0  # The port of the step being run, for errors and records.
        self.near_ties: list[int] = []  # The ports at which a gain could not be told from rounding error.

    @abc.abstractmethod
    def known(self, factor: int, observed: bool) -> list[M]:
        """Point masses on the components of a factor's observation, or of its offset."""

    @abc.abstractmethod
    def point(self, value: float, factor: int | None = None) -> M:
        """A point mass on a constant that stems from `factor`, by default the current step's."""

    @abc.abstractmethod
    def variance(self, message: M) -> float:
        """The message's variance, as it follows from the model's gains and variances alone."""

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
    def linear_map(self, matrix: Array, rhs: list[M]) -> list[M]:
        """matrix @ rhs, where that only changes axes or shifts by point masses, and so needs no circuit."""

    def combine(
        self, combination: Combination, mixing: Array, rhs: list[M], first: Mask, rows: Array
    ) -> list[M]:
        """mixing @ rhs, the right-hand side of `rows`, combining the entries marked `first` with the rest.

        Each entry has unit variance, and the rows of `mixing` are orthonormal.
        """
        return self.linear_map(mixing, rhs)

    def match(self, incoming: M | None, old: M | None) -> M | None:
        """The next message of the current step's likelihood. Floating point has stand-ins instead."""
        raise NotImplementedError

    def add_log_scale(self, log_scale: float) -> None:
        """Note the log of a factor that normalising a message dropped. Only the evidence needs it."""

    def add_residuals(self, mixing: Array, rhs: list[M]) -> None:
        """Note the least-squares residuals mixing @ rhs, of the rows that elimination made zero."""

    def lose_density(self, reason: NoDensity) -> None:
        """Note that this step leaves the evidence undefined."""

    def require_zero(self, message: M) -> None:
        """Check the rhs of an exact row that elimination made zero. Any value but 0 is a contradiction."""
        self.multiply(message, self.point(0.0))
