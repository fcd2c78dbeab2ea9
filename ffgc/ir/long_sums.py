"""The pass that rewrites a long sum in a loop of the graph as a chain of partial sums.

`total = sum(x[0:365])` ties 365 variables into one factor. If they are also tied to each other, as the steps
of a chain are, elimination has to hold all of them at once. Partial sums, s[k] = s[k-1] + x[k], travel along
that chain instead and widen it by one. Sums that overlap heavily, such as the rows of a regression or a
moving window, would widen it by their number, so those stay as they are.
"""

import dataclasses

import numpy as np

from ffgc.arrays import Index, Ints, runs, widen
from ffgc.ir.expressions import ONE, apply, constant, reshape
from ffgc.ir.incidence import Incidence, connected_parts
from ffgc.ir.model import IR, STRIDE, Block, Term, Variables, positions_of

_LONG = 24  # Variables in one sum.
_SAVING = 4  # A chain must be this many times narrower than the sum.


def chain_long_sums(model: IR) -> IR:
    wide = [k for k, block in enumerate(model.blocks) if _may_be_long(block)]
    if not wide:
        return model
    table = Incidence.of(model)
    long = table.counts > _LONG
    overlaps = np.bincount(table.variables, (long * table.rows)[table.factors], len(table.sizes))
    widest = np.zeros(len(long))
    np.maximum.at(widest, table.factors, overlaps[table.variables])
    chosen = long & (_SAVING * widest <= table.counts)
    if chosen.any():
        parts = connected_parts(table)
        # A connected graph of factors and variables is a tree if it has one edge fewer than it has nodes.
        edges, nodes = np.bincount(parts, table.counts), np.bincount(parts).astype(float)
        np.add.at(nodes, parts[table.first[table.first < len(parts)]], 1)
        chosen &= (edges >= nodes)[parts]
    if not chosen.any():
        return model
    positions = positions_of(model.blocks)
    births = np.append(positions, 0)[table.first]
    variables, blocks, links, sums = model.variables, [], [], []
    for block, numbers in zip(model.blocks, model.numbers, strict=True):
        rewritten = chosen[numbers] & _may_be_long(block)
        blocks += [] if rewritten.all() else [block.in_lanes(np.flatnonzero(~rewritten))]
        if rewritten.any():
            own = block.in_lanes(np.flatnonzero(rewritten))
            chain, total, variables = _chain(own, variables, births, model.free)
            links.append(chain)
            sums.append(total)
    # Among factors of one position, those of an earlier block come first.
    found = dataclasses.replace(model, variables=variables, blocks=[*blocks, *links, *sums])
    ends = np.append(positions, np.iinfo(np.intp).max)[model.queries.times]
    times = np.searchsorted(positions_of(found.blocks), ends)
    found.queries = dataclasses.replace(model.queries, times=times)
    return found


def _may_be_long(block: Block) -> bool:
    columns = sum(term.ids.shape[1] for term in block.terms)
    return block.kind == "relation" and columns >= max(_LONG, _SAVING * block.size)


def _chain(
    block: Block, variables: Variables, births: Ints, free: frozenset[str]
) -> tuple[Block, Block, Variables]:
    """The block of partial sums, the block that reads the last of them, and the variables with theirs added.

    Each partial sum adds one component, and comes straight after the factor that first mentions it.
    """
    count, size = len(block), block.size
    ids = block.live_ids(free)
    identity = constant(np.eye(size))
    matrices = [gain if gain.shape else apply("*", None, identity, gain) for _, gain in block.terms]
    columns = apply("concatenate", None, *(apply("transpose", None, matrix) for matrix in matrices))
    lanes, places = np.nonzero(ids >= 0)
    positions = births[ids[lanes, places] // STRIDE]
    order = np.lexsort((positions, lanes))
    lanes, places, positions = lanes[order], places[order], positions[order]
    within = runs(np.bincount(lanes))[1]
    own = STRIDE * (len(variables) + np.arange(len(lanes)))
    before = np.where(within[:, None] > 0, (own - STRIDE)[:, None] + np.arange(size), -1)
    entries = apply("entries", None, columns, settings=((lanes * (len(columns.value) > 1), places),))
    gains = reshape(entries, size, 1)
    terms = [Term(before, ONE), Term(ids[lanes, places][:, None], gains)]
    steps = None if block.steps is None else widen(block.steps, count)[lanes]
    chain = Block("relation", block.span, positions, steps, size, terms, None, None, own)
    lasts = own[np.append(lanes[1:] != lanes[:-1], True)]
    indices: list[Index] = [(k,) for k in range(len(variables), len(variables) + len(own))]
    added = variables.extended(f"sum@{block.span.line}", indices, block.span, size * (size > 1))
    return chain, dataclasses.replace(block, terms=[Term(lasts[:, None] + np.arange(size), ONE)]), added
