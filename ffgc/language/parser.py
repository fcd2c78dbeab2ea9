"""Text to syntax tree, by the Lark grammar."""

import functools
import math
import unicodedata
from pathlib import Path
from typing import Any

from lark import Lark, Token, Tree, UnexpectedInput, UnexpectedToken
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive, v_args

from ffgc import limits
from ffgc.errors import FFGError, Span
from ffgc.language import syntax
from ffgc.language.source import Source, too_deep
from ffgc.language.syntax import Apply, Chain, Expression, Number, Reference, Statement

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
    "_AND": "'and'",
    "_NL": "the end of the line",
    "$END": "the end of the line",
    "<END-OF-FILE>": "the end of the line",
}
_HINTS = {
    ":": "a loop's body goes in { }, and its bounds in range(a, b); there are no slices",
    "<": "define with =; there are no comparisons",
    "%": "the operators are + - * / ^ and @; for a repeating index, nest two loops or use a data column",
    ";": "write one statement a line, with no ';'",
    '"': "close the quotes on the same line",
}


@functools.cache
def _parser() -> Lark:
    installed = Path(__file__).with_name("ffg.lark")
    grammar = installed if installed.exists() else Path(__file__).parents[2] / "grammar" / "ffg.lark"
    return Lark(grammar.read_text(encoding="utf-8"), parser="lalr")


def parse_source(source: Source) -> tuple[Statement, ...]:
    try:
        tree = _parser().parse(source.tidied())
        program: tuple[Statement, ...] = _Builder(source).transform(tree)
    except UnexpectedInput as error:
        raise _syntax_error(error, source) from None
    except VisitError as error:
        raise error.orig_exc from None
    for statement in syntax.statements(program):
        _check_depth(syntax.expressions(statement))
    return program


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
        {_WORDS.get(name) or f"'{_parser().get_terminal(name).pattern.value}'" for name in expected}
    )
    hint = _HINTS.get(text) or (f"expected {' or '.join(words)}" if words else "remove it")
    if source.text[max(0, offset - 1) : offset + 1] == "**":
        hint = "write a power as a ^ b"
    return FFGError(f"unexpected {found}", source.span(offset), hint)


