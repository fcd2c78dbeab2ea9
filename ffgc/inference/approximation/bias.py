"""How far posterior linearisation leaves the means from the true ones, to first order.

At the true posterior, a function f *pulls* on its arguments by E[∇fᵀ r], where r is the slope of the log
posterior in f's value. A line gives only E[∇f]ᵀ E[r]. The rest, ∇²f · Cov(arguments, r), is small in one
lane. But it adds up in a variable that many lanes share, while the belief in that variable narrows.

The bias is reported and not mended. The pulls would be further messages for the spikes, worked out in
floating point.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Array
from ffgc.inference.approximation.functions import Linearisation
from ffgc.inference.approximation.sites import Sites
from ffgc.inference.exact import Part, infer
from ffgc.ir.expressions import ONE, Expr, apply
from ffgc.ir.model import IR, Block, Term, positions_of
from ffgc.ir.stand_ins import linearised
from ffgc.tolerances import EXACT_VALUE_SD

_FAINT = 0.01  # The root of the precision that all the pulls together may add, as a share of a belief's.


class Bias(NamedTuple):
    label: str  # Of the answer that is furthest off,
    size: float  # and by how many standard deviations.
    site: Linearisation  # What pulls hardest.
    lane: int


def largest_bias(sites: Sites, least: float) -> Bias | None:
    """Among the answers to `infer`, once the sweeps have ended. None if all are within `least`."""
    missed = {site: site.missed_pulls() for site in sites.curves}
    total = sum(float(strengths.sum()) for _, strengths in missed.values())
    queries = sites.model.queries
    if total <= least or not queries.inferred:  # No lane moves a mean by more than its strength.
        return None
    model = linearised(sites.model, sites.stand_ins)
    blocks, first = list(model.blocks), positions_of(model.blocks)[-1] + 1
    for site, (pulls, _) in missed.items():
        blocks.append(_pulling(site, pulls, _FAINT / total, first))
        first += len(site.block)
    times = np.where(np.arange(len(queries)) < queries.inferred, sum(map(len, blocks)), queries.times)
    pulled = IR(model.variables, blocks, dataclasses.replace(queries, times=times))
    before, after = (infer(Part.whole(each)).beliefs for each in (model, pulled))
    sds = np.sqrt(before.variances)
    rounding = EXACT_VALUE_SD * np.nan_to_num(np.abs(before.means) + sds).max()
    moves = np.nan_to_num(np.abs(after.means - before.means) / (sds + rounding))
    largest = np.where(
        queries.components < 0,
        np.maximum.reduceat(moves, before.starts),
        moves[before.starts + queries.components],
    )[: queries.inferred]
    if largest.max() <= least:
        return None
    site = max(missed, key=lambda site: missed[site][1].sum())
    return Bias(queries[int(largest.argmax())].label, largest.max(), site, int(missed[site][1].argmax()))


def _pulling(site: Linearisation, pulls: Array, scale: float, first: int) -> Block:
    """Factors of exp(pull · arguments): readings so faint and so far off that they move only the means."""
    weights = Expr(scale * pulls[:, None])
    terms = [Term(ids, apply("@", None, weights, gain)) for ids, gain in site.curve.arguments]
    block = Block("relation", site.block.span, first + np.arange(len(pulls)), None, 1, terms, None, ONE)
    block.observed = Expr(scale * np.where(pulls != 0, pulls * site.mean, 0).sum(axis=1) + 1 / scale)
    return block
