"""Finding how the factors of a row follow from its cells, by unrolling it with other cells."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.syntax import Apply, Chain, Expression, Reference, Statement
from ffgc.ir.factors import Factor, Known
from ffgc.spiking.portable.description import Cell, Sum, Term

Unroll = Callable[[dict[Cell, float]], list[Factor]]

_SMOOTH_OPERATORS = {"+", "-", "*", "/", "^", "@"}
_JUMPING_FUNCTIONS = {"abs", "min", "max", "ismissing", "not", ":"}
_ROUNDING = 1e-9


class Relation(NamedTuple):
    """A factor, with a sum of cells for each of its numbers."""

    factor: Factor
    offset: list[Sum]
    observed: list[Sum]
    variance: list[Sum]  # Row by row.


def refuse_jumps(block: Iterable[Statement], columns: set[str]) -> None:
    """Probes cannot find a threshold, so the text must show that the cells cross none."""
    varying = set(columns)

    def varies(*expressions: Expression) -> bool:
        return any(r.name in varying for r in syntax.needed(*expressions))

    for statement in block:
        if isinstance(statement, syntax.InlineData | syntax.TableData):
            continue
        roots = syntax.expressions(statement)
        tested = any(reference.name in varying for reference in syntax.references(*roots))
        if (isinstance(statement, syntax.If) and tested) or (
            isinstance(statement, syntax.Loop) and varies(*roots)
        ):
            why = "the portable preset does the same in every row, so the data cannot choose what runs"
            hint = "drop the test, since a missing observation is skipped anyway; or use --preset tuned"
            raise FFGError(why, statement.span, hint)
        while roots:
            part = roots.pop()
            roots += syntax.parts(part)
            if isinstance(part, Reference | syntax.Comprehension):
                if varies(*syntax.parts(part)[not isinstance(part, Reference) :]):
                    raise _varying_gain(part.span)
            elif isinstance(part, Apply) and part.function == ".[]" and varies(*part.operands[1:]):
                raise _varying_gain(part.span)
            elif _jumps(part) and any(r.name in varying for r in syntax.references(part)):
                raise _not_linear(part.span)
        if isinstance(statement, syntax.Const) and varies(statement.value):
            varying.add(statement.name)


def probe(unroll: Unroll, base: dict[Cell, float]) -> list[Relation]:
    """Fit each number as a constant, plus multiples of cells and of their squares, then check the fit."""
    factors = unroll(base)
    start = _numbers(factors, factors)
    weights: dict[Term, Array] = {}
    steps = {}
    for cell, value in base.items():
        step, once, twice = _moved(unroll, base, cell, factors)
        steps[cell], rounding = step, 1e-13 * (np.abs(start) + np.abs(once) + np.abs(twice))
        bend = _cleaned(twice - 2 * once + start, rounding) / (2 * step**2)
        slope = _cleaned(once - start - bend * step * (step + 2 * value), rounding) / step
        weights |= {Term(cell): slope, Term(cell._replace(power=2)): bend}

    def terms(cells: dict[Cell, float]) -> Array:
        found = [w * cells[t.cell._replace(power=1)] ** t.cell.power for t, w in weights.items() if t.cell]
        return np.array(found).reshape(-1, len(start))

    constant = _cleaned(start - terms(base).sum(axis=0), _ROUNDING / 100 * np.abs(terms(base)).sum(axis=0))
    owners = [factor for factor in factors for _ in range(factor.size * (2 + factor.size))]
    random = np.random.default_rng(0)
    for reach in (1, 1e-3):
        cells = {c: v + steps[c] * reach * random.uniform(0.2, 0.9) / len(base) for c, v in base.items()}
        expected = np.vstack([constant, terms(cells)])
        wrong = np.abs(_numbers(unroll(cells), factors) - expected.sum(axis=0))
        for place in np.flatnonzero(wrong > _ROUNDING * np.abs(expected).sum(axis=0))[:1]:
            raise _not_linear(owners[place].span)
    weights[Term()] = constant
    sums = iter([{t: float(w[k]) for t, w in weights.items() if w[k]} for k in range(len(start))])
    return [
        Relation(f, *([next(sums) for _ in range(n)] for n in (f.size, f.size, f.size**2))) for f in factors
    ]


def _moved(
    unroll: Unroll, base: dict[Cell, float], cell: Cell, like: list[Factor]
) -> tuple[float, Array, Array]:
    """The largest step that keeps the model valid, and the numbers after one such step and after two."""
    size, span = 2.0 ** np.ceil(np.log2(abs(base[cell]) or 1)), like[0].span if like else None
    for step in (sign * size * 2.0**power for power in range(10, -31, -4) for sign in (1, -1)):
        try:
            moved = [unroll(base | {cell: base[cell] + count * step}) for count in (1, 2)]
        except FFGError as error:
            span = error.span
        else:
            return step, _numbers(moved[0], like), _numbers(moved[1], like)
    raise _not_linear(span)


def _numbers(factors: list[Factor], like: list[Factor]) -> Array:
    found = [np.zeros(0)]
    for factor, known in zip(factors, like, strict=True):
        gains, others = dict(factor.terms), dict(known.terms)
        if gains.keys() != others.keys() or any(not np.array_equal(gains[k], others[k]) for k in gains):
            raise _varying_gain(factor.span)
        size = factor.size
        found += [_flat(factor.offset, size), _flat(factor.observed, size), _flat(factor.variance, size**2)]
    return np.concatenate(found)


def _flat(value: Known | None, size: int) -> Array:
    return np.broadcast_to(np.ravel(0.0 if value is None else value), size)


def _cleaned(values: Array, rounding: Array) -> Array:
    return np.where(np.abs(values) > rounding, values, 0.0)


def _jumps(part: Expression) -> bool:
    if isinstance(part, Chain):
        return any(symbol not in _SMOOTH_OPERATORS for symbol, _ in part.operators)
    return isinstance(part, Apply) and part.function in _JUMPING_FUNCTIONS


def _varying_gain(span: Span) -> FFGError:
    why = "a gain here comes from the data, but the portable preset keeps gains in synapses that never change"
    return FFGError(why, span, "make the gain a const, or use --preset tuned")


def _not_linear(span: Span | None) -> FFGError:
    why = (
        "the portable preset can only add cells, square them and scale them by constants, and this does more"
    )
    return FFGError(
        why, span, "put the finished offset or variance in a column of its own, or use --preset tuned"
    )
