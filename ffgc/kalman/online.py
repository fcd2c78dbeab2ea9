"""One row of a stream: a filter step that is prepared once, and run on each new observation."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ffgc.algebra.moments import Moments
from ffgc.kalman.backward import moments
from ffgc.kalman.flat import Elimination
from ffgc.kalman.forward import LOG_2PI, blank_arrays
from ffgc.kalman.matrices import build_matrices
from ffgc.kalman.stages import Outline, Pattern, relate
from ffgc.kalman.state import MOST_NARROWING, DeclinedError, State
from ffgc.kalman.triangles import lower, norms
from ffgc.kalman.unusual import unusual_stage
from ffgc.kalman.update import is_rounding, updater
from ffgc.language.factors import Factor, Query

Outcome = tuple[State, list[Moments], list[float], float]


class Step:
    """The first `carried` variables come from the state, and those in `kept` make the next one."""

    def __init__(
        self,
        sizes: Sequence[int],
        carried: int,
        factors: Sequence[Factor],
        queries: Sequence[Query],
        kept: Sequence[int],
    ) -> None:
        times = [min(query.time, len(factors)) for query in queries]
        self._stages: list[_Stage] = []
        live, start = list(range(carried)), 0
        for end in sorted({*times, len(factors)}):
            slots = {variable: slot for slot, variable in enumerate(live)}
            relations = relate(factors[start:end], slots)
            asked = [query.variable for query, time in zip(queries, times, strict=True) if time == end]
            for variable in asked if end < len(factors) else [*asked, *kept]:
                slots.setdefault(variable, len(slots))
            before, live = len(live), list(slots if end < len(factors) else kept)
            places = (tuple(slots[variable] for variable in group) for group in (live, asked))
            pattern = Pattern(Outline(before, tuple(sizes[v] for v in slots), relations, *places, (), False))
            pattern.factors.append(list(range(start, end)))
            self._stages.append(_Stage(pattern, factors))
            start = end
        self._ranks: list[int] = np.argsort(np.argsort(times, kind="stable")).tolist()

    @np.errstate(all="ignore")
    def __call__(self, state: State, observed: Sequence[float]) -> Outcome:
        """The next state, a belief for each query, the standardised innovations, and their log density.

        `observed` stands in for the factors' own observed values. An observation that is spent on a flat
        direction has NaN for its innovation.
        """
        beliefs: list[Moments] = []
        innovations: list[float] = []
        log_density = 0.0
        for stage in self._stages:
            start = len(innovations)
            state, answers, errors, density = stage.run(state, observed[start : start + len(stage.observed)])
            beliefs += answers
            innovations += errors
            log_density += density
        return state, [beliefs[rank] for rank in self._ranks], innovations, log_density


class _Stage:
    @np.errstate(all="ignore")
    def __init__(self, pattern: Pattern, factors: Sequence[Factor]) -> None:
        self._pattern = pattern
        zeroed = [f if f.observed is None else replace(f, observed=0 * f.observed) for f in factors]
        matrices = self._matrices = build_matrices(pattern, zeroed)
        self.observed = [
            row
            for number, rows in zip(pattern.factors[0], pattern.constraint_rows, strict=True)
            if factors[number].observed is not None
            for row in rows
        ]
        self._offset = matrices.offset[0]
        self._gain, self._reach = matrices.gain[0], np.abs(matrices.gain[0])
        self._noise, self._exact = norms(matrices.noise[0]), not matrices.floor.all()
        self._floor = [floor or matrices.finest for floor in matrices.floor[0].tolist()]
        self._array = blank_arrays(pattern, matrices, False)[0][0]
        if not pattern.flats:
            self._update = updater(self._array.shape, pattern.constraints, pattern.after, self._exact)

    def run(self, state: State, observed: Sequence[float]) -> Outcome:
        pattern, means = self._pattern, self._offset.copy()
        for row, value in zip(self.observed, observed, strict=True):
            means[row] -= value
        rows: Sequence[int] = range(pattern.constraints)
        if state.flat is None and not pattern.flats:
            array, free, log_density = self._array.copy(), None, 0.0
            array[:, : pattern.before] = self._gain.dot(state.root)
            means += self._gain.dot(state.mean)
            sizes = self._reach.dot(np.abs(state.root).sum(axis=1)) + self._noise
            state = State(*self._update(array, means))
        else:
            done = unusual_stage(pattern, self._matrices._replace(offset=means[None]), 0, state, False)
            assert isinstance(done.solved, Elimination)
            spent = done.solved.spent
            if (done.solved.spent_size > MOST_NARROWING * np.array(self._floor)[spent]).any():
                raise DeclinedError("too few digits are left")
            rows = [row for row in rows if row not in spent]
            means, array, flat, _, sizes = done.rows
            free = flat[len(rows) :].any(axis=1)
            state, log_density = done.state.without_lost_directions(), done.log_scale
            if state.flats < done.state.flats:
                log_density = math.nan
        first, errors = len(rows), {}
        for k, row in enumerate(rows):
            pivot = abs(array.item(k, k))
            if not pivot or not sizes.item(k) <= MOST_NARROWING * min(pivot, self._floor[row]):
                raise DeclinedError("too few digits are left")
            error = errors[row] = -means.item(k) / pivot
            log_density -= 0.5 * (error * error + LOG_2PI) + math.log(pivot)
        means, roots = means[first:], array[first:, first:]
        roots = roots * lower(*roots.shape)
        variances = (roots * roots).sum(axis=1)
        if not math.isfinite(sum(variances.tolist()) + sum(means.tolist())):
            raise DeclinedError("overflow")
        known = is_rounding(np.sqrt(variances), sizes[first:])
        plain = free is None and True not in known.tolist()
        beliefs: list[Moments] = []
        for slot in pattern.outline.filtered:
            own = pattern.rows_of[slot]
            if plain:
                mean, covariance = means[own].copy(), roots[own].dot(roots[own].T)
            else:
                mean, covariance = moments(
                    means[own], roots[own], known[own], None if free is None else free[own]
                )
            beliefs.append((mean, covariance) if len(mean) > 1 else (mean.item(), covariance.item()))
        return state, beliefs, [errors.get(row, math.nan) for row in self.observed], log_density
