"""A forward pass in which the caller rewrites each filtered variable before any later factor sees it."""

from collections.abc import Callable

import numpy as np

from ffgc.arrays import Array, Ints, Mask
from ffgc.inference.kalman.diffuse import State, diffuse_stage
from ffgc.inference.kalman.ordering import order_factors
from ffgc.inference.kalman.stages import Cutting, plan_stages
from ffgc.inference.kalman.update import DeclinedError, lower, updater
from ffgc.ir.coefficients import Coefficients
from ffgc.ir.incidence import Incidence
from ffgc.tolerances import MOST_NARROWING_FOR_RESIDUALS

# From a query's number, and the means, root and flat components of its belief, to (matrix, shift).
Amend = Callable[[int, Array, Array, Mask | None], tuple[Array, Array]]


class AmendingFilter:
    """Each query has a time of its own. Between runs, the coefficients may change."""

    def __init__(self, coefficients: Coefficients, table: Incidence, asked: Ints, times: Ints) -> None:
        self._plan = plan_stages(coefficients, table, order_factors(table, asked, times), Cutting(pool=False))

    @property
    def work(self) -> float:
        """About how many operations a run takes."""
        return sum(len(pattern.stages) * float(pattern.rows) ** 3 for pattern in self._plan.patterns)

    def run(self, amend: Amend) -> None:
        """The queried variable x becomes matrix @ x + shift. It raises DeclinedError if digits are lost."""
        plan, state = self._plan, State.empty()
        numbers, counts, tools = [p.matrices() for p in plan.patterns], [0] * len(plan.patterns), []
        for pattern, matrices in zip(plan.patterns, numbers, strict=True):
            shape = (
                pattern.rows,
                max(pattern.before + matrices.noise.shape[2], pattern.constraints + pattern.after),
            )
            tools.append((shape, updater(shape, pattern.constraints, pattern.after, matrices.exact)))
        for kind in plan.sequence:
            pattern, matrices, member = plan.patterns[kind], numbers[kind], counts[kind]
            counts[kind] += 1
            if pattern.flats or state.flat is not None:
                done = diffuse_stage(pattern, matrices, member, state, False)
                (means, array, flat, *_), seen, state = done.rows, done.constraints, done.state
                state = state.without_lost_directions()
            else:
                (shape, update), seen, flat = tools[kind], pattern.constraints, None
                gain, noise = (part[member % len(part)] for part in (matrices.gain, matrices.noise))
                array, means = np.zeros(shape), gain.dot(state.mean) + matrices.offset[member]
                array[:, : pattern.before] = gain.dot(state.root)
                array[:, pattern.before : pattern.before + noise.shape[1]] = noise
                state = State(*update(array, means))
            if seen:
                floor = min(filter(None, matrices.floor[member].tolist()), default=np.inf)
                pivots = list(map(abs, array.diagonal()[:seen].tolist()))
                if not 0 < min(pivots) <= max(pivots) <= MOST_NARROWING_FOR_RESIDUALS * floor:
                    raise DeclinedError("too few digits are left")
            for slot, query in zip(pattern.filtered, pattern.queries[member].tolist(), strict=False):
                own = pattern.rows_of[slot]
                rows = slice(seen + own.start, seen + own.stop)
                root = (array[rows] * lower(*array.shape)[rows])[:, seen:]
                matrix, shift = amend(
                    query, means[rows], root, None if flat is None else np.asarray(flat[rows].any(axis=1))
                )
                if own.stop <= pattern.after:
                    state.mean[own], state.root[own] = (
                        matrix.dot(state.mean[own]) + shift,
                        matrix.dot(state.root[own]),
                    )
                    if state.flat is not None and state.flat_size is not None:
                        state.flat[own] = matrix.dot(state.flat[own])
                        state.flat_size[own] = np.abs(matrix).dot(state.flat_size[own])
