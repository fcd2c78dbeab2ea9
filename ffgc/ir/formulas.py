"""Formulas: functions of variables, as short programs that run at many values of those variables at once.

The front end builds such a function as an ordinary expression with *arguments* among its leaves. `trace` cuts
that in two: a formula, which holds no numbers, and the known expressions that the formula reads.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.ir.expressions import Expr, in_order
from ffgc.ir.operations import OPERATIONS, UNCHECKED, aligned

VARIABLES = "#variables"  # In `Expr.depends`, for whatever follows from an argument. Its value is NaN.
_TURN = 2 * math.pi


def argument(shape: tuple[int, ...], *settings: Any) -> Expr:
    return Expr(np.full((1, *shape), np.nan), "argument", (), settings, frozenset([VARIABLES]))


def varies(expression: Expr | None) -> bool:
    return expression is not None and VARIABLES in expression.depends


def arguments_of(*roots: Expr) -> list[Expr]:
    return [node for node in in_order(roots, {VARIABLES}) if not node.operands]


class Instruction(NamedTuple):
    """An "argument" has its first component and its shape as settings, and a "known" has its number."""

    operation: str
    operands: tuple[int, ...]  # Earlier instructions.
    settings: tuple[Any, ...]


class Formula(NamedTuple):
    instructions: tuple[Instruction, ...]
    output: int

    @property
    def varies(self) -> bool:
        return self.instructions[self.output].operation != "known"

    @property
    def functions(self) -> list[str]:
        """The operations that make it nonlinear, outermost first."""
        found = []
        for operation, operands, _ in self.instructions[::-1]:
            unknown = [self.instructions[k].operation != "known" for k in operands]
            if operation in ("*", "@", "/"):
                found += [operation] * (unknown[1] and (unknown[0] or operation == "/"))
            elif operation in UNCHECKED and operation not in ("+", "-", "negative"):
                found.append(operation)
        return list(dict.fromkeys(found))

    def evaluate(
        self, arguments: Array, knowns: Sequence[Array], branches: dict[int, Array] | None = None
    ) -> Array:
        """(lanes, points, arguments) → (lanes, points, outputs). Call it with NumPy's warnings off.

        Outside its domain the value is NaN. With `branches`, each atan2 is continuous across a lane's points.
        It stays near the angles there, if there are any, and leaves those of the first point in their place.
        """
        lanes, points, width = arguments.shape
        flat, values = arguments.reshape(-1, width), list[Array]()
        for operation, operands, settings in self.instructions:
            if operation == "known":
                value = knowns[settings[0]]
                value = value if len(value) == 1 else value.repeat(points, axis=0)
            elif operation == "argument":
                start, shape = settings
                value = flat[:, start : start + shape[0]] if shape else flat[:, start]
            elif operation not in UNCHECKED:
                value = OPERATIONS[operation].function(*[values[k] for k in operands], *settings)
            elif len(operands) == 1:
                value = UNCHECKED[operation](values[operands[0]])
            else:
                value = UNCHECKED[operation](*aligned(values[operands[0]], values[operands[1]]))
            if operation == "atan2" and branches is not None:
                angles = value.reshape(lanes, points, -1)
                angles -= _TURN * np.round((angles - branches.get(len(values), angles[:, :1])) / _TURN)
                branches[len(values)], value = angles[:, :1].copy(), angles.reshape(value.shape)
            values.append(value)
        found = values[self.output]
        if len(found) < len(flat):
            found = found.repeat(len(flat), axis=0)
        return found.reshape(lanes, points, -1)


class Traced(NamedTuple):
    """A formula with the expressions that it reads."""

    formula: Formula
    knowns: list[Expr]

    def in_lanes(self, chosen: Any) -> "Traced":
        return Traced(self.formula, [known.in_lanes(chosen) for known in self.knowns])

    def evaluate(
        self, arguments: Array, lanes: Any = slice(None), branches: dict[int, Array] | None = None
    ) -> Array:
        """`lanes` picks those that the arguments are for."""
        knowns = [known.value if len(known.value) == 1 else known.value[lanes] for known in self.knowns]
        return self.formula.evaluate(arguments, knowns, branches)


def trace(root: Expr, place: Callable[[Expr], int]) -> Traced:
    """`place` gives each argument's first component in the vector of them all."""
    instructions: list[Instruction] = []
    numbers: dict[Expr, int] = {}
    knowns: list[Expr] = []

    def number(node: Expr) -> int:
        if node not in numbers:
            numbers[node] = len(instructions)
            instructions.append(Instruction("known", (), (len(knowns),)))
            knowns.append(node)
        return numbers[node]

    for node in in_order([root], {VARIABLES}):
        operands = tuple(map(number, node.operands))
        numbers[node] = len(instructions)
        settings = node.settings if operands else (place(node), node.shape)
        instructions.append(Instruction(node.operation, operands, settings))
    output = number(root)
    return Traced(Formula(tuple(instructions), output), knowns)
