"""The rule for each step of a schedule. Flat messages, and the choice of scalar or vector, end here."""

import math
from collections.abc import Callable
from typing import Any, Generic

import numpy as np

from ffgc.algebra import elimination
from ffgc.algebra.blocks import Block, Blocks
from ffgc.algebra.scalars import M, Scalars
from ffgc.language.factors import as_matrix
from ffgc.schedule.steps import Op, Step

Message = Any  # None if flat, else a back end's scalar message or a Block of them.
_GUESS_BREADTH = 1e4  # Times the model's largest variance.


class Rules(Generic[M]):
    """One method for each Op, taking the two incoming messages and the node's outgoing port."""

    def __init__(self, scalars: Scalars[M], damping: float = 0.0) -> None:
        self.scalars = scalars
        self.blocks = Blocks(scalars)
        self.nodes = scalars.graph.nodes
        self.damping = damping
        self.guessed_mean: Callable[[], float] = lambda: 0.0  # In standard deviations of the guess.
        self._guess_variance = 0.0
        self.guesses = 0

    def run(self, steps: list[Step], slots: list[Message]) -> None:
        rules, scalars = [getattr(self, op.name.lower()) for op in Op], self.scalars
        with np.errstate(all="ignore"):  # Overflow is reported from the results, with its line.
            for op, out, first, second, port in steps:
                scalars.port = port
                slots[out] = rules[op](slots[first], slots[second], port)

    def data(self, _: Message, __: Message, port: int) -> Message:
        node = self.nodes[port // 3]
        points = self.scalars.known(node.factor, node.observed)
        return points[0] if node.size == 1 else Block(np.eye(node.size), points, node.size)

    def add_noise(self, message: Message, _: Message, port: int) -> Message:
        node = self.nodes[port // 3]
        if message is None:
            return None
        if node.size == 1:
            return self.scalars.add_noise(message, node.value)
        noise = self.blocks.gaussian(np.eye(node.size), [self.scalars.point(0.0)] * node.size, node.value)
        return self.blocks.settle(self.blocks.add(message, noise, 1.0))

    def product(self, first: Message, second: Message, _: int) -> Message:
        if first is None or second is None:
            return second if first is None else first
        if type(first) is Block:
            return self.blocks.product(first, second)
        return self.scalars.multiply(first, second)

    def sum(self, first: Message, second: Message, port: int, sign: float = 1.0) -> Message:
        if first is None or second is None:
            return self.integrate(second if first is None else first, None, port)
        if type(first) is Block:
            return self.blocks.settle(self.blocks.add(first, second, sign))
        return self.scalars.add(first, second if sign > 0 else self.scalars.scale(second, sign))

    def difference(self, first: Message, second: Message, port: int) -> Message:
        return self.sum(first, second, port, -1.0)

    def forward(self, message: Message, _: Message, port: int) -> Message:
        node, blocks = self.nodes[port // 3], self.blocks
        if node.size == 1 and isinstance(node.value, float):
            return None if message is None else self.scalars.scale(message, node.value)
        matrix = as_matrix(node.value, node.size)
        return blocks.settle(blocks.forward(blocks.lift(message, matrix.shape[1]), matrix))

    def backward(self, message: Message, _: Message, port: int) -> Message:
        node, blocks = self.nodes[port // 3], self.blocks
        if message is None:
            return None
        if node.size == 1 and isinstance(node.value, float):
            return self.scalars.unscale(message, node.value)
        return blocks.settle(
            blocks.backward(blocks.lift(message, node.size), as_matrix(node.value, node.size))
        )

    def joint(self, _: Message, __: Message, port: int) -> Message:
        node = self.nodes[port // 3]
        return self.blocks.settle(self.blocks.joint(node.value, node.size))

    def project(self, message: Message, _: Message, port: int) -> Message:
        (sizes, shared), side, blocks = self.nodes[port // 3].value, port % 3, self.blocks
        block = blocks.lift(message, sizes[1 - side])
        return blocks.settle(blocks.project(block, shared[1 - side], sizes[side], shared[side]))

    def integrate(self, message: Message, _: Message, __: int) -> Message:
        if message is None:
            self.scalars.tally(math.inf)
        elif type(message) is Block:
            self.blocks.reduce(message, message.rows.shape[1], len(message.sides))
        return None

    def guess(self, belief: Message, _: Message, port: int) -> Message:
        model = self.scalars.graph.model
        size = model.variables[self.scalars.graph.carries[port]].size
        if belief is not None and (size == 1 or len(belief.sides) == size):
            return None
        if not self.guesses:
            largest = max(0.0 if f.variance is None else float(np.max(f.variance)) for f in model.factors)
            self._guess_variance = _GUESS_BREADTH * (largest or 1.0)
        self.guesses += 1
        means = [
            self.scalars.point(self.guessed_mean() * math.sqrt(self._guess_variance)) for _ in range(size)
        ]
        return self.blocks.settle(self.blocks.gaussian(np.eye(size), means, self._guess_variance))

    def damp(self, new: Message, old: Message, _: int) -> Message:
        """Move the mean part of the way back. Variances settle without help."""
        scalars, share = self.scalars, self.damping
        if new is None or old is None or not share:
            return new
        if type(new) is not Block:
            proper = scalars.variance(new) and scalars.variance(old)
            return scalars.shift_mean(new, [-share, share], [new, old]) if proper else new
        if (len(new.sides), new.exact) != (len(old.sides), old.exact):
            return new
        change = share * new.rows @ elimination.solve(old.rows)[0]
        sides = [
            side
            if row < new.exact
            else scalars.shift_mean(side, [-share, *change[row].tolist()], [side, *old.sides])
            for row, side in enumerate(new.sides)
        ]
        return Block(new.rows, sides, new.exact)

    def copy(self, message: Message, _: Message, __: int) -> Message:
        return message
