"""One row of a stream as one stage of the filter."""

import math

import numpy as np

from ffgc.arrays import Array
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.gaussian.scalars import LOG_2PI
from ffgc.inference.kalman.diffuse import State
from ffgc.inference.kalman.update import DeclinedError, lower, norms, updater
from ffgc.ir.rows import Form
from ffgc.tolerances import MOST_NARROWING_IN_A_ROW, ZERO_DEVIATION

_MOST_SQUARED = MOST_NARROWING_IN_A_ROW**2


class RowFilter:
    """For the rows of one form. It declines one that has a flat variable, or leaves a singular state."""

    def __init__(self, form: Form) -> None:
        model, table = form.model, form.table
        self._step = step = form.step
        firsts, times = table.first[model.queries.variables], model.queries.times
        is_known = (model.queries.variables < form.carried) | (firsts < times)
        self._is_ordinary = bool(step.rows and not step.flats and is_known.all())
        self._seen, self._end = seen, end = step.constraints, step.constraints + step.after
        self._shape = step.rows, max(step.before + len(step.noisy), end)
        self._update = updater(self._shape, seen, step.after, False)
        self._lower, self._ones = lower(*self._shape), np.ones(self._shape[1])
        observed = np.isin(np.repeat(np.arange(len(table)), table.rows), model.observations())
        self._observed: list[int] = np.flatnonzero(observed[step.constraining]).tolist()
        # For each query: the number of constraints before it, and its rows.
        self._answers: list[tuple[int, int | slice]] = []
        counts = np.searchsorted(step.constraining, step.coefficients.starts[times]).tolist()
        for variable, count in zip(model.queries.variables.tolist(), counts, strict=True):
            first, last = seen + step.rows_of[variable].start, seen + step.rows_of[variable].stop
            self._answers.append((count, first if last == first + 1 else slice(first, last)))
        self._noise: Array | None = None  # That of the last row, with what follows from it.
        self._blank, self._floors = np.zeros(0), list[float]()
        self._looks_back = any(count < seen for count, _ in self._answers)

    def run(self, state: State) -> tuple[State, list[Moments], list[float], float]:
        """The next state, each query's belief, the standardised innovations, and their log density."""
        step, seen = self._step, self._seen
        if not self._is_ordinary:
            raise DeclinedError("the row has a flat variable")
        matrices = step.matrices()
        if matrices.noise is not self._noise:
            self._noise, self._blank = matrices.noise, np.zeros(self._shape)
            self._blank[:, step.before : step.before + self._noise.shape[2]] = self._noise[0]
            self._floors = [floor or math.inf for floor in matrices.floor.tolist()[0]]
        gain, array = matrices.gain[0], self._blank.copy()
        array[:, : step.before] = gain.dot(state.root)
        means = gain.dot(state.mean)
        means += matrices.offset[0]
        predicted = means.copy() if self._looks_back else means
        following = State(*self._update(array, means))
        array *= self._lower
        # With no noise to hide it, what cancels within a row matters too.
        sizes = np.abs(gain).dot(norms(state.root)) + norms(self._blank) if matrices.exact else None
        squares = ((array * array).dot(self._ones) if sizes is None else sizes * sizes).tolist()
        pivots, found = array.diagonal().tolist(), means.tolist()
        total = 0.0
        for k, floor in enumerate(self._floors):
            if not 0 < abs(pivots[k]) <= MOST_NARROWING_IN_A_ROW * floor:
                raise DeclinedError("an observation narrows the belief too far")
            total += found[k] * found[k] + 2 * math.log(abs(pivots[k])) + LOG_2PI
        for k in range(self._end):
            if not squares[k] <= _MOST_SQUARED * pivots[k] * pivots[k]:
                raise DeclinedError("too many digits would cancel")
        if not math.isfinite(sum(squares) + sum(found)):
            raise DeclinedError("it overflows")
        beliefs: list[Moments] = []
        for count, rows in self._answers:
            mean = means[rows] if count == seen else predicted[rows] - array[rows, :count].dot(means[:count])
            part = (
                array[rows, count:] if sizes is None else _without_rounding(array[rows, count:], sizes[rows])
            )
            if isinstance(rows, int):
                beliefs.append((float(mean) + 0.0, float(part.dot(part))))
            else:
                beliefs.append((mean.copy(), part.dot(part.T)))
        innovations = [-found[k] if pivots[k] > 0 else found[k] for k in self._observed]
        return following, beliefs, innovations, -0.5 * total


def _without_rounding(root: Array, sizes: Array) -> Array:
    """What an exact observation has fixed has no variance at all."""
    deviations = norms(root)
    known = deviations <= ZERO_DEVIATION * sizes
    if np.any(~known & (MOST_NARROWING_IN_A_ROW * deviations < sizes)):
        raise DeclinedError("too many digits would cancel")
    return np.asarray(root * ~known[..., None])
