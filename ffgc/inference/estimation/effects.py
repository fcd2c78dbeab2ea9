"""Random slopes: effects with a fitted correlation, which data multiply.

If the data lie far from 0, the top is on a knife edge, where that correlation is within a hair of ±1. The
search's own axes seldom meet it. Seen through the gains, the covariance is as well scaled as if the data were
centred, so further climbs move its Cholesky factor there, as lme4 does for centred data (Bates et al. 2015).
"""

from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array, widen
from ffgc.errors import FFGError, Span
from ffgc.inference.estimation.axes import Space
from ffgc.inference.estimation.objective import Objective, Point
from ffgc.inference.estimation.roles import terms_on, trying
from ffgc.inference.estimation.search import climb
from ffgc.ir.expressions import Expr
from ffgc.ir.model import IR, STRIDE, Block

_SIZES = (1.0, 0.3, 3.0, 0.1)  # Of the effects at each start, in the data's unit.
_DIFFERENCE = 1e-6
_LEVEL = 1e-3  # The slope at which a climb ends.


class Covariate(NamedTuple):
    span: Span
    name: str
    centre: float
    spread: float


class RandomSlopes:
    def __init__(self, model: IR, space: Space) -> None:
        self._model, self._space = model, space
        self.covariates: list[Covariate] = []
        correlated, gains = _correlated(model), dict[Expr, list[Array]]()
        for block in model.blocks:
            for name, variance in correlated.items():
                if found := _covariates(model, block, name):
                    self.covariates += found
                    gains.setdefault(variance, []).append(_gains(model, block, name, variance.shape[0]))
        # For each covariance, a matrix that turns effects whose gains are orthonormal into the model's own.
        self._mixings: dict[Expr, Array] = {}
        for variance, parts in gains.items():
            rows = np.vstack(parts)
            sizes = np.linalg.norm(rows, axis=0)
            if sizes.min() > 0 and np.linalg.matrix_rank(rows / sizes) == len(sizes):
                self._mixings[variance] = np.linalg.inv(np.linalg.qr(rows, "r")) * len(rows) ** 0.5

    def tops(self, objective: Objective, start: Array, top: Array, strides: Array) -> list[Point]:
        """Rough ones. The covariances' params are charted around `start`, and the others begin at `top`."""
        if not self._mixings:
            return []
        own = [any(axis.name in variance.depends for variance in self._mixings) for axis in self._space.axes]
        base = np.where(own, start, top)
        try:
            shape = self._shape_at(base)
            changes = np.array([self._shape_at(base + step) - shape for step in np.diag(strides) / 10]).T * 10
        except (FFGError, np.linalg.LinAlgError):  # A covariance that is singular has no knife edge.
            return []
        mixings = [mixing * self._space.unit for mixing in self._mixings.values()]
        chart = _Chart(objective, mixings, base, shape, changes, strides)
        random, found = np.random.default_rng(0), []
        for size in _SIZES:
            spot = np.append(size * random.normal(size=len(shape)), np.zeros(chart.others))
            lengths = np.append(np.full(len(shape), size / 2), np.ones(chart.others))
            if (height := objective(chart.place(spot), True)) > -np.inf:
                end = climb(chart, Point(spot, height), np.diag(lengths), _LEVEL)
                found.append(Point(chart.place(end.place), end.height))
        return found

    def _shape_at(self, place: Array) -> Array:
        with trying(self._model, self._space.values(place)):
            return np.concatenate([_shape(np.linalg.cholesky(each.value[0])) for each in self._mixings])


class _Chart:
    """The evidence at a *spot*: the entries of each factor, then the directions that change no covariance.

    A covariance's shape is linear in the axes if its params are deviations or variances, and correlations.
    Otherwise a spot stands for another covariance than was meant, but its height is still a true one.
    """

    def __init__(
        self,
        objective: Objective,
        mixings: list[Array],
        base: Array,
        shape: Array,
        changes: Array,
        strides: Array,
    ) -> None:
        from scipy.linalg import null_space  # Here, since it is slow to import.

        self._objective, self._mixings, self._base, self._shape = objective, mixings, base, shape
        rest = null_space(changes, 1e-9)
        self._directions = strides[:, None] * np.hstack([np.linalg.pinv(changes, 1e-9), rest])
        self.others: int = rest.shape[1]

    def place(self, spot: Array) -> Array:
        shapes = []
        for mixing in self._mixings:
            factor, lower = np.zeros(mixing.shape), np.tril_indices(len(mixing))
            factor[lower], spot = np.split(spot, [len(lower[0])])
            root = np.transpose(np.linalg.qr((mixing @ factor).T, "r"))
            shapes.append(_shape(root * np.copysign(1, root.diagonal())))
        shift = np.append(np.concatenate(shapes) - self._shape, spot)
        return np.asarray(self._base + self._directions @ shift)

    def with_slopes(self, place: Array, basis: Array) -> tuple[float, Array]:
        moves = np.array([self.place(place + d) - self.place(place - d) for d in _DIFFERENCE * basis.T]).T
        lengths = np.linalg.norm(moves, axis=0) + np.finfo(float).tiny
        height, slopes = self._objective.with_slopes(self.place(place), moves / lengths)
        return height, slopes * lengths / (2 * _DIFFERENCE)


def _shape(root: Array) -> Array:
    """The log variances and the logits of the partial correlations, from a Cholesky factor."""
    left = np.hypot.accumulate(np.abs(root[:, ::-1]), axis=1)[:, ::-1]
    rows, columns = np.tril_indices(len(root), -1)
    return np.append(2 * np.log(left[:, 0]), 2 * np.arcsinh(root[rows, columns] / left[rows, columns + 1]))


def _correlated(model: IR) -> dict[str, Expr]:
    """The covariance of each variable whose correlations follow a param."""
    found = {}
    for block in model.blocks:
        variance, targets = block.variance, block.targets
        if targets is not None and variance and variance.shape and variance.depends & model.free:
            across = model.parameter_slopes({variance: np.triu(np.ones(variance.value.shape), 1)})
            if any(across.values()):
                found[model.variables.names[targets.item(0) // STRIDE]] = variance
    return found


def _covariates(model: IR, block: Block, name: str) -> list[Covariate]:
    found = []
    for _, gain in terms_on(model, block, name):
        if data := sorted(gain.depends & model.data.keys()):
            values = gain.by_lane()
            centres, spreads = values.mean(axis=0), values.std(axis=0)
            for k in np.flatnonzero(np.ptp(values, axis=0) > 0):
                column = min(data, key=lambda column: abs(np.nanmean(model.data[column]) - centres[k]))
                found.append(Covariate(block.span, column, centres.item(k), spreads.item(k)))
    return found


def _gains(model: IR, block: Block, name: str, size: int) -> Array:
    """A row for each equation of each lane, with a column for each component of the variable."""
    rows = np.zeros((len(block), block.size, size))
    for ids, gain in terms_on(model, block, name):
        picks = np.equal.outer(widen(ids, len(block)) % STRIDE, np.arange(size))
        values = widen(gain.value, len(block))
        rows += values @ picks if gain.shape else values[:, None, None] * picks
    return rows.reshape(-1, size)
