"""Why a model cannot stream, and how to write it so that it can."""

import itertools
import re
import textwrap
from collections.abc import Sequence

from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.syntax import Loop, Reference, Statement

_TEMPLATE = """data y[T]
x[0] ~ N(0, 100)
for t in range(T) {
    y[t] ~ N(x[t], 1)
    filter x[t]
    x[t+1] ~ N(x[t], 1)
}"""
_MOST_LINES = 30


def cannot_stream(why: str, span: Span, remedy: str, rewrite: str = "") -> FFGError:
    shown = f":\n{textwrap.indent(rewrite, '    ')}" if rewrite else ""
    return FFGError(f"this model cannot stream: {why}", span, remedy + shown)


def no_loop(program: Sequence[Statement], start: Span) -> FFGError:
    loops = [statement for statement in program if isinstance(statement, Loop)]
    why = "this loop does not run to the length of its data" if loops else "it has no loop over rows of data"
    span = loops[-1].span if loops else program[-1].span if program else start
    return cannot_stream(why, span, "end it with one loop over the rows, as in", _TEMPLATE)


def several_loops(loops: Sequence[Loop], program: tuple[Statement, ...], source: Source) -> FFGError:
    why = f"this is a second loop over the rows, and the one on line {loops[0].span.line} would never end"
    counter = loops[-1].name
    parts = [_parts(loop, source) for loop in loops]
    lines: list[str] = []
    for loop, (bounds, body) in zip(loops, parts, strict=True):
        body = [re.sub(rf"\b{re.escape(loop.name)}\b", counter, line) for line in body]
        if len(bounds) > 1 and bounds[0] != "0":
            body = [f"if {counter} >= {bounds[0]} {{", *(f"    {line}" for line in body), "}"]
        lines += body
    if not any(isinstance(s, syntax.Filter) for s in syntax.statements(tuple(loops))):
        lines += _filters(program, loops)
    stop = parts[-1][0][:2][-1]
    return cannot_stream(why, loops[1].span, "join them into one", _loop(counter, [stop], lines))


def no_filter(loop: Loop, program: tuple[Statement, ...], source: Source) -> FFGError:
    infers = [s for s in syntax.statements(program) if isinstance(s, syntax.Infer)]
    why = "infer waits for the last row" if infers else "its loop over the rows reports nothing"
    bounds, body = _parts(loop, source)
    rewrite = _loop(loop.name, bounds, body + _filters(program, [loop]))
    remedy = "ask for each row's answer with filter, inside the loop"
    return cannot_stream(why, infers[0].span if infers else loop.span, remedy, rewrite)


def after_loop(statement: Statement, loop: Loop) -> FFGError:
    why = f"this statement would wait for the loop on line {loop.span.line} to end"
    t = loop.name
    remedy = "move it above the loop, or inside it; a forecast from each row is written there as"
    return cannot_stream(why, statement.span, remedy, f"ahead[{t}] ~ N(x[{t}], 1)\nfilter ahead[{t}]")


def _filters(program: tuple[Statement, ...], loops: Sequence[Loop]) -> list[str]:
    """Filter statements for what the model infers, or else for its first variable."""
    written, counter = list(syntax.statements(program)), loops[-1].name
    data = {s.name for s in written if isinstance(s, syntax.InlineData | syntax.TableData)}
    lefts = [s.left for s in written if isinstance(s, syntax.Draw | syntax.Define)]
    names = [target.name for s in written if isinstance(s, syntax.Infer) for target in s.targets]
    names = (
        names or [left.name for left in lefts if isinstance(left, Reference) and left.name not in data][:1]
    )
    moving = {
        reference.name
        for loop in loops
        for statement in syntax.statements(loop.body)
        for reference in syntax.references(*syntax.expressions(statement))
        if any(isinstance(index, Reference) and index.name == loop.name for index in reference.indices)
    }
    return [
        f"filter {name}[{counter}]" if name in moving else f"filter {name} as {name}_at[{counter}]"
        for name in dict.fromkeys(names)
    ]


def _loop(counter: str, bounds: list[str], lines: list[str]) -> str:
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES // 2], "…", *lines[-_MOST_LINES // 2 :]]
    body = "".join(f"    {line}\n" for line in lines)
    return f"for {counter} in range({', '.join(bounds)}) {{\n{body}}}"


def _parts(loop: Loop, source: Source) -> tuple[list[str], list[str]]:
    """The text of a loop's bounds, and the lines of its body."""
    tidy = source.tidied()
    start = sum(len(line) + 1 for line in source.text.split("\n")[: loop.span.line - 1]) + loop.span.column
    bounds, end = _bracketed(tidy, tidy.index("(", start))
    body = ",".join(_bracketed(tidy, tidy.index("{", end))[0])
    lines = textwrap.dedent(body).split("\n")
    return [bound.strip() for bound in bounds if bound.strip()], [x.rstrip() for x in lines if x.strip()]


def _bracketed(text: str, opening: int) -> tuple[list[str], int]:
    """What stands between the commas inside one pair of brackets, and where the pair closes."""
    depth, cuts, position = 0, [opening], opening
    for position in range(opening, len(text)):
        depth += (text[position] in "([{") - (text[position] in ")]}")
        if not depth or (depth == 1 and text[position] == ","):
            cuts.append(position)
        if not depth:
            break
    return [text[a + 1 : b] for a, b in itertools.pairwise(cuts)], position
