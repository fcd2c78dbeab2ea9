"""Messages in floating point: their scalar arithmetic, their moments, and checks for overflow."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array
from ffgc.errors import FFGError, overflow
from ffgc.gaussian.jacobian_factor import JacobianFactor, Moments, transformed_moments, unconstrained
from ffgc.gaussian.scalars import Scalars
from ffgc.gaussian.vectors import Message
from ffgc.graph.forney import Graph
from ffgc.schedule.ops import Step

_FACTORS_NAMED = 6


@dataclass(slots=True)
class Normal:
    mean: float
    variance: float


@dataclass(slots=True)
class PointMass:
    mean: float
    size: float  # The size of the terms that formed it, to tell rounding from contradiction.
    factors: tuple[int, ...]  # A few of the factors that it stems from, to name in an error.
    variance: ClassVar[float] = 0.0


Gaussian = Normal | PointMass


class Floats(Scalars[Gaussian]):
    def known(self, factor: int, observed: bool) -> list[Gaussian]:
        source = self.graph.model.factors[factor]
        value = source.observed if observed else source.offset
        assert value is not None
        components = [value] if isinstance(value, float) else value.tolist()
        return [PointMass(component, abs(component), (factor,)) for component in components]

    def point(self, value: float, factor: int | None = None) -> Gaussian:
        source = self.graph.nodes[self.port // 3].factor if factor is None else factor
        return PointMass(value, abs(value), (source,))

    def variance(self, message: Gaussian) -> float:
        return message.variance

    def scale(self, message: Gaussian, gain: float) -> Gaussian:
        if isinstance(message, PointMass):
            return PointMass(message.mean * gain, message.size * abs(gain), message.factors)
        return Normal(message.mean * gain, message.variance * gain * gain)

    def add_noise(self, message: Gaussian, variance: float) -> Gaussian:
        return Normal(message.mean, message.variance + variance) if variance else message

    def add(self, first: Gaussian, second: Gaussian) -> Gaussian:
        mean = first.mean + second.mean
        if isinstance(first, PointMass) and isinstance(second, PointMass):
            return PointMass(mean, math.hypot(first.size, second.size, mean), _named([first, second]))
        return Normal(mean, first.variance + second.variance)

    def multiply(self, first: Gaussian, second: Gaussian) -> Gaussian:
        narrow, wide = (first, second) if first.variance <= second.variance else (second, first)
        if narrow.variance:
            ratio = narrow.variance / wide.variance
            mean = narrow.mean + (wide.mean - narrow.mean) * (ratio / (1 + ratio))
            return Normal(mean, narrow.variance / (1 + ratio))
        if isinstance(first, PointMass) and isinstance(second, PointMass):
            allowed = tolerances.EQUAL_POINT_MASSES * max(first.size, second.size)
            if abs(first.mean - second.mean) > allowed:
                raise self._contradiction(first, second)
        return narrow

    def shift_mean(self, message: Gaussian, weights: Sequence[float], others: Sequence[Gaussian]) -> Gaussian:
        shift = sum(weight * other.mean for weight, other in zip(weights, others, strict=True))
        return Normal(message.mean + shift, message.variance)

    def linear_map(self, matrix: Array, rhs: list[Gaussian]) -> list[Gaussian]:
        means = (matrix @ np.array([entry.mean for entry in rhs])).tolist()
        noisy = np.array([isinstance(entry, Normal) for entry in rhs])
        columns = matrix[:, noisy]
        variances = columns**2 @ np.array([entry.variance for entry in rhs])[noisy]
        found: list[Gaussian] = list(map(Normal, means, variances.tolist()))
        for row in [] if noisy.all() else np.flatnonzero(~columns.any(axis=1)).tolist():
            used = np.flatnonzero(matrix[row]).tolist()
            points = [entry for k in used if isinstance(entry := rhs[k], PointMass)]
            terms = [
                gain * point.size for gain, point in zip(matrix[row, used].tolist(), points, strict=True)
            ]
            found[row] = PointMass(means[row], max(math.hypot(*terms), abs(means[row])), _named(points))
        return found

    def _contradiction(self, first: PointMass, second: PointMass) -> FFGError:
        spans = [
            self.graph.model.factors[number].span for number in sorted({*first.factors, *second.factors})
        ]
        *others, last = map(str, sorted({span.line for span in spans}))
        where = f"lines {', '.join(others)} and {last}" if others else f"line {last}"
        return FFGError(
            f"the exact values on {where} contradict each other, by {abs(first.mean - second.mean):.6g}",
            spans[-1],
            "correct one of them, or allow for noise with ~ N(…, variance)",
        )


def _named(points: Iterable[PointMass]) -> tuple[int, ...]:
    factors = sorted({factor for point in points for factor in point.factors})
    del factors[_FACTORS_NAMED // 2 : -_FACTORS_NAMED // 2]
    return tuple(factors)


FloatMessage = Message[Gaussian]


def moments(message: FloatMessage, size: int) -> Moments:
    """The mean and the variance or covariance. One that overflows comes out infinite."""
    if message is None:
        return unconstrained(size)
    if not isinstance(message, JacobianFactor):
        return (message.mean + 0.0, message.variance)  # Adding zero turns -0.0 into 0.0.
    means, variances = np.array([(entry.mean, entry.variance) for entry in message.rhs]).T
    with np.errstate(all="ignore"):
        mean, covariance = transformed_moments(*message.solved(), means, variances)
    return (float(mean[0]), float(covariance[0, 0])) if size == 1 else (mean, covariance)


def is_finite(message: FloatMessage) -> bool:
    if isinstance(message, JacobianFactor):
        return bool(np.isfinite(message.rows).all()) and all(map(is_finite, message.rhs))
    return message is None or (math.isfinite(message.mean) and math.isfinite(message.variance))


def check_finite(graph: Graph, steps: list[Step], slots: list[FloatMessage]) -> None:
    for _, out, _, _, port in steps:
        if not is_finite(slots[out]):
            raise overflow(graph.span(port))
