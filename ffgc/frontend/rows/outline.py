"""Finding a model's loop over rows, the statements before it, and the data that arrive row by row."""

from dataclasses import dataclass

from ffgc.errors import FFGError
from ffgc.frontend import syntax
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.rows import refusals
from ffgc.frontend.rows.reach import COUNTER, Reaches, constant
from ffgc.frontend.scope import Scope
from ffgc.frontend.syntax import Apply, Expression, InlineData, Loop, Reference, Statement, TableData

Data = InlineData | TableData


@dataclass(frozen=True)
class Outline:
    program: tuple[Statement, ...]
    prologue: tuple[Statement, ...]  # All that stands above the loop, but for names of the number of rows.
    loop: Loop
    columns: tuple[Data, ...]  # In the order of the text. Other data are read whole, like constants.
    lengths: tuple[syntax.Const, ...]  # Such as const n = len(y).
    length_names: frozenset[str]  # Such as T.
    unread: frozenset[str]  # Columns that no statement uses.
    warnings: tuple[str, ...]


def has_rows(program: tuple[Statement, ...]) -> bool:
    """Whether any loop runs to the length of some data."""
    return any(isinstance(s, Loop) and _counted(stop(s), program) for s in program)


def outline(program: tuple[Statement, ...], source: Source) -> Outline:
    loops = [s for s in program if isinstance(s, Loop) and _counted(stop(s), program)]
    if not loops:
        raise refusals.no_loop(program, source.span(0))
    loop = loops[-1]
    data = [s for s in program if isinstance(s, Data)]
    names = _counted(stop(loop), program) | _indexed_by_counter(loop, data)
    length_names = {name for s in data if s.name in names for name in _length_names(s, program)}
    names |= {s.name for s in data if _length_names(s, program) & length_names}
    over_rows = [s for s in loops if _counted(stop(s), program) & names]
    if len(over_rows) > 1:
        raise refusals.several_loops(over_rows, program, source)
    place = next(number for number, statement in enumerate(program) if statement is loop)
    for statement in program[place + 1 :]:
        if not isinstance(statement, syntax.Infer):
            raise refusals.after_loop(statement, loop)
    if not any(isinstance(s, syntax.Filter) for s in syntax.statements(loop.body)):
        raise refusals.no_filter(loop, program, source)
    lengths = [
        s for s in program[:place] if isinstance(s, syntax.Const) and _counted(s.value, program) & names
    ]
    prologue = tuple(s for s in program[:place] if not any(s is length for length in lengths))
    written = [s for s in syntax.statements((*prologue, *loop.body)) if not isinstance(s, TableData)]
    roots = [expression for statement in written for expression in syntax.expressions(statement)]
    for root in [*roots, *loop.bounds[::2][len(loop.bounds) == 1 :]]:
        _refuse_lengths(root, names, length_names | {s.name for s in lengths}, loop)
    used = {reference.name for reference in syntax.references(*roots, stop(loop))}
    used |= _counted(stop(loop), program) if not names & used else set()
    infers = [s for s in syntax.statements(program) if isinstance(s, syntax.Infer)]
    return Outline(
        program,
        prologue,
        loop,
        tuple(s for s in data if s.name in names & used),
        tuple(lengths),
        frozenset(length_names),
        frozenset(names - used),
        tuple(f"{s.span}: a stream has no last row, so infer is left out" for s in infers[:1]),
    )


def stop(loop: Loop) -> Expression:
    return loop.bounds[:2][-1]


def last_pass(found: Outline, scope: Scope) -> int:
    """How far the counter is ahead of the row: 0 for range(T), and 1 for range(1, T + 1)."""
    ends = []
    for rows in (2.0**20, 2.0**21 + 1):
        names = dict.fromkeys(found.length_names, constant(rows))
        reaches, columns = Reaches(scope), {s.name for s in found.columns} | found.unread
        for length in found.lengths:
            names[length.name] = reaches.of(_with_length(length.value, columns, rows), names)
        ends.append(reaches.of(_with_length(stop(found.loop), columns, rows), names).plus(constant(-rows)))
    if ends[0] != ends[1] or not ends[0].is_constant or not ends[0].low.is_integer():
        why, t = "this loop does not make one pass for each row", found.loop.name
        raise refusals.cannot_stream(
            why, stop(found.loop).span, "run it to the end", f"for {t} in range(T) {{"
        )
    return int(ends[0].low)


def _with_length(expression: Expression, columns: set[str], rows: float) -> Expression:
    if _measured(expression) in columns:
        return syntax.Number(expression.span, rows)
    if isinstance(expression, syntax.Chain):
        operands = tuple(_with_length(operand, columns, rows) for operand in expression.operands)
        return syntax.Chain(expression.span, operands, expression.operators)
    return expression


def _measured(expression: Expression) -> str | None:
    """The y of len(y)."""
    match expression:
        case Apply(function="len", operands=(Reference(name=name, indices=()),)):
            return name
    return None


def _counted(expression: Expression, program: tuple[Statement, ...]) -> set[str]:
    """The data whose length `expression` depends on."""
    data = [s for s in program if isinstance(s, Data)]
    constants = {s.name: s.value for s in program if isinstance(s, syntax.Const)}
    found, pending = set(), [expression]
    while pending:
        part = pending.pop()
        found |= {s.name for s in data if s.name == _measured(part)}
        if isinstance(part, Reference):
            found |= {s.name for s in data if part.name in _length_names(s, program)}
            pending += [constants.pop(part.name)] if part.name in constants else []
        pending += syntax.parts(part)
    return found


def _length_names(data: Data, program: tuple[Statement, ...]) -> set[str]:
    """The T of data y[T], unless a const has set it."""
    if not isinstance(data, TableData):
        return set()
    names = {reference.name for reference in syntax.references(data.length)}
    return names - {s.name for s in program if isinstance(s, syntax.Const | Data)}


def _indexed_by_counter(loop: Loop, data: list[Data]) -> set[str]:
    uses = Reaches(Scope()).uses(loop.body, {loop.name: COUNTER})
    moving = {use.reference.name for use in uses if use.indices and use.indices[0].slope == 1}
    return moving & {s.name for s in data}


def _refuse_lengths(root: Expression, columns: set[str], lengths: set[str], loop: Loop) -> None:
    pending = [root]
    while pending:
        part = pending.pop()
        if _measured(part) in columns or (isinstance(part, Reference) and part.name in lengths):
            raise _needs_length(part, loop)
        pending += syntax.parts(part)


def _needs_length(part: Expression, loop: Loop) -> FFGError:
    t = loop.name
    return refusals.cannot_stream(
        "this needs the number of rows, which is not known until the stream ends",
        part.span,
        "use a const in its place; a step to the next row needs no guard at the end",
        f"x[{t}+1] ~ N(x[{t}], 1)",
    )
