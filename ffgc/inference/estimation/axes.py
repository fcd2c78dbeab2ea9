"""The space in which params are searched for: one axis for each, and where the search starts.

A *place* is a point of that space. An axis maps the whole line onto a param's range. A covariance matrix has
an axis for each variance and each partial correlation (Lewandowski, Kurowicka and Joe 2009), so every place
gives a valid one, in any units.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ffgc import tolerances
from ffgc.arrays import Array, Ints, widen
from ffgc.inference.estimation.roles import Role, find_roles, frequency_grid
from ffgc.ir.model import IR, Block, Parameter

_FARTHEST = 700.0
_GRID, _DECADES = 100, 15

Scale = tuple[float, float]  # A centre and a spread.


@dataclass
class SearchAxis:
    """Maps the whole line onto a param's range: by exp from one bound, or the logistic between two."""

    name: str
    low: float
    high: float
    given: float = 0.0  # The value that the model was elaborated with.
    guess: float | None = None  # From the data.
    step: float = 1.0  # A first step, on the line.
    power: float = 0.0  # For a spread, its power of the data's unit: 2 for a variance.
    linear: bool = False  # Whether it only shifts means, in proportion. It then has a single top.
    # The restricted evidence rises without end where the gains on flat variables become dependent.
    has_poles: bool = False
    grid: tuple[float, ...] = ()  # Places to scan, where the evidence may have many narrow tops.

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def is_interval(self) -> bool:
        return math.isfinite(self.high - self.low)

    def value(self, place: float) -> float:
        if not self.bounded:
            return place
        size = math.exp(min(place, _FARTHEST))
        if math.isinf(self.high):
            return self.low + size
        if math.isinf(self.low):
            return self.high - size
        share = (self.high - self.low) / (1 + math.exp(min(abs(place), _FARTHEST))) * math.isfinite(place)
        return self.low + share if place < 0 else self.high - share

    def place(self, value: float) -> float:
        if not self.bounded:
            return value
        gaps = [abs(value - bound) for bound in (self.low, self.high) if math.isfinite(bound)]
        return math.log(gaps[0]) - (math.log(gaps[1]) if len(gaps) > 1 else 0)

    def slope(self, place: float) -> float:
        """d value / d place."""
        if not self.bounded:
            return 1.0
        if not self.is_interval:
            return math.exp(min(place, _FARTHEST)) * (1 if math.isinf(self.high) else -1)
        size = math.exp(-abs(place))
        return (self.high - self.low) * size / (1 + size) ** 2


@dataclass
class _Covariance:
    names: list[str]  # Of its entries, row by row.
    axes: slice  # One for each entry of its lower triangle, row by row.
    size: int

    def root(self, place: Array) -> tuple[Array, Array, Array]:
        """The Cholesky factor, the partial correlations, and what each entry's row has left before it."""
        places = np.zeros((self.size, self.size))
        places[np.tril_indices(self.size)] = place[self.axes]
        halves = np.tril(places, -1) / 2
        shrinking = np.hstack([np.exp(places.diagonal() / 2)[:, None], 1 / np.cosh(halves[:, :-1])])
        left, partial = np.cumprod(shrinking, axis=1), np.tanh(halves)
        return left * (partial + np.eye(self.size)), partial, left

    def matrix(self, place: Array) -> Array:
        root = self.root(place)[0]
        return root @ root.T

    def jacobian(self, place: Array) -> Array:
        """Of the entries, by its axes."""
        (root, partial, left), (rows, columns) = self.root(place), np.tril_indices(self.size)
        own, axes = partial[rows, columns], np.arange(len(rows))
        moved = -root[rows] * (np.arange(self.size) > columns[:, None]) * own[:, None] / 2  # Each axis's row.
        moved[axes, columns] = left[rows, columns] * (1 - own**2) / 2
        moved[rows == columns] = root / 2
        changes = np.zeros((len(rows), self.size, self.size))
        changes[axes, rows] = moved @ root.T
        return np.asarray((changes + changes.swapaxes(1, 2)).reshape(len(rows), -1).T)


