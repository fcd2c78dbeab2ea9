"""Scalar messages in floating point."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ffgc.algebra import elimination
from ffgc.algebra.scalars import Scalars
from ffgc.errors import FFGError
from ffgc.graph.forney import Graph
from ffgc.language.factors import Array

# (mean, variance). A point mass is (value, 0.0, size, factors): it also carries the size of the terms
# that formed it, to tell rounding from contradiction, and a few of the factors that it stems from.
Gaussian = tuple[Any, ...]

_AGREEMENT = 1e-11
_FACTORS_NAMED = 6
_LOG_2PI = math.log(2 * math.pi)


class Floats(Scalars[Gaussian]):
    def known(self, factor: int, observed: bool) -> list[Gaussian]:
        source = self.graph.model.factors[factor]
        value: Any = source.observed if observed else source.offset
        if isinstance(value, float):
            return [(value, 0.0, abs(value), (factor,))]
        return [self.point(component, factor) for component in value.tolist()]

    def point(self, value: float, factor: int | None = None) -> Gaussian:
        return (
            value,
            0.0,
            abs(value),
            (self.graph.nodes[self.port // 3].factor if factor is None else factor,),
        )

    def variance(self, message: Gaussian) -> float:
        variance: float = message[1]
        return variance

    def scale(self, message: Gaussian, gain: float) -> Gaussian:
        if not message[1]:
            return (message[0] * gain, 0.0, message[2] * abs(gain), message[3])
        variance = message[1] * gain * gain
        return (message[0] * gain, variance) if variance else self.point(message[0] * gain)

    def add_noise(self, message: Gaussian, variance: float) -> Gaussian:
        return (message[0], message[1] + variance) if variance else message

    def add(self, first: Gaussian, second: Gaussian) -> Gaussian:
        mean, variance = first[0] + second[0], first[1] + second[1]
        if variance:
            return (mean, variance)
        factors = sorted({*first[3], *second[3]})
        del factors[_FACTORS_NAMED // 2 : -_FACTORS_NAMED // 2]
        return (mean, 0.0, math.hypot(first[2], second[2], mean), tuple(factors))

    def multiply(self, first: Gaussian, second: Gaussian) -> Gaussian:
        narrow, wide = (first, second) if first[1] <= second[1] else (second, first)
        if narrow[1]:
            ratio = narrow[1] / wide[1]
            return (narrow[0] + (wide[0] - narrow[0]) * (ratio / (1 + ratio)), narrow[1] / (1 + ratio))
        if not wide[1] and abs(first[0] - second[0]) > _AGREEMENT * max(first[2], second[2]):
            raise self._contradiction(first, second)
        return narrow

    def shift_mean(self, message: Gaussian, weights: Sequence[float], others: Sequence[Gaussian]) -> Gaussian:
        return (message[0] + sum(w * other[0] for w, other in zip(weights, others, strict=True)), message[1])

    def fold(
        self, rows: Array, sides: list[Gaussian], drop: int, split: int | None
    ) -> tuple[Array, list[Gaussian]]:
        means = np.array([side[0] for side in sides]).reshape(-1, 1)
        matrix, means, pivots, doubtful = elimination.rotate(rows, means, (drop, rows.shape[1]))
        self.doubts += [self.port] * doubtful
        kept = [pivot.row for pivot in pivots if pivot.column >= drop]
        residuals = np.delete(means, [pivot.row for pivot in pivots])
        self.tally(-0.5 * float(residuals @ residuals + len(residuals) * _LOG_2PI))
        self.tally(-sum(math.log(abs(pivot.value)) for pivot in pivots if pivot.column < drop))
        if len(pivots) - len(kept) < drop:
            self.tally(math.inf)  # A flat direction was integrated.
        return matrix[kept, drop:], [(mean, 1.0) for mean in means[kept, 0].tolist()]

    def _contradiction(self, first: Gaussian, second: Gaussian) -> FFGError:
        spans = [self.graph.model.factors[number].span for number in sorted({*first[3], *second[3]})]
        *others, last = map(str, sorted({span.line for span in spans}))
        where = f"lines {', '.join(others)} and {last}" if others else f"line {last}"
        return FFGError(
            f"the exact values on {where} contradict each other, by {abs(first[0] - second[0]):.6g}",
            spans[-1],
            "correct one of them, or allow for noise with ~ N(…, variance)",
        )


class Evidence(Floats):
    """The same arithmetic, adding up the constant factors that normalising each message sheds."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.terms: list[float] = []

    def tally(self, log_scale: float) -> None:
        self.terms.append(log_scale)

    def multiply(self, first: Gaussian, second: Gaussian) -> Gaussian:
        gap, variance = first[0] - second[0], first[1] + second[1]
        # The same exact value twice has no density.
        self.terms.append(
            -0.5 * (gap / variance * gap + math.log(variance) + _LOG_2PI) if variance else math.inf
        )
        return super().multiply(first, second)
