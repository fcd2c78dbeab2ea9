"""Lowering vector messages to scalar circuits, along axes that depend on gains and variances only.

A message is rows · x = rhs, where the entries of rhs are independent scalar messages of unit variance. So
is any orthogonal mix of them. Both a product and a marginalisation give a new rhs of the form
M₁·a + M₂·b, where [M₁ M₂] has orthonormal rows. Its cosine-sine decomposition gives independent axes, each
of which takes one scalar from a and one from b: that is one equality or addition circuit, or none if
either has no share. `combine_in_circuits` does this for any messages that `gaussian`'s rules combine.
"""

import dataclasses

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array, Mask
from ffgc.gaussian import matrices
from ffgc.gaussian.jacobian_factor import JacobianFactor, weights
from ffgc.gaussian.lu import lapack, multiply
from ffgc.gaussian.reduction import Reducer
from ffgc.gaussian.scalars import Scalars
from ffgc.gaussian.vectors import VectorRules
from ffgc.ir.factors import Known
from ffgc.spiking.lowering.program import Circuit, Registers, Signal

_SMALL_ANGLE, _REFINEMENTS = 0.01, 2
_NEARLY_ALL = 0.9999
_LONG = 16  # Entries, past which a dense matrix of their gains would be slow to make.


Factor = JacobianFactor[Signal]


class RegularRules(VectorRules[Signal]):
    """A short cut for regular messages, which have no exact or flat direction, nor any that nearly is.

    Most steps of most chains meet only these. There is no rank to find and no heavy row to keep apart, so
    one SVD gives the axes and the new rows together. The circuits are those that the general rules give.
    """

    def __init__(self, scalars: Scalars[Signal], registers: Registers) -> None:
        super().__init__(scalars)
        self.registers = registers
        self._reducer = Reducer(scalars.graph.model.factors)

    def reduced(self, number: int, rows: Array | None, means: list[Signal]) -> Factor | None:
        """One observation is one node behind one gain, so its components need not meet in circuits."""
        if (reduction := self._reducer.of(number)) is None:
            return None
        matrix, exact = reduction.matrix, reduction.exact
        rhs = linear_map(self.registers, matrix, means)
        rhs[exact:] = [self.scalars.add_noise(entry, 1.0) for entry in rhs[exact:]]
        rows = matrix if rows is None else multiply(matrix, rows)
        return self.eliminator.clamp_weights(JacobianFactor(rows, rhs, exact))

    def add(self, first: Factor, second: Factor, sign: float) -> Factor:
        """A known offset only shifts the few rows of a reduced observation, however long it is."""
        if first.log_scale is not None or len(first.rhs) == first.width or not self.is_points(second):
            return super().add(first, second, sign)
        shifts = linear_map(self.registers, sign * first.rows, second.rhs)
        return dataclasses.replace(first, rhs=list(map(self.scalars.add, first.rhs, shifts)))

    def backward(self, factor: Factor, matrix: Array) -> Factor:
        if not factor.exact and factor.log_scale is None and 0 < len(factor.rhs) <= matrix.shape[1]:
            moved = factor.with_rows(multiply(factor.rows, matrix))
            if matrices.well_conditioned(moved.rows, tolerances.STIFF_WEIGHTS):
                return moved
        return super().backward(factor, matrix)

    def add_noise(self, factor: Factor, covariance: Known) -> Factor:
        """With rows · root = U S Vᵀ, axis k of Uᵀ · rhs gains noise of variance S[k]²."""
        if isinstance(covariance, float) or not _regular(factor):
            return super().add_noise(factor, covariance)
        if not (root := matrices.square_root(covariance).root).size:
            return factor
        basis, sizes, _, _ = lapack().dgesvd(factor.rows @ root)
        if not sizes[0] < tolerances.STIFF_WEIGHTS:
            return super().add_noise(factor, covariance)
        registers, port = self.registers, self.scalars.port
        noises = [size * size for size in sizes.tolist() if size * size > tolerances.NO_SHARE]
        axes = basis.T
        axes[: len(noises)] /= np.sqrt(1 + np.array(noises))[:, None]
        rhs = linear_map(registers, axes, factor.rhs)
        for axis, noise in enumerate(noises):
            leaf = {registers.new(0.0, noise / (1 + noise)): 1.0}
            rhs[axis] = registers.circuit(Circuit.ADDITION, rhs[axis], leaf, 1.0, port)
        return self._finished(axes @ factor.rows, rhs, len(noises), factor.slack)

    def product(self, first: Factor, second: Factor) -> Factor:
        """With other.rows = U S Vᵀ · full.rows, Vᵀ · full and S⁻¹ Uᵀ · other have the same rows."""
        full, other = (first, second) if len(first.rhs) >= len(second.rhs) else (second, first)
        if other.exact or other.log_scale is not None or not other.rhs or not _regular(full):
            return super().product(first, second)
        basis, sizes, others, _ = lapack().dgesvd(lapack().dgesv(full.rows.T, other.rows.T)[2])
        if not sizes[0] < tolerances.STIFF_WEIGHTS:
            return super().product(first, second)
        registers, port = self.registers, self.scalars.port
        sizes = sizes[sizes * sizes > tolerances.NO_SHARE]
        count, weights, axes = len(sizes), np.sqrt(1 + sizes * sizes), basis.T
        axes[:count] *= weights[:, None]
        rhs = linear_map(registers, axes, full.rhs)
        paired = linear_map(registers, others[:count] * (weights / sizes)[:, None], other.rhs)
        for axis, entry in enumerate(paired):
            rhs[axis] = registers.circuit(Circuit.EQUALITY, rhs[axis], entry, 1.0, port)
        return self._finished(axes @ full.rows, rhs, count, max(first.slack, second.slack))

    def _finished(self, rows: Array, rhs: list[Signal], computed: int, slack: float) -> Factor:
        if computed < len(rhs):
            rhs[computed:] = narrowed(self.registers, rhs[computed:], self.scalars.port)
        return JacobianFactor(rows, rhs, 0, None, None, slack)


