"""Text to syntax tree, by the Lark grammar."""

import re

from lark import UnexpectedInput, UnexpectedToken
from lark.exceptions import VisitError

from ffgc import limits
from ffgc.data.declaration import Declaration
from ffgc.errors import FFGError
from ffgc.frontend import syntax
from ffgc.frontend.declarations import declarations
from ffgc.frontend.parsing.builder import Builder
from ffgc.frontend.parsing.grammar import load_parser
from ffgc.frontend.parsing.source import Source, too_deep
from ffgc.frontend.syntax import Expression, Statement

_WORDS = {
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "a name in quotes",
    "ADD": "an operator",
    "MULTIPLY": "an operator",
    "POWER": "an operator",
    "_PARAM": "'param'",
    "_IF": "'if'",
    "_ELSE": "'else'",
    "AND": "'and'",
    "OR": "'or'",
    "NOT": "'not'",
    "COMPARE": "an operator",
    "NUMBERS": "a number",
    "_NL": "the end of the line",
    "$END": "the end of the line",
    "<END-OF-FILE>": "the end of the line",
}
_HINTS = {
    ":": "the body of a for or an if goes in { }; a slice is start:end, with no step",
    **dict.fromkeys(
        ["<", "<=", ">", ">=", "==", "!="], "define with =; a comparison goes after if, or in ( )"
    ),
    **dict.fromkeys("≤≥≠", "write <=, >= or !="),
    "elif": "write else if",
    "&": "join conditions with 'and'",
    "|": "join conditions with 'or'",
    "!": "negate a condition with 'not'",
    ";": "write one statement a line, with no ';'",
    '"': "close the quotes on the same line",
}


def parse_source(source: Source) -> tuple[Statement, ...]:
    try:
        tree = load_parser().parse(source.tidied())
        program: tuple[Statement, ...] = Builder(source).transform(tree)
    except UnexpectedInput as error:
        raise _syntax_error(error, source) from None
    except VisitError as error:
        raise error.orig_exc from None
    _check_blocks(list(program))
    return program


def declared_data(source: Source) -> list[Declaration]:
    """A model's data statements, for callers that need nothing else of it."""
    return declarations(parse_source(source))


def _check_blocks(level: list[Statement]) -> None:
    """Each `else if` lies one level deeper, though it adds no brackets."""
    for _ in range(limits.NESTING + 1):
        for statement in level:
            _check_depth(syntax.expressions(statement))
        level = [inner for s in level for inner in (*getattr(s, "body", ()), *getattr(s, "otherwise", ()))]
        if not level:
            return
    raise too_deep(level[0].span)


def _check_depth(level: list[Expression]) -> None:
    for _ in range(limits.NESTING):
        level = [part for expression in level for part in syntax.parts(expression)]
        if not level:
            return
    raise too_deep(level[0].span)


def _syntax_error(error: UnexpectedInput, source: Source) -> FFGError:
    offset = error.pos_in_stream or 0
    if isinstance(error, UnexpectedToken):
        token, expected = error.token, error.accepts or error.expected
        offset = (token.end_pos or 0) if token.type == "$END" else offset
        text = source.text[offset : offset + min(len(token), 40)]
        found = "end of the line" if token.type in ("_NL", "$END") else f"'{text}'"
    else:
        text, expected = source.text[offset], set()
        found = f"'{text}'" if text.isprintable() else f"character U+{ord(text):04X}"
    words = sorted(
        {_WORDS.get(name) or f"'{load_parser().get_terminal(name).pattern.value}'" for name in expected}
    )
    hint = _HINTS.get(text) or (f"expected {' or '.join(words)}" if words else "remove it")
    if text == "=" and "COMPARE" in expected:
        hint = "compare with =="
    if text == "," and "IN" in expected:
        hint = "declare one name a line, as in param q, param q[3] or param a in (0, 1)"
    if re.match(r"\.T\b", source.text[offset : offset + 3]):
        hint = "the transpose of a matrix A is transpose(A)"
    if source.text[max(0, offset - 1) : offset + 1] == "**":
        hint = "write a power as a ^ b"
    return FFGError(f"unexpected {found}", source.span(offset), hint)
