"""Reducing a vector observation that is longer than what it observes to its sufficient statistics.

Take z ~ N(G·x + c, R), with more components in z than in x. Let W whiten R, and let Q be an orthonormal
basis for the columns of W·G. Then Qᵀ·W·z has unit noise, and says all that z says about x. This is the
"collapsed" observation of Jungbacker and Koopman (2015). The matrix depends only on gains and variances.

What is left out is the part of z that no x could explain. Only the evidence and the residuals need that.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian import matrices
from ffgc.gaussian.lu import multiply
from ffgc.ir.factors import Factor, Known, as_matrix

_REMEMBERED = 64  # Patterns of gaps.
_DEEPEST = 8  # Definitions in a row.


class Reduction(NamedTuple):
    """matrix @ z is the shorter observation: `exact` components with no noise, then those with unit noise."""

    matrix: Array
    exact: int
    rest: Array  # rest @ z is what is left out, with unit noise.
    log_determinant: float  # log |det| of both matrices, one above the other.


_Path = list[Known]  # The gains between an observation and a variable, from left to right.


class Reducer:
    """The reductions of one model's observations."""

    def __init__(self, factors: list[Factor]) -> None:
        self._factors = factors
        self._known: dict[Hashable, tuple[Reduction | None, object]] = {}

    def of(self, number: int) -> Reduction | None:
        """None unless that factor is a noisy observation that can be shortened."""
        factor = self._factors[number]
        if factor.observed is None or factor.variance is None or factor.size < 2:
            return None
        paths = [path for term in factor.terms for path in self._paths(*term, number)]
        if not paths or any(_width(path) is None for path in paths):
            return None
        # The steps of a loop share their arrays. The entry holds them, so that their ids stay theirs.
        if (key := (id(factor.variance), *(tuple(map(id, path)) for path in paths))) not in self._known:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            gains = np.hstack([_product(path, factor.size) for path in paths])
            covariance = as_matrix(factor.variance, factor.size)
            self._known[key] = find_reduction(gains, covariance), (factor, paths)
        return self._known[key][0]

    def _paths(self, variable: int, gain: Known, before: int, depth: int = 0) -> list[_Path]:
        """To this variable or, if it only names a sum of fewer numbers, to those."""
        number = self._definitions.get(variable, before)
        if number < before and depth < _DEEPEST:
            definition = self._factors[number]
            paths = [path for term in definition.terms for path in self._paths(*term, number, depth + 1)]
            if sum(_width(path) or definition.size for path in paths) < definition.size:
                return [[gain, *path] for path in paths]
        return [[gain]]

    @cached_property
    def _definitions(self) -> dict[int, int]:
        """For each vector that `=` defines, that factor."""
        return {
            factor.target: number
            for number, factor in enumerate(self._factors)
            if factor.size > 1 and factor.target >= 0 and factor.variance is None
            if not (factor.equal or factor.function)
        }


def _width(path: _Path) -> int | None:
    """Of the variable at its end, or None if all its gains are multiples of the identity."""
    return next((gain.shape[1] for gain in reversed(path) if not isinstance(gain, float)), None)


def _product(path: _Path, size: int) -> Array:
    product = as_matrix(path[0], size)
    for gain in path[1:]:
        product = multiply(product, as_matrix(gain, product.shape[1]))
    return product


def find_reduction(gains: Array, covariance: Array) -> Reduction | None:
    root, whitening, log_determinant = matrices.square_root(covariance)
    noisy = root.shape[1]
    if noisy < 2:
        return None
    rotation = matrices.rotate(multiply(whitening[-noisy:], gains), gains.shape[1])
    if rotation.near_tie or not 0 < (rank := len(rotation.pivots)) < noisy:
        return None
    mixed = multiply(rotation.mixing, whitening[-noisy:])
    matrix = np.vstack([whitening[:-noisy], mixed[:rank]])
    return Reduction(matrix, len(covariance) - noisy, mixed[rank:], log_determinant)
