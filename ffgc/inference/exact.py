"""Exact inference, and the one place that chooses between its two engines.

The Kalman filter answers each connected part of a model that it can answer to full accuracy. Message
passing on the Forney graph, which is slower and takes any model, answers the parts that are left.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Ints, Mask
from ffgc.gaussian.scalars import NoDensity
from ffgc.graph.forney import build_graph
from ffgc.inference.beliefs import Beliefs
from ffgc.inference.kalman.filter import Filtered
from ffgc.inference.kalman.smoother import read_beliefs
from ffgc.inference.kalman.solver import Kalman
from ffgc.inference.kalman.update import DeclinedError
from ffgc.inference.messages.evidence import LogEvidence
from ffgc.inference.messages.solve import Solution, solve
from ffgc.ir.coefficients import Coefficients
from ffgc.ir.factors import Unrolled
from ffgc.ir.incidence import Incidence, connected_parts
from ffgc.ir.model import IR
from ffgc.ir.unroll import unroll_part
from ffgc.schedule.tree import schedule_tree

_SMALL_TREE = 20  # Factors.
_NOT_WORTH_HALVING = 64  # Factors, which messages answer sooner than the filter is planned twice.


@dataclass(eq=False)
class Part:
    """One or more connected parts of a model, and the queries about them."""

    model: IR
    coefficients: Coefficients
    table: Incidence
    queries: Ints

    @classmethod
    def whole(cls, model: IR) -> "Part":
        return cls(model, Coefficients(model), Incidence.of(model), np.arange(len(model.queries)))

    def kalman(self) -> Kalman:
        if self._kalman is None:
            raise DeclinedError("the model is too wide")
        return self._kalman

    @cached_property
    def _kalman(self) -> Kalman | None:
        queries = self.model.queries
        times = np.searchsorted(self.table.numbers, queries.times[self.queries])
        with contextlib.suppress(DeclinedError):
            if len(self.table):
                return Kalman(self.coefficients, self.table, queries.variables[self.queries], times)
        return None

    def pieces(self) -> "list[Part]":
        """What to try first. A flat variable may be left unconstrained, which must not slow the rest."""
        return (len(self.table) > _NOT_WORTH_HALVING and self.table.flat.any() and self.halves) or [self]

    @cached_property
    def halves(self) -> "list[Part]":
        """The largest connected parts, up to half of the factors, and the others. Empty if there is one."""
        parts = connected_parts(self.table)
        sizes = np.bincount(parts)
        if len(sizes) < 2:
            return []
        order, large = np.argsort(-sizes, kind="stable"), np.zeros(len(sizes), bool)
        large[order[: max(np.searchsorted(np.cumsum(sizes[order]), len(parts) / 2), 1)]] = True
        return [self._only(large[parts]), self._only(~large[parts])]

    def _only(self, chosen: Mask) -> "Part":
        firsts = self.table.first[self.model.queries.variables[self.queries]]
        queries = self.queries[np.append(chosen, False)[firsts]]
        return dataclasses.replace(self, table=self.table.select(np.flatnonzero(chosen)), queries=queries)

    def has_flat_prior(self) -> bool:
        flat, table = ~self.model.variables.has_prior, self.table
        if not flat.any():
            return False
        equal = np.array([block.kind == "equal" for block in self.model.blocks], bool)[table.blocks]
        factors, variables = table.factors[equal[table.factors]], table.variables[equal[table.factors]]
        # A variable that is equal to one with a prior has that prior.
        while len(shared := variables[flat[variables] & np.isin(factors, factors[~flat[variables]])]):
            flat[shared] = False
        return bool(flat[table.variables].any())


def filter_parts(
    parts: list[Part], run: Callable[[Part], Filtered]
) -> tuple[dict[Part, Filtered], list[Part]]:
    """Call `run` on each part, or on its halves if that declines. Gives the passes, and the parts left."""
    passes, left, pending = {}, [], parts[::-1]
    while pending:
        part = pending.pop()
        try:
            passes[part] = run(part)
        except DeclinedError:
            if len(part.table) > _NOT_WORTH_HALVING and part.halves:
                pending += part.halves
            else:
                left.append(part)
    return passes, left


def unroll_parts(parts: list[Part]) -> tuple[Unrolled, Ints, Ints]:
    """The parts as one model, with the numbers that its factors and queries have in the whole."""
    factors = np.sort(np.concatenate([part.table.numbers for part in parts]))
    queries = np.sort(np.concatenate([part.queries for part in parts]))
    return unroll_part(parts[0].model, factors, queries), factors, queries


class Exact(NamedTuple):
    beliefs: Beliefs
    evidence: LogEvidence
    passes: dict[Part, Filtered]
    left: list[Part]  # The parts that messages answered,
    solution: Solution | None  # and their solution.


def infer(whole: Part, solve_whole: Callable[[], Solution] | None = None) -> Exact:
    """`solve_whole` passes messages over all of the model. A back end may need that solution anyway."""
    beliefs = Beliefs(whole.model)

    def run(part: Part) -> Filtered:
        kalman = part.kalman()
        smooth = any(pattern.smoothed for pattern in kalman.plan.patterns)
        filtered = kalman.filter(smooth).check_conditioning()
        read_beliefs(filtered, smooth, beliefs, part.queries)
        return filtered

    with np.errstate(all="ignore"):
        passes, left = ({}, [whole]) if _is_small_scalar_tree(whole) else filter_parts(whole.pieces(), run)
    solution, total = None, sum(filtered.log_evidence for filtered in passes.values()) + 0.0
    if solve_whole and not passes:
        solution = solve_whole()
        beliefs = Beliefs(whole.model, solution.beliefs)
    elif left:
        rest, _, queries = unroll_parts(left)
        solution = solve(schedule_tree(build_graph(rest)))
        beliefs.set_moments(queries.tolist(), solution.beliefs)
    if solution:
        if solution.evidence.value is None:
            return Exact(beliefs, solution.evidence, passes, left, solution)
        total += solution.evidence.value
    value, reason = (None, NoDensity.FLAT) if whole.has_flat_prior() else (total, None)
    return Exact(beliefs, LogEvidence(value, total, reason), passes, left, solution)


def _is_small_scalar_tree(whole: Part) -> bool:
    """Messages answer such a model sooner. They take no square roots, so round answers stay round."""
    model, table = whole.model, whole.table
    if (
        len(table) > _SMALL_TREE
        or table.sizes.max(initial=0) > 1
        or any(block.size > 1 for block in model.blocks)
    ):
        return False
    nodes = len(table) + np.count_nonzero(table.first < len(table))
    return bool(len(table.variables) == nodes - len(set(connected_parts(table).tolist())))
