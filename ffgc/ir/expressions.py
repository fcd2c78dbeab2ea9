"""Expressions: the coefficients of a model, as small graphs over constants, counters, params and data.

An expression knows its shape and what it depends on, and holds its present value in every lane. `compute`
is the one evaluator. It runs as the front end builds each node, and again through a `Tape` when a fit
changes the params or a stream brings another row.
"""

import math
from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffgc import limits
from ffgc.arrays import Array, Ints
from ffgc.errors import FFGError, InvalidValueError, Span, overflow
from ffgc.ir.operations import COMPARISONS, OPERATIONS

# `Expr.depends` holds the names of params and data, and these, which no model can declare.
ROW = "#row"  # The number of a stream's row.
FIRST_ROWS = "#first rows"  # Cells of a stream that are named by their number, as y[0] is.
COUNTER = "#counter"  # The counter of any other loop.
GAPS = "#gaps"  # Which cells of data are missing, whatever the others hold.

_MOST_ENTRIES = 20 * limits.NODES


@dataclass(eq=False, slots=True)
class Expr:
    value: Array  # The first axis has one entry for each lane, or a single one that all lanes share.
    operation: str = "constant"  # Or "input", or one of OPERATIONS.
    operands: tuple["Expr", ...] = ()
    settings: tuple[Any, ...] = ()  # Further arguments of the operation. Of an input, what it stands for.
    depends: frozenset[str] = frozenset()
    span: Span | None = None
    may_be_missing: bool = False
    name: str = ""  # In the model's text.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape[1:]

    def by_lane(self) -> Array:
        """The value, with a row of entries for each lane."""
        return self.value if self.value.ndim == 2 else self.value.reshape(len(self.value), -1)

    def in_lanes(self, chosen: Ints) -> "Expr":
        return self if len(self.value) == 1 else apply("lanes", None, self, settings=(chosen,))


def constant(value: float | Array) -> Expr:
    array = np.asarray(value, float)[None]
    return Expr(array, may_be_missing=bool(np.isnan(array).any()))


def input_of(name: str, value: Array, depends: str, *settings: Any) -> Expr:
    """A value that comes from outside, with its lanes."""
    return Expr(value, "input", (), settings, frozenset([depends]), None, bool(np.isnan(value).any()), name)


def named(expression: Expr, name: str) -> Expr:
    found = apply("same", None, expression)
    found.name = name
    return found


ZERO, ONE = constant(0.0), constant(1.0)


def apply(operation: str, span: Span | None, *operands: Expr, settings: tuple[Any, ...] = ()) -> Expr:
    """A new node, with its value. One that depends on nothing is folded into a constant."""
    depends, missing, lanes, size = frozenset[str](), False, 1, 1
    for operand in operands:
        if not operand.depends <= depends:
            depends = depends | operand.depends
        missing |= operand.may_be_missing
        lanes, size = max(lanes, len(operand.value)), max(size, math.prod(operand.shape))
    if lanes * size > _MOST_ENTRIES and operation not in ("take", "slice"):
        raise FFGError(f"this works out more than the limit of {_MOST_ENTRIES:,} numbers", span, "split it")
    node = Expr(operands[0].value, operation, operands, settings, depends, span, missing)
    node.value = compute(node, [operand.value for operand in operands])
    if missing and operation in ("isnan", "zero if missing"):
        node.may_be_missing = False
    return node if depends else Expr(node.value, may_be_missing=node.may_be_missing)


def reshape(value: Expr, *shape: int) -> Expr:
    return value if value.shape == shape else apply("reshape", None, value, settings=(shape,))


def compute(node: Expr, operands: list[Array]) -> Array:
    """Call it with NumPy's warnings off: each operation checks its own result."""
    function, may_overflow, _, _ = OPERATIONS[node.operation]
    try:
        value = function(*operands, *node.settings)
        if may_overflow and _has_infinity(value):
            raise overflow(None)
    except FFGError as error:
        located = type(error)(error.message, node.span, error.hint)
        if isinstance(located, InvalidValueError):
            located.depends = node.depends
        raise located from None
    return value


def _has_infinity(value: Array) -> bool:
    if value.size == 1:
        return value.item() in (math.inf, -math.inf)
    return value.dtype != object and bool(np.count_nonzero(np.isinf(value)))


def in_order(roots: Iterable[Expr], changing: Set[str]) -> list[Expr]:
    """The nodes under `roots` that depend on any of `changing`, each after its operands."""
    seen, found = set(), []
    pending = [(root, False) for root in roots][::-1]
    while pending:
        node, ready = pending.pop()
        if ready:
            found.append(node)
        elif node not in seen and not node.depends.isdisjoint(changing):
            seen.add(node)
            pending.append((node, True))
            pending += [(operand, False) for operand in reversed(node.operands)]
    return found


class Tape:
    """The work of bringing some expressions up to date, when the inputs named in `changing` change."""

    def __init__(self, roots: Iterable[Expr], changing: Set[str], done: Iterable[Expr] = ()) -> None:
        """Another tape takes care of the expressions `done`."""
        skipped = set(in_order(done, changing))
        self._nodes = [node for node in in_order(roots, changing) if node not in skipped]

    def run(self, read: Callable[[Expr], Array]) -> None:
        """`read` gives each input its new value. After an error, the values are a mixture of old and new."""
        for node in self._nodes:
            if node.operands:
                node.value = compute(node, [operand.value for operand in node.operands])
            else:
                node.value = read(node)


def row_slope(expression: Expr) -> int | None:
    """k, if the expression is k times the number of a stream's row plus something that no row changes."""
    if expression.depends <= {COUNTER, GAPS, FIRST_ROWS}:
        return 0
    if expression.operation == "input":
        return 1 if ROW in expression.depends else None
    if expression.operation not in ("same", "lanes", "whole", "+", "-"):
        return None
    first, *others = map(row_slope, expression.operands)
    second = others[0] if others else 0
    if first is None or second is None:
        return None
    return first - second if expression.operation == "-" else first + second


def rows_until_steady(expression: Expr, changing: Set[str]) -> float:
    """After how many more rows of a stream its value stops changing, as `t < 5` does. Else infinite."""
    waits: dict[Expr, float] = {}
    for node in in_order([expression], changing):
        slopes = list(map(row_slope, node.operands)) if node.operation in COMPARISONS else [None]
        if row_slope(node) == 0:
            waits[node] = 0
        elif slopes[0] is not None and slopes[1] is not None:
            closing, distance = slopes[0] - slopes[1], node.operands[1].value - node.operands[0].value
            waits[node] = max(math.floor((distance / closing).max()) + 1, 0) if closing else 0
        else:
            waits[node] = max((waits.get(operand, 0) for operand in node.operands), default=math.inf)
    return waits.get(expression, 0)
