"""Reading moments off floating-point messages, and finding where one overflowed."""

import math

import numpy as np

from ffgc.errors import overflow
from ffgc.gaussian.jacobian_factor import JacobianFactor
from ffgc.gaussian.moments import Moments, from_axes, unconstrained
from ffgc.gaussian.rules import Message
from ffgc.graph.forney import Graph
from ffgc.inference.messages.scalars import Gaussian
from ffgc.schedule.ops import Step

FloatMessage = Message[Gaussian]


def moments(message: FloatMessage, size: int) -> Moments:
    """A mean or a variance beyond floating point is infinite."""
    if message is None:
        return unconstrained(size)
    if not isinstance(message, JacobianFactor):
        return (message.mean + 0.0, message.variance)  # Adding zero turns -0.0 into 0.0.
    means, variances = np.array([(side.mean, side.variance) for side in message.sides]).T
    with np.errstate(all="ignore"):
        mean, covariance = from_axes(*message.solved(), means, variances)
    return (float(mean[0]), float(covariance[0, 0])) if size == 1 else (mean, covariance)


def is_finite(message: FloatMessage) -> bool:
    if isinstance(message, JacobianFactor):
        return bool(np.isfinite(message.rows).all()) and all(map(is_finite, message.sides))
    return message is None or (math.isfinite(message.mean) and math.isfinite(message.variance))


def check_finite(graph: Graph, steps: list[Step], slots: list[FloatMessage]) -> None:
    for _, out, _, _, port in steps:
        if not is_finite(slots[out]):
            raise overflow(graph.span(port))
