"""The pass that unrolls the IR's blocks into one factor for each lane."""

import itertools
from collections.abc import Iterable, Iterator, Set
from typing import Any

import numpy as np

from ffgc.arrays import Array, Ints, groups, pick, widen
from ffgc.ir.expressions import Expr
from ffgc.ir.factors import Factor, Known, Unrolled
from ffgc.ir.model import IR, LINEAR, STRIDE, Block, Term, live_ids

Gains = list[tuple[int, Known]]  # As in Factor.terms.


def unroll(model: IR, fixed: dict[Block, list[Gains]] | None = None) -> Unrolled:
    """A gain of zero is dropped, so that it closes no loop, unless it depends on a free param.

    `fixed` remembers the gains that are constants, for a caller that will unroll the model again.
    """
    return Unrolled(
        list(model.variables), factors_of(model, None, fixed), list(model.queries), model.constants
    )


def unroll_part(model: IR, factors: Ints, queries: Ints) -> Unrolled:
    """Only the factors and queries with these numbers. The variables that they name are numbered anew."""
    chosen, asked = factors_of(model, factors), [model.queries[k] for k in queries.tolist()]
    used = sorted({*(v for factor in chosen for v in factor.variables()), *(q.variable for q in asked)})
    numbers = {variable: k for k, variable in enumerate(used)}
    for factor in chosen:
        factor.target = numbers.get(factor.target, -1)
        factor.terms = [(numbers[variable], gain) for variable, gain in factor.terms]
    times = np.searchsorted(factors, model.queries.times[queries]).tolist()
    for query, time in zip(asked, times, strict=True):
        query.variable, query.time = numbers[query.variable], time
    return Unrolled([model.variables[variable] for variable in used], chosen, asked)


def factors_of(
    model: IR, chosen: Ints | None = None, fixed: dict[Block, list[Gains]] | None = None
) -> list[Factor]:
    """The factors with the numbers `chosen`, in the order of their numbers; or all of them."""
    model.require_kinds({*LINEAR, "function", "likelihood"}, "a Forney graph")
    found: list[Any] = [None] * model.factor_count
    wanted = np.full(model.factor_count, chosen is None)
    wanted[[] if chosen is None else chosen] = True
    for block, numbers in zip(model.blocks, model.numbers, strict=True):
        if len(lanes := np.flatnonzero(wanted[numbers])):
            own = block.in_lanes(lanes)
            gains = (fixed or {}).get(own) or _gains(own, model.variables.sizes, model.free)
            if fixed is not None and not any(term.gain.depends for term in own.terms):
                fixed[own] = gains
            for number, factor in zip(numbers[lanes].tolist(), _factors(own, gains), strict=True):
                found[number] = factor
            if own.kind not in LINEAR:
                _add_nonlinear(own, [found[number] for number in numbers[lanes].tolist()], model)
    return found if chosen is None else [factor for factor in found if factor]