class Space:
    def __init__(self, model: IR) -> None:
        scales = _data_scales(model)
        free = {name: parameter for name, parameter in model.parameters.items() if not parameter.pinned}
        roles = find_roles(model)
        self.names = list(free)
        self.unit = scales[0][1]  # About the noise of the data.
        self.axes: list[SearchAxis] = []
        self.axes_of: dict[str, list[int]] = {}  # For each free param, the axes that set it.
        self._plain: dict[str, int] = {}
        self._covariances: list[_Covariance] = []
        for name, parameter in free.items():
            if not parameter.of_covariance:
                self._plain[name], self.axes_of[name] = len(self.axes), [len(self.axes)]
                self.axes.append(_axis(model, name, roles[name], *_scale_for(model, name, scales)))
            elif not any(parameter.index):
                self._add_covariance(
                    {n: p for n, p in free.items() if p.array == parameter.array}, model, scales
                )

    def values(self, place: Array) -> dict[str, float]:
        places = place.tolist()
        found = {name: self.axes[k].value(places[k]) for name, k in self._plain.items()}
        for covariance in self._covariances:
            found.update(zip(covariance.names, covariance.matrix(place).ravel().tolist(), strict=True))
        return found

    def gradient(self, place: Array, slopes: Mapping[str, float]) -> Array:
        """The chain rule from the params to the axes."""
        found, places = np.zeros(len(self.axes)), place.tolist()
        for name, k in self._plain.items():
            found[k] = slopes[name] * self.axes[k].slope(places[k]) if math.isfinite(places[k]) else 0
        for covariance in self._covariances:
            found[covariance.axes] = [slopes[name] for name in covariance.names] @ covariance.jacobian(place)
        return found

    def errors(self, place: Array, basis: Array) -> dict[str, float]:
        """The standard errors of the params, from columns that are independent errors of the place."""
        rows = {name: self.axes[k].slope(place[k]) * basis[k] for name, k in self._plain.items()}
        for covariance in self._covariances:
            rows.update(
                zip(covariance.names, covariance.jacobian(place) @ basis[covariance.axes], strict=True)
            )
        return {name: float(np.hypot.reduce(np.abs(row), initial=0)) for name, row in rows.items()}

    def _add_covariance(self, entries: dict[str, Parameter], model: IR, scales: list[Scale]) -> None:
        names, first, size = list(entries), len(self.axes), math.isqrt(len(entries))
        matrix = np.reshape([entry.value for entry in entries.values()], (size, size))
        root, has_start = np.linalg.cholesky(matrix), entries[names[0]].start is not None
        numbers = np.zeros((size, size), np.intp)
        for i, j in zip(*np.tril_indices(size), strict=True):
            name, numbers[i, j] = names[j * size + i], len(self.axes)
            if i == j:
                guess = None if has_start else _scale_for(model, name, scales)[1] ** 2
                self.axes.append(SearchAxis(name, 0, math.inf, matrix[i, i], guess, power=2))
            else:
                self.axes.append(SearchAxis(name, -1, 1, root[i, j] / np.hypot.reduce(root[i, j:])))
        for name, entry in entries.items():
            j, i = sorted(entry.index)
            self.axes_of[name] = [numbers.item(i, j)] if i == j else [*numbers[[i, j, i], [i, j, j]].tolist()]
        self._covariances.append(_Covariance(names, slice(first, len(self.axes)), size))


def evidence_ceiling(model: IR) -> float:
    """The log evidence of a fit that is perfect but for rounding. Beyond that it would rise without end."""
    sizes = np.abs(np.concatenate([values.ravel() for _, values in _observed(model)]))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    flats = model.variables.sizes[~model.variables.has_prior].sum()
    if len(sizes) <= flats:
        return math.inf
    return float(-np.mean(np.log(tolerances.PERFECT_FIT * sizes)) * (len(sizes) - flats))


def _scale_for(model: IR, name: str, scales: list[Scale]) -> Scale:
    """An array as long as the observed vectors is taken to have an entry, or a row, for each component."""
    parameter = model.parameters[name]
    return scales[
        parameter.index[0]
        if parameter.index and model.named[parameter.array or name].shape[0] == len(scales)
        else 0
    ]


def _axis(model: IR, name: str, role: Role, centre: float, spread: float) -> SearchAxis:
    parameter = model.parameters[name]
    axis = SearchAxis(
        name, parameter.low, parameter.high, parameter.value, power=role.power, linear=role.linear
    )
    axis.has_poles = role.on_flat
    values = frequency_grid(model, name, _across(axis)) if role.in_wave else []
    # Such a param may be a phase, or the time of a change. One that stays within ±1 is a coefficient.
    if axis.is_interval and max(-axis.low, axis.high) > 1 and not (role.power or role.linear):
        values = max(values, np.linspace(axis.low, axis.high, _GRID + 2)[1:-1].tolist(), key=len)
    elif (
        axis.bounded
        and not axis.is_interval
        and role.in_mean
        and not (values or role.linear or parameter.array)
    ):
        values = _across(axis)[::4]  # It may be a rate, in any units.
    axis.grid = tuple(sorted(axis.place(value) for value in values if axis.low < value < axis.high))
    guess = spread**role.power if role.power else centre if role.linear else None
    if (
        role.in_mean
        and len(set(parameter.index)) > 1
        and len(set(model.named[parameter.array or name].shape)) == 1
    ):
        guess = 0.0  # Off the diagonal of a square gain. No other number suits all units.
    if not axis.bounded and role.in_mean:
        axis.step = spread if role.linear else 0.25 * max(1, abs(parameter.value))
    if parameter.start is not None:
        axis.step /= 4
    elif guess is not None and axis.low < guess < axis.high:
        axis.guess = guess
    return axis


def _across(axis: SearchAxis) -> list[float]:
    """Values over all of an axis's range, in order, each within a third of the next."""
    places = np.arange(-_DECADES * math.log(10), _DECADES * math.log(10), 0.25).tolist()
    if axis.bounded:
        return sorted(set(map(axis.value, places)))
    return sorted(sign * math.exp(place) for sign in (1, -1) for place in places)


def _observed(model: IR) -> list[tuple[Block, Array]]:
    """Each block of observations, with a row of values for each. Counts are on the scale of their links."""
    found = [(b, widen(b.observed.by_lane(), len(b))) for b in model.blocks if b.observed]
    return [
        (b, np.log(y + 0.5) if b.likelihood and "mean" not in b.likelihood.parameters else y)
        for b, y in found
    ]


def _data_scales(model: IR) -> list[Scale]:
    """For each component of what is observed: its mean, and about its noise, from successive differences."""
    components: dict[int, list[tuple[Ints, Array]]] = {}
    for block, values in _observed(model):
        for component, column in zip(block.kept or range(block.size), values.T, strict=True):
            components.setdefault(component, []).append((block.positions, column))
    found = []
    for component in sorted(components):
        positions, values = map(np.concatenate, zip(*components[component], strict=True))
        values = values[np.argsort(positions, kind="stable")]
        size = float(np.abs(values).max()) or 1.0
        steps = np.diff(values / size)
        spread = math.sqrt(steps @ steps / (2 * len(steps))) if steps.any() else 1.0
        found.append((size * float(np.mean(values / size)), min(max(size * spread, 1e-150), 1e150)))
    return found
