"""Lark's parse tree to the syntax tree."""

import math
import unicodedata
from typing import Any, NamedTuple

from lark import Token, Tree
from lark.visitors import Transformer_NonRecursive, v_args

from ffgc.errors import FFGError, Span
from ffgc.frontend import syntax
from ffgc.frontend.parsing.literals import read_number, read_numbers
from ffgc.frontend.parsing.source import Source
from ffgc.frontend.syntax import Apply, Chain, Expression, Number, Reference, Statement

_CHAINS = ("condition", "conjunction", "comparison", "product", "power")


class _Answer(NamedTuple):
    target: Reference
    alias: Reference | None
    exponentiated: bool


@v_args(inline=True)
class Builder(Transformer_NonRecursive[Token, Any]):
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
        columns: Any = given.pop("columns", ())
        count: Any = given.pop("names", ())
        strings = {key: [self._string(token) for token in tokens] for key, tokens in given.items()}  # type: ignore[arg-type]
        return syntax.TableData(
            self._span(name),
            self._name(name),
            length,
            file=next(iter(strings.get("from_file", ())), None),
            column=next(iter(strings.get("column", ())), None),
            columns=tuple(columns),
            markers=tuple(markers),
            by=next(iter(strings.get("by", ())), None),
            where=tuple(where[::2]),
            row=next(iter(strings.get("row", ())), None),
            dates=next(iter(strings.get("dates", ())), None),
            calendar=next(iter(strings.get("calendar", ())), None),
            names=self.reference(count[0]) if count else None,
        )

    def headers(self, first: Token, last: Token | None) -> str | syntax.ColumnRange:
        name = self._string(first)
        return name if last is None else syntax.ColumnRange(self._span(first), name, self._string(last))

    def match(self, header: Token, value: float | str) -> tuple[str, float | str]:
        return self._string(header), value

    def param(
        self,
        name: Token,
        shape: Tree[Any],
        kind: Token | None,
        bounds: Tree[Any] | None,
        start: Expression | None,
    ) -> Statement:
        ends: Any = bounds.children if bounds else ()
        subscripts: Any = shape.children
        sizes = tuple(size for subscript in subscripts for size in subscript)
        return syntax.Param(self._span(name), self._name(name), tuple(ends), start, sizes, kind and str(kind))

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
        return syntax.Loop(self._span(name), self._name(name), _bounds(over), body)

    def infer(self, *answers: _Answer) -> Statement:
        targets, aliases, _ = zip(*answers, strict=True)
        return syntax.Infer(targets[0].span, targets, aliases * any(aliases), _exponentiated(answers))

    def filter(self, *answers: _Answer) -> Statement:
        targets = tuple((answer.target, answer.alias) for answer in answers)
        return syntax.Filter(targets[0][0].span, targets, _exponentiated(answers))

    def answer(self, asked: Expression, alias: Reference | None) -> _Answer:
        match asked:
            case Apply(function="exp", operands=(Reference() as target,)) if alias:
                return _Answer(target, _target(alias), True)
            case Apply(function="exp", operands=(Reference(),)):
                raise FFGError("this answer needs a name", asked.span, "add one, as in exp(log_x) as x")
            case Apply() if asked.function not in syntax.FORMS:
                hint = "name any linear expression first, as in z = x + y, and ask for that name"
                raise FFGError("an answer is a variable, or exp of one", asked.span, hint)
        return _Answer(_target(asked), alias and _target(alias), False)

    def sum(self, *items: Any) -> Expression:
        operators = tuple((str(token), self._span(token)) for token in items[1::2])
        return Chain(items[0].span, items[::2], operators)

    def __default__(self, rule: str, children: list[Any], meta: Any) -> Any:
        return self.sum(*children) if rule in _CHAINS else Tree(rule, children)

    def signed(self, sign: Token, operand: Expression) -> Expression:
        return Apply(self._span(sign), "-", (operand,)) if sign == "-" else operand

    def negated(self, word: Token, operand: Expression) -> Expression:
        return Apply(self._span(word), "not", (operand,))

    def subscript(self, *indices: Expression) -> tuple[Expression, ...]:
        return indices

    def slice(self, start: Expression | None, colon: Token, end: Expression | None) -> Expression:
        start = start or Number(self._span(colon), 0.0)
        return Apply(start.span, ":", (start, end) if end else (start,))

    def selection(self, value: Expression, *subscripts: tuple[Expression, ...]) -> Expression:
        for indices in _joined(subscripts):
            value = Apply(value.span, ".[]", (value, *indices))
        return value

    def reference(self, name: Token, *subscripts: tuple[Expression, ...]) -> Any:
        first, *later = _joined(subscripts) or [()]
        return self.selection(Reference(self._span(name), self._name(name), first), *later)

    def comprehension(
        self, element: Expression, name: Token, over: Expression, condition: Expression | None
    ) -> Expression:
        return syntax.Comprehension(self._span(name), element, self._name(name), _bounds(over), condition)

    def number(self, token: Token) -> Expression:
        span = self._span(token)
        return Number(span, read_number(token, span))

    def numbers(self, token: Token) -> Expression:
        start = token.start_pos or 0
        values = read_numbers(token.value, lambda offset: self._source.span(start + offset))
        return syntax.Numbers(self._span(token), values)

    def missing(self, token: Token) -> Expression:
        return Number(self._span(token), math.nan)

    def call(self, name: Token, *operands: Expression) -> Expression:
        return Apply(self._span(name), self._name(name), operands)

    def array(self, bracket: Token, *operands: Expression) -> Expression:
        return Apply(self._span(bracket), "[]", operands)


def _bounds(over: Expression) -> tuple[Expression, ...]:
    if not (isinstance(over, Apply) and over.function == "range" and 1 <= len(over.operands) <= 3):
        hint = "write range(end), range(start, end) or range(start, end, step)"
        raise FFGError("a loop runs over a range", over.span, hint)
    return over.operands


def _joined(subscripts: tuple[tuple[Expression, ...], ...]) -> list[tuple[Expression, ...]]:
    """A[i][j] is A[i, j], but a subscript after a slice picks from that slice, as in Python."""
    joined: list[list[Expression]] = []
    sliced = True
    for indices in subscripts:
        if sliced:
            joined.append([])
        joined[-1] += indices
        sliced = any(map(syntax.is_slice, indices))
    return [tuple(indices) for indices in joined]


def _exponentiated(answers: tuple[_Answer, ...]) -> tuple[str, ...]:
    """Answers that share a name are one series, so they must agree."""
    found = {(alias or target).name: is_exp for target, alias, is_exp in answers}
    for target, alias, is_exp in answers:
        if found[name := (alias or target).name] != is_exp:
            raise syntax.mixed_scales(name, target.span)
    return tuple(name for name, is_exp in found.items() if is_exp)


def _target(reference: Expression) -> Reference:
    if not isinstance(reference, Reference):
        hint = "name it first, as in part = x[1:3][0], and ask for that name"
        raise FFGError("an answer cannot be picked from a slice", reference.span, hint)
    return reference
