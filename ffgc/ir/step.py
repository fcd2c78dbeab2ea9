"""A step: a stretch of factors, solved for what it leaves behind.

    [constraints; next state; answers] = gain @ state + flat @ δ + noise @ ε + offset

The constraints must be 0. ε is standard normal, and δ holds the variables that enter with no prior. The
Kalman filter runs steps, a stream has one for each kind of row, and a portable network is built from one.

A *slot* numbers a variable within a step, and a *place* numbers a component.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ffgc.arrays import Array, Ints, groups, is_uniform, runs, widen
from ffgc.ir.coefficients import Coefficients, CoefficientSlopes
from ffgc.ir.incidence import Incidence
from ffgc.ir.model import STRIDE
from ffgc.tolerances import CANCELLED_PATH


class Matrices(NamedTuple):
    """The first axis has an entry for each copy of the step. In the first three, one entry may serve all."""

    gain: Array
    flat: Array
    noise: Array  # A pool has no columns here: each of its constraints has a noise of its own.
    offset: Array
    floor: Array  # The deviation of each constraint's own noise.
    exact: bool  # Whether any of those is 0.
    sources: Ints  # The equation whose noise each column of `noise` is.


class Slopes(NamedTuple):
    """The derivatives of one number by a step's `Matrices`, with an entry for each copy."""

    offset: Array
    covariance: Array  # By noise @ noiseᵀ. For a pool, by the variance of each constraint.
    gain: Array | None  # By `gain` and `flat` side by side, if any gain changes.

    @classmethod
    def joined(cls, parts: "list[tuple[Ints, Slopes]]") -> "Slopes":
        """From groups of copies, each with their places among all."""
        if len(parts) == 1:
            return parts[0][1]
        order = np.argsort(np.concatenate([places for places, _ in parts]))
        offsets, covariances, gains = zip(*(slopes for _, slopes in parts), strict=True)
        gain = None if gains[0] is None else np.concatenate(gains)[order]
        return cls(np.concatenate(offsets)[order], np.concatenate(covariances)[order], gain)


