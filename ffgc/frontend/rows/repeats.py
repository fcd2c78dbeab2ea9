"""Telling when a row would unroll to the same factors as an earlier one, but for the values observed."""

import math
from collections.abc import Iterator

from ffgc.frontend import syntax
from ffgc.frontend.rows.lookback import Lookback
from ffgc.frontend.rows.reach import COUNTER, Use
from ffgc.frontend.syntax import Apply, Chain, Expression, Reference

_COMPARISONS = {"<", "<=", ">", ">=", "==", "!="}


def only_observed(lookback: Lookback) -> set[str]:
    """The columns whose values enter nothing but Factor.observed."""
    expressions = [e for s in syntax.statements(lookback.loop.body) for e in syntax.expressions(s)]
    tested = [
        part.operands[0]
        for part in _walk(expressions)
        if isinstance(part, Apply) and part.function == "ismissing" and part.operands
    ]
    return set(lookback.columns) - {
        use.reference.name
        for use in lookback.uses
        if not (use.indices and use.indices[0].slope and is_left(use) and not _is_sliced(use))
        and not any(use.reference is operand for operand in tested)
    }


def settles_at(lookback: Lookback) -> float:
    """The counter from which passes differ only by a shift of their indices; infinite if they never do."""
    t, shifted = lookback.loop.name, set(lookback.moving)
    written = list(syntax.statements(lookback.loop.body))
    harmless, settled = 0, float(lookback.start)
    for use in lookback.uses:
        name = use.reference.name
        if name in shifted and not lookback.is_constant(name):
            position = lookback.moving[name]
            if len(use.indices) > position and _is_shift(use.reference.indices[position], t):
                harmless += 1
            elif name not in lookback.columns or use.indices[0].slope:
                return math.inf
    for part in _walk([s.condition for s in written if isinstance(s, syntax.If)]):
        if (
            isinstance(part, Chain)
            and part.operators[0][0] in _COMPARISONS
            and len(sides := part.operands) == 2
        ):
            counter, limit = sorted((lookback.reaches.of(side, {t: COUNTER}) for side in sides), reverse=True)
            if any(_is_shift(side, t) for side in sides) and limit.is_constant and counter.is_exact:
                harmless, settled = harmless + 1, max(settled, math.floor(limit.low - counter.low) + 1)
    return settled if harmless == sum(use.reference.name == t for use in lookback.uses) else math.inf


def is_left(use: Use) -> bool:
    return isinstance(use.statement, syntax.Draw | syntax.Define) and use.statement.left is use.reference


def _is_sliced(use: Use) -> bool:
    return any(map(syntax.is_slice, use.reference.indices))


def _is_shift(expression: Expression, counter: str) -> bool:
    """Whether this is the counter, plus terms that do not mention it."""
    if syntax.is_slice(expression):
        return False
    mentions = sum(reference.name == counter for reference in syntax.references(expression))
    return mentions == 1 and any(
        sign > 0 and isinstance(term, Reference) and term.name == counter
        for sign, term in syntax.summands(expression)
    )


def _walk(roots: list[Expression]) -> Iterator[Expression]:
    pending = list(roots)
    while pending:
        yield (part := pending.pop())
        pending += syntax.parts(part)