@v_args(inline=True)
class _Builder(Transformer_NonRecursive[Token, Any]):
    """One method for each rule of the grammar."""

    def __init__(self, source: Source) -> None:
        super().__init__(visit_tokens=False)
        self._source = source

    def _span(self, token: Token) -> Span:
        return self._source.span(token.start_pos or 0)

    def _name(self, token: Token) -> str:
        if not token.isidentifier():
            raise FFGError(
                f"'{token}' is not a name", self._span(token), "a name has letters, digits and _ only"
            )
        return unicodedata.normalize("NFC", token.value)

    def _string(self, token: Token) -> str:
        return self._source.text[token.start_pos : token.end_pos][1:-1]

    def start(self, *statements: Statement) -> tuple[Statement, ...]:
        return statements

    def const(self, name: Token, value: Expression) -> Statement:
        return syntax.Const(self._span(name), self._name(name), value)

    def inline_data(self, name: Token, value: Expression) -> Statement:
        return syntax.InlineData(self._span(name), self._name(name), value)

    def table_data(self, name: Token, length: Expression, *options: Tree[Any]) -> Statement:
        given = {str(option.data): option.children for option in options}
        if len(given) < len(options) or {"column", "columns"} <= given.keys():
            hint = "give each once, use 'column' or 'columns', and join two 'where' with 'and'"
            raise FFGError("this data statement repeats an option", self._span(name), hint)
        markers: Any = given.pop("markers", ())
        where: Any = given.pop("where", ())
        count: Any = given.pop("names", ())
        strings = {key: [self._string(token) for token in tokens] for key, tokens in given.items()}  # type: ignore[arg-type]
        return syntax.TableData(
            self._span(name),
            self._name(name),
            length,
            file=next(iter(strings.get("from_file", ())), None),
            column=next(iter(strings.get("column", ())), None),
            columns=tuple(strings.get("columns", ())),
            markers=tuple(markers),
            by=next(iter(strings.get("by", ())), None),
            where=tuple(where),
            row=next(iter(strings.get("row", ())), None),
            dates=next(iter(strings.get("dates", ())), None),
            names=self.reference(count[0]) if count else None,
        )

    def match(self, header: Token, value: float | str) -> tuple[str, float | str]:
        return self._string(header), value

    def param(self, name: Token, bounds: Tree[Any] | None, start: Expression | None) -> Statement:
        ends: Any = bounds.children if bounds else ()
        return syntax.Param(self._span(name), self._name(name), tuple(ends), start)

    def body(self, *statements: Statement) -> tuple[Statement, ...]:
        return statements

    def branch(self, condition: Expression, body: tuple[Statement, ...], rest: Any = None) -> Statement:
        return syntax.If(
            condition.span, condition, body, (rest,) if isinstance(rest, syntax.If) else rest or ()
        )

    def marker(self, *tokens: Token) -> float | str:
        return self._string(tokens[0]) if tokens[0].type == "STRING" else float("".join(tokens))

    def draw(self, left: Expression, name: Token, *arguments: tuple[str | None, Expression]) -> Statement:
        return syntax.Draw(left.span, left, self.reference(name), arguments)

    def argument(self, keyword: Token | None, value: Expression) -> tuple[str | None, Expression]:
        return (None if keyword is None else str(keyword)), value

    def define(self, left: Expression, right: Expression) -> Statement:
        return syntax.Define(left.span, left, right)

    def equal(self, keyword: Token, *operands: Expression) -> Statement:
        if len(operands) < 2:
            raise FFGError("equal needs two or more variables", self._span(keyword), "write equal(a, b)")
        return syntax.Equal(self._span(keyword), operands)

    def loop(self, name: Token, over: Expression, body: tuple[Statement, ...]) -> Statement:
        if not (isinstance(over, Apply) and over.function == "range" and 1 <= len(over.operands) <= 3):
            hint = "write range(end), range(start, end) or range(start, end, step)"
            raise FFGError("a loop runs over a range", over.span, hint)
        return syntax.Loop(self._span(name), self._name(name), over.operands, body)

    def infer(self, *targets: Reference) -> Statement:
        return syntax.Infer(targets[0].span, targets)

    def filter(self, *targets: tuple[Reference, Reference | None]) -> Statement:
        return syntax.Filter(targets[0][0].span, targets)

    def filtered(self, target: Reference, alias: Reference | None) -> tuple[Reference, Reference | None]:
        return target, alias

    def sum(self, *items: Any) -> Expression:
        operators = tuple((str(token), self._span(token)) for token in items[1::2])
        return Chain(items[0].span, items[::2], operators)

    def product(self, *items: Any) -> Expression:
        return self.sum(*items)

    def power(self, *items: Any) -> Expression:
        return self.sum(*items)

    def signed(self, sign: Token, operand: Expression) -> Expression:
        return Apply(self._span(sign), "-", (operand,)) if sign == "-" else operand

    def subscript(self, value: Expression, *indices: Expression) -> Expression:
        return Apply(value.span, ".[]", (value, *indices))

    def reference(self, name: Token, *indices: Expression) -> Reference:
        return Reference(self._span(name), self._name(name), indices)

    def number(self, token: Token) -> Expression:
        value = float(token)
        if math.isinf(value) or (value == 0 and token.lower().partition("e")[0].strip("0.")):
            hint = "sizes run from about 1e-308 to 1e308; for no prior at all, use Flat()"
            raise FFGError("this number is beyond the range of floating point", self._span(token), hint)
        return Number(self._span(token), value)

    def missing(self, token: Token) -> Expression:
        return Number(self._span(token), math.nan)

    def call(self, name: Token, *operands: Expression) -> Expression:
        return Apply(self._span(name), self._name(name), operands)

    def array(self, bracket: Token, *operands: Expression) -> Expression:
        return Apply(self._span(bracket), "[]", operands)