class Step:
    """Copies of one step, which differ only in their numbers.

    `factors` (places in `table`) and `variables` (by slot) have a row for each copy. The first `carried`
    slots are the state. The slots `kept` are the next state, and `reported` are the answers. A *pool* is a
    step of noisy scalar observations and nothing else, which may be very many.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        table: Incidence,
        factors: Ints,
        variables: Ints,
        carried: int,
        kept: Sequence[int],
        reported: Sequence[int] = (),
        pooled: bool = False,
    ) -> None:
        self.coefficients, self.pooled = coefficients, pooled
        self._table, self._factors, self._variables = table, factors, variables
        starts = [0, *itertools.accumulate(table.sizes[variables[0]].tolist())]
        self._starts, self._numbers = np.array(starts), table.numbers[factors]
        self.before, self.total = starts[carried], starts[-1]
        self.after = sum(starts[slot + 1] - starts[slot] for slot in kept)
        self.outputs: list[int] = []  # The place of each row that follows the constraints.
        self.rows_of: dict[int, slice] = {}  # Where a slot lies in `outputs`.
        for slot in dict.fromkeys([*kept, *reported]):
            first = len(self.outputs)
            self.outputs += range(starts[slot], starts[slot + 1])
            self.rows_of[slot] = slice(first, len(self.outputs))

        own = factors[0]
        members, within = runs(table.rows[own])
        self._heads = np.append(np.flatnonzero(within == 0), len(members))  # By factor: its first equation.
        self.equations = coefficients.starts[self._numbers][:, members] + within
        self._defines = table.defines[own]
        defining = self._defines[members]
        self.constraining = np.flatnonzero(~defining)  # Among the equations.
        self.noisy = np.flatnonzero(table.noisy[own][members])
        self.constraints = len(self.constraining)
        self.rows = self.constraints + len(self.outputs)
        # An equation's home is the place that it defines. Constraints have places after the variables'.
        self._homes = self.total - 1 + np.cumsum(~defining)
        self._homes[defining] = self._places(STRIDE * table.targets[own][None, members[defining]])[0]
        self._homes[defining] += within[defining]
        self._is_defined = np.zeros(self.total, bool)
        self._is_defined[self._homes[defining]] = True
        self.flats = (self.before + np.flatnonzero(~self._is_defined[self.before :])).tolist()
        self._last: Matrices | None = None

    def matrices(self) -> Matrices:
        """For the coefficients as they now are. Do not change the arrays: later calls may share them."""
        coefficients, last = self.coefficients, self._last
        if last is None or coefficients.gains_change:
            self._trace()
        elif not coefficients.variances_change:
            return Matrices(*last[:3], self.offset(), *last[4:]) if coefficients.offsets_change else last
        floors = coefficients.floors[self.equations]
        floor = floors.take(self.constraining, axis=1)
        noise, sources = self._noise(floors)
        same = last and not (coefficients.gains_change or coefficients.offsets_change)
        offset = last.offset if last and same else self.offset()
        exact = np.count_nonzero(floor) < floor.size
        self._last = Matrices(self._gain, self._flat, noise, offset, floor, exact, sources)
        return self._last

    def is_shared(self) -> bool:
        """Whether the copies differ only in their offsets."""
        tables = [*(cells for cells, _ in self._scatters), *(own for _, _, own in self._covariances)]
        return all(len(table) == 1 for table in tables) and is_uniform(
            self.coefficients.floors[self.equations]
        )

    def offset(self) -> Array:
        own = self.coefficients.offsets[self.equations]
        if self.pooled:
            return np.hstack([own, np.zeros((len(own), len(self.outputs)))])
        response = self.response
        offsets: Array = own.dot(response[0].T) if len(response) == 1 else (response @ own[..., None])[..., 0]
        return offsets

    def add_slopes(self, slopes: Slopes, found: CoefficientSlopes) -> None:
        """The chain rule from the latest `matrices` back to the coefficients."""
        coefficients, equations = self.coefficients, self.equations
        if self.pooled:
            found.offsets[equations] = slopes.offset[:, : self.constraints]
            found.variances[equations] = slopes.covariance
            if slopes.gain is not None:
                self._add_direct_slopes(slopes.gain[:, : self.constraints], found)
            return
        response, back = self.response, self.response.swapaxes(1, 2)
        found.offsets[equations] = by_offsets = (back @ slopes.offset[:, :, None])[:, :, 0]
        by_noises = back @ slopes.covariance @ response
        found.variances[equations] = by_noises.diagonal(axis1=1, axis2=2)
        for own, _, pointers in self._covariances:
            found.add(pointers, by_noises[:, own, own])
        if slopes.gain is None:
            return
        # A change in the gain of an equation on a variable adds that much of the variable to the equation.
        # The variable is itself a sum of the state, the flat values, and other equations' offsets and noises.
        by_equations = 2 * by_noises * coefficients.floors[equations][:, None, :] ** 2
        for own, _, pointers in self._covariances:
            root = coefficients.values[pointers]
            by_equations[:, :, own] = 2 * by_noises[:, :, own] @ (root @ root.swapaxes(1, 2))
        by_equations += by_offsets[:, :, None] * coefficients.offsets[equations][:, None, :]
        by_sources = np.concatenate([back @ slopes.gain, by_equations], axis=2)
        paths = self._paths.take([*range(self.before), *self.flats, *self._homes.tolist()], axis=2)
        self._add_direct_slopes(by_sources @ paths.swapaxes(1, 2), found)

    def _add_direct_slopes(self, slopes: Array, found: CoefficientSlopes) -> None:
        """The chain rule through `_direct_gains`."""
        padded = np.zeros((*slopes.shape[:2], self.total + 1))
        padded[:, :, :-1] = slopes
        for cells, pointers in self._scatters:
            found.add(pointers, (padded if len(cells) > 1 else padded.sum(axis=0)).ravel()[cells])

    def finest(self) -> float:
        """The smallest deviation of any noise, other than 0."""
        deviations = self.coefficients.floors[self.equations]
        for equations, _, pointers in self._covariances:
            deviations[:, equations] = np.abs(self.coefficients.values[pointers]).max(axis=2)
        return float(deviations.min(initial=math.inf, where=deviations > 0))

    def _places(self, ids: Ints) -> Ints:
        """Of ids whose first axis follows the copies. An absent one has the place `total`."""
        if not ids.size or not self.total:
            return np.full(ids.shape, self.total)
        codes, slots = self._slots
        copies = np.arange(len(ids)).reshape(-1, *[1] * (ids.ndim - 1))
        found = slots[np.searchsorted(codes, copies * len(self._table.sizes) + ids // STRIDE)]
        return np.where(ids < 0, self.total, self._starts[found] + ids % STRIDE)

    @cached_property
    def _slots(self) -> tuple[Ints, Ints]:
        count, width = self._variables.shape
        codes = (np.arange(count)[:, None] * len(self._table.sizes) + self._variables).ravel()
        order = np.argsort(codes, kind="stable")
        return codes[order], order % width

    @cached_property
    def _scatters(self) -> list[tuple[Ints, Ints]]:
        """For each layout: the cells of `_direct_gains`, and where their values lie."""
        coefficients, found = self.coefficients, []
        kinds, width = coefficients.kinds[self._numbers[0]], self.total + 1
        for members in groups(kinds):
            layout = coefficients.layouts[kinds[members[0]]]
            lines = coefficients.lines[self._numbers[:, members]]
            places, pointers = _shared(self._places(layout.ids[lines])), _shared(layout.pointers[lines])
            if layout.targets:
                places[:, self._defines[members], -layout.targets :] = self.total
            copies = np.arange(max(len(places), len(pointers)))
            rows = copies[:, None] * self._heads[-1] + self._heads[members]
            cells = (rows[:, :, None] + layout.rows) * width + places[:, :, layout.columns]
            found.append((cells, widen(pointers[:, :, layout.terms] + layout.within, len(cells))))
        return found

    def _direct_gains(self) -> Array:
        """Of each equation on each place, as the factors have them."""
        shape = (self._heads[-1], self.total + 1)
        gains = np.zeros((1, *shape))
        for cells, pointers in self._scatters:
            values, length = self.coefficients.values[pointers].ravel(), len(cells) * math.prod(shape)
            gains = gains + np.bincount(cells.ravel(), values, length).reshape(-1, *shape)
        return _shared(gains[:, :, :-1])

    @cached_property
    def _substitutions(self) -> list[tuple[slice, slice, Ints]]:
        """For each factor that reads what the step itself defines: its equations, their homes, and those."""
        members, variables = self._table.mentions(self._factors[0])
        places = self._places(STRIDE * variables[None])[0]
        is_own = self._defines[members] & (variables == self._table.targets[self._factors[0]][members])
        chosen = self._is_defined[places] & ~is_own
        parents: dict[int, list[int]] = {}
        reads = np.column_stack([members, places, self._table.sizes[variables]])[chosen]
        for member, place, size in reads.tolist():
            parents.setdefault(member, []).extend(range(place, place + size))
        found = []
        for member, read in parents.items():
            first, end = self._heads[member : member + 2].tolist()
            home = self._homes.item(first)
            found.append((slice(first, end), slice(home, home + end - first), np.array(sorted(set(read)))))
        return found

    def _trace(self) -> None:
        """Write each row as a sum of what enters at every place: the state, flat values and equations."""
        direct, total = self._direct_gains(), self.total
        if self.pooled:
            paths = np.hstack([direct, widen(np.eye(total)[None, self.outputs], len(direct))])
        else:
            side = total + self.constraints
            paths = np.zeros((len(direct), side, side))
            paths[:, self._homes, :total] = np.where(self._is_defined, 0, direct)
            paths.reshape(len(paths), -1)[:, :: side + 1] = 1
            for equations, home, parents in self._substitutions:
                part, gain, source = paths[:, home], direct[:, equations, parents], paths[:, parents]
                size = np.abs(part) + np.abs(gain) @ np.abs(source)
                part += gain @ source
                part[np.abs(part) < CANCELLED_PATH * size] = 0
            if self.coefficients.gains_change:
                self._paths = paths[:, :total]  # Of each variable.
            paths = paths.take([*range(total, side), *self.outputs], axis=1)
            self.response = paths.take(self._homes, axis=2)  # Of each row to what each equation adds.
            self._noisy_response = self.response.take(self.noisy, axis=2)
        self._gain, self._flat = paths[:, :, : self.before].copy(), paths.take(self.flats, axis=2)

    @cached_property
    def _covariances(self) -> list[tuple[slice, slice, Ints]]:
        """For each factor with a covariance matrix: its equations, its noises, and where its root lies."""
        roots, found = self.coefficients.roots[self._numbers], []
        for member in np.flatnonzero(roots[0] >= 0).tolist():
            first, end = self._heads[member : member + 2].tolist()
            size, noise = end - first, int(np.searchsorted(self.noisy, first))
            pointers = _shared(roots[:, member])[:, None, None] + np.arange(size * size).reshape(size, size)
            found.append((slice(first, end), slice(noise, noise + size), pointers))
        return found

    def _noise(self, floors: Array) -> tuple[Array, Ints]:
        if self.pooled:
            return np.zeros((1, self.rows, 0)), self.noisy[:0]
        deviations, response = floors.take(self.noisy, axis=1), self._noisy_response
        noise = response * _shared(deviations)[:, None, :]
        for _, own, pointers in self._covariances:
            if len(pointers) > len(noise):
                noise = noise.repeat(len(pointers), axis=0)
            noise[:, :, own] = response[:, :, own] @ self.coefficients.values[pointers]
        if np.count_nonzero(deviations) == deviations.size:
            return noise, self.noisy
        used = np.flatnonzero(noise.any(axis=(0, 1)))
        return noise.take(used, axis=2), self.noisy[used]


def _shared(array: NDArray[Any]) -> NDArray[Any]:
    return array[:1] if is_uniform(array) else array
