"""An ordinary row of a Kalman filter as one QR factorisation, in square-root form.

Everything in the row is a linear function of the carried state and of independent noise. Its square root
has a column for each observed component, in order, then for the state to hand on, then for each answer.
Triangularising that conditions each column on the observations before it.
"""

import functools
import math

import numpy as np
from scipy.linalg import lapack

from ffgc.arrays import Array
from ffgc.frontend.rows.row import Form
from ffgc.gaussian.jacobian_factor import Moments
from ffgc.gaussian.matrices import square_root
from ffgc.ir.factors import Factor

MOST_SHRINKAGE = 1e6  # Of a standard deviation in one row. Past this, too many digits would cancel.
_MOST_SQUARED = MOST_SHRINKAGE**2
_LOG_2PI = math.log(2 * math.pi)


# The next state, each query's belief, the standardised innovations, and their log density. A state is
# the mean, above the rows of a square root of the covariance.
Stepped = tuple[Array, list[Moments], list[float], float]


class KalmanStep:
    def __init__(
        self, form: Form, outputs: Array, tests: list[tuple[float, bool]], before: list[int]
    ) -> None:
        """`outputs` has a row for each column described above, over 1, the carried state and the noise.

        `tests` has the noise of each column that conditions the rest, and whether it is an observation.
        `before` says how many of those precede each factor.
        """
        variables = form.model.variables
        width = sum([variable.size for variable in variables[: form.carried]])
        self._seen, self._end = len(tests), len(tests) + sum([variables[number].size for number in form.kept])
        self._offsets, self._gains = outputs[:, 0].copy(), outputs[:, 1 : width + 1].T.copy()
        self._work = np.zeros((max(outputs.shape[1], self._end + 1), len(outputs)))
        self._work[: outputs.shape[1]] = outputs.T
        self._upper, self._ones = _upper(len(self._work) - 1, len(outputs))
        self._ceilings = [noise * MOST_SHRINKAGE for noise, _ in tests]
        places = [place for place, (_, observed) in enumerate(tests) if observed]
        self._observed = places if len(places) < len(tests) else None
        self._answers: list[tuple[int, int | slice]] = []
        start = self._end
        for query in form.model.queries:
            size = variables[query.variable].size
            self._answers.append((before[query.time], slice(start, start + size) if size > 1 else start))
            start += size

    def run(self, state: Array, observed: list[float]) -> Stepped | None:
        """None where floating point would not hold the result to its usual accuracy."""
        seen, end, work = self._seen, self._end, self._work.copy()
        state.dot(self._gains, out=work[: len(state)])
        mean, root = work[0] + self._offsets, lapack.dgeqrf(work[1:])[0]
        root *= self._upper
        squares, diagonal = self._ones.dot(root * root).tolist(), root.diagonal().tolist()
        for k in range(end):
            pivot = abs(diagonal[k])
            if not squares[k] <= _MOST_SQUARED * pivot * pivot or (
                k < seen and not 0 < pivot <= self._ceilings[k]
            ):
                return None
        if self._observed is not None:
            given = dict(zip(self._observed, observed, strict=True))
            observed = [given.get(place, 0.0) for place in range(seen)]
        after, innovations, total = mean, list[float](), 0.0
        means = [mean]  # After each number of observations.
        for k, value in enumerate(observed):
            pivot = diagonal[k]
            weight = (value - after.item(k)) / pivot
            means.append(after := after + weight * root[k])
            innovations.append(weight if pivot > 0 else -weight)
            total += weight * weight + 2 * math.log(abs(pivot)) + _LOG_2PI
        if not math.isfinite(sum(squares) + sum(after.tolist())):
            return None
        beliefs: list[Moments] = []
        for count, place in self._answers:
            part = root[count:, place]
            if isinstance(place, int):
                beliefs.append((means[count].item(place) + 0.0, float(part.dot(part))))
            else:
                beliefs.append((means[count][place], part.T.dot(part)))
        following = np.empty((end - seen + 1, end - seen))
        following[0], following[1:] = after[seen:end], root[seen:end, seen:end]
        if self._observed is not None:
            innovations = [innovations[place] for place in self._observed]
        return following, beliefs, innovations, -0.5 * total


@functools.lru_cache(maxsize=16)
def _upper(rows: int, columns: int) -> tuple[Array, Array]:
    return np.tri(columns, rows).T, np.ones(rows)


def prepare_step(form: Form) -> KalmanStep | None:
    """None if the row has a flat variable, or an observation without noise."""
    variables, factors, defining = form.model.variables, form.model.factors, _defining(form)
    if len(defining) + form.carried < len(variables) or any(factor.equal for factor in factors):
        return None
    column = 1 + sum(variable.size for variable in variables[: form.carried])
    width = column + sum(factor.size for factor in factors if factor.variance is not None)
    rows: dict[int, Array] = {}
    start = 1
    for number, variable in enumerate(variables[: form.carried]):
        rows[number], start = np.eye(variable.size, width, start), start + variable.size
    seen, tests, before = [np.zeros((0, width))], list[tuple[float, bool]](), list[int]()
    for number, factor in enumerate(factors):
        before.append(len(tests))
        row, root = _mean(factor, rows, width), _noise(factor)
        row[:, column : column + root.shape[1]] = root
        column += root.shape[1]
        if number in defining:
            rows[factor.target] = row
            continue
        if root.shape[1] < factor.size:
            return None
        if factor.observed is None:  # A second ~ on a variable observes that the two sides differ by 0.
            row -= rows[factor.target][factor.component or 0 :][: factor.size]
        seen.append(row)
        tests += [(math.hypot(*noise), factor.observed is not None) for noise in root.tolist()]
    wanted = [*form.kept, *(query.variable for query in form.model.queries)]
    outputs = np.concatenate([*seen, *(rows[number] for number in wanted)])
    return KalmanStep(form, outputs, tests, [*before, len(tests)]) if len(outputs) and width > 1 else None


def _defining(form: Form) -> set[int]:
    """The factors that give a new variable its whole distribution, before anything else mentions it."""
    met, found = set(range(form.carried)), set()
    for number, factor in enumerate(form.model.factors):
        met.update(variable for variable, _ in factor.terms)
        if factor.target >= 0 and factor.target not in met and factor.component is None:
            asked = (q for q in form.model.queries if q.variable == factor.target and q.time <= number)
            found |= set() if any(asked) else {number}
        met.add(factor.target)
    return found


def _mean(factor: Factor, rows: dict[int, Array], width: int) -> Array:
    row = np.zeros((factor.size, width))
    for variable, gain in factor.terms:
        row += gain * rows[variable] if isinstance(gain, float) else gain @ rows[variable]
    if factor.offset is not None:
        row[:, 0] += factor.offset
    return row


def _noise(factor: Factor) -> Array:
    variance = factor.variance
    if isinstance(variance, np.ndarray):
        root: Array = square_root(variance).root
    else:
        root = np.eye(factor.size, factor.size if variance else 0) * math.sqrt(variance or 0.0)
    return root
