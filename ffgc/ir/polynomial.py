"""The pass that expands expressions as polynomials in the cells of their data.

A network with fixed synapses can take new data only where they are added, or squared and added. This pass
proves that of an expression, by running its operations on symbols. It never tries values, so it cannot
miss a threshold that lies between them.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ffgc import limits
from ffgc.errors import Span
from ffgc.ir.combinations import LinearCombination, combine, plus
from ffgc.ir.expressions import Expr, compute, in_order
from ffgc.ir.operations import OPERATIONS

Monomial = tuple[Any, ...]  # Symbols in order, each as often as its power.
Symbolic = NDArray[np.object_]  # Each entry is a number, a Polynomial or a Radical.

_HIGHEST_POWER = 8


class NotPolynomialError(Exception):
    def __init__(self, span: Span | None = None) -> None:
        self.span = span


class _Symbolic:
    """The arithmetic that NumPy asks of an array's entries. A result with no symbol in it is a float."""

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else _polynomial(plus(terms_of(self), terms_of(other)))

    def __mul__(self, other: Any) -> Any:
        left, right = terms_of(self).items(), terms_of(other).items()
        if min(len(left), len(right)) > 1 and len(left) * len(right) > limits.VECTOR_SIZE:
            raise NotPolynomialError
        products = itertools.product(left, right)
        return _polynomial(combine((a * b, {tuple(sorted(s + t)): 1.0}) for (s, a), (t, b) in products))

    def __pow__(self, exponent: Any) -> Any:
        raise NotImplementedError

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __rmul__(self, other: Any) -> Any:
        return self * other

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> Any:
        return self**-1.0 * other

    def __rpow__(self, base: Any) -> Any:
        raise NotPolynomialError


@dataclass
class Polynomial(_Symbolic):
    terms: LinearCombination[Monomial]

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, _Symbolic) or abs(exponent) > _HIGHEST_POWER:
            raise NotPolynomialError
        if exponent % 1:
            return Radical(1.0, self, exponent)
        power: Any = math.prod([self] * abs(int(exponent)), start=1.0)
        return Radical(1.0, power, -1.0) if exponent < 0 else power


@dataclass
class Radical(_Symbolic):
    """scale · base^exponent. A later power may undo it, as a variance undoes `sd = sqrt(v)`."""

    scale: float
    base: Polynomial
    exponent: float

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Radical) and other.base == self.base:
            return self.scale * other.scale * self.base ** (self.exponent + other.exponent)
        if isinstance(other, _Symbolic):
            raise NotPolynomialError
        return Radical(self.scale * other, self.base, self.exponent) if other else 0.0

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, _Symbolic) or (self.scale < 0 and exponent % 1):
            raise NotPolynomialError
        return self.scale**exponent * self.base ** (self.exponent * exponent)


def _polynomial(terms: LinearCombination[Monomial]) -> Polynomial | float:
    if len(terms) > limits.VECTOR_SIZE + 1:
        raise NotPolynomialError
    return Polynomial(terms) if terms.keys() - {()} else terms.get((), 0.0)


def terms_of(entry: Any) -> LinearCombination[Monomial]:
    if isinstance(entry, Radical):
        raise NotPolynomialError
    return entry.terms if isinstance(entry, Polynomial) else {(): float(entry)} if entry else {}


def symbols(names: Iterable[Hashable], shape: tuple[int, ...]) -> Symbolic:
    return np.array([Polynomial({(name,): 1.0}) for name in names], object).reshape(shape)


class Expansion:
    """Expressions in terms of the inputs that depend on `changing`. `read` gives such an input's symbols."""

    def __init__(self, changing: Set[str], read: Callable[[Expr], Symbolic]) -> None:
        self._changing, self._read = changing, read
        self._values: dict[Expr, Symbolic] = {}

    def of(self, expression: Expr) -> list[list[LinearCombination[Monomial]]]:
        """For each of the expression's lanes, its entries in order. Raises NotPolynomialError."""
        for node in (node for node in in_order([expression], self._changing) if node not in self._values):
            try:
                self._values[node] = self._expand(node) if node.operands else self._read(node)
            except NotPolynomialError:
                raise NotPolynomialError(node.span) from None
        value = self._values.get(expression, expression.value)
        if any(isinstance(entry, Radical) for entry in value.flat):
            raise NotPolynomialError(expression.span)
        return [[terms_of(entry) for entry in lane] for lane in value.reshape(len(value), -1).tolist()]

    def _expand(self, node: Expr) -> Any:
        operands: list[Any] = [self._values.get(operand, operand.value) for operand in node.operands]
        if node.operation == "zero if missing":
            return np.where(np.isnan(node.operands[0].value), 0.0, operands[0])
        if not OPERATIONS[node.operation].algebraic:
            raise NotPolynomialError
        with np.errstate(all="ignore"):
            return compute(node, operands)
