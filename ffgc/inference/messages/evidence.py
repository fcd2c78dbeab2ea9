"""The evidence (marginal likelihood): the density of the data, from one pass over every factor."""

import math
from typing import NamedTuple

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array
from ffgc.errors import Span
from ffgc.gaussian.rules import Rules
from ffgc.gaussian.scalars import LOG_2PI, NoDensity
from ffgc.graph.forney import Graph
from ffgc.inference.messages.contradiction import PointMass, trace
from ffgc.inference.messages.floats import Floats, Gaussian
from ffgc.schedule.ops import Schedule


class LogEvidence(NamedTuple):
    value: float | None
    restricted: float | None  # The diffuse likelihood: each flat variable is integrated at density 1.
    reason: NoDensity | None = None  # Why `value` is None, if it was computed at all.
    span: Span | None = None  # Where the density was lost, unless a flat prior is the reason.


NOT_COMPUTED = LogEvidence(None, None)


def log_evidence(schedule: Schedule) -> LogEvidence:
    """log p(data), with density 1 for what is flat.

    The pass over every factor also finds contradictions that no query would meet. It reports the earliest.
    """
    if schedule.evidence is None:
        return NOT_COMPUTED
    scales = _ScaleFactors(schedule.graph)
    try:
        Rules(scales).run(schedule.evidence, [None] * schedule.slots)
    finally:
        if scales.clashes:
            earliest = min(scales.clashes, key=lambda pair: max(point.latest for point in pair))
            raise trace(schedule.graph.model, *earliest).error()
    if scales.lost:
        reason, port = scales.lost
        return LogEvidence(
            None, None, reason, None if reason is NoDensity.FLAT else schedule.graph.span(port)
        )
    total = math.fsum(scales.terms) + 0.0
    return LogEvidence(total, total)


class _ScaleFactors(Floats):
    """Floating-point arithmetic that also adds up the log of each message's normalising constant."""

    keeps_scale = True

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.terms: list[float] = []
        self.lost: tuple[NoDensity, int] | None = None  # Why the evidence is undefined, and at which port.
        self.clashes: list[tuple[PointMass, PointMass]] = []

    def contradict(self, first: PointMass, second: PointMass) -> None:
        self.clashes.append((first, second))

    def add_log_scale(self, log_scale: float) -> None:
        if abs(log_scale) < 1e300:
            self.terms.append(log_scale)
        else:
            self.lose_density(NoDensity.OVERFLOW)

    def add_residuals(self, mixing: Array, rhs: list[Gaussian]) -> None:
        means = np.array([entry.mean for entry in rhs])
        residuals = mixing @ means
        if (
            np.abs(mixing) @ np.abs(means)
            > tolerances.UNRESOLVED_MEAN * np.maximum(np.abs(residuals) / 1e6, 1)
        ).any():
            self.lose_density(NoDensity.RANGE)
        self.add_log_scale(-0.5 * float(residuals @ residuals + len(residuals) * LOG_2PI))

    def lose_density(self, reason: NoDensity) -> None:
        self.lost = self.lost or (reason, self.port)

    def multiply(self, first: Gaussian, second: Gaussian) -> Gaussian:
        gap, variance = first.mean - second.mean, first.variance + second.variance
        if variance:
            self.add_log_scale(-0.5 * (gap / variance * gap + math.log(variance) + LOG_2PI))
        else:
            self.lose_density(NoDensity.REPEATED)
        return super().multiply(first, second)
