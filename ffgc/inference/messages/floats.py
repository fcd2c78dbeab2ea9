"""Messages in floating point: their scalar arithmetic, their moments, and checks for overflow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array
from ffgc.errors import overflow
from ffgc.gaussian.jacobian_factor import JacobianFactor, Moments, transformed_moments, unconstrained
from ffgc.gaussian.scalars import Scalars
from ffgc.gaussian.vectors import Message
from ffgc.graph.forney import Graph
from ffgc.inference.messages.contradiction import Origin, PointMass, trace
from ffgc.schedule.ops import Step


@dataclass(slots=True)
class Normal:
    mean: float
    variance: float


Gaussian = Normal | PointMass


class Floats(Scalars[Gaussian]):
    def known(self, factor: int, observed: bool) -> list[Gaussian]:
        source = self.graph.model.factors[factor]
        value = source.observed if observed else source.offset
        assert value is not None
        components = [value] if isinstance(value, float) else value.tolist()
        return [
            PointMass(c, abs(c), Origin(factor, row, observed), (), factor)
            for row, c in enumerate(components)
        ]

    def point(self, value: float, factor: int | None = None) -> Gaussian:
        source = self.graph.nodes[self.port // 3].factor if factor is None else factor
        return PointMass(value, abs(value), Origin(source))

    def variance(self, message: Gaussian) -> float:
        return message.variance

    def scale(self, message: Gaussian, gain: float) -> Gaussian:
        if isinstance(message, PointMass):
            terms = ((gain, message),)
            return PointMass(message.mean * gain, message.size * abs(gain), None, terms, message.latest)
        return Normal(message.mean * gain, message.variance * gain * gain)

    def add_noise(self, message: Gaussian, variance: float) -> Gaussian:
        return Normal(message.mean, message.variance + variance) if variance else message

    def add(self, first: Gaussian, second: Gaussian) -> Gaussian:
        mean = first.mean + second.mean
        if isinstance(first, PointMass) and isinstance(second, PointMass):
            size, terms = math.hypot(first.size, second.size, mean), ((1.0, first), (1.0, second))
            return PointMass(mean, size, None, terms, max(first.latest, second.latest))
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
                self.contradict(first, second)
                return first if first.latest <= second.latest else second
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
            terms = tuple(zip(matrix[row, used].tolist(), points, strict=True))
            size = max(math.hypot(*[gain * point.size for gain, point in terms]), abs(means[row]))
            found[row] = PointMass(means[row], size, None, terms, max([p.latest for p in points], default=-1))
        return found

    def contradict(self, first: PointMass, second: PointMass) -> None:
        raise trace(self.graph.model, first, second).error()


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
