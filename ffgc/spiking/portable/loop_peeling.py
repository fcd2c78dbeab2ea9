"""Making the circuit of an ordinary row serve the first rows too.

The first row that observes anything has the prior in place of a state, and perhaps no step of the
dynamics. It differs from the others only by offsets and covariances, which count in that row alone.
Any rows before it observe nothing and hand on constants, which the next row takes off again.

A few more rows may lack some readings or reports, or part of the state, as while a late sensor has not yet
reported. The circuit skips those events, and holds values that nothing reads in place of that part.
"""

import copy
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span
from ffgc.gaussian.lu import multiply
from ffgc.ir.combinations import combine, minus, plus
from ffgc.spiking.portable.description import (
    Column,
    Covariance,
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


def with_opening(
    steady: Stretch, opening: list[Stretch], row: int, columns: list[Column], span: Span
) -> Filter:
    """The first of `opening` holds the rows up to `row`, and each other one row. `steady` is any later."""
    first, events, state = opening[0], copy.deepcopy(steady.events), copy.deepcopy(steady.state())
    quantities, size = [*quantities_of(events), *state], len(state)
    gains = np.array([quantity.gains for quantity in quantities]).reshape(len(quantities), len(steady.wide))
    handed, folds = gains[len(gains) - size :], _folds(steady, opening, row, span)
    for number, fold in enumerate(folds, row):
        for event, is_there in zip(events, fold.events, strict=True):
            event.skipped += (number,) * (not is_there)
    # What the first row does not have is given the values that it will have, so that it needs no more range.
    typical = _typical_state(opening)
    wanted = [
        plus(ours.offset, combine(zip(ours.gains, typical, strict=False)))
        if theirs is None
        else theirs.offset
        for ours, theirs in zip(quantities, folds[0].quantities, strict=True)
    ]
    for k, theirs in enumerate(folds[0].quantities[len(gains) - size :]):
        wanted[k - size] = typical[k] if theirs is None else theirs.offset
    means = np.array([offset.get(Term(), 0.0) for offset in wanted[len(gains) - size :]])
    for k, quantity in enumerate(quantities):
        usual, carried = quantity.offset, {Term(): float(quantity.gains[:size] @ means)}
        terms = [_corrected(usual, wanted[k], carried, row, k >= len(gains) - size)]
        for number, fold in enumerate(folds[1:], row + 1):
            if (theirs := fold.quantities[k]) is not None:
                terms.append(_in_row(minus(theirs.offset, usual), number))
        quantity.offset = plus(*terms)
    noise, masked = {}, np.count_nonzero(handed, axis=0) > 0
    pairs = {*itertools.product(range(size), repeat=2), *steady.noise, *(p for f in folds for p in f.noise)}
    for i, j in sorted(pairs):
        usual = steady.noise.get((i, j), {})
        carried = _constant(between(handed[i], handed[j], folds[0].noise)) if max(i, j) < size else {}
        terms = [_corrected(usual, folds[0].noise.get((i, j), {}), carried, row, masked[i] and masked[j])]
        for number, fold in enumerate(folds[1:], row + 1):
            terms.append(_in_row(minus(fold.noise.get((i, j), {}), usual), number))
        if entry := plus(*terms):
            noise[i, j] = entry
    usual_needs, needs = {need.cell for need in steady.needs}, list(steady.needs)
    for number, stretch in enumerate(opening, row):
        needs += [Need(need.cell, None, number) for need in stretch.needs if need.cell not in usual_needs]
    reporting = [any(isinstance(event, Report) for event in stretch.events) for stretch in opening]
    described = Filter(
        columns,
        events,
        state,
        noise,
        list(dict.fromkeys(needs)),
        span,
        first.priors,
        multiply(folds[0].mapping, first.wide),
        first.wide_means,
        folds[0].mapping @ first.flat,
        first_row=row,
        first_answer=row + [*reporting, True].index(True),
        opening_rows=row + len(opening),
    )
    separate_certain(described)
    return described


class _Fold(NamedTuple):
    """An opening row, as the ordinary circuit runs it."""

    events: list[bool]  # Whether it has each of the ordinary row's.
    quantities: list[Quantity | None]  # For each of the ordinary row's events and state. None: any will do.
    mapping: Array  # From its sources to the ordinary row's.
    noise: Covariance  # Over the ordinary row's sources.


def _folds(steady: Stretch, opening: list[Stretch], row: int, span: Span) -> list[_Fold]:
    """From the last row back, since each must hand on just what the next one's mapping takes."""
    ours, size, folds = [*quantities_of(steady.events), *steady.state()], steady.carried, list[_Fold]()
    embedding, needed = np.eye(size), np.ones(size, bool)
    for number, stretch in reversed(list(enumerate(opening, row))):
        own, pending = stretch.state(), list(stretch.events)
        if len(own) != embedding.shape[1]:
            raise unlike_rows(number, span)
        found, theirs = list[bool](), list[Quantity | None]()
        for event in steady.events:
            found.append(bool(pending) and _outline(event) == _outline(pending[0]))
            theirs += quantities_of([pending.pop(0)]) if found[-1] else [None] * len(quantities_of([event]))
        for extra in quantities_of(pending):
            raise unlike_rows(number, extra.span)
        for weights, is_needed, like in zip(embedding, needed, steady.state(), strict=True):
            gains = sum(
                (w * q.gains for w, q in zip(weights, own, strict=True)), 0 * stretch.wide.sum(axis=1)
            )
            offset = combine(zip(weights, (q.offset for q in own), strict=True))
            theirs.append(replace(like, gains=gains, offset=offset) if is_needed else None)
        pairs = [(a, b) for a, b in zip(ours, theirs, strict=True) if b is not None]
        effects = np.array([a.gains for a, _ in pairs]).reshape(len(pairs), len(steady.wide)).T
        mapping = _mapping(effects, [b for _, b in pairs], stretch, size, number)
        idle = np.count_nonzero(effects, axis=1) == 0
        noise = {(i, j): entry for (i, j), entry in steady.noise.items() if idle[i] and idle[j]}
        for i, j in itertools.product(np.flatnonzero(mapping.any(axis=1)).tolist(), repeat=2):
            if entry := between(mapping[i], mapping[j], stretch.noise):
                noise[i, j] = entry
        folds.insert(0, _Fold(found, theirs, mapping, noise))
        embedding, needed = mapping[:size, : stretch.carried], ~idle[:size]
    return folds


def _typical_state(opening: list[Stretch]) -> list[Sum]:
    """The mean of what the opening rows hand on, with no reading and no cell of a row after the first."""
    means = [quantity.offset for quantity in opening[0].state()]
    for stretch in opening[1:]:
        means = [
            plus(_constant(q.offset), combine(zip(q.gains, means, strict=False))) for q in stretch.state()
        ]
    return means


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
        terms.append(_in_row(change, number))
    return plus(*terms)


def _in_row(total: Sum, row: int) -> Sum:
    return {term._replace(row=row): weight for term, weight in total.items()}


def _mapping(ours: Array, early: list[Quantity], stretch: Stretch, size: int, row: int) -> Array:
    """The sources of an ordinary row that would give an opening row's quantities, preferring the state.

    `ours` has the effect of each source on those quantities. The first `size` sources are the state.
    """
    theirs = np.array([q.gains for q in early]).reshape(len(early), len(stretch.wide)).T
    chosen, mapping = independent(ours), np.zeros((len(ours), len(theirs)))
    free = np.flatnonzero(ours.any(axis=1)).tolist()
    for source in np.flatnonzero(theirs.any(axis=1)).tolist():
        # What the row before handed on can only be in the state.
        effect, end = theirs[source], size if source < stretch.carried else len(ours)
        for twin in [k for k in free if k < end and np.array_equal(ours[k], effect)][:1]:
            mapping[twin, source] = 1
            free.remove(twin)
        if mapping[:, source].any():
            continue
        basis = [k for k in chosen if k < end]
        weights = express(effect, ours[basis])
        if weights is None:
            # Blame the first quantity that cannot be matched together with those before it.
            parts = ((ours[basis, : k + 1], effect[: k + 1]) for k in range(len(early)))
            matched = [express(wanted, own[independent(own)]) is not None for own, wanted in parts]
            raise unlike_rows(row, early[[*matched[:-1], False].index(False)].span)
        mapping[basis, source] = weights
    return mapping


def _constant(total: Sum) -> Sum:
    return {term: weight for term, weight in total.items() if term.cell is None}


def _outline(event: Observation | Report) -> object:
    return (event.label, event.components) if isinstance(event, Report) else event.cells
