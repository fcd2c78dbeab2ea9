"""Weighted sums, which are all that fixed synapses can compute."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)
Form = dict[Key, float]  # Each term with its weight. No weight is 0.

_CANCELLED = 1e-11  # A sum this small beside its parts is rounding.


def combine(parts: Iterable[tuple[float, Form[Key]]]) -> Form[Key]:
    """The sum of gain × form, without the terms that cancel."""
    sums: Form[Key] = {}
    sizes: Form[Key] = {}
    for gain, form in parts:
        for key, weight in form.items() if gain else ():
            sums[key] = sums.get(key, 0.0) + gain * weight
            sizes[key] = sizes.get(key, 0.0) + abs(gain * weight)
    return {key: float(total) for key, total in sums.items() if not abs(total) <= _CANCELLED * sizes[key]}


def plus(*forms: Form[Key]) -> Form[Key]:
    return combine((1.0, form) for form in forms)


def minus(first: Form[Key], *others: Form[Key]) -> Form[Key]:
    return combine([(1.0, first), *((-1.0, form) for form in others)])


def scaled(gain: float, form: Form[Key]) -> Form[Key]:
    return combine([(gain, form)])
