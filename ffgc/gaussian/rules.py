"""The sum-product rule for each step of a schedule. It handles flat messages, and picks scalar or vector.

A relation is a factor on [before; after]: a message's variable at the two ends of a stretch of a chain.
`schedule.prefix_scan` composes relations to make a long chain shallow.
"""

import math
from collections.abc import Callable
from typing import Generic

import numpy as np

from ffgc.gaussian.jacobian_factor import HEAVIEST, JacobianFactor, stack
from ffgc.gaussian.scalars import M, NoDensity, Scalars
from ffgc.gaussian.vectors import Message, VectorRules
from ffgc.graph.forney import Kind
from ffgc.ir.factors import as_matrix
from ffgc.schedule.ops import Op, Step

_GUESS_VARIANCE = 1e4  # A loopy schedule's first guess has this times the model's largest variance.
_LEAST_VARIANCE, _MOST_VARIANCE = HEAVIEST**-2, HEAVIEST**2  # Past these, a scalar becomes a clamped row.


class Rules(Generic[M]):
    """One method for each Op, taking the two incoming messages and the node's outgoing port."""

    def __init__(
        self, scalars: Scalars[M], damping: float = 0.0, vectors: VectorRules[M] | None = None
    ) -> None:
        self.scalars = scalars
        self.vectors = vectors or VectorRules(scalars)
        self.nodes = scalars.graph.nodes
        self.damping = damping
        self.guessed_mean: Callable[[], float] = lambda: 0.0  # In standard deviations of the guess.
        self._guess_variance = 0.0
        self.guesses = 0
        self.carried: Message[M] = None  # In a stream: the belief from the row before.

    def run(self, steps: list[Step], slots: list[Message[M]]) -> None:
        rules, scalars = [getattr(self, op.name.lower()) for op in Op], self.scalars
        with np.errstate(all="ignore"):  # Overflow is reported from the results, with its line.
            for op, out, first, second, port in steps:
                scalars.port = port
                slots[out] = rules[op](slots[first], slots[second], port)

    def data(self, _: None, __: None, port: int) -> Message[M]:
        node = self.nodes[port // 3]
        points = self.scalars.known(node.factor, node.observed)
        return points[0] if node.size == 1 else self.vectors.points(points)

    def receive(self, _: None, __: None, ___: int) -> Message[M]:
        return self.carried

    def add_noise(self, message: Message[M], _: None, port: int) -> Message[M]:
        node, vectors = self.nodes[port // 3], self.vectors
        if isinstance(message, JacobianFactor):
            # Going backward in an observation, the message is its data.
            reduced = vectors.reduced(node.factor, None, message.rhs) if port % 3 else None
            return vectors.canonicalize(reduced or vectors.add_noise(message, node.value))
        return None if message is None else self.scalars.add_noise(message, node.value)

    def product(self, first: Message[M], second: Message[M], _: int) -> Message[M]:
        if first is None or second is None:
            return second if first is None else first
        if isinstance(first, JacobianFactor) or isinstance(second, JacobianFactor):
            vectors = self.vectors
            return vectors.canonicalize(vectors.product(vectors.as_factor(first), vectors.as_factor(second)))
        return self.scalars.multiply(first, second)

    def sum(self, first: Message[M], second: Message[M], port: int, sign: float = 1.0) -> Message[M]:
        if first is None or second is None:
            return self.integrate(second if first is None else first, None, port)
        if isinstance(first, JacobianFactor) or isinstance(second, JacobianFactor):
            vectors = self.vectors
            total = vectors.add(vectors.as_factor(first), vectors.as_factor(second), sign)
            return vectors.canonicalize(total)
        return self.scalars.add(first, second if sign > 0 else self.scalars.scale(second, sign))

    def difference(self, first: Message[M], second: Message[M], port: int) -> Message[M]:
        return self.sum(first, second, port, -1.0)

    def forward(self, message: Message[M], _: None, port: int) -> Message[M]:
        node, vectors, gain = self.nodes[port // 3], self.vectors, self.nodes[port // 3].value
        if node.size == 1 and isinstance(gain, float) and gain and not isinstance(message, JacobianFactor):
            if message is None:
                self.scalars.add_log_scale(-math.log(abs(gain)))
                return None
            if self._stays_in_range(message, gain):
                return self.scalars.scale(message, gain)
        matrix = as_matrix(gain, node.size)
        return vectors.canonicalize(vectors.forward(vectors.as_factor(message, matrix.shape[1]), matrix))

    def backward(self, message: Message[M], _: None, port: int) -> Message[M]:
        node, vectors, gain = self.nodes[port // 3], self.vectors, self.nodes[port // 3].value
        if message is None:
            return None
        scalar = isinstance(gain, float) and gain
        if scalar and not isinstance(message, JacobianFactor) and self._stays_in_range(message, 1 / gain):
            self.scalars.add_log_scale(-math.log(abs(gain)))
            return self.scalars.scale(message, 1 / gain)
        return vectors.canonicalize(vectors.backward(vectors.as_factor(message), as_matrix(gain, node.size)))

    def _stays_in_range(self, message: M, gain: float) -> bool:
        variance = self.scalars.variance(message)
        return not variance or _LEAST_VARIANCE <= variance * gain * gain <= _MOST_VARIANCE

    def joint(self, _: None, __: None, port: int) -> Message[M]:
        node = self.nodes[port // 3]
        return self.vectors.canonicalize(self.vectors.joint(node.value, node.size))

    def project(self, message: Message[M], _: None, port: int) -> Message[M]:
        (sizes, shared), side, vectors = self.nodes[port // 3].value, port % 3, self.vectors
        factor = vectors.as_factor(message, sizes[1 - side])
        return vectors.canonicalize(vectors.project(factor, shared[1 - side], sizes[side], shared[side]))

    def integrate(self, message: Message[M], _: None, __: int) -> Message[M]:
        if message is None:
            self.scalars.lose_density(NoDensity.FLAT)
        elif isinstance(message, JacobianFactor) and self.scalars.keeps_scale:
            self.vectors.eliminator.marginalize(message, message.width)
        return None

    def guess(self, belief: Message[M], _: None, port: int) -> Message[M]:
        model = self.scalars.graph.model
        size = model.variables[self.scalars.graph.carries[port]].size
        if belief is not None and (not isinstance(belief, JacobianFactor) or len(belief.rhs) == size):
            return None
        if not self.guesses:
            largest = max(0.0 if f.variance is None else float(np.max(f.variance)) for f in model.factors)
            self._guess_variance = _GUESS_VARIANCE * (largest or 1.0)
        self.guesses += 1
        deviation = math.sqrt(self._guess_variance)
        means = [self.scalars.point(self.guessed_mean() * deviation) for _ in range(size)]
        return self.vectors.canonicalize(self.vectors.gaussian(None, means, self._guess_variance))

    def damp(self, new: Message[M], old: Message[M], _: int) -> Message[M]:
        """Move the mean part of the way back. Variances converge without damping."""
        scalars, share = self.scalars, self.damping
        if new is None or old is None or not share:
            return new
        if not isinstance(new, JacobianFactor):
            if isinstance(old, JacobianFactor) or not (scalars.variance(new) and scalars.variance(old)):
                return new
            return scalars.shift_mean(new, [-share, share], [new, old])
        if not isinstance(old, JacobianFactor) or (len(new.rhs), new.exact) != (len(old.rhs), old.exact):
            return new
        if new.log_scale is not None or old.log_scale is not None:
            return new
        change, rhs = share * new.rows @ old.solved()[0], list(new.rhs)
        for row in range(new.exact, len(rhs)):
            rhs[row] = scalars.shift_mean(rhs[row], [-share, *change[row].tolist()], [rhs[row], *old.rhs])
        return JacobianFactor(new.rows, rhs, new.exact, None, new.pivots, new.slack)

    def relate(self, first: Message[M], second: Message[M], port: int) -> Message[M]:
        """The relation of the step out of `port`. An addition's other input is `first` or `second`."""
        node, side, vectors = self.nodes[port // 3], port % 3, self.vectors
        if node.kind is Kind.PROJECTION:
            sizes, shared = node.value
            before, after = (np.eye(sizes[end])[shared[end]] for end in (1 - side, side))
            return vectors.null_space(np.hstack([-before, after]))
        one = np.eye(node.size)
        if node.kind is Kind.GAUSSIAN:
            return vectors.gaussian(np.hstack([-one, one]), [self.scalars.point(0.0)] * node.size, node.value)
        if node.kind is Kind.GAIN:
            gain = as_matrix(node.value, node.size)
            return vectors.null_space(np.hstack([one, -gain] if side else [-gain, one]))
        other = vectors.as_factor(second if first is None else first, node.size)
        # The other input is after - before in a sum. In a difference it is before - after, or their total.
        signs = (-1, 1) if not side else (1, -1) if first is None else (1, 1)
        return other.with_rows(np.hstack([sign * other.rows for sign in signs]))

    def observe(self, first: Message[M], second: Message[M], port: int) -> Message[M]:
        """The relation of an equality node: after = before, times the other message on `after`."""
        size = self.scalars.graph.width(port)
        seen = self.vectors.as_factor(second if first is None else first, size)
        same = self.vectors.null_space(np.hstack([-np.eye(size), np.eye(size)]))
        return stack([same, seen.with_rows(np.hstack([np.zeros_like(seen.rows), seen.rows]))])

    def compose(self, first: Message[M], second: JacobianFactor[M], port: int) -> Message[M]:
        """Integrate out the variable at which `first` ends and the relation `second` starts.

        If `first` is a relation, so is the result. If it is a message, the result is the one after `second`.
        """
        vectors, size = self.vectors, self.scalars.graph.width(port)
        before = vectors.as_factor(first, size)
        inputs, outputs = before.width - size, second.width - size
        # The columns are the shared variable, the inputs of `first`, and the outputs of `second`.
        on_first = before.with_rows(np.pad(np.roll(before.rows, size, axis=1), ((0, 0), (0, outputs))))
        on_second = second.with_rows(np.insert(second.rows, [size] * inputs, 0, axis=1))
        composed = vectors.eliminator.marginalize(vectors.product(on_first, on_second), size)
        return composed if inputs else vectors.canonicalize(composed)

    def match(self, incoming: Message[M], old: Message[M], _: int) -> Message[M]:
        """A likelihood's message. A row that had to be clamped is as good as exact, or as flat."""
        if isinstance(incoming, JacobianFactor):
            incoming = self.scalars.point(0.0) if abs(incoming.rows.item()) > 1 else None
        assert not isinstance(old, JacobianFactor)
        return self.scalars.match(incoming, old)

    def copy(self, message: Message[M], _: None, __: int) -> Message[M]:
        return message
