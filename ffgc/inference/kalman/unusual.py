"""The stages that cannot be batched: those with flat directions, and pools of observations."""

import math
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.inference.kalman.flat import Elimination, Rows, check_clear, eliminate, flat_columns
from ffgc.inference.kalman.matrices import Matrices
from ffgc.inference.kalman.pattern import Pattern
from ffgc.inference.kalman.state import DeclinedError, State
from ffgc.inference.kalman.triangles import norms
from ffgc.inference.kalman.update import updater


class PoolError(DeclinedError):
    """A pool cannot settle the flat directions that it involves. Smaller stages may."""


class Regression(NamedTuple):
    """A pool's least squares: design @ unknowns = target, whose last rows are the prior of ε."""

    design: Array
    inverse: Array  # Of the design's triangular factor.
    loadings: Array  # Of the kept variables on the unknowns.
    misfit: Array


class Unusual(NamedTuple):
    state: State
    rows: Rows  # After the update.
    constraints: int  # Those that are left among the rows.
    log_scale: float  # The evidence that those do not account for.
    narrowing: float  # Of a pool.
    solved: Elimination | Regression


def unusual_stage(pattern: Pattern, matrices: Matrices, member: int, state: State, smooth: bool) -> Unusual:
    gain, new, noise, offset, floor = (part[member % len(part)] for part in matrices[:5])
    before, constraints, count = pattern.before, pattern.constraints, pattern.rows
    extra = before * smooth
    flat, flat_size = flat_columns(state, gain, new, extra)
    width = before + noise.shape[1]
    array = np.zeros(
        (len(flat), width if pattern.outline.pooled else max(width, constraints + pattern.after))
    )
    array[:count, :before], array[:count, before:width] = gain @ state.root, noise
    array[count : count + extra, :extra] = np.eye(extra)
    means, size = np.zeros((2, len(flat)))
    means[:count] = gain @ state.mean + offset
    size[:count] = np.abs(gain) @ norms(state.root) + norms(noise)
    rows = Rows(means, array, flat, flat_size, size)
    solved: Elimination | Regression
    if pattern.outline.pooled:
        rows, solved, log_scale, narrowing = _regress(rows, floor, pattern.after)
        constraints = 0
    else:
        solved = eliminate(rows, constraints)
        rows, log_scale, narrowing = solved.rows, solved.log_scale, 1.0
        constraints -= len(solved.spent)
    check_clear(rows)
    update = updater(rows.array.shape, constraints, pattern.after, constraints > 0 and not floor.all())
    state = State(*update(rows.array, rows.means))
    kept = slice(constraints, constraints + pattern.after)
    if rows.flat.shape[1]:
        state = state._replace(flat=rows.flat[kept], flat_size=rows.flat_size[kept])
    return Unusual(state, rows, constraints, log_scale, narrowing, solved)


def _regress(rows: Rows, deviations: Array, kept: int) -> tuple[Rows, Regression, float, float]:
    """Update by one QR in information form, which keeps its digits under any prior, however wide."""
    count, normals = len(deviations), rows.array.shape[1]
    involved = rows.flat[:count].any(axis=0)
    loadings = np.hstack([rows.flat[:, involved], rows.array])
    unknowns, flats = loadings.shape[1], int(involved.sum())
    if flats > count:
        raise PoolError
    system = np.zeros((count + normals, unknowns + 1))
    system[:count] = np.column_stack([loadings[:count], -rows.means[:count]]) / deviations[:, None]
    system[count:, flats:-1] = np.eye(normals)
    triangle = np.asarray(np.linalg.qr(system, "r"))[:unknowns]
    pivots = np.abs(triangle.diagonal())
    if not (np.isfinite(triangle).all() and pivots.all()):
        raise PoolError
    solution = np.linalg.solve(triangle[:, :-1], np.column_stack([np.eye(unknowns), triangle[:, -1]]))
    inverse, estimate, design = solution[:, :-1], solution[:, -1], system[:, :-1]
    scales = norms(design.T)
    scales[:flats] = norms(rows.flat_size[:count, involved].T / deviations)
    narrowing = float((scales * norms(inverse)).max(initial=1))
    misfit = design @ estimate - system[:, -1]
    log_scale = -0.5 * (misfit @ misfit + (count - flats) * math.log(2 * math.pi))
    log_scale -= np.log(pivots).sum() + np.log(deviations).sum()
    loadings = loadings[count:]
    array = np.zeros((len(loadings), max(unknowns, kept)))
    array[:, :unknowns] = loadings @ inverse
    flat, flat_size = rows.flat[count:, ~involved], rows.flat_size[count:, ~involved]
    after = Rows(rows.means[count:] + loadings @ estimate, array, flat, flat_size, norms(array))
    return after, Regression(design, inverse, loadings[:kept], misfit), float(log_scale), narrowing
