"""Sparse linear combinations of any kind of term."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

from ffgc.tolerances import CANCELLED_WEIGHT

Key = TypeVar("Key", bound=Hashable)
LinearCombination = dict[Key, float]  # Each term with its weight. No weight is 0.


def combine(parts: Iterable[tuple[float, LinearCombination[Key]]]) -> LinearCombination[Key]:
    """The sum of gain × combination, without the terms that cancel."""
    sums: LinearCombination[Key] = {}
    sizes: LinearCombination[Key] = {}
    for gain, combination in parts:
        for key, weight in combination.items() if gain else ():
            sums[key] = sums.get(key, 0.0) + gain * weight
            sizes[key] = sizes.get(key, 0.0) + abs(gain * weight)
    return {key: float(sums[key]) for key in sums if not abs(sums[key]) <= CANCELLED_WEIGHT * sizes[key]}


def plus(*combinations: LinearCombination[Key]) -> LinearCombination[Key]:
    return combine((1.0, combination) for combination in combinations)


def minus(first: LinearCombination[Key], *others: LinearCombination[Key]) -> LinearCombination[Key]:
    return combine([(1.0, first), *((-1.0, combination) for combination in others)])


def scaled(gain: float, combination: LinearCombination[Key]) -> LinearCombination[Key]:
    return combine([(gain, combination)])