def _regular(factor: Factor) -> bool:
    square = not factor.exact and factor.log_scale is None and len(factor.rhs) == factor.width
    return square and matrices.well_conditioned(factor.rows, tolerances.STIFF_WEIGHTS)


def linear_map(registers: Registers, matrix: Array, rhs: list[Signal]) -> list[Signal]:
    if len(rhs) > _LONG and all(len(entry) == 1 for entry in rhs):  # Such as the cells of an observation.
        sources, gains = zip(*(next(iter(entry.items())) for entry in rhs), strict=True)
        if len(set(sources)) == len(sources):
            return _as_signals(registers, list(sources), matrix * gains)
    columns, weights = _as_matrix(rhs)
    return _as_signals(registers, columns, matrix @ weights)


def combine_in_circuits(
    registers: Registers,
    kind: Circuit,
    mixing: Array,
    rhs: list[Signal],
    first: Mask,
    rows: Array,
    port: int,
) -> list[Signal]:
    """mixing @ rhs, the new rhs of `rows`. `first` marks the entries that came from the first message."""
    if not len(mixing):
        return []
    basis = _common_basis(mixing[:, first], mixing[:, ~first], rows)
    if kind is Circuit.EQUALITY and _stiff_cut(weights(rows)):
        basis = _refined(basis, mixing[:, first], mixing[:, ~first])
    mixing, groups = basis.T @ mixing, np.array([first, ~first])
    sources, gains = _as_matrix(rhs)
    shares, parts = groups @ (mixing**2).T, (groups[:, None] * mixing) @ gains
    spreads = parts**2 @ np.array([registers.variances[source] for source in sources])
    paired = (shares.min(axis=0) > tolerances.NO_SHARE) & (spreads.min(axis=0) > tolerances.HELD_VARIANCE)
    inputs = parts[:, paired] / shares[:, paired, None] if kind is Circuit.EQUALITY else parts[:, paired]
    firsts, seconds = (_as_signals(registers, sources, part) for part in inputs)
    outputs = [registers.circuit(kind, a, b, 1.0, port) for a, b in zip(firsts, seconds, strict=True)]
    if not paired.all():
        passed = _as_signals(registers, sources, parts.sum(axis=0)[~paired])
        outputs += narrowed(registers, passed, port)
    return linear_map(registers, basis[:, np.argsort(~paired, kind="stable")], outputs)


def narrowed(registers: Registers, axes: list[Signal], port: int) -> list[Signal]:
    """Store axes in relays once they have many taps. Axes that need no circuit gain taps at every step."""
    if len({r for axis in axes for r in axis if registers.variances[r]}) <= 2 * len(axes) + 4:
        return axes
    axes = [registers.compact(axis) for axis in axes]
    return [
        registers.circuit(Circuit.RELAY, axis, {}, variance, port)
        if len(axis) > 1 and (variance := registers.variance(axis)) > tolerances.HELD_VARIANCE
        else axis
        for axis in axes
    ]


