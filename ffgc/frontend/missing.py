"""Keeping the missing values that a model uses as variables, and dropping the rest without a trace."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ffgc.arrays import Ints, Mask, columns, joined
from ffgc.frontend.relations import Relations
from ffgc.frontend.scope import Scope
from ffgc.ir.factors import indexed
from ffgc.ir.model import STRIDE, Block, Term, Variables


class Pruned(NamedTuple):
    variables: Variables
    blocks: list[Block]
    numbers: Ints  # The new number of each of the scope's variables, or -1.
    gaps: list[int]  # The scope's variables that are missing values, and are kept.
    warnings: list[str]


def prune(scope: Scope, relations: Relations, asked: Ints, carried: int | None) -> Pruned:
    """`asked` are the variables of the queries. In a stream, the first `carried` come from the row before.

    A later row may use a missing value, and cannot come back for it. So a stream keeps every tentative block.
    """
    count, blocks = len(scope.variables), list(relations.blocks)
    kept, covered = np.ones(count + 1, bool), np.zeros(count + 1, np.intp)  # The last entry is for ABSENT.
    if scope.gaps:
        kept[list(scope.gaps)] = False
        kept[asked] = kept[: carried or 0] = True
        for block in blocks:
            kept[_mentioned(scope, block)] = True
        for gaps, tentative, _ in relations.tentative if carried is not None else ():
            kept[gaps] |= tentative is not None
        kept[-1] = False
        _spread(scope, relations, kept)
        for gaps, tentative, fail in relations.tentative:
            if len(lanes := np.flatnonzero(kept[gaps].any(axis=1))):
                if tentative is None:
                    fail(lanes[0])
                    continue
                blocks.append(tentative.in_lanes(lanes))
                own = gaps[lanes].max(axis=1)
                alone = ((gaps[lanes] == own[:, None]) | (gaps[lanes] < 0)).all(axis=1)
                np.add.at(covered, own[alone], tentative.size)
    kept, lengths = kept[:count], scope.lengths[:count]
    has_prior = covered[:count] >= np.maximum(lengths, 1)
    has_prior[: carried or 0] = True
    targets = [b.targets for b in relations.blocks if b.targets is not None and b.is_component]
    components = np.bincount(np.unique(joined(targets)) // STRIDE, minlength=count)
    has_prior |= components >= np.maximum(lengths, 1)
    for block in relations.blocks:
        if block.targets is not None and block.sets_whole:
            has_prior[block.targets // STRIDE] = True
    numbers = np.where(kept, np.cumsum(kept) - 1, -1)
    entries = scope.variables
    if not kept.all():
        entries = [entries[k] for k in np.flatnonzero(kept)]
        blocks = [_renumbered(block, numbers) for block in blocks]
    names, indices, spans = columns(entries, 3)
    variables = Variables(names, indices, spans, lengths[kept], has_prior[kept])
    used = [variable for variable in scope.gaps if kept[variable]]
    return Pruned(variables, blocks, numbers, used, _warnings(scope, [v for v in used if not has_prior[v]]))


def _mentioned(scope: Scope, block: Block) -> Ints:
    """For each lane, the variables on its right side."""
    return block.live_ids(scope.free | scope.columns.keys()) // STRIDE


def _spread(scope: Scope, relations: Relations, kept: Mask) -> None:
    """A missing value that is kept brings in its tentative blocks, and they keep whatever they mention."""
    brings: dict[int, list[list[int]]] = {}
    for gaps, block, _ in relations.tentative:
        mentioned = np.hstack([gaps, _mentioned(scope, block)]) if block else gaps[:, :0]
        for left, row in zip(gaps.tolist(), mentioned.tolist(), strict=True):
            for variable in set(left):
                brings.setdefault(variable, []).append(row)
    pending = [variable for variable in brings if kept[variable]]
    while pending:
        for row in brings.pop(pending.pop(), []):
            new = [variable for variable in row if variable >= 0 and not kept[variable]]
            kept[new] = True
            pending += new


def _renumbered(block: Block, numbers: Ints) -> Block:
    def moved(ids: Ints) -> Ints:
        variables = np.append(numbers, -1)[ids // STRIDE]
        return np.where(variables < 0, -1, STRIDE * variables + ids % STRIDE)

    own = block.with_terms(lambda term: Term(moved(term.ids), term.gain))
    return dataclasses.replace(own, targets=None if block.targets is None else moved(block.targets))


def _warnings(scope: Scope, flat: list[int]) -> list[str]:
    """About the gaps that are variables though no statement says what they might be."""
    if not flat:
        return []
    variable = min(flat, key=lambda v: (scope.gaps[v].name != scope.gaps[flat[0]].name, scope.gaps[v].cells))
    first, others = scope.gaps[variable], sum(len(scope.gaps[v].cells) for v in flat) - 1
    label = indexed(first.name, first.cells[0])
    more = f", as {'is' if others == 1 else 'are'} {others:,} more" if others else ""
    effect = "That can bias the fitted params. " if scope.free else ""
    return [
        f"{scope.variables[variable][2]}: {label} is missing and has no ~ of its own, so it is taken as "
        f"Flat(){more}. {effect}Give it a prior with {label} ~ N(…), or skip the statement with "
        "if not ismissing(…)"
    ]
