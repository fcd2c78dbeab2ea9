"""Reverse-mode differentiation of expressions.

The *slope* of a node is the derivative of one number, such as the log evidence, by the node's value, and has
that value's shape. Each rule takes a node's slope back to one of its operands. An operation that has no rule
is differentiated by central differences, so a new function works without one.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any

import numpy as np

from ffgc.arrays import Array, Ints, widen
from ffgc.errors import FFGError
from ffgc.ir.expressions import Expr, in_order
from ffgc.ir.operations import COMPARISONS, OPERATIONS, aligned, lyapunov, transpose

Rule = Callable[..., Array]  # Of the slope, the node's value, its operands' values and its settings.

_STEPWISE = {*COMPARISONS, "//", "not", "and", "or", "isnan", "whole"}  # Their derivative is 0.
_DIFFERENCE = 1e-6


class Adjoint:
    """The way back from some expressions to the inputs named in `changing`."""

    def __init__(self, roots: Iterable[Expr], changing: Set[str]) -> None:
        self._nodes = in_order(roots, changing)[::-1]
        self._live = set(self._nodes)
        self._origins: dict[tuple[Expr, int], Ints] = {}

    @np.errstate(all="ignore")
    def run(self, seeds: Mapping[Expr, Array]) -> dict[Expr, Array]:
        """From the slopes of the roots to those of the inputs, at the expressions' present values."""
        slopes = dict(seeds)
        for node in self._nodes:
            if not node.operands or node.operation in _STEPWISE or node not in slopes:
                continue
            slope = slopes.pop(node)
            for k, operand in enumerate(node.operands):
                if operand in self._live:
                    share = self._share(node, k, slope)
                    slopes[operand] = slopes[operand] + share if operand in slopes else share
        return {node: slope for node, slope in slopes.items() if node in self._live and not node.operands}

    def _share(self, node: Expr, k: int, slope: Array) -> Array:
        values, like = [operand.value for operand in node.operands], node.operands[k].value
        if rules := _RULES.get(node.operation):
            share = rules[k](slope, node.value, *values, *node.settings)
        elif OPERATIONS[node.operation].only_moves:
            totals = np.bincount(self._origin(node, k), slope.ravel(), like.size + 2)
            return np.asarray(totals[2:].reshape(like.shape), float)
        else:
            share = _by_differences(node, k, slope)
        # A missing value, or the infinite derivative of a root at 0, may meet a slope of 0.
        share = np.where(np.isnan(share), 0.0, share)
        if share.ndim > like.ndim:
            share = share.reshape(len(share), -1).sum(axis=1)
        return share.sum(axis=0, keepdims=True) if len(share) > len(like) else share

    def _origin(self, node: Expr, k: int) -> Ints:
        """For each entry of a node that only moves entries: 2 more than its place in operand k, if any."""
        if (node, k) not in self._origins:
            values = [operand.value for operand in node.operands]
            if node.operation == "concatenate":
                values = [np.zeros(value.shape) for value in values]
            values[k] = np.arange(2, values[k].size + 2, dtype=np.float64).reshape(values[k].shape)
            moved = OPERATIONS[node.operation].function(*values, *node.settings)
            self._origins[node, k] = moved.ravel().astype(np.intp)
        return self._origins[node, k]


def _by_differences(node: Expr, k: int, slope: Array) -> Array:
    """One entry at a time, for all lanes at once. A side where the operation is undefined is left out."""
    function, values = OPERATIONS[node.operation].function, [operand.value for operand in node.operands]
    own = widen(values[k], len(slope))
    share = np.zeros(own.shape)
    sizes = np.abs(own).reshape(len(own), -1).max(axis=1)
    for place in np.ndindex(own.shape[1:]):
        entry, ends = (slice(None), *place), []
        step = _DIFFERENCE * np.where(own[entry] != 0, np.abs(own[entry]), np.where(sizes > 0, sizes, 1))
        for sign in (1, -1):
            moved = own.copy()
            moved[entry] += sign * step
            try:
                ends.append((sign, function(*values[:k], moved, *values[k + 1 :], *node.settings)))
            except FFGError:
                ends.append((0, node.value))
        change = np.nansum((slope * (ends[0][1] - ends[1][1])).reshape(len(own), -1), axis=1)
        share[entry] = change / (step * (ends[0][0] - ends[1][0]))
    return share


def _binary(*derivatives: Callable[[Array, Array, Array], Any]) -> list[Rule]:
    """From the derivative by each operand, as a function of the value and the two operands."""

    def rule(
        derivative: Callable[..., Array | float], slope: Array, value: Array, a: Array, b: Array
    ) -> Array:
        return slope * derivative(value, *aligned(a, b))

    return [functools.partial(rule, derivative) for derivative in derivatives]


