"""The passes that replace each function and likelihood by a linear-Gaussian stand-in.

A curve f(a) becomes gain @ a + shift + noise, where the noise has the covariance `misfit`. A likelihood of u
becomes an observation, reading ~ N(weight · u, 1): the Gaussian message of precision weight² and mean
reading / weight. A weight of 0 says nothing. The numbers are inputs, which inference rewrites in place.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array, Index, Ints, joined, widen
from ffgc.ir.expressions import ONE, Expr, apply, constant, input_of, reshape
from ffgc.ir.model import IR, LINEAR, STRIDE, Block, Queries, Term, Variables, positions_of

STAND_IN = "#stand-in"  # In `Expr.depends`.


class StandIn(NamedTuple):
    gain: Expr  # (rows, arguments)
    shift: Expr  # (rows,)
    misfit: Expr  # (rows, rows)
    weight: Expr
    reading: Expr

    @classmethod
    def blank(cls, block: Block, fixed: bool = False) -> "StandIn":
        """One that ignores its arguments. Unless it is `fixed`, it has numbers for each lane."""
        size, width = block.size, block.curve.width if block.curve else 0
        parts = np.zeros((size, width)), np.zeros(size), np.eye(size), np.zeros(()), np.zeros(())
        if fixed:
            return cls(*map(constant, parts))
        return cls(*(input_of("", np.repeat(part[None], len(block), axis=0), STAND_IN) for part in parts))

    def values(self) -> list[Array]:
        return [part.value.copy() for part in self]

    def restore(self, values: list[Array]) -> None:
        for part, value in zip(self, values, strict=True):
            part.value[...] = value


StandIns = Mapping[Block, StandIn]


def blank_stand_ins(model: IR, fixed: bool = False) -> dict[Block, StandIn]:
    return {block: StandIn.blank(block, fixed) for block in model.blocks if block.kind not in LINEAR}


def linearised(model: IR, stand_ins: StandIns, keep_likelihoods: bool = False) -> IR:
    """The model with its stand-ins, and with the same variables, factors and queries."""
    blocks = []
    for block in model.blocks:
        if own := stand_ins.get(block):
            if curve := block.curve:
                terms = [Term(ids, apply("@", None, own.gain, gain)) for ids, gain in curve.arguments]
                block = dataclasses.replace(
                    _without_curve(block, terms),
                    offset=_plain(own.shift),
                    variance=_sum(block.variance, _plain(own.misfit)),
                )
            if block.likelihood and not keep_likelihoods:
                block = _weighted(block, own)
        blocks.append(block)
    return dataclasses.replace(model, blocks=blocks)


def _without_curve(block: Block, terms: list[Term]) -> Block:
    kind = "likelihood" if block.likelihood else "relation"
    return dataclasses.replace(block, kind=kind, curve=None, terms=[*block.terms, *terms])


def _weighted(block: Block, own: StandIn) -> Block:
    def times(part: Expr) -> Expr:
        return apply("*", None, own.weight, part)

    return dataclasses.replace(
        block,
        kind="relation",
        likelihood=None,
        terms=[Term(ids, times(gain)) for ids, gain in block.terms],
        offset=block.offset and times(block.offset),
        variance=_sum(block.variance and times(times(block.variance)), ONE),
        observed=own.reading,
    )


def _plain(part: Expr) -> Expr:
    """A single entry as a scalar."""
    return reshape(part) if part.shape[0] == 1 else part


def _sum(first: Expr | None, second: Expr) -> Expr:
    return apply("+", None, first, second) if first else second


def probed(model: IR, stand_ins: StandIns, ranks: Ints | None = None) -> IR:
    """The model with its stand-ins, where each query asks for a *probe*: a variable that a stand-in defines.

    For a curve that is [a; gain @ a + shift + noise], and for a likelihood [u; weight · u - reading]. With
    the `ranks` of the factors, those run in that order, and each query sees only the factors before its own.
    """
    variables, blocks, asked, when = model.variables, list[Block](), list[Ints](), list[Ints]()

    def define(block: Block, of_curve: bool, terms: list[Term], offset: Expr, noise: Expr | None) -> Ints:
        nonlocal variables
        size, first = offset.shape[0], len(variables)
        numbers, positions = first + np.arange(len(block)), block.positions - (2 if of_curve else 1)
        indices: list[Index] = [(k,) for k in numbers.tolist()]
        variables = variables.extended(f"probe@{block.span.line}", indices, block.span, size)
        blocks.append(
            Block("relation", block.span, positions, None, size, terms, offset, noise, STRIDE * numbers)
        )
        asked.append(numbers)
        when.append(positions)
        return np.asarray(STRIDE * numbers[:, None] + np.arange(size))

    for original, numbers in zip(model.blocks, model.numbers, strict=True):
        block = dataclasses.replace(original, positions=3 * (numbers if ranks is None else ranks[numbers]))
        if curve := block.curve:
            own, width, size = stand_ins[original], curve.width, curve.width + block.size
            both = apply("concatenate", None, constant(np.eye(width)), own.gain)
            terms = [Term(ids, apply("@", None, both, gain)) for ids, gain in curve.arguments]
            offset = apply("place", None, own.shift, settings=((width,), (size,)))
            noise = apply("place", None, own.misfit, settings=((width, width), (size, size)))
            block = _without_curve(block, [Term(define(block, True, terms, offset, noise)[:, width:], ONE)])
        if block.likelihood:
            own = stand_ins[original]
            both = apply("concatenate", None, constant(np.ones(1)), reshape(own.weight, 1))
            terms = [
                Term(ids, apply("@", None, reshape(both, 2, 1), _row(gain))) for ids, gain in block.terms
            ]
            offset = apply(
                "negative", None, apply("place", None, reshape(own.reading, 1), settings=((1,), (2,)))
            )
            offset = _sum(block.offset and apply("*", None, both, reshape(block.offset)), offset)
            terms = [Term(define(block, False, terms, offset, None)[:, 1:], ONE)]
            block = Block("relation", block.span, block.positions, None, 1, terms, None, ONE)
            block.observed = constant(0.0)
        blocks.append(block)
    positions, own_variables = positions_of(blocks), joined(asked)
    times = np.full(len(own_variables), len(positions))
    if ranks is not None:
        times = np.searchsorted(positions, joined(when), side="right").astype(np.intp)
    spans = [variables.spans[k] for k in own_variables.tolist()]
    queries = Queries([("", ())] * len(spans), spans, own_variables, np.full(len(spans), -1), times)
    return IR(variables, blocks, queries)


def _row(gain: Expr) -> Expr:
    return gain if gain.shape else reshape(gain, 1, 1)


def reordered(model: IR, ranks: Ints) -> IR:
    """With each factor at its rank. That changes no answer, unless a query lies between two that swap."""
    pairs = zip(model.blocks, model.numbers, strict=True)
    return dataclasses.replace(
        model, blocks=[dataclasses.replace(b, positions=ranks[own]) for b, own in pairs]
    )


def side_by_side(inferring: IR, filtering: IR) -> IR:
    """Two versions of one model as one. The first answers `infer`, and the second `filter`."""
    old, queries, count = inferring.variables, inferring.queries, inferring.factor_count
    shift, is_filter = STRIDE * len(old), np.arange(len(queries)) >= queries.inferred
    lists = old.names * 2, old.indices * 2, old.spans * 2
    variables = Variables(*lists, np.tile(old.lengths, 2), np.tile(old.has_prior, 2))
    blocks = list(reordered(inferring, np.arange(count)).blocks)
    for block in reordered(filtering, count + np.arange(count)).blocks:
        blocks.append(block.with_terms(lambda t: Term(np.where(t.ids < 0, t.ids, t.ids + shift), t.gain)))
        blocks[-1].targets = None if block.targets is None else widen(block.targets, len(block)) + shift
    times = np.where(is_filter, count + queries.times, 2 * count)
    queries = dataclasses.replace(queries, variables=queries.variables + len(old) * is_filter, times=times)
    return dataclasses.replace(inferring, variables=variables, blocks=blocks, queries=queries)