def _add_nonlinear(block: Block, factors: list[Factor], model: IR) -> None:
    for lane, factor in enumerate(factors):
        factor.likelihood, factor.lane = block.likelihood, lane
    if block.curve:
        name = ", ".join(block.curve.function.formula.functions)
        ids = [widen(live_ids(term, model.free), len(block)) for term in block.curve.arguments]
        for factor, own in zip(factors, (np.hstack(ids) // STRIDE).tolist(), strict=True):
            factor.function, factor.offset = name, None
            factor.arguments = tuple(dict.fromkeys(variable for variable in own if variable >= 0))


def _factors(block: Block, gains: list[Gains]) -> Iterator[Factor]:
    count, size, targets = len(block), block.size, block.targets
    absent = itertools.repeat(None)

    def each(expression: Expr | None) -> Iterable[Any]:
        return _per_lane(expression.value, count) if expression else absent

    def cells(data: tuple[str, Ints] | None) -> Iterable[Any]:
        return [(data[0], tuple(index)) for index in widen(data[1], count).tolist()] if data else absent

    nothing = np.zeros(size) if size > 1 else 0.0
    return map(
        Factor,
        itertools.repeat(block.span),
        absent if block.steps is None else widen(block.steps, count).tolist(),
        itertools.repeat(size),
        gains,
        each(block.offset) if block.offset else [None if terms else nothing for terms in gains],
        each(block.variance),
        itertools.repeat(-1) if targets is None else (targets // STRIDE).tolist(),
        (targets % STRIDE).tolist() if targets is not None and block.is_component else absent,
        each(block.observed),
        cells(block.observed_as),
        itertools.repeat(block.kind == "equal"),
        itertools.repeat(block.kept),
        cells(block.worked_from),
    )


def _per_lane(value: Array, count: int) -> list[Known]:
    """A single number becomes a float. Lanes that share an array share one object."""
    found = list[Known](value.ravel().tolist() if value.size == len(value) else value)
    return found * count if len(found) == 1 else found


def _gains(block: Block, sizes: Ints, changing: Set[str]) -> list[Gains]:
    """For each lane, the gain on each variable. Lanes whose terms overlap alike are worked out together."""
    count = len(block)
    if not block.terms:
        return [[] for _ in range(count)]
    ids = np.hstack([widen(live_ids(term, changing), count) for term in block.terms])
    variables = ids // STRIDE
    # For each column, the first column that names the same variable.
    codes = variables + np.arange(count)[:, None] * (len(sizes) + 1)
    _, firsts, inverse = np.unique(codes.ravel(), return_index=True, return_inverse=True)
    leaders = np.where(ids < 0, -1, firsts[inverse].reshape(ids.shape) % ids.shape[1])
    found: list[Any] = [None] * count
    for lanes in groups(np.stack([leaders, ids % STRIDE, np.where(ids < 0, 0, sizes[variables])], axis=1)):
        layout = leaders[lanes[0]].tolist(), (ids[lanes[0]] % STRIDE).tolist()
        widths = sizes[variables[lanes[0]]].tolist()
        columns = []
        for leader, parts in _by_variable(block.terms, *layout).items():
            gain = _sum(parts, lanes, block.size, widths[leader])
            nonzero = gain.reshape(len(gain), -1).any(axis=1)
            kept = nonzero | any(not term.gain.depends.isdisjoint(changing) for term, _, _ in parts)
            named = np.where(kept, variables[lanes, leader], -1).tolist()
            columns.append(zip(named, _per_lane(gain, len(lanes)), strict=True))
        for lane, *terms in zip(lanes.tolist(), *columns, strict=True):
            found[lane] = [term for term in terms if term[0] >= 0]
    return found


_Part = tuple[Term, list[int], list[int]]  # Some columns of a term, and the components that they name.


def _by_variable(terms: list[Term], leaders: list[int], components: list[int]) -> dict[int, list[_Part]]:
    found: dict[int, list[_Part]] = {}
    layout = zip(leaders, components, strict=True)
    for term in terms:
        for column, (leader, component) in enumerate(itertools.islice(layout, term.ids.shape[1])):
            if leader >= 0:
                parts = found.setdefault(leader, [])
                if not parts or parts[-1][0] is not term:
                    parts.append((term, [], []))
                parts[-1][1].append(column)
                parts[-1][2].append(component)
    return found


def _sum(parts: list[_Part], lanes: Ints, rows: int, width: int) -> Array:
    """The gain on one variable: a scalar if it is a multiple of the identity as written, else a matrix."""
    gains, whole = [pick(term.gain.value, lanes) for term, _, _ in parts], list(range(width))
    if rows == width and all(not term.gain.shape and a == b == whole for term, a, b in parts):
        return np.asarray(sum(gains))
    matrix = np.zeros((max(map(len, gains)), rows, width))
    for gain, (_, columns, components) in zip(gains, parts, strict=True):
        if gain.ndim == 1:
            matrix[:, columns, components] += gain[:, None]
        elif len(set(components)) == len(components):
            matrix[:, :, components] += gain[:, :, columns]
        else:
            np.add.at(matrix.T, components, gain[:, :, columns].T)
    return matrix
