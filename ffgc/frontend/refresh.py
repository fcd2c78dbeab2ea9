"""Giving the factors that depend on params new numbers, without unrolling the model again."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ffgc.errors import FFGError, nearest
from ffgc.frontend.parameters import check_value
from ffgc.frontend.roles import roles_in_mean
from ffgc.frontend.scope import Scope
from ffgc.frontend.shortcuts import NUMBERS_VARY, is_fitted, variation
from ffgc.frontend.sides import plain
from ffgc.frontend.syntax import Expression
from ffgc.frontend.values import Linear, Value
from ffgc.ir.factors import Factor, Known, Unrolled

# Runs a statement again, for the mean and the variance of its factor, and what it observes.
Recipe = Callable[[], tuple[Value, Known | None, Known | None]]
Local = tuple[str, Known, Callable[[], Known] | None]  # With the way to work it out, if a param sets it.


class Fitted(NamedTuple):
    """Which parts of a statement follow from params."""

    left: bool
    mean: bool
    gains: bool
    variance: bool
    alike: bool  # Whether all passes that have the same gains also share the rest of those parts.


EVERYTHING = Fitted(True, True, True, True, False)


def fitted_parts(
    left: Expression, mean: Expression, spread: Expression | None, scope: Scope
) -> Fitted | None:
    on_left, in_mean, in_spread = (is_fitted(part, scope) for part in (left, mean, spread))
    if not (on_left or in_mean or in_spread):
        return None
    roles = roles_in_mean(mean, scope.is_known)
    gains = any(role == "gain" and name in scope.fitted for name, role in roles)
    mean_varies = in_mean and variation(mean, scope) & NUMBERS_VARY
    alike = not (on_left or mean_varies or (spread and in_spread and variation(spread, scope)))
    return Fitted(on_left, in_mean, gains, in_spread, alike and scope.repeating)


@dataclass(slots=True)
class _Group:
    """Factors that have the same fitted numbers, and what it takes to run the first one's statement."""

    recipe: Recipe
    parts: Fitted
    factors: list[Factor]
    locals: list[Local]
    horizon: int
    places: list[int]  # Of the factors' terms, among those of the mean.
    mean: Value  # Kept so that the ids in the group's key stay taken.


class Refresher:
    def __init__(self, model: Unrolled, scope: Scope) -> None:
        self.constants: dict[str, Callable[[], Known]] = {}  # Those outside loops that follow from params.
        self.local_constants: dict[str, Callable[[], Known] | None] = {}
        self.latest: list[Factor] = []  # The group of the factor that was recorded last.
        self._model, self._scope = model, scope
        self._groups: dict[Hashable, _Group] = {}

    def record(self, factor: Factor, mean: Value, parts: Fitted, source: Hashable, recipe: Recipe) -> None:
        """Note a factor that was just made from `mean`, before any symbols are replaced.

        `source` tells apart the statements, and the ways in which one of them can run.
        """
        key: Hashable = id(factor)
        if parts.alike:
            numbers = (mean.offset, *mean.terms.values()) if isinstance(mean, Linear) else (mean,)
            key = source, factor.size, tuple(map(id, numbers)) if parts.mean else None
        if key not in self._groups:
            used = {variable for variable, _ in factor.terms}
            places = [k for k, v in enumerate(mean.terms if isinstance(mean, Linear) else ()) if v in used]
            horizon = len(self._model.variables)
            self._groups[key] = _Group(recipe, parts, [], self._locals(), horizon, places, mean)
        self.latest = self._groups[key].factors
        self.latest.append(factor)

    def finish(self) -> None:
        """Drop the factors that waited in vain for a missing value to be used."""
        numbers = {id(factor): number for number, factor in enumerate(self._model.factors)}
        self._groups = {key: group for key, group in self._groups.items() if id(group.factors[0]) in numbers}
        fitted = (numbers[id(factor)] for group in self._groups.values() for factor in group.factors)
        self._model.fitted_factors, self._model.refresher = sorted(fitted), self

    def _locals(self) -> list[Local]:
        found: list[Local] = []
        for name, value in reversed(self._scope.values.items()):
            if name in self._scope.fixed:
                break
            found.append((name, value, self.local_constants.get(name)))
        return found[::-1]

    def __call__(self, values: Mapping[str, float]) -> None:
        model, scope = self._model, self._scope
        for name, given in values.items():
            parameter = model.parameters.get(name)
            if parameter is None or parameter.pinned:
                guess = nearest(name, [n for n, p in model.parameters.items() if not p.pinned])
                hint = f"did you mean '{guess}'?" if guess else None
                raise FFGError(f"the model has no free param named '{name}'", hint=hint)
            value = parameter.value = check_value(name, float(given), parameter)
            scope.values[name] = model.constants[name] = value
        for cache in scope.caches:
            cache.clear()
        try:
            with np.errstate(all="ignore"):  # Every operator checks its own result.
                for name, constant in self.constants.items():
                    scope.values[name] = model.constants[name] = constant()
                outer = scope.values.copy()
                for group in self._groups.values():
                    self._update(group, outer)
        finally:
            scope.horizon = math.inf

    def _update(self, group: _Group, outer: dict[str, Known]) -> None:
        values, self._scope.horizon = self._scope.values, group.horizon
        try:
            for name, value, constant in group.locals:
                values[name] = constant() if constant else value
            mean, variance, observed = group.recipe()
        finally:
            for name, _, _ in group.locals:
                if name in outer:
                    values[name] = outer[name]
                else:
                    values.pop(name, None)
        _write(group, mean, variance, observed)


def _write(group: _Group, mean: Value, variance: Known | None, observed: Known | None) -> None:
    parts, factors = group.parts, group.factors
    if parts.variance and variance is not None:
        variance = plain(variance)
        for factor in factors:
            factor.variance = variance
    if parts.left and observed is not None:
        factors[0].observed = plain(observed)
    if not parts.mean:
        return
    offset = mean.offset if isinstance(mean, Linear) else mean
    if offset is not None:
        offset = plain(offset)
        for factor in factors:
            factor.offset = offset
    if parts.gains and isinstance(mean, Linear):
        gains = list(mean.terms.values())
        for term, place in enumerate(group.places):
            gain = plain(gains[place])
            for factor in factors:
                factor.terms[term] = factor.terms[term][0], gain