def _of_product(k: int, slope: Array, _: Array, left: Array, right: Array) -> Array:
    a, b = left if left.ndim > 2 else left[:, None], right if right.ndim > 2 else right[:, :, None]
    slope, other = slope.reshape(len(slope), a.shape[1], b.shape[2]), (b, a)[k]
    other = transpose(np.where(np.isnan(other), 0.0, other))
    return (other @ slope if k else slope @ other).reshape(len(slope), *(left, right)[k].shape[1:])


def _of_kron(k: int, slope: Array, _: Array, left: Array, right: Array) -> Array:
    blocks = slope.reshape(len(slope), left.shape[1], right.shape[1], left.shape[2], right.shape[2])
    other = left[:, :, None, :, None] if k else right[:, None, :, None, :]
    return np.asarray((blocks * other).sum(axis=(1, 3) if k else (2, 4)))


def _of_inverse(slope: Array, inverse: Array, _: Array) -> Array:
    return -transpose(inverse) @ slope @ transpose(inverse)


def _of_exponential(slope: Array, _: Array, matrices: Array) -> Array:
    """The Fréchet derivative is a corner of the exponential of a block matrix (Higham 2008, section 3.2)."""
    import scipy.linalg

    size, scales = matrices.shape[1], np.abs(slope).max(axis=(1, 2), keepdims=True)
    blocks = np.zeros((len(slope), 2 * size, 2 * size))
    blocks[:, :size, :size] = blocks[:, size:, size:] = transpose(np.nan_to_num(matrices))
    blocks[:, :size, size:] = np.nan_to_num(slope / scales)
    return np.asarray(scipy.linalg.expm(blocks)[:, :size, size:] * scales)


def _of_stationary(k: int, slope: Array, settled: Array, gains: Array, _: Array) -> Array:
    by_noise = lyapunov(transpose(gains), (slope + transpose(slope)) / 2)
    return by_noise if k else 2 * by_noise @ gains @ settled


def _of_variance(slope: Array, variance: Array, spread: Array, keyword: str) -> Array:
    return (
        slope if keyword == "var" else 2 * slope * spread if keyword == "sd" else -slope * variance * variance
    )


def _of_covariance(slope: Array, covariance: Array, matrices: Array, keyword: str) -> Array:
    return slope if keyword == "var" else _of_inverse(slope, covariance, matrices)


def _of_extreme(slope: Array, value: Array, vectors: Array) -> Array:
    chosen = vectors == value[:, None]
    return np.asarray(slope[:, None] * chosen / chosen.sum(axis=1, keepdims=True))


_RULES: dict[str, list[Rule]] = {
    "+": [lambda slope, *_: slope] * 2,
    "-": [lambda slope, *_: slope, lambda slope, *_: -slope],
    "*": _binary(lambda y, a, b: b, lambda y, a, b: a),
    "/": _binary(lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "%": _binary(lambda y, a, b: 1.0, lambda y, a, b: -(a // b)),
    "^": _binary(lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * np.log(a)),
    "min": _binary(lambda y, a, b: 1.0 * (a <= b), lambda y, a, b: 1.0 * (a > b)),
    "max": _binary(lambda y, a, b: 1.0 * (a >= b), lambda y, a, b: 1.0 * (a < b)),
    "@": [functools.partial(_of_product, k) for k in (0, 1)],
    "kron": [functools.partial(_of_kron, k) for k in (0, 1)],
    "stationary": [functools.partial(_of_stationary, k) for k in (0, 1)],
    "negative": [lambda slope, *_: -slope],
    "zero if missing": [lambda slope, y, x: slope * ~np.isnan(x)],
    "sum": [lambda slope, y, x: slope[:, None] * np.ones(x.shape[1:])],
    "least": [_of_extreme],
    "greatest": [_of_extreme],
    "abs": [lambda slope, y, x: slope * np.sign(x)],
    "sqrt": [lambda slope, y, x: slope / (2 * y)],
    "exp": [lambda slope, y, x: slope * y],
    "log": [lambda slope, y, x: slope / x],
    "sin": [lambda slope, y, x: slope * np.cos(x)],
    "cos": [lambda slope, y, x: -slope * np.sin(x)],
    "tan": [lambda slope, y, x: slope * (1 + y * y)],
    "tanh": [lambda slope, y, x: slope * (1 - y * y)],
    "logistic": [lambda slope, y, x: slope * y * (1 - y)],
    "Phi": [lambda slope, y, x: slope * np.exp(-x * x / 2) / np.sqrt(2 * np.pi)],
    "hypot": _binary(lambda y, a, b: a / y, lambda y, a, b: b / y),
    "atan2": _binary(lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    "inv": [_of_inverse],
    "expm": [_of_exponential],
    "variance": [_of_variance],
    "covariance": [_of_covariance],
}
