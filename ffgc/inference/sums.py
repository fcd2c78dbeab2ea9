"""Exact beliefs in sums of variables that the model does not name, by one more solve."""

import numpy as np

from ffgc.arrays import Index, Ints
from ffgc.errors import Span
from ffgc.inference.beliefs import Beliefs
from ffgc.inference.exact import Part, infer
from ffgc.ir.expressions import Expr
from ffgc.ir.model import IR, STRIDE, Block, Queries, Term, positions_of


def infer_sums(
    model: IR,
    span: Span,
    positions: Ints,
    size: int,
    terms: list[Term],
    offset: Expr | None = None,
    filtering: bool = False,
) -> Beliefs:
    """A new variable of `size` components is set to Σ terms + offset in each lane, and asked for.

    No factor may stand at any of the `positions`. With `filtering`, a lane sees only the factors before it.
    """
    count, new = len(positions), len(model.variables) + np.arange(len(positions))
    indices: list[Index] = [(k,) for k in range(count)]
    variables = model.variables.extended("sum", indices, span, size * (size > 1))
    blocks = [
        *model.blocks,
        Block("relation", span, positions, None, size, terms, offset, None, STRIDE * new),
    ]
    taken = positions_of(blocks)
    times = np.searchsorted(taken, positions, "right") if filtering else np.full(count, len(taken))
    queries = Queries([("sum", k) for k in indices], [span] * count, new, np.full(count, -1), times)
    return infer(Part.whole(IR(variables, blocks, queries))).beliefs
