"""Which data can change without a new network, and how the statements' known values follow from them.

Data that are only observed or added may change. Data that set a gain, a variance, a const, an index or a
range shape the network, and stay fixed.
"""

import math
from collections.abc import Iterator, Set
from dataclasses import dataclass

import numpy as np

from ffgc.ir.combinations import LinearCombination
from ffgc.ir.expressions import Expr
from ffgc.ir.model import IR, Block
from ffgc.ir.polynomial import Expansion, Monomial, NotPolynomialError, Symbolic, symbols

Cell = tuple[str, int]  # A data name, and a place in its flattened values.


@dataclass
class Dependence:
    """One component of a factor's observation or offset, as constant + Σ gain · cell."""

    factor: int
    observed: bool
    component: int
    constant: float
    gains: dict[Cell, float]


def trace_data(
    model: IR, exact_values_fixed: bool, constants: Set[str] = frozenset()
) -> tuple[set[str], list[Dependence]]:
    """The data that may change, and what depends on them.

    An exported program cannot check that repeated exact values agree, so `exact_values_fixed` fixes
    the data of statements with no noise in some direction. The data among `constants` are fixed in any case.
    """
    free = set(model.data) - constants
    free.difference_update(*(part.depends for part in _structural(model, exact_values_fixed)))
    known = [
        (numbers.tolist(), observed, part)
        for block, numbers in zip(model.blocks, model.numbers, strict=True)
        for observed, part in ((True, block.observed), (False, block.offset))
        if part
    ]
    for _, _, part in known:
        names = sorted(free & part.depends)
        if names and _linear(part, _expansion(free)) is None:
            free.difference_update(names)
            for name in names:  # Those that are only added stay free.
                if _linear(part, _expansion(free | {name})) is not None:
                    free.add(name)
    found, expansion = [], _expansion(free)
    for numbers, observed, part in known:
        lanes = _linear(part, expansion) if free & part.depends else None
        for number, lane in zip(numbers, lanes * (len(numbers) // len(lanes)) if lanes else (), strict=False):
            for component, terms in enumerate(lane):
                gains = {monomial[0]: gain for monomial, gain in terms.items() if monomial}
                found.append(Dependence(number, observed, component, terms.get((), 0.0), gains))
    return free, sorted(found, key=lambda dependence: dependence.factor)


def _structural(model: IR, exact_values_fixed: bool) -> Iterator[Expr]:
    yield from model.named.values()
    yield from (guard.expression for guard in model.guards)
    for block in model.blocks:
        yield from (term.gain for term in block.terms)
        if block.variance:
            yield block.variance
        if exact_values_fixed and _is_exact(block):
            yield from block.expressions()


def _is_exact(block: Block) -> bool:
    if not block.variance or not block.variance.shape:
        return not (block.variance and block.variance.value.all())
    return bool(np.linalg.matrix_rank(block.variance.value).min() < block.size)


def _expansion(free: set[str]) -> Expansion:
    def read(data: Expr) -> Symbolic:
        return symbols(((data.name, place) for place in range(data.value.size)), data.value.shape)

    return Expansion(frozenset(free), read)


def _linear(expression: Expr, expansion: Expansion) -> list[list[LinearCombination[Monomial]]] | None:
    try:
        lanes = expansion.of(expression)
    except NotPolynomialError:
        return None
    terms = (term for lane in lanes for entry in lane for term in entry.items())
    return lanes if all(len(monomial) < 2 and math.isfinite(gain) for monomial, gain in terms) else None
