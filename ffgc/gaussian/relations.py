"""Stretches of a chain as relations: rows on a message's variable before the stretch, then on it after.

`schedule.scan` composes them to make a long chain shallow.
"""

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian.jacobian_factor import JacobianFactor, stack
from ffgc.gaussian.scalars import M
from ffgc.gaussian.vectors import Message, VectorRules
from ffgc.graph.forney import Kind
from ffgc.ir.factors import as_matrix


def through_product(vectors: VectorRules[M], other: Message[M], size: int) -> JacobianFactor[M]:
    """after = before, which `other` also speaks of."""
    seen = vectors.lift(other, size)
    same = _exactly(vectors, np.hstack([-np.eye(size), np.eye(size)]))
    return stack([same, seen.over(np.hstack([np.zeros_like(seen.rows), seen.rows]))])


def through_node(
    vectors: VectorRules[M], first: Message[M], second: Message[M], port: int
) -> JacobianFactor[M]:
    """The step that leaves by `port`. An addition's other input is `first` or `second`, as in that step."""
    node, side = vectors.scalars.graph.nodes[port // 3], port % 3
    if node.kind is Kind.PROJECTION:
        sizes, shared = node.value
        before, after = (np.eye(sizes[end])[shared[end]] for end in (1 - side, side))
        return _exactly(vectors, np.hstack([-before, after]))
    one = np.eye(node.size)
    if node.kind is Kind.GAUSSIAN:
        return vectors.gaussian(np.hstack([-one, one]), [vectors.scalars.point(0.0)] * node.size, node.value)
    if node.kind is Kind.GAIN:
        gain = as_matrix(node.value, node.size)
        return _exactly(vectors, np.hstack([one, -gain] if side else [-gain, one]))
    other = vectors.lift(second if first is None else first, node.size)
    # The other input is after - before in a sum. In a difference it is before - after, or their total.
    signs = (-1, 1) if not side else (1, -1) if first is None else (1, 1)
    return other.over(np.hstack([sign * other.rows for sign in signs]))


def compose(vectors: VectorRules[M], first: Message[M], second: JacobianFactor[M], size: int) -> Message[M]:
    """Integrate out the `size` components at which `first` ends and the relation `second` starts.

    If `first` is a relation, so is the result. If it is a message, the result is the message after `second`.
    """
    before, eliminator = vectors.lift(first, size), vectors.eliminator
    inputs, outputs = before.width - size, second.width - size
    on_first, on_second = (np.zeros((len(part.sides), size + inputs + outputs)) for part in (before, second))
    on_first[:, :size], on_first[:, size : size + inputs] = before.rows[:, inputs:], before.rows[:, :inputs]
    on_second[:, :size], on_second[:, size + inputs :] = second.rows[:, :size], second.rows[:, size:]
    composed = eliminator.marginalize(vectors.product(before.over(on_first), second.over(on_second)), size)
    return composed if inputs else vectors.settle(composed)


def _exactly(vectors: VectorRules[M], rows: Array) -> JacobianFactor[M]:
    return JacobianFactor(rows, [vectors.scalars.point(0.0)] * len(rows), len(rows))
