"""Lowering vector messages to scalar circuits, along axes that depend on gains and variances only.

Sides have unit variance, so any orthogonal mix of them is again a set of independent messages. Both
multiplying two sets of rows and integrating a variable out give new sides M₁·a + M₂·b with orthonormal
[M₁ M₂]. Its cosine-sine decomposition turns that into independent axes, each of which takes one scalar
message from each side: one equality or addition circuit, or none where a side has no share.
"""

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array, Mask
from ffgc.gaussian.jacobian_factor import weights
from ffgc.gaussian.lu import lapack
from ffgc.spiking.lowering.program import Circuit, Signal
from ffgc.spiking.lowering.registers import Registers

_SMALL_ANGLE, _REFINEMENTS = 0.01, 2
_NEARLY_ALL = 0.9999


def linear_map(registers: Registers, matrix: Array, rhs: list[Signal]) -> list[Signal]:
    sources, gains = _as_matrix(rhs)
    return _as_signals(registers, sources, matrix @ gains)


def combine_in_circuits(
    registers: Registers,
    kind: Circuit,
    mixing: Array,
    rhs: list[Signal],
    first: Mask,
    rows: Array,
    port: int,
) -> list[Signal]:
    """The sides mixing @ sides of `rows`, with what the two groups of sides share computed by circuits."""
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
    """Store axes that pass circuit after circuit by, before they come to read every earlier register."""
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
    """The registers that the sides read, and a row of gains for each side."""
    blank = {register: 0.0 for side in rhs for register in side}
    gains = np.array([[*(blank | side).values()] for side in rhs])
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
    mixed = (
        coupled.any(axis=0)
        & (overlap.diagonal() > tolerances.NO_SHARE)
        & ((second**2).sum(axis=1) > tolerances.NO_SHARE)
    )
    pending, weight = [np.flatnonzero(mixed)], weights(rows)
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
    """A weight in the widest gap between rows, or 0 if all are of a kind."""
    ordered = sorted(filter(None, weight.tolist()))
    if not ordered or ordered[-1] <= tolerances.STIFF_WEIGHTS * ordered[0]:
        return 0.0
    return float(ordered[1 + int(np.diff(np.log(ordered)).argmax())])


def _singular_vectors(first: Array, second: Array) -> Array:
    """An SVD cannot resolve singular values near 1, so each side gives the axes where it is small."""
    if first.shape[1] < second.shape[1]:
        first, second = second, first
    vectors, sizes, _, _ = lapack().dgesvd(second)
    basis: Array = vectors
    if (large := int(np.count_nonzero(sizes > _NEARLY_ALL))) > 1:
        basis[:, :large] = basis[:, :large] @ lapack().dgesvd(basis[:, :large].T @ first)[0]
    return basis