def _as_matrix(rhs: list[Signal]) -> tuple[list[int], Array]:
    """The registers that `rhs` reads, and a matrix of gains with a row for each of its entries."""
    blank = {register: 0.0 for entry in rhs for register in entry}
    gains = np.array([[*(blank | entry).values()] for entry in rhs])
    return list(blank), gains.reshape(len(rhs), len(blank))


def _as_signals(registers: Registers, sources: list[int], gains: Array) -> list[Signal]:
    signals = [{r: gain for r, gain in zip(sources, row, strict=True) if gain} for row in gains.tolist()]
    if sum([not registers.variances[source] for source in sources]) < 2:
        return signals
    return [registers.compact(signal, points_only=True) for signal in signals]


def _common_basis(first: Array, second: Array, rows: Array) -> Array:
    """Columns in which both first·firstᵀ and second·secondᵀ, which sum to the identity, are diagonal.

    Axes stay as they are wherever they can. A heavy row's mean may be 10¹⁰⁰ of its standard deviations,
    and the least trace of it would swamp a light row's.
    """
    basis, overlap = np.eye(len(first)), first @ first.T
    coupled = np.abs(overlap) > tolerances.NO_SHARE
    np.fill_diagonal(coupled, False)
    if not coupled.any():
        return basis
    shares = np.minimum(overlap.diagonal(), (second**2).sum(axis=1))
    pending, weight = [np.flatnonzero(coupled.any(axis=0) & (shares > tolerances.NO_SHARE))], weights(rows)
    while pending:
        if len(group := pending.pop()) < 2:
            continue
        if cut := _stiff_cut(weight[group]):
            light, heavy = group[weight[group] < cut], group[weight[group] >= cut]
            if np.abs(overlap[light[:, None], heavy]).max() < tolerances.NO_COUPLING:
                pending += [light, heavy]
                continue
        basis[group[:, None], group] = _singular_vectors(first[group], second[group])
    return basis


def _refined(basis: Array, first: Array, second: Array) -> Array:
    """Turn the axes by the tiny angles that an SVD cannot see, each to its own precision.

    An equality's inputs must speak of one quantity. A trace of a heavy axis's enormous mean in one of them
    would put them in conflict.
    """
    one = np.eye(len(basis))
    for _ in range(_REFINEMENTS):
        a, b = (part @ part.T for part in (basis.T @ first, basis.T @ second))
        # Both hold the same overlaps but for the sign. The group with the smaller shares has more digits.
        from_first = np.add.outer(a.diagonal(), a.diagonal()) < 1
        overlaps = np.where(from_first, a, -b)
        gaps = np.where(from_first, *(np.subtract.outer(s, s) for s in (-a.diagonal(), b.diagonal())))
        shared = np.minimum(a.diagonal(), b.diagonal()) > tolerances.NO_SHARE
        small = (np.abs(overlaps) < _SMALL_ANGLE * np.abs(gaps)) & np.logical_or.outer(shared, shared)
        halves = np.divide(overlaps, 2 * gaps, out=np.zeros_like(gaps), where=small)
        if not halves.any():
            break
        basis = basis @ np.linalg.solve(one - halves, one + halves)  # Cayley's form of a rotation.
    return basis


def _stiff_cut(weight: Array) -> float:
    """The weight that parts heavy rows from light ones at their widest gap, or 0 if none are stiff."""
    ordered = sorted(filter(None, weight.tolist()))
    if not ordered or ordered[-1] <= tolerances.STIFF_WEIGHTS * ordered[0]:
        return 0.0
    return float(ordered[1 + int(np.diff(np.log(ordered)).argmax())])


def _singular_vectors(first: Array, second: Array) -> Array:
    """An SVD cannot resolve singular values near 1, so each matrix gives the axes where it is small."""
    if first.shape[1] < second.shape[1]:
        first, second = second, first
    vectors, sizes, _, _ = lapack().dgesvd(second)
    basis: Array = vectors
    if (large := int(np.count_nonzero(sizes > _NEARLY_ALL))) > 1:
        basis[:, :large] = basis[:, :large] @ lapack().dgesvd(basis[:, :large].T @ first)[0]
    return basis
