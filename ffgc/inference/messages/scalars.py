"""Scalar messages in floating point."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError
from ffgc.gaussian.scalars import Scalars

_AGREEMENT = 1e-11
_FACTORS_NAMED = 6


@dataclass(slots=True)
class Normal:
    mean: float
    variance: float


@dataclass(slots=True)
class PointMass:
    mean: float
    size: float  # Of the terms that formed it, to tell rounding from contradiction.
    factors: tuple[int, ...]  # A few of those that it stems from.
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
            allowed = _AGREEMENT * max(first.size, second.size)
            if abs(first.mean - second.mean) > allowed:
                raise self._contradiction(first, second)
        return narrow

    def shift_mean(self, message: Gaussian, weights: Sequence[float], others: Sequence[Gaussian]) -> Gaussian:
        shift = sum(weight * other.mean for weight, other in zip(weights, others, strict=True))
        return Normal(message.mean + shift, message.variance)

    def relabel(self, matrix: Array, sides: list[Gaussian]) -> list[Gaussian]:
        means = (matrix @ np.array([side.mean for side in sides])).tolist()
        noisy = np.array([isinstance(side, Normal) for side in sides])
        columns = matrix[:, noisy]
        variances = columns**2 @ np.array([side.variance for side in sides])[noisy]
        found: list[Gaussian] = list(map(Normal, means, variances.tolist()))
        for row in [] if noisy.all() else np.flatnonzero(~columns.any(axis=1)).tolist():
            used = np.flatnonzero(matrix[row]).tolist()
            points = [side for k in used if isinstance(side := sides[k], PointMass)]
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
