"""Making the circuit of an ordinary row serve the first rows too.

The first row that observes anything has the prior in place of a state, and perhaps no step of the
dynamics. It differs from the others only by offsets and covariances, which count in that row alone.
Any rows before it observe nothing and hand on constants, which the next row takes off again.
"""

import itertools

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span
from ffgc.ir.polynomial import minus, plus
from ffgc.spiking.portable.description import (
    Column,
    Filter,
    Need,
    Observation,
    Quantity,
    Report,
    Sum,
    Term,
    between,
    express,
    independent,
    quantities_of,
    separate_certain,
)
from ffgc.spiking.portable.stretch import Stretch


def unlike_rows(row: int, span: Span) -> FFGError:
    return FFGError(
        f"row {row} differs from the later rows in more than its prior, and the portable preset has one "
        "circuit for all rows",
        span,
        "give the priors above the loop, and let every pass observe, filter and then step to the next row",
    )


def with_opening(steady: Stretch, first: Stretch, row: int, columns: list[Column], span: Span) -> Filter:
    """`first` holds all rows up to `row`, and `steady` any later one."""
    reporting = any(isinstance(event, Report) for event in first.events)
    matched = [event for event in steady.events if reporting or isinstance(event, Observation)]
    for ours, theirs in itertools.zip_longest(matched, first.events):
        if not ours or not theirs or _outline(ours) != _outline(theirs):
            raise unlike_rows(row, quantities_of([theirs or ours])[0].span)
    state, opening = steady.state(), first.state()
    if len(state) != len(opening):
        raise unlike_rows(row, span)
    later, early = [*quantities_of(matched), *state], [*quantities_of(first.events), *opening]
    mapping = _mapping(later, early, row)
    size, handed = len(state), np.any([np.zeros(len(mapping)), *(q.gains for q in state)], axis=0)
    noise, means = dict(steady.noise), np.array([q.offset.get(Term(), 0.0) for q in opening])
    for i, j in itertools.product(range(len(mapping)), repeat=2):
        wanted, usual = between(mapping[i], mapping[j], first.noise), steady.noise.get((i, j), {})
        if wanted and (i < size) != (j < size):
            raise unlike_rows(row, span)
        carried = (
            _constant(between(opening[i].gains, opening[j].gains, first.noise)) if max(i, j) < size else {}
        )
        if entry := _corrected(usual, wanted, carried, row, handed[i] and handed[j]):
            noise[i, j] = entry
    wanted_offsets = {id(ours): theirs.offset for ours, theirs in zip(later, early, strict=True)}
    for quantity in [*quantities_of(steady.events), *state]:
        carried = {Term(): float(quantity.gains[:size] @ means)}
        masked = any(quantity is kept for kept in state)
        # A report that the first row does not make keeps its usual offset.
        wanted_offset = wanted_offsets.get(id(quantity), plus(quantity.offset, carried))
        quantity.offset = _corrected(quantity.offset, wanted_offset, carried, row, masked)
    usual_needs = {need.cell for need in steady.needs}
    needs = [*steady.needs, *(Need(n.cell, None, row) for n in first.needs if n.cell not in usual_needs)]
    needs = list(dict.fromkeys(needs))
    described = Filter(
        columns, steady.events, state, noise, needs, span, first.priors, row, row + (not reporting)
    )
    separate_certain(described)
    return described


def same_rows(one: Stretch, other: Stretch) -> bool:
    """Whether two rows do the same, but for rounding."""
    quantities = [[*quantities_of(row.events), *row.state()] for row in (one, other)]
    return (
        [*map(_outline, one.events)] == [*map(_outline, other.events)]
        and len(quantities[0]) == len(quantities[1])
        and all(
            np.array_equal(a.gains, b.gains) and not minus(a.offset, b.offset)
            for a, b in zip(*quantities, strict=True)
        )
        and not any(minus(one.noise.get(k, {}), other.noise.get(k, {})) for k in one.noise | other.noise)
    )


def _corrected(usual: Sum, wanted: Sum, carried: Sum, row: int, masked: bool) -> Sum:
    """`usual`, with terms that make it `wanted` in `row`. If `masked`, earlier rows use no cell."""
    terms = [usual]
    for number in range(row + 1):
        change = minus(wanted, usual) if number == row else minus(_constant(wanted), usual)
        change = minus(change if masked or number == row else _constant(change), carried if number else {})
        terms.append({term._replace(row=number): weight for term, weight in change.items()})
    return plus(*terms)


def _mapping(later: list[Quantity], early: list[Quantity], row: int) -> Array:
    """The sources of an ordinary row that would give the first row's quantities, preferring the state."""
    ours, theirs = (np.array([q.gains for q in quantities]).T for quantities in (later, early))
    chosen, mapping = independent(ours), np.zeros((len(ours), len(theirs)))
    free = list(range(len(ours)))
    for source, effect in enumerate(theirs):
        for twin in [k for k in free if np.array_equal(ours[k], effect)][:1]:
            mapping[twin, source] = 1
            free.remove(twin)
        if mapping[:, source].any():
            continue
        weights = express(effect, ours[chosen])
        if weights is None:
            raise unlike_rows(row, early[int(np.flatnonzero(effect)[0])].span)
        mapping[chosen, source] = weights
    return mapping


def _constant(total: Sum) -> Sum:
    return {term: weight for term, weight in total.items() if term.cell is None}


def _outline(event: Observation | Report) -> object:
    return (event.label, event.components) if isinstance(event, Report) else event.cells
